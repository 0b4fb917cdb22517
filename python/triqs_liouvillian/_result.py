"""The lattice self-energy and Green's function of one block."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._base.checks import exposed, real_number
from ._base.errors import InputError, warn
from ._base.parallel import Ranks
from ._geometry.lattice import Lattice
from ._io import stored
from ._io.triqs_objects import as_frequencies, lattice_gf
from ._observables import coefficients, fermi_surface, spectra, topology
from ._observables.coefficients import Coefficients, CoefficientsByDistance
from ._observables.density import Occupation, chemical_potential, with_filling_doubts
from ._observables.fermi_surface import Contour
from ._observables.hartree_fock import hartree_fock
from ._observables.photoemission import Photoemission
from ._observables.reliability import stability, stability_by_k
from ._observables.response import Response
from ._observables.spectra import Cut, RayMaxima, ZoneMap
from ._observables.uncertainty import estimated_error, uncertainty
from ._observables.zone_sum import local_green, tabulated
from ._schemes.block import Block
from ._schemes.report import Report
from ._selfenergy.interface import N_IW, Frequencies
from ._selfenergy.poles import Poles


class Result(Response):
    """Sigma(k, w) and G(k, w) of one block, evaluated on demand. `interpolate` makes it.

    A result never changes. Momenta `k` are arrays (n_k, dimension) in reduced coordinates, as
    ``TBLattice.fourier`` takes them, or a ``MeshBrZone``. M is the number of orbitals of `lattice`.

    A method with `comm` shares its k points among the ranks of that mpi4py communicator, all of
    which must call it, and gives each the whole answer. `progress` shows a bar.
    """

    _hdf5_format_ = "LiouvillianResult"

    def __init__(self, block: Block) -> None:
        self._block = block

    def __repr__(self) -> str:
        return (
            f"<Result: scheme {self.report.scheme!r}, {len(self.w)} frequencies, "
            f"{self.lattice.n_orbitals} orbital(s)>"
        )

    w: np.ndarray = exposed(
        "_block.frequencies.w", "The frequencies, (n_w,): real, or i w_n on the Matsubara axis."
    )
    mu: float = exposed("_block.mu", "The chemical potential.")
    eta: float = exposed("_block.eta", "The height above the real axis.")
    cluster: Any = exposed("_block.geometry", "The geometry from which the result came.")
    lattice: Lattice = exposed(
        "_block.propagator.lattice", "The lattice to which k and the orbitals refer."
    )
    report: Report = exposed(
        "_block.report", "The checks on the input and the expansion. Print it."
    )

    def self_energy(self, k: ArrayLike, *, comm: Any = None, progress: bool = False) -> np.ndarray:
        """Sigma_k(w), static part included, (n_k, n_w, M, M)."""
        with Ranks(comm, progress) as ranks:
            return tabulated(self._block.propagator, "self_energy", self._momenta(k), ranks)

    def green(self, k: ArrayLike, *, comm: Any = None, progress: bool = False) -> np.ndarray:
        """``G = [w + i eta + mu - e_k - Sigma_k]^-1``, (n_k, n_w, M, M)."""
        with Ranks(comm, progress) as ranks:
            return tabulated(self._block.propagator, "green", self._momenta(k), ranks)

    def sigma_wk(
        self, kmesh: Any, order: str = "wk", *, comm: Any = None, progress: bool = False
    ) -> Any:
        """Sigma as a TRIQS ``Gf``; see `g_wk`."""
        with Ranks(comm, progress) as ranks:
            return lattice_gf(self._block, "self_energy", kmesh, order, ranks)

    def g_wk(
        self, kmesh: Any, order: str = "wk", *, comm: Any = None, progress: bool = False
    ) -> Any:
        """G as a TRIQS ``Gf`` on ``MeshProduct(w, k)``.

        Parameters
        ----------
        kmesh : MeshBrZone, int or tuple of int
        order : {"wk", "kw"}
            TPRF wants the frequency first, and TRIQS's plotting the momentum.
        """
        with Ranks(comm, progress) as ranks:
            return lattice_gf(self._block, "green", kmesh, order, ranks)

    def at(self, w: Any) -> "Result":
        """The same interpolation at other frequencies: a number, an array or a TRIQS mesh.

        Real frequencies must lie inside a sampled input's window. As always, the functions are
        taken at w + i eta; only Matsubara and DLR meshes take no eta.
        """
        return Result(self._block.at(as_frequencies(w)).rechecked())

    def matsubara(self, beta: float, n_iw: int = N_IW) -> "Result":
        """The same interpolation on ``MeshImFreq(beta, "Fermion", n_iw)``, without broadening."""
        return self.at(Frequencies.matsubara(beta, n_iw))

    def with_mu(self, mu: float) -> "Result":
        """The same cluster self-energy at another chemical potential."""
        return Result(*at_mu([self._block], [real_number(mu, "mu")]))

    def unfolded(self) -> "Result":
        """A result on an enlarged cell as photoemission sees it, in the original zone."""
        if self.cluster._enlargement is None:
            raise InputError("only a cluster with an enlarged `cell` has anything to unfold")
        return Result(replace(self._block, unfold=True).rechecked())

    def spectral_function(
        self, k: ArrayLike, *, orbitals: Any = None, summed: bool = True
    ) -> np.ndarray:
        """``A(k, w) = -Im G_aa / pi`` summed over orbitals, (n_k, n_w).

        Parameters
        ----------
        k : (n_k, dimension) array_like
        orbitals : int, str or list of these, optional
            Indices or names. The default is all, but for a Nambu block the particles only.
        summed : bool
            If False, a last axis runs over `orbitals`.
        """
        propagator = spectra.on_real_axis(self._block).propagator
        return spectra.evaluate(propagator, self._momenta(k), "spectral", orbitals, summed)

    def cumulant(self, k: ArrayLike) -> np.ndarray:
        """``M = [w + i eta + mu - h - Sigma_k]^-1``, h being on-site, (n_k, n_w, M, M)."""
        return spectra.cumulant(self._block.propagator, self._momenta(k))

    def local_green(
        self, kmesh: Any = None, *, comm: Any = None, progress: bool = False
    ) -> np.ndarray:
        """The mean of G over the zone, (n_w, M, M).

        Parameters
        ----------
        kmesh : MeshBrZone, int or tuple of int, optional
            By default a mesh is doubled until the spectrum settles, with a warning if it does not.
        """
        with Ranks(comm, progress) as ranks:
            return local_green(self._block.propagator, kmesh, ranks)

    def dos(
        self,
        kmesh: Any = None,
        *,
        orbitals: Any = None,
        summed: bool = True,
        comm: Any = None,
        progress: bool = False,
    ) -> np.ndarray:
        """The density of states of a unit cell, (n_w,); see `local_green`, `spectral_function`."""
        index = spectra.chosen_orbitals(spectra.on_real_axis(self._block).propagator, orbitals)
        green = self.local_green(kmesh, comm=comm, progress=progress)
        values = -green[:, index, index].imag / np.pi
        return values.sum(axis=1) if summed else values

    def path(
        self,
        points: Any = None,
        *,
        quantity: str | Photoemission = "spectral",
        orbitals: Any = None,
        n_k: int = 401,
    ) -> Cut:
        """A quantity along straight lines between points, at every frequency.

        Parameters
        ----------
        points : list, dict or str, optional
            Each point is a name such as "G" or "X", reduced coordinates, or a pair of a label
            and coordinates. The default is the lattice's usual path.
        quantity : {"spectral", "self_energy", "cumulant", "re_green", "re_self_energy"}
            -Im G / pi, -Im Sigma, -Im M / pi, Re G or Re Sigma, summed over `orbitals`. A
            `Photoemission` gives the intensity that such an experiment measures.
        orbitals : int, str or list of these, optional
        n_k : int
            About how many points to take, evenly spaced in Cartesian length.

        Returns
        -------
        Cut
            The named tuple (k, distance, ticks, labels, w, values, causal).
        """
        block = spectra.on_real_axis(self._block)
        return spectra.along_path(block, points, quantity, orbitals, n_k)

    def edc(
        self, k: Any, *, quantity: str | Photoemission = "spectral", orbitals: Any = None
    ) -> np.ndarray:
        """The energy distribution curve at one point, named or not, (n_w,); see `path`."""
        block = spectra.on_real_axis(self._block)
        point = block.zone.point(k, "k")[1]
        return spectra.measured(block, point[None], quantity, orbitals)[0]

    def mdc(
        self,
        points: Any = None,
        w: complex = 0.0,
        *,
        quantity: str | Photoemission = "spectral",
        orbitals: Any = None,
        n_k: int = 1201,
    ) -> Cut:
        """The momentum distribution curve: `path` at the one frequency `w`, with values (n_k,)."""
        block = spectra.at_frequency(self._block, w)
        cut = spectra.along_path(block, points, quantity, orbitals, n_k)
        return cut._replace(values=cut.values[:, 0], causal=cut.causal[:, 0])

    def zone_map(
        self,
        w: complex = 0.0,
        *,
        quantity: str | Photoemission = "spectral",
        orbitals: Any = None,
        center: Any = "G",
        normal: ArrayLike | None = None,
        quadrant: bool = False,
        n_k: int = spectra.MAP_SIZE,
    ) -> ZoneMap:
        """A quantity over the zone at one frequency.

        Parameters
        ----------
        w : float or complex
            For a Matsubara self-energy, one of its own i w_n.
        quantity, orbitals
            As for `path`.
        center : str or (dimension,) array_like
            The point in the middle. In 3D the plane passes through it.
        normal : (3,) array_like of int, optional
            In 3D, the lattice vector that is perpendicular to the plane. The default is the one
            along z, or else the third primitive vector.
        quadrant : bool
            Whether to take only the quarter above and to the right of `center`.
        n_k : int
            The number of points along the longer side.

        Returns
        -------
        ZoneMap
            The named tuple (x, y, k, outline, values, causal).
        """
        plane = self._block.zone.plane(center, normal)
        block = spectra.at_frequency(self._block, w)
        return spectra.over_plane(block, plane, quantity, orbitals, n_k, quadrant)

    def contour(
        self,
        kmesh: Any = None,
        *,
        center: Any = "G",
        normal: ArrayLike | None = None,
        step: float | None = None,
        comm: Any = None,
    ) -> Contour:
        """Where Re G(k, w = 0) changes sign, split into Fermi and Luttinger arcs.

        With several orbitals, this is where an eigenvalue of the Hermitian part of G changes
        sign, and Z and the scattering rate belong to its eigenvector. For a Nambu block, G is the
        particles' part. In 1D each arc is a point; in 3D the contour is that in a plane.

        Parameters
        ----------
        kmesh : int or tuple of int, optional
            The mesh that is searched. Each crossing is then refined, but two within one step hide
            each other. The default has 4096 points in 1D. In a plane it has 256 an axis, and is
            doubled up to 2048 where branches of the contour lie close together.
        center, normal
            As for `zone_map`.
        step : float, optional
            dRe Sigma / dw is the slope from ``-step`` to ``step``. The default is the range
            in which a sampled Re Sigma is linear, and far below the broadening for poles. Raise it
            for noisy data.

        Returns
        -------
        Contour
            With `arcs` and `area`, and point by point `k`, `kind`, `Z` and `scattering`.
        """
        if self._block.scheme.members(self._block):
            warn(
                "a consensus has two peaks where its members disagree, so Z and the kind of an arc "
                "may belong to neither; read them from one of its `members()`"
            )
        with Ranks(comm) as ranks:
            return fermi_surface.contour(self._block, kmesh, center, normal, step, ranks)

    def luttinger_count(self, kmesh: Any = None, *, comm: Any = None) -> float:
        """The share of the zone where Re G(k, 0) > 0, summed over bands; see `contour`.

        Where Luttinger's theorem holds and eta is small, this equals `density`.
        """
        with Ranks(comm) as ranks:
            return fermi_surface.luttinger_count(self._block, kmesh, ranks)

    def berry_curvature(self, k: ArrayLike) -> np.ndarray:
        """The Berry curvature of the filled states of ``-G^-1(k, 0)``: (n_k,), or (n_k, 3) in 3D.

        It is the curl of ``i <u|grad u>`` in Cartesian k, an area in the lattice's units, and
        depends on the orbitals' positions. The filled states are those of negative energy in the
        Hermitian part. Poles are taken at w = 0 itself, and a sampled Sigma at its eta.
        """
        return topology.berry_curvature(self._block, self._momenta(k))

    def ray_maxima(
        self,
        center: Any = None,
        angles: ArrayLike | None = None,
        *,
        w: complex = 0.0,
        normal: ArrayLike | None = None,
        orbitals: Any = None,
    ) -> RayMaxima:
        """The largest A(k, w) on each ray from `center` to the edge of the zone round it.

        Parameters
        ----------
        center : str or (dimension,) array_like, optional
            By default (pi, pi) on a square or rectangular lattice, and Gamma on others.
        angles : array_like, optional
            In degrees from the x axis: by default 0 to 90 in a rectangular zone, else 0 to 360.
        w, normal, orbitals
            As for `zone_map`.

        Returns
        -------
        RayMaxima
            The named tuple (angle, k, values).
        """
        block = spectra.at_frequency(self._block, w)
        return spectra.ray_maxima(block, center, angles, normal, orbitals)

    def members(self) -> dict[str, "Result"]:
        """The results whose mean a consensus is, by scheme. Any other result is its one member."""
        block, found = self._block, {}
        for member in block.scheme.members(block):
            report = (
                block.report
                if member.chain
                else replace(block.screening, static=block.report.static)
            )
            report = replace(report, scheme=member.scheme.name)
            found[member.scheme.name] = Result(replace(member, report=report).checked())
        return found or {block.scheme.name: self}

    def coefficients(self, k: ArrayLike | None = None) -> Coefficients:
        """The named tuple (static, e, t) of the continued fraction.

        At `k`, `e` and `t` are (n_k, n_levels, M, M). Without `k` they are the cluster's:
        (n_levels, d, d) for CDMFT, and (n_levels, n_patches, M, M) for DCA.
        """
        if k is None:
            return coefficients.on_cluster(self._block)
        return coefficients.at_momenta(self._block, self._momenta(k))

    def coefficients_by_distance(self) -> CoefficientsByDistance:
        """The named tuple (displacement, distance, static, e, t) of their Fourier coefficients."""
        return coefficients.by_distance(self._block)

    def sigma_poles(self, k: ArrayLike) -> Poles:
        """Sigma at one k as `Poles`, before any broadening. It needs poles expanded by `Chain`."""
        return coefficients.sigma_poles(self._block, self._momenta(k))

    def green_poles(self, k: ArrayLike) -> Poles:
        """G at one k as `Poles`, whose `weights` are the spectral weights; see `sigma_poles`."""
        return coefficients.green_poles(self._block, self._momenta(k))

    def occupation(self, k: ArrayLike, beta: float | None = None) -> np.ndarray:
        """n(k) as the matrices ``<c^+_kb c_ka>`` at [k, a, b]; see `density`."""
        return Occupation(self._block, beta).checked(self._momenta(k))

    def density(
        self,
        beta: float | None = None,
        *,
        kmesh: Any = None,
        comm: Any = None,
        progress: bool = False,
    ) -> float:
        """Electrons per unit cell in this block.

        The sum runs along the imaginary axis, so that neither eta nor a broadening biases it.

        Parameters
        ----------
        beta : float, optional
            The inverse temperature. The default is T = 0, or a Matsubara input's own.
        kmesh : MeshBrZone, int or tuple of int, optional
            Its points are n / N. The default gives a metal's filling at T = 0 to about 1e-3.
        """
        with Ranks(comm, progress) as ranks:
            return Occupation(self._block, beta).density(kmesh, ranks)

    def chemical_potential(
        self, density: float, beta: float | None = None, *, kmesh: Any = None, comm: Any = None
    ) -> float:
        """The mu at which this block holds `density` electrons, the cluster's Sigma being fixed."""
        with Ranks(comm) as ranks:
            return chemical_potential([self._block], density, beta, kmesh, ranks)

    def hartree_fock(
        self,
        interaction: Mapping[Any, ArrayLike],
        beta: float | None = None,
        *,
        degeneracy: int | None = None,
        kmesh: Any = None,
        comm: Any = None,
    ) -> "Result":
        """This result with its static part replaced by the lattice's own Hartree-Fock term.

        The term and the occupations are iterated to self-consistency, at fixed mu and with the
        dynamic part of Sigma unchanged. A double counting stays subtracted.

        Parameters
        ----------
        interaction : dict
            V(R) in ``H = 1/2 sum V_ab(R) n_a(r) n_b(r + R)``, written like hoppings. It is the
            whole interaction: the Hubbard U is V(0).
        beta, kmesh
            As for `density`.
        degeneracy : int, optional
            How many equal spins a block stands for: by default 2 for a lone block, and 1 for each
            of several or on a `spinful` lattice.
        """
        with Ranks(comm) as ranks:
            return Result(*hartree_fock([self._block], interaction, beta, degeneracy, kmesh, ranks))

    def uncertainty(
        self, k: ArrayLike, resolution: float = 0.0, *, orbitals: Any = None
    ) -> np.ndarray:
        """The expected ``|A(k, w) - A_true(k, w)|``, (n_k, n_w). It is no bound.

        It adds the distance to the farther of two unlike schemes, and a share of all that the
        non-local part of Sigma does, for the size of the cluster. Matsubara data add the change
        under four other continuations. It cannot see the solver's error, nor correlations that the
        cluster lacks altogether: a local self-energy gives zero.

        Parameters
        ----------
        k : (n_k, dimension) array_like
        resolution : float
            The standard deviation of a Gaussian with which both spectra are smoothed, over the
            result's own frequencies, before they are compared.
        orbitals
            As for `spectral_function`.
        """
        return uncertainty(self._block, self._momenta(k), resolution, orbitals)

    def estimated_error(
        self, w_max: float | None = None, resolution: float = 0.0, *, comm: Any = None
    ) -> float:
        """The expected distance to the true spectrum, good to a factor of about two.

        This is the integral of `uncertainty` over the zone and ``|w| <= w_max``, over that of A.
        """
        with Ranks(comm) as ranks:
            return estimated_error([self._block], w_max, resolution, ranks)

    def stability(self, w_max: float | None = None, *, comm: Any = None) -> float:
        """The distance by which a change that should not matter moves A(k, w) within `w_max`.

        `Chain` is ended exactly at 80 % of its depth, or loses its weakest poles. `LogChain` gets
        half of ``Lambda - 1``, or a fifth more `omega_max`. Matsubara data are continued again,
        with other noise and choices. The largest distance counts, and above 0.1 this warns. With
        nothing to change it gives 0.
        """
        with Ranks(comm) as ranks:
            return stability([self._block], w_max, ranks)

    def stability_by_k(
        self, k: ArrayLike, w_max: float | None = None, *, comm: Any = None
    ) -> np.ndarray:
        """`stability` resolved in k, (n_k,), in units of the mean weight at these k."""
        with Ranks(comm) as ranks:
            return stability_by_k(self._block, self._momenta(k), w_max, ranks)

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return stored.to_tree(self._block)

    @classmethod
    def __factory_from_dict__(cls, name: str, tree: dict[str, Any]) -> "Result":
        return cls(stored.from_tree(tree))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the versioned tree, so that a pickle outlives changes to the private classes.
        return self.__factory_from_dict__, ("", self.__reduce_to_dict__())

    def _states(self) -> list[Block]:
        return [self._block]

    def _momenta(self, k: ArrayLike) -> np.ndarray:
        return self._block.zone.momenta(k)


def at_mu(blocks: Sequence[Block], mus: Sequence[float]) -> list[Block]:
    """The blocks of a result at these chemical potentials, with reports that hold there."""
    moved = [replace(block, mu=mu).rechecked() for block, mu in zip(blocks, mus, strict=True)]
    found = with_filling_doubts(moved)
    for doubt in set(found[0].report.warnings) - set(moved[0].report.warnings):
        warn(doubt)
    return found

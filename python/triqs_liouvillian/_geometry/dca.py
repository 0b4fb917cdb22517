"""The dynamical cluster approximation: a self-energy that is constant on patches of the zone."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import exposed, one_of
from .._base.errors import InputError, warn
from .._base.limits import EXACT, TINY
from .._base.linalg import dagger, read_only
from . import form_factors as fit
from . import patches as tiling
from .cluster import (
    ElementWeights,
    Geometry,
    Harmonics,
    Kind,
    SectorWeights,
    SiteSymmetry,
    Steps,
    WeightFunction,
    positive_shares,
)
from .lattice import Lattice, Supercell, as_momenta, is_superlattice, plane_waves, read_superlattice
from .patches import NAMED, Patches, Polygons, WignerSeitz
from .positions import balanced_positions, checked_positions, offsets_of
from .symmetry import keeps_hoppings, orbit, point_group, shells

#: The shares of the self-energy between patches that are worth a doubt, and a refusal.
_DOUBTFUL_MISFIT = 1e-3
_REFUSED_MISFIT = 0.05
_SINGLE = 1e-7  # the rounding of a solver that works in single precision


class DCA(Geometry):
    """Patches of the Brillouin zone, and the form factors that interpolate between them.

    A quantity with the value Q[K] on patch K becomes ``Q(k) = sum_K alpha[k, K] Q[K]``.

    Parameters
    ----------
    lattice : Lattice, TBLattice or TbHk
        If it has three vectors, 2D patches lie in its `layer`, and extend along k_z.
    patches : {"star", "two"}, (dimension, dimension) array_like of int, or list of polygons
        ``"star"``
            The four patches of Pelz, von Delft and Gleis round (0, 0), (pi, 0), (0, pi) and
            (pi, pi), in this order.
        ``"two"``
            The square ``|kx|, |ky| < pi / sqrt(2)``, then the rest. Like the star, it is drawn in
            reduced coordinates, and serves any 2D lattice with perpendicular primitive vectors.
        a supercell matrix, or a ``Superlattice``
            Its rows span a periodic cluster. A patch holds the points that are nearest, in
            Cartesian distance, to one cluster momentum. The momenta are taken in [0, 1) and
            sorted with the first coordinate fastest, which for 2x2 is the order of the star.
        polygons
            For each patch the corners of a polygon in reduced coordinates, or a list of several;
            in one dimension, intervals ``(from, to)``. They may differ in area and reach beyond
            the first zone, but their periodic images must cover each point once.
    form_factors : {"canonical", "modified", "pointwise"}
        Canonical form factors average to 1 over their own patch and to 0 over the others.
        Modified ones divide each harmonic of these by the number of vectors +-R in its orbit
        under the operations that keep every patch in place. Pointwise ones are 1 at their own
        patch momentum and 0 at the others.
    momenta : (n_patches, dimension) array_like, optional
        The patch momenta in reduced coordinates, in the order of the self-energy. Built-in
        patches are put in this order. Polygons keep theirs, and each must hold its momentum,
        which by default is its centre.
    harmonics : (n, dimension) array_like of int, optional
        The lattice vectors R of the form factors' Fourier series. Zero, -R, and the images under
        the operations that keep every patch in place are added. By default they are the shortest
        that tell the patches apart. If there are more than needed, the form factors are those
        that vary least over the zone. Between orbitals at different positions they are always
        the shortest bonds.
    fast_weights : {"positive", "form_factors"}
        The weights of the Liouvillian scheme's fast modes. "positive" is max(alpha, 0)^2,
        normalised over the patches, and keeps the result causal. "form_factors" is alpha itself,
        as in the paper, and may not.
    sites : (n_patches, dimension) array_like of int, optional
        The order of the sites, if the self-energy is the periodic cluster's real-space matrix. The
        cluster of "star" is 2x2, and that of "two" a dimer. The default is ``TBSuperLattice``'s
        order, with the first coordinate slowest.
    nambu : bool
        Whether the self-energy is in Nambu form, with the holes after the particles.
    spinful : bool
        Whether the orbitals of a ``TBLattice`` include both spins. A `Lattice` says so itself.
    index : {"site_fastest", "orbital_fastest"}, optional
        How the self-energy numbers its rows: ``site + n_sites * orbital`` as ``TBSuperLattice``,
        or ``orbital + n_orbitals * site`` as TRIQS 4's ``fold``. Nambu holes count as orbitals.
        The default is the first, and for a ``Superlattice`` the second.
    positions : (M, dimension) array_like, optional
        The orbitals' positions in reduced coordinates, in place of the lattice's own.
        They set the form factors between orbitals.
    layer : (2, 3) array_like of int, optional
        For a 2D cluster on a lattice with three vectors: the two lattice vectors in which its
        coordinates count. By default they span the xy plane, or that of the strong hoppings.

    Notes
    -----
    The self-energy's index is ``patch + n_patches * orbital``, or ``site + n_sites * orbital`` in
    real space, unless `index` says otherwise. Which of the two it is, is read from the data.

    A patch's matrix is Sigma(K) in the convention of ``H(k)``, which has no orbital positions.
    What DCA holds constant over the patch is ``exp(2 pi i k.(r_b - r_a)) Sigma_ab(k)``, the one
    form that does not depend on the cell to which an orbital is assigned.

    Examples
    --------
    >>> from triqs_liouvillian import Lattice
    >>> square = Lattice(np.eye(2), {r: [[-1]] for r in [(1, 0), (-1, 0), (0, 1), (0, -1)]})
    >>> star = DCA(square, "star")
    >>> star.momenta.tolist()
    [[0.0, 0.0], [0.5, 0.0], [0.0, 0.5], [0.5, 0.5]]
    >>> star.form_factors([(0, 0)]).round(2).tolist()
    [[1.81, -0.4, -0.4, -0.02]]
    """

    _site_words = ("patch", "patches")
    #: The form factors between orbitals, unless all share one position.
    _bonds: fit.BondFactors | None = None

    def __init__(
        self,
        lattice: Any,
        patches: Any,
        *,
        form_factors: str = "canonical",
        momenta: ArrayLike | None = None,
        harmonics: ArrayLike | None = None,
        fast_weights: str = "positive",
        sites: ArrayLike | None = None,
        nambu: bool = False,
        spinful: bool = False,
        index: str | None = None,
        positions: ArrayLike | None = None,
        layer: ArrayLike | None = None,
    ) -> None:
        super().__init__(lattice, nambu, spinful)
        self._set_index(index, patches)
        if is_superlattice(patches):
            patches, sites = read_superlattice(patches, sites)
        self._positions = checked_positions(positions, self._given_lattice)
        self._kind = one_of(form_factors, "form_factors", ["canonical", "modified", "pointwise"])
        self._fast_weights = one_of(fast_weights, "fast_weights", ["positive", "form_factors"])
        self._set_layer(layer, tiling.are_planar(patches))
        if own := self._layer:
            momenta = None if momenta is None else own.momenta(momenta)
            sites = None if sites is None else own.within(sites, "sites")
            harmonics = None if harmonics is None else own.within(harmonics, "harmonics")
        if tiling.are_polygons(patches, self._own_lattice.ndim):
            self._set_polygons(patches, momenta, sites)
        else:
            self._set_cluster(patches, momenta, sites)
        self._n_sectors = len(self._patches)
        self._set_form_factors(harmonics)
        self._set_bonds(self._positions)
        for doubt in self._doubts:
            warn(doubt)

    def _set_polygons(self, patches: Any, momenta: ArrayLike | None, sites: Any) -> None:
        if sites is not None:
            raise InputError(
                "`sites` is given, but polygons belong to no periodic cluster; leave it out, and "
                "give the self-energy patch by patch"
            )
        polygons = tiling.checked_polygons(patches, self._own_lattice.units)
        self._patches: Patches = polygons
        self._patching: Any = polygons.outlines
        self._momenta = tiling.polygon_momenta(polygons, momenta, central=self._kind == "pointwise")
        self._sites: np.ndarray | None = None
        self._cluster: Supercell | None = None

    def _set_cluster(self, patches: Any, momenta: ArrayLike | None, sites: Any) -> None:
        units = self._own_lattice.units
        name = one_of(patches, "patches", NAMED) if isinstance(patches, str) else None
        if name:
            tiling.require_rectangular(units, name)
        cluster = Supercell(NAMED[name][0] if name else patches, len(units), "patches")
        exact = tiling.cluster_momenta(cluster)
        order, shifts = tiling.match_momenta(momenta, exact)
        self._momenta = exact[order] + shifts
        self._cluster, self._sites = cluster, read_only(cluster.checked_sites(sites))
        self._patching = name or cluster.matrix
        if name:
            outlines = [[NAMED[name][1][i] + shift] for i, shift in zip(order, shifts, strict=True)]
            # In reduced coordinates the patches have the square's symmetry on a rectangle too.
            self._patches = Polygons(np.eye(2), outlines)
        else:
            self._patches = WignerSeitz(units, cluster, self._momenta)

    def _set_form_factors(self, harmonics: ArrayLike | None) -> None:
        patches = self._patches
        pointwise = self._kind == "pointwise"
        permuting, keeping = patches.symmetries()
        conditions = partial(_values, self._momenta, keeping) if pointwise else patches.averages
        if harmonics is not None:
            vectors = orbit(fit.checked_harmonics(harmonics, self._own_lattice.ndim), keeping)
        elif isinstance(patches, WignerSeitz):
            vectors = orbit(patches.harmonics(), permuting)
        else:
            vectors = fit.shortest_harmonics(conditions, len(patches), patches.metric, permuting)
        self._vectors = np.vstack(shells(vectors, patches.metric))

        phi = conditions(self._vectors)
        self._condition = fit.condition_number(phi)
        psi = fit.solve(phi)
        if self._kind == "modified":
            psi = fit.damped(psi, self._vectors, keeping)
        self._form_factors = fit.FormFactors(self._vectors, psi)
        self._series = keeping, self._vectors, psi

        if self._condition > fit.BAD_CONDITION:
            self._doubts += (
                f"the form factors are badly conditioned (condition number {self._condition:.3g}) "
                "and overshoot the patch values; choose other `harmonics`, or more compact patches",
            )
        images = set(map(tuple, orbit(vectors, permuting).tolist()))
        if missing := images - set(map(tuple, vectors.tolist())):
            self._doubts += (
                "`harmonics` break the symmetry of the patches, and so will the result; add "
                f"{max(missing)} and any other missing images unless that is meant",
            )

    def _set_bonds(self, positions: np.ndarray) -> None:
        positions = positions @ self._layer.projection if self._layer else positions
        offsets, self._patterns = offsets_of(np.tile(positions, (1 + self._nambu, 1)))
        self._orbitals_share_sites, self._bonds = not len(offsets), None
        if len(offsets):
            self._bonds = fit.BondFactors(
                self._patches, self._momenta, offsets, self._kind, *self._series
            )

    @staticmethod
    def _formerly(lattice: Lattice) -> dict[str, Any]:
        return {"positions": np.zeros((lattice.n_orbitals, lattice.ndim))}

    n_patches: int = exposed("_n_sectors", "The number of patches.")

    @property
    def momenta(self) -> np.ndarray:
        """The patch momenta in reduced coordinates, (n_patches, dimension), at k_z = 0 if 2D."""
        layer = self._layer
        return read_only(self._momenta @ layer.projection.T if layer else self._momenta.view())

    @property
    def patches(self) -> tuple[tuple[np.ndarray, ...], ...]:
        """For each patch, the corners (n, dimension) of each piece, in reduced coordinates.

        They run round a polygon; in 3D they span a convex polyhedron. A piece is not folded into
        the first zone, so a plot of the zone needs its periodic images too. In a layer, the
        corners have its two coordinates, as `harmonics` do.
        """
        return tuple(
            tuple(read_only(piece.view()) for piece in pieces) for pieces in self._patches.outlines
        )

    @property
    def harmonics(self) -> np.ndarray:
        """The lattice vectors of the form factors' Fourier series, shortest first."""
        return read_only(self._vectors.view())

    condition: float = exposed(
        "_condition",
        "The condition number of the equations for the form factors; a few at most is good.",
    )

    def form_factors(self, k: ArrayLike) -> np.ndarray:
        """alpha[k, K], (n_k, n_patches), for reduced `k` (n_k, dimension). A row sums to one."""
        points = as_momenta(k, self._lattice.ndim)
        return self._form_factors(self._layer.momenta(points) if self._layer else points)

    def __repr__(self) -> str:
        name = f" {self._patching!r}" if isinstance(self._patching, str) else ""
        layer = f" in the layer {self._layer.vectors.tolist()}" if self._layer else ""
        return f"<DCA: {self.n_patches}{name} patch(es){layer}, {self._kind} form factors>"

    def _harmonics(self, kind: Kind) -> Harmonics:
        own = self._own_harmonics(kind)
        return _along_kz(own, self._layer.vectors) if self._layer else own

    def _both_weights(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._bonds is not None:
            return super()._both_weights(k)
        smooth = self._harmonics("smooth").weights(k)
        return smooth, positive_shares(smooth) if self._fast_weights == "positive" else smooth

    def _own_harmonics(self, kind: Kind) -> Harmonics:
        if kind == "step":
            step = self._patches.step
            phased = self._phased(step, smooth=False) if self._bonds else None
            return Steps(step, True, self.n_patches, phased)
        plain = SectorWeights(self._form_factors, self._form_factors.positive)
        if kind == "causal" and self._fast_weights == "positive":
            plain = plain.made_positive()
        if self._bonds is None:
            return plain
        if kind == "causal" and plain.positive:
            return self._phased(plain.function, smooth=True)
        function = partial(_by_element, self._form_factors, self._bonds)
        return ElementWeights(function, self._patterns, positive=False)

    def _phased(self, shares: WeightFunction, smooth: bool) -> ElementWeights:
        function = partial(_with_phases, shares, self._bonds, smooth)
        return ElementWeights(function, self._patterns, positive=True)

    def _smooth_with(self, positions: np.ndarray) -> Harmonics | None:
        other = copy.copy(self)
        if self._positions is None:  # from a pickle that lacks the series
            other._set_form_factors(self._vectors)
        other._set_bonds(positions)
        return other._harmonics("smooth")

    def _sector_bases(self, samples: np.ndarray, doubts: list[str]) -> np.ndarray:
        n, m = self.n_patches, self._orbitals_per_site
        if samples.shape[-1] != n * m:
            raise InputError(
                f"the self-energy is {samples.shape[-1]}x{samples.shape[-1]}, but {n} patch(es) "
                f"with {m} orbital(s) need {n * m}x{n * m}; check `patches`, or join blocks with "
                "$blocks",
                blocks=...,
            )
        readings = {"a matrix in the patches": np.eye(n * m, dtype=complex)}
        misfits = {"a matrix in the patches": _misfit(samples, n)}
        if self._sites is not None and max(misfits.values()) > EXACT:
            u = np.kron(np.eye(m), plane_waves(self._momenta, -self._sites) / np.sqrt(n))
            readings["the cluster's real-space matrix"] = u
            misfits["the cluster's real-space matrix"] = _misfit(u @ samples @ dagger(u), n)
        best = min(misfits, key=misfits.__getitem__)

        cure = (
            "check `blocks` and `basis`"
            if self._sites is None
            else "check the order of `sites`, and `blocks` and `basis`"
        ) + "; a state that breaks translation symmetry needs a `lattice` with the enlarged cell"
        if misfits[best] > _REFUSED_MISFIT:
            shares = ", and ".join(
                f"{x:.1%} if it is read as {name}" for name, x in misfits.items()
            )
            raise InputError(
                "a DCA self-energy is diagonal in the patches, but the part of this one that "
                f"couples them is {shares}; {cure}"
            )
        if misfits[best] > _DOUBTFUL_MISFIT:
            doubts.append(
                f"the self-energy was read as {best}, and {misfits[best]:.2%} of it, which couples "
                f"different patches, was dropped; if that is more than the solver's noise, {cure}"
            )
        return readings[best].reshape(m, n, n * m).swapaxes(0, 1)

    def _displacements(self) -> np.ndarray:
        if self._bonds is None:
            return self._lifted(self._vectors)
        vectors = np.vstack([self._vectors, *(own for own, _ in self._bonds.series)])
        return self._lifted(np.unique(np.vstack([vectors, -vectors]), axis=0))

    def _site_symmetry(self) -> SiteSymmetry | None:
        if self._cluster is None:
            return None  # the user's own polygons have no other order than the one given
        permuting = self._patches.symmetries()[0]
        lattice = self._own_lattice
        r = balanced_positions(lattice, np.zeros((lattice.n_orbitals, lattice.ndim)))
        # An operation takes an orbital that sits off the origin to another cell.
        shared = [
            g
            for g in point_group(lattice.units)
            if (permuting == g).all(axis=(1, 2)).any()
            and any(keeps_hoppings(lattice, g, np.rint(x @ g - x).astype(int)) for x in (0 * r, r))
        ]
        images = [self._patches.step(self._momenta @ g.T).argmax(axis=1) for g in shared]
        distances = np.zeros((self.n_patches, self.n_patches))
        return SiteSymmetry(
            self._momenta, np.unique(images, axis=0), distances, "momenta", "as a nematic one does"
        )

    def _arguments(self) -> dict[str, Any]:
        return {
            "lattice": self._given_lattice,
            "patches": self._patching,
            "form_factors": self._kind,
            "momenta": read_only(self._momenta.view()),
            "harmonics": self.harmonics,
            "fast_weights": self._fast_weights,
            "sites": self._sites,
            "nambu": self._nambu,
            "spinful": self._spinful,
            "index": self._index,
            "positions": self._used_positions,
            "layer": self._layer and self._layer.vectors,
        }


def _along_kz(harmonics: Any, vectors: np.ndarray) -> Any:
    """The `harmonics` of the layer with these `vectors`, as functions of the lattice's momenta."""
    if isinstance(harmonics, Steps) and harmonics.phased:
        harmonics = replace(harmonics, phased=_along_kz(harmonics.phased, vectors))
    return replace(harmonics, function=partial(_in_layer, harmonics.function, vectors))


def _in_layer(function: WeightFunction, vectors: np.ndarray, k: np.ndarray) -> np.ndarray:
    return function(np.einsum("kx,vx->kv", k, vectors))


def _by_element(shares: WeightFunction, bonds: fit.BondFactors, k: np.ndarray) -> np.ndarray:
    """The form factors for each pattern of `offsets_of`, (n_k, n_patterns, n_patches)."""
    factors = bonds.smooth(k)
    return np.concatenate([shares(k)[:, None], factors.real, factors.imag], axis=1)


def _with_phases(shares: WeightFunction, bonds: Any, smooth: bool, k: np.ndarray) -> np.ndarray:
    """The same for positive `shares`, which differ between the patterns only by a phase."""
    phases = bonds.phases(k, smooth)
    factors = np.concatenate([np.ones_like(phases.real[:, :1]), phases.real, phases.imag], axis=1)
    return shares(k)[:, None] * factors


def _values(momenta: np.ndarray, keeping: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The harmonics at the patch momenta, averaged over the operations that keep each patch.

    So a momentum off its patch's centre does not cost the form factors their symmetry.
    """
    return np.mean([plane_waves(momenta, vectors @ g) for g in keeping], axis=0)


def _misfit(samples: np.ndarray, n_patches: int) -> float:
    """The share of `samples` (n, size, size) that couples different patches.

    The mean over the samples and their variation are judged apart. Neither is compared with the
    local part of the mean: that fits any reading, and holds the Hartree term, which may be large.
    """
    size = samples.shape[-1]
    patch = np.arange(size) % n_patches
    between = patch[:, None] != patch
    static = samples.mean(axis=0)
    dynamic = np.sqrt((np.abs(samples - static) ** 2).mean(axis=0))
    blocks = static.reshape(size // n_patches, n_patches, size // n_patches, n_patches)
    local = np.kron(np.einsum("apbp->ab", blocks) / n_patches, np.eye(n_patches))

    length = np.linalg.norm
    rounding = _SINGLE * length(static) + TINY
    static_share = length(static[between]) / (length(static - local) + length(dynamic) + rounding)
    dynamic_share = length(dynamic[between]) / (length(dynamic) + rounding)
    return float(max(static_share, dynamic_share))

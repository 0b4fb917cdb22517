"""The lattice self-energy and Green's function of one block."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._errors import InputError, real_number
from ._geometry.lattice import Lattice
from ._input.triqs_objects import as_frequencies
from ._observables import coefficients, hartree_fock, occupation, stability
from ._observables.coefficients import Coefficients, CoefficientsByDistance
from ._output import stored
from ._output.triqs import lattice_gf
from ._schemes.report import Report
from ._schemes.solution import Solution
from ._selfenergy.frequencies import N_IW, Frequencies
from ._selfenergy.poles import Poles
from ._spectroscopy import Spectroscopy
from ._team import Team


class Result(Spectroscopy):
    """Sigma(k, w) and G(k, w) of one block, evaluated on demand. `interpolate` makes it.

    A result never changes. Momenta `k` are arrays (n_k, dimension) in reduced coordinates, as
    ``TBLattice.fourier`` takes them, and M is the number of orbitals of `lattice`.

    A method with `comm` shares its k points among the ranks of that mpi4py communicator, all of
    which must call it, and gives each the whole answer. `progress` shows a bar.
    """

    _hdf5_format_ = "LiouvillianResult"

    def __init__(self, solution: Solution) -> None:
        self._solution = solution

    def __repr__(self) -> str:
        return (
            f"<Result: scheme {self.report.scheme!r}, {len(self.w)} frequencies, "
            f"{self.lattice.n_orbitals} orbital(s)>"
        )

    @property
    def w(self) -> np.ndarray:
        """The frequencies, (n_w,): real, or i w_n on the Matsubara axis."""
        return self._solution.frequencies.w

    @property
    def mu(self) -> float:
        """The chemical potential."""
        return self._solution.problem.mu

    @property
    def eta(self) -> float:
        """The height above the real axis."""
        return self._solution.problem.eta

    @property
    def cluster(self) -> Any:
        """The geometry from which the result came."""
        return self._solution.problem.geometry

    @property
    def lattice(self) -> Lattice:
        """The lattice to which k and the orbitals refer."""
        return self._solution.model.lattice

    @property
    def report(self) -> Report:
        """The checks on the input and the expansion. Print it."""
        return self._solution.report

    def self_energy(self, k: ArrayLike, *, comm: Any = None, progress: bool = False) -> np.ndarray:
        """Sigma_k(w), static part included, (n_k, n_w, M, M)."""
        with Team(comm, progress).together() as team:
            return self._solution.evaluate("self_energy", self._momenta(k), team=team)

    def green(self, k: ArrayLike, *, comm: Any = None, progress: bool = False) -> np.ndarray:
        """``G = [w + i eta + mu - e_k - Sigma_k]^-1``, (n_k, n_w, M, M)."""
        with Team(comm, progress).together() as team:
            return self._solution.evaluate("green", self._momenta(k), team=team)

    def sigma_wk(
        self, kmesh: Any, order: str = "wk", *, comm: Any = None, progress: bool = False
    ) -> Any:
        """Sigma as a TRIQS ``Gf``; see `g_wk`."""
        with Team(comm, progress).together() as team:
            return lattice_gf(self._solution, "self_energy", kmesh, order, team)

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
        with Team(comm, progress).together() as team:
            return lattice_gf(self._solution, "green", kmesh, order, team)

    def at(self, w: Any) -> "Result":
        """The same interpolation at other frequencies: a number, an array or a TRIQS mesh.

        Real frequencies must lie inside a sampled input's window. As always, the functions are
        taken at w + i eta; only a ``MeshImFreq`` takes no eta.
        """
        return Result(self._solution.at(as_frequencies(w)))

    def matsubara(self, beta: float, n_iw: int = N_IW) -> "Result":
        """The same interpolation on ``MeshImFreq(beta, "Fermion", n_iw)``, without broadening."""
        return self.at(Frequencies.matsubara(beta, n_iw))

    def with_mu(self, mu: float) -> "Result":
        """The same cluster self-energy at another chemical potential."""
        return self._changed(mu=real_number(mu, "mu"))

    def unfolded(self) -> "Result":
        """A result on an enlarged cell as photoemission sees it, in the original zone."""
        if self.cluster._enlargement is None:
            raise InputError("only a cluster with an enlarged `cell` has anything to unfold")
        return self._changed(unfold=True)

    def coefficients(self, k: ArrayLike | None = None) -> Coefficients:
        """The named tuple (static, e, t) of the continued fraction.

        At `k`, `e` and `t` are (n_k, n_levels, M, M). Without `k` they are the cluster's:
        (n_levels, d, d) for CDMFT, and (n_levels, n_patches, M, M) for DCA.
        """
        problem = self._solution.problem
        if k is None:
            return coefficients.on_cluster(problem)
        return coefficients.at_momenta(problem, self._momenta(k))

    def coefficients_by_distance(self) -> CoefficientsByDistance:
        """The named tuple (displacement, distance, static, e, t) of their Fourier coefficients."""
        return coefficients.by_distance(self._solution.problem)

    def sigma_poles(self, k: ArrayLike) -> Poles:
        """Sigma at one k as `Poles`, before any broadening. It needs poles expanded by `Chain`."""
        return coefficients.sigma_poles(self._solution.problem, self._momenta(k))

    def green_poles(self, k: ArrayLike) -> Poles:
        """G at one k as `Poles`, whose `weights` are the spectral weights; see `sigma_poles`."""
        return coefficients.green_poles(self._solution.problem, self._momenta(k))

    def occupation(self, k: ArrayLike, beta: float | None = None) -> np.ndarray:
        """n(k) as the matrices ``<c^+_kb c_ka>`` at [k, a, b]; see `density`."""
        return occupation.Occupation(self._solution.problem, beta).checked(self._momenta(k))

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
            The default gives a metal's filling at T = 0 to about 1e-3.
        """
        with Team(comm, progress).together() as team:
            return occupation.Occupation(self._solution.problem, beta).density(kmesh, team)

    def chemical_potential(
        self, density: float, beta: float | None = None, *, kmesh: Any = None
    ) -> float:
        """The mu at which this block holds `density` electrons, the cluster's Sigma being fixed."""
        return occupation.chemical_potential([self._solution.problem], density, beta, kmesh)

    def hartree_fock(
        self,
        interaction: Mapping[Any, ArrayLike],
        beta: float | None = None,
        *,
        degeneracy: int | None = None,
        kmesh: Any = None,
    ) -> "Result":
        """This result with its static part replaced by the lattice's own Hartree-Fock term.

        The term and the occupations are iterated to self-consistency, at fixed mu and with the
        dynamic part of Sigma unchanged.

        Parameters
        ----------
        interaction : dict
            V(R) in ``H = 1/2 sum V_ab(R) n_a(r) n_b(r + R)``, written like hoppings. It is the
            whole interaction: the Hubbard U is V(0).
        beta, kmesh
            As for `density`.
        degeneracy : int, optional
            How many equal spins a block stands for: by default 2 for a lone block, and 1 for each
            of several. Give 1 if the orbitals include the spin.
        """
        (problem,) = hartree_fock.hartree_fock(
            [self._solution.problem], interaction, beta, degeneracy, kmesh
        )
        return self._changed(static=problem.static)

    def stability(self, w_max: float | None = None) -> float:
        """The distance by which a change that should not matter moves A(k, w) within `w_max`.

        `Chain` is ended exactly at 80 % of its depth. `LogChain` gets half of ``Lambda - 1``, or a
        fifth more `omega_max`, whichever moves more. Above 0.1 this warns. A scheme with no
        expansion has nothing to change, and gives 0.
        """
        return stability.stability([self._solution], w_max)

    def stability_by_k(self, k: ArrayLike, w_max: float | None = None) -> np.ndarray:
        """`stability` resolved in k, (n_k,), in units of the mean weight at these k."""
        return stability.stability_by_k(self._solution, self._momenta(k), w_max)

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return stored.to_tree(self._solution)

    @classmethod
    def __factory_from_dict__(cls, name: str, tree: dict[str, Any]) -> "Result":
        return cls(stored.from_tree(tree))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the versioned tree, so that a pickle outlives changes to the private classes.
        return self.__factory_from_dict__, ("", self.__reduce_to_dict__())

    def _changed(self, **fields: Any) -> "Result":
        return Result(replace(self._solution, problem=replace(self._solution.problem, **fields)))

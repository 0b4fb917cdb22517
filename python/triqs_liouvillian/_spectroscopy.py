"""The methods of a result that give what a spectroscopy measures."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._geometry.lattice import as_momenta
from ._observables import contour, local, rays, spectra
from ._observables.contour import Contour
from ._observables.points import Zone
from ._observables.rays import RayMaxima
from ._observables.spectra import Cut, ZoneMap
from ._schemes.solution import Solution
from ._team import Team


class Spectroscopy:
    """The base of `Result` that holds its spectra, cuts and contours."""

    _solution: Solution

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
        model = spectra.on_real_axis(self._solution).model
        return spectra.evaluate(model, self._momenta(k), "spectral", orbitals, summed)

    def cumulant(self, k: ArrayLike) -> np.ndarray:
        """``M = [w + i eta + mu - Sigma_k]^-1``, (n_k, n_w, M, M)."""
        return spectra.cumulant(self._solution.model, self._momenta(k))

    def local_green(
        self, kmesh: Any = None, *, comm: Any = None, progress: bool = False
    ) -> np.ndarray:
        """The mean of G over the zone, (n_w, M, M).

        Parameters
        ----------
        kmesh : MeshBrZone, int or tuple of int, optional
            By default a mesh is doubled until the spectrum settles, with a warning if it does not.
        """
        with Team(comm, progress).together() as team:
            return local.local_green(self._solution.model, kmesh, team)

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
        index = spectra.chosen_orbitals(spectra.on_real_axis(self._solution).model, orbitals)
        green = self.local_green(kmesh, comm=comm, progress=progress)
        values = -green[:, index, index].imag / np.pi
        return values.sum(axis=1) if summed else values

    def path(
        self,
        points: Any = None,
        *,
        quantity: str = "spectral",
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
            -Im G / pi, -Im Sigma, -Im M / pi, Re G or Re Sigma, summed over `orbitals`.
        orbitals : int, str or list of these, optional
        n_k : int
            About how many points to take, evenly spaced in Cartesian length.

        Returns
        -------
        Cut
            The named tuple (k, distance, ticks, labels, w, values, causal).
        """
        solution = spectra.on_real_axis(self._solution)
        return spectra.along_path(solution, points, quantity, orbitals, n_k)

    def edc(self, k: Any, *, quantity: str = "spectral", orbitals: Any = None) -> np.ndarray:
        """The energy distribution curve at one point, named or not, (n_w,); see `path`."""
        solution = spectra.on_real_axis(self._solution)
        point = Zone.of(solution.problem).point(k, "k")[1]
        return spectra.evaluate(solution.model, point[None], quantity, orbitals)[0]

    def mdc(
        self,
        points: Any = None,
        w: complex = 0.0,
        *,
        quantity: str = "spectral",
        orbitals: Any = None,
        n_k: int = 1201,
    ) -> Cut:
        """The momentum distribution curve: `path` at the one frequency `w`, with values (n_k,)."""
        solution = spectra.at_frequency(self._solution, w)
        cut = spectra.along_path(solution, points, quantity, orbitals, n_k)
        return cut._replace(values=cut.values[:, 0], causal=cut.causal[:, 0])

    def zone_map(
        self,
        w: complex = 0.0,
        *,
        quantity: str = "spectral",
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
        plane = spectra.plane_through(self._solution, center, normal)
        solution = spectra.at_frequency(self._solution, w)
        return spectra.over_plane(solution, plane, quantity, orbitals, n_k, quadrant)

    def contour(
        self,
        kmesh: Any = None,
        *,
        center: Any = "G",
        normal: ArrayLike | None = None,
        step: float | None = None,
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
            dRe Sigma / dw is the slope from ``-step`` to ``step``. The default is a sampled
            input's grid step, and far below the broadening for poles. Raise it for noisy data.

        Returns
        -------
        Contour
            With `arcs` and `area`, and point by point `k`, `kind`, `Z` and `scattering`.
        """
        return contour.contour(self._solution, kmesh, center, normal, step)

    def luttinger_count(self, kmesh: Any = None) -> float:
        """The share of the zone where Re G(k, 0) > 0, summed over bands; see `contour`.

        Where Luttinger's theorem holds and eta is small, this equals `density`.
        """
        return contour.luttinger_count(self._solution, kmesh)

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
        solution = spectra.at_frequency(self._solution, w)
        return rays.ray_maxima(solution, center, angles, normal, orbitals)

    def _momenta(self, k: ArrayLike) -> np.ndarray:
        return as_momenta(k, self._solution.model.lattice.ndim)

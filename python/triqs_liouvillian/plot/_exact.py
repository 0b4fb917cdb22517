"""A spectrum that is known at some momenta only, to be drawn beside the schemes."""

from typing import Any, NamedTuple

import numpy as np

from .._base.checks import finite_array
from .._base.errors import InputError
from .._geometry.zone import Zone
from .._observables.spectra import Cut

_SAME = 1e-4  # reduced momenta that differ by less are one point


class Table(NamedTuple):
    """`values` (n_k, n_w) at the reduced momenta `k` and the ascending frequencies `w`."""

    k: np.ndarray
    w: np.ndarray
    values: np.ndarray

    @classmethod
    def checked(cls, exact: Any, zone: Zone) -> "Table":
        """The table that the user gave as (k, w, values)."""
        if not isinstance(exact, list | tuple) or len(exact) != 3:
            raise InputError(
                f"`exact` is of type {type(exact).__name__}; give a result, or three arrays "
                "(k, w, values)"
            )
        k, w, values = zone.momenta(exact[0]), *(finite_array(x, "exact") for x in exact[1:])
        if w.ndim != 1 or len(w) < 2 or values.shape != (len(k), len(w)):
            raise InputError(
                f"`exact` has {len(k)} momenta and {w.size} frequencies, but values of shape "
                f"{values.shape}; give a row for each momentum, over two frequencies or more"
            )
        order = np.argsort(w)
        return cls(k, w[order], values[:, order])

    def within(self, w: np.ndarray) -> "Table":
        """The part that covers the frequencies `w`, as far as it reaches."""
        first = max(int(np.searchsorted(self.w, w[0], side="right")) - 1, 0)
        part = slice(first, np.searchsorted(self.w, w[-1]) + 1)
        if len(self.w[part]) < 2:
            raise InputError(
                f"`exact` is known from w = {self.w[0]:g} to {self.w[-1]:g}, outside the figure; "
                "give a `w_range` there"
            )
        return self._replace(w=self.w[part], values=self.values[:, part])

    def at(self, k: np.ndarray, label: str) -> np.ndarray:
        """The values at the momentum `k`, which must be one of the table's."""
        away = np.abs((self.k - k + 0.5) % 1 - 0.5).max(axis=1)
        if away.min() > _SAME:
            raise InputError(
                f"`exact` lacks the point {label}; choose `points` among its momenta, of which "
                f"the nearest is {self.k[away.argmin()].round(5).tolist()}"
            )
        return np.asarray(self.values[away.argmin()])

    def along(self, cut: Cut) -> Cut:
        """The table's momenta that lie on the path of `cut`, up to a reciprocal lattice vector."""
        corners = cut.k[np.abs(cut.distance - cut.ticks[:, None]).argmin(axis=1)]
        rows, distances = [], []
        for n, (start, step) in enumerate(zip(corners, np.diff(corners, axis=0), strict=False)):
            # A momentum may lie on a long leg twice, so its images are sought round several points.
            stops = start + np.linspace(0, 1, int(2 * np.abs(step).max()) + 2)[:, None, None] * step
            offsets = self.k + np.rint(stops - self.k) - start
            share = offsets @ step / (step @ step)
            on_leg = np.abs(offsets - share.clip(0, 1)[..., None] * step).max(axis=-1) < _SAME
            if len(np.unique(share[on_leg].round(3))) < 2:
                raise InputError(
                    f"`exact` has fewer than two momenta between {cut.labels[n]} and "
                    f"{cut.labels[n + 1]}; choose `points` for a path through its momenta, which "
                    "are read in reduced coordinates"
                )
            rows.append(np.nonzero(on_leg)[1])
            distances.append(np.interp(share[on_leg], [0, 1], cut.ticks[n : n + 2]))
        distance = np.concatenate(distances)
        first = np.unique(np.rint(distance / cut.ticks[-1] / _SAME), return_index=True)[1]
        chosen = np.concatenate(rows)[first]
        values = self.values[chosen]
        causal = np.ones(values.shape, bool)
        return cut._replace(
            k=self.k[chosen], distance=distance[first], w=self.w, values=values, causal=causal
        )

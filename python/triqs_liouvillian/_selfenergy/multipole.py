"""The Cauchy transform of hat functions on any grid, by the fast multipole method."""

from typing import NamedTuple

import numpy as np
import scipy

from .._base.limits import TINY
from .._base.linalg import slices

_LEAF = 64  # points in the smallest cells, which act on their neighbours directly
_SEPARATION = 3  # a series serves between cells that are this many summed radii apart,
_ORDER = 24  # where this many terms leave 3**-24 = 4e-12
_NEGLIGIBLE = 1e-40  # a power that no later factor brings back
_SERIES = 0.03  # below this, ten terms are exact and the closed form cancels


class _Tree(NamedTuple):
    """Discs around runs of points. Cell 1 holds all, and cell i is halved into 2 i and 2 i + 1."""

    leaves: np.ndarray  # (n_leaves, size): the numbers of the points, the last being repeated
    center: np.ndarray
    radius: np.ndarray

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray) -> "_Tree":
        """The tree of the segments from `low` to `high`."""
        n_leaves = 2 ** max(0, int(np.ceil(np.log2(len(low) / _LEAF))))
        size = -(-len(low) // n_leaves)
        leaves = np.minimum(np.arange(n_leaves * size), len(low) - 1).reshape(n_leaves, size)
        center, radius = np.zeros(2 * n_leaves, dtype=low.dtype), np.ones(2 * n_leaves)
        for cells in [slice(1, 2), *_generations(n_leaves)]:
            ends = np.stack([low[leaves], high[leaves]], -1).reshape(cells.start, -1)
            center[cells] = (ends.real.min(axis=1) + ends.real.max(axis=1)) / 2
            if np.iscomplexobj(ends):
                center[cells] += 0.5j * (ends.imag.min(axis=1) + ends.imag.max(axis=1))
            radius[cells] = np.abs(ends - center[cells, None]).max(axis=1)
        return cls(leaves, center, np.maximum(radius, TINY))

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """The points `x` by leaf, in units of its radius and counted from its centre."""
        n = len(self.leaves)
        return (x[self.leaves] - self.center[n:, None]) / self.radius[n:, None]

    def shifts(self) -> np.ndarray:
        """For each cell, the powers of its parent's scaled coordinate in those of its own."""
        parent = np.maximum(1, np.arange(len(self.center)) // 2)
        offset = (self.center - self.center[parent]) / self.radius[parent]
        ratio = self.radius / self.radius[parent]
        offset[0] = ratio[0] = 0  # there is no cell 0
        i, j = np.indices((_ORDER, _ORDER))
        return scipy.special.comb(i, j) * _powers(offset)[:, abs(i - j)] * _powers(ratio)[:, None]


class Multipoles:
    """The transform from the grid `w` to `z`, with series between all cells that are far apart."""

    def __init__(self, w: np.ndarray, z: np.ndarray) -> None:
        left, right = grid_steps(w)
        self._order = np.argsort(z, kind="stable")
        z = z[self._order] if len(z) else w[:1]
        hats, targets = _Tree.around(w - left, w + right), _Tree.around(z, z)
        self._hats, self._up, self._down = hats.leaves, hats.shifts(), targets.shifts()
        radius = hats.radius[len(hats.leaves) :, None]
        corners = hats.scaled(w), left[hats.leaves] / radius, right[hats.leaves] / radius
        self._moments, self._powers = _hat_moments(*corners), _powers(targets.scaled(z))

        (to, self._far), (near_to, self._near) = _pairs(targets, hats)
        # 1 / (z - x) is a double series in the two cells' scaled coordinates.
        distance = targets.center[to] - hats.center[self._far]
        ratio = hats.radius[self._far] / distance
        self._from_hats = _powers(ratio) * ratio[:, None]
        self._to_targets = _powers(-targets.radius[to] / distance)
        i, j = np.indices((_ORDER, _ORDER))
        self._binomials = scipy.special.comb(i + j, i)
        self._add_far = _adder(to, len(targets.center))
        self._add_near = _adder(near_to, len(targets.leaves))
        self._up *= self._up[:, 1:2, 1:2].copy()  # the ratio of the radii, for the measure dx

        shape = len(near_to), targets.leaves.shape[1], hats.leaves.shape[1]
        self._direct = np.empty(shape, dtype=z.dtype)
        for pairs in slices(len(near_to), 32):
            rows = targets.leaves[near_to[pairs], :, None]
            columns = hats.leaves[self._near[pairs], None]
            offsets = z[rows] - w[columns]
            self._direct[pairs] = hat_transform(offsets, left[columns], right[columns])

    def __call__(self, rho: np.ndarray) -> np.ndarray:
        """(n_w, n) -> (n_z, n)."""
        result = np.empty((len(self._order), rho.shape[1]), dtype=rho.dtype)
        for columns in slices(rho.shape[1], 16):  # which bounds the memory
            part = self._applied(rho[:, columns])
            result[self._order, columns] = part[: len(result)]
        return result

    def _applied(self, rho: np.ndarray) -> np.ndarray:
        n, n_leaves = rho.shape[1], len(self._hats)
        by_leaf = np.pad(rho, ((0, self._hats.size - len(rho)), (0, 0))).reshape(n_leaves, -1, n)
        moments = np.empty((2 * n_leaves, _ORDER, n), dtype=rho.dtype)
        moments[n_leaves:] = self._moments @ by_leaf
        for cells in reversed(_generations(n_leaves)):
            halves = self._up[cells] @ moments[cells]
            moments[cells.start // 2 : cells.start] = halves[::2] + halves[1::2]
        terms = self._binomials @ (self._from_hats[..., None] * moments[self._far])
        terms *= self._to_targets[..., None]
        series = (self._add_far @ terms.reshape(-1, _ORDER * n)).reshape(-1, _ORDER, n)
        for cells in _generations(len(self._powers)):
            parents = series[cells.start // 2 : cells.start].repeat(2, axis=0)
            series[cells] += self._down[cells].swapaxes(1, 2) @ parents
        values = self._powers @ series[len(self._powers) :]
        near = (self._direct @ by_leaf[self._near]).reshape(-1, values[0].size)
        return values.reshape(-1, n) + (self._add_near @ near).reshape(-1, n)


def _generations(n_leaves: int) -> list[slice]:
    """The cells of each size, from the two halves of the whole down to the leaves."""
    return [slice(2**depth, 2 ** (depth + 1)) for depth in range(1, n_leaves.bit_length())]


def _pairs(targets: _Tree, hats: _Tree) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of cells that are far apart, and the pairs of leaves that are not, each (2, n)."""
    first_leaf = np.array([[len(targets.leaves)], [len(hats.leaves)]])
    pairs, far, near = np.ones((2, 1), dtype=int), [], []
    while pairs.size:
        radii = np.stack([targets.radius[pairs[0]], hats.radius[pairs[1]]])
        distance = np.abs(targets.center[pairs[0]] - hats.center[pairs[1]])
        apart, is_leaf = distance > _SEPARATION * radii.sum(axis=0), pairs >= first_leaf
        far.append(pairs[:, apart])
        near.append(pairs[:, ~apart & is_leaf.all(axis=0)] - first_leaf)
        go_on = ~apart & ~is_leaf.all(axis=0)
        halved = np.arange(2)[:, None] == np.where(is_leaf, -1, radii).argmax(axis=0)[go_on]
        pairs = pairs[:, go_on] * (1 + halved)
        pairs = np.hstack([pairs, pairs + halved])
    return np.hstack(far), np.hstack(near)


def _adder(rows: np.ndarray, n_rows: int) -> "scipy.sparse.csr_array":
    """The matrix that adds term i to row ``rows[i]``."""
    n = len(rows)
    return scipy.sparse.csr_array((np.ones(n), (rows, np.arange(n))), shape=(n_rows, n))


def _powers(x: np.ndarray) -> np.ndarray:
    """(...) -> (..., _ORDER). Those that cannot matter are zero, since subnormals are slow."""
    powers = np.vander(x.ravel(), _ORDER, increasing=True).reshape(*x.shape, _ORDER)
    return np.where(np.abs(powers) < _NEGLIGIBLE, 0, powers)


def hat_transform(offset: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The transform of a hat of unit height, at `offset` from its peak."""
    on_peak = offset == 0
    offset = np.where(on_peak, 1, offset)
    return np.where(on_peak, np.log(left / right), _flank(left / offset) - _flank(-right / offset))


def _flank(u: np.ndarray) -> np.ndarray:
    """(1 + u) log(1 + u) / u - 1, with the principal value for real u."""
    large = np.abs(u) >= _SERIES
    small, found = np.where(large, 0, u), np.zeros_like(u)
    for n in range(10, 0, -1):
        found += (-1) ** (n + 1) / (n * (n + 1))
        found *= small
    u = u[large]
    v = np.where(u == -1, 1, 1 + u)
    found[large] = (1 + u) * np.log(np.where(u.imag == 0, np.abs(v), v)) / u - 1
    return found


def _hat_moments(x: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``integral y**m hat(y) dy`` for each power m and each hat, (..., n) -> (..., _ORDER, n)."""
    moments = np.empty((*x.shape[:-1], _ORDER, x.shape[-1]))
    # A hat's moment is a divided difference of y**(m + 2), and so a complete symmetric polynomial
    # in its three corners. Building that up by recursion avoids the difference's cancellation.
    one, two, three = np.ones((3, *x.shape))
    for m in range(_ORDER):
        moments[..., m, :] = (left + right) * three / ((m + 1) * (m + 2))
        one = one * (x - left)
        two = one + two * x
        three = two + three * (x + right)
    return moments


def grid_steps(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps to the left and to the right of each point."""
    steps = np.diff(w)
    return np.concatenate([steps[:1], steps]), np.concatenate([steps, steps[-1:]])

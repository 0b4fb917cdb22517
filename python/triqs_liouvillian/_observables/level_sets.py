"""Where a periodic function with whole values steps up: the curves, and the volume inside.

The unit cell is cut into simplices. Wherever the two ends of an edge lie on different sides, the
crossing is found by bisection, which serves for a zero, a pole and a jump alike.
"""

from collections.abc import Callable, Iterator
from itertools import permutations

import numpy as np

from .._geometry.kmesh import mesh_points

#: In mesh steps. It keeps the mesh off the lines of symmetry, on which a contour may lie exactly.
_OFFSET = np.array([0.2113, 0.3780, 0.0917])

Count = Callable[[np.ndarray], np.ndarray]


def sample_points(dims: tuple[int, ...]) -> np.ndarray:
    """The mesh on which `Region` wants its `values`."""
    return mesh_points(dims) + _OFFSET[: len(dims)] / dims


class Region:
    """The part of the unit cell where ``count(x) >= level``, with `values` of `count` on a mesh.

    Attributes
    ----------
    inner, outer : (n_crossings, dimension) ndarray
        Points on either side of the boundary, ``2**-halvings`` of an edge apart.
    """

    def __init__(self, count: Count, values: np.ndarray, level: int, halvings: int) -> None:
        inside, dims, ndim = values >= level, np.array(values.shape), values.ndim
        whole, corners = 0, []
        for simplex in _simplices(ndim):
            n_inside = sum(np.roll(inside, -step, range(ndim)).astype(int) for step in simplex)
            whole += int(np.count_nonzero(n_inside == ndim + 1))
            corners.append(np.argwhere((n_inside > 0) & (n_inside <= ndim))[:, None] + simplex)
        self._whole, self._n_simplices = whole, len(corners) * values.size

        # In each simplex that is cut, the corners inside come first.
        cut = np.concatenate(corners)
        within = inside[tuple(np.moveaxis(cut % dims, -1, 0))]
        order = np.argsort(~within, axis=1, kind="stable")
        self._corners = cut = np.take_along_axis(cut, order[..., None], axis=1)
        self._n_inside = within.sum(axis=1)
        within = np.take_along_axis(within, order, axis=1)
        which, i, j = np.nonzero(within[:, :, None] & ~within[:, None, :])
        ends = np.hstack([cut[which, i] % dims, cut[which, j] - cut[which, i]])
        edges, index = np.unique(ends, axis=0, return_inverse=True)
        self._edge = np.full((len(cut), ndim + 1, ndim + 1), -1)
        self._edge[which, i, j] = index.ravel()

        start, step = (edges[:, :ndim] + _OFFSET[:ndim]) / dims, edges[:, ndim:] / dims
        share, width = np.zeros(len(edges)), 1.0
        for _ in range(halvings if len(edges) else 0):
            width /= 2
            share += width * (count(start + (share + width)[:, None] * step) >= level)
        self._share = share + width / 2
        self.inner = start + share[:, None] * step
        self.outer = self.inner + width * step

    def volume(self) -> float:
        """The share of the unit cell, with the boundary flat within each simplex."""
        total, ndim = float(self._whole), self.inner.shape[1]
        for n in np.unique(self._n_inside):
            s = self._share[self._edge[self._n_inside == n, :n, n:]]
            if n == 1:
                total += s.prod(axis=(1, 2)).sum()
            elif n == ndim:
                total += (1 - (1 - s).prod(axis=(1, 2))).sum()
            else:  # a wedge in a tetrahedron, as three tetrahedra
                (a, b), (c, d) = s.transpose(1, 2, 0)
                total += (a * b + (1 - a) * b * c + (1 - b) * c * d).sum()
        return total / self._n_simplices

    def curves(self) -> Iterator[np.ndarray]:
        """The crossings in order along each closed or periodic curve; in 1D, one by one."""
        if self.inner.shape[1] == 1:
            yield from np.arange(len(self.inner))[:, None]
            return
        # Each triangle joins two crossings. Going with the inside on the left orders them.
        pairs = self._edge[self._edge >= 0].reshape(-1, 2)
        turn = np.linalg.det(self._corners[:, 1:] - self._corners[:, :1]) > 0
        forward = turn == (self._n_inside == 1)
        pairs = np.where(forward[:, None], pairs, pairs[:, ::-1])
        following = dict(pairs.tolist())
        while following:
            curve = [next(iter(following))]
            while (crossing := following.pop(curve[-1])) != curve[0]:
                curve.append(crossing)
            yield np.array(curve)


def _simplices(ndim: int) -> list[np.ndarray]:
    """The corners (ndim + 1, ndim) of the simplices that fill a cube, one an order of the axes."""
    steps = np.eye(ndim, dtype=int)
    return [np.cumsum([0 * steps[0], *order], axis=0) for order in permutations(steps)]

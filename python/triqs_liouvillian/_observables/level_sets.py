"""Where a periodic function with whole values steps up: the curves, and the volume inside.

The unit cell is cut into simplices. Wherever the two ends of an edge lie on different sides, the
crossing is found by bisection, which serves for a zero, a pole and a jump alike.
"""

from collections.abc import Callable, Iterator
from itertools import permutations

import numpy as np

from .._geometry.kmesh import mesh_points
from .._geometry.point_group import integer_box

#: It keeps every mesh off the lines of symmetry, on which a contour may lie exactly.
_OFFSET = np.array([0.2113, 0.3780, 0.0917]) / 256

Count = Callable[[np.ndarray], np.ndarray]


def sample_points(dims: tuple[int, ...]) -> np.ndarray:
    """The mesh on which `Region` wants its `values`."""
    return mesh_points(dims) + _OFFSET[: len(dims)]


def resolved(count: Count, values: np.ndarray, most: int) -> tuple[np.ndarray, int]:
    """`values` on a 2D mesh that is doubled until the topology settles, or up to `most` an axis.

    A strip that is narrower than the mesh shows as a row of islands, whose number changes with
    the mesh. Also returns by how many islands or holes the last doubling differed.
    """
    change = 0
    while 2 * max(values.shape) <= most:
        finer = _doubled(count, values)
        levels = range(1, finer.max() + 1)
        change = sum(abs(_euler(finer >= n) - _euler(values >= n)) for n in levels)
        if not change:
            break
        values = finer
    return values, change


def _doubled(count: Count, coarse: np.ndarray) -> np.ndarray:
    """`count` on the next finer mesh, evaluated only near its steps and wherever these lead."""
    values = coarse.repeat(2, axis=0).repeat(2, axis=1)
    known = np.zeros(values.shape, dtype=bool)
    active = np.argwhere((values != np.roll(values, 1, 0)) | (values != np.roll(values, 1, 1)))
    while len(active):
        near = (active[:, None] + integer_box([2, 2])).reshape(-1, 2)
        flat = np.unique(np.ravel_multi_index(tuple(near.T), values.shape, mode="wrap"))
        index = np.unravel_index(flat[~known.flat[flat]], values.shape)
        if not len(points := np.transpose(index)):
            break
        found = count(points / values.shape + _OFFSET[:2])
        active = points[found != values[index]]
        values[index], known[index] = found, True
    return values


def _euler(inside: np.ndarray) -> int:
    """Islands less holes: the corners, less the edges, plus the triangles that lie inside."""
    right, up, across = (inside & np.roll(inside, s, (0, 1)) for s in [(-1, 0), (0, -1), (-1, -1)])
    parts = np.count_nonzero([inside, right, up, across, right & across, up & across], axis=(1, 2))
    return int(parts @ [1, -1, -1, -1, 1, 1])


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
            n_inside = sum(np.roll(inside, -step, range(ndim)).astype(np.int8) for step in simplex)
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

        start, step = edges[:, :ndim] / dims + _OFFSET[:ndim], edges[:, ndim:] / dims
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

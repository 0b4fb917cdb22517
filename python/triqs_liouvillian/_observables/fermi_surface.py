"""Where Re G(k, 0) changes sign: Fermi and Luttinger arcs, and the Luttinger count.

Re stands for the Hermitian part. As ``Re G = G (Re G^-1) G^+``, the two have equally many positive
eigenvalues, and the contour is where that number changes. A determinant would miss a twofold band.

With any broadening, Re G and Re G^-1 pass through zero together at a pole and at a zero of G
alike. Their slope in frequency tells the two apart: they rise through a broadened pole and fall
through a broadened zero. That slope is 1 / Z.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import real_number
from .._base.errors import InputError, warn
from .._base.limits import TINY
from .._base.linalg import eigenvalues, from_eigenvalues, hermitian_part, inverse, norm, read_only
from .._base.parallel import ALONE, Ranks
from .._geometry.kmesh import default_dims, mesh_dims, mesh_points
from .._geometry.lattice import Lattice
from .._geometry.symmetry import integer_box
from .._schemes.block import Block
from .._schemes.propagator import Propagator
from .._selfenergy.cauchy import hat_weights
from .._selfenergy.interface import Frequencies
from .._selfenergy.smooth import linear_range
from .spectra import is_causal
from .zone_sum import gathered

_FINEST_MESH = 2048  # finer than any figure shows
_SADDLES = 4  # a contour through saddle points is joined differently on every mesh
_HALVINGS, _HALVINGS_FOR_VOLUME = 30, 10  # the flat boundary limits a volume before that
_ROUNDING = 1e-13  # of G^-1: an eigenvalue below this has no sign
#: 1 / Z passes through zero where an arc really ends. A step this much larger is a lost branch.
_ABRUPT = 30
_UNRESOLVED = (
    "two branches of the contour lie closer together than the mesh resolves, so that arcs end "
    "early or are wrongly joined, though each point is right; give a finer `kmesh`, or a larger "
    "eta"
)

_FLAT = 0.01  # of the zone: more points than a curve through the mesh can hit
_STEP = 1e-3  # of the width of a pole, over which Sigma is linear
#: It keeps every mesh off the lines of symmetry, on which a contour may lie exactly.
_OFFSET = np.array([0.2113, 0.3780, 0.0917]) / 256

Count = Callable[[np.ndarray], np.ndarray]


class Arc(NamedTuple):
    """A stretch of the contour that is of one `kind`; see `Contour`.

    `k` runs on without a jump, beyond the first zone if need be. An arc that is a whole curve
    ends on its first point, or on a periodic image of it. Along it, the number of positive
    eigenvalues of Re G steps from `band` to ``band + 1``.
    """

    kind: str
    band: int
    k: np.ndarray
    Z: np.ndarray
    scattering: np.ndarray
    causal: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Contour:
    """The momenta at which Re G(k, 0) changes sign, as `arcs` and point by point.

    Attributes
    ----------
    arcs : tuple of Arc
    area : float
        The share of the zone (in 3D, of the plane) where Re G > 0, summed over bands.
    k : (n, dimension) ndarray
        Reduced momenta.
    kind : (n,) ndarray of str
        "fermi" at a pole of G, "luttinger" at a zero, and "jump" on the border of two patches
        in DCA's scheme "none".
    Z : (n,) ndarray
        ``1 / (1 - dRe Sigma / dw)``: positive on Fermi arcs, negative on Luttinger arcs, and NaN
        at jumps. It exceeds 1, and is no weight of a quasiparticle, where one turns into the other.
    scattering : (n,) ndarray
        -Im Sigma(k, 0). With eta and the broadening added, Z times this is a quasiparticle's width.
    causal : (n,) ndarray of bool
    """

    arcs: tuple[Arc, ...]
    area: float
    k: np.ndarray
    kind: np.ndarray
    Z: np.ndarray
    scattering: np.ndarray
    causal: np.ndarray

    def __repr__(self) -> str:
        kinds = [arc.kind for arc in self.arcs]
        listed = [f"{kinds.count(kind)} {kind}" for kind in sorted(set(kinds))] or ["none"]
        return f"<Contour: arcs {', '.join(listed)}; Re G > 0 on {self.area:.4f} of the zone>"


class Region:
    """The part of the unit cell where ``count(x) >= level``, with `values` of `count` on a mesh.

    The cell is cut into simplices. Where the ends of an edge lie on different sides, bisection
    finds the crossing, which serves for a zero, a pole and a jump alike.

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


def luttinger_count(block: Block, kmesh: Any, ranks: Ranks = ALONE) -> float:
    """The mean over the zone of the number of positive eigenvalues of Re G(k, 0)."""
    propagator = _at(block, [0.0])
    ndim = propagator.lattice.ndim
    whole = np.zeros(ndim), np.eye(ndim)
    spins = [propagator]
    if block.geometry._nambu and not block.geometry._spinful:
        # The other spin has minus the holes' G, at -k.
        m = propagator.lattice.n_orbitals // 2

        def other(k: np.ndarray) -> np.ndarray:
            return -np.roll(propagator.green(k), m, axis=(-2, -1))

        spins.append(replace(propagator, function=other, gives_green=True))
    regions = (
        r for one in spins for r in _regions(block, one, *whole, kmesh, _HALVINGS_FOR_VOLUME, ranks)
    )
    return float(sum(region.volume() for region in regions))


def count_positive(block: Block, k: np.ndarray) -> np.ndarray:
    """The number of positive eigenvalues of Re G(k, 0), (n_k,)."""
    return (_signs(_at(block, [0.0]), block.energy_scale, k) > 0).sum(axis=1)


def contour(
    block: Block, kmesh: Any, center: Any, normal: Any, step: Any, ranks: Ranks = ALONE
) -> Contour:
    """The contour in the zone, or in 3D in the plane through `center`."""
    propagator = _at(block, [0.0])
    if propagator.lattice.ndim == 1 and normal is None:
        origin, periods = block.zone.point(center, "center")[1], np.eye(1)
    else:
        plane = block.zone.plane(center, normal)
        origin, periods = plane.center, plane.periods
    step = _default_step(block) if step is None else real_number(step, "step", above=0)
    around, scale = _at(block, [-step, 0.0, step]), block.energy_scale

    arcs: list[Arc] = []
    area, lost = 0.0, False
    regions = _regions(block, propagator, origin, periods, kmesh, _HALVINGS, ranks)
    for band, region in enumerate(regions):
        area += region.volume()
        if not len(region.inner):
            continue
        inner, outer = origin + region.inner @ periods, origin + region.outer @ periods
        kind, z, scattering = _on_contour(block, around, scale, inner, outer)
        causal = is_causal(propagator, inner)[:, 0]
        for curve in region.curves():
            lost |= _ends_abruptly(z[curve])
            for piece in _pieces(curve, kind, closed=len(periods) > 1):
                x = np.unwrap(region.inner[piece], period=1, axis=0)
                k = origin + (x - np.rint(x.mean(axis=0))) @ periods
                columns = map(read_only, (k, z[piece], scattering[piece], causal[piece]))
                arcs.append(Arc(str(kind[piece[0]]), band, *columns))
    if lost:
        warn(_UNRESOLVED)
    return _collected(arcs, float(area), propagator.lattice.ndim)


def _at(block: Block, w: list[float]) -> Propagator:
    if block.beta is not None:
        raise InputError(
            "the contour needs G at w = 0, which a Matsubara self-energy does not give; continue "
            "it analytically first, or map 're_green' at the lowest Matsubara frequency"
        )
    return block.at(Frequencies.points(w)).propagator


def _inverse_green(propagator: Propagator, k: np.ndarray) -> np.ndarray:
    """G^-1, (n_k, n_z, M, M). For Nambu, G is the particles' block, so that pairing enters."""
    m = np.count_nonzero(propagator.charges > 0)
    if m == len(propagator.charges):
        return propagator.batched(
            lambda k: propagator.inverse_bare(k) - propagator.self_energy(k), k
        )
    return propagator.batched(lambda k: inverse(propagator.green(k)[..., :m, :m]), k)


def _signs(propagator: Propagator, scale: float, k: np.ndarray, ranks: Ranks = ALONE) -> np.ndarray:
    """The signs of the eigenvalues of Re G^-1, (n_k, M); 0 for one that is lost in rounding."""

    def signs(k: np.ndarray) -> np.ndarray:
        real = hermitian_part(_inverse_green(propagator, k)[:, 0])
        levels, rounding = eigenvalues(real), _ROUNDING * (scale + norm(real))[:, None]
        return np.sign(levels).astype(np.int8) * (np.abs(levels) > rounding)

    return gathered(propagator, signs, k, ranks, "Re G")


def _regions(
    block: Block,
    propagator: Propagator,
    origin: np.ndarray,
    periods: np.ndarray,
    kmesh: Any,
    halvings: int,
    ranks: Ranks = ALONE,
) -> Iterator[Region]:
    """The x for which at least 1, 2, ... eigenvalues are positive at ``origin + x @ periods``."""
    ndim, scale = len(periods), block.energy_scale
    spanned = propagator.lattice if ndim == propagator.lattice.ndim else Lattice(np.eye(ndim), {})
    dims = mesh_dims(default_dims("contour", ndim) if kmesh is None else kmesh, spanned)
    if min(dims) < 4:
        raise InputError(f"`kmesh` is {list(dims)}, but a contour needs 4 points an axis or more")

    def count(x: np.ndarray) -> np.ndarray:
        return (_signs(propagator, scale, origin + x @ periods, ranks) > 0).sum(axis=1)

    signs = _signs(propagator, scale, origin + sample_points(dims) @ periods, ranks)
    if (undecided := (signs == 0).any(axis=1).mean()) > _FLAT:
        warn(
            f"Re G(k, 0) has no sign on {undecided:.0%} of the zone, as for a flat band at the "
            "Fermi level, and is counted as negative there; move mu a little to either side"
        )
    values = (signs > 0).sum(axis=1, dtype=np.int16).reshape(dims)
    # The sharp corners of patches would break into new islands on every mesh.
    if kmesh is None and ndim == 2 and block.scheme.harmonics != "step":
        values, change = resolved(count, values, _FINEST_MESH)
        if change > _SADDLES:
            warn(_UNRESOLVED)
    return (Region(count, values, level + 1, halvings) for level in range(values.max()))


def _on_contour(
    block: Block, around: Propagator, scale: float, inner: np.ndarray, outer: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kind, Z and -Im Sigma of the state that changes sign between `inner` and `outer`."""
    g_inverse = _inverse_green(around, inner)
    sides = hermitian_part(np.stack([g_inverse[:, 1], _inverse_green(around, outer)[:, 1]]))
    levels, vectors = np.linalg.eigh(sides)
    positive = from_eigenvalues(levels > _ROUNDING * (scale + norm(sides))[..., None], vectors)
    # The projector on the positive space loses this state, whether through zero or infinity.
    state = np.linalg.eigh(positive[0] - positive[1])[1][..., -1]
    below, at, above = np.einsum("ka,kzab,kb->zk", state.conj(), g_inverse, state)

    slope = (above - below).real / (around.z[2] - around.z[0]).real
    kind = np.where(slope > 0, "fermi", "luttinger")
    z = 1 / np.where(slope == 0, -TINY, slope)
    scattering = at.imag - around.z[1].imag
    if block.scheme.harmonics == "step":
        patch = block.geometry._harmonics("step").weights
        jump = (patch(inner) != patch(outer)).any(axis=1)
        kind[jump], z[jump], scattering[jump] = "jump", np.nan, np.nan
    return kind, z, scattering


def _default_step(block: Block) -> float:
    """A step in frequency over which Re Sigma is straight, and above the scale of any noise."""
    if (w := block.grid) is not None:
        if all(sector._smooth for sector in block.sectors):
            return linear_range(w, np.stack([sector.data for sector in block.sectors]))
        return max(float(hat_weights(w)[np.abs(w).argmin()]), block.eta / 20)
    if not block.has_poles:
        return block.eta / 4  # the grid on which `LogChain` samples poles
    width = block.eta + block.gaussian_width
    return _STEP * min(width or np.inf, block.energy_scale)


def _ends_abruptly(z: np.ndarray) -> bool:
    """Whether a curve with these Z leaps between a pole and a sharp zero."""
    slope = 1 / z
    low, high = np.sort([slope, np.roll(slope, 1)], axis=0)
    return bool(((high > 0) & (low < -_ABRUPT * np.maximum(high, 1))).any())


def _pieces(curve: np.ndarray, kind: np.ndarray, closed: bool) -> list[np.ndarray]:
    """`curve`, cut wherever its kind changes."""
    starts = np.flatnonzero(kind[curve] != kind[np.roll(curve, 1)])
    if not starts.size:
        return [np.r_[curve, curve[0]] if closed else curve]
    return np.split(np.roll(curve, -starts[0]), starts[1:] - starts[0])


def _collected(arcs: list[Arc], area: float, ndim: int) -> Contour:
    none = Arc("", 0, np.empty((0, ndim)), np.empty(0), np.empty(0), np.empty(0, dtype=bool))
    _, _, *fields = zip(none, *arcs, strict=True)
    k, z, scattering, causal = (read_only(np.concatenate(field)) for field in fields)
    kind = read_only(np.array([arc.kind for arc in arcs for _ in arc.k], dtype=str))
    return Contour(tuple(arcs), area, k, kind, z, scattering, causal)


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


def _simplices(ndim: int) -> list[np.ndarray]:
    """The corners (ndim + 1, ndim) of the simplices that fill a cube, one an order of the axes."""
    steps = np.eye(ndim, dtype=int)
    return [np.cumsum([0 * steps[0], *order], axis=0) for order in permutations(steps)]

"""Sums and arrays over a k mesh, evaluated only where symmetry leaves a function free."""

import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from .._base.errors import warn
from .._base.limits import ROUNDING, values_within_memory
from .._base.linalg import norm, read_only, spectrum
from .._base.parallel import ALONE, Ranks
from .._geometry.kmesh import Mesh, default_dims, mesh_dims, mesh_points
from .._geometry.symmetry import hopping_symmetries
from .._schemes.propagator import FunctionOfK, Propagator

Quantity = Literal["green", "self_energy"]

UNDAMPED = (
    "part of the spectrum has no width on this grid, because eta and Im Sigma both vanish there, "
    "so A misses or overstates it; give `interpolate` a small `broadening`"
)

#: In 1, 2 and 3 dimensions, the roots of x^(d + 1) = x + 1. Steps of their inverse powers fill the
#: zone most evenly, and never meet a patch border, where two schemes agree by symmetry.
_GOLDEN = (1.618033988749895, 1.324717957244746, 1.220744084605760)
_SYMMETRIC = 1e-10  # of Sigma: what rounding leaves between equivalent k points
_LARGEST_MESH = 2**20  # beyond it, the lists of points would take more memory than is allowed
_GENERIC = np.array([[0.1372, 0.3141, 0.0577], [0.4323, -0.2236, 0.2718]])

#: Refinement ends before the mesh has this many points, or G this many elements in all.
_MAX_POINTS, _MAX_ELEMENTS = 1_000_000, 300_000_000
#: The change under a doubling is the error of the coarser mesh; the finer one's is far smaller.
_CONVERGED, _DOUBTFUL = 0.01, 0.05
_MOVING = 0.1  # of G: no converged sum changes by so much


def scattered(n_k: int, ndim: int) -> np.ndarray:
    """Momenta that fill the zone evenly, and lie on no line of symmetry."""
    return (np.arange(n_k)[:, None] + 0.5) / _GOLDEN[ndim - 1] ** np.arange(1, ndim + 1) % 1


def irreducible(
    propagator: Propagator, mesh: Mesh | np.ndarray, ranks: Ranks = ALONE
) -> tuple[Mesh | np.ndarray, np.ndarray | None]:
    """`mesh` without the points that a symmetry of both the hoppings and Sigma makes equal.

    Also the places (n_g, n_k) in `mesh` of each one's images, or None if no point is left out.
    The symmetry is tested on Sigma_k itself and never assumed, so an input that breaks it, even
    slightly, is evaluated everywhere.
    """
    if not isinstance(mesh, Mesh):
        return mesh, None
    group = [g for g in hopping_symmetries(propagator.lattice) if mesh.is_kept_by(g)]
    generic = _GENERIC[:, : propagator.lattice.ndim]
    # A patch may have no weight far from its own momentum.
    probes = np.vstack([generic, *(momentum + generic[0] / 50 for momentum in propagator.momenta)])
    if len(group) < 2 or not 4 * len(group) * len(probes) <= len(mesh) <= _LARGEST_MESH:
        return mesh, None
    # Rounding may differ between ranks, and they must not disagree on the points.
    group = ranks.leaders(_verified(propagator, np.array(group), probes))
    return _folded(mesh.dims, mesh.shift, np.array(group, dtype=int).tobytes())


@lru_cache(maxsize=1)
def _folded(
    dims: tuple[int, ...], shift: float, operations: bytes
) -> tuple[Mesh | np.ndarray, np.ndarray | None]:
    """`irreducible` under a known group. A search for mu folds one mesh many times."""
    mesh, group = (
        Mesh(dims, shift),
        np.frombuffer(operations, dtype=int).reshape(-1, *[len(dims)] * 2),
    )
    k, first = mesh[:], np.arange(len(mesh))
    for g in group:
        first = np.minimum(first, mesh.number_of(k @ g.T))
    k = k[first == np.arange(len(mesh))]
    images = np.array([mesh.number_of(k @ g.T) for g in group])
    # Operations at the edge of the tolerance need not form a group, nor reach every point.
    if len(k) == len(mesh) or not np.bincount(images.ravel(), minlength=len(mesh)).all():
        return mesh, None
    return read_only(k), read_only(images)


def zone_mean(
    propagator: Propagator,
    k: Mesh | np.ndarray,
    integrand: Callable[..., Any],
    ranks: Ranks,
    label: str,
    *,
    invariant: bool = False,
    weights: np.ndarray | None = None,
) -> Any:
    """The mean over `k` of `integrand`, a function of `propagator` that is never held whole.

    Only an `invariant` one, which has the symmetry of G itself, is folded into the irreducible
    part of a mesh. A tensor, such as a product of velocities, turns with k and must not be.

    Points that have their own `weights` are passed with them, and ``integrand(k, weights)`` gives
    their sum, as anything that can be added. So it need not hold its values at each k.
    """
    ranks.check_same(label, _identity(k), len(propagator.z), propagator.mu)
    if (own := weights) is not None:
        return ranks.total(lambda b: integrand(k[b], own[b]), propagator.batches(len(k)), label)
    points, images = irreducible(propagator, k, ranks) if invariant else (k, None)
    shares = np.broadcast_to(1 / len(k), len(points))
    if images is not None:
        shares = shares * (1 + np.count_nonzero(np.diff(np.sort(images, axis=0), axis=0), axis=0))

    def part(batch: slice) -> np.ndarray:
        return np.tensordot(shares[batch], integrand(points[batch]), axes=1)

    return np.asarray(ranks.total(part, propagator.batches(len(points)), label))


def gathered(
    propagator: Propagator, function: FunctionOfK, k: np.ndarray, ranks: Ranks, label: str
) -> np.ndarray:
    """`function` of `propagator` at each of `k`, of which each rank computes a part."""
    if not len(k) or (ranks.comm is None and not ranks.progress):
        return propagator.batched(function, k)
    ranks.check_same(label, _identity(k), len(propagator.z), propagator.mu)
    parts = ranks.shared(lambda batch: function(k[batch]), propagator.batches(len(k)), label)
    return np.concatenate([part for _, part in parts])


def tabulated(
    propagator: Propagator,
    quantity: Quantity,
    k: Mesh | np.ndarray,
    ranks: Ranks = ALONE,
    order: str = "kw",
) -> np.ndarray:
    """G or Sigma at `k`: (n_k, n_w, M, M), or (n_w, n_k, M, M) for the `order` "wk"."""
    n_w, m = len(propagator.z), propagator.lattice.n_orbitals
    if ranks.comm is not None:
        ranks.check_same(quantity, _identity(k), n_w, m, propagator.mu)
    values_within_memory(len(k), n_w, m * m)
    shape = (n_w, len(k)) if order == "wk" else (len(k), n_w)
    values = np.empty((*shape, m, m), dtype=complex)
    by_k = values.swapaxes(0, 1) if order == "wk" else values
    points, images = irreducible(propagator, k, ranks)
    function = getattr(propagator, quantity)
    batches = propagator.batches(len(points))
    for batch, part in ranks.shared(lambda b: function(points[b]), batches, quantity):
        for places in [batch] if images is None else images[:, batch]:
            by_k[places] = part
    return values


def _identity(k: Mesh | np.ndarray) -> Any:
    return k.dims if isinstance(k, Mesh) else zlib.crc32(k.tobytes())


def _verified(propagator: Propagator, group: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """The operations of `group` that keep Sigma at the momenta `probes`."""
    sigma = propagator.batched(propagator.self_energy, probes)
    allowed = _SYMMETRIC * (norm(sigma) + np.abs(propagator.z))
    images, kept = np.vstack(probes @ group.swapaxes(1, 2)), []
    for batch in propagator.batches(len(images)):
        own = np.arange(batch.start, batch.stop) % len(probes)
        kept.append(
            (norm(propagator.self_energy(images[batch]) - sigma[own]) <= allowed[own]).all(axis=1)
        )
    return group[np.concatenate(kept).reshape(len(group), -1).all(axis=1)]


def local_green(propagator: Propagator, kmesh: Any, ranks: Ranks) -> np.ndarray:
    """The mean of G_k over `kmesh`, or over a mesh that is doubled until the mean settles."""
    lattice = propagator.lattice

    def mean(k: Mesh | np.ndarray) -> np.ndarray:
        return zone_mean(propagator, k, propagator.green, ranks, "local G", invariant=True)

    if kmesh is not None:
        return mean(Mesh(mesh_dims(kmesh, lattice)))
    n, ndim = default_dims("local G", lattice.ndim)[0], lattice.ndim
    most = min(_MAX_POINTS, _MAX_ELEMENTS / (len(propagator.z) * lattice.n_orbitals**2))
    # Off the symmetric points a mesh meets more distinct energies. These shares of a step stay
    # clear of 1/4 under doubling, where the change would vanish by symmetry and hide the error.
    offset = np.array([1 / 3, 2 / 5, 1 / 3])[:ndim] / n
    green = mean(mesh_points([n] * ndim) + offset)
    while True:
        n *= 2
        k = mesh_points([n] * ndim)
        new = k[(np.rint(k * n) % 2).any(axis=1)] + offset
        step = (mean(new) - green) * len(new) / len(k)
        green += step
        change = np.abs(spectrum(step)).sum() / (np.abs(spectrum(green)).sum() or 1)
        if change < _CONVERGED or (2 * n) ** ndim > most:
            break
    # A real G that still moves is a sum over poles on the axis.
    real = norm(spectrum(green)) < ROUNDING * norm(green)
    if (norm(step) > _MOVING * norm(green))[real].any():
        warn(UNDAMPED)
    elif change > _DOUBTFUL:
        warn(
            f"the sum over k has not converged: going to {n} points an axis still moved "
            f"{change:.0%} of the weight; give a finer `kmesh`, or more `broadening`"
        )
    return green

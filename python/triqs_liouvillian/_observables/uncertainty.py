"""The expected error of a spectrum, from the disagreement of unlike schemes.

With A_0 the cluster's own spectrum, A_L the Liouvillian one and A_loc that of a local cumulant,

    u = max(|A - A_0|, |A - A_L|) + |A_0 - A_loc| / L^p.

The truth tends to lie near the first two, so the first term is the error of the interpolation. The
second is that of the cluster: A_loc stands for a single site, and the error falls with the linear
size as 1 / L in CDMFT and 1 / L^2 in DCA. The scatter between continuations adds in quadrature.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import real_number
from .._base.errors import InputError
from .._base.limits import EXACT
from .._base.parallel import ALONE, Ranks
from .._schemes.block import Block
from .._schemes.propagator import Propagator
from .._schemes.rivals import finite_size, rivals
from .._selfenergy.cauchy import hat_weights
from .reliability import refits
from .spectra import chosen_orbitals, evaluate, on_real_axis
from .zone_sum import local_green

#: At this distance a quarter of the weight is in the wrong place, so peaks may be false.
ERROR_LIMIT = 0.5

#: So many pairs of k and w give a distance to a few per cent, with the number of k in this range.
_SAMPLES, _MOMENTA = 2**17, (128, 2**14)
#: In 1, 2 and 3 dimensions, the roots of x^(d + 1) = x + 1. Steps of their inverse powers fill the
#: zone most evenly, and never meet a patch border, where two schemes agree by symmetry.
_GOLDEN = (1.618033988749895, 1.324717957244746, 1.220744084605760)
_REACH = 4  # standard deviations, beyond which a Gaussian has 6e-5 of its weight
_NODES = 8  # to a standard deviation; sharing a value between two widens a Gaussian by 0.1 %

#: Values (..., n_w) -> the same, smoothed along the frequency.
Smoothing = Callable[[np.ndarray], np.ndarray]


def uncertainty(
    block: Block, k: np.ndarray, resolution: float = 0.0, orbitals: Any = None
) -> np.ndarray:
    """The expected ``|A - A_true|`` at `k`, (n_k, n_w)."""
    smoothed = _smoothing(_with_spectrum(block).frequencies.w, resolution)
    chosen_orbitals(block.propagator, orbitals)  # refuses before the work
    ensemble = _Ensemble.of(block, block.z)

    def at(k: np.ndarray) -> np.ndarray:
        return ensemble.error(lambda p: smoothed(evaluate(p, k, "spectral", orbitals)))[0]

    return ensemble.own.batched(at, k)


def dos_uncertainty(block: Block, kmesh: Any = None, orbitals: Any = None) -> np.ndarray:
    """The expected error of the density of states, (n_w,). Errors at different k may cancel."""
    index = chosen_orbitals(_with_spectrum(block).propagator, orbitals)

    def dos(propagator: Propagator) -> np.ndarray:
        return -local_green(propagator, kmesh, ALONE)[:, index, index].imag.sum(axis=1) / np.pi

    return _Ensemble.of(block, block.z).error(dos)[0]


def estimated_error(
    blocks: Sequence[Block],
    w_max: float | None = None,
    resolution: float = 0.0,
    ranks: Ranks = ALONE,
) -> float:
    """The expected distance to the true spectrum of all `blocks`, over the zone and `w_max`."""
    error, weight = sum(_integrals(block, w_max, resolution, ranks) for block in blocks)
    if not weight > 0:
        raise InputError(
            "the spectrum has no weight at these frequencies, so it has no relative error; "
            "widen `w_max` or `w`"
        )
    return float(error / weight)


@dataclass(frozen=True)
class _Ensemble:
    """A result's `own` propagator, and those that it is held against.

    `members` average to it, if it is a consensus. A result that is exact has no `rivals`.
    """

    own: Propagator
    members: list[Propagator]
    rivals: list[Propagator]
    refits: list[Propagator]
    finite_size: float

    @classmethod
    def of(cls, block: Block, z: np.ndarray) -> "_Ensemble":
        own = block.propagator if np.array_equal(z, block.z) else block.propagator_at(z)
        others = [own if other is block else other.propagator_at(z) for other in rivals(block)]
        members = others[:2] if block.scheme.members(block) else [own]
        again = [other.propagator_at(z) for other in refits(block)]
        return cls(own, members, others, again, finite_size(block.geometry))

    def error(self, spectrum: Callable[[Propagator], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The expected error of a `spectrum` that is linear in G, and a causal guess of it."""
        found = {p: spectrum(p) for p in dict.fromkeys([*self.members, *self.rivals])}
        own = np.mean([found[member] for member in self.members], axis=0)
        if not self.rivals:
            return np.zeros_like(own), own
        plain, liouvillian, local = (found[rival] for rival in self.rivals)
        error = np.maximum(np.abs(own - plain), np.abs(own - liouvillian))
        error += self.finite_size * np.abs(plain - local)
        if self.refits:
            scatter = np.mean([(spectrum(refit) - own) ** 2 for refit in self.refits], axis=0)
            error = np.sqrt(error**2 + scatter)
        return error, plain


def _with_spectrum(block: Block) -> Block:
    """`block`, unless A is not a function that its frequencies can show."""
    if on_real_axis(block).has_poles and not block.eta + block.damping + block.gaussian_width:
        raise InputError(
            "without any broadening the spectrum of poles is a sum of delta peaks, which has no "
            "error bar; give `interpolate` an `eta` or a `broadening`"
        )
    return block


def _integrals(block: Block, w_max: float | None, resolution: float, ranks: Ranks) -> np.ndarray:
    """The integrals of the expected error and of A within `w_max`, as a mean over the zone."""
    w = _with_spectrum(block).frequencies.w
    resolution = real_number(resolution, "resolution", at_least=0)
    unlimited = w_max is None or np.array_equal(w_max, np.inf)
    edge = np.inf if unlimited else real_number(w_max, "w_max", at_least=0) * (1 + EXACT)
    if not (np.abs(w) <= edge).any():
        raise InputError(f"no frequency of the result lies within `w_max` = {edge:g}; raise it")
    needed = np.abs(w) <= edge + _REACH * resolution
    measure = (_widths(w) * (np.abs(w) <= edge))[needed]
    smoothed, ensemble = _smoothing(w[needed], resolution), _Ensemble.of(block, block.z[needed])
    n_k, ndim = np.clip(_SAMPLES // len(measure), *_MOMENTA), block.zone.ndim
    k = (np.arange(n_k)[:, None] + 0.5) / _GOLDEN[ndim - 1] ** np.arange(1, ndim + 1) % 1

    def sums(batch: slice) -> np.ndarray:
        both = ensemble.error(lambda p: smoothed(evaluate(p, k[batch], "spectral", None)))
        return np.abs(both).sum(axis=1) @ measure / n_k

    ranks.check_same("estimated error", int(n_k), edge, resolution, block.mu)
    return np.asarray(ranks.total(sums, ensemble.own.batches(n_k), "estimated error"))


def _widths(w: np.ndarray) -> np.ndarray:
    """The stretch of the axis for which each frequency stands, in whatever order they come."""
    distinct, place, count = np.unique(w, return_inverse=True, return_counts=True)
    return (hat_weights(distinct) / count)[place] if len(distinct) > 1 else np.ones(len(w))


def _smoothing(w: np.ndarray, resolution: float) -> Smoothing:
    """The mean over the frequencies `w` with a Gaussian of the standard deviation `resolution`."""
    if real_number(resolution, "resolution", at_least=0) <= EXACT * np.abs(w).max():
        return lambda values: values
    x = w / resolution
    nodes, to_nodes = _gathered(x)
    first, stop = np.searchsorted(nodes, [x - _REACH, x + _REACH])
    starts = np.r_[0, np.cumsum(stop - first)]
    near = np.arange(starts[-1]) + np.repeat(first - starts[:-1], stop - first)
    heights = np.exp(-((np.repeat(x, stop - first) - nodes[near]) ** 2) / 2)
    gaussian = sparse.csr_matrix((heights, near, starts), shape=(len(w), len(nodes)))
    total = gaussian @ (to_nodes @ np.ones(len(w)))
    return lambda values: (gaussian @ (to_nodes @ values.T)).T / total


def _gathered(x: np.ndarray) -> tuple[np.ndarray, Any]:
    """Ascending nodes, and the matrix that gives each its share of an integral over `x`.

    Dense points are shared between evenly spaced nodes, so that the cost is linear on any grid.
    """
    below, share = np.divmod(x * _NODES, 1)
    places, shares = np.array([below, below + 1]) / _NODES, np.array([1 - share, share])
    if len(np.unique(places)) >= len(x):
        places, shares = x[None], np.ones((1, len(x)))
    nodes, row = np.unique(places.ravel(), return_inverse=True)
    column = np.tile(np.arange(len(x)), len(places))
    return nodes, sparse.csr_matrix(((shares * _widths(x)).ravel(), (row, column)))

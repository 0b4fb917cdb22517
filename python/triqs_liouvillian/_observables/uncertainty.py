"""The expected error of a spectrum, from the disagreement of unlike schemes.

With A_0 the cluster's own spectrum, A_L the Liouvillian one and A_loc that of a local cumulant,

    d = max(|A - A_0|, |A - A_L|) + |A_0 - A_loc| / L^p.

The truth tends to lie near the first two, so the first term is the error of the interpolation. The
second is that of the cluster: A_loc stands for a single site, and the error falls with the linear
size as 1 / L in CDMFT and 1 / L^2 in DCA. The largest change under another continuation of
Matsubara data adds in quadrature.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from .._base.checks import real_number
from .._base.errors import InputError
from .._base.limits import EXACT, TINY
from .._base.linalg import gaussian_band
from .._base.parallel import ALONE, Ranks
from .._schemes.block import Block
from .._schemes.propagator import Propagator
from .._schemes.rivals import finite_size, rivals
from .._selfenergy.cauchy import hat_weights
from .reliability import refits, window_edge
from .spectra import chosen_orbitals, evaluate, on_real_axis
from .zone_sum import local_green, scattered

#: At this distance a quarter of the weight is in the wrong place, so peaks may be false.
ERROR_LIMIT = 0.5

#: So many pairs of k and w give a distance to a few per cent, with the number of k in this range.
_SAMPLES, _MOMENTA = 2**17, (128, 2**14)
_PROBES = 64  # momenta, which give the relative error at one frequency to some tens of per cent
_REACH = 4  # standard deviations, beyond which a Gaussian has 6e-5 of its weight
_NODES = 8  # to a standard deviation; sharing a value between two widens a Gaussian by 0.1 %

#: Values (..., n_w) -> the same, smoothed along the frequency.
Smoothing = Callable[[np.ndarray], np.ndarray]
#: Anything real that is linear in G, with the frequency last.
Spectrum = Callable[[Propagator], np.ndarray]

#: For each block, resolution and choice of orbitals, the error that `uncertainty` spreads, over A.
_SPREAD: WeakKeyDictionary[Block, dict[Any, np.ndarray]] = WeakKeyDictionary()
#: For each block, its rivals on its own frequencies, which spares their expansion at the next call.
#: None stands for the block itself, to which a value must not refer.
_RIVALS: WeakKeyDictionary[Block, list[Block | None]] = WeakKeyDictionary()


def uncertainty(
    block: Block, k: np.ndarray, resolution: float = 0.0, orbitals: Any = None
) -> np.ndarray:
    """The expected ``|A - A_true|`` at `k`, (n_k, n_w). Its mean over the zone is that of d.

    Schemes agree by accident where the cluster's harmonics vanish, as at (pi/2, pi/2), but those
    that it lacks do not vanish there. So only half of their disagreement stays at its own k. The
    rest of d is spread over the zone in proportion to A, at each frequency.
    """
    smoothed = _smoothing(on_real_axis(block).frequencies.w, resolution)
    index = chosen_orbitals(block.propagator, orbitals)
    ensemble = _Ensemble.of(block, block.z)

    def spectrum_at(k: np.ndarray) -> Spectrum:
        return cache(lambda propagator: smoothed(evaluate(propagator, k, "spectral", index)))

    def to_spread(k: np.ndarray) -> np.ndarray:
        spectrum = spectrum_at(k)
        here, weight = ensemble.error(spectrum, whole=False)
        return np.stack([ensemble.error(spectrum)[0] - here / 2, weight], axis=1)

    known, key = _SPREAD.setdefault(block, {}), (float(resolution), *index)
    if key not in known:
        rest, weight = ensemble.own.batched(to_spread, scattered(_PROBES, k.shape[1])).sum(axis=0)
        known[key] = rest / np.maximum(weight, TINY)

    def at(k: np.ndarray) -> np.ndarray:
        here, weight = ensemble.error(spectrum_at(k), whole=False)
        return np.asarray(here / 2 + known[key] * weight)

    return ensemble.own.batched(at, k)


def dos_uncertainty(block: Block, kmesh: Any = None, orbitals: Any = None) -> np.ndarray:
    """The expected error of the density of states, (n_w,). Errors at different k may cancel."""
    index = chosen_orbitals(on_real_axis(block).propagator, orbitals)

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
    error, weight = np.sum([_integrals(b, w_max, resolution, ranks) for b in blocks], axis=0)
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
        def at_z(block: Block) -> Propagator:
            return block.propagator if np.array_equal(z, block.z) else block.propagator_at(z)

        if block not in _RIVALS:
            _RIVALS[block] = [None if other is block else other for other in rivals(block)]
        own = at_z(block)
        others = [own if other is None else at_z(other) for other in _RIVALS[block]]
        members = others[:2] if block.scheme.members(block) else [own]
        again = [other.propagator_at(z) for other in refits(block)]
        return cls(own, members, others, again, finite_size(block.geometry))

    def error(self, spectrum: Spectrum, whole: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """d of a `spectrum`, without the cluster's term unless `whole`, and a causal guess of A."""
        found = {p: spectrum(p) for p in dict.fromkeys([*self.members, *self.rivals[:2]])}
        own = np.sum([found[member] for member in self.members], axis=0) / len(self.members)
        if not self.rivals:
            return np.zeros_like(own), own
        plain, liouvillian = found[self.rivals[0]], found[self.rivals[1]]
        guess = (plain + liouvillian) / 2
        error = np.maximum(np.abs(own - plain), np.abs(own - liouvillian))
        if whole:
            error += self.finite_size * np.abs(plain - spectrum(self.rivals[2]))
        if self.refits:
            # The farthest, not a mean: all refits share the blur of the fit, and so lie too close.
            error = np.hypot(error, np.max([np.abs(spectrum(p) - own) for p in self.refits], 0))
        return error, np.abs(guess)


def _integrals(block: Block, w_max: float | None, resolution: float, ranks: Ranks) -> np.ndarray:
    """The integrals of the expected error and of A within `w_max`, as a mean over the zone."""
    w = on_real_axis(block).frequencies.w
    resolution = real_number(resolution, "resolution", at_least=0)
    edge = window_edge(block, w_max)
    needed = np.abs(w) <= edge + _REACH * resolution
    measure = (_widths(w) * (np.abs(w) <= edge))[needed]
    smoothed, ensemble = _smoothing(w[needed], resolution), _Ensemble.of(block, block.z[needed])
    n_k = int(np.clip(_SAMPLES // len(measure), *_MOMENTA))
    k = scattered(n_k, block.zone.ndim)

    def sums(batch: slice) -> np.ndarray:
        both = ensemble.error(lambda p: smoothed(evaluate(p, k[batch], "spectral", None)))
        return np.sum(both, axis=1) @ measure / n_k

    ranks.check_same("estimated error", n_k, edge, resolution, block.mu)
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
    mean = gaussian_band(x, nodes, 1, _REACH)
    mean.data /= np.repeat(mean @ (to_nodes @ np.ones(len(w))), np.diff(mean.indptr))
    if to_nodes.nnz == len(w):  # the nodes are the frequencies, so one product costs no more
        mean = mean @ to_nodes
        return lambda values: (mean @ values.T).T
    return lambda values: (mean @ (to_nodes @ values.T)).T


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
    return nodes, scipy.sparse.csr_array(((shares * _widths(x)).ravel(), (row, column)))

"""How far a spectrum can be trusted: its stability, its sum rule, its distance from others."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from .._base.checks import real_number
from .._base.errors import Choice, InputError, Message, warn
from .._base.limits import EXACT, PRINTED, TINY
from .._base.linalg import spectrum, strengths, trace
from .._base.parallel import ALONE, Ranks
from .._expansion.lanczos import Chain
from .._expansion.log_chain import LogChain
from .._geometry.cluster import ASYMMETRY
from .._geometry.kmesh import default_dims, mesh_points
from .._geometry.symmetry import hopping_symmetries
from .._schemes.block import Block
from .._schemes.names import SIGMA
from .._schemes.rivals import uninterpolated
from .._selfenergy.cauchy import hat_weights
from .._selfenergy.from_green import all_but, compressed
from .._selfenergy.poles import Poles, pooled, spectral_range
from .spectra import chosen_orbitals, evaluate
from .zone_sum import gathered, scattered

#: A spectrum that moves by more than this differs to the eye.
STABILITY_LIMIT = 0.1

_BULK = 0.9  # of the weight of Sigma: the range in which a chain is probed
_PROBED_POINTS, _PROBED_MOMENTA = 401, 12  # these give a distance to about a tenth of itself
_AMPLIFIED = 5  # a sound expansion passes on an asymmetry, and does not multiply it by so much
_UNRESOLVED = 1 / 3  # of pi T: no Matsubara data fix a width this small
_DEEP = 3  # levels: a shorter chain is a model, whose bands are meant as they come
_FILLED = 5  # schemes differ by less than this factor in the tails that reach into a gap
_METALLIC = 0.1  # of the mean density of states of the free band

_ARC_POINTS = 96  # Gauss-Legendre nodes; G is smooth away from the ends of the arc
_POLE_POINTS = 2001  # the line rises with its step, so any number resolves A


def stability(
    blocks: Sequence[Block], w_max: float | None, ranks: Ranks = ALONE, quiet: bool = False
) -> float:
    """The largest distance, over blocks and probes, on a mesh. Warns above `STABILITY_LIMIT`."""
    figures = []
    for block in blocks:
        change, weight = _changes(block, _midpoints(block, "stability"), w_max, ranks)
        figures.append(float(change.sum(axis=1).max() / weight.sum()))
    worst = max(figures)
    if worst > STABILITY_LIMIT and not quiet:
        warn(
            f"the spectrum is not stable: other numerical choices, which should not matter, "
            f"change it by {worst:.0%}",
            _advice(blocks[figures.index(worst)], w_max),
            expansion=Choice.LOG_CHAIN,
        )
    return worst


def stability_by_k(
    block: Block, k: np.ndarray, w_max: float | None, ranks: Ranks = ALONE
) -> np.ndarray:
    """The largest distance over probes at each of `k`, with the mean weight of these k as unit."""
    change, weight = _changes(block, k, w_max, ranks)
    return change.max(axis=0) / weight.mean()


def chain_doubts(block: Block) -> list[str]:
    """A warning if the chain depends on what its input does not fix.

    Deep levels amplify what hardly shows in Sigma: its weakest poles, and its slight asymmetries.
    They can also carry a band across a gap.
    """
    local = block.geometry._n_sectors * block.geometry._n_sites == 1
    if local or not (block.expansion and block.chain and block.chain.n_levels):
        return []
    if not block.has_poles:
        return _unresolved_doubts(block)
    edge = spectral_range(*pooled(block.sectors), _BULK) + block.band_extent
    w, step = np.linspace(-edge, edge, _PROBED_POINTS, retstep=True)
    z = w + 1j * max(block.eta + block.damping + block.gaussian_width, step)
    block, k = block.unbroadened(), scattered(_PROBED_MOMENTA, block.zone.ndim)

    def weight(block: Block, k: np.ndarray) -> np.ndarray:
        return evaluate(block.propagator_at(z), k, "spectral", None)

    spectrum, cure = weight(block, k), "use $expansion, which does not depend on them"
    for pruned in _without_weakest(block):
        if (moved := _distance(weight(pruned, k), spectrum)) > STABILITY_LIMIT:
            cause = (
                f"the chain depends on poles too weak to show in Sigma: without those that hold "
                f"{PRINTED:g} of its weight, A(k, w) moves by {moved:.0%}"
            )
            return [Message(cause, cure, expansion=Choice.LOG_CHAIN)]
    images = np.vstack([k @ g.T for g in hopping_symmetries(block.geometry.lattice)])
    if block.geometry._enlargement is None and len(images) > len(k):
        copies = len(images) // len(k)
        plain = weight(replace(block, scheme=SIGMA), np.r_[k, images])
        given = _distance(plain[len(k) :], np.tile(plain[: len(k)], (copies, 1)))
        broken = _distance(weight(block, images), np.tile(spectrum, (copies, 1)))
        if broken > STABILITY_LIMIT / 2 and given < min(ASYMMETRY, broken / _AMPLIFIED):
            cause = (
                f"the chain's deep levels turn an asymmetry of {given:.1%} in the poles into one "
                f"of {broken:.0%} in A(k, w)"
            )
            return [Message(cause, cure, expansion=Choice.LOG_CHAIN)]
    if _closes_gap(block, step):
        cause = "the chain's deep levels put states at w = 0, where the cluster's own G has a gap"
        return [Message(cause, cure, expansion=Choice.LOG_CHAIN)]
    return []


def _unresolved_doubts(block: Block) -> list[str]:
    """A warning if the chain of continued data depends on detail that is finer than they resolve.

    It is made again from the fit further above the axis. Both chains stand for one cluster
    self-energy, so at a common height they should agree. Inside a hard gap they may not.
    """
    if block.continuation is None:
        return []
    first = np.pi / block.continuation.sectors[0].beta
    height = float(f"{_UNRESOLVED * first:.1g}")
    if block.known_from >= height / 2:
        return []
    edge = block.continuation.frequencies(block.band_extent).w[-1]
    w, step = np.linspace(-edge, edge, _PROBED_POINTS, retstep=True)
    k = scattered(_PROBED_MOMENTA, block.zone.ndim)
    ours, raised = (
        evaluate(other.propagator_at(w + 1j * max(first, step)), k, "spectral", None)
        for other in (block, replace(block, eta=height).with_fit(block.continuation))
    )
    if (moved := _distance(ours, raised)) <= STABILITY_LIMIT:
        return []
    cause = (
        "the chain depends on detail that Matsubara data do not resolve, such as weight in a "
        f"gap: without it A(k, w) moves by {moved:.0%}"
    )
    return [Message(cause, "use $eta or more", eta=height)]


def _distance(a: np.ndarray, reference: np.ndarray) -> float:
    return float(np.abs(a - reference).sum() / np.abs(reference).sum())


def _closes_gap(block: Block, height: float) -> bool:
    """Whether a deep chain gives a metal, where neither no interpolation nor `LogChain` does."""
    if block.chain is None or block.chain.n_levels < _DEEP:
        return False
    z, k = 1j * height * np.array([1, 4]), _midpoints(block, "stability")

    def states(block: Block) -> np.ndarray:
        return np.asarray(evaluate(block.propagator_at(z), k, "spectral", None).mean(axis=0))

    ours, higher = states(block)
    # In a gap, however small, the weight falls with the height.
    if ours < max(higher / 2, _METALLIC / (2 * block.band_extent)):
        return False
    if ours < _FILLED * states(uninterpolated(block))[0]:
        return False
    other = replace(block, eta=height, expansion=LogChain(), chain=None)
    return bool(ours > _FILLED * states(block.scheme.configured(other, []))[0])


def _without_weakest(block: Block) -> list[Block]:
    """The block without the poles that no solver's output fixes, if it has any."""
    sectors, dropped = [], False
    for sector in block.sectors:
        energies, couplings = compressed(sector.energies, sector.couplings)
        keep = all_but(strengths(couplings), PRINTED * strengths(couplings).sum())
        sectors.append(Poles(energies[keep], couplings[:, keep], sector.static))
        dropped |= not keep.all()
    return [replace(block, sectors=tuple(sectors), chain=None)] if dropped else []


def _variations(block: Block) -> list[Block]:
    """The block under each change that ought not to matter."""
    expansion, expansions = block.expansion, list[Chain | LogChain]()
    if isinstance(expansion, LogChain):
        assert expansion.omega_max is not None
        expansions.append(replace(expansion, Lambda=(1 + expansion.Lambda) / 2))
        expansions.append(replace(expansion, omega_max=1.2 * expansion.omega_max))
    elif expansion and block.chain and block.chain.n_levels > 1:
        expansions.append(Chain(depth=int(0.8 * block.chain.n_levels)))
    blocks = [replace(block, expansion=other, chain=None) for other in expansions]
    if expansion and block.has_poles:
        blocks += _without_weakest(block)
    return blocks + refits(block)


def refits(block: Block) -> list[Block]:
    """The block under other continuations that its Matsubara data allow; none for other data."""
    return list(map(block.with_fit, block.continuation.variants)) if block.continuation else []


def window_edge(block: Block, w_max: float | None) -> float:
    """The largest |w| that counts as within `w_max`. A window with no frequency is refused."""
    if w_max is None or np.array_equal(w_max, np.inf):
        return np.inf
    edge = real_number(w_max, "w_max", at_least=0) * (1 + EXACT)
    if not (np.abs(block.frequencies.w) <= edge).any():
        raise InputError(f"no frequency of the result lies within `w_max` = {edge:g}; raise it")
    return edge


def _changes(
    block: Block, k: np.ndarray, w_max: float | None, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray]:
    """``sum_w |A - A_probe|`` (n_probes, n_k) and ``sum_w |A|`` (n_k,)."""
    block, z = (
        block.on_its_axis(),
        block.z[np.abs(block.frequencies.w) <= window_edge(block, w_max)],
    )
    if block.frequencies.real and len(z) > 1:
        # Peaks narrower than the grid would only measure which of them a grid point hits.
        step = float(np.median(np.abs(np.diff(z.real))))
        block = replace(block, damping=max(block.damping, step - block.eta))
    propagator = block.propagator_at(z)
    others = [other.propagator_at(z) for other in _variations(block)]
    if not others:
        return np.zeros((1, len(k))), np.ones(len(k))

    def sums(k: np.ndarray) -> np.ndarray:
        reference, *probed = (trace(spectrum(m.green(k))).real for m in (propagator, *others))
        return np.abs([reference, *(a - reference for a in probed)]).sum(axis=-1).T

    weight, *changes = gathered(propagator, sums, k, ranks, "stability").T
    return np.array(changes), weight


def _advice(block: Block, w_max: float | None) -> str:
    if block.continuation and window_edge(block, w_max) <= block.continuation.fit.resolved:
        return "the noise of the data leaves that much open, so measure longer or raise `eta`"
    if block.continuation:
        return (
            "Matsubara data fix little beyond the range that the report calls resolved, so judge "
            "a narrower window with `w_max`, or measure longer"
        )
    if isinstance(block.expansion, LogChain):
        return (
            "trust only the features that survive a scan over `Lambda` and `omega_max`, and "
            "compare with the other schemes"
        )
    if block.has_poles:
        return (
            "it rests on the chain's deepest levels or weakest poles, so use $expansion, which "
            "does not depend on them"
        )
    return "use $expansion, or a deeper chain"


def spectral_weight(block: Block, k: np.ndarray) -> np.ndarray:
    """The integral of A at each k, an orbital: 1 if G is analytic above the real axis.

    Inside the window, A is summed on the grid. The two tails are deformed into a half circle over
    the window and one at infinity, which gives 1. So neither Lorentzian tails nor bands beyond
    the window are lost, and a pole of G inside the half circle shows as missing or excess weight.
    """
    w, height = _line(block)
    line = block.propagator_at(w + 1j * height)
    inside = line.batched(lambda k: evaluate(line, k, "spectral", None) @ hat_weights(w), k)
    nodes, weights = np.polynomial.legendre.leggauss(_ARC_POINTS)
    radial = (w[-1] - w[0]) / 2 * np.exp(0.5j * np.pi * (nodes + 1))
    arc = block.propagator_at((w[-1] + w[0]) / 2 + 1j * height + radial)
    index = chosen_orbitals(arc, None)
    green = arc.batched(lambda k: arc.green(k)[..., index, index], k)
    over_arc = (green.sum(axis=-1) @ (weights * radial)).real / 2
    return 1 + (inside - over_arc) / len(index)


def _line(block: Block) -> tuple[np.ndarray, float]:
    """A sampled input's own grid; for poles one that spans them, high enough to resolve A."""
    if block.grid is not None:
        return block.grid, block.known_from
    edge = spectral_range(*pooled(block.sectors), 0.99) + block.energy_scale
    w = np.linspace(-1, 1, _POLE_POINTS) * edge
    return w, max(block.eta, 2 * (w[1] - w[0]))


def sum_rule_range(blocks: Sequence[Block]) -> tuple[float, float] | None:
    """The least and the largest integral of A over k and blocks; None for Matsubara input."""
    if any(block.beta is not None for block in blocks):
        return None
    weights = np.concatenate([spectral_weight(s, _midpoints(s, "comparison")) for s in blocks])
    return float(weights.min()), float(weights.max())


def distances(results: Mapping[str, Sequence[Block]]) -> dict[str, dict[str, float]]:
    """``2 sum |A - A'| / (sum |A| + sum |A'|)`` over k, w and blocks, for each pair of names."""
    difference, total = np.zeros((len(results), len(results))), np.zeros(len(results))
    for alike in zip(*results.values(), strict=True):
        k = _midpoints(alike[0], "comparison")
        for batch in alike[0].propagator.batches(len(k)):
            spectra = [evaluate(block.propagator, k[batch], "spectral", None) for block in alike]
            total += [np.abs(a).sum() for a in spectra]
            for i, j in combinations(range(len(alike)), 2):
                difference[[i, j], [j, i]] += np.abs(spectra[i] - spectra[j]).sum()
    distance = 2 * difference / np.maximum(total[:, None] + total, TINY)
    rows = (dict(zip(results, row, strict=True)) for row in distance.tolist())
    return dict(zip(results, rows, strict=True))


def _midpoints(block: Block, purpose: str) -> np.ndarray:
    return mesh_points(default_dims(purpose, block.zone.ndim), shift=0.5)

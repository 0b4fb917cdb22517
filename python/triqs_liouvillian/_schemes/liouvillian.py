"""Liouvillian interpolation: the continued fraction with its coefficients taken at k."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import Choice, InputError, Message
from .._base.linalg import strengths
from .._continuation.fit import FEWEST
from .._expansion.chain import ClusterChain
from .._expansion.lanczos import Chain, Gaussian, exact_levels, lanczos_chain
from .._expansion.log_chain import (
    LogChain,
    as_continua,
    continuum_chain,
    expansion_of,
    scales,
    with_defaults,
)
from .._kernel.convolution import GaussianConvolution
from .._selfenergy.fraction import ContinuedFraction
from .._selfenergy.from_green import compressed
from .._selfenergy.poles import Poles
from .block import Block, Scheme
from .propagator import Propagator

_CHECKED_POINTS = 512  # so many frequencies test the chain of a discrete spectrum,
_CHECKED_BYTES = 2**26  # and so much memory goes to the cluster's own fast modes for a continuum
#: Levels are kept for other frequencies up to this size: at once, and after they were missed once.
_KEPT_BYTES = 2**25, 200 * 2**20
_REBUILD_LIMIT = 1e-6  # the fraction is an identity, so more than this is amplified rounding
_MISSED_LIMIT = 0.5  # of a level's weight; a smaller share moves no spectrum visibly
_FAINT = 1e-10  # of the weight: such a pole does not show in Sigma, but does in its deep levels


class LiouvillianScheme(Scheme):
    """Expands Sigma as a continued fraction, and interpolates its coefficients."""

    noncausal_cure = "use the default, non-negative weights for the fast modes"
    needs_real_axis, needs_mu = True, False

    def obstacle(self, block: Block) -> str | None:
        if block.beta is None or len(np.unique(np.abs(block.sectors[0].w))) >= FEWEST:
            return None
        return (
            f"continues Matsubara data to the real axis, which takes {FEWEST} frequencies or more"
        )

    def is_causal(self, block: Block) -> bool:
        chain = block.chain
        without_fast = chain and not (chain.ending(np.array([1j])) or chain.fast.size)
        return block.geometry._harmonics("causal").positive or bool(without_fast)

    def configured(self, block: Block, doubts: list[str]) -> Block:
        expansion = block.expansion
        if block.gaussian is not None and not block.geometry._harmonics("causal").positive:
            raise InputError(
                "Gaussian broadening needs poles of positive weight, which $fast_weights does not "
                "give; leave that out, or use `eta`",
                fast_weights="form_factors",
            )
        if block.has_poles:
            as_given = expansion is None and isinstance(block.sectors[0], ContinuedFraction)
            return block if as_given else replace(block, expansion=expansion or Chain())
        if isinstance(expansion, Chain):
            if expansion.depth is None:
                raise InputError(
                    "the plain chain of a sampled self-energy never ends; give $expansion, or "
                    "leave the expansion out for the logarithmic chain",
                    expansion=Choice.CHAIN_OF_DEPTH,
                )
            return block
        if block.gaussian is not None:
            raise InputError(
                "Gaussian broadening needs the expansion `Chain`; use $expansion, or only `eta`",
                expansion=Choice.CHAIN,
            )
        if block.grid is None and block.eta == 0:
            cause = "$expansion samples poles at w + i eta"
            raise InputError(cause, "it needs `eta` above zero", expansion=Choice.LOG_CHAIN)
        if block.grid is None and getattr(expansion, "static", None) is not None:
            raise InputError("poles carry their static part; leave `static` out")
        grids = as_continua(block.sectors, block.eta)
        return replace(
            block, expansion=with_defaults(expansion or LogChain(), grids, block.geometry)
        )

    def prepared(
        self, block: Block, z: np.ndarray, doubts: list[str] | None = None
    ) -> tuple[Block, dict[str, Any]]:
        if doubts is None:
            return replace(block, chain=_chain_for(block, z)), {}
        if block.has_poles:
            block = replace(block, chain=_chain_for(block, z))
            z, checked = (
                z[:: 1 + len(z) // _CHECKED_POINTS] + 1j * block.gaussian_width,
                slice(None),
            )
        else:
            assert block.expansion is not None
            size = len(scales(block.expansion)) * len(block.sectors) * block.sectors[0].size ** 2
            checked = slice(None, None, 1 + 16 * len(z) * size // _CHECKED_BYTES)
        chain, sigma, again, missed = input_and_rebuilt(block, z, checked)
        error = float(np.abs(again - sigma).max() / (np.abs(sigma).max() or 1))
        doubts += _expansion_doubts(block, chain, error, missed)
        figures = {"levels": chain.n_levels, "rebuild_error": error}
        if block.has_poles and block.expansion is not None:
            figures["faint_poles"] = sum(map(_faint_poles, block.sectors))
        return replace(block, chain=chain), figures

    def propagator(self, block: Block, z: np.ndarray, free: Propagator) -> Propagator:
        chain, scratch = _chain_for(block, z), 0
        if block.gaussian is not None and chain.remainders:
            fraction, n_nodes = _broadened_fraction(chain, z, block.gaussian)
            scratch = n_nodes * free.lattice.n_orbitals**2
        else:
            chain = chain.with_fast(z, chain.ending_table(z)) if block.has_poles else chain
            fraction = chain.fraction

        def self_energy(k: np.ndarray) -> np.ndarray:
            if chain.whole:
                return np.asarray(fraction(k, static=True))
            static = chain.static_at(k)[:, None]
            if not chain.orbitals.size:
                return np.repeat(static, len(z), axis=1)
            return chain.on_lattice(fraction(k, static=False)) + static

        return replace(free, function=self_energy, scratch=scratch)


def input_and_rebuilt(
    block: Block, z: np.ndarray, checked: slice = slice(None)
) -> tuple[ClusterChain, np.ndarray, np.ndarray, tuple[float, float]]:
    """The chain at `z`, the input and its own fraction at ``z[checked]``, and `Level.missed`."""
    sigma = block.unbroadened().cluster_sigma(z)
    if block.has_poles:
        chain = _chain_for(block, z)
        return chain, sigma, chain.rebuilt(chain.ending(z), z), (0.0, 0.0)
    assert block.expansion is not None
    known = block.memory.recalled("levels", block.inputs)
    expansion = known or expansion_of(
        block.geometry, as_continua(block.sectors, block.eta), block.expansion
    )
    room = _KEPT_BYTES[block.chain is not None]
    chain, rebuilt, missed, again = continuum_chain(
        expansion, z - 1j * block.known_from, sigma, checked, room
    )
    if again and not known:
        block.memory.keep("levels", block.inputs, again)
    return chain, sigma[:, checked], rebuilt, missed


def _chain_for(block: Block, z: np.ndarray) -> ClusterChain:
    """The block's own chain if that serves the frequencies `z`, and else a new one."""
    if block.has_poles:
        assert not isinstance(block.expansion, LogChain)
        return block.chain or lanczos_chain(block.geometry, block.sectors, block.expansion)
    key = (*block.inputs, z.tobytes())
    chain = block.chain and block.chain.restricted(z - 1j * block.known_from)
    if not (chain := chain or block.memory.recalled("chain", key)):
        chain = input_and_rebuilt(block, z, slice(0))[0]
        if chain.fast.nbytes < _KEPT_BYTES[0] // 4:
            block.memory.keep("chain", key, chain)
    return chain


def _broadened_fraction(
    chain: ClusterChain, z: np.ndarray, gaussian: Gaussian
) -> tuple[Callable[..., Any], int]:
    """The fraction with all beyond its exact levels convolved, and how many nodes that takes."""
    convolution = GaussianConvolution(z, gaussian.width)
    deep = chain.with_fast(convolution.nodes, chain.ending_table(convolution.nodes))
    top = replace(chain, argument=z)
    n = exact_levels(chain.n_levels, chain.remainders or (), gaussian)

    def fraction(k: np.ndarray, static: bool) -> np.ndarray:
        tail = deep.fraction(k, slice(n, None), static=False)
        return top.fraction(k, slice(n), static=static, end=convolution(tail))

    return fraction, len(convolution.nodes)


def _faint_poles(poles: Poles) -> int:
    weights = strengths(compressed(poles.energies, poles.couplings)[1])
    return int(np.count_nonzero(weights < _FAINT * weights.sum()))


def _expansion_doubts(
    block: Block, chain: ClusterChain, error: float, missed: tuple[float, float]
) -> Iterator[str]:
    """Warnings about a chain that gives its input back to `error`."""
    if not error <= _REBUILD_LIMIT:
        yield (
            f"the continued fraction gives its input back only to {error:.1e}; "
            "the self-energy is nearly singular at some frequency, so take it at a larger eta"
        )
    n_sectors, levels, size, _ = chain.e.shape
    if not size:
        return
    local = n_sectors * block.geometry._n_sites == 1
    if missed[0] > _MISSED_LIMIT and not local:
        yield (
            f"Im Sigma nearly vanishes near w = {missed[1]:.3g}, where {missed[0]:.0%} of one "
            "level's weight falls between grid points and cannot disperse; take the self-energy at "
            "an eta of two grid steps or more, for instance with `Sampled.broadened(eta)`"
        )
    plain = block.expansion if isinstance(block.expansion, Chain) else None
    left = sum(len(remainder.energies) for remainder in chain.remainders or ())
    if not levels and not local:
        yield (
            f"the self-energy has no spectral weight on some {block.geometry._site_words[0]} "
            "or combination of them, so its continued fraction has no level and Sigma itself was "
            "interpolated; no pole of it can disperse"
        )
    elif plain and not block.has_poles:
        yield Message(
            f"a plain chain of {levels} level(s) leaves the low-energy structure in its remainder, "
            "which is interpolated like Sigma itself",
            "a shallow chain can close a Mott gap, so compare with $expansion",
            expansion=Choice.LOG_CHAIN,
        )
    elif plain and not local and levels != plain.depth and left > n_sectors * levels * size:
        yield Message(
            f"some orbital or symmetry block runs out of poles after {levels} level(s), which ends "
            f"the chain for all and leaves {left} poles to be interpolated like Sigma itself",
            "that can close a Mott gap, so use $expansion",
            expansion=Choice.LOG_CHAIN,
        )
    if block.gaussian is not None:
        kept = exact_levels(levels, chain.remainders or (), block.gaussian)
        if kept < block.gaussian.levels:
            cause = (
                f"the chain has only {levels} level(s), so the Gaussian broadening keeps {kept} "
                f"exact and not {block.gaussian.levels}"
            )
            yield Message(cause, "set $levels", levels=kept)

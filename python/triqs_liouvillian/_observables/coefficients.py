"""The continued fraction's coefficients, and the poles that they give, for the user to see."""

from typing import NamedTuple

import numpy as np
import scipy

from .._base.errors import Choice, InputError
from .._base.linalg import dagger
from .._expansion.chain import ClusterChain
from .._geometry.kmesh import mesh_points
from .._geometry.lattice import plane_waves
from .._schemes.block import Block
from .._schemes.names import LIOUVILLIAN
from .._selfenergy.poles import Poles


class Coefficients(NamedTuple):
    """The `static` part, and the levels `e` and `t`, on the cluster or at k."""

    static: np.ndarray
    e: np.ndarray
    t: np.ndarray


class CoefficientsByDistance(NamedTuple):
    """``Q(k) = sum_R Q[R] exp(2 pi i k.R)`` for each coefficient, in order of `distance`.

    `displacement` is (n_R, dimension) and `distance` its Cartesian length; `static` is
    (n_R, M, M), and `e` and `t` are (n_R, n_levels, M, M).
    """

    displacement: np.ndarray
    distance: np.ndarray
    static: np.ndarray
    e: np.ndarray
    t: np.ndarray


def on_cluster(block: Block) -> Coefficients:
    """The coefficients before interpolation."""
    chain = _chain(block)
    e, t = (chain.on_cluster(q) for q in (chain.e, chain.t))
    return Coefficients(*(block.geometry._as_given(q).copy() for q in (chain.static, e, t)))


def at_momenta(block: Block, k: np.ndarray) -> Coefficients:
    """The interpolated coefficients."""
    chain = _chain(block)
    static, e, t = chain.at(k)
    static = static + block.static_shift(k)
    return Coefficients(static, *(chain.on_lattice(q.astype(complex)) for q in (e, t)))


def by_distance(block: Block) -> CoefficientsByDistance:
    """The Fourier coefficients of the interpolated coefficients."""
    steps = np.unique(np.vstack([block.geometry._displacements(), *(block.static or ())]), axis=0)
    distance = np.linalg.norm(steps @ block.geometry.lattice.units, axis=1)
    order = np.argsort(distance.round(9), kind="stable")
    k = mesh_points(2 * np.abs(steps).max(axis=0) + 1)
    waves = dagger(plane_waves(k, steps[order])) / len(k)
    series = (np.tensordot(waves, q, axes=1) for q in at_momenta(block, k))
    return CoefficientsByDistance(steps[order], distance[order], *series)


def sigma_poles(block: Block, k: np.ndarray) -> Poles:
    """Sigma at the one point in `k`, before any broadening."""
    chain = _chain(block)
    if block.scheme.members(block):
        raise InputError(
            f"scheme {block.scheme.name!r} is a mean of Green's functions; "
            "ask one of its `members()`"
        )
    if not block.has_poles:
        raise InputError(
            "a continuous spectrum has no list of poles; give the self-energy as `Poles`, and "
            "expand it with $expansion",
            expansion=Choice.CHAIN,
        )
    if not block.geometry._harmonics("causal").positive:
        raise InputError(
            "with `fast_weights='form_factors'` some poles have negative weight; leave that out"
        )
    if len(k) != 1:
        raise InputError(f"the poles differ from k to k; give one point, not {len(k)}")
    return chain.poles(k[0])._plus(block.static_shift(k)[0])


def green_poles(block: Block, k: np.ndarray) -> Poles:
    """G at the one point in `k`: the electron, hybridised with the poles of Sigma."""
    sigma, geometry = sigma_poles(block, k), block.geometry
    level = geometry.lattice.fourier(k)[0] + sigma.static - block.mu * np.diag(geometry._charges)
    lower = scipy.linalg.block_diag(level, np.diag(sigma.energies))
    lower[sigma.size :, : sigma.size] = dagger(sigma.couplings)
    energies, vectors = np.linalg.eigh(lower, UPLO="L")
    return Poles(energies, vectors[: sigma.size])


def _chain(block: Block) -> ClusterChain:
    if block.chain is None:
        raise InputError(
            f"scheme {block.scheme.name!r} makes no continued fraction; use $scheme",
            scheme=LIOUVILLIAN.name,
        )
    if block.unfold:
        raise InputError(
            "the continued fraction lives on the enlarged cell; ask before `unfolded()`"
        )
    return block.chain

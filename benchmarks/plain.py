"""The same formulas in NumPy and SciPy, as a careful user would write them.

Each takes its tables from the result, works on a few k at a time so that its arrays stay in the
cache, and reuses memory where NumPy allows it.
"""

from functools import cache

import numpy as np
from scipy.linalg import eig_banded, eigh_tridiagonal
from scipy.special import wofz

_K_AT_ONCE = 8


def in_batches(function, result, k):
    pieces = [function(result, k[i : i + _K_AT_ONCE]) for i in range(0, len(k), _K_AT_ONCE)]
    return np.concatenate(pieces)


@cache
def _tables(block):
    """The chain, and its fast modes in the order that suits BLAS."""
    chain, z = block.chain, block.z
    if chain.remainders is not None:
        chain = chain.with_fast(z, chain.ending_table(z))
    return chain, np.ascontiguousarray(chain.fast)


def fraction(result, k):
    """Sigma_k, level by level from the deepest."""
    chain, modes = _tables(result._block)
    static, e, t = result.coefficients(k)
    weights = result.cluster._harmonics("causal").weights(k)[:, chain.used]
    (n_k, n_levels, m, _), fast = (
        e.shape,
        list(modes),
    )
    z = chain.argument[:, None, None] * np.eye(m)
    x = np.zeros((n_k, *z.shape), dtype=complex)
    for n in reversed(range(n_levels)):
        if fast:
            x += (
                (weights @ fast.pop().reshape(len(chain.used), -1).view(float))
                .view(complex)
                .reshape(x.shape)
            )
        np.subtract(z, x, out=x)
        x -= e[:, n, None]
        if m == 1:
            np.divide(t[:, n, None] ** 2, x, out=x)
        else:
            x = t[:, n, None] @ np.linalg.solve(x, t[:, n, None])
    return x + static[:, None]


def green(result, k):
    """Dyson's equation on top of `fraction`."""
    z = (result.w + 1j * result.eta + result.mu)[:, None, None] * np.eye(result.lattice.n_orbitals)
    inverse = z - result.lattice.fourier(k)[:, None] - fraction(result, k)
    return 1 / inverse if inverse.shape[-1] == 1 else np.linalg.inv(inverse)


def gaussian(result, k):
    """One exact level, and the poles of the rest as Gaussians. The chain has no remainder."""
    z, width, out = result._block.z[:, None], result._block.gaussian.width, []
    for static, e, t in zip(*result.coefficients(k), strict=True):
        m = len(static)
        if m == 1:
            energies, vectors = eigh_tridiagonal(e[1:, 0, 0].real, t[2:, 0, 0].real)
        else:
            energies, vectors = eig_banded(_band(e[1:], t[2:]), lower=True)
        couplings = t[1] @ vectors[:m]
        weights = np.einsum("ap,bp->pab", couplings, couplings.conj()).reshape(-1, m * m)
        shapes = wofz((z - energies) / (np.sqrt(2) * width))
        tail = -1j * np.sqrt(np.pi / 2) / width * (shapes @ weights).reshape(-1, m, m)
        inverse = z[..., None] * np.eye(m) - e[0] - tail
        out.append(static + t[0] @ (1 / inverse if m == 1 else np.linalg.inv(inverse)) @ t[0])
    return np.array(out)


def _band(e, t):
    n, m, _ = e.shape
    columns = np.zeros((n, 3 * m, m), dtype=complex)
    columns[:, :m], columns[:-1, m : 2 * m] = e, t
    return np.array([np.diagonal(columns, -j, 1, 2).ravel() for j in range(2 * m)])


@cache
def _cluster_sigma(block):
    return block.cluster_sigma(block.z)


def green_scheme(result, k):
    """The superlattice's G between Bloch states."""
    (folding,), block = result.cluster._superlattices, result._block
    (sigma,) = _cluster_sigma(block)
    z = (block.z + block.mu)[:, None, None] * np.eye(sigma.shape[-1])
    hopping, bloch = folding.lattice.fourier(folding.momenta(k)), folding.bloch_states(k)[:, None]
    solved = np.linalg.solve(z - sigma - hopping[:, None], bloch)
    return np.einsum("kxsa,kzsb->kzab", bloch.conj(), solved)

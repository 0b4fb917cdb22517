"""Small matrix operations, on the last two axes of a stack."""

from collections.abc import Iterator

import numpy as np
import scipy

from .errors import InputError
from .limits import PRINTED


def dagger(a: np.ndarray) -> np.ndarray:
    """The conjugate transpose."""
    return np.swapaxes(a, -1, -2).conj()


def hermitian_part(a: np.ndarray) -> np.ndarray:
    """(a + a^+) / 2: the "real part" of a matrix function."""
    return (a + dagger(a)) / 2


def spectrum(a: np.ndarray) -> np.ndarray:
    """i (a - a^+) / (2 pi): the spectral function, positive semidefinite if `a` is causal."""
    return (a - dagger(a)) * (0.5j / np.pi)


def packed_spectrum(a: np.ndarray) -> np.ndarray:
    """Re + Im of the `spectrum`: real matrices with its norm and trace, that hold all of it."""
    difference = _transposed(a)
    np.subtract(a, np.conjugate(difference, out=difference), out=difference)
    packed = difference.real - difference.imag
    packed *= 0.5 / np.pi
    return packed


def unpacked(re: np.ndarray, im: np.ndarray | None = None) -> np.ndarray:
    """The Hermitian matrices that are packed in `re`, plus i times those in `im`."""
    packed = np.empty(re.shape, dtype=complex)
    packed.real, packed.imag = re, 0 if im is None else im
    mirrored = _transposed(packed)
    found = packed - mirrored  # first, so that a tiny damping on the diagonal keeps its digits
    found *= 1j
    packed += mirrored
    found += packed
    found *= 0.5
    return found


def _transposed(a: np.ndarray) -> np.ndarray:
    """A copy: NumPy is slow to step through the short rows of a transposed view."""
    d = a.shape[-1]
    order = np.arange(d * d).reshape(d, d).T
    return a.reshape(*a.shape[:-2], d * d).take(order, axis=-1, mode="wrap")


def norm(a: np.ndarray) -> np.ndarray:
    """The Frobenius norm, which does not depend on the basis."""
    a = np.ascontiguousarray(a, dtype=complex if np.iscomplexobj(a) else float).view(float)
    rows = a.reshape(*a.shape[:-2], a.shape[-2] * a.shape[-1])
    return np.sqrt(np.einsum("...i,...i->...", rows, rows))


def trace(a: np.ndarray) -> np.ndarray:
    """The sum of the diagonal."""
    return np.asarray(np.einsum("...aa->...", a))[()]


def inverse(a: np.ndarray) -> np.ndarray:
    """The inverse, without LAPACK's overhead for 1x1 matrices."""
    return 1 / a if a.shape[-1] == 1 else np.linalg.inv(a)


def eigenvalues(a: np.ndarray) -> np.ndarray:
    """Ascending eigenvalues of Hermitian matrices, without LAPACK's overhead for 1x1."""
    return a[..., 0].real if a.shape[-1] == 1 else np.linalg.eigvalsh(a)


def from_eigenvalues(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The Hermitian matrix with these eigenvalues, and these eigenvectors as columns."""
    return (vectors * values[..., None, :]) @ dagger(vectors)


def clipped(a: np.ndarray, low: float, high: float | np.ndarray = np.inf) -> np.ndarray:
    """Hermitian `a` with its eigenvalues confined to [low, high]."""
    if a.shape[-1] == 1:
        return np.clip(a[..., 0].real, low, high)[..., None]
    values, vectors = np.linalg.eigh(a)
    return from_eigenvalues(np.clip(values, low, high), vectors)


def as_hermitian(a: np.ndarray, name: str, cure: str = "check its entries") -> np.ndarray:
    """Square `a` made exactly Hermitian; refused if that takes more than rounding in a file."""
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise InputError(f"`{name}` must be a square matrix, but has shape {a.shape}")
    error = np.abs(a - dagger(a)).max(initial=0)
    if error > PRINTED * np.abs(a).max(initial=0):
        raise InputError(
            f"`{name}` is not Hermitian: it differs from its conjugate transpose by "
            f"{error:.3g}; {cure}"
        )
    return read_only(hermitian_part(a))


def read_only(a: np.ndarray) -> np.ndarray:
    """`a` itself, locked against writing."""
    a.flags.writeable = False
    return a


def strengths(couplings: np.ndarray) -> np.ndarray:
    """The squared length of each column, or of a vector: the weight of each pole."""
    return (np.abs(couplings) ** 2).sum(axis=0)


def real_if_possible(a: np.ndarray) -> np.ndarray:
    """`a` without an imaginary part that is zero: real matrices diagonalise four times faster."""
    return a if a.imag.any() else a.real


def gaussian_band(
    x: np.ndarray, nodes: np.ndarray, width: float, reach: float
) -> "scipy.sparse.csr_array":
    """``exp(-((x_i - node_j) / width)**2 / 2)`` for ascending `nodes`, out to `reach` widths."""
    first, stop = np.searchsorted(nodes, [x - reach * width, x + reach * width])
    starts = np.r_[0, np.cumsum(stop - first)]
    near = np.arange(starts[-1]) + np.repeat(first - starts[:-1], stop - first)
    heights = np.exp(-(((np.repeat(x, stop - first) - nodes[near]) / width) ** 2) / 2)
    return scipy.sparse.csr_array((heights, near, starts), shape=(len(x), len(nodes)))


def slices(count: int, step: int) -> Iterator[slice]:
    """``range(count)`` in pieces of `step`, for work on a stack that would be too large at once."""
    return (slice(start, min(start + step, count)) for start in range(0, count, step))

"""Self-energies as other codes write them: text columns, NumPy's files and plain HDF5 arrays."""

from collections.abc import Callable, Sequence
from math import isqrt
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array, one_of, real_number
from .._base.errors import InputError, warn
from .._base.limits import EXACT, MAX_CLUSTER_SIZE, TINY, within_limit, within_memory
from .._selfenergy.matsubara import Matsubara
from .._selfenergy.sampled import Sampled
from .columns import Columns, binary_columns, text_columns
from .hdf5 import as_path, require_file

_PATTERNS = ("by_row", "by_column", "diagonal")
_OFF_GRID = 0.1  # of pi T: what three decimals leave of a Matsubara frequency at beta = 600
_SIX_DIGITS = 1e-5  # of a frequency: what %g leaves of a large one
_HIGHEST = 2**31  # times pi T: the limit of an index
_WIDEST_GAP = 100  # the ratio of two frequencies in a row; sparse meshes stay below 10
_MIRRORED = 0.3  # retarded and time-ordered data miss Sigma(-w) = Sigma(w)* by about 1
_WRONG_SIGN, _RIGHT_SIGN = 0.1, 0.02  # of Im Sigma: noise gives a few per cent the wrong sign
_DECAYED = 0.5  # of its largest value: what falls as 1 / w is below this at the last frequency
_SYMMETRIC = 0.02  # of Im Sigma: a transposition that changes less is lost in the noise


def load_sigma(
    path: str | PathLike[str],
    key: str | Sequence[str] | None = None,
    *,
    w: str | ArrayLike | None = None,
    beta: str | float | None = None,
    pattern: str | ArrayLike | None = None,
    columns: Sequence[int] | None = None,
) -> Sampled | Matsubara:
    """Read a self-energy from text columns, a ``.npy`` or ``.npz`` file, or an array in HDF5.

    A table has one frequency a line: the frequency, then Re and Im of each element. An array is
    such a table, or complex with one axis for the frequency. Matsubara frequencies and their beta
    are recognised.

    Parameters
    ----------
    path : str or path
    key : str, optional
        The array in a ``.npz`` or HDF5 file, or a pair of these for Re and Im. An index may
        follow, as in ``"siw[:, 0, :, 0]"``, and stands alone for a ``.npy`` file.
    w : str or array_like, optional
        The frequencies, or their key, where no column holds them. A lone ascending array of the
        right length beside `key` is found.
    beta : float or str, optional
        The inverse temperature, or its key, for data at the Matsubara indices n = 0, 1, ...
    pattern : (d, d) array_like of int, or {"by_row", "by_column", "diagonal"}, optional
        Where the elements go. Each integer is the number of an element, counted from 1, with its
        sign; 0 stands for none. By default the elements fill a square matrix by row.
    columns : sequence of int, optional
        The columns of a table to read, counted from 1, in the order frequency, Re, Im, Re, ...

    Returns
    -------
    Sampled or Matsubara

    Examples
    --------
    A dimer's two independent elements, on a site and between the sites:

    >>> import tempfile
    >>> wn = np.pi * (2 * np.arange(50) + 1) / 20
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savetxt(f"{folder}/sigma.dat", np.c_[wn, 2 + 0 * wn, -4 / wn, 1 / wn**2, 0 * wn])
    ...     sigma = load_sigma(f"{folder}/sigma.dat", pattern=[[1, 2], [2, 1]])
    >>> sigma.beta, sigma.data.shape
    (20.0, (50, 2, 2))
    """
    require_file(path := as_path(path))
    chosen = None if columns is None else finite_array(columns, "columns", int).ravel().tolist()
    found = binary_columns(path, key, w, beta, chosen) or text_columns(path, key, w, beta, chosen)
    beta = None if found.beta is None else real_number(found.beta, "beta", above=0)
    if found.w is None and beta is None:
        raise InputError(
            f"{found.name} has no frequencies; give $w, or $beta for Matsubara data",
            w=...,
            beta=...,
        )
    data = _placed(found, pattern)
    local = np.einsum("wii->w", data)
    function: Sampled | Matsubara
    if axis := _matsubara_axis(found, beta, local):
        function = Matsubara(axis[0], data, n=axis[1])
    else:
        function = Sampled(_real_axis(found), data)
    if found.swapped is not None:
        _check_parts(function, found)
    return function


def _placed(found: Columns, pattern: Any) -> np.ndarray:
    """The matrices (n_w, d, d)."""
    elements = found.values.reshape(len(found.values), -1)
    n, size = elements.shape[1], isqrt(elements.shape[1])
    if pattern is None or isinstance(pattern, str):
        word = one_of("by_row" if pattern is None else pattern, "pattern", _PATTERNS)
        if word == "diagonal":
            within_limit(n, MAX_CLUSTER_SIZE, "diagonal elements", "is the table transposed?")
            numbers = np.diag(np.arange(1, n + 1))
        elif size**2 == n:
            numbers = np.arange(1, n + 1).reshape(size, size)
            numbers = numbers.T if word == "by_column" else numbers
        else:
            raise InputError(
                f"{found.name} holds {n} complex elements, which fill no square matrix",
                'place them with $pattern: "diagonal", or their numbers as in [[1, 2], [2, 1]]; '
                "or leave out errors and the like with $columns",
                pattern=...,
                columns=...,
            )
    else:
        numbers = np.atleast_2d(finite_array(pattern, "pattern", int))
        if numbers.shape != (len(numbers),) * 2:
            raise InputError(f"`pattern` has shape {numbers.shape}; give a square matrix")
        if (used := sorted(set(np.abs(numbers).ravel().tolist()) - {0})) != list(range(1, n + 1)):
            raise InputError(
                f"`pattern` places the elements {used}, but {found.name} holds 1 to {n}",
                "count them from 1, with 0 for none, and leave others out with $columns",
                columns=...,
            )
    within_memory(len(elements) * numbers.size, "the self-energy", "check `pattern`")
    data = np.sign(numbers) * elements[:, np.abs(numbers) - 1]
    asymmetry = np.abs(data - data.swapaxes(1, 2)).sum()
    if pattern is None and found.values.ndim < 3 and asymmetry > _SYMMETRIC * abs(data.imag).sum():
        warn(
            f"the {n} elements of {found.name} were read as a matrix row by row, and it is not "
            'symmetric; confirm that with $pattern, or give "by_column" or "diagonal"',
            pattern="by_row",
        )
    return data


def _matsubara_axis(
    found: Columns, beta: float | None, local: np.ndarray
) -> tuple[float, np.ndarray] | None:
    """Beta and the index of each row, or None for real frequencies. `local` is tr Sigma."""
    if found.w is None:
        n = np.arange(len(local))
        both = n - len(n) // 2
        mirrored = len(n) % 2 == 0 and _is_mirrored(2.0 * both + 1, local)
        return real_number(beta, "beta"), both if mirrored else n
    imaginary = not found.w.real.any()
    w = found.w.imag if imaginary else found.w.real
    _refuse_repeats(found, w, w)
    if beta is None and not imaginary and w.min() < 0 < w.max() and not _is_mirrored(w, local):
        return None
    if (w == np.rint(w)).all() and not imaginary and (beta is None or not _on_grid(w * beta).all()):
        if beta is not None and 0 in w:
            return beta, w
        raise InputError(
            f"the frequencies of {found.name} are integers, from {w.min():g} on",
            "if they are the indices n = 0, 1, ..., give $beta; if they count otherwise, leave "
            "them out with $columns as well",
            beta=...,
            columns=...,
        )
    if beta is None:
        beta = _beta_of(w, found.place)
    elif not (fits := _on_grid(w * beta)).all():
        raise InputError(
            f"{found.place(int(fits.argmin()))}: {w[fits.argmin()]:g} is no Matsubara frequency "
            f"of beta = {beta:g}; correct `beta`, or leave it out"
        )
    n = (_odd(w * beta / np.pi) - 1) / 2
    _refuse_repeats(found, w, n)
    return beta, n


def _refuse_repeats(found: Columns, w: np.ndarray, values: np.ndarray) -> None:
    order = np.argsort(values, kind="stable")
    if len(again := order[1:][np.diff(values[order]) == 0]):
        raise InputError(
            f"{found.place(again.min())}: the frequency {w[again.min()]:g} comes again",
            "keep one line for each, and one iteration or block in a file; if the frequency is in "
            "another column, give $columns",
            columns=...,
        )


def _odd(x: Any) -> Any:
    """The nearest odd integer."""
    return 2 * np.rint((x - 1) / 2) + 1


def _on_grid(w_beta: Any) -> Any:
    x = w_beta / np.pi
    return (np.abs(x - _odd(x)) <= _OFF_GRID + _SIX_DIGITS * np.abs(x)) & (np.abs(x) < _HIGHEST)


def _is_mirrored(w: np.ndarray, local: np.ndarray) -> bool:
    """Whether Sigma(-w) = Sigma(w)*, which tells Matsubara data from an even grid of real w."""
    order, inner = np.argsort(w), (w > 0) & (w <= -w.min())
    mirror, weights = np.interp(-w[inner], w[order], local[order]), 1 / w[inner]
    defect = weights @ np.abs(mirror - local[inner].conj())
    return bool(defect < _MIRRORED * (weights @ np.abs((mirror - local[inner]).imag)))


def _beta_of(w: np.ndarray, place: Callable[[int], str]) -> float:
    """The roundest beta that gives these frequencies, to the digits that they have."""
    beta = np.pi / (below := max(np.abs(w).min(), TINY))
    for row in np.argsort(np.abs(w)):  # each frequency sharpens beta for the next
        if not 0 < abs(w[row]) < _WIDEST_GAP * below or not _on_grid(w[row] * beta):
            raise InputError(
                f"{place(row)}: {w[row]:g} is no Matsubara frequency (2 n + 1) pi / beta, and the "
                "data are no retarded function at real frequencies of both signs",
                "check the line, and $columns; if the lowest frequency is absent, give $beta",
                columns=...,
                beta=...,
            )
        beta, below = np.pi * _odd(w[row] * beta / np.pi) / w[row], abs(w[row])
    multiples = np.pi * _odd(w * beta / np.pi)
    beta = multiples @ multiples / (multiples @ w)
    slack = 2 * np.abs(w - multiples / beta).max() + EXACT * np.abs(w).max()
    rounded = (float(f"{beta:.{digits}g}") for digits in range(1, 13))
    return next((b for b in rounded if np.abs(w - multiples / b).max() <= slack), beta)


def _real_axis(found: Columns) -> np.ndarray:
    w = np.asarray(found.w)
    steps = np.diff(w.real)
    if len(back := np.flatnonzero(steps * np.median(steps) <= 0)):
        raise InputError(
            f"{found.place(back[0] + 1)}: the frequency {w.real[back[0] + 1]:g} is out of order "
            f"after {w.real[back[0]]:g}; mend it, or sort the lines"
        )
    if w.imag.any():
        raise InputError(
            f"the frequencies of {found.name} are complex",
            "give their real parts, by $w or $columns, and their imaginary part as `eta`",
            w=...,
            columns=...,
        )
    return w.real


def _check_parts(function: Sampled | Matsubara, found: Columns) -> None:
    """Some codes write Im before Re, and only the physics tells."""
    diagonal, iw = np.einsum("wii->wi", function.data), function.w.imag
    # Dividing by the frequency keeps the noisy tail of a Monte Carlo run from dominating.
    weighted = diagonal / iw[:, None] if iw.any() else diagonal

    def wrong(part: np.ndarray) -> float:
        return float(part[part > 0].sum() / np.abs(part).sum()) if part.any() else 1.0

    def decays(part: np.ndarray) -> bool:
        size = np.abs(part).sum(axis=1)
        return bool(size[np.abs(iw).argmax()] < _DECAYED * size.max())

    if wrong(weighted.real) > _RIGHT_SIGN or not np.ptp(diagonal.real, axis=0).any():
        return
    doubt = f"{found.name} seems to hold Im Sigma before Re Sigma"
    cure = "if so give $columns, and else the columns in their own order"
    if wrong(weighted.imag) > _WRONG_SIGN:
        raise InputError(f"{doubt}, since only that is causal", cure, columns=found.swapped)
    if iw.any() and decays(diagonal.real) and not decays(diagonal.imag):
        warn(f"{doubt}, since only the first tends to zero", cure, columns=found.swapped)

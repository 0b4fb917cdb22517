"""The continuation as the user asks for it: alone, or within `interpolate`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._base.checks import entry_for
from ._base.errors import InputError, concerning, warn
from ._continuation.fit import Choices, Fit, fitted
from ._io.triqs_objects import as_self_energy, blocks_of
from ._selfenergy.interface import Tabulated

#: What is given like the self-energy, and so goes wherever that goes.
_LIKE_SIGMA = ("error", "runs", "moments")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MaxEnt(Choices):
    """The continuation to real frequencies, by matrix-valued maximum entropy.

    Whatever is left out is found from the data. `error`, `runs` and `moments` belong to the
    self-energy as the solver gave it, before any `basis`. Each may be a dict by its blocks.

    Parameters
    ----------
    error : float or array_like, optional
        The standard error of Re Sigma, and of Im Sigma: a number, one a frequency, or an array of
        the self-energy's shape. It is raised if the data scatter by more.
    runs : list, optional
        In place of `error`, independent results whose mean is the self-energy: each like that
        itself, or as an array.
    moments : array_like, optional
        ``[static]`` or ``[static, weight]`` in ``Sigma = static + weight / z + ...``, as in
        cthyb's `Sigma_moments`. Each is a number, a matrix, or one matrix a patch.
    window : float or (float, float), optional
        The largest ``|w|``, or the two ends, of the spectrum of Sigma.
    default_model : {"auto", "gaussian", "flat"} or (n, 2) array_like
        The shape that the spectrum takes where the data say nothing; as a table, frequencies and
        heights in any normalisation. "auto" allows for a sharp pole on a broad background.
    alpha : float, optional
        The weight of the entropy in ``chi^2 / 2 - alpha S``, for a spectrum of weight one.

    Examples
    --------
    >>> from triqs_liouvillian import Matsubara
    >>> iw = 1j * np.pi * (2 * np.arange(100) + 1) / 20
    >>> fit = MaxEnt().fit(Matsubara(20, 2 + 4 / (iw + 1j * np.sqrt(1 - iw**2))))
    >>> fit.static.real.round(2).item(), fit([0.0]).imag.round().item()
    (2.0, -4.0)
    """

    def __post_init__(self) -> None:
        runs = _values(self.runs)
        object.__setattr__(self, "runs", _stacked(runs) if isinstance(runs, list) else runs)
        object.__setattr__(self, "error", _values(self.error))
        by_block = [getattr(self, name) for name in _LIKE_SIGMA]
        names = [name for value in by_block if isinstance(value, Mapping) for name in value]
        for name in names:
            self._of(str(name))
        if not names:
            super().__post_init__()

    def fit(self, sigma: Any) -> Any:
        """Continue a self-energy by itself.

        Parameters
        ----------
        sigma : Gf, BlockGf, Matsubara, or a dict of these

        Returns
        -------
        Fit, or a dict of these by block
            ``Sampled(w, fit(w + 1j * eta))`` is the self-energy on the real axis.
        """
        if (blocks := blocks_of(sigma)) is None:
            return self._fit(sigma, "")
        return {name: self._fit(block, str(name)) for name, block in blocks.items()}

    def _fit(self, sigma: Any, block: str) -> Fit:
        with concerning(f"block {block!r}: " * bool(block)):
            (part,) = _on_matsubara_axis([as_self_energy(sigma)])
            fit = fitted(self._for_part(block, part), part.w.imag, part.data)
        for doubt in fit.warnings:
            warn(f"block {block!r}: " * bool(block) + doubt)
        return fit

    def _of(self, block: str) -> Choices:
        """The choices for one of the solver's blocks."""
        return Choices(**{name: entry_for(block, x, name) for name, x in vars(self).items()})

    def _for_part(self, block: str, part: Any) -> Choices:
        """The same, with a scalar function's runs as matrices."""
        choices = self._of(block)
        if (runs := np.asarray(choices.runs)).ndim == 2 and part.size == 1:
            return replace(choices, runs=runs[..., None, None])
        return choices

    def _for_sectors(
        self,
        parts: Sequence[Any],
        names: Sequence[str],
        assembled: Callable[[list[Any]], list[Any]],
    ) -> Choices:
        """The choices for the sectors that `assembled` makes of `parts`, the solver's `names`."""
        _on_matsubara_axis(parts)
        n_w, mean = len(parts[0].w), np.stack([sector.data for sector in assembled(list(parts))])

        def carried(rows: list[np.ndarray]) -> np.ndarray:
            """Matrices (n, d, d) for each part as (n, n_sectors, d, d). They ride with the data."""
            riders = [p._with_data(np.r_[p.data, r]) for p, r in zip(parts, rows, strict=True)]
            return np.stack([sector.data[n_w:] for sector in assembled(riders)], axis=1)

        def by_part(name: str, leading: int) -> list[np.ndarray] | None:
            given = [
                getattr(self._for_part(*pair), name) for pair in zip(names, parts, strict=True)
            ]
            whole = not isinstance(getattr(self, name), Mapping)
            return None if given[0] is None else _split(given, parts, whole, name, leading)

        found: dict[str, Any] = {}
        if runs := by_part("runs", 2):
            rows = carried([part.reshape(-1, *part.shape[2:]) for part in runs])
            found["runs"] = rows.reshape(-1, n_w, *rows.shape[1:]).swapaxes(1, 2)
        if moments := by_part("moments", 1):
            # A double counting shifts the static part, and must cancel in the weight.
            rows = carried([np.cumsum(part, axis=0) for part in moments])
            found["moments"] = np.diff(rows, axis=0, prepend=0)
        errors = [self._of(name).error for name in names]
        if errors[0] is not None:
            found["error"] = _error(errors, n_w, mean, parts)
        return replace(self._of(names[0]), **found)


def _on_matsubara_axis(parts: Sequence[Any]) -> Sequence[Any]:
    """`parts`, unless they need no continuation."""
    if not (parts[0]._frequencies and parts[0]._frequencies.beta):
        raise InputError(
            f"a continuation is for Matsubara data, and this is {parts[0]!r}; leave it out"
        )
    return parts


def _values(function: Any) -> Any:
    """The array of a function, or a list or a dict of these; anything else as it is."""
    if isinstance(function, list | tuple):
        return [_values(entry) for entry in function]
    if (blocks := blocks_of(function)) is not None:
        return {str(name): _values(block) for name, block in blocks.items()}
    tabulated = isinstance(function, Tabulated) or hasattr(function, "mesh")
    return as_self_energy(function).data if tabulated else function  # type: ignore[attr-defined]


def _stacked(runs: list[Any]) -> Any:
    if not any(isinstance(run, dict) for run in runs):
        return runs
    names = dict.fromkeys(name for run in runs if isinstance(run, dict) for name in run)
    return {name: [entry_for(name, run, "runs") for run in runs] for name in names}


def _split(
    given: list[Any], parts: Sequence[Any], whole: bool, name: str, leading: int
) -> list[np.ndarray]:
    """Matrices for each of `parts`, from one array for each, or from one for the `whole`."""
    sizes, first = [part.size for part in parts], np.asarray(given[0])
    if whole and first.shape[leading:] == (sum(sizes),) * 2:
        blocks = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        given = [first[..., block, block] for block in blocks]
    elif whole and first.ndim == leading + 3 and first.shape[1] == len(parts):
        given = list(first.swapaxes(0, 1))
    arrays = [
        a[..., None, None] * np.eye(size) if a.ndim == leading else a
        for a, size in zip(map(np.asarray, given), sizes, strict=True)
    ]
    for array, part in zip(arrays, parts, strict=True):
        wanted = (len(arrays[0]), *part.data.shape[2 - leading :])
        if array.shape != wanted:
            raise InputError(
                f"`{name}` has shape {array.shape}, but the self-energy needs {wanted}; give it "
                "like that, or as a dict by the solver's blocks"
            )
    return arrays


def _error(errors: list[Any], n_w: int, sectors: np.ndarray, parts: Sequence[Any]) -> Any:
    """The error element by element if assembly has moved none, and else its mean by frequency."""
    first = np.asarray(errors[0])
    if first.ndim == 3 and len(parts) == len(sectors) == 1:
        change = sectors[0] - parts[0].data if sectors[0].shape == parts[0].data.shape else None
        if change is not None and not np.ptp(change, axis=0).any():
            return first
    squares = []
    for error in map(np.asarray, errors):
        if error.shape[:1] not in ((), (n_w,)):
            raise InputError(
                f"`error` has shape {error.shape}, but the self-energy has {n_w} frequencies; give "
                "a number, one a frequency, or an array of the self-energy's shape"
            )
        diagonal = np.einsum("wii->wi", error) if error.ndim == 3 else error.reshape(error.size, 1)
        squares.append(np.broadcast_to((diagonal**2).mean(axis=1), n_w))
    return np.sqrt(np.mean(squares, axis=0))

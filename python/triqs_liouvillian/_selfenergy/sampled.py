"""A self-energy that is known by its values on a grid of real frequencies."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import exposed, finite_array, real_number, shaped
from .._base.errors import InputError
from .._base.limits import EPS, ROUNDING
from .._base.linalg import clipped, eigenvalues, hermitian_part, norm, read_only, spectrum, unpacked
from .cauchy import CauchyTransform, hat_weights, interpolated
from .diagnostics import kramers_kronig_error, repair_summary, sampled_doubts
from .interface import Frequencies, Tabulated, as_matrices, sigma_from_green
from .smooth import Dip, repaired, smoothly

#: With a larger share of negative weight the input is wrong, and not merely noisy.
MAX_NONCAUSAL_WEIGHT = 0.1
_CANCELLED = 1e-11  # of Sigma: what subtracting the static part leaves of a constant
_RESOLVING = 1.99  # steps: an eta of two, less rounding, damps every remainder enough for the grid
_MISSED_PEAK = 0.5  # of |Sigma - static|: such a Kramers-Kronig defect is a pole between samples
_INNER = 0.8  # of the window; its edges break that relation whenever weight lies beyond them


class Sampled(Tabulated):
    """A retarded self-energy on a grid of real frequencies, static part included.

    Parameters
    ----------
    w : (n_w,) array_like
        Any sorted grid, uniform or not. A descending one is turned round.
    data : (n_w, d, d) or (n_w,) array_like
        Sigma(w + i eta). The height eta is an argument of `interpolate`.

    Examples
    --------
    >>> w = np.linspace(-10, 10, 401)
    >>> Sampled(w, 2 + 4 / (w + 0.1j))
    <Sampled: 401 frequencies, 1x1>
    """

    _eta = 0.0

    def __init__(self, w: ArrayLike, data: ArrayLike) -> None:
        if np.iscomplexobj(w) and np.imag(w).any():  # type: ignore[arg-type]
            raise InputError(
                "`w` must be real; give the height above the axis as `eta`, "
                "and Matsubara data as `Matsubara`"
            )
        grid, values = finite_array(w, "w"), as_matrices(data)
        if grid.ndim != 1 or len(grid) != len(values):
            raise InputError(
                f"`w` has shape {grid.shape} and `data` {np.shape(data)}, but they must be "
                "(n_w,) and (n_w, d, d)"
            )
        if len(grid) < 2:
            raise InputError("a sampled self-energy needs at least 2 frequencies")
        if grid[0] > grid[-1]:
            grid, values = grid[::-1], values[::-1]
        steps = np.diff(grid)
        if (steps == 0).any():
            raise InputError(
                f"the frequency {grid[:-1][steps == 0][0]:g} is repeated; keep one value for each"
            )
        if (steps < 0).any():
            raise InputError(
                f"the frequencies are not sorted after w = {grid[:-1][steps < 0][0]:g}; "
                "sort `w`, and `data` with it"
            )
        self._w, self._data = grid, values

    @classmethod
    def from_green(cls, w: ArrayLike, green: ArrayLike, bare: ArrayLike) -> "Sampled":
        """``Sigma = bare^-1 - green^-1``, from G and G0 at the same points w + i eta."""
        return cls(w, sigma_from_green(green, bare))

    def broadened(self, eta: float) -> "Sampled":
        """The same function at `eta` further above the real axis, on the same grid."""
        z = self._w + 1j * real_number(eta, "eta", above=0)
        rho, transform = spectrum(self._data), CauchyTransform(self._w, z)
        # The static part, and whatever lies outside the window, is averaged over the Lorentzian.
        rest = hermitian_part(self._data - CauchyTransform(self._w)(rho))
        rest = spectrum(transform(rest)) / spectrum(transform(np.ones((len(z), 1, 1))))
        return self._with_data(rest + transform(rho))

    @property
    def _frequencies(self) -> Frequencies:
        return Frequencies(self._w)

    def _at(self, z: np.ndarray) -> np.ndarray:
        return interpolated(self._w, self._data, z.real)

    def _check_known(self, z: np.ndarray, broadened: bool) -> None:
        w, slack = self._w, ROUNDING * (self._w[-1] - self._w[0])
        outside = (np.abs(z.imag) <= self._eta) & (
            (z.real < w[0] - slack) | (z.real > w[-1] + slack)
        )
        if outside.any():
            raise InputError(
                f"w = {z.real[outside][0]:g} lies outside the input's window from {w[0]:g} to "
                f"{w[-1]:g}; ask for frequencies inside it"
            )

    def _screened(
        self, sectors: Sequence[Any], eta: float, statics: Any, doubts: list[str]
    ) -> tuple[Sequence[Any], dict[str, Any]]:
        data, removed, dips = made_causal(sectors)
        if statics is None and self._static is not None:
            statics = [sector._static for sector in sectors]
        elif statics is None:
            statics = [static_part(self._w, values) for values in data]
        sectors = [Continuum(self._w, *pair, eta) for pair in zip(data, statics, strict=True)]
        doubts += sampled_doubts(sectors, removed, dips)
        return sectors, {
            "noncausal_weight": removed,
            "kramers_kronig_error": kramers_kronig_error(sectors),
            "repair": repair_summary(dips),
        }


class Continuum(Sampled):
    """Causal values of Sigma(w + i eta) with their static part, and so an analytic function."""

    _kind, _stored = "sampled", ("w", "data", "static")

    def __init__(self, w: np.ndarray, data: np.ndarray, static: np.ndarray, eta: float) -> None:
        self._w, self._data, self._static, self._eta = w, read_only(data), static, eta

    static: np.ndarray = exposed("_static", "The limit at large z, (d, d).")

    @classmethod
    def _restored(cls, tree: Mapping[str, Any], eta: float) -> "Continuum":
        checked = Sampled(tree["w"], tree["data"])
        return cls(checked.w, checked.data, shaped(tree, "static", checked.size, checked.size), eta)

    def _at(self, z: np.ndarray) -> np.ndarray:
        """For Im z >= eta: interpolated between the samples, and their transform above them."""
        between = smoothly if self._smooth else interpolated
        values, above = between(self._w, self._data, z.real), z.imag > self._eta
        if above.any():
            transform = CauchyTransform(self._w, z[above] - 1j * self._eta)
            values[above] = self._static + transform.of_spectrum(self._data)
        return values

    def _dynamic_part(self) -> tuple[np.ndarray, float]:
        """Columns (d, ...) that span Sigma - static, and the length below which one is rounding."""
        rounding = _CANCELLED * np.linalg.norm(norm(self._data))
        return (self._data - self._static).swapaxes(0, 1), float(rounding)

    def _between(self, low: float, high: float) -> "Continuum":
        """What it would be if only the samples from `low` to `high` had been given."""
        kept = (self._w >= low) & (self._w <= high)
        w, data = self._w[kept], self._data[kept]
        return Continuum(w, data, static_part(w, data), self._eta)

    @cached_property
    def _smooth(self) -> bool:
        """Whether the grid resolves Sigma, but eta is too small for it to resolve the remainders.

        Cubics then join the samples, and the chain takes a grid of its own. Otherwise straight
        lines join them, and they are the chain's grid.
        """
        w = self._w
        if self._eta > _RESOLVING * np.diff(w).max() or not w[0] < 0 < w[-1]:
            return False
        size = norm(self._data - self._static)
        size = np.maximum(size, np.average(size, weights=hat_weights(w)))
        return bool((self.kramers_kronig_defect < _MISSED_PEAK * size)[_inner(w)].all())

    @cached_property
    def kramers_kronig_defect(self) -> np.ndarray:
        """The size of Re Sigma - static - (the transform of the spectrum) at each frequency."""
        return norm(_offsets(self._w, self._data) - self._static)


def made_causal(sectors: Sequence[Sampled]) -> tuple[np.ndarray, float, list[Dip]]:
    """The values (n_sectors, n_w, d, d) without negative weight, its share, and the dips filled."""
    w = sectors[0].w
    data = np.array([sector.data for sector in sectors], order="C")
    rho = spectrum(data)
    levels = eigenvalues(rho)
    weights = hat_weights(w)[:, None] * levels
    # A static self-energy has a spectrum of pure rounding, half of which is negative.
    rounding = ROUNDING * hat_weights(w) @ norm(data).sum(axis=0)
    share = float(-weights[weights < 0].sum() / ((np.abs(weights).sum() + rounding) or 1))
    if share > 1 - MAX_NONCAUSAL_WEIGHT:
        raise InputError(
            "Im Sigma is positive: this is an advanced function, and a retarded one is needed; "
            "pass its conjugate transpose"
        )
    if share > MAX_NONCAUSAL_WEIGHT:
        _, worst, _ = np.unravel_index(levels.argmin(), levels.shape)
        hidden = np.einsum("...ii->...i", rho).real.min() > MAX_NONCAUSAL_WEIGHT * levels.min()
        raise InputError(
            f"the self-energy is not causal: {share:.0%} of its spectral weight is negative, and "
            f"the limit is {MAX_NONCAUSAL_WEIGHT:.0%}. Im Sigma has the eigenvalue "
            f"{-np.pi * levels.min():+.3g} at w = {w[worst]:.4g}; "
            + (
                "its diagonal looks causal, so check the off-diagonal elements, or continue it "
                "in a basis that makes it diagonal"
                if hidden
                else "that is at an edge of the window, so cut the edges off"
                if not _inner(w)[worst]
                else "check the solver's output or the analytic continuation"
            )
        )
    data, dips = repaired(w, data, levels)
    if dips:
        levels = eigenvalues(rho := spectrum(data))
    bad = levels[..., 0] < 0
    data[bad] = hermitian_part(data[bad]) - 1j * np.pi * clipped(rho[bad], 0)
    return data, abs(share), dips


def _inner(w: np.ndarray) -> np.ndarray:
    return np.abs(2 * w - w[0] - w[-1]) < _INNER * (w[-1] - w[0])


def static_part(w: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Re Sigma minus the transform of its spectrum, read across the whole window.

    The edges alone would be wrong by the 1/w tail, and many solvers are unreliable there. The
    estimate is a geometric median, which unlike a median of each element holds in any basis.
    """
    offsets, weights = _offsets(w, data), hat_weights(w)
    packed = np.ascontiguousarray((offsets.real + offsets.imag).reshape(len(w), -1).T)
    estimate, pull = packed[:, np.searchsorted(w, (w[0] + w[-1]) / 2)], weights
    away = packed - estimate[:, None]
    for _ in range(60):
        step = away @ (pull / pull.sum())
        estimate = estimate + step
        np.subtract(packed, estimate[:, None], out=away)
        squares = np.einsum("iw,iw->w", away, away)
        settled = pull is not weights and step @ step < EPS**2 * (estimate @ estimate)
        if settled or not squares.any():
            break
        pull = weights / np.sqrt(squares / squares.max() + ROUNDING**2)
    return unpacked(estimate.reshape(data.shape[1:]))


def _offsets(w: np.ndarray, data: np.ndarray) -> np.ndarray:
    return hermitian_part(data) - CauchyTransform(w).of_spectrum(data)

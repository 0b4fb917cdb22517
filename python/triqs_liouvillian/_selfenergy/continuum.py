"""A sampled self-energy as an analytic function: causal, and split into static and dynamic."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import InputError
from .._linalg import clipped, eigenvalues, hermitian_part, norm, spectrum
from .cauchy import CauchyTransform, hat_weights
from .sampled import Sampled

MAX_NONCAUSAL_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Continuum:
    """Causal values ``data`` of Sigma(w + i eta), (n_w, d, d), with their `static` part."""

    w: np.ndarray
    data: np.ndarray
    static: np.ndarray
    eta: float

    @property
    def size(self) -> int:
        return len(self.static)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Sigma(z) for Im z >= eta: linear between the samples, and their transform above them."""
        above = z.imag > self.eta
        values = interpolated(self.w, self.data, z.real)
        if above.any():
            transform = CauchyTransform(self.w, z[above] - 1j * self.eta)
            values[above] = self.static + transform(spectrum(self.data))
        return values

    @cached_property
    def kramers_kronig_defect(self) -> np.ndarray:
        """The size of Re Sigma - static - (the transform of the spectrum) at each frequency."""
        return norm(_offsets(self.w, self.data) - self.static)


def interpolated(w: np.ndarray, data: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`data` (n_w, ...) at `x`: linear, which keeps it causal, and constant beyond the grid."""
    index = np.clip(np.searchsorted(w, x, side="right") - 1, 0, len(w) - 2)
    share = np.clip((x - w[index]) / (w[index + 1] - w[index]), 0, 1)
    share = share.reshape(-1, *[1] * (data.ndim - 1))
    return (1 - share) * data[index] + share * data[index + 1]


def made_causal(sectors: Sequence[Sampled]) -> tuple[np.ndarray, float]:
    """The values (n_sectors, n_w, d, d) without negative spectral weight, and its share."""
    w = sectors[0].w
    data = np.stack([sector.data for sector in sectors])
    rho = spectrum(data)
    levels = eigenvalues(rho)
    weights = hat_weights(w)[:, None] * levels
    # A static self-energy has a spectrum of pure rounding, half of which is negative.
    rounding = 1e-9 * hat_weights(w) @ norm(data).sum(axis=0)
    share = float(-weights[weights < 0].sum() / ((np.abs(weights).sum() + rounding) or 1))
    if share > 1 - MAX_NONCAUSAL_WEIGHT:
        raise InputError(
            "Im Sigma is positive: this is an advanced function, and a retarded one is needed; "
            "pass its conjugate transpose"
        )
    if share > MAX_NONCAUSAL_WEIGHT:
        _, worst, _ = np.unravel_index(levels.argmin(), levels.shape)
        hidden = np.einsum("...ii->...i", rho).real.min() > 0.1 * levels.min()
        raise InputError(
            f"the self-energy is not causal: {share:.0%} of its spectral weight is negative, and "
            f"the limit is {MAX_NONCAUSAL_WEIGHT:.0%}. Im Sigma has the eigenvalue "
            f"{-np.pi * levels.min():+.3g} at w = {w[worst]:.4g}; "
            + (
                "its diagonal looks causal, so check the off-diagonal elements, or continue it "
                "in a basis that makes it diagonal"
                if hidden
                else "check the solver's output or the analytic continuation"
            )
        )
    bad = levels[..., 0] < 0
    data[bad] = hermitian_part(data[bad]) - 1j * np.pi * clipped(rho[bad], 0)
    return data, abs(share)


def static_part(w: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Re Sigma minus the transform of its spectrum, read across the whole window.

    The edges alone would be wrong by the 1/w tail, and many solvers are unreliable there. The
    estimate is a geometric median, which unlike a median of each element holds in any basis.
    """
    offsets, weights = _offsets(w, data), hat_weights(w)
    estimate = offsets[np.searchsorted(w, (w[0] + w[-1]) / 2)]
    pull = weights
    for _ in range(60):
        estimate = estimate + np.tensordot(pull / pull.sum(), offsets - estimate, axes=1)
        distance = norm(offsets - estimate)
        if not distance.any():
            break
        pull = weights / np.hypot(distance / distance.max(), 1e-9)
    return estimate


def _offsets(w: np.ndarray, data: np.ndarray) -> np.ndarray:
    return hermitian_part(data - CauchyTransform(w)(spectrum(data)))

"""What was done to a self-energy, and how well it went."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._continuation.fit import Fit
from .._expansion.lanczos import Chain
from .._expansion.log_chain import LogChain
from .._geometry.kmesh import default_dims, mesh_points
from .propagator import Propagator

#: How the doubt about a result's causality starts; a comparison shows it in its table instead.
NOT_CAUSAL = "the result is not causal"
#: The column in which a printed report's values start.
LABEL_WIDTH = 27


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """The checks on one interpolation. Print it. An entry that does not apply is None.

    Attributes
    ----------
    scheme : str
    expansion : Chain or LogChain
        With the parameters that were found from the data.
    levels : int
        The depth of the continued fraction.
    static : ndarray
        The static part: (d, d) in the cluster index, or (n_patches, M, M).
    rebuild_error : float
        The reconstruction error: the largest difference between the input, once made causal, and
        its own continued fraction, divided by the input's largest value.
    kramers_kronig_error : float
        The mean size of Re Sigma - static - (the Kramers-Kronig transform of Im Sigma), divided
        by the mean size of Sigma - static.
    noncausal_weight : float
        The share of the spectral weight that was negative, and was removed.
    pole_error : float
        The `error` of poles that came from a Dyson inversion.
    faint_poles : int
        How many poles hold less than 1e-10 of the weight each. They do not change Sigma, but do
        change the deep levels of `Chain`. A warning comes where that shows in A(k, w).
    causal : bool
        Whether Im Sigma_k is nowhere positive.
    max_im_sigma : float
        The largest eigenvalue of Im Sigma_k on a mesh, where causality is not guaranteed.
    warnings : tuple of str
    repair : str
        Where negative weight was repaired, and by how much that changed Sigma.
    continuation : Fit
        The maximum-entropy fit of Matsubara data.
    """

    scheme: str
    expansion: Chain | LogChain | None = None
    levels: int | None = None
    static: np.ndarray | None = None
    rebuild_error: float | None = None
    kramers_kronig_error: float | None = None
    noncausal_weight: float | None = None
    pole_error: float | None = None
    faint_poles: int | None = None
    causal: bool = True
    max_im_sigma: float | None = None
    warnings: tuple[str, ...] = ()
    repair: str | None = None
    continuation: Fit | None = None

    def __repr__(self) -> str:
        causal = "yes" if self.causal else "NO"
        rows = {
            "scheme": self.scheme,
            **({} if self.continuation is None else _fit_rows(self.continuation)),
            "expansion": self.expansion,
            "levels": self.levels,
            "static part": None if self.static is None else _summary(self.static),
            "reconstruction error": self.rebuild_error,
            "Kramers-Kronig error": self.kramers_kronig_error,
            "non-causal weight removed": self.noncausal_weight,
            "repair": self.repair,
            "error of the poles": self.pole_error,
            "poles of weight < 1e-10": (
                f"{self.faint_poles}, which can change the deep levels; compare with LogChain"
                if self.faint_poles
                else None
            ),
            "causal result": (
                f"{causal}, by construction"
                if self.max_im_sigma is None
                else f"{causal}, the largest Im Sigma_k is {self.max_im_sigma:+.2g}"
            ),
        }
        lines = [
            name.ljust(LABEL_WIDTH) + (f"{value:.2g}" if isinstance(value, float) else str(value))
            for name, value in rows.items()
            if value is not None
        ]
        lines += [
            textwrap.fill(
                text,
                100,
                initial_indent="warning".ljust(LABEL_WIDTH),
                subsequent_indent=" " * LABEL_WIDTH,
            )
            for text in self.warnings
        ]
        return "\n".join(lines)


def causality(propagator: Propagator, cure: str, doubts: list[str]) -> dict[str, Any]:
    """Search a mesh for positive Im Sigma_k, and add to `doubts` if there is any."""
    lattice, z = propagator.lattice, propagator.z
    k = mesh_points(
        [n // min(2, lattice.n_orbitals) for n in default_dims("causality", lattice.ndim)]
    )
    worst, where, violated = -np.inf, "", False
    for batch in propagator.batches(len(k)):
        im, causal = propagator.largest_im_sigma(k[batch])
        violated |= not causal.all()
        if im.max() > worst:
            i, j = np.unravel_index(im.argmax(), im.shape)
            frequency = f"{z[j].real:.3g}" if z.real.any() else f"{z[j].imag:.3g}i"
            worst, where = float(im[i, j]), f"k = {k[batch][i].round(3).tolist()}, w = {frequency}"
    if violated:
        doubts.append(
            f"{NOT_CAUSAL}: Im Sigma_k reaches {worst:+.3g} at {where}, so A(k, w) "
            f"can be negative; {cure}"
        )
    return {"causal": not violated, "max_im_sigma": worst}


def _fit_rows(fit: Fit) -> dict[str, str]:
    last = fit.n_used - 1
    return {
        "continuation": f"maximum entropy, on {fit.n_used} Matsubara frequencies",
        "residual of the fit": (
            f"{fit.misfit:.2g} of the variation of Sigma; chi^2 per point is {fit.chi2:.2g}"
        ),
        "noise of Sigma": (
            f"{fit.noise[0]:.2g} at w_n = {fit.w_n[0]:.3g}, "
            f"{fit.noise[last]:.2g} at w_n = {fit.w_n[last]:.3g}"
        ),
        "spectrum resolved": f"for |w| below {fit.resolved:.2g}",
    }


def _summary(static: np.ndarray) -> str:
    diagonal = np.einsum("...ii->...i", static).real.ravel()
    text = ", ".join(f"{value:.5g}" for value in diagonal[:8]) + ", ..." * (len(diagonal) > 8)
    if static.shape[-1] == 1:
        return text
    rest = np.abs(static * (1 - np.eye(static.shape[-1]))).max()
    return f"diagonal {text}; off it at most {rest:.2g}"

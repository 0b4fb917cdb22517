"""Signs that a sampled self-energy is not what the interpolation takes it for."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._base.errors import Message
from .._base.limits import PRINTED
from .._base.linalg import eigenvalues, norm, spectrum, trace
from .cauchy import hat_weights
from .smooth import Dip

if TYPE_CHECKING:
    from .sampled import Continuum

# Each limit is a share of the spectral weight, or of the size of the dynamic part.
_NONCAUSAL = 0.005  # more than a good solver or continuation leaves
_OUTSIDE = 0.05  # Lorentzian tails alone put less outside a window
_COARSE = 0.4  # what a line through its neighbours misses of a peak about one step wide
_KRAMERS_KRONIG = 0.1  # the grid and the window alone explain less
_EDGE = 0.5  # locally they explain more, but not half of Sigma
_ALIKE = 0.02  # what a window and a grid leave between two numbers that should be equal
_OUTER = 0.8  # of the half window: beyond it lie the tails
_CONSTANT = 0.3, 1e-4  # a damping matters above these shares of the tails', and of the window
_GROWTH = 2  # from its least size out to the edge: a true self-energy falls off like 1 / w
_CUTS = 0.85 ** np.arange(1, 11)  # shares of the window to try, down to a fifth
_FEWEST = 20  # points that a cut must leave, for the checks on them to mean anything


def kramers_kronig_error(sectors: Sequence["Continuum"]) -> float:
    """The mean defect of the Kramers-Kronig relation, over the mean size of the dynamic part."""
    weights = hat_weights(sectors[0].w)
    defect = sum(sector.kramers_kronig_defect for sector in sectors)
    return float(weights @ defect / (weights @ _dynamic_size(sectors) or 1))


def repair_summary(dips: Sequence[Dip]) -> str | None:
    """Where negative weight was filled, and what that changed; None if nowhere."""
    if not dips:
        return None
    dip = min(dips, key=lambda dip: (not dip.serious, max(dip.low, -dip.high, 0), -dip.depth))
    others = len({(other.low, other.high) for other in dips}) - 1
    return (
        f"Im Sigma reached {dip.depth:+.2g} from w = {dip.low:.3g} to {dip.high:.3g}, beside a "
        f"damping of {dip.damping:.2g}, and filling that changed Sigma by {dip.change:.2g}"
    ) + f" ({others} more filled, by up to {max(d.change for d in dips):.2g})" * bool(others)


def sampled_doubts(
    sectors: Sequence["Continuum"], removed: float, dips: Sequence[Dip]
) -> list[str]:
    """Warnings about real-frequency data, of whose weight the share `removed` was negative."""
    doubts = []
    share = f"{removed:.1%} of its spectral weight was negative and has been removed"
    signs = [share] * (removed > _NONCAUSAL)
    if any(dip.serious for dip in dips):
        signs.append(str(repair_summary(dips)))
    if signs:
        doubts.append(
            f"the input is not causal: {'. '.join(signs)}; "
            "check the solver's output or the analytic continuation"
        )
    w = sectors[0].w
    rho, size = _total_spectrum(sectors), _dynamic_size(sectors)
    if (hat_weights(w) @ size) <= 2 * PRINTED * hat_weights(w) @ sum(norm(s.data) for s in sectors):
        return doubts  # static
    if _looks_like_green(sectors):
        doubts.append(
            "the input has unit spectral weight and no static part, like a Green's function; "
            "check that it is the self-energy (one at U = 2, less its Hartree term, looks the same)"
        )
    floor = _constant_damping(sectors)
    if floor:
        cause = (
            f"Im Sigma tends to {-floor:.2g} at both ends of the window, as when a solver returns "
            "Sigma - i eta"
        )
        cure = "if so, pass $eta and $includes_eta, or the broadening counts twice"
        doubts.append(Message(cause, cure, eta=float(f"{floor:.2g}"), includes_eta=True))
        rho = rho - floor / np.pi * sum(sector.size for sector in sectors)
    found = [_window_doubt(w, rho), _grid_doubt(w, rho, sectors[0]._eta)]
    if not floor and not any(found):  # each of these breaks the relation, and is the better hint
        found.append(_kramers_kronig_doubt(sectors, size))
    if not floor and not found[1] and any(found) and (wild := _wild_edges(sectors, size)):
        found = [wild]
    return doubts + [doubt for doubt in found if doubt]


def _total_spectrum(sectors: Sequence["Continuum"]) -> np.ndarray:
    return np.sum([-trace(sector.data).imag / np.pi for sector in sectors], axis=0)


def _wild_edges(sectors: Sequence["Continuum"], size: np.ndarray) -> str | None:
    """A warning if Sigma grows towards the edges, and a narrower window passes every check."""
    w, passed = sectors[0].w, []
    if not w[0] < 0 < w[-1] or size[[0, -1]].max() < _GROWTH * size.min():
        return None
    for share in _CUTS:
        low, high = (float(f"{share * edge:.2g}") for edge in w[[0, -1]])
        if np.count_nonzero((w >= low) & (w <= high)) < _FEWEST:
            break
        cut = [sector._between(low, high) for sector in sectors]
        inside = _dynamic_size(cut)
        if _window_doubt(cut[0].w, _total_spectrum(cut)) or _kramers_kronig_doubt(cut, inside):
            continue
        edge = sum(norm(s.data[[0, -1]] - c.static) for s, c in zip(sectors, cut, strict=True))
        if (edge > _GROWTH * inside[[0, -1]]).any():
            passed.append((kramers_kronig_error(cut), low, high, np.max(edge) > inside.max()))
    if not passed:
        return None
    _, low, high, above_all = min(passed)
    return (
        "Sigma grows towards the edges of its window, where it should fall off, which spoils the "
        f"static part and the moments; cut the edges off, and keep w from {low:g} to {high:g}"
    ) + ", or use a wider window if true spectral weight lies beyond them" * (not above_all)


def _dynamic_size(sectors: Sequence["Continuum"]) -> np.ndarray:
    """|Sigma - static| by frequency, kept above the rounding of a static self-energy."""
    return np.sum([norm(s.data - s.static) + PRINTED * norm(s.data) for s in sectors], axis=0)


def _looks_like_green(sectors: Sequence["Continuum"]) -> bool:
    for sector in sectors:
        weight = np.tensordot(hat_weights(sector.w), spectrum(sector.data), axes=1)
        static = np.abs(sector.static).max() > _ALIKE * np.abs(sector.data).max()
        if static or np.abs(eigenvalues(weight) - (1 - _ALIKE / 2)).max() > 1.25 * _ALIKE:
            return False
    return True


def _constant_damping(sectors: Sequence["Continuum"]) -> float:
    """The constant to which -Im Sigma tends in every orbital, or 0 if it falls off.

    Away from the spectrum, Im Sigma(w + i eta) is eta times the slope of Re Sigma. What is left
    of it near the edges, in the least damped orbital, is the constant if it is flat.
    """
    w = sectors[0].w
    outer = np.abs(2 * w - w[0] - w[-1]) > _OUTER * (w[-1] - w[0])
    outer[[0, -1]] = False
    if outer.sum() < 6:
        return 0.0
    levels, vectors = np.linalg.eigh(
        [spectrum(sector.data[outer]).mean(axis=0) for sector in sectors]
    )
    quietest = int(levels[:, 0].argmin())
    orbital = vectors[quietest, :, 0]
    sigma = orbital.conj() @ sectors[quietest].data @ orbital
    damping = -sigma.imag[outer]
    terms = np.stack([np.ones(outer.sum()), np.gradient(sigma.real, w)[outer]], axis=1)
    fit = np.linalg.lstsq(terms, damping, rcond=None)[0]
    flat = np.median(np.abs(terms @ fit - damping)) < _ALIKE * fit[0]
    significant = fit[0] > max(
        *np.multiply(_CONSTANT, [damping.min(), np.ptp(w)]), sectors[0]._eta / 2
    )
    if not (flat and significant):
        return 0.0
    least = min(np.pi * eigenvalues(spectrum(sector.data)).min() for sector in sectors)
    return float(fit[0]) if least > (1 - 5 * _ALIKE) * fit[0] else 0.0


def _window_doubt(w: np.ndarray, rho: np.ndarray) -> str | None:
    weights = hat_weights(w) * np.abs(rho)
    if not weights.any():
        return None
    center = weights @ w / weights.sum()
    # The weight of a tail that goes on as 1 / w**2.
    outside = np.abs(rho[[0, -1]]) @ np.abs(w[[0, -1]] - center)
    if outside <= _OUTSIDE * weights.sum():
        return None
    return (
        f"the window from {w[0]:g} to {w[-1]:g} cuts off spectral weight, roughly "
        f"{outside / (outside + weights.sum()):.0%} of it, so the static part and the moments "
        "of Sigma are uncertain; compute Sigma on a wider window"
    )


def _grid_doubt(w: np.ndarray, rho: np.ndarray, eta: float) -> str | None:
    share = (w[1:-1] - w[:-2]) / (w[2:] - w[:-2])
    missed = np.abs(rho[1:-1] - (1 - share) * rho[:-2] - share * rho[2:]) * hat_weights(w)[1:-1]
    if missed.sum() <= _COARSE * hat_weights(w) @ np.abs(rho):
        return None
    where, step = w[1 + missed.argmax()], hat_weights(w)[1 + missed.argmax()]
    return (
        f"the grid is too coarse for the peaks of Im Sigma: its step is {step:.3g} at "
        f"w = {where:.3g}, and eta = {eta:g}; use a finer grid (a step below eta / 2), or `Poles`"
    )


def _kramers_kronig_doubt(sectors: Sequence["Continuum"], size: np.ndarray) -> str | None:
    w, weights = sectors[0].w, hat_weights(sectors[0].w)
    defect = weights * sum(sector.kramers_kronig_defect for sector in sectors)
    margin = 0.05 * (w[-1] - w[0])
    edges = [w <= w[0] + margin, w >= w[-1] - margin]
    inner = ~(edges[0] | edges[1])
    if defect[inner].sum() > _KRAMERS_KRONIG * (weights * size)[inner].sum():
        return (
            f"Re Sigma and Im Sigma break the Kramers-Kronig relation by "
            f"{kramers_kronig_error(sectors):.0%}: peaks fall between the grid points or outside "
            "the window, or the static part is wrong; check the solver's output"
        )
    # A pole that the grid misses is local, and can be small against all the rest.
    local = inner & (defect > _EDGE * weights * np.maximum(size, np.average(size, weights=weights)))
    if (local[:-2] & local[1:-1] & local[2:]).any():
        return (
            f"Re Sigma has a pole near w = {w[np.where(local, defect / weights, 0).argmax()]:.3g} "
            "whose peak in Im Sigma the grid misses, so it cannot disperse, and Matsubara "
            "frequencies and densities lack it; take Sigma at a larger eta, or pass `Poles`"
        )
    if any(defect[edge].sum() > _EDGE * (weights * size)[edge].sum() for edge in edges):
        return (
            "the input breaks the Kramers-Kronig relation at the edges of its window, and so will "
            "the result there; cut the edges off, or check the solver's output"
        )
    return None

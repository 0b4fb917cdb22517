"""Line plots. Those that take a `Comparison` draw one curve for each of its results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._base.checks import one_of
from .._base.errors import InputError
from .._geometry.zone import Zone, as_list
from .._observables.spectra import QUANTITIES, chosen_orbitals, default_center, is_causal
from .._observables.uncertainty import dos_uncertainty
from .._result import Result
from . import _canvas as canvas
from ._canvas import is_signed

_DECADES = 6  # at most, on a logarithmic axis


def edc(
    result: Any,
    points: Any = None,
    *,
    quantity: str = "spectral",
    w_range: Sequence[float] | None = None,
    orbitals: Any = None,
    scale: str = "linear",
    uncertainty: bool = False,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A(k, w), or another quantity, against frequency. Non-causal stretches have a grey ground.

    Parameters
    ----------
    points : str or list, optional
        A point, or a list of points. The default is the corners of the lattice's usual path,
        and for a comparison the second of them (X on a square lattice).
    quantity, w_range, orbitals, scale
        As for `path`.
    uncertainty : bool
        Whether to draw a band of plus and minus `Result.uncertainty` round each spectrum.
    """
    results, log = canvas.titled(result, block), canvas.is_log(scale)
    errors = _errors_for(uncertainty, quantity)
    last = list(results.values())[-1]
    chosen = labelled_points(last._block.zone, points, several=len(results) == 1)
    w, curves = canvas.frequencies(last, w_range), []
    for name, one in results.items():
        shown = one.at(w)
        if uncertainty:
            errors.extend(shown.uncertainty(np.array([k for _, k in chosen]), orbitals=orbitals))
        for label, k in chosen:
            values = shown.edc(k, quantity=quantity, orbitals=orbitals)
            causal = is_causal(shown._block.propagator, k[None])[0]
            parts = [name] if len(chosen) == 1 and name else [name, label]
            curves.append((", ".join(filter(None, parts)), values, causal))
    ax = _draw(ax, w, curves, log, is_signed(quantity), errors)
    if len(chosen) == 1 and len(results) > 1:
        canvas.legend(ax, title=rf"$\mathbf{{k}}$ = {chosen[0][0]}")
    ax.set(xlabel=r"$\omega$", ylabel=canvas.symbol(quantity))
    return ax


def mdc(
    result: Any,
    points: Any = None,
    w: complex = 0.0,
    *,
    quantity: str = "spectral",
    orbitals: Any = None,
    scale: str = "linear",
    n_k: int = 1201,
    uncertainty: bool = False,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A(k, w), or another quantity, along a path at one frequency.

    Parameters
    ----------
    points, w, quantity, orbitals, n_k
        As for `Result.mdc`.
    scale
        As for `path`.
    uncertainty
        As for `edc`.
    """
    log, curves, errors = canvas.is_log(scale), [], _errors_for(uncertainty, quantity)
    for name, one in canvas.titled(result, block).items():
        cut = one.mdc(points, w, quantity=quantity, orbitals=orbitals, n_k=n_k)
        curves.append((name, cut.values, cut.causal))
        if uncertainty:
            errors.append(one.at(w).uncertainty(cut.k, orbitals=orbitals)[:, 0])
    ax = _draw(ax, cut.distance, curves, log, is_signed(quantity), errors)
    canvas.frame_path(ax, cut.ticks, cut.labels, "k")
    ax.set_ylabel(canvas.symbol(quantity, w))
    return ax


def dos(
    result: Any,
    *,
    w_range: Sequence[float] | None = None,
    orbitals: Any = None,
    kmesh: Any = None,
    scale: str = "linear",
    uncertainty: bool = False,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of states; for one result with several orbitals, also that of each.

    Parameters
    ----------
    orbitals, kmesh
        As for `Result.dos`.
    w_range, scale
        As for `path`.
    uncertainty : bool
        Whether to draw a band of the expected error round the total. It is found as in
        `Result.uncertainty`, but after the sum over k, in which errors may cancel.
    """
    results, log = canvas.titled(result, block), canvas.is_log(scale)
    errors = _errors_for(uncertainty, "spectral")
    w, curves = canvas.frequencies(list(results.values())[-1], w_range), []
    for name, one in results.items():
        shown = one.at(w)
        values = shown.dos(kmesh, orbitals=orbitals, summed=False)
        if uncertainty:
            errors.append(dos_uncertainty(shown._block, kmesh, orbitals))
        columns = [(name, values.sum(axis=1))]
        if len(results) == 1 and values.shape[1] > 1:
            parts = dict(zip(orbital_labels(one, orbitals), values.T, strict=True))
            columns = [("total", values.sum(axis=1)), *merged(parts).items()]
        curves += [(label, y, y >= -1e-9 * np.abs(y).max()) for label, y in columns]
    ax = _draw(ax, w, curves, log, signed=False, errors=errors)
    ax.set(xlabel=r"$\omega$", ylabel=r"$A_\mathrm{loc}(\omega)$")
    return ax


def rays(
    result: Any,
    center: Any = None,
    *,
    angles: Sequence[float] | None = None,
    w: complex = 0.0,
    normal: Sequence[int] | None = None,
    orbitals: Any = None,
    normalized: bool = False,
    scale: str = "linear",
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The largest A(k, w) along rays from a centre, against their angle.

    Parameters
    ----------
    center, angles, w, normal, orbitals
        As for `Result.ray_maxima`.
    normalized : bool
        Whether to divide each curve by its largest value.
    scale
        As for `path`.
    """
    log, curves = canvas.is_log(scale), []
    for name, one in canvas.titled(result, block).items():
        found = one.ray_maxima(center, angles, w=w, normal=normal, orbitals=orbitals)
        causal = is_causal(one.at(w)._block.propagator, found.k)[:, 0]
        unit = (np.abs(found.values).max() or 1) if normalized else 1
        curves.append((name, found.values / unit, causal))
    start = default_center(one._block) if center is None else center
    label = canvas.as_typed(one._block.zone.point(start, "center")[0])
    ax = _draw(ax, found.angle, curves, log, signed=False)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 6, 9, 10]))
    ax.set_xlabel(f"angle round {label} (degrees)")
    ax.set_ylabel(f"max {canvas.symbol('spectral', w)}" + ", normalised" * bool(normalized))
    return ax


def orbital_labels(result: Result, orbitals: Any) -> list[str]:
    """The names of the chosen orbitals where these tell them apart, and else their numbers."""
    names = result.lattice.orbital_names
    return [
        canvas.as_typed(names[i])
        if names[i].strip("*") and names.count(names[i]) == 1
        else f"orbital {i}"
        for i in chosen_orbitals(result._block.propagator, orbitals)
    ]


def merged(curves: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Curves that symmetry makes equal, as one with all their names: one would hide the other."""
    groups: list[tuple[list[str], np.ndarray]] = []
    for name, curve in curves.items():
        for names, known in groups:
            if np.abs(known - curve).max() <= 1e-3 * np.abs(known).max():
                names.append(name)
                break
        else:
            groups.append(([name], curve))
    return {", ".join(names): curve for names, curve in groups}


def finish_curves(ax: Axes, values: np.ndarray, log: bool, signed: bool) -> None:
    """Set the vertical axis for these values, and add a legend if any curve has a name."""
    top = np.abs(values).max() or 1.0
    if log and signed:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(top) - 2))
    elif log and values.max() > 0:
        ax.set_yscale("log")
        if values.min() < top / 10**_DECADES:
            ax.set_ylim(top / 10**_DECADES, 2 * top)
    elif values.min() < -1e-9 * top:
        ax.axhline(0, color="k", linewidth=0.5)
    elif not signed:
        # Through a sticky edge and not a limit, so that a later curve can still widen the axis.
        ax.update_datalim([(0, 0)], updatex=False)
        ax.lines[-1].sticky_edges.y.append(0)
        ax.autoscale_view()
    if ax.get_legend_handles_labels()[1]:
        canvas.legend(ax)


def _errors_for(uncertainty: bool, quantity: str) -> list[np.ndarray]:
    """An empty list for the curves' errors. A quantity that has none is refused."""
    if uncertainty and one_of(quantity, "quantity", QUANTITIES) != "spectral":
        raise InputError(
            f"only the spectrum has an error bar, and `quantity` is {quantity!r}; leave that out, "
            "or `uncertainty`"
        )
    return []


def _draw(
    ax: Any,
    x: np.ndarray,
    curves: list[tuple[str, Any, Any]],
    log: bool,
    signed: bool,
    errors: Sequence[np.ndarray] = (),
) -> Axes:
    """Draw (label, values, causal) for each curve, and `errors` round as many as they are."""
    ax = canvas.one_axes(ax)
    for n, (label, values, causal) in enumerate(curves):
        if not causal.all():
            hidden = np.ma.array(values, mask=causal)
            ax.plot(x, hidden, color=canvas.NONCAUSAL, linewidth=5, alpha=0.6, zorder=1)
        (line,) = ax.plot(x, values, label=canvas.curve_label(label), linewidth=1.3)
        if n < len(errors):
            # The true spectrum is not negative.
            low, high = np.maximum([values - errors[n], values + errors[n]], 0)
            ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    if not all(causal.all() for _, _, causal in curves):
        ax.plot([], [], color=canvas.NONCAUSAL, linewidth=5, alpha=0.6, label="not causal")
    ax.margins(x=0)
    drawn = [values for _, values, _ in curves]
    tops = [values + error for values, error in zip(drawn, errors, strict=False)]
    finish_curves(ax, np.array(drawn + tops), log, signed)
    if errors and ax.get_yscale() == "log":  # a band's lower edge may come arbitrarily near zero
        least = np.min(drawn, where=np.array(drawn) > 0, initial=np.max(tops))
        ax.set_ylim(max(least / 2, np.max(tops) / 10**_DECADES), 2 * np.max(tops))
    return ax


def labelled_points(zone: Zone, points: Any, several: bool) -> list[tuple[str, np.ndarray]]:
    """The labels and coordinates of one point or of a list of them."""
    if points is None:
        path = zone.path(None, 2)
        corners = dict(zip(path.labels, path.k[np.isin(path.distance, path.ticks)], strict=True))
        return list(corners.items())[slice(None) if several else slice(1, 2)]
    listed = as_list(points)
    if not listed:
        raise InputError("`points` is empty; give a point, or a list of points")
    if zone.ndim > 1 and all(isinstance(x, int | float | np.number) for x in listed):
        listed = [points]
    elif len(listed) == 2 and isinstance(listed[0], str) and listed[0] not in zone.spellings:
        listed = listed if isinstance(listed[1], str) else [points]  # one point with its label
    found = (zone.point(point, "points") for point in listed)
    return [(canvas.as_typed(label), k) for label, k in found]

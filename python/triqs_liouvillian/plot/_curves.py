"""Line plots. Those that take a `Comparison` draw one curve for each of its results."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._base.checks import one_of
from .._base.errors import InputError
from .._geometry.zone import Zone, as_list
from .._observables.photoemission import Photoemission
from .._observables.spectra import QUANTITIES, chosen_orbitals, default_center, is_causal
from .._observables.uncertainty import dos_uncertainty
from .._result import Result
from . import _canvas as canvas
from ._colors import NONCAUSAL, is_signed
from ._exact import Table
from ._keys import EXACT, curve_label, ink, legend_on_top, line_styles
from ._labels import Units, as_typed

_DECADES = 6  # at most, on a logarithmic axis
_BAND: dict[str, Any] = {"alpha": 0.25, "linewidth": 0}


class Curve(NamedTuple):
    """One line. `name` is that of its result, which decides the style, or else empty."""

    name: str
    label: str
    x: np.ndarray
    values: np.ndarray
    causal: np.ndarray
    error: np.ndarray | None = None


def edc(
    result: Any,
    points: Any = None,
    *,
    quantity: str | Photoemission = "spectral",
    w_range: Sequence[float] | None = None,
    orbitals: Any = None,
    scale: str = "linear",
    uncertainty: bool = False,
    energy_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A(k, w), or another quantity, against frequency. Non-causal stretches have a grey ground.

    Parameters
    ----------
    points : str or list, optional
        A point, or a list of points. The default is the corners of the lattice's usual path,
        and for a comparison the second of them (X on a square lattice).
    quantity, w_range, orbitals, scale, energy_unit
        As for `path`.
    uncertainty : bool
        Whether to draw a band of plus and minus `Result.uncertainty` round each spectrum.
    """
    results = canvas.named(result, block)
    return draw_edc(
        results, None, ax, points, quantity, w_range, orbitals, scale, uncertainty, energy_unit
    )


def draw_edc(
    results: dict[str, Result],
    exact: Table | None,
    ax: Any,
    points: Any = None,
    quantity: str | Photoemission = "spectral",
    w_range: Sequence[float] | None = None,
    orbitals: Any = None,
    scale: str = "linear",
    uncertainty: bool = False,
    energy_unit: str | None = None,
) -> Axes:
    """`edc` of the `results`, and of a table of `exact` values."""
    log, last = canvas.is_log(scale), list(results.values())[-1]
    units, several = Units.of(last.cluster, energy_unit), len(results) > 1 or exact is not None
    _check_error_bar(uncertainty, quantity)
    chosen = labelled_points(last._block.zone, points, several=not several)
    w, curves = canvas.frequencies(last, w_range, quantity), []

    def add(name: str, point: str, *data: Any) -> None:
        label = ", ".join(filter(None, [units.title(name), point * (len(chosen) > 1 or not name)]))
        curves.append(Curve(name * (len(chosen) == 1), label, *data))

    if exact is not None:
        exact = exact.within(w)
        for point, k in chosen:
            add(EXACT, point, exact.w, exact.at(k, point), np.ones(len(exact.w), bool))
    for name, one in results.items():
        shown, momenta = one.at(w), np.array([k for _, k in chosen])
        errors = shown.uncertainty(momenta, orbitals=orbitals) if uncertainty else None
        for n, (point, k) in enumerate(chosen):
            values = shown.edc(k, quantity=quantity, orbitals=orbitals)
            causal = is_causal(shown._block.propagator, k[None])[0]
            add(name, point, w, values, causal, None if errors is None else errors[n])
    title = rf"$\mathbf{{k}}$ = {chosen[0][0]}" if len(chosen) == 1 and "" not in results else None
    ax = _draw(ax, curves, log, is_signed(quantity), title)
    ax.set(xlabel=units.label(), ylabel=units.quantity(quantity))
    return ax


def mdc(
    result: Any,
    points: Any = None,
    w: complex = 0.0,
    *,
    quantity: str | Photoemission = "spectral",
    orbitals: Any = None,
    scale: str = "linear",
    n_k: int = 1201,
    uncertainty: bool = False,
    energy_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A(k, w), or another quantity, along a path at one frequency.

    Parameters
    ----------
    points, w, quantity, orbitals, n_k
        As for `Result.mdc`.
    scale, energy_unit
        As for `path`.
    uncertainty
        As for `edc`.
    """
    results, log, curves = canvas.named(result, block), canvas.is_log(scale), []
    units = _units(results, energy_unit)
    _check_error_bar(uncertainty, quantity)
    for name, one in results.items():
        cut = one.mdc(points, w, quantity=quantity, orbitals=orbitals, n_k=n_k)
        error = one.at(w).uncertainty(cut.k, orbitals=orbitals)[:, 0] if uncertainty else None
        curves.append(Curve(name, units.title(name), cut.distance, cut.values, cut.causal, error))
    ax = _draw(ax, curves, log, is_signed(quantity))
    canvas.frame_path(ax, cut.ticks, cut.labels)
    ax.set_ylabel(units.quantity(quantity, w))
    return ax


def dos(
    result: Any,
    *,
    w_range: Sequence[float] | None = None,
    orbitals: Any = None,
    kmesh: Any = None,
    scale: str = "linear",
    uncertainty: bool = False,
    energy_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of states; for one result with several orbitals, also that of each.

    Parameters
    ----------
    orbitals, kmesh
        As for `Result.dos`.
    w_range, scale, energy_unit
        As for `path`.
    uncertainty : bool
        Whether to draw a band of the expected error round the total. It is found as in
        `Result.uncertainty`, but after the sum over k, in which errors may cancel.
    """
    results, log = canvas.named(result, block), canvas.is_log(scale)
    units = _units(results, energy_unit)
    w, curves = canvas.frequencies(list(results.values())[-1], w_range), []
    for name, one in results.items():
        shown = one.at(w)
        values = shown.dos(kmesh, orbitals=orbitals, summed=False)
        error = dos_uncertainty(shown._block, kmesh, orbitals) if uncertainty else None
        columns = [(name, units.title(name), values.sum(axis=1), error)]
        if len(results) == 1 and values.shape[1] > 1:
            parts = merged(dict(zip(orbital_labels(one, orbitals), values.T, strict=True)))
            columns = [("", "total", values.sum(axis=1), error)]
            columns += [("", label, y, None) for label, y in parts.items()]
        for owner, label, y, band in columns:
            curves.append(Curve(owner, label, w, y, y >= -1e-9 * np.abs(y).max(), band))
    ax = _draw(ax, curves, log, signed=False)
    ax.set(xlabel=units.label(), ylabel=units.label(r"A_\mathrm{loc}(\omega)", -1))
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
    energy_unit: str | None = None,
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
    scale, energy_unit
        As for `path`.
    """
    results, log, curves = canvas.named(result, block), canvas.is_log(scale), []
    units = _units(results, energy_unit)
    for name, one in results.items():
        found = one.ray_maxima(center, angles, w=w, normal=normal, orbitals=orbitals)
        causal = is_causal(one.at(w)._block.propagator, found.k)[:, 0]
        unit = (np.abs(found.values).max() or 1) if normalized else 1
        curves.append(Curve(name, units.title(name), found.angle, found.values / unit, causal))
    start = default_center(one._block) if center is None else center
    label = as_typed(one._block.zone.point(start, "center")[0])
    ax = _draw(ax, curves, log, signed=False)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 6, 9, 10]))
    ax.set_xlabel(f"angle round {label} (degrees)")
    height = units.quantity("spectral", w, pure=normalized)
    ax.set_ylabel(f"max {height}" + ", normalised" * bool(normalized))
    return ax


def orbital_labels(result: Result, orbitals: Any) -> list[str]:
    """The names of the chosen orbitals where these tell them apart, and else their numbers."""
    names = result.lattice.orbital_names
    return [
        as_typed(names[i]) if names[i].strip("*") and names.count(names[i]) == 1 else f"orbital {i}"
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


def scale_curves(ax: Axes, values: np.ndarray, log: bool, signed: bool) -> None:
    """Set the vertical axis for these values."""
    top = np.abs(values).max() or 1.0
    if log and signed:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(top) - 2))
    elif log and values.max() > 0:
        ax.set_yscale("log")
        if values.min() < top / 10**_DECADES:
            ax.set_ylim(top / 10**_DECADES, 2 * top)
    elif values.min() < -1e-9 * top:
        ax.axhline(0, color=ink(), linewidth=0.5)
    elif not signed:
        # Through a sticky edge and not a limit, so that a later curve can still widen the axis.
        ax.update_datalim([(0, 0)], updatex=False)
        ax.lines[-1].sticky_edges.y.append(0)
        ax.autoscale_view()


def _units(results: dict[str, Result], energy_unit: str | None) -> Units:
    return Units.of(next(iter(results.values())).cluster, energy_unit)


def _check_error_bar(uncertainty: bool, quantity: str | Photoemission) -> None:
    if uncertainty and isinstance(quantity, Photoemission):
        raise InputError(
            "only the spectrum has an error bar, and not its photoemission intensity; leave out "
            "`quantity`, or `uncertainty`"
        )
    if uncertainty and one_of(quantity, "quantity", QUANTITIES) != "spectral":
        raise InputError(
            f"only the spectrum has an error bar, and `quantity` is {quantity!r}; leave that out, "
            "or `uncertainty`"
        )


def _draw(ax: Any, curves: list[Curve], log: bool, signed: bool, title: str | None = None) -> Axes:
    """Draw the curves with their bands, and a legend that has this `title`."""
    ax, tops = canvas.one_axes(ax), []
    grey: dict[str, Any] = {"color": NONCAUSAL, "linewidth": 5, "alpha": 0.6, "zorder": 1}
    for curve, style in zip(curves, line_styles(curve.name for curve in curves), strict=True):
        _, label, x, values, causal, error = curve
        if not causal.all():
            ax.plot(x, np.ma.array(values, mask=causal), **grey)
        if error is not None:  # a key to the band alone would not say what it lies round
            label = label or "spectrum"
        (line,) = ax.plot(x, values, label=curve_label(label), **style)
        if error is not None:
            # The true spectrum is not negative.
            low, high = np.maximum([values - error, values + error], 0)
            band = ax.fill_between(x, low, high, color=line.get_color(), **_BAND)
            tops.append(high)
    if len(tops) > 1:  # the key stands for all bands, and so has the colour of none
        band = ax.fill_between([], [], color=ink(), **_BAND)
    if tops:
        band.set_label("\N{PLUS-MINUS SIGN} expected error")
    if not all(curve.causal.all() for curve in curves):
        ax.plot([], [], label="not causal", **grey)
    ax.margins(x=0)
    drawn = np.concatenate([curve.values for curve in curves])
    scale_curves(ax, np.concatenate([drawn, *tops]), log, signed)
    if tops and ax.get_yscale() == "log":  # a band's lower edge may come arbitrarily near zero
        least = np.min(drawn, where=drawn > 0, initial=np.max(tops))
        ax.set_ylim(max(least / 2, np.max(tops) / 10**_DECADES), 2 * np.max(tops))
    legend_on_top(ax, title)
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
    return [(as_typed(label), k) for label, k in found]

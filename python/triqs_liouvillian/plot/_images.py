"""Figures over the zone or along a path: spectra, the occupation and the stability."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm

from .._base.checks import one_of, real_number
from .._base.errors import InputError
from .._base.limits import within_limit
from .._geometry.symmetry import integer_box
from .._geometry.zone import Path, Plane
from .._observables.photoemission import Photoemission
from .._observables.reliability import STABILITY_LIMIT
from .._observables.spectra import MAP_SIZE, Cut, at_frequency, chosen_orbitals, over_plane
from .._result import Result
from .._selfenergy.cauchy import interpolated
from . import _canvas as canvas
from ._colors import Colors, add_colorbar, color_scale, is_signed, plain_scale
from ._curves import orbital_labels, scale_curves
from ._keys import curve_label, legend_on_top
from ._labels import Units

_COARSE = 400  # a map with fewer points an axis is interpolated, so that it shows no pixels
_MOST_ZONES = 12  # across a map
_ROWS = 600  # a coarser frequency grid is refined linearly, so that it shows no steps


def path(
    result: Any,
    points: Any = None,
    *,
    quantity: str | Photoemission = "spectral",
    w_range: Sequence[float] | None = None,
    orbitals: Any = None,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    colorbar: bool = True,
    n_k: int = 601,
    energy_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A(k, w), or another quantity, along a path. It is grey where the result is not causal.

    Parameters
    ----------
    points, quantity, orbitals, n_k
        As for `Result.path`. A `Photoemission` as `quantity` draws the measured intensity I.
    w_range : (float, float), optional
        By default, the part of the result's frequencies that holds the spectrum.
    scale : {"linear", "log"}
    limits : (float, float), optional
        The ends of the colour scale. By default only the tips of the sharpest peaks run over it,
        and the bar then ends in an arrow. A log scale spans four decades at most.
    cmap : str, optional
        The name of a Matplotlib colour map. Without it and `limits`, low values get more of the
        colours where sharp peaks would leave the other bands dark, as the bar shows.
    colorbar : bool
    energy_unit : str, optional
        The unit of the input's energies, for the labels; nothing is converted. "eV" gives
        "ω (eV)" and "A (1/eV)". A single letter such as "t", or mathtext such as "$t_1$", is an
        energy of the model, and gives "ω / t" and "t A".
    """
    result = canvas.one_block(result, block)
    units = Units.of(result.cluster, energy_unit)
    shown = result.at(canvas.frequencies(result, w_range, quantity))
    cut = shown.path(points, quantity=quantity, orbitals=orbitals, n_k=n_k)
    colors = color_scale([cut.values[cut.causal]], is_signed(quantity), scale, limits, cmap)
    ax = canvas.one_axes(ax)
    draw_path(ax, cut, colors, units)
    if colorbar:
        add_colorbar(ax, colors, units.quantity(quantity))
    return ax


def zone_map(
    result: Any,
    w: complex = 0.0,
    *,
    quantity: str | Photoemission = "spectral",
    orbitals: Any = None,
    center: Any = "G",
    normal: Sequence[int] | None = None,
    quadrant: bool = False,
    zones: float = 1,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    colorbar: bool = True,
    n_k: int = MAP_SIZE,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A(k, w), or another quantity, over the zone at one frequency.

    Parameters
    ----------
    w, quantity, orbitals, center, normal, quadrant, n_k
        As for `Result.zone_map`.
    zones : float
        The width of the map, in zones. Above 1, their borders are drawn. Only a `Photoemission`
        differs from zone to zone.
    scale, limits, cmap, colorbar, energy_unit
        As for `path`.
    length_unit : str, optional
        The unit of the lattice's vectors, such as "angstrom". The axes are then the Cartesian k in
        its inverse, and otherwise k / π.
    """
    result = canvas.one_block(result, block)
    units = Units.of(result.cluster, energy_unit, length_unit)
    zone = result._block.zone.plane(center, normal)
    plane = _widened(zone, zones := real_number(zones, "zones", at_least=1))
    found = over_plane(at_frequency(result._block, w), plane, quantity, orbitals, n_k, quadrant)
    colors = color_scale([found.values[found.causal]], is_signed(quantity), scale, limits, cmap)
    ax = canvas.zone_axes(ax, plane, quadrant)
    draw_map(ax, plane, quadrant, np.ma.array(found.values, mask=~found.causal), colors, units)
    if zones > 1:
        _draw_borders(ax, zone, zones, colors, units)
    if colorbar:
        add_colorbar(ax, colors, units.quantity(quantity, w))
    return ax


def _widened(zone: Plane, zones: float) -> Plane:
    """`zone` with the rectangle round so many of it as its outline."""
    if zones == 1:
        return zone
    within_limit(zones, _MOST_ZONES, "zones across a map", "lower `zones`")
    plane, middle = copy(zone), zone.xy(zone.center)
    half = zones * (zone.bounds(False)[1] - middle)
    plane.outline = middle + half * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    return plane


def _draw_borders(ax: Axes, zone: Plane, zones: float, colors: Colors, units: Units) -> None:
    """Outline the zones round the plane's reciprocal lattice, wherever the map has its centre."""
    periods, middle = zone.xy(zone.periods), zone.xy(zone.center)
    nearest = np.rint(middle @ np.linalg.inv(periods))
    centres = (nearest + integer_box([int(zones) + 2] * 2)) @ periods
    cells = (zone.outline - middle + centres[:, None]) / units.k_unit
    style: dict[str, Any] = {"facecolors": "none", "linewidths": 0.4, "alpha": 0.4}
    ax.add_collection(PolyCollection(list(cells), edgecolors=_rule(colors), **style), autolim=False)


def _rule(colors: Colors) -> str:
    """The colour of a line that shows against the scale's zero."""
    dark = sum(colors.cmap(float(colors.norm(max(colors.norm.vmin or 0, 0))))[:3]) < 1.5
    return "w" if dark else "k"


def draw_path(ax: Axes, cut: Cut, colors: Colors, units: Units) -> None:
    """Paint `cut`, whose frequencies ascend."""
    w, values, noncausal = cut.w, cut.values.T, ~cut.causal.T
    if len(w) < _ROWS:
        parts = -(-_ROWS // len(w))
        w = np.interp(np.arange((len(w) - 1) * parts + 1) / parts, np.arange(len(w)), w)
        values, noncausal = interpolated(cut.w, values, w), interpolated(cut.w, noncausal, w) > 0.5
    ax.pcolormesh(
        _edges(cut.distance, *cut.ticks[[0, -1]]),
        _edges(w, w[0], w[-1]),
        _visible(np.ma.array(values, mask=noncausal), colors),
        cmap=colors.cmap,
        norm=colors.norm,
        rasterized=True,
    )
    canvas.frame_path(ax, cut.ticks, cut.labels, _rule(colors))
    ax.axhline(0, color=_rule(colors), linewidth=0.5, linestyle=(0, (5, 4)), alpha=0.6)
    ax.set(ylim=(w[0], w[-1]), ylabel=units.label())


def draw_map(
    ax: Axes,
    plane: Plane,
    quadrant: bool,
    values: np.ndarray,
    colors: Colors,
    units: Units,
    smooth: bool = False,
) -> None:
    """Paint `values`, given on the plane's grid, inside the zone; `smooth` is for a coarse grid."""
    low, high = plane.bounds(quadrant) / units.k_unit
    half = (high - low) / (np.array(values.shape[::-1]) - 1) / 2
    (left, bottom), (right, top) = low - half, high + half
    smooth = smooth or max(values.shape) < _COARSE
    image = ax.imshow(
        _visible(values, colors),
        origin="lower",
        extent=(left, right, bottom, top),
        cmap=colors.cmap,
        norm=colors.norm,
        interpolation="bilinear" if smooth else "antialiased",
    )
    image.set_clip_path(canvas.frame_zone(ax, plane, quadrant, units))


def _visible(values: np.ndarray, colors: Colors) -> np.ndarray:
    """On a log scale Matplotlib would mask zeros, and grey is kept for what is not causal."""
    return values.clip(colors.norm.vmin or 0) if isinstance(colors.norm, LogNorm) else values


def _edges(centers: np.ndarray, first: float, last: float) -> np.ndarray:
    return np.r_[first, (centers[1:] + centers[:-1]) / 2, last]


def occupation(
    result: Any,
    view: str | None = None,
    *,
    beta: float | None = None,
    orbitals: Any = None,
    points: Any = None,
    center: Any = "G",
    normal: Sequence[int] | None = None,
    quadrant: bool = False,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    colorbar: bool = True,
    n_k: int | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """n(k): over the zone summed over `orbitals`, or along a path for each of them.

    Parameters
    ----------
    view : {"zone_map", "path"}, optional
        The default is the path in 1D or if `points` are given, and the map otherwise.
    beta : float, optional
        As for `Result.density`.
    orbitals, points, center, normal, quadrant, scale, limits, cmap, colorbar, n_k, length_unit
        As for `path` and `zone_map`.
    """
    result = canvas.one_block(result, block)
    units = Units.of(result.cluster, None, length_unit)
    index = chosen_orbitals(result._block.propagator, orbitals)

    def n(k: np.ndarray) -> np.ndarray:
        return result.occupation(k, beta)[:, index, index].real

    label = r"$n(\mathbf{k})$"
    if _is_path(result, view, points):
        names = orbital_labels(result, orbitals) if len(index) > 1 else [""]
        line = result._block.zone.path(points, 601 if n_k is None else n_k)
        ax = _along_path(line, n(line.k), names, label, scale, ax)
        legend_on_top(ax)
        return ax
    plane = result._block.zone.plane(center, normal)
    values = plane.sampled(lambda k: n(k).sum(axis=1), 151 if n_k is None else n_k, quadrant)
    if limits is None and not canvas.is_log(scale):
        limits = (0, len(index))
    colors = plain_scale(values, scale, limits, cmap)
    return _over_zone(plane, quadrant, values, colors, units, label if colorbar else None, ax)


def stability(
    result: Any,
    view: str | None = None,
    *,
    w_max: float | None = None,
    points: Any = None,
    center: Any = "G",
    normal: Sequence[int] | None = None,
    quadrant: bool = False,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    colorbar: bool = True,
    n_k: int | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How much A(k, w) changes when the expansion is varied: `Result.stability_by_k`.

    Zero is best. The scale reaches at least 0.1, above which a result is in doubt.

    Parameters
    ----------
    view : {"zone_map", "path"}, optional
        As for `occupation`.
    w_max : float, optional
        As for `Result.stability`.
    points, center, normal, quadrant, scale, limits, cmap, colorbar, n_k, length_unit
        As for `path` and `zone_map`.
    """
    result = canvas.one_block(result, block)
    units = Units.of(result.cluster, None, length_unit)

    def moved(k: np.ndarray) -> np.ndarray:
        return result.stability_by_k(k, w_max)[:, None]

    label = r"relative change of $A(\mathbf{k}, \omega)$"
    if _is_path(result, view, points):
        line = result._block.zone.path(points, 201 if n_k is None else n_k)
        ax = _along_path(line, moved(line.k), [""], label, scale, ax)
        ax.axhline(STABILITY_LIMIT, color="C3", lw=0.8, ls="--", label="in doubt above this line")
        ax.autoscale_view()
        legend_on_top(ax)
        return ax
    plane = result._block.zone.plane(center, normal)
    values = plane.sampled(moved, 49 if n_k is None else n_k, quadrant)[..., 0]
    if limits is None and not canvas.is_log(scale):
        limits = (0, max(STABILITY_LIMIT, values.max()))
    colors = plain_scale(values, scale, limits, cmap)
    return _over_zone(plane, quadrant, values, colors, units, label if colorbar else None, ax)


def _is_path(result: Result, view: str | None, points: Any) -> bool:
    if view is None:
        return points is not None or result.lattice.ndim == 1
    if (view := one_of(view, "view", ["zone_map", "path"])) != "path" and points is not None:
        raise InputError("view 'zone_map' takes no `points`; leave them out, or use view 'path'")
    return view == "path"


def _along_path(
    path: Path, values: np.ndarray, names: list[str], label: str, scale: str, ax: Any
) -> Axes:
    log, ax = canvas.is_log(scale), canvas.one_axes(ax)
    for name, column in zip(names, values.T, strict=True):
        ax.plot(path.distance, column, label=curve_label(name), linewidth=1.3)
    scale_curves(ax, values, log, signed=False)
    canvas.frame_path(ax, path.ticks, path.labels)
    ax.set_ylabel(label)
    return ax


def _over_zone(
    plane: Plane,
    quadrant: bool,
    values: np.ndarray,
    colors: Colors,
    units: Units,
    label: str | None,
    ax: Any,
) -> Axes:
    ax = canvas.zone_axes(ax, plane, quadrant)
    draw_map(ax, plane, quadrant, values, colors, units, smooth=True)
    if label:
        add_colorbar(ax, colors, label)
    return ax

"""Colour plots of a quantity: against k and frequency, and over the zone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize, SymLogNorm
from matplotlib.ticker import LogLocator, StrMethodFormatter

from .._errors import InputError, one_of, suggestion
from .._observables.plane import Plane
from .._observables.spectra import QUANTITIES, Cut, plane_through
from .._selfenergy.continuum import interpolated
from . import _canvas as canvas

_DECADES = 4  # at most, on a logarithmic scale
_COARSE = 100  # a map with fewer points an axis is interpolated, so that it shows no pixels
_ROWS = 600  # a coarser frequency grid is refined linearly, so that it shows no steps


class Colors(NamedTuple):
    """A colour scale, and the ends at which the data run over it."""

    cmap: Colormap
    norm: Normalize
    extend: str


def path(
    result: Any,
    points: Any = None,
    *,
    quantity: str = "spectral",
    w_range: Sequence[float] | None = None,
    orbitals: Any = None,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    colorbar: bool = True,
    n_k: int = 601,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A(k, w), or another quantity, along a path. It is grey where the result is not causal.

    Parameters
    ----------
    result : Result or BlockResult
    points, quantity, orbitals, n_k
        As for `Result.path`.
    w_range : (float, float), optional
        By default, the part of the result's frequencies that holds the spectrum.
    scale : {"linear", "log"}
    limits : (float, float), optional
        The ends of the colour scale. The default leaves out the few highest values.
    cmap : str, optional
        The name of a Matplotlib colour map.
    colorbar : bool
    block : str, optional
        Needed if the result has several blocks.
    ax : Axes, optional
        By default, those of a new figure.
    """
    result = canvas.one_block(result, block)
    shown = result.at(canvas.frequencies(result, w_range))
    cut = shown.path(points, quantity=quantity, orbitals=orbitals, n_k=n_k)
    colors = color_scale([cut.values[cut.causal]], is_signed(quantity), scale, limits, cmap)
    ax = canvas.one_axes(ax)
    draw_path(ax, cut, colors)
    if colorbar:
        add_colorbar(ax, colors, canvas.symbol(quantity))
    return ax


def zone_map(
    result: Any,
    w: complex = 0.0,
    *,
    quantity: str = "spectral",
    orbitals: Any = None,
    center: Any = "G",
    normal: Sequence[int] | None = None,
    quadrant: bool = False,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    colorbar: bool = True,
    n_k: int | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A(k, w), or another quantity, over the zone at one frequency.

    Parameters
    ----------
    result : Result or BlockResult
    w, quantity, orbitals, center, normal, quadrant, n_k
        As for `Result.zone_map`.
    scale, limits, cmap, colorbar, block, ax
        As for `path`.
    """
    result = canvas.one_block(result, block)
    where = {"center": center, "normal": normal, "quadrant": quadrant}
    found = result.zone_map(w, quantity=quantity, orbitals=orbitals, n_k=n_k, **where)
    colors = color_scale([found.values[found.causal]], is_signed(quantity), scale, limits, cmap)
    ax = canvas.one_axes(ax, canvas.SQUARE)
    plane = plane_through(result._solution, center, normal)
    draw_map(ax, plane, quadrant, np.ma.array(found.values, mask=~found.causal), colors)
    if colorbar:
        add_colorbar(ax, colors, canvas.symbol(quantity, w))
    return ax


def is_signed(quantity: str) -> bool:
    """Whether `quantity` takes both signs in a causal result."""
    return one_of(quantity, "quantity", QUANTITIES).startswith("re_")


def color_scale(
    panels: Sequence[np.ndarray], signed: bool, scale: str, limits: Any, cmap: str | None
) -> Colors:
    """One scale for the values of all `panels`."""
    log = canvas.is_log(scale)
    filled = [panel for panel in panels if panel.size] or [np.ones(1)]
    least, most = min(p.min() for p in filled), max(p.max() for p in filled)
    if limits is not None:
        low, high = canvas.interval(limits, "limits")
        if log and not signed and low <= 0:
            raise InputError(f"`limits` starts at {low:g}, but a log scale needs a positive value")
    else:
        high = (max(-least, most) if log else _linear_top(filled)) or 1.0
        low = -high if signed else np.clip(least, high / 10**_DECADES, high / 10) if log else 0.0
    if not log:
        norm = Normalize(low, high)
    elif signed:
        norm = SymLogNorm(10 ** np.floor(np.log10(max(-low, high)) - 2), 0.5, low, high)
    else:
        norm = LogNorm(low, high, clip=True)
    slack = 1e-9 * (high - low)
    over = int(least < low - slack) + 2 * int(most > high + slack)
    colors = color_map(cmap, "RdBu_r" if signed else "magma")
    return Colors(colors, norm, ["neither", "min", "max", "both"][over])


def _linear_top(panels: Sequence[np.ndarray]) -> float:
    """A few sharp peaks would leave all else black, and one wild panel all the others."""
    tops = []
    for panel in panels:
        bulk, peak = np.quantile(np.abs(panel), [0.995, 1])
        tops.append(peak if bulk > 0.7 * peak else max(bulk, 0.02 * peak))
    return float(max(min(max(tops), 1.3 * np.median(tops)), tops[-1]))


def color_map(name: str | None, default: str) -> Colormap:
    """A colour map that paints masked values grey."""
    if name is not None and (not isinstance(name, str) or name not in colormaps):
        raise InputError(f"`cmap` is {name!r}, which is unknown; {suggestion(name, colormaps)}")
    return colormaps[name or default].with_extremes(bad=canvas.NONCAUSAL)


def add_colorbar(axes: Any, colors: Colors, label: str) -> None:
    """A bar beside one axes or several."""
    listed = list(np.ravel(axes))
    bar = listed[0].figure.colorbar(
        ScalarMappable(colors.norm, colors.cmap),
        ax=listed if len(listed) > 1 else listed[0],
        label=label,
        extend=colors.extend,
        pad=0.04 / len(listed) ** 0.5,
    )
    if isinstance(colors.norm, LogNorm) and bar.vmax < 100 * bar.vmin:
        bar.locator, bar.formatter = LogLocator(subs=(1, 2, 5)), StrMethodFormatter("{x:g}")
        bar.minorticks_off()


def draw_path(ax: Axes, cut: Cut, colors: Colors) -> None:
    """Paint `cut`, whose frequencies ascend."""
    w, values, noncausal = cut.w, cut.values.T, ~cut.causal.T
    if len(w) < _ROWS:
        parts = -(-_ROWS // len(w))
        w = np.interp(np.arange((len(w) - 1) * parts + 1) / parts, np.arange(len(w)), w)
        values, noncausal = interpolated(cut.w, values, w), interpolated(cut.w, noncausal, w) > 0.5
    ax.pcolormesh(
        _edges(cut.distance),
        _edges(w),
        _visible(np.ma.array(values, mask=noncausal), colors),
        cmap=colors.cmap,
        norm=colors.norm,
        rasterized=True,
    )
    dark = sum(colors.cmap(float(colors.norm(max(colors.norm.vmin or 0, 0))))[:3]) < 1.5
    canvas.frame_path(ax, cut.ticks, cut.labels, "w" if dark else "k")
    ax.axhline(0, color="w" if dark else "k", linewidth=0.5, linestyle=(0, (5, 4)), alpha=0.6)
    ax.set(ylim=(w[0], w[-1]), ylabel=r"$\omega$")


def draw_map(
    ax: Axes, plane: Plane, quadrant: bool, values: np.ndarray, colors: Colors, smooth: bool = False
) -> None:
    """Paint `values`, given on the plane's grid, inside the zone; `smooth` is for a coarse grid."""
    low, high = plane.bounds(quadrant) / np.pi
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
    image.set_clip_path(canvas.frame_zone(ax, plane, quadrant))


def _visible(values: np.ndarray, colors: Colors) -> np.ndarray:
    """On a log scale Matplotlib would mask zeros, and grey is kept for what is not causal."""
    return values.clip(colors.norm.vmin or 0) if isinstance(colors.norm, LogNorm) else values


def _edges(centers: np.ndarray) -> np.ndarray:
    return np.r_[centers[0], (centers[1:] + centers[:-1]) / 2, centers[-1]]

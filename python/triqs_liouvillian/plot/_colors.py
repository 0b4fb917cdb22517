"""Colour scales and their bars."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import QuadMesh
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize, SymLogNorm
from matplotlib.ticker import LogLocator, StrMethodFormatter

from .._base.checks import one_of, suggestion
from .._base.errors import InputError
from .._observables.photoemission import Photoemission
from .._observables.spectra import QUANTITIES
from ._canvas import interval, is_log

NONCAUSAL = "0.6"

_DECADES = 4  # at most, on a logarithmic scale
_CUT_OFF = 0.003  # of a panel's weight may lie above the top of a linear scale
_WIDEST = 16  # the top of a linear scale over the typical height, at most
_TYPICAL_SHADE = 0.4  # the typical height is at least so far along the colour map
_SAMPLE = 50_000  # values of a panel are enough to choose its scale


class Colors(NamedTuple):
    """A colour scale, and the ends at which the data run over it."""

    cmap: Colormap
    norm: Normalize
    extend: str


def is_signed(quantity: str | Photoemission) -> bool:
    """Whether `quantity` takes both signs in a causal result."""
    if isinstance(quantity, Photoemission):
        return False
    return one_of(quantity, "quantity", QUANTITIES) in ("re_green", "re_self_energy")


def color_scale(
    panels: Sequence[np.ndarray], signed: bool, scale: str, limits: Any, cmap: str | None
) -> Colors:
    """One scale for the values of all `panels`."""
    log, colors = is_log(scale), color_map(cmap, "RdBu_r" if signed else "magma")
    filled = [panel for panel in panels if panel.size] or [np.ones(1)]
    least, most = min(p.min() for p in filled), max(p.max() for p in filled)
    if limits is not None:
        low, high = interval(limits, "limits")
        if log and not signed and low <= 0:
            raise InputError(f"`limits` starts at {low:g}, but a log scale needs a positive value")
    elif log:
        high = max(-least, most) or 1.0
        low = -high if signed else np.clip(least, high / 10**_DECADES, high / 10)
    elif signed:
        high = _shared([_top_of_both_signs(panel) for panel in filled]) or 1.0
        low = -high
    else:
        tops, typical = zip(*map(_top_and_typical, filled), strict=True)
        low, high = 0.0, _shared(tops) or 1.0
        high = most if high < most < 1.25 * high else high
        if cmap is None:
            colors = _brightened(colors, float(np.median(typical)) / high)
    if not log:
        norm = Normalize(low, high)
    elif signed:
        norm = SymLogNorm(10 ** np.floor(np.log10(max(-low, high)) - 2), 0.5, low, high)
    else:
        norm = LogNorm(low, high, clip=True)
    slack = 1e-9 * (high - low)
    over = int(least < low - slack) + 2 * int(most > high + slack)
    return Colors(colors, norm, ["neither", "min", "max", "both"][over])


def plain_scale(values: np.ndarray, scale: str, limits: Any, cmap: str | None) -> Colors:
    """The scale of a quantity that is no spectrum, in colours that set it apart from one."""
    return color_scale([values], False, scale, limits, "viridis" if cmap is None else cmap)


def _top_and_typical(panel: np.ndarray) -> tuple[float, float]:
    """The height that cuts off next to no weight, and the one above which half of it lies."""
    heights = np.sort(np.abs(panel.ravel()[:: panel.size // _SAMPLE | 1]))[::-1]
    weight = np.cumsum(heights)
    above = weight - heights * np.arange(1, len(heights) + 1)
    top = heights[max(np.searchsorted(above, _CUT_OFF * weight[-1]) - 1, 0)]
    # A pole that falls on a few points may hold most of the sum, and is not what the figure shows.
    spikes = len(heights) // 2000
    weight = np.cumsum(np.minimum(heights, heights[spikes] or heights[0]))
    typical = heights[max(np.searchsorted(weight, weight[-1] / 2), spikes)] or top
    return float(min(top, _WIDEST * typical)), float(typical)


def _top_of_both_signs(panel: np.ndarray) -> float:
    """A real part falls off so slowly from its poles that these must run over the scale."""
    bulk, peak = np.quantile(np.abs(panel), [0.995, 1])
    return float(peak if bulk > 0.7 * peak else max(bulk, 0.02 * peak))


def _shared(tops: Sequence[float]) -> float:
    """One wild panel must not darken the others. The last is the Liouvillian one, as a rule."""
    return float(max(min(max(tops), 3 * np.median(tops)), tops[-1]))


def _brightened(cmap: Colormap, typical: float) -> Colormap:
    """`cmap` with more colours at the low end, if the share `typical` of it would be too dark.

    The scale stays linear, and the bar shows the colours as they are used.
    """
    if not 0 < typical < _TYPICAL_SHADE:
        return cmap
    power = max(np.log(_TYPICAL_SHADE) / np.log(typical), 0.5)
    # From just above zero, where the power is so steep that its first step would show as an edge.
    warped = np.linspace(0.003, 1, 1024) ** power
    shades = cmap((warped - warped[0]) / (1 - warped[0]))
    return ListedColormap(shades, cmap.name).with_extremes(bad=NONCAUSAL)


def color_map(name: str | None, default: str) -> Colormap:
    """A colour map that paints masked values grey."""
    if name is not None and (not isinstance(name, str) or name not in colormaps):
        raise InputError(f"`cmap` is {name!r}, which is unknown; {suggestion(name, colormaps)}")
    return colormaps[name or default].with_extremes(bad=NONCAUSAL)


def add_colorbar(axes: Any, colors: Colors, label: str) -> None:
    """A bar beside one axes or several, which also explains any grey in them."""
    listed = list(np.ravel(axes))
    rows = len({round(ax.get_position(original=True).y0, 3) for ax in listed})
    bar = listed[0].figure.colorbar(
        ScalarMappable(colors.norm, colors.cmap),
        ax=listed if len(listed) > 1 else listed[0],
        label=label + "\ngrey: not causal" * any(map(_has_grey, listed)),
        extend=colors.extend,
        pad=0.04 / len(listed) ** 0.5,
        aspect=20 * rows**0.7,
    )
    if isinstance(colors.norm, LogNorm) and bar.vmax < 101 * bar.vmin:  # two decades, rounded
        bar.locator, bar.formatter = LogLocator(subs=(1, 2, 5)), StrMethodFormatter("{x:g}")
        bar.minorticks_off()


def _has_grey(ax: Axes) -> bool:
    painted = [*ax.images, *(one for one in ax.collections if isinstance(one, QuadMesh))]
    return any(np.ma.is_masked(one.get_array()) for one in painted)

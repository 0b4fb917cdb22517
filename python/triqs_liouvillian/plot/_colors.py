"""Colour scales, and their bars."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize, SymLogNorm
from matplotlib.ticker import LogLocator, StrMethodFormatter

from .._errors import InputError, one_of, suggestion
from .._observables.spectra import QUANTITIES
from . import _canvas as canvas

_DECADES = 4  # at most, on a logarithmic scale


class Colors(NamedTuple):
    """A colour scale, and the ends at which the data run over it."""

    cmap: Colormap
    norm: Normalize
    extend: str


def is_signed(quantity: str) -> bool:
    """Whether `quantity` takes both signs in a causal result."""
    return one_of(quantity, "quantity", QUANTITIES) in ("re_green", "re_self_energy")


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


def plain_scale(values: np.ndarray, scale: str, limits: Any, cmap: str | None) -> Colors:
    """The scale of a quantity that is no spectrum, in colours that set it apart from one."""
    return color_scale([values], False, scale, limits, "viridis" if cmap is None else cmap)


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

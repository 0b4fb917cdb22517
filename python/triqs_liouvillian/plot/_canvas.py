"""What all figures share: their input, axes and colour scales, and the frame of a path or zone."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize, SymLogNorm
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import Polygon
from matplotlib.ticker import (
    FixedFormatter,
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    StrMethodFormatter,
)

from .._base.checks import finite_array, one_of, suggestion
from .._base.errors import InputError
from .._block_result import BlockResult
from .._compare import Comparison
from .._geometry.kmesh import default_dims, mesh_points
from .._geometry.zone import Plane
from .._observables.spectra import QUANTITIES, on_real_axis
from .._result import Result
from .._schemes.names import SCHEMES
from .._selfenergy.cauchy import hat_weights

#: Figure sizes in inches. One column of a journal is about 3.4 wide.
WIDE, SQUARE = (4.6, 3.3), (4.2, 3.4)
NONCAUSAL = "0.6"

_SYMBOLS = {
    "spectral": r"A(\mathbf{k}, %s)",
    "self_energy": r"-\mathrm{Im}\,\Sigma(\mathbf{k}, %s)",
    "cumulant": r"-\mathrm{Im}\,M(\mathbf{k}, %s)\,/\,\pi",
    "re_green": r"\mathrm{Re}\,G(\mathbf{k}, %s)",
    "re_self_energy": r"\mathrm{Re}\,\Sigma(\mathbf{k}, %s)",
}
_PARAMETERS = {"tau": r"\tau", "Lambda": r"\Lambda", "omega_max": r"\Omega_\mathrm{max}"}
_LEFT_OUT = 0.015  # of the spectral weight, on either side of the default frequency range

_LABEL_GAP, _LABEL_ROW = 0.2, 1.3  # in font sizes: a thin space, and a line with its leading
_DECADES = 4  # at most, on a logarithmic scale
_SHIELD = "\N{ZERO WIDTH SPACE}"  # a legend leaves out a label that starts with an underscore


def one_block(result: Any, block: str | None) -> Result:
    """`result` itself, or its block of this name, or its only one."""
    if isinstance(result, Result):
        if block is not None:
            raise InputError(f"`block` is {block!r}, but this result has no blocks; leave it out")
        return result
    if isinstance(result, Comparison):
        raise InputError("this figure shows one result; pick one by name, or use `plot.schemes`")
    if not isinstance(result, BlockResult):
        raise InputError(f"a figure takes what `interpolate` returns, not {type(result).__name__}")
    if block is None and len(result) == 1:
        return next(iter(result.values()))
    if block is None:
        listed = ", ".join(map(repr, result))
        raise InputError(f"a figure shows one block; give `block` as one of {listed}")
    if not isinstance(block, str) or block not in list(result):
        raise InputError(f"`block` is {block!r}, which is unknown; {suggestion(block, result)}")
    return result[block]


def titled(source: Any, block: str | None) -> dict[str, Result]:
    """The results of a comparison by title; a lone result has an empty one."""
    if not isinstance(source, Comparison):
        return {"": one_block(source, block)}
    return {title(name): one_block(result, block) for name, result in source.items()}


def title(name: str) -> str:
    """A scheme, or a scan's "tau=3", as the paper writes it."""
    parameter, _, value = name.partition("=")
    if parameter in _PARAMETERS and _is_math(text := f"${_PARAMETERS[parameter]} = {value}$"):
        return text
    return SCHEMES[name].title if name in SCHEMES else as_typed(name)


def as_typed(name: str) -> str:
    """A user's `name`, safe alone and within a longer text. Valid mathtext stays mathtext."""
    if rcParams["text.usetex"] or not rcParams["text.parse_math"]:
        return name
    lines = name.split("\n")  # Matplotlib parses each by itself
    return "\n".join(line if _is_math(line) else line.replace("$", r"\$") for line in lines)


def _is_math(text: str) -> bool:
    """Whether Matplotlib can read every dollar sign in `text`."""
    if not (dollars := text.count("$") - text.count(r"\$")) or dollars % 2:
        return not dollars
    try:
        MathTextParser("path").parse(text)
    except (RecursionError, ValueError):
        return False
    return True


def curve_label(text: str) -> str | None:
    """The label with which a curve shows as `text` in a `legend`; None for no text."""
    return _SHIELD * text.startswith("_") + text or None


def legend(ax: Axes, **options: Any) -> None:
    """The legend of all curves that have a label."""
    for text in ax.legend(frameon=False, fontsize="small", **options).get_texts():
        text.set_text(text.get_text().removeprefix(_SHIELD))


def symbol(quantity: str, w: complex | None = None) -> str:
    """The label of `quantity`, at all frequencies or at `w`."""
    frequency = r"\omega"
    if w is not None:
        z = finite_array(w, "w", complex).item()
        parts = [f"{z.real:.3g}"] * bool(z.real or not z.imag) + [f"{z.imag:.3g}i"] * bool(z.imag)
        frequency += " = " + "+".join(parts).replace("+-", "-")
    return f"${_SYMBOLS[one_of(quantity, 'quantity', QUANTITIES)] % frequency}$"


def one_axes(ax: Any, size: tuple[float, float] = WIDE) -> Axes:
    """The user's axes, or those of a new figure."""
    return many_axes(ax, (1, 1), size)[0, 0]


def many_axes(
    ax: Any, shape: tuple[int, int], size: tuple[float, float], n: int | None = None
) -> np.ndarray:
    """Axes of `shape`, of which the first `n` are needed; a new figure has the whole `size`."""
    if ax is None:
        from matplotlib import pyplot  # late, so that a user with own axes never loads a backend

        return pyplot.subplots(*shape, figsize=size, layout="compressed", squeeze=False)[1]
    given, n = np.array(ax, dtype=object), n or shape[0] * shape[1]
    if given.size < n or not all(isinstance(one, Axes) for one in given.flat):
        raise InputError(f"`ax` must hold {n} Matplotlib axes for this figure, or be left out")
    return np.atleast_2d(given)


def panel_axes(ax: Any, rows: list[int], height: float) -> np.ndarray:
    """A flat array of axes, in `rows` of so many panels, each `height` inches tall if new."""
    size = (2.1 * max(rows) + 1.4, (height + 0.35) * len(rows) + 0.5)
    grid = many_axes(ax, (len(rows), max(rows)), size, n=sum(rows))
    if ax is not None:
        return grid.ravel()[: sum(rows)]
    needed = np.arange(max(rows)) < np.array(rows)[:, None]
    for spare in grid[~needed]:
        spare.remove()
    return grid[needed]


def is_log(scale: str) -> bool:
    """Whether `scale` is "log" and not "linear"."""
    return one_of(scale, "scale", ["linear", "log"]) == "log"


def interval(value: Any, name: str) -> tuple[float, float]:
    """`value` as two ascending numbers."""
    ends = finite_array(value, name)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"`{name}` is {value!r}, but must be two numbers, the lower one first")
    return float(ends[0]), float(ends[1])


def frequencies(result: Result, w_range: Any) -> np.ndarray:
    """Ascending frequencies over `w_range`, or those of the result that hold its spectrum."""
    block = result._block
    if w_range is not None:
        low, high = interval(w_range, "w_range")
        if block.grid is not None and not block.continuation:
            result.at([low, high])  # refuses a range beyond the input's window
            return _covering(block.grid, low, high)
        width = block.eta + block.damping + block.gaussian_width
        count = np.clip(4 * (high - low) / width if width else np.inf, 600, 4000)
        return np.linspace(low, high, int(count) + 1)
    w = np.unique(on_real_axis(result._block).frequencies.w)
    if len(w) < 2:
        raise InputError("this result has a single frequency; give `w_range`")
    k = mesh_points(default_dims("coarse", result.lattice.ndim))
    weight = np.cumsum(np.abs(result.at(w).spectral_function(k)).sum(axis=0) * hat_weights(w))
    low, high = w[np.searchsorted(weight, np.array([_LEFT_OUT, 1 - _LEFT_OUT]) * weight[-1])]
    w = _covering(w, low - 0.08 * (high - low), high + 0.08 * (high - low))
    # Poles can be taken anywhere, and on a coarse grid their bands would look like beads.
    return w if block.grid is not None else frequencies(result, w[[0, -1]])


def _covering(w: np.ndarray, low: float, high: float) -> np.ndarray:
    """The shortest stretch of `w`, of two points or more, that reaches from `low` to `high`."""
    slack = 1e-9 * (high - low)
    first = np.clip(np.searchsorted(w, low + slack, side="right") - 1, 0, len(w) - 2)
    return w[first : max(np.searchsorted(w, high - slack), first + 1) + 1]


def legend_beside(ax: Axes) -> None:
    """A legend to the right, for axes that their curves fill."""
    columns = 1 + len(ax.get_legend_handles_labels()[1]) // 14
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns)


class _Staggered(FixedFormatter):
    """Labels that step down a row where they would touch. Only drawing tells how wide they are."""

    def format_ticks(self, values: Any) -> list[str]:
        texts, axis = super().format_ticks(values), cast(Any, self.axis)
        ends: dict[int, float] = {}
        for value, text, tick in zip(values, texts, axis.get_major_ticks(len(texts)), strict=True):
            label, x = tick.label1, axis.axes.transData.transform((value, 0))[0]
            label.set_text(text)
            em = label.get_size() * axis.axes.figure.dpi / 72
            half = (label.get_window_extent().width + _LABEL_GAP * em) / 2
            row = next(n for n in range(len(texts)) if ends.get(n, -np.inf) <= x - half)
            ends[row] = x + half
            label.set_y(-row * _LABEL_ROW * em / max(axis.axes.bbox.height, 1))
        return texts


def frame_path(ax: Axes, ticks: np.ndarray, labels: tuple[str, ...], color: str) -> None:
    """Label the corners of a path, and rule a line at each."""
    greek = {"Γ": r"$\Gamma$", "Π": r"$\Pi$"}
    ax.set_xticks(ticks)
    ax.xaxis.set_major_formatter(_Staggered([greek.get(name) or as_typed(name) for name in labels]))
    ax.set_xlim(ticks[0], ticks[-1])
    ax.set_xlabel(r"$\mathbf{k}$")
    for tick in ticks[1:-1]:
        ax.axvline(tick, color=color, linewidth=0.5, alpha=0.5)


def frame_zone(ax: Axes, plane: Plane, quadrant: bool = False) -> Polygon:
    """Draw the zone in its true shape, in units of pi. Returns the outline, to clip to."""
    outline = Polygon(plane.outline / np.pi, fill=False, edgecolor="k", linewidth=0.8, zorder=3)
    ax.add_patch(outline)
    (left, bottom), (right, top) = plane.bounds(quadrant) / np.pi
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    for axis, direction in zip((ax.xaxis, ax.yaxis), plane.axes, strict=True):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
        axis.set_major_formatter(FuncFormatter(lambda x, _: f"${round(x, 9) + 0:g}$"))
        axis.set_label_text(rf"$k_{{{_direction(direction)}}}\,/\,\pi$")
    return outline


def _direction(unit: np.ndarray) -> str:
    """A Cartesian direction as x, y, z, or as its components."""
    if unit.max() > 1 - 1e-6:
        return "xyz"[unit.argmax()]
    scaled = unit / np.abs(unit[np.abs(unit) > 1e-3]).min()
    return "(" + ",".join(f"{x + 0:.3g}" for x in scaled.round(2)) + ")"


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
    log = is_log(scale)
    filled = [panel for panel in panels if panel.size] or [np.ones(1)]
    least, most = min(p.min() for p in filled), max(p.max() for p in filled)
    if limits is not None:
        low, high = interval(limits, "limits")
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
    return colormaps[name or default].with_extremes(bad=NONCAUSAL)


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

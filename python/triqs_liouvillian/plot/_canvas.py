"""What all figures share: their input and axes, and the frame of a path or zone."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Polygon
from matplotlib.ticker import FixedFormatter, FuncFormatter, MaxNLocator

from .._base.checks import finite_array, one_of, suggestion
from .._base.errors import InputError
from .._block_result import BlockResult
from .._compare import Comparison
from .._geometry.kmesh import default_dims, mesh_points
from .._geometry.zone import Plane
from .._observables.photoemission import Photoemission
from .._observables.spectra import on_real_axis
from .._result import Result
from .._selfenergy.cauchy import hat_weights
from ._keys import ink
from ._labels import Units, as_typed, direction, label_panels

#: The widths of a journal's column and page, and the size of one panel, in inches.
COLUMN, PAGE = 3.4, 7.0
ONE_PANEL = (COLUMN, 2.6)

_FONT_SIZE = 10  # points: the largest for which those sizes leave room
_MOST_IN_A_ROW = 4
_LEFT_OUT = 0.015  # of the spectral weight, on either side of the default frequency range
_LABEL_GAP, _LABEL_ROW = 0.2, 1.3  # in font sizes: a thin space, and a line with its leading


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


def named(source: Any, block: str | None) -> dict[str, Result]:
    """The results of a comparison by name; a lone result has an empty one."""
    if not isinstance(source, Comparison):
        return {"": one_block(source, block)}
    return {name: one_block(result, block) for name, result in source.items()}


def one_axes(ax: Any, size: tuple[float, float] = ONE_PANEL) -> Axes:
    """The user's axes, or those of a new figure."""
    return many_axes(ax, (1, 1), size)[0, 0]


def zone_axes(ax: Any, plane: Plane, quadrant: bool, extra: float = 0.0) -> Axes:
    """The same for a map of the zone, with `extra` inches of height."""
    return one_axes(ax, (COLUMN, 2.0 * zone_aspect(plane, quadrant) + 0.6 + extra))


def zone_aspect(plane: Plane, quadrant: bool) -> float:
    """The height of a map over its width, within what a page allows."""
    width, height = np.ptp(plane.bounds(quadrant), axis=0)
    return float(np.clip(height / width, 0.8, 1.5))


def row_axes(ax: Any, n: int, height: float = 2.6) -> np.ndarray:
    """`n` axes in a row, each with labels of its own, and lettered if they are new."""
    axes = many_axes(ax, (1, n), (PAGE if n > 1 else COLUMN, height)).ravel()[:n]
    if ax is None and n > 1:
        label_panels(axes)
    return axes


def two_over_one(ax: Any) -> np.ndarray:
    """Three axes. New ones are lettered, and the last has a row of its own."""
    if ax is not None:
        return row_axes(ax, 3)
    *axes, spare = many_axes(None, (2, 2), (PAGE, 5.0)).flat
    axes[2].set_subplotspec(spare.get_gridspec()[1, :])
    spare.remove()
    label_panels(axes)
    return np.array(axes)


def many_axes(
    ax: Any, shape: tuple[int, int], size: tuple[float, float], n: int | None = None
) -> np.ndarray:
    """Axes of `shape`, of which the first `n` are needed; a new figure has the whole `size`."""
    if ax is None:
        from matplotlib import pyplot  # late, so that a user with own axes never loads a backend

        fonts = (rcParams[key] for key in ("font.size", "axes.labelsize", "xtick.labelsize"))
        points = max(FontProperties(size=font).get_size_in_points() for font in fonts)
        inches = np.multiply(size, max(1, points / _FONT_SIZE))
        return pyplot.subplots(*shape, figsize=inches, layout="compressed", squeeze=False)[1]
    given, n = np.array(ax, dtype=object), n or shape[0] * shape[1]
    if given.size < n or not all(isinstance(one, Axes) for one in given.flat):
        raise InputError(f"`ax` must hold {n} Matplotlib axes for this figure, or be left out")
    return np.atleast_2d(given)


def panel_axes(ax: Any, groups: Sequence[int], aspect: float | None = None) -> np.ndarray:
    """A flat array of axes for `groups` of so many panels, of which each begins a row.

    `aspect` is that of a map. Once they are drawn, hand them to `finish_panels`.
    """
    rows = [len(row) for n in groups for row in np.array_split(range(n), -(-n // _MOST_IN_A_ROW))]
    width = PAGE if max(rows) > 1 else COLUMN
    each = min((width - 1.45) / max(rows) - 0.1, 2.4)
    height = each * aspect if aspect else 2.0 if len(rows) == 1 else 1.6
    gaps = 0.35 * len(rows) + 0.45 * sum(np.diff(rows, append=0) < 0)
    grid = many_axes(
        ax, (len(rows), max(rows)), (width, height * len(rows) + gaps + 0.1), sum(rows)
    )
    if ax is not None:
        return grid.ravel()[: sum(rows)]
    needed = np.arange(max(rows)) < np.array(rows)[:, None]
    for spare in grid[~needed]:
        spare.remove()
    return grid[needed]


def finish_panels(axes: np.ndarray, titles: Sequence[str], new: bool) -> None:
    """Title the panels. In a `new` figure, also letter them, and label only the outer axes."""
    crowded = axes[0].bbox.width < 16 * rcParams["font.size"] * axes[0].figure.dpi / 72
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, fontsize="small" if crowded or len(axes) > 3 else "medium")
    if not new or len(axes) == 1:
        return
    label_panels(axes)
    specs = [ax.get_subplotspec() for ax in axes]
    places = [(spec.rowspan.start, spec.colspan.start) for spec in specs]
    for ax, (row, column) in zip(axes, places, strict=True):
        if (row + 1, column) in places:
            ax.tick_params(labelbottom=False)
            ax.set_xlabel("")
        if column:
            ax.tick_params(labelleft=False)
            ax.set_ylabel("")


def is_log(scale: str) -> bool:
    """Whether `scale` is "log" and not "linear"."""
    return one_of(scale, "scale", ["linear", "log"]) == "log"


def interval(value: Any, name: str) -> tuple[float, float]:
    """`value` as two ascending numbers."""
    ends = finite_array(value, name)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"`{name}` is {value!r}, but must be two numbers, the lower one first")
    return float(ends[0]), float(ends[1])


def frequencies(result: Result, w_range: Any, quantity: Any = None) -> np.ndarray:
    """Ascending frequencies over `w_range`, or those of the result that hold its spectrum.

    If the `quantity` is photoemission with a Fermi function, they end just above its edge.
    """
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
    low, high = low - 0.08 * (high - low), high + 0.08 * (high - low)
    if isinstance(quantity, Photoemission):
        blur = 3 * quantity.resolution
        if quantity.beta and low < 0:
            high = min(high, max(-0.1 * low, 5 / quantity.beta + blur))
        if block.grid is not None:  # the convolution needs values on either side
            inner = w[(w >= block.grid[0] + blur) & (w <= block.grid[-1] - blur)]
            w = inner if len(inner) > 1 else w
    w = _covering(w, low, high)
    # Poles can be taken anywhere, and on a coarse grid their bands would look like beads.
    return w if block.grid is not None else frequencies(result, w[[0, -1]])


def _covering(w: np.ndarray, low: float, high: float) -> np.ndarray:
    """The shortest stretch of `w`, of two points or more, that reaches from `low` to `high`."""
    slack = 1e-9 * (high - low)
    first = np.clip(np.searchsorted(w, low + slack, side="right") - 1, 0, len(w) - 2)
    return w[first : max(np.searchsorted(w, high - slack), first + 1) + 1]


class _Staggered(FixedFormatter):
    """Labels that step down a row where they would touch. Only drawing tells how wide they are."""

    def format_ticks(self, values: Any) -> list[str]:
        texts, axis = super().format_ticks(values), cast(Any, self.axis)
        ends: dict[int, float] = {}
        if not axis.get_major_ticks(1)[0].label1.get_visible():
            return texts
        for value, text, tick in zip(values, texts, axis.get_major_ticks(len(texts)), strict=True):
            label, x = tick.label1, axis.axes.transData.transform((value, 0))[0]
            label.set_text(text)
            em = label.get_size() * axis.axes.figure.dpi / 72
            half = (label.get_window_extent().width + _LABEL_GAP * em) / 2
            row = next(n for n in range(len(texts)) if ends.get(n, -np.inf) <= x - half)
            ends[row] = x + half
            label.set_y(-row * _LABEL_ROW * em / max(axis.axes.bbox.height, 1))
        return texts


def frame_path(ax: Axes, ticks: np.ndarray, labels: tuple[str, ...], color: Any = None) -> None:
    """Label the corners of a path, and rule a line at each."""
    greek = {"Γ": r"$\Gamma$", "Π": r"$\Pi$"}
    ax.set_xticks(ticks)
    ax.xaxis.set_major_formatter(_Staggered([greek.get(name) or as_typed(name) for name in labels]))
    ax.set_xlim(ticks[0], ticks[-1])
    ax.set_xlabel(r"$\mathbf{k}$")
    for tick in ticks[1:-1]:
        ax.axvline(tick, color=color or ink(), linewidth=0.5, alpha=0.5)


def frame_zone(ax: Axes, plane: Plane, quadrant: bool, units: Units) -> Polygon:
    """Draw the zone in its true shape, in `units.k_unit`. Returns the outline, to clip to."""
    corners = plane.outline / units.k_unit
    outline = Polygon(corners, fill=False, edgecolor=ink(), linewidth=0.8, zorder=3)
    ax.add_patch(outline)
    (left, bottom), (right, top) = plane.bounds(quadrant) / units.k_unit
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    for axis, along in zip((ax.xaxis, ax.yaxis), plane.axes, strict=True):
        axis.set_major_locator(_Sparse(steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(lambda x, _: _plain(round(x, 9) + 0)))
        axis.set_label_text(units.momentum(direction(along)))
    return outline


def _plain(x: float) -> str:
    return FuncFormatter.fix_minus(f"{x:g}")


class _Sparse(MaxNLocator):
    """Up to five ticks, and fewer on a map that is too small for their labels."""

    def __call__(self) -> Any:
        axes = cast(Any, self.axis).axes
        side = axes.bbox.width if self.axis is axes.xaxis else axes.bbox.height
        ems = side * 72 / axes.figure.dpi / rcParams["font.size"]
        self.set_params(nbins=int(np.clip(ems // 3.2, 2, 4)), min_n_ticks=3 if ems > 8 else 2)
        return super().__call__()

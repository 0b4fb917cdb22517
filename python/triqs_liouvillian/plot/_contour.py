"""The figure of Fermi and Luttinger arcs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._errors import one_of
from .._observables.contour import Contour, count_positive
from .._observables.plane import Plane
from .._observables.spectra import MAP_SIZE, plane_through
from .._result import Result
from . import _canvas as canvas
from ._colors import Colors, add_colorbar, plain_scale
from ._curves import finish_curves

_FILLED = (0.87, 0.92, 0.97)
_LINES: dict[str, dict[str, Any]] = {
    "Fermi": {"color": "#21918c", "linewidth": 2.6},
    "Fermi, $Z > 1$": {"color": "k", "linewidth": 1.0},
    "Luttinger": {"color": "#d62728", "linewidth": 1.6, "linestyle": (0, (2.5, 1.2))},
    "jump": {"color": "k", "linewidth": 1.2, "linestyle": ":"},
    "not causal": {"color": canvas.NONCAUSAL, "linewidth": 2.6},
}


def contour(
    result: Any,
    *,
    quantity: str = "Z",
    center: Any = "G",
    normal: Sequence[int] | None = None,
    quadrant: bool = False,
    kmesh: Any = None,
    step: float | None = None,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    colorbar: bool = True,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Fermi arcs in colour and Luttinger arcs dashed, round the shaded part where Re G(k, 0) > 0.

    Where a Fermi arc has Z > 1, and so no quasiparticle, it is a thin line. In 1D the figure is
    Re G(k, 0), with its Fermi and Luttinger points marked.

    Parameters
    ----------
    result : Result or BlockResult
    quantity : {"Z", "scattering"}
        What colours the Fermi arcs.
    center, normal, kmesh, step
        As for `Result.contour`.
    quadrant, scale, limits, cmap, colorbar, block, ax
        As for `zone_map`.
    """
    result = canvas.one_block(result, block)
    quantity = one_of(quantity, "quantity", ["Z", "scattering"])
    found = result.contour(kmesh, center=center, normal=normal, step=step)
    label = "$Z$" if quantity == "Z" else canvas.symbol("self_energy", 0)
    if result.lattice.ndim == 1:
        return _points_on_line(result, found, quantity, label, canvas.is_log(scale), ax)
    coloured = getattr(found, quantity)[_styles(found.kind, found.Z, found.causal) == "Fermi"]
    if limits is None and coloured.size and not canvas.is_log(scale):
        # Z grows without bound towards the end of an arc, which must not set the scale.
        limits = (0, max(min(coloured.max(), 2 * np.median(coloured)), 0) or 1)
    colors = plain_scale(coloured, scale, limits, cmap)
    plane = plane_through(result._solution, center, normal)
    ax = canvas.one_axes(ax, (canvas.SQUARE[0], canvas.SQUARE[1] + 0.4))
    outline = canvas.frame_zone(ax, plane, quadrant)
    shaded = _shade(ax, result, plane, quadrant)
    used = _draw_arcs(ax, found, plane, quantity, colors)
    for artist in (*shaded, *(artist for artists in used.values() for artist in artists)):
        artist.set_clip_path(outline)

    handles: list[Any] = [Line2D([], [], label=s, **_LINES[s]) for s in _LINES if s in used]
    handles += [Patch(color=_FILLED, label=r"$\mathrm{Re}\,G > 0$")]
    ax.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=2 if len(handles) == 4 else 3,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
    )
    if colorbar and coloured.size:
        add_colorbar(ax, colors, label)
    return ax


def _styles(kind: Any, z: np.ndarray, causal: np.ndarray) -> np.ndarray:
    """The entry of `_LINES` for each point."""
    cases = [~causal, kind == "jump", kind == "luttinger", z > 1 + 1e-6]
    return np.select(cases, ["not causal", "jump", "Luttinger", "Fermi, $Z > 1$"], "Fermi")


def _shade(ax: Axes, result: Result, plane: Plane, quadrant: bool) -> list[Any]:
    """Tint the zone, more deeply the more eigenvalues of Re G are positive."""
    count = plane.sampled(lambda k: count_positive(result._solution, k), MAP_SIZE, quadrant)
    top = max(1, count.max())
    shades = 1 - np.linspace(0, min(top, 2.5), top + 1)[:, None] * (1 - np.array(_FILLED))
    extent = tuple(plane.bounds(quadrant).T.ravel() / np.pi)
    options: dict[str, Any] = {"origin": "lower", "extent": extent, "vmin": -0.5, "vmax": top + 0.5}
    return [ax.imshow(count, cmap=ListedColormap(shades), interpolation="nearest", **options)]


def _draw_arcs(
    ax: Axes, found: Contour, plane: Plane, quantity: str, colors: Colors
) -> dict[str, list[Any]]:
    """Draw every periodic image that reaches into the zone. Returns the artists by style."""
    used: dict[str, list[Any]] = {}
    for arc in found.arcs:
        styles = _styles(np.full(len(arc.k), arc.kind), arc.Z, arc.causal)
        for run in np.split(np.arange(len(styles)), np.flatnonzero(styles[1:] != styles[:-1]) + 1):
            style, index = str(styles[run[0]]), np.r_[run, min(run[-1] + 1, len(styles) - 1)]
            images = plane.images(plane.xy(arc.k[index])) / np.pi
            if style == "Fermi":
                segments = np.stack([images[:, :-1], images[:, 1:]], axis=2).reshape(-1, 2, 2)
                lines = LineCollection(
                    list(segments), cmap=colors.cmap, norm=colors.norm, capstyle="round", zorder=2.5
                )
                lines.set_array(np.tile(getattr(arc, quantity)[run], len(images)))
                lines.set_linewidth(_LINES[style]["linewidth"])
            else:
                lines = LineCollection(list(images), **_LINES[style])
            used.setdefault(style, []).append(ax.add_collection(lines, autolim=False))
    return used


def _points_on_line(
    result: Result, found: Contour, quantity: str, label: str, log: bool, ax: Any
) -> Axes:
    cut = result.mdc([-0.5, 0.5], quantity="re_green")
    per_pi = 2 / result.lattice.units.item()
    ax = canvas.one_axes(ax)
    ax.plot(cut.k[:, 0] * per_pi, cut.values, color="0.2", linewidth=1.3)
    styles = _styles(found.kind, found.Z, found.causal)
    for style in (style for style in _LINES if style in styles):
        chosen, fermi = styles == style, style == "Fermi"
        values = dict.fromkeys(f"{x:.3g}" for x in getattr(found, quantity)[chosen])
        ax.plot(
            found.k[chosen, 0] * per_pi,
            np.zeros(chosen.sum()),
            "o",
            color=_LINES[style]["color"],
            fillstyle="full" if fermi else "none",
            label=f"{style}, {label} = {', '.join(values)}" if fermi else style,
        )
    ax.margins(x=0)
    finish_curves(ax, cut.values, log, signed=True)
    if found.arcs:
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small"
        )
    ax.locator_params("x", nbins=4)
    ax.set(xlabel=r"$k\,/\,\pi$", ylabel=canvas.symbol("re_green", 0))
    return ax

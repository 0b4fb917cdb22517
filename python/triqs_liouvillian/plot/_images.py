"""Figures over the zone or along a path: spectra, arcs, the occupation and the stability."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._base.checks import one_of
from .._base.errors import InputError
from .._geometry.zone import Path, Plane
from .._observables.fermi_surface import Contour, count_positive
from .._observables.reliability import STABILITY_LIMIT
from .._observables.spectra import MAP_SIZE, Cut, chosen_orbitals
from .._result import Result
from .._selfenergy.cauchy import interpolated
from . import _canvas as canvas
from ._canvas import Colors, add_colorbar, color_scale, is_signed, plain_scale
from ._curves import finish_curves, orbital_labels

_COARSE = 100  # a map with fewer points an axis is interpolated, so that it shows no pixels
_ROWS = 600  # a coarser frequency grid is refined linearly, so that it shows no steps
_FILLED = (0.87, 0.92, 0.97)
_LINES: dict[str, dict[str, Any]] = {
    "Fermi": {"color": "#21918c", "linewidth": 2.6},
    "Fermi, $Z > 1$": {"color": "k", "linewidth": 1.0},
    "Luttinger": {"color": "#d62728", "linewidth": 1.6, "linestyle": (0, (2.5, 1.2))},
    "jump": {"color": "k", "linewidth": 1.2, "linestyle": ":"},
    "not causal": {"color": canvas.NONCAUSAL, "linewidth": 2.6},
}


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
    n_k: int = MAP_SIZE,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A(k, w), or another quantity, over the zone at one frequency.

    Parameters
    ----------
    w, quantity, orbitals, center, normal, quadrant, n_k
        As for `Result.zone_map`.
    scale, limits, cmap, colorbar
        As for `path`.
    """
    result = canvas.one_block(result, block)
    where = {"center": center, "normal": normal, "quadrant": quadrant}
    found = result.zone_map(w, quantity=quantity, orbitals=orbitals, n_k=n_k, **where)
    colors = color_scale([found.values[found.causal]], is_signed(quantity), scale, limits, cmap)
    ax = canvas.one_axes(ax, canvas.SQUARE)
    plane = result._block.zone.plane(center, normal)
    draw_map(ax, plane, quadrant, np.ma.array(found.values, mask=~found.causal), colors)
    if colorbar:
        add_colorbar(ax, colors, canvas.symbol(quantity, w))
    return ax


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
    orbitals, points, center, normal, quadrant, scale, limits, cmap, colorbar, n_k
        As for `path` and `zone_map`.
    """
    result = canvas.one_block(result, block)
    index = chosen_orbitals(result._block.propagator, orbitals)

    def n(k: np.ndarray) -> np.ndarray:
        return result.occupation(k, beta)[:, index, index].real

    label = r"$n(\mathbf{k})$"
    if _is_path(result, view, points):
        names = orbital_labels(result, orbitals) if len(index) > 1 else [""]
        line = result._block.zone.path(points, 601 if n_k is None else n_k)
        return _along_path(line, n(line.k), names, label, scale, ax)
    plane = result._block.zone.plane(center, normal)
    values = plane.sampled(lambda k: n(k).sum(axis=1), 151 if n_k is None else n_k, quadrant)
    if limits is None and not canvas.is_log(scale):
        limits = (0, len(index))
    colors = plain_scale(values, scale, limits, cmap)
    return _over_zone(plane, quadrant, values, colors, label if colorbar else None, ax)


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
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`Result.stability_by_k`, on a scale that reaches 0.1, above which a result is in doubt.

    Parameters
    ----------
    view : {"zone_map", "path"}, optional
        As for `occupation`.
    w_max : float, optional
        As for `Result.stability`.
    points, center, normal, quadrant, scale, limits, cmap, colorbar, n_k
        As for `path` and `zone_map`.
    """
    result = canvas.one_block(result, block)

    def moved(k: np.ndarray) -> np.ndarray:
        return result.stability_by_k(k, w_max)[:, None]

    label = r"relative change of $A(\mathbf{k}, \omega)$"
    if _is_path(result, view, points):
        line = result._block.zone.path(points, 201 if n_k is None else n_k)
        ax = _along_path(line, moved(line.k), [""], label, scale, ax)
        ax.axhline(STABILITY_LIMIT, color="C3", linewidth=0.8, linestyle="--")
        ax.autoscale_view()
        return ax
    plane = result._block.zone.plane(center, normal)
    values = plane.sampled(moved, 49 if n_k is None else n_k, quadrant)[..., 0]
    if limits is None and not canvas.is_log(scale):
        limits = (0, max(STABILITY_LIMIT, values.max()))
    colors = plain_scale(values, scale, limits, cmap)
    return _over_zone(plane, quadrant, values, colors, label if colorbar else None, ax)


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
        ax.plot(path.distance, column, label=canvas.curve_label(name), linewidth=1.3)
    finish_curves(ax, values, log, signed=False)
    canvas.frame_path(ax, path.ticks, path.labels, "k")
    ax.set_ylabel(label)
    return ax


def _over_zone(
    plane: Plane, quadrant: bool, values: np.ndarray, colors: Colors, label: str | None, ax: Any
) -> Axes:
    ax = canvas.one_axes(ax, canvas.SQUARE)
    draw_map(ax, plane, quadrant, values, colors, smooth=True)
    if label:
        add_colorbar(ax, colors, label)
    return ax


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
    quantity : {"Z", "scattering"}
        What colours the Fermi arcs.
    center, normal, kmesh, step
        As for `Result.contour`.
    quadrant, scale, limits, cmap, colorbar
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
    plane = result._block.zone.plane(center, normal)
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
    count = plane.sampled(lambda k: count_positive(result._block, k), MAP_SIZE, quadrant)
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
        canvas.legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    ax.locator_params("x", nbins=4)
    ax.set(xlabel=r"$k\,/\,\pi$", ylabel=canvas.symbol("re_green", 0))
    return ax

"""Colour plots of a quantity: against k and frequency, and over the zone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._observables.plane import Plane
from .._observables.spectra import MAP_SIZE, Cut, plane_through
from .._selfenergy.continuum import interpolated
from . import _canvas as canvas
from ._colors import Colors, add_colorbar, color_scale, is_signed

_COARSE = 100  # a map with fewer points an axis is interpolated, so that it shows no pixels
_ROWS = 600  # a coarser frequency grid is refined linearly, so that it shows no steps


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
    n_k: int = MAP_SIZE,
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

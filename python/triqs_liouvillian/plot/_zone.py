"""Figures in k alone: the occupation and the stability, over the zone or along a path."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._errors import InputError, one_of
from .._observables.plane import Plane
from .._observables.points import Zone
from .._observables.spectra import chosen_orbitals, plane_through
from .._observables.stability import LIMIT
from .._result import Result
from . import _canvas as canvas
from ._colors import Colors, add_colorbar, plain_scale
from ._curves import finish_curves, orbital_labels
from ._images import draw_map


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
    result : Result or BlockResult
    view : {"zone_map", "path"}, optional
        The default is the path in 1D or if `points` are given, and the map otherwise.
    beta : float, optional
        As for `Result.density`.
    orbitals, points, center, normal, quadrant, scale, limits, cmap, colorbar, n_k, block, ax
        As for `path` and `zone_map`.
    """
    result = canvas.one_block(result, block)
    index = chosen_orbitals(result._solution.model, orbitals)

    def n(k: np.ndarray) -> np.ndarray:
        return result.occupation(k, beta)[:, index, index].real

    label = r"$n(\mathbf{k})$"
    if _is_path(result, view, points):
        names = orbital_labels(result, orbitals) if len(index) > 1 else [""]
        return _along_path(result, n, names, label, points, 601 if n_k is None else n_k, scale, ax)
    plane = plane_through(result._solution, center, normal)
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
    result : Result or BlockResult
    view : {"zone_map", "path"}, optional
        As for `occupation`.
    w_max : float, optional
        As for `Result.stability`.
    points, center, normal, quadrant, scale, limits, cmap, colorbar, n_k, block, ax
        As for `path` and `zone_map`.
    """
    result = canvas.one_block(result, block)

    def moved(k: np.ndarray) -> np.ndarray:
        return result.stability_by_k(k, w_max)[:, None]

    label = r"relative change of $A(\mathbf{k}, \omega)$"
    if _is_path(result, view, points):
        ax = _along_path(result, moved, [""], label, points, 201 if n_k is None else n_k, scale, ax)
        ax.axhline(LIMIT, color="C3", linewidth=0.8, linestyle="--")
        ax.autoscale_view()
        return ax
    plane = plane_through(result._solution, center, normal)
    values = plane.sampled(moved, 49 if n_k is None else n_k, quadrant)[..., 0]
    if limits is None and not canvas.is_log(scale):
        limits = (0, max(LIMIT, values.max()))
    colors = plain_scale(values, scale, limits, cmap)
    return _over_zone(plane, quadrant, values, colors, label if colorbar else None, ax)


def _is_path(result: Result, view: str | None, points: Any) -> bool:
    if view is None:
        return points is not None or result.lattice.ndim == 1
    if (view := one_of(view, "view", ["zone_map", "path"])) != "path" and points is not None:
        raise InputError("view 'zone_map' takes no `points`; leave them out, or use view 'path'")
    return view == "path"


def _along_path(
    result: Result,
    function: Callable[[np.ndarray], np.ndarray],
    names: list[str],
    label: str,
    points: Any,
    n_k: int,
    scale: str,
    ax: Any,
) -> Axes:
    path, log = Zone.of(result._solution.problem).path(points, n_k), canvas.is_log(scale)
    values = function(path.k)
    ax = canvas.one_axes(ax)
    for name, column in zip(names, values.T, strict=True):
        ax.plot(path.distance, column, label=name or None, linewidth=1.3)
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

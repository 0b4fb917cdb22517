"""The Berry curvature over the zone, with the Chern number."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from .._base.errors import InputError, LiouvillianWarning, warn
from .._base.limits import PRINTED
from .._block_result import BlockResult
from .._geometry.kmesh import mesh_points
from . import _canvas as canvas
from ._colors import add_colorbar, color_scale
from ._images import draw_map
from ._labels import Units, as_typed, direction
from ._sweep import counted, summed_blocks

_MISSED = 0.1  # of a flux quantum: a grid that misses more does not show the peaks as they are


def berry_curvature(
    result: Any,
    *,
    center: Any = "G",
    normal: Sequence[int] | None = None,
    quadrant: bool = False,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    colorbar: bool = True,
    n_k: int = 151,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`Result.berry_curvature` over the zone; in 3D, its component across the plane.

    The title says which blocks are summed. In 2D it also gives the Chern number C, unless
    `Result.chern_number` warns.

    Parameters
    ----------
    center, normal, quadrant, scale, limits, cmap, colorbar, n_k, length_unit
        As for `zone_map`.
    block : str, optional
        The only block to count. The default is the sum of all, in which the two spins cancel if
        time reversal is a symmetry.
    """
    summed = summed_blocks(result, block)
    blocks = list(summed.values()) if isinstance(summed, BlockResult) else [summed]
    zone = blocks[0]._block.zone
    if not all(np.array_equal(one._block.zone.units, zone.units) for one in blocks):
        raise InputError("the blocks have different zones; choose one with `block`")
    if zone.ndim == 1:
        raise InputError("a 1D lattice has no Berry curvature; use two or three dimensions")
    units, plane = Units.of(blocks[0].cluster, None, length_unit), zone.plane(center, normal)
    across = np.cross(*plane.axes) if zone.ndim == 3 else None

    def curvature(k: np.ndarray) -> np.ndarray:
        total = np.sum([one.berry_curvature(k) for one in blocks], axis=0)
        return np.asarray(total if across is None else total @ across)

    values, title = plane.sampled(curvature, n_k, quadrant), as_typed(counted(summed))
    # The curvature that one flux quantum has if it is spread evenly.
    even = 2 * np.pi / abs(np.linalg.det(plane.xy(plane.periods)))
    if across is None:
        number = _chern_number(summed)
        shown = "$C$ in doubt" if number is None else FuncFormatter.fix_minus(f"$C$ = {number}")
        title = f"{shown}; {title}"
        mesh = mesh_points([n_k * (2 if quadrant else 1)] * 2) @ plane.periods
        if number is not None and abs((flux := curvature(mesh).mean() / even) - number) > _MISSED:
            warn(
                f"the Berry curvature sums to {flux:.2f} on a grid as fine as the map's, but the "
                f"Chern number is {number}, so a peak is narrower than the grid; raise `n_k`"
            )
    if limits is None and np.abs(values).max() < PRINTED * even:  # rounding gets no colours
        limits = (-even, even)
    colors = color_scale([values], True, scale, limits, cmap)
    ax = canvas.zone_axes(ax, plane, quadrant, extra=0.2)
    draw_map(ax, plane, quadrant, values, colors, units, smooth=True)
    ax.set_title(title, loc="right", fontsize="small")
    if colorbar:
        along = "" if across is None else f"\nalong ${direction(across)}$"
        add_colorbar(ax, colors, f"Berry curvature ({units.length_to(2)}){along}")
    return ax


def _chern_number(result: Any) -> int | None:
    """The Chern number, or None if it comes with a warning, which is passed on."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LiouvillianWarning)
        number = int(result.chern_number())
    doubts = [one.message for one in caught if isinstance(one.message, LiouvillianWarning)]
    for doubt in doubts:
        warn(doubt.args[0])
    return None if doubts else number

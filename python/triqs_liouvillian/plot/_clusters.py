"""Figures of the cluster: its sites, its patches and their form factors."""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.path import Path
from scipy.spatial import KDTree

from .._base.checks import finite_array
from .._base.errors import InputError
from .._block_result import BlockResult
from .._geometry.cdmft import CDMFT
from .._geometry.cluster import Geometry, row_order
from .._geometry.dca import DCA
from .._geometry.lattice import Lattice
from .._geometry.layers import plane_axes
from .._geometry.positions import checked_positions, tidied
from .._geometry.symmetry import integer_box, reduced_basis
from .._geometry.zone import Plane, Zone
from . import _canvas as canvas
from ._canvas import Colors, add_colorbar, color_scale
from ._images import draw_map

#: How the three Cartesian axes appear on the page.
_PROJECTION = np.array([(1, 0), (0, 1), (0.42, 0.3)])
_BADGE = {"boxstyle": "circle,pad=0.25", "facecolor": "w", "linewidth": 0.8}


def cluster(result: Any, *, block: str | None = None, ax: Axes | None = None) -> Axes:
    """The cluster among its periodic images, numbered as the self-energy's index must be.

    Where the orbitals of a site lie apart, each has its row of the self-energy.

    Parameters
    ----------
    result : Result, BlockResult, CDMFT or DCA
    block, ax
        As for `path`. Blocks that share their cluster need no `block`.
    """
    geometry = _geometry_of(result, block)
    lattice, (sites, supercell) = geometry._own_lattice, _sites(geometry)
    ndim, m = lattice.ndim, lattice.n_orbitals
    cells = np.broadcast_to(sites, (m, *sites.shape[-2:]))
    positions = checked_positions(geometry._positions, geometry._given_lattice)
    if geometry._layer:  # seen from above
        positions = positions @ geometry._layer.projection
    if not tidied(positions).any():  # the Wannier centres of one atom scatter
        positions = np.broadcast_to(positions[0], positions.shape)
    places = (cells + positions[:, None]) @ lattice.units
    rows = row_order(geometry._index, cells.shape[1], cells.shape[1] * geometry._orbitals_per_site)
    if np.allclose(places, places[0]):
        places, rows = places[:1], np.arange(cells.shape[1])
    places = places.reshape(-1, ndim)
    periods = reduced_basis(supercell @ lattice.units @ (supercell @ lattice.units).T)
    shifts = integer_box([2 if ndim < 3 else 0] * ndim) @ periods @ supercell @ lattice.units
    everywhere = (places + shifts[:, None]).reshape(-1, ndim)
    bond = _shortest_bond(places, lattice)

    ax = canvas.one_axes(ax, (4.6, 1.4) if ndim == 1 else (3.6, 3.4))
    page = _PROJECTION[:ndim]
    for points, color, width in ((everywhere, "0.85", 0.8), (places, "0.2", 1.5)):
        ax.add_collection(
            LineCollection(list(_bonds(points, bond) @ page), colors=color, linewidths=width)
        )
    ax.plot(*(everywhere @ page).T, "o", color="0.8", markersize=4)
    spots, which = np.unique((places @ page).round(6) + 0, axis=0, return_inverse=True)
    for n, (x, y) in enumerate(spots):
        numbers = np.flatnonzero(which.ravel() == n)
        color = f"C{numbers[0] // cells.shape[1] % 10}"
        style = _BADGE | {"edgecolor": color, "linewidth": 1.5}
        size = "medium" if len(places) <= 16 else "x-small"
        label = ",".join(map(str, rows[numbers]))
        ax.text(x, y, label, ha="center", va="center", bbox=style, size=size)
    low, high = spots.min(axis=0), spots.max(axis=0)
    margin = bond * np.array([1.3, 0.5 if ndim == 1 else 1.3]) * (0.4 if ndim == 3 else 1)
    (left, bottom), (right, top) = low - margin, high + margin
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xlabel="$x$")
    ax.locator_params(nbins=5, integer=bool(bond > 0.5))
    if ndim == 1:
        ax.set_yticks([])
    else:
        ax.set_ylabel("$y$" if ndim == 2 else "$y$, with $z$ into the page")
    if geometry._layer:
        x, y = map(canvas._direction, plane_axes(geometry._layer.normal))
        ax.set(xlabel=f"${x}$", ylabel=f"${y}$")
    return ax


def patches(
    result: Any,
    *,
    center: Any = "G",
    normal: Sequence[int] | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The patches of a DCA, each with its number at its momentum.

    Parameters
    ----------
    result : Result, BlockResult or DCA
    center, normal
        As for `zone_map`.
    block, ax
        As for `cluster`.
    """
    dca = _dca_of(result, block)
    palette = [colormaps["Set3"](n) for n in (4, 0, 5, 3, 2, 6, 1, 7, 9, 10, 11)]
    shades = [palette[n % len(palette)] for n in range(dca.n_patches)]
    if dca.lattice.ndim == 1:
        return _intervals(dca, shades, canvas.one_axes(ax, (4.6, 1.4)))
    plane = Zone(dca).plane(center, normal)
    ax = canvas.one_axes(ax, (3.6, 3.4))
    if dca.lattice.ndim == 3:
        index = plane.sampled(partial(_shares, dca), 401).argmax(axis=-1)
        colors = Colors(ListedColormap(shades), Normalize(-0.5, len(shades) - 0.5), "neither")
        draw_map(ax, plane, False, index, colors)
    else:
        outline = canvas.frame_zone(ax, plane)
        for shade, pieces in zip(shades, dca.patches, strict=True):
            shapes = [image / np.pi for piece in pieces for image in plane.images(plane.xy(piece))]
            # No outlines, for a patch may border on its own periodic image.
            filled = PolyCollection(shapes, facecolors=shade, edgecolors=shade, linewidths=0.4)
            ax.add_collection(filled, autolim=False).set_clip_path(outline)

    middle = plane.xy(plane.center)
    zone = Path(middle + (1 + 1e-3) * (plane.outline - middle))
    for number, momentum in enumerate(dca.momenta):
        k = _images_near(plane, momentum, dca)
        in_plane = np.abs(plane.momenta(plane.xy(k)) - k).max(axis=1) < 1e-6
        for spot in plane.xy(k)[in_plane & zone.contains_points(plane.xy(k))]:
            # Drawn in a little from the zone's edge, so as to cover no tick.
            on_edge = not zone.contains_point(middle + 1.05 * (spot - middle))
            x, y = (middle + (0.91 if on_edge else 1) * (spot - middle)) / np.pi
            ax.text(x, y, str(number), ha="center", va="center", size="small", bbox=_BADGE)
    return ax


def form_factors(
    result: Any,
    *,
    patches: Sequence[int] | None = None,
    center: Any = "G",
    normal: Sequence[int] | None = None,
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    block: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The form factors of a DCA: a panel for each patch, or in 1D a curve.

    Parameters
    ----------
    result : Result, BlockResult or DCA
    patches : list of int, optional
        By default, all.
    center, normal, limits, cmap
        As for `zone_map`.
    """
    dca = _dca_of(result, block)
    chosen = finite_array(range(dca.n_patches) if patches is None else patches, "patches", int)
    chosen, zone = chosen.ravel(), Zone(dca)
    if not chosen.size or chosen.min() < 0 or chosen.max() >= dca.n_patches:
        raise InputError(f"`patches` is {patches!r}; list numbers from 0 to {dca.n_patches - 1}")
    titles = [rf"{n}: $\mathbf{{K}}$ = {zone.name_of(dca.momenta[n])}" for n in chosen]
    label = r"$\alpha_{\mathbf{k}, \mathbf{K}}$"
    if dca.lattice.ndim == 1:
        k, line = np.linspace(-0.5, 0.5, 401), canvas.one_axes(ax)
        for title, alpha in zip(titles, dca.form_factors(k).T[chosen], strict=True):
            line.plot(2 * k / dca.lattice.units.item(), alpha, label=title, linewidth=1.3)
        line.locator_params("x", nbins=4)
        line.axhline(0, color="k", linewidth=0.5)
        line.set(xlabel=r"$k\,/\,\pi$", ylabel=label, xmargin=0)
        canvas.legend_beside(line)
        return np.array([line])

    plane = Zone(dca).plane(center, normal)
    alphas = np.moveaxis(plane.sampled(dca.form_factors, 151), -1, 0)[chosen]
    top = np.abs(alphas).max()
    colors = color_scale([alphas], True, "linear", (-top, top) if limits is None else limits, cmap)
    rows = [len(row) for row in np.array_split(chosen, -(-len(chosen) // 4))]
    axes = canvas.panel_axes(ax, rows, 2.0 * alphas.shape[1] / alphas.shape[2])
    for one, alpha, title in zip(axes, alphas, titles, strict=True):
        draw_map(one, plane, False, alpha, colors, smooth=True)
        one.set_title(title, fontsize="medium")
        if ax is None:
            one.label_outer()
    add_colorbar(axes, colors, label)
    return axes


def _shares(dca: DCA, k: np.ndarray) -> np.ndarray:
    return dca._patches.step(dca._layer.momenta(k) if dca._layer else k)


def _images_near(plane: Plane, momentum: np.ndarray, dca: DCA) -> np.ndarray:
    """The periodic images of a patch momentum. In layers it is a line, which pierces `plane`."""
    if dca._layer and abs(np.linalg.det(across := dca._layer.momenta(plane.periods))) > 0.5:
        away = dca._layer.momenta(momentum - plane.center)
        away = away - np.rint(away) + integer_box([3, 3])
        return np.asarray(plane.center + away @ np.linalg.inv(across) @ plane.periods)
    return momentum + np.rint(plane.center - momentum) + integer_box([3] * len(momentum))


def _geometry_of(result: Any, block: str | None) -> Geometry:
    if isinstance(result, Geometry):
        return result
    if isinstance(result, BlockResult) and block is None:
        first, *others = (one.cluster for one in result.values())
        if all(_shape(first) == _shape(other) for other in others):
            return first
    return canvas.one_block(result, block).cluster


def _shape(geometry: Geometry) -> str:
    """All that shows in a figure of `geometry`, which its hoppings do not."""
    lattice = geometry._given_lattice
    with np.printoptions(threshold=sys.maxsize):
        return repr(geometry._arguments() | {"lattice": [lattice.units, lattice.orbital_positions]})


def _dca_of(result: Any, block: str | None) -> DCA:
    if not isinstance(geometry := _geometry_of(result, block), DCA):
        raise InputError(
            f"only a DCA has patches and form factors, and this is a {type(geometry).__name__}; "
            "`plot.cluster` shows the sites of a CDMFT"
        )
    return geometry


def _sites(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The sites in the user's order, and the vectors with which they repeat."""
    if isinstance(geometry, CDMFT):
        return geometry.sites, geometry.supercell
    if isinstance(geometry, DCA) and geometry._cluster and geometry._sites is not None:
        return geometry._sites, geometry._cluster.matrix
    raise InputError(
        "this geometry has no sites in real space; for a DCA of polygons use `plot.patches`"
    )


def _shortest_bond(places: np.ndarray, lattice: Lattice) -> float:
    """The least distance between two different places on the lattice."""
    steps = integer_box([1] * lattice.ndim) @ reduced_basis(lattice.units @ lattice.units.T)
    apart = places[:, None, None] - places[:, None] + steps @ lattice.units
    lengths = np.linalg.norm(apart, axis=-1)
    return float(lengths[lengths > 1e-6 * lengths.max()].min())


def _bonds(points: np.ndarray, length: float) -> np.ndarray:
    """The ends (n, 2, dimension) of the pairs that are about `length` apart, or nearer."""
    return points[KDTree(points).query_pairs(1.3 * length, output_type="ndarray")]


def _intervals(dca: DCA, shades: list[Any], ax: Axes) -> Axes:
    per_pi = 2 / dca.lattice.units.item()
    for number, pieces in enumerate(dca.patches):
        for piece in pieces:
            for shift in np.arange(-2, 3) - np.rint(piece.mean()):
                ends = (piece.ravel() + shift) * per_pi
                ax.axvspan(*ends, facecolor=shades[number], edgecolor="0.3", linewidth=0.6)
        k = dca.momenta[number, 0] - np.rint(dca.momenta[number, 0])
        for x in np.clip([k, -k] if np.isclose(abs(k), 0.5) else [k], -0.475, 0.475) * per_pi:
            ax.text(x, 0.5, str(number), ha="center", va="center", size="small", bbox=_BADGE)
    ax.locator_params("x", nbins=4)
    ax.set(xlim=(-abs(per_pi) / 2, abs(per_pi) / 2), ylim=(0, 1), yticks=[], xlabel=r"$k\,/\,\pi$")
    return ax

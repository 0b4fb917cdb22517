"""Figures of the cluster: its sites, its patches and their form factors."""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.path import Path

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
from ._colors import Colors, add_colorbar, color_scale
from ._images import draw_map
from ._keys import curve_label, ink, legend, legend_on_top, tint
from ._labels import Units, as_typed, direction

#: How the three Cartesian axes appear on the page.
_PROJECTION = np.array([(1, 0), (0, 1), (0.42, 0.3)])
_BADGE = {"boxstyle": "circle,pad=0.25", "facecolor": "w", "edgecolor": "k", "linewidth": 0.8}
_NUMBER: dict[str, Any] = {"ha": "center", "va": "center", "color": "k"}
_STRIP = (canvas.COLUMN, 1.4)


def cluster(
    result: Any,
    *,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The cluster among its periodic images, numbered as the self-energy's index must be.

    Where the orbitals of a site lie apart, each has its row of the self-energy.

    Parameters
    ----------
    result : Result, BlockResult, CDMFT or DCA
    length_unit
        As for `zone_map`.
    block, ax
        As for `path`. Blocks that share their cluster need no `block`.
    """
    geometry = _geometry_of(result, block)
    units = Units.of(geometry, None, length_unit)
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

    ax = canvas.one_axes(ax, _STRIP if ndim == 1 else (canvas.COLUMN, 3.4))
    page = _PROJECTION[:ndim]
    for points, color, width in ((everywhere, tint(ink(), 0.15), 0.8), (places, ink(), 1.5)):
        ax.add_collection(
            LineCollection(list(_bonds(points, bond) @ page), colors=[color], linewidths=width)
        )
    key = ax.plot(
        *(everywhere @ page).T, "o", color=tint(ink(), 0.25), ms=4, label="periodic images"
    )
    if len(places) > cells.shape[1]:
        ring: dict[str, Any] = {"marker": "o", "linestyle": "", "fillstyle": "none"}
        for n, name in enumerate(lattice.orbital_names):
            label = curve_label(as_typed(name) or f"orbital {n}")
            key.append(Line2D([], [], color=f"C{n % 10}", label=label, **ring))
    spots, which = np.unique((places @ page).round(6) + 0, axis=0, return_inverse=True)
    for n, (x, y) in enumerate(spots):
        numbers = np.flatnonzero(which.ravel() == n)
        color = f"C{numbers[0] // cells.shape[1] % 10}"
        style = _BADGE | {"edgecolor": color, "facecolor": tint(ink(), 0), "linewidth": 1.5}
        size = "medium" if len(places) <= 16 else "x-small"
        label = ",".join(map(str, rows[numbers]))
        ax.text(x, y, label, bbox=style, size=size, **_NUMBER | {"color": ink()})
    low, high = spots.min(axis=0), spots.max(axis=0)
    margin = bond * np.array([1.3, 0.5 if ndim == 1 else 1.3]) * (0.4 if ndim == 3 else 1)
    (left, bottom), (right, top) = low - margin, high + margin
    top += (top - bottom) * (
        0.8 if ndim == 1 else 0.08 * (len(key) // 2 + len(key) % 2)
    )  # for the key
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.locator_params(nbins=4, integer=bool(bond > 0.5))
    across, up = map(direction, plane_axes(geometry._layer.normal)) if geometry._layer else "xy"
    ax.set_xlabel(units.distance(f"${across}$"))
    if ndim == 1:
        ax.set_yticks([])
    else:
        ax.set_ylabel(units.distance(f"${up}$") + ", with $z$ into the page" * (ndim == 3))
    if len(key) > 1 or ndim < 3:
        shown = {"frameon": True, "framealpha": 1, "handlelength": 1, "ncols": min(len(key), 2)}
        legend(ax, handles=key[ndim == 3 :], loc="upper center", borderaxespad=0.2, **shown)
    return ax


def patches(
    result: Any,
    *,
    center: Any = "G",
    normal: Sequence[int] | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The patches of a DCA, each with its number at its momentum.

    Parameters
    ----------
    result : Result, BlockResult or DCA
    center, normal, length_unit
        As for `zone_map`.
    block, ax
        As for `cluster`.
    """
    dca = _dca_of(result, block)
    units = Units.of(dca, None, length_unit)
    palette = [colormaps["Set3"](n) for n in (4, 0, 5, 3, 2, 6, 1, 7, 9, 10, 11)]
    shades = [palette[n % len(palette)] for n in range(dca.n_patches)]
    if dca.lattice.ndim == 1:
        return _intervals(dca, shades, units, canvas.one_axes(ax, _STRIP))
    plane = Zone(dca).plane(center, normal)
    ax = canvas.zone_axes(ax, plane, False, extra=0.65)
    if dca.lattice.ndim == 3:
        index = plane.sampled(partial(_shares, dca), 401).argmax(axis=-1)
        colors = Colors(ListedColormap(shades), Normalize(-0.5, len(shades) - 0.5), "neither")
        draw_map(ax, plane, False, index, colors, units)
    else:
        outline = canvas.frame_zone(ax, plane, False, units)
        for shade, pieces in zip(shades, dca.patches, strict=True):
            shapes = [
                image / units.k_unit for piece in pieces for image in plane.images(plane.xy(piece))
            ]
            # No outlines, for a patch may border on its own periodic image.
            filled = PolyCollection(shapes, facecolors=shade, edgecolors=shade, linewidths=0.4)
            ax.add_collection(filled, autolim=False).set_clip_path(outline)

    middle = plane.xy(plane.center)
    zone = Path(middle + (1 + 1e-3) * (plane.outline - middle))
    inset = 0.91 if min(ax.bbox.size) > 2 * ax.figure.dpi else 0.8
    for number, momentum in enumerate(dca.momenta):
        k = _images_near(plane, momentum, dca)
        in_plane = np.abs(plane.momenta(plane.xy(k)) - k).max(axis=1) < 1e-6
        for spot in plane.xy(k)[in_plane & zone.contains_points(plane.xy(k))]:
            # Drawn in a little from the zone's edge, so as to cover no tick.
            on_edge = not zone.contains_point(middle + 1.05 * (spot - middle))
            x, y = (middle + (inset if on_edge else 1) * (spot - middle)) / units.k_unit
            ax.text(x, y, str(number), size="small", bbox=_BADGE, **_NUMBER)
    return ax


def form_factors(
    result: Any,
    *,
    patches: Sequence[int] | None = None,
    center: Any = "G",
    normal: Sequence[int] | None = None,
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The form factors of a DCA: a panel for each patch, or in 1D a curve.

    Parameters
    ----------
    result : Result, BlockResult or DCA
    patches : list of int, optional
        By default, all.
    center, normal, limits, cmap, length_unit
        As for `zone_map`.
    """
    dca = _dca_of(result, block)
    chosen = finite_array(range(dca.n_patches) if patches is None else patches, "patches", int)
    chosen, zone, units = chosen.ravel(), Zone(dca), Units.of(dca, None, length_unit)
    if not chosen.size or chosen.min() < 0 or chosen.max() >= dca.n_patches:
        raise InputError(f"`patches` is {patches!r}; list numbers from 0 to {dca.n_patches - 1}")
    titles = [f"patch {n}: {zone.name_of(dca.momenta[n])}" for n in chosen]
    label = r"form factor $\alpha_\mathbf{K}(\mathbf{k})$"
    if dca.lattice.ndim == 1:
        k, line = np.linspace(-0.5, 0.5, 401), canvas.one_axes(ax)
        for title, alpha in zip(titles, dca.form_factors(k).T[chosen], strict=True):
            line.plot(k * _zone_length(dca, units), alpha, label=title, linewidth=1.3)
        line.locator_params("x", nbins=4)
        line.axhline(0, color=ink(), linewidth=0.5)
        line.set(xlabel=units.momentum(), ylabel=label, xmargin=0)
        legend_on_top(line)
        return np.array([line])

    plane = Zone(dca).plane(center, normal)
    alphas = np.moveaxis(plane.sampled(dca.form_factors, 151), -1, 0)[chosen]
    top = np.abs(alphas).max()
    colors = color_scale([alphas], True, "linear", (-top, top) if limits is None else limits, cmap)
    axes = canvas.panel_axes(ax, [len(chosen)], canvas.zone_aspect(plane, False))
    for one, alpha in zip(axes, alphas, strict=True):
        draw_map(one, plane, False, alpha, colors, units, smooth=True)
    canvas.finish_panels(axes, [title.replace(": (", ":\n(") for title in titles], new=ax is None)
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
    tree = scipy.spatial.KDTree(points)
    return points[tree.query_pairs(1.3 * length, output_type="ndarray")]


def _zone_length(dca: DCA, units: Units) -> float:
    """The length of a 1D zone on the axis."""
    return float(2 * np.pi / dca.lattice.units.item() / units.k_unit)


def _intervals(dca: DCA, shades: list[Any], units: Units, ax: Axes) -> Axes:
    length = _zone_length(dca, units)
    for number, pieces in enumerate(dca.patches):
        for piece in pieces:
            for shift in np.arange(-2, 3) - np.rint(piece.mean()):
                ends = (piece.ravel() + shift) * length
                ax.axvspan(*ends, facecolor=shades[number], edgecolor="0.3", linewidth=0.6)
        k = dca.momenta[number, 0] - np.rint(dca.momenta[number, 0])
        for x in np.clip([k, -k] if np.isclose(abs(k), 0.5) else [k], -0.475, 0.475) * length:
            ax.text(x, 0.5, str(number), size="small", bbox=_BADGE, **_NUMBER)
    ax.locator_params("x", nbins=4)
    ax.set(
        xlim=(-abs(length) / 2, abs(length) / 2), ylim=(0, 1), yticks=[], xlabel=units.momentum()
    )
    return ax

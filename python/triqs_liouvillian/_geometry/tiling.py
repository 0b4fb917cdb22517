"""The user's own patches: reading them, and checking that they tile the zone."""

from collections import defaultdict
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, finite_array
from .._limits import MAX_CLUSTER_SIZE, within_limit
from .patches import Outlines, Polygons, checked_momenta
from .polytope import centroid, plane_wave_average

_MAX_CORNERS = 20_000
_MAX_WIDTH = 64  # of one piece, in zones
#: An overlap or a hole below this share of the zone is rounding.
_TOLERANCE = 1e-9


def nesting(value: Any) -> int:
    """How many levels of lists lie above the first number, counting no further than five."""
    depth = 0
    while depth < 5 and np.iterable(value) and isinstance(value, list | tuple | np.ndarray):
        depth += 1
        value = next(iter(value), None)
    return depth


def checked_polygons(patches: Any, units: np.ndarray) -> Polygons:
    """`patches` as `Polygons`, refused unless they cover each point of the zone once."""
    polygons = Polygons(units, _outlines(patches, len(units)))
    covered = sum(cell.volume for cells in polygons.cells for cell in cells)
    units_hint = "corners are in reduced coordinates (0.5 for pi), and need full precision"
    if covered > 2 + _TOLERANCE:
        raise InputError(f"`patches` overlap: they cover {covered:.6g} zones; {units_hint}")
    overlaps = _overlaps(polygons)
    if sum(overlaps.values()) > _TOLERANCE:
        (first, second), size = max(overlaps.items(), key=lambda item: item[1])
        who = f"patches {first} and {second}" if first != second else f"parts of patch {first}"
        raise InputError(
            f"{who} overlap on {size:.3g} of the zone, counting periodic images; each k must lie "
            f"in one patch; {units_hint}"
        )
    if covered < 1 - _TOLERANCE:
        raise InputError(
            f"`patches` leave a hole of {1 - covered:.3g} of the zone; each k must lie in one "
            f"patch; {units_hint}"
        )
    return polygons


def _outlines(patches: Any, ndim: int) -> Outlines:
    if ndim == 3:
        raise InputError(
            "`patches` of a 3D lattice must be a supercell matrix, such as "
            "[[2, 0, 0], [0, 2, 0], [0, 0, 1]]; polygons serve in one and two dimensions only"
        )
    within_limit(len(patches), MAX_CLUSTER_SIZE, "patches", "check `patches`")
    outlines = []
    for index, patch in enumerate(patches):
        # An interval may be written (from, to), or as two corners [[from], [to]].
        column = ndim == 1 and nesting(patch) == 2 and len(patch[0]) == 1
        pieces = [patch] if nesting(patch) <= ndim or column else patch
        outlines.append([_piece(piece, ndim, f"patches[{index}]") for piece in pieces])
    corners = sum(len(piece) for pieces in outlines for piece in pieces)
    within_limit(corners, _MAX_CORNERS, "corners", "simplify the polygons of `patches`")
    return outlines


def _piece(piece: Any, ndim: int, name: str) -> np.ndarray:
    corners = finite_array(piece, name)
    if ndim == 1 and corners.shape in ((2,), (2, 1)):
        corners = corners.reshape(2, 1)
    elif ndim == 1 or corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
        wanted = (
            "an interval (from, to)" if ndim == 1 else "a polygon of 3 or more corners (k1, k2)"
        )
        raise InputError(
            f"`{name}` holds a piece of shape {corners.shape}; a patch is {wanted}, or a list of "
            "these"
        )
    width = np.ptp(corners, axis=0).max()
    within_limit(width, _MAX_WIDTH, f"zones spanned by `{name}`", "use reduced coordinates")
    return corners


def _overlaps(polygons: Polygons) -> dict[tuple[int, int], float]:
    """The size of the region that each pair of patches shares, over all periodic images."""
    owners = [index for index, cells in enumerate(polygons.cells) for _ in cells]
    cells = [cell for cells in polygons.cells for cell in cells]
    low = np.array([cell.corners.min(axis=0) for cell in cells]) + 1e-13
    high = np.array([cell.corners.max(axis=0) for cell in cells]) - 1e-13
    shared: dict[tuple[int, int], float] = defaultdict(float)
    for i, cell in enumerate(cells):
        # The reciprocal lattice vectors that make the bounding box of cell j meet that of cell i.
        first = np.ceil(low[i] - high[: i + 1]).astype(int)
        last = np.floor(high[i] - low[: i + 1]).astype(int)
        for j in np.flatnonzero((first <= last).all(axis=1)):
            for shift in product(*map(range, first[j], last[j] + 1)):
                if j != i or any(shift):
                    shared[owners[j], owners[i]] += cell.overlap(cells[j].shifted(np.array(shift)))
    return shared


def polygon_momenta(polygons: Polygons, momenta: ArrayLike | None, central: bool) -> np.ndarray:
    """One momentum in each patch: the given ones, or else the patches' centres.

    A patch that does not hold its centre, such as a ring, gets some point inside it instead,
    unless `central` forbids that.
    """
    if momenta is None:
        return np.array([_centre(polygons, index, central) for index in range(len(polygons))])
    points = checked_momenta(momenta, len(polygons), len(polygons.metric))
    for index, shares in enumerate(polygons.step(points)):
        if not shares[index]:
            raise InputError(
                f"`momenta`[{index}] = {points[index].tolist()} lies in patch {shares.argmax()}, "
                f"not in patch {index}; list `patches` and `momenta` both in the order of the "
                "self-energy, in reduced coordinates (0.5 for pi)"
            )
    return points


def _centre(polygons: Polygons, index: int, central: bool) -> np.ndarray:
    trials = []
    if len(polygons.outlines[index]) == 1:
        trials.append(centroid(polygons.simplices(index)))
    # The circular mean joins pieces that the boundary of the zone has cut apart.
    means = plane_wave_average(polygons.simplices(index), np.eye(len(polygons.metric)))
    if np.abs(means).min() > 1e-6:
        trials.append((np.angle(means) / (2 * np.pi)).round(14) % 1)
    for trial in trials:
        if min(cell.distance(trial[None])[0] for cell in polygons.cells[index]) < 1e-11:
            return trial.round(14) + 0.0
    if central:
        raise InputError(
            f"patch {index} does not hold its own centre, so it has no evident momentum for "
            'form_factors="pointwise"; give `momenta`'
        )
    return centroid(max(polygons.cells[index], key=lambda cell: cell.volume).simplices)

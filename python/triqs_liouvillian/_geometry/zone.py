"""The Brillouin zone: its named points, and paths and planes through them."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import finite_array, suggestion, whole_number
from .._base.errors import InputError, warn
from .._base.limits import EXACT, MAX_MOMENTA, PRINTED, TYPED, within_limit
from . import symmetry
from .cluster import Geometry
from .kmesh import mesh_dims, mesh_points
from .lattice import Lattice, as_momenta
from .layers import perpendicular, plane_axes, primitive_pair, shortest_pair
from .polytope import wigner_seitz

_FAR = 2.5  # reciprocal vectors: beyond any picture of several zones, and short of pi
_SYMMETRIC = 12  # the denominators of high-symmetry points, which are meant as they stand
_FINEST = 512  # points an axis; a random number is then no fraction within rounding
_Z = (0.0, 0.0, 1.0)
_SPELLINGS = {"G": "Γ", "Gamma": "Γ", "Pi": "Π"}


def _in_halves(**points: str) -> dict[str, Any]:
    return {name: [int(digit) / 2 for digit in digits] for name, digits in points.items()}


#: Points in multiples of the vectors reciprocal to the conventional cell, and the usual path.
_TABLES: dict[str, tuple[dict[str, Any], str]] = {
    "chain": ({"X": [1 / 2]}, "ΓX"),
    "square": (
        {"X": (1 / 2, 0), "Y": (0, 1 / 2), "M": (1 / 2, 1 / 2), "Π": (1 / 4, 1 / 4)},
        "ΓXMΓ",
    ),
    "rectangular": ({"X": (1 / 2, 0), "Y": (0, 1 / 2), "S": (1 / 2, 1 / 2)}, "ΓXSYΓS"),
    "triangular": ({"M": (1 / 2, 0), "K": (2 / 3, 1 / 3), "K'": (1 / 3, -1 / 3)}, "ΓMKΓ"),
    "cubic": ({"X": (1 / 2, 0, 0), "M": (1 / 2, 1 / 2, 0), "R": (1 / 2, 1 / 2, 1 / 2)}, "ΓXMΓRX"),
    "bcc": ({"H": (1, 0, 0), "N": (1 / 2, 1 / 2, 0), "P": (1 / 2, 1 / 2, 1 / 2)}, "ΓHNΓPH"),
    "fcc": (
        {"X": (1, 0, 0), "W": (1, 1 / 2, 0), "K": (3 / 4, 3 / 4, 0), "L": (1 / 2, 1 / 2, 1 / 2)},
        "ΓXWKΓL",
    ),
    "tetragonal": (_in_halves(X="100", Y="010", M="110", Z="001", R="101", A="111"), "ΓXMΓZRAZ"),
    # With c > a, M is no symmetry point, and has the name that it has in Sr2RuO4.
    "long bct": (_in_halves(M="100", X="110", Z="002", N="101", P="111"), "ΓMXΓZ"),
    "short bct": (_in_halves(M="200", X="110", N="101", P="111"), "ΓXMΓNPX"),
    "orthorhombic": (
        _in_halves(X="100", Y="010", Z="001", S="110", U="101", T="011", R="111"),
        "ΓXSYΓZURTZ",
    ),
    "centred orthorhombic": (_in_halves(X="100", Y="010", Z="001"), "ΓXYΓZ"),
    "hexagonal": (
        _in_halves(M="100", A="001", L="101")
        | {"K": (2 / 3, 1 / 3, 0), "K'": (1 / 3, -1 / 3, 0), "H": (2 / 3, 1 / 3, 1 / 2)},
        "ΓMKΓALHA",
    ),
}


class Path(NamedTuple):
    """Points `k` at Cartesian `distance` along a path whose corners lie at `ticks`."""

    k: np.ndarray
    distance: np.ndarray
    ticks: np.ndarray
    labels: tuple[str, ...]


class Plane:
    """The plane through `center`, in 3D perpendicular to the lattice vector `normal`.

    By default that lies along the Cartesian direction `up`.

    Attributes
    ----------
    center : (dimension,) ndarray
        In reduced coordinates.
    periods : (2, dimension) ndarray of int
        The shortest reciprocal lattice vectors that span the plane.
    axes : (2, dimension) ndarray
        The Cartesian directions of the coordinates x and y in the plane.
    outline : (n, 2) ndarray
        The corners, in x and y, of the Wigner-Seitz cell of `periods` round `center`.
    """

    def __init__(
        self, units: np.ndarray, center: np.ndarray, normal: Any = None, up: Any = _Z
    ) -> None:
        if len(units) == 1:
            raise InputError("a 1D lattice has no plane of momenta; take a path or an MDC")
        if len(units) == 2 and normal is not None:
            raise InputError("`normal` chooses a plane in 3D, and this lattice is 2D; leave it out")
        self.center = center
        self._reciprocal = 2 * np.pi * np.linalg.inv(units).T
        periods, self.axes = np.eye(2, dtype=int), np.eye(2)
        if len(units) == 3:
            vector = _along(up, units) if normal is None else _checked_normal(normal)
            periods, self.axes = perpendicular(vector), plane_axes(vector @ units)
        spanning = self.xy(periods)
        self.periods = symmetry.reduced_basis(spanning @ spanning.T) @ periods
        self.outline = wigner_seitz(self.xy(self.periods), np.eye(2)).corners
        turn = np.argsort(np.arctan2(self.outline[:, 1], self.outline[:, 0]))
        self.outline = self.outline[turn] + self.xy(center)

    def xy(self, k: np.ndarray) -> np.ndarray:
        """Reduced momenta (..., dimension) as Cartesian coordinates (..., 2) in the plane."""
        return k @ self._reciprocal @ self.axes.T

    def momenta(self, xy: np.ndarray) -> np.ndarray:
        """The reduced momenta at the coordinates `xy`."""
        cartesian = (xy - self.xy(self.center)) @ self.axes
        return self.center + cartesian @ np.linalg.inv(self._reciprocal)

    def reach(self, directions: np.ndarray) -> np.ndarray:
        """How far `outline` lies from `center` along the unit vectors `directions`, (n, 2)."""
        steps = symmetry.integer_box([1, 1])
        neighbours = self.xy(steps[steps.any(axis=1)] @ self.periods)
        return 1 / (2 * directions @ neighbours.T / (neighbours**2).sum(axis=1)).max(axis=1)

    def bounds(self, quadrant: bool) -> np.ndarray:
        """The lowest and the highest (x, y) of the cell, or of its upper right quarter."""
        low = self.xy(self.center) if quadrant else self.outline.min(axis=0)
        return np.array([low, self.outline.max(axis=0)])

    def images(self, xy: np.ndarray) -> np.ndarray:
        """The periodic images (n_images, n, 2) of a shape `xy` that may reach into the cell."""
        periods, (low, high) = self.xy(self.periods), self.bounds(False)
        away = (xy - self.xy(self.center)) @ np.linalg.inv(periods)
        shifts = (
            symmetry.integer_box(np.ceil(np.abs(away).max(axis=0) + 2).astype(int).tolist())
            @ periods
        )
        near = ((xy.max(axis=0) + shifts >= low) & (xy.min(axis=0) + shifts <= high)).all(axis=1)
        return xy + shifts[near, None]

    def grid(self, n_k: int, quadrant: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, y and the momenta (n_y, n_x, dimension) of a square grid that fills `bounds`."""
        n_k = whole_number(n_k, "n_k", at_least=2)
        within_limit(n_k**2, MAX_MOMENTA, "k points", "lower `n_k`")
        low, high = self.bounds(quadrant)
        counts = np.maximum(2, np.rint(n_k * (high - low) / (high - low).max())).astype(int)
        x, y = (np.linspace(*ends) for ends in zip(low, high, counts, strict=True))
        return x, y, self.momenta(np.stack(np.meshgrid(x, y), axis=-1))

    def sampled(
        self, function: Callable[[np.ndarray], np.ndarray], n_k: int, quadrant: bool = False
    ) -> np.ndarray:
        """`function`, which maps (n, dimension) to (n, ...), on the `grid`: (n_y, n_x, ...)."""
        k = self.grid(n_k, quadrant)[2]
        values = function(k.reshape(-1, k.shape[-1]))
        return values.reshape(*k.shape[:2], *values.shape[1:])


class Zone:
    """The Brillouin zone of a result, whose points are in its own reduced coordinates.

    The names are those of the lattice that the user gave, so that on an enlarged cell X is the
    same momentum before and after unfolding.
    """

    def __init__(self, geometry: Geometry, unfold: bool = False) -> None:
        given = geometry._given_lattice.units
        self.units = given if unfold else geometry.lattice.units
        self.ndim = len(given)
        self._up = geometry._layer.normal if geometry._layer else _Z
        self.reciprocal = 2 * np.pi * np.linalg.inv(self.units).T
        self.kind, cell = _conventional_cell(given)
        to_reduced = np.linalg.inv(cell).T @ np.rint(self.units @ np.linalg.inv(given)).T
        table, path = _TABLES.get(self.kind, ({}, ""))
        self.names = {"Γ": np.zeros(self.ndim)} | {n: k @ to_reduced for n, k in table.items()}
        self.spellings = {*self.names, *_SPELLINGS}
        corners = np.tril(np.ones((self.ndim, self.ndim))) / 2
        self._default_path = list(path) or ["Γ", *corners, "Γ"]

    def momenta(self, k: Any) -> np.ndarray:
        """Reduced momenta (n_k, dimension) from themselves, or from TRIQS's mesh or its points."""
        if hasattr(k, "dims") and hasattr(k, "bz"):
            return mesh_points(mesh_dims(k, Lattice(self.units, {})))
        listed = k if isinstance(k, list | tuple) and len(k) else [k]
        if all(hasattr(point, "value") and "MeshPoint" in type(point).__name__ for point in listed):
            cartesian = np.array([point.value for point in listed])[:, : self.ndim]
            return np.asarray(cartesian @ np.linalg.inv(self.reciprocal))
        points = as_momenta(k, self.ndim)
        if len(points) and self._looks_cartesian(
            far := points[np.abs(points).argmax() // self.ndim]
        ):
            reduced = far @ np.linalg.inv(self.reciprocal)
            warn(
                f"k = {far.round(4).tolist()} looks Cartesian, but is read in reduced coordinates, "
                f"where 0.5 stands for pi; if so, give {reduced.round(4).tolist()}, or the TRIQS "
                "mesh itself"
            )
        return points

    def _looks_cartesian(self, k: np.ndarray) -> bool:
        """Whether `k` is far out, or a point of a mesh only if it is read as Cartesian."""

        def on_mesh(x: np.ndarray, finest: int = _FINEST) -> bool:
            return all(abs(Fraction(c).limit_denominator(finest) - c) < EXACT for c in x)

        typed_pi = np.abs(np.abs(k) - np.pi).min() < 2 * TYPED
        if typed_pi or (np.abs(k).max() > _FAR and not on_mesh(k, _SYMMETRIC)):
            return True
        as_radians = on_mesh(k / (2 * np.pi)) or on_mesh(k @ np.linalg.inv(self.reciprocal))
        return as_radians and not on_mesh(k) and np.abs(k).max() > 1 / _FINEST

    def name_of(self, k: np.ndarray) -> str:
        """The name of the point `k`, or else its coordinates."""
        same = (name for name, point in self.names.items() if np.allclose(point, k, atol=PRINTED))
        return next(same, self.point(k, "k")[0])

    def point(self, point: Any, name: str) -> tuple[str, np.ndarray]:
        """The label and the coordinates of a name, of coordinates, or of a pair of both."""
        if isinstance(point, str):
            label = _SPELLINGS.get(point, point)
            if label not in self.names:
                raise InputError(
                    f"`{name}` names the point {point!r}, which this lattice lacks; "
                    f"{suggestion(point, self.names)}, or give reduced coordinates"
                )
            return label, self.names[label]
        if isinstance(point, list | tuple) and len(point) == 2 and isinstance(point[0], str):
            return _SPELLINGS.get(point[0], point[0]), self.point(point[1], name)[1]
        try:
            (k,) = self.momenta(point)
        except ValueError:
            raise InputError(
                f"`{name}` holds {point!r}, but a point is a name, {self.ndim} reduced "
                "coordinate(s), or a pair of a label and coordinates"
            ) from None
        text = ", ".join(map(_as_text, k))
        return (text if self.ndim == 1 else f"({text})"), k

    def plane(self, center: Any, normal: Any) -> Plane:
        """The plane through the point `center`."""
        return Plane(self.units, self.point(center, "center")[1], normal, self._up)

    def path(self, points: Any, n_k: int) -> Path:
        """About `n_k` evenly spaced points, among which are the corners `points`."""
        n_k = whole_number(n_k, "n_k", at_least=2)
        within_limit(n_k, MAX_MOMENTA, "k points", "lower `n_k`")
        listed = self._default_path if points is None else as_list(points)
        if len(listed) < 2:
            raise InputError(f"`points` is {points!r}, but a path needs a list of two or more")
        labels, corners = zip(*(self.point(point, "points") for point in listed), strict=True)
        lengths = np.linalg.norm(np.diff(corners, axis=0) @ self.reciprocal, axis=1)
        if not lengths.all():
            raise InputError(f"`points` has {labels[lengths.argmin()]} twice in a row; keep one")
        ticks = np.r_[0, np.cumsum(lengths)]
        index = np.r_[0, np.cumsum(np.maximum(1, np.rint((n_k - 1) * lengths / ticks[-1])))]
        distance = np.interp(np.arange(index[-1] + 1), index, ticks)
        k = np.column_stack([np.interp(distance, ticks, x) for x in np.transpose(corners)])
        return Path(k, distance, ticks, labels)


def as_list(points: Any) -> list[Any]:
    """The points in a list, in a dict by label, or in names that spaces separate."""
    if isinstance(points, str):
        return list(points.split())
    if isinstance(points, Mapping):
        return list(points.items())
    return list(points) if np.iterable(points) else [points]


def _conventional_cell(units: np.ndarray) -> tuple[str, np.ndarray]:
    """The lattice's name in `_TABLES`, if any, and the lattice vectors to which that refers."""
    if len(units) == 1:
        return "chain", np.eye(1)
    group = symmetry.point_group(units)
    metric = symmetry.symmetric_metric(units, group)
    if len(group) == 48:
        near = symmetry.shells(symmetry.shortest_vectors(metric, 19), metric)[1:]
        axes = next(shell for shell in near if len(shell) == 6)
        axes = axes[np.argsort(-(axes @ units @ [4, 2, 1]))[:3]]
        return {6: "cubic", 8: "bcc", 12: "fcc"}[len(near[0])], axes
    if len(units) == 3 and len(group) in (8, 16, 24):
        return _cell_with_axis(units, group, metric)
    cell = symmetry.reduced_basis(metric)
    if len(units) == 2 and len(group) == 12:
        return "triangular", cell * [[1], [np.sign(cell[0] @ metric @ cell[1])]]
    vectors = cell @ units / np.linalg.norm(cell @ units, axis=1, keepdims=True)
    if len(units) == 2 and abs(vectors[0] @ vectors[1]) < symmetry.METRIC_TOLERANCE:
        # X belongs to the axis that is nearer to x, in whatever order the vectors were given.
        order = np.argsort(-np.abs(vectors[:, 0]).round(9), kind="stable")
        return "square" if len(group) == 8 else "rectangular", cell[order]
    return "", np.eye(len(units))


def _cell_with_axis(
    units: np.ndarray, group: np.ndarray, metric: np.ndarray
) -> tuple[str, np.ndarray]:
    """The same for the orthorhombic, tetragonal and hexagonal groups, from their rotations."""
    rotations = group[np.linalg.det(group) > 0]
    traces = np.trace(rotations, axis1=1, axis2=2)
    if len(group) == 8:
        axes = np.array([_fixed_by(g) for g in rotations[traces == -1]])
        directions = axes @ units / np.linalg.norm(axes @ units, axis=1, keepdims=True)
        # Each axis takes the name of the Cartesian one that is nearest, beginning with z.
        c = np.abs(directions[:, 2]).argmax()
        a, b = sorted({0, 1, 2} - {c}, key=lambda i: -abs(directions[i] @ (1, TYPED, 0)))
        cell = (axes * np.sign(directions @ (1, 0.9, 0.8)).astype(int)[:, None])[[a, b, c]]
        if round(abs(np.linalg.det(cell))) == 1:
            return "orthorhombic", cell
        # Where centring puts a lattice plane halfway, the zone reaches twice as far.
        halved = (np.rint(2 * np.linalg.inv(cell)) % 2).any(axis=0)
        return "centred orthorhombic", cell / (1 + halved[:, None])
    turn = rotations[traces == len(group) // 8 - 1][0]  # by 90 or by 60 degrees
    axis, miller = _fixed_by(turn), _fixed_by(turn.T)
    axis = axis * int(np.sign(axis @ units @ (TYPED, 10 * TYPED, 1)))
    if len(group) == 24:
        pair = primitive_pair(units, miller)
        a, b = symmetry.reduced_basis(pair @ metric @ pair.T) @ pair
        return "hexagonal", np.array([a, b * np.sign(a @ metric @ b), axis])
    cell = np.vstack([shortest_pair(units, miller), axis])
    if abs(axis @ miller) == 1:
        return "tetragonal", cell
    a, _, c = symmetry.squared_lengths(cell, metric)
    return "long bct" if c > a else "short bct", cell


def _fixed_by(rotation: np.ndarray) -> np.ndarray:
    """The shortest integer row that `rotation` keeps."""
    columns = (rotation - np.eye(3, dtype=int)).T
    normals = np.cross(columns, np.roll(columns, 1, axis=0))
    axis = normals[normals.any(axis=1)][0]
    return np.asarray(axis // np.gcd.reduce(axis))


def _as_text(x: float) -> str:
    fraction = Fraction(x).limit_denominator(8)
    return str(fraction) if abs(fraction - x) < PRINTED else f"{x:.3g}"


def _checked_normal(normal: Any) -> np.ndarray:
    vector = finite_array(normal, "normal", int)
    if vector.shape != (3,) or not 0 < np.abs(vector).max() <= 12:
        raise InputError(
            f"`normal` is {vector.tolist()}, but must be a lattice vector: three integers up to "
            "12, not all zero"
        )
    return vector // np.gcd.reduce(vector)


def _along(direction: Any, units: np.ndarray) -> np.ndarray:
    """The shortest lattice vector in this `direction`; failing that, a primitive vector."""
    steps = symmetry.integer_box([4] * 3)
    steps = np.vstack([steps, steps @ symmetry.reduced_basis(units @ units.T)])
    height, aside = steps @ units @ direction, np.cross(steps @ units, direction)
    upright = np.linalg.norm(aside, axis=1) < symmetry.METRIC_TOLERANCE * height
    if upright.any():
        return np.asarray(steps[upright][height[upright].argmin()])
    crossing = np.abs(np.linalg.solve(units.T, direction)).argmax()
    return np.eye(3, dtype=int)[2 if direction is _Z else crossing]

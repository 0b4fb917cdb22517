"""Named points of the Brillouin zone, and paths through them."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, suggestion, whole_number
from .._geometry.base import Geometry
from .._geometry.lattice import as_momenta
from .._geometry.point_group import (
    METRIC_TOLERANCE,
    point_group,
    reduced_basis,
    shells,
    shortest_vectors,
    symmetric_metric,
)
from .._limits import MAX_MOMENTA, within_limit
from .._schemes.problem import Problem
from .plane import Plane

_SPELLINGS = {"G": "Γ", "Gamma": "Γ", "Pi": "Π"}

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
}


class Path(NamedTuple):
    """Points `k` at Cartesian `distance` along a path whose corners lie at `ticks`."""

    k: np.ndarray
    distance: np.ndarray
    ticks: np.ndarray
    labels: tuple[str, ...]


class Zone:
    """The Brillouin zone of a result, whose points are in its own reduced coordinates.

    The names are those of the lattice that the user gave, so that on an enlarged cell X is the
    same momentum before and after unfolding.
    """

    def __init__(self, geometry: Geometry, unfold: bool = False) -> None:
        given = geometry._given_lattice.units
        self.units = given if unfold else geometry.lattice.units
        self.ndim = len(given)
        self.reciprocal = 2 * np.pi * np.linalg.inv(self.units).T
        self.kind, cell = _conventional_cell(given)
        to_reduced = np.linalg.inv(cell).T @ np.rint(self.units @ np.linalg.inv(given)).T
        table, path = _TABLES.get(self.kind, ({}, ""))
        self.names = {"Γ": np.zeros(self.ndim)} | {n: k @ to_reduced for n, k in table.items()}
        self.spellings = {*self.names, *_SPELLINGS}
        corners = np.tril(np.ones((self.ndim, self.ndim))) / 2
        self._default_path = list(path) or ["Γ", *corners, "Γ"]

    @classmethod
    def of(cls, problem: Problem) -> "Zone":
        """The zone in which the results of `problem` live."""
        return cls(problem.geometry, problem.unfold)

    def name_of(self, k: np.ndarray) -> str:
        """The name of the point `k`, or else its coordinates."""
        same = (name for name, point in self.names.items() if np.allclose(point, k, atol=1e-6))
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
            (k,) = as_momenta(point, self.ndim)
        except ValueError:
            raise InputError(
                f"`{name}` holds {point!r}, but a point is a name, {self.ndim} reduced "
                "coordinate(s), or a pair of a label and coordinates"
            ) from None
        text = ", ".join(map(_as_text, k))
        return (text if self.ndim == 1 else f"({text})"), k

    def plane(self, center: Any, normal: Any) -> Plane:
        """The plane through the point `center`."""
        return Plane(self.units, self.point(center, "center")[1], normal)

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
    group = point_group(units)
    metric = symmetric_metric(units, group)
    if len(group) == 48:
        near = shells(shortest_vectors(metric, 19), metric)[1:]
        axes = next(shell for shell in near if len(shell) == 6)
        axes = axes[np.argsort(-(axes @ units @ [4, 2, 1]))[:3]]
        return {6: "cubic", 8: "bcc", 12: "fcc"}[len(near[0])], axes
    cell = reduced_basis(metric)
    if len(units) == 2 and len(group) == 12:
        return "triangular", cell * [[1], [np.sign(cell[0] @ metric @ cell[1])]]
    vectors = cell @ units / np.linalg.norm(cell @ units, axis=1, keepdims=True)
    if len(units) == 2 and abs(vectors[0] @ vectors[1]) < METRIC_TOLERANCE:
        # X belongs to the axis that is nearer to x, in whatever order the vectors were given.
        order = np.argsort(-np.abs(vectors[:, 0]).round(9), kind="stable")
        return "square" if len(group) == 8 else "rectangular", cell[order]
    return "", np.eye(len(units))


def _as_text(x: float) -> str:
    fraction = Fraction(x).limit_denominator(8)
    return str(fraction) if abs(fraction - x) < 1e-6 else f"{x:.3g}"

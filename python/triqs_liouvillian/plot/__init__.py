"""Figures of a result, in Matplotlib: ``from triqs_liouvillian import plot``.

Each function takes a result and plain keyword arguments, draws on `ax` or on a new figure, and
returns its axes, as an array if the figure has several panels. None shows or saves the figure,
or changes a setting of Matplotlib. A result with several blocks needs `block`.
"""

from ._contour import contour
from ._curves import dos, edc, mdc, rays
from ._fraction import coefficients, coefficients_by_distance, rebuilt
from ._geometry import cluster, form_factors, patches
from ._images import path, zone_map
from ._panels import scan, schemes
from ._zone import occupation, stability

__all__ = [
    "cluster",
    "coefficients",
    "coefficients_by_distance",
    "contour",
    "dos",
    "edc",
    "form_factors",
    "mdc",
    "occupation",
    "patches",
    "path",
    "rays",
    "rebuilt",
    "scan",
    "schemes",
    "stability",
    "zone_map",
]

"""Figures of a result, in Matplotlib: ``from triqs_liouvillian import plot``.

Each function takes a result and plain keyword arguments, draws on `ax` or on a new figure, and
returns its axes, as an array if the figure has several panels. None shows or saves the figure,
or changes a setting of Matplotlib.

Where a function does not say otherwise, `result` is a `Result` or a `BlockResult`, and for `edc`,
`mdc`, `dos` and `rays` also a `Comparison`. One with several blocks needs the name `block`. For
several panels, `ax` is a sequence of as many axes.
"""

from ._clusters import cluster, form_factors, patches
from ._curves import dos, edc, mdc, rays
from ._error_map import uncertainty
from ._images import contour, occupation, path, stability, zone_map
from ._levels import coefficients, coefficients_by_distance, continuation, rebuilt
from ._panels import scan, schemes

__all__ = [
    "cluster",
    "coefficients",
    "coefficients_by_distance",
    "continuation",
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
    "uncertainty",
    "zone_map",
]

"""Figures of a result, in Matplotlib: ``from triqs_liouvillian import plot``.

Each function takes a result and plain keyword arguments, draws on `ax` or on a new figure, and
returns its axes, as an array if the figure has several panels. None shows or saves the figure,
or changes a setting of Matplotlib.

Where a function does not say otherwise, `result` is a `Result` or a `BlockResult`, and for `edc`,
`mdc`, `dos` and `rays` also a `Comparison`. One with several blocks needs the name `block`, but
`conductivity`, `transport` and `berry_curvature` add them up. For several panels, `ax` is a
sequence of as many axes.

`energy_unit` and `length_unit` name the units in which the input was given. They label the axes
and convert nothing; see `path` and `zone_map`.

A new figure is 3.4 inches wide, a journal's column, or 7 inches for several panels, which are
lettered. With fonts above 10 points it grows in proportion.
"""

from ._clusters import cluster, form_factors, patches
from ._contour import contour
from ._currents import conductivity, transport
from ._curvature import berry_curvature
from ._curves import dos, edc, mdc, rays
from ._error_map import uncertainty
from ._images import occupation, path, stability, zone_map
from ._labels import label_panels
from ._levels import coefficients, coefficients_by_distance, continuation, rebuilt
from ._side_by_side import scan, schemes

__all__ = [
    "berry_curvature",
    "cluster",
    "coefficients",
    "coefficients_by_distance",
    "conductivity",
    "continuation",
    "contour",
    "dos",
    "edc",
    "form_factors",
    "label_panels",
    "mdc",
    "occupation",
    "patches",
    "path",
    "rays",
    "rebuilt",
    "scan",
    "schemes",
    "stability",
    "transport",
    "uncertainty",
    "zone_map",
]

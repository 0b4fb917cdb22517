"""The loops under Numba. Each has the name and the arguments of its plain twin one folder up."""

from .inversion import projected_resolvent, resolvent
from .recursion import continued_fraction
from .serial import banded, convolved
from .series import beyond_faces, fourier_series, harmonic_waves, summed

__all__ = [
    "banded",
    "beyond_faces",
    "continued_fraction",
    "convolved",
    "fourier_series",
    "harmonic_waves",
    "projected_resolvent",
    "resolvent",
    "summed",
]

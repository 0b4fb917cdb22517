"""Smooth, causal lattice Green's functions from cluster-DMFT self-energies.

The names in ``__all__`` are the public interface. Whatever starts with an underscore is private.
"""

from ._errors import InputError, LiouvillianWarning
from ._geometry.lattice import Lattice
from ._selfenergy.poles import Poles
from ._selfenergy.sampled import Matsubara, Sampled
from ._version import __version__

__all__ = [
    "InputError",
    "Lattice",
    "LiouvillianWarning",
    "Matsubara",
    "Poles",
    "Sampled",
    "__version__",
]

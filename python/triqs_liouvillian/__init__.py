"""Smooth, causal lattice Green's functions from cluster-DMFT self-energies.

The names in ``__all__`` are the public interface. Whatever starts with an underscore is private.
"""

from ._base.errors import InputError, LiouvillianWarning
from ._block_result import BlockResult
from ._compare import Comparison, compare, scan
from ._expansion.lanczos import Chain, Gaussian
from ._expansion.log_chain import LogChain
from ._geometry.cdmft import CDMFT
from ._geometry.dca import DCA
from ._geometry.fourier_series import FourierSeries
from ._geometry.lattice import Lattice
from ._interpolate import interpolate
from ._io import wannier90 as _wannier90  # noqa: F401  (it serves `Lattice.from_wannier90`)
from ._io.archive import load, save, save_wk
from ._io.arrays import load_sigma
from ._maxent import MaxEnt
from ._observables.photoemission import Photoemission
from ._result import Result
from ._selfenergy.fraction import ContinuedFraction, LatticeFraction
from ._selfenergy.matsubara import Matsubara
from ._selfenergy.poles import Poles
from ._selfenergy.sampled import Sampled
from ._version import __version__

__all__ = [
    "CDMFT",
    "DCA",
    "BlockResult",
    "Chain",
    "Comparison",
    "ContinuedFraction",
    "FourierSeries",
    "Gaussian",
    "InputError",
    "Lattice",
    "LatticeFraction",
    "LiouvillianWarning",
    "LogChain",
    "Matsubara",
    "MaxEnt",
    "Photoemission",
    "Poles",
    "Result",
    "Sampled",
    "__version__",
    "compare",
    "interpolate",
    "load",
    "load_sigma",
    "save",
    "save_wk",
    "scan",
]

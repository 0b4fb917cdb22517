"""TRIQS's Green's functions and meshes, read through their attributes: nothing is imported."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._selfenergy.frequencies import Frequencies
from .._selfenergy.sampled import Matsubara, Sampled


def is_gf(value: Any) -> bool:
    """Whether `value` is a TRIQS ``Gf``, or of a class derived from it."""
    return _is_a(value, "Gf")


def blocks_of(value: Any) -> dict[str, Any] | None:
    """The blocks of a ``BlockGf``, or of a ``Block2Gf`` as "name1_name2"; otherwise None."""
    if _is_a(value, "BlockGf"):
        return {str(name): block for name, block in value}
    if _is_a(value, "Block2Gf"):
        return {f"{first}_{second}": block for (first, second), block in value}
    return None


def from_gf(gf: Any) -> Sampled | Matsubara:
    """A copy of a ``Gf`` on real or Matsubara frequencies."""
    axis = as_frequencies(gf.mesh)
    if axis.beta is None:
        return Sampled(axis.w, gf.data)
    return Matsubara(axis.beta, gf.data, positive_only=bool(axis.w[0].imag > 0))


def as_frequencies(w: Any) -> Frequencies:
    """The frequencies of an array or of a TRIQS mesh."""
    if isinstance(w, Frequencies):
        return w
    # By name, because the NRG solver brings its own mesh class, and TRIQS 4 moved the others.
    kind = type(w).__name__
    if "Mesh" not in kind:
        return Frequencies.points(w)
    if kind == "MeshImFreq":
        if not str(w.statistic).startswith("F"):
            raise InputError("the mesh is bosonic, but a fermion's self-energy needs 'Fermion'")
        positive_only = w.positive_only() if callable(w.positive_only) else w.positive_only
        return Frequencies.matsubara(w.beta, len(w) // (1 if positive_only else 2), positive_only)
    if not kind.startswith("MeshReFreq") and kind != "PointMesh":
        raise InputError(
            f"a {kind} is no mesh of real or Matsubara frequencies; "
            "transform the function to MeshReFreq or MeshImFreq first"
        )
    values = np.array([point.value for point in w], dtype=float)
    if kind == "MeshReFreq":  # the same numbers as from an archive, to the last bit
        values = np.linspace(
            getattr(w, "w_min", values[0]), getattr(w, "w_max", values[-1]), len(w)
        )
    return Frequencies.points(values)


def _is_a(value: Any, name: str) -> bool:
    return any(base.__name__ == name for base in type(value).__mro__)

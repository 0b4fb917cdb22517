"""A problem on its frequencies: the state behind a result."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from .._errors import InputError, warn
from .._geometry.kmesh import Mesh
from .._limits import values_within_memory
from .._selfenergy.continuum import Continuum
from .._selfenergy.frequencies import Frequencies
from .._selfenergy.poles import Poles
from .._selfenergy.sampled import Matsubara
from .._team import ALONE, Team
from .irreducible import Irreducible, irreducible
from .model import Model
from .problem import Problem
from .report import Report

Quantity = Literal["green", "self_energy"]


@dataclass(frozen=True, eq=False)
class Solution:
    """`problem`, with its expansion made, on `frequencies`."""

    problem: Problem
    frequencies: Frequencies
    report: Report

    @cached_property
    def model(self) -> Model:
        return on_axis(self.problem, self.frequencies).model(self.frequencies.z(self.problem.eta))

    def at(self, frequencies: Frequencies) -> "Solution":
        """The same interpolation on other frequencies."""
        for doubt in frequency_doubts(self.problem, frequencies):
            warn(doubt)
        return replace(self, frequencies=frequencies)

    def evaluate(
        self, quantity: Quantity, k: np.ndarray | Mesh, order: str = "kw", team: Team = ALONE
    ) -> np.ndarray:
        """G or Sigma at `k` (n_k, dimension): (n_k, n_w, M, M), or (n_w, n_k, M, M) for "wk"."""
        model = self.model
        n_w, m = len(model.z), model.lattice.n_orbitals
        if team.comm is not None:
            asked = k.dims if isinstance(k, Mesh) else zlib.crc32(k.tobytes())
            team.check_same(quantity, asked, n_w, m, model.mu)
        values_within_memory(len(k), n_w, m * m)
        shape = (n_w, len(k)) if order == "wk" else (len(k), n_w)
        values = np.empty((*shape, m, m), dtype=complex)
        by_k = values.swapaxes(0, 1) if order == "wk" else values
        points = irreducible(model, k, team) if isinstance(k, Mesh) else Irreducible(k)
        function, batches = getattr(model, quantity), model.batches(len(points.k))
        for batch, part in team.shared(lambda b: function(points.k[b]), batches, quantity):
            for places in points.places(batch):
                by_k[places] = part
        return values


def on_axis(problem: Problem, frequencies: Frequencies) -> Problem:
    """`problem` as it applies on `frequencies`: the Matsubara axis needs no broadening."""
    return problem if frequencies.beta is None else problem.unbroadened()


def frequency_doubts(problem: Problem, frequencies: Frequencies) -> list[str]:
    """Refuse frequencies at which the self-energy is unknown, and name those that are a guess."""
    z, first = frequencies.z(problem.eta), problem.sectors[0]
    if isinstance(first, Matsubara):
        first._at(z)
    if isinstance(first, Continuum):
        w, slack = first.w, 1e-9 * (first.w[-1] - first.w[0])
        outside = (np.abs(z.imag) <= first.eta) & (
            (z.real < w[0] - slack) | (z.real > w[-1] + slack)
        )
        if frequencies.beta is None and outside.any():
            raise InputError(
                f"w = {z.real[outside][0]:g} lies outside the input's window from {w[0]:g} to "
                f"{w[-1]:g}; ask for frequencies inside it"
            )
    discrete = isinstance(first, Poles) and any(s.couplings.any() for s in problem.sectors)
    if discrete and problem.gaussian is None and (z.imag == 0).any():
        raise InputError(
            "poles on the real axis have no width; give `eta` for Lorentzians, or "
            "`broadening=Gaussian(width)`"
        )
    low = np.abs(z.imag) < problem.known_from
    if not low.any():
        return []
    return [
        f"a self-energy taken at w + {problem.eta:g}i fixes Sigma only for |Im z| >= "
        f"{problem.eta:g}, so {low.sum()} of these frequencies, down to "
        f"{np.abs(z.imag).min():.3g}i, are extrapolated; use a smaller eta, or poles with `Chain`"
    ]

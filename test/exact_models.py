"""The models of `data/exact`, whose lattice spectrum is known, and measures of the error."""

from functools import cache
from typing import NamedTuple

import h5py
import numpy as np
from scipy.ndimage import gaussian_filter1d

import reference
from triqs_liouvillian import CDMFT, DCA, Matsubara, Sampled, interpolate

FALICOV_KIMBALL = [f"falicov_kimball_{name}" for name in ("U4", "U6_doped", "U8")]
HUBBARD = [f"hubbard_{name}" for name in ("U3", "U4_doped", "U5", "U8")]


class Case(NamedTuple):
    """One cluster solution of one model."""

    model: str
    cluster: str

    def read(self, key):
        return _read(self.model, key)

    def solution(self, key):
        return self.read(f"clusters/{self.cluster}/{key}")

    @property
    def is_dca(self):
        return self.solution("method") == b"dca"

    def geometry(self, **options):
        lattice = reference.lattice(f"exact/{self.model}")
        if not self.is_dca:
            sites = self.solution("sites")
            return CDMFT(lattice, self.solution("supercell"), sites=sites, **options)
        if isinstance(patches := self.solution("patches"), bytes):
            return DCA(lattice, patches.decode(), **options)
        return DCA(lattice, patches, momenta=self.solution("momenta"), **options)

    def result(self, scheme=None, geometry=None, sigma=None, **options):
        """By default the scheme that the manual recommends, from the real-axis self-energy."""
        return interpolate(
            sigma or Sampled(self.read("w"), self.solution("Sigma_w")),
            geometry or self.geometry(),
            scheme=scheme or ("liouvillian" if self.is_dca else "consensus"),
            **{"mu": self.read("mu"), "eta": self.read("eta"), "w": self.read("w"), **options},
        )

    def noisy(self, noise, run):
        """One run of the Matsubara self-energy with the `noise` "noise_4" or "noise_5"."""
        data = self.solution(f"{noise}/runs")[run]
        return Matsubara(self.read("beta"), data)

    def smoothed(self, values, width=None):
        w, width = self.read("w"), width or self.read("smoothing")
        return gaussian_filter1d(values, width / (w[1] - w[0]), axis=-1)

    def distance(self, spectrum):
        """From a `spectrum` at the model's k to the exact one, after the model's smoothing."""
        return reference.distance(self.smoothed(spectrum), self.smoothed(self.read("A")))

    def earth_movers(self, spectrum):
        """How far weight must move along w to give the exact spectrum, as a mean over k."""
        both = np.cumsum([spectrum, self.read("A")], axis=-1)
        first, second = both / both[..., -1:]
        return np.abs(first - second).sum(axis=-1).mean() * np.diff(self.read("w")).mean()

    def correlation(self, spectrum, uncertainty, width=0.4):
        """Of an `uncertainty` with the true error, both smoothed over `width`."""
        error = np.abs(self.smoothed(spectrum - self.read("A")))
        return np.corrcoef(self.smoothed([error, uncertainty], width).reshape(2, -1))[0, 1]


@cache
def _read(model, key):
    return reference.read(f"exact/{model}", key)


def all_cases():
    found = []
    for model in FALICOV_KIMBALL + HUBBARD:
        with h5py.File(reference.path(f"exact/{model}")) as file:
            found += [Case(model, cluster) for cluster in file["clusters"]]
    return found

"""Identities that hold for any self-energy, on random lattices with no symmetry."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from models import (
    largest_im,
    random_lattice,
    random_poles,
    random_unitary,
    spectral,
    tolerating,
)
from triqs_liouvillian import CDMFT, DCA, Lattice, Poles, Sampled, interpolate

SUPERCELLS = [
    [(2,)],
    [(3,)],
    [(2, 0), (0, 1)],
    [(1, 1), (-1, 2)],
    [(1, 1, 0), (0, 1, 1), (1, 0, 1)],
]
W = np.linspace(-25, 25, 801)

pytestmark = pytest.mark.parametrize("form", ["poles", "sampled"])
few = settings(max_examples=8)


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    supercell, m = draw(st.sampled_from(SUPERCELLS)), draw(st.integers(1, 2))
    average = draw(st.sampled_from(["site", "link", "center"]))
    with tolerating("most compact"):
        cluster = CDMFT(random_lattice(rng, len(supercell), m), supercell, average=average)
    size = m * len(cluster.sites)
    poles = random_poles(rng, size, 3 * size + draw(st.integers(0, 3)))
    return rng, cluster, poles, rng.random((4, len(supercell)))


def result_of(poles, cluster, form, scale=1.0):
    w, eta = scale * W, scale * 0.2
    sigma = poles if form == "poles" else Sampled(w, poles(w + 1j * eta))
    # A chain's one real hopping may have more symmetry than these poles, and mu is anywhere.
    with tolerating("symmetry|whole band"):
        return interpolate(sigma, cluster, mu=0.3 * scale, eta=eta, w=w)


def on_lattice(cluster, hoppings, **options):
    lattice = Lattice(cluster.lattice.units, hoppings)
    options = {"sites": cluster.sites, "average": cluster.average, **options}
    return CDMFT(lattice, cluster.supercell, **options)


@few
@given(cases())
def test_rebuilt_causal_and_normalised(form, case):
    _, cluster, poles, k = case
    result = result_of(poles, cluster, form)
    assert result.report.rebuild_error < 1e-10
    assert largest_im(result.self_energy(k)) < 0
    weight = spectral(result.green(k)).sum(axis=1) * (W[1] - W[0])
    assert_allclose(weight, cluster.lattice.n_orbitals, rtol=0.02)


@few
@given(cases(), st.booleans())
def test_a_local_self_energy_comes_back_at_every_k(form, case, dca):
    rng, cluster, _, k = case
    local, one = random_poles(rng, cluster.lattice.n_orbitals, 7), np.eye(len(cluster.sites))
    poles = Poles(
        np.repeat(local.energies, len(one)),
        np.kron(local.couplings, one),
        np.kron(local.static, one),
    )
    geometry = DCA(cluster.lattice, cluster.supercell) if dca else cluster
    found = result_of(poles, geometry, form).self_energy(k)
    assert_allclose(found, [local(W + 0.2j)] * len(k), atol=1e-9)


@few
@given(cases(), st.sampled_from([1e-3, 1e3]))
def test_the_unit_of_energy(form, case, scale):
    _, cluster, poles, k = case
    scaled = Poles(scale * poles.energies, scale * poles.couplings, scale * poles.static)
    other = on_lattice(cluster, {r: scale * t for r, t in cluster.lattice.hoppings.items()})
    found = result_of(scaled, other, form, scale).green(k)
    assert_allclose(scale * found, result_of(poles, cluster, form).green(k), atol=1e-7)


@few
@given(cases())
def test_relabelling_the_sites_and_rotating_the_orbitals(form, case):
    rng, cluster, poles, k = case
    order, u = rng.permutation(len(cluster.sites)), random_unitary(rng, cluster.lattice.n_orbitals)
    change = np.kron(u, np.eye(len(order))[order])
    changed = Poles(
        poles.energies, change @ poles.couplings, change @ poles.static @ change.conj().T
    )
    hoppings = {r: u @ t @ u.conj().T for r, t in cluster.lattice.hoppings.items()}
    found = result_of(changed, on_lattice(cluster, hoppings, sites=cluster.sites[order]), form)
    expected = u @ result_of(poles, cluster, form).green(k) @ u.conj().T
    assert_allclose(found.green(k), expected, atol=1e-7)


@few
@given(cases())
def test_a_bare_orbital_in_any_direction_stays_outside_the_chain(form, case):
    rng, cluster, poles, k = case
    m, n = cluster.lattice.n_orbitals, len(cluster.sites)
    inside = random_unitary(rng, m + 1)[:, :m]
    lift = np.kron(inside, np.eye(n))
    lifted = Poles(poles.energies, lift @ poles.couplings, lift @ poles.static @ lift.conj().T)
    larger = on_lattice(cluster, random_lattice(rng, k.shape[1], m + 1).hoppings)
    expected = inside @ result_of(poles, cluster, form).self_energy(k) @ inside.conj().T
    assert_allclose(result_of(lifted, larger, form).self_energy(k), expected, atol=1e-7)

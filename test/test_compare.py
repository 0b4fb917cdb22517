"""The comparison of schemes, and the scan over the expansion's parameters."""

import pickle

import numpy as np
import pytest

import models
from models import CHAIN, square
from triqs_liouvillian import (
    CDMFT,
    DCA,
    InputError,
    LatticeFraction,
    LiouvillianWarning,
    LogChain,
    Matsubara,
    Poles,
    Sampled,
    compare,
    interpolate,
    scan,
)

DIMER = CDMFT(CHAIN, [(2,)])
POLES = Poles([-3, 3, -1, 1], np.array([[2, 2, 1, 1], [-2, 2, 1, -1]]) / np.sqrt(2), static=2)
SAMPLED = models.sampled(POLES)
K = np.array([[0.0], [0.13], [0.4]])
W = np.linspace(-8, 8, 161)


@pytest.mark.parametrize(
    ("sigma", "options"),
    [
        (POLES, {"w": W, "broadening": 0.1}),
        (SAMPLED, {}),
        (SAMPLED, {"w": W / 3, "expansion": LogChain(tau=4, static=1.81), "double_counting": 0.2}),
    ],
)
def test_each_result_is_that_of_interpolate(sigma, options):
    options = {"mu": 2, "eta": 0.2, **options}
    for found in (
        compare(sigma, DIMER, **options),
        compare(interpolate(sigma, DIMER, **options)),
    ):
        assert list(found) == ["sigma", "cumulant", "green", "liouvillian"]
        for scheme, result in found.items():
            expected = interpolate(sigma, DIMER, scheme=scheme, **options)
            assert result.green(K) == pytest.approx(expected.green(K), rel=1e-9)


def test_a_traditional_result_gives_the_liouvillian_one():
    found = compare(interpolate(SAMPLED, DIMER, mu=1, eta=0.2, scheme="green").with_mu(2))
    expected = interpolate(SAMPLED, DIMER, mu=2, eta=0.2)
    assert found["liouvillian"].green(K) == pytest.approx(expected.green(K), rel=1e-9)


def test_the_table_of_a_half_filled_insulator():
    found = compare({"up": POLES, "down": POLES}, DIMER, mu=2, eta=0.2, w=W)
    k = (np.arange(500) + 0.5) / 500
    a, b = (models.spectral(found[name]["up"].green(k)) for name in ("sigma", "green"))
    distance = 2 * np.abs(a - b).sum() / (a + b).sum()
    assert found.table["sigma"].distance["green"] == pytest.approx(distance, rel=1e-2)
    for name, row in found.table.items():
        assert (row.causal, row.max_im_sigma, row.distance[name]) == (True, None, 0)
        assert row.density == pytest.approx(1, abs=1e-4)
        assert row.sum_rule == pytest.approx((1, 1), abs=1e-4)
    assert " ".join(str(found).split()).count("yes - 1.000 to 1.000 1.000") == 4
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_the_sum_rule_is_not_biased_by_the_window():
    # A tenth of the weight or more lies in Lorentzian tails beyond the input's window.
    found = compare(models.sampled(POLES, reach=12), DIMER, mu=2, eta=0.2, broadening=2.0)
    for name, result in found.items():
        assert result.spectral_function(K).sum(axis=1).max() * np.diff(result.w)[0] < 0.9
        assert found.table[name].sum_rule == pytest.approx((1, 1), abs=5e-4)  # prints as 1.000


def test_a_non_causal_scheme_shows_in_the_table_and_does_not_warn():
    couplings, cluster = np.array([0.1, 2, 0.1, 2]), DCA(CHAIN, [(4,)])
    found = compare([Poles([0.5], [[c]]) for c in couplings], cluster, mu=0, eta=0.1, w=W)
    assert list(found) == ["none", "sigma", "cumulant", "liouvillian"]
    assert [found.table[name].causal for name in ("none", "sigma", "liouvillian")] == [1, 0, 1]
    assert "NO" in str(found) and ") self-energy" in str(found)

    # G = (z - 0.5) / ((z - e)(z - 0.5) - c), whose poles above the line count with a minus sign.
    k = (np.arange(96) + 0.5) / 96
    e, c = -2 * np.cos(2 * np.pi * k), cluster.form_factors(k) @ couplings**2
    root = np.sqrt((e - 0.5) ** 2 + 4 * c + 0j)
    poles = (e + 0.5 + np.array([[1], [-1]]) * root) / 2
    residues = (poles - 0.5) / (np.array([[1], [-1]]) * root)
    weight = (np.sign(0.1 - poles.imag) * residues).real.sum(axis=0)
    assert weight.min() < 0.5
    assert found.table["sigma"].sum_rule == pytest.approx((weight.min(), weight.max()), abs=0.02)
    assert found.table["sigma"].max_im_sigma == pytest.approx(-c.min() / 0.1, rel=0.02)


def test_a_doubt_about_the_input_is_issued_once():
    wrong = Sampled(SAMPLED.w, SAMPLED.data.real * 0.3 + 1j * SAMPLED.data.imag)
    with pytest.warns(LiouvillianWarning, match="Kramers") as caught:
        found = compare(wrong, DIMER, mu=2, eta=0.2)
    assert len({str(doubt.message) for doubt in caught}) == len(caught)
    again = compare(found["liouvillian"])  # which says nothing new
    assert again["sigma"].report.warnings == found["sigma"].report.warnings


def test_matsubara_input_has_the_traditional_schemes():
    sigma = Matsubara(10, POLES(1j * np.pi * np.arange(1, 400, 2) / 10))
    found = compare(sigma, DIMER, mu=2)
    assert list(found) == list(compare(found["sigma"])) == ["sigma", "cumulant", "green"]
    assert found.table["green"].sum_rule is None
    assert found.table["green"].density == pytest.approx(0.5, abs=1e-4)


def test_the_reference_dca():
    table = compare(models.default_result("dca_star_doped"), schemes=["sigma", "liouvillian"]).table
    assert table["liouvillian"].causal
    assert table["liouvillian"].sum_rule == pytest.approx((1, 1), abs=0.01)
    assert not table["sigma"].causal


@pytest.mark.parametrize(("sigma", "options"), [(SAMPLED, {}), (POLES, {"w": W})])
def test_a_scan_changes_one_parameter_at_a_time(sigma, options):
    def run(**parameters):
        return interpolate(sigma, DIMER, mu=2, eta=0.2, expansion=LogChain(**parameters), **options)

    found = scan(run(tau=4, Lambda=1.4), tau=[3], Lambda=2, omega_max=[5])
    assert list(found) == ["tau=3", "Lambda=2", "omega_max=5"]
    expected = [run(tau=3, Lambda=1.4), run(tau=4, Lambda=2), run(tau=4, Lambda=1.4, omega_max=5)]
    for result, other in zip(found.values(), expected, strict=True):
        assert result.green(K) == pytest.approx(other.green(K), rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: compare(r, mu=1), "brings its own `mu`"),
        (lambda r: compare(POLES), "`cluster` and `mu`"),
        (lambda r: compare(r, schemes=["none"]), "no patches"),
        (lambda r: compare(r, schemes=["sigmas"]), "did you mean 'sigma'"),
        (lambda r: compare(r, schemes=[]), "empty"),
        (lambda r: scan(r, tau=[2]), "above 2"),
        (lambda r: scan(r, tau=[], Lambda=[]), "all empty"),
        (lambda r: scan(POLES), "what `interpolate` returns"),
        (
            lambda r: compare(interpolate(LatticeFraction([1], [1]), square(), mu=0, eta=1, w=W)),
            "exact at every k",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(interpolate(POLES, DIMER, mu=2, eta=0.2, w=W))

"""What is not physics leaves a result alone: the unit cell, and how the rows are numbered."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from triqs_liouvillian import (
    CDMFT,
    DCA,
    InputError,
    Lattice,
    LiouvillianWarning,
    LogChain,
    Matsubara,
    Poles,
    Sampled,
    interpolate,
)
from triqs_liouvillian._geometry.cluster import interpolant
from triqs_liouvillian._selfenergy.assembly import static_parts

W, ETA = np.linspace(-5, 5, 21), 0.3
K = np.random.default_rng(0).random((12, 2))
HEXAGONAL, PLAQUETTE = np.array([(1, 0), (0.5, 3**0.5 / 2)]), [(2, 0), (0, 2)]
#: Primitive vectors, reduced positions, and the rotation of a reduced momentum, k -> k @ turn.
CRYSTALS = {
    "honeycomb": (HEXAGONAL, [(0, 0), (1 / 3, 1 / 3)], [(-1, -1), (1, 0)]),
    "kagome": (HEXAGONAL, [(0, 0), (0.5, 0), (0, 0.5)], [(-1, -1), (1, 0)]),
    "emery": (3.8 * np.eye(2), [(0, 0), (0.5, 0), (0, 0.5)], [(0, 1), (-1, 0)]),
}
SHIFTS = np.array([(0, 0), (2, -1), (-1, 0)])


def crystal(name, shifted=False, written=np.matmul):
    """Hopping -1 between nearest neighbours; `written` turns positions and units into the input."""
    units, r, _ = CRYSTALS[name]
    r = r + shifted * SHIFTS[: len(r)]
    steps = np.indices((9, 9)).reshape(2, -1).T - 4
    length = np.linalg.norm((steps[:, None, None] + r - r[:, None]) @ units, axis=-1)
    bonds = np.isclose(length, length[length > 0].min())
    hoppings = {tuple(step): -1.0 * t for step, t in zip(steps, bonds, strict=True) if t.any()}
    return Lattice(units, hoppings, written(r, units))


def model(h):
    """A self-energy with the symmetry of `h`, whose coefficients reach nearest neighbours."""
    e, v = np.linalg.eigh(h)
    return Poles(
        np.r_[-3 - 0.6 * e, 3 - 0.6 * e], np.hstack([v, v]), 0.3 * h + 0.1 * np.eye(len(h))
    )


def solved(sigma, cluster, **options):
    return interpolate(sigma, cluster, **{"mu": 0.0, "eta": ETA, "w": W, **options})


def on_patches(lattice, patches=PLAQUETTE, scheme="liouvillian", **options):
    dca = DCA(lattice, patches, **options)
    return solved([model(h) for h in lattice.fourier(dca.momenta)], dca, scheme=scheme)


def trace(result, k=K):
    return np.trace(result.green(k), axis1=2, axis2=3)


@pytest.mark.filterwarnings("ignore:.*causal")
@pytest.mark.parametrize(
    ("name", "patches", "kind", "scheme"),
    [
        ("honeycomb", PLAQUETTE, "canonical", "liouvillian"),
        ("honeycomb", [(1, 1), (-1, 2)], "pointwise", "cumulant"),
        ("honeycomb", [(1, 0), (0, 1)], "canonical", "liouvillian"),
        ("honeycomb", [(3, 0), (0, 3)], "modified", "sigma"),
        ("kagome", PLAQUETTE, "modified", "liouvillian"),
        ("kagome", PLAQUETTE, "canonical", "none"),
        ("emery", "star", "canonical", "liouvillian"),
        ("emery", "two", "pointwise", "liouvillian"),
        ("emery", "star", "canonical", "none"),
    ],
)
def test_dca_has_the_point_group_whichever_cell_holds_an_orbital(name, patches, kind, scheme):
    plain, moved = (
        on_patches(crystal(name, shifted), patches, scheme, form_factors=kind)
        for shifted in (False, True)
    )
    assert_allclose(trace(plain, K @ CRYSTALS[name][2]), trace(plain), atol=1e-8)
    assert_allclose(trace(plain, K[:, ::-1]), trace(plain), atol=1e-8)
    gauge = np.exp(2j * np.pi * K @ SHIFTS[: plain.lattice.n_orbitals].T)[:, None]
    expected = gauge[..., None] * plain.green(K) * gauge.conj()[..., None, :]
    assert_allclose(moved.green(K), expected, atol=1e-8)


@pytest.mark.parametrize("name", CRYSTALS)
def test_pointwise_form_factors_give_back_a_nearest_neighbour_fraction(name):
    lattice = crystal(name, shifted=True)
    result = on_patches(lattice, [(3, 0), (0, 3)], form_factors="pointwise")
    assert_allclose(
        result.self_energy(K), [model(h)(W + 1j * ETA) for h in lattice.fourier(K)], atol=1e-9
    )


@pytest.mark.parametrize("patches", [PLAQUETTE, "two"])
def test_canonical_form_factors_keep_the_patch_average_of_a_bond(patches):
    dca, r = DCA(crystal("emery"), patches), np.array(CRYSTALS["emery"][1])
    q = np.random.default_rng(1).normal(size=(dca.n_patches, 3, 3, 2)) @ [1, 1j]
    q = q + q.conj().swapaxes(1, 2)
    k = (np.indices((140, 140)).reshape(2, -1).T + 0.5) / 140
    values, shares = interpolant(dca._harmonics("smooth"), q)(k), dca._patches.step(k)
    for momentum, share, own in zip(dca.momenta, shares.T, q, strict=True):
        gauge = np.exp(2j * np.pi * ((k - momentum + 0.5) % 1 - 0.5) @ r.T)
        mean = np.einsum("k,ka,kab,kb->ab", share / share.sum(), gauge.conj(), values, gauge)
        assert_allclose(mean, own, atol=0.05)


def test_the_step_function_is_constant_once_the_positions_are_in_the_phase():
    lattice, q = crystal("honeycomb"), np.array([0.08, -0.05])
    result = on_patches(lattice, scheme="none")
    for momentum, h in zip(
        result.cluster.momenta, lattice.fourier(result.cluster.momenta), strict=True
    ):
        gauge = np.diag(np.exp(2j * np.pi * np.array(CRYSTALS["honeycomb"][1]) @ q))
        found = gauge.conj() @ result.self_energy(momentum + q)[0] @ gauge
        assert_allclose(found, model(h)(W + 1j * ETA), atol=1e-12)


def test_fast_modes_between_sublattices_are_causal_and_symmetric():
    lattice, w = crystal("kagome"), np.linspace(-30, 30, 601)
    dca = DCA(lattice, PLAQUETTE)
    sigma = [Sampled(w, model(h)(w + 2j * ETA)) for h in lattice.fourier(dca.momenta)]
    result = solved(sigma, dca, expansion=LogChain(Lambda=3))
    assert_allclose(trace(result, K @ CRYSTALS["kagome"][2]), trace(result), atol=1e-7)
    v = np.random.default_rng(2).normal(size=(4, 3, 2)) @ [1, 1j]
    k = np.random.default_rng(3).random((500, 2))
    weights = interpolant(dca._harmonics("causal"), v[..., None] * v.conj()[:, None])(k)
    assert np.linalg.eigvalsh(weights).min() > -1e-12


@pytest.mark.parametrize("name", ["honeycomb", "emery"])
@pytest.mark.parametrize(
    "written",
    [lambda r, _: r.round(3), lambda r, units: -r @ units, lambda r, units: r @ units + 1],
)
def test_positions_may_be_reduced_or_reversed(name, written):
    found, expected = on_patches(crystal(name, True, written)), on_patches(crystal(name))
    assert_allclose(trace(found), trace(expected), atol=1e-8)


@pytest.mark.parametrize("name", CRYSTALS)
def test_missing_positions_are_warned_of_and_the_advice_works(name):
    bare = crystal(name, written=lambda r, _: 0 * r)
    with pytest.warns(LiouvillianWarning, match="positions are missing") as caught:
        on_patches(bare)
    advised = on_patches(bare, **caught[0].message.args[0].settings)
    assert_allclose(trace(advised), trace(on_patches(crystal(name))), atol=1e-8)


def test_positions_do_not_matter_to_a_self_energy_on_one_sublattice():
    sigma = [model(np.array([[e]])) for e in (-1, 0.2, 0.2, 1)]
    placed, bare = (
        solved(sigma, DCA(crystal("emery", written=written), "star"), orbitals=[0]).green(K)
        for written in (np.matmul, lambda r, _: 0 * r)
    )
    assert_allclose(placed, bare, atol=1e-10)


def test_stored_arguments_without_positions_ignore_those_of_the_lattice():
    dca = DCA(crystal("honeycomb"), PLAQUETTE)
    arguments = dca._arguments()
    lattice = arguments.pop("lattice")
    again = pickle.loads(pickle.dumps(DCA._restored(lattice, arguments)))
    assert_allclose(again._harmonics("causal").weights(K), dca._harmonics("causal").weights(K))
    del arguments["positions"], arguments["index"], arguments["spinful"]
    earlier = DCA._restored(lattice, arguments)
    assert_allclose(earlier._harmonics("smooth").weights(K), dca.form_factors(K))


def on_cluster(cluster):
    folded = cluster._superlattices[0].lattice
    return model(folded.hoppings[(0,) * folded.ndim])


def test_center_average_reads_reduced_positions_in_any_cell():
    sites, found = np.indices((3, 2)).reshape(2, -1).T, []
    for shifted, written in [(False, np.matmul), (True, lambda r, _: r)]:
        own = sites - shifted * SHIFTS[:2, None]
        lattice = crystal("honeycomb", shifted, written)
        cluster = CDMFT(lattice, [(3, 0), (0, 2)], sites=own, average="center")
        h = cluster._superlattices[0].lattice.hoppings[0, 0]
        static = interpolant(cluster._harmonics("smooth"), (h @ h @ h @ h + h @ h @ h)[None])
        found.append(np.linalg.eigvalsh(lattice.fourier(K) + static(K)))
    assert_allclose(*found, atol=1e-10)


def bilayer(shift=(0, 0), t=(1, 0.6), between=0.4):
    hoppings = {r: -np.diag(t) + 0.0 for r in [(1, 0), (-1, 0), (0, 1), (0, -1)]}
    up = np.array([[0, between], [0, 0]])
    for r, matrix in [(tuple(-np.array(shift)), up), (shift, up.T)]:
        hoppings[r] = hoppings.get(r, 0) + matrix
    return Lattice(np.eye(2), hoppings, [(0, 0), shift])


def test_the_mirror_average_and_the_order_check_hold_in_any_cell():
    sigma, found = on_cluster(CDMFT(bilayer(), PLAQUETTE)), []
    sites = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
    for shift in [(0, 0), (2, 1)]:
        build = partial(CDMFT, bilayer(shift), PLAQUETTE)
        neel = build(sites=[sites, sites - shift], cell=[(1, 1), (1, -1)])
        bent = Poles(sigma.energies, sigma.couplings, sigma.static @ sigma.static)
        found.append(trace(solved(bent, neel)))
        wrong = sites[[0, 1, 3, 2]]
        with pytest.warns(LiouvillianWarning, match="but has it with `sites") as caught:
            solved(sigma, build(sites=[wrong, wrong - shift]))
        solved(sigma, build(**caught[0].message.args[0].settings))
    assert_allclose(*found, atol=1e-9)


@pytest.mark.parametrize(
    ("units", "supercell", "distances"),
    [
        (HEXAGONAL, [(1, 1), (-1, 2)], [1 / 3] * 3),
        (np.eye(2), [(2, 1), (-1, 2)], [0, 1, 1, 1, 1]),
        (np.eye(2), [(2, 0), (1, 2)], [0.5] * 4),
        (np.eye(3), [(1, 1, 0), (0, 1, 1), (1, 0, 1)], [0.25] * 2),
    ],
)
def test_default_sites_that_are_not_compact_are_warned_of(units, supercell, distances):
    lattice = Lattice(units, {})
    with pytest.warns(LiouvillianWarning, match="compact") as caught:
        default = CDMFT(lattice, supercell).sites
    CDMFT(lattice, supercell, sites=default)
    points = CDMFT(lattice, supercell, **caught[0].message.args[0].settings).sites @ units
    assert_allclose(
        np.sort(((points - points.mean(axis=0)) ** 2).sum(axis=1)), distances, atol=1e-9
    )


def test_the_usual_shapes_draw_no_warning():
    for supercell in [[(1, 1), (1, -1)], [(2, 2), (2, -2)], [(4, 0), (0, 1)]]:
        CDMFT(Lattice(np.eye(2), {}), supercell)
    CDMFT(Lattice(HEXAGONAL, {}), [(3, 0), (0, 3)])


def by_site(n, m):
    """The matrix that takes site + n * orbital to orbital + m * site."""
    return np.eye(n * m)[[site + n * orbital for site in range(n) for orbital in range(m)]]


@pytest.mark.parametrize(
    ("options", "orbitals", "m"),
    [({}, None, 2), ({"cell": [(1, 1), (1, -1)]}, [1, 0], 2), ({"nambu": True}, [1], 2)],
)
def test_orbital_fastest_is_the_same_cluster(options, orbitals, m):
    sigma, p = on_cluster(CDMFT(bilayer(), PLAQUETTE)), by_site(4, m)
    u = np.linalg.qr(np.random.default_rng(4).normal(size=(8, 8)))[0]
    shared = {"orbitals": orbitals, "double_counting": np.diag([0.2, -0.1])}
    clusters = [
        CDMFT(bilayer(), PLAQUETTE, index=i, **options) for i in ("site_fastest", "orbital_fastest")
    ]
    plain = solved(sigma, clusters[0], **shared)
    other = solved(sigma._rotated(u.T @ p), clusters[1], basis=u, **shared)
    assert_allclose(pickle.loads(pickle.dumps(other)).green(K), plain.green(K), atol=1e-9)
    whole = by_site(4, clusters[0]._orbitals_per_site)
    assert_allclose(other.coefficients().e, whole @ plain.coefficients().e @ whole.T, atol=1e-9)
    assert_allclose(other.report.static, whole @ plain.report.static @ whole.T, atol=1e-12)
    expected = static_parts(sigma.static, clusters[0], orbitals)
    assert_allclose(static_parts(p @ sigma.static @ p.T, clusters[1], orbitals), expected)


def test_dca_takes_either_index_and_names_the_right_one():
    plain, p = on_patches(bilayer()), by_site(4, 2)
    parts = [model(h) for h in bilayer().fourier(plain.cluster.momenta)]
    joined, dca = parts[0]._joined(parts), DCA(bilayer(), PLAQUETTE, index="orbital_fastest")
    waves = np.exp(2j * np.pi * dca._sites @ dca.momenta.T) / 2
    for sigma in (parts, joined, joined._rotated(np.kron(waves, np.eye(2)))):
        assert_allclose(solved(sigma, dca).green(K), plain.green(K), atol=1e-9)
    with pytest.raises(InputError, match="index='orbital_fastest'"):
        solved(joined, plain.cluster)
    with pytest.raises(InputError, match="index='site_fastest'"):
        solved(joined._rotated(p.T), dca)


@pytest.mark.parametrize("lattice", [bilayer(), bilayer(between=0), bilayer(t=(1, 1), between=0)])
def test_the_other_index_is_warned_of(lattice):
    sigma = on_cluster(CDMFT(lattice, PLAQUETTE))
    for index, right, rows in [
        ("site_fastest", "orbital_fastest", by_site(4, 2)),
        ("orbital_fastest", "site_fastest", np.eye(8)),
    ]:
        with pytest.warns(LiouvillianWarning) as caught:
            solved(sigma._rotated(rows), CDMFT(lattice, PLAQUETTE, index=index))
        assert f"index={right!r}" in str(caught[0].message)
        solved(sigma._rotated(rows), CDMFT(lattice, PLAQUETTE, index=right))


def test_local_pairing_and_orbital_order_are_not_taken_for_the_other_index():
    line = Lattice([(1,)], {(1,): -1, (-1,): -1})
    paired = model(np.kron([[0, 1.0], [1, 0]], np.eye(2)))
    solved(paired, CDMFT(line, [(2,)], nambu=True))
    solved(model(np.kron([[1, 0.5], [0.5, -1]], np.eye(4))), CDMFT(bilayer(between=0), PLAQUETTE))


@pytest.mark.filterwarnings("ignore:.*causal")
@pytest.mark.parametrize("form", ["poles", "sampled", "matsubara"])
@pytest.mark.parametrize("geometry", [CDMFT, DCA])
def test_orbitals_name_their_holes(form, geometry):
    hop = np.array([[-0.3, 1.0], [0, 0]])
    chain = Lattice([(1,)], {(0,): np.array([[0, 1], [1, -2]]), (1,): hop, (-1,): hop.T})
    normal = model(np.array([[0.4, -1], [-1, 0.4]]))
    holes = Poles(-normal.energies, normal.couplings, -normal.static)
    z = np.linspace(-30, 30, 601) + 1j * ETA
    options = {"mu": 0.2, "scheme": "sigma", "double_counting": [[0.1]], "orbitals": [0]}
    if form == "matsubara":
        z, options = 1j * np.pi * (2 * np.arange(200) + 1) / 5, options | {"w": None, "eta": 0}

    def given(poles):
        if form == "poles":
            return poles
        return Sampled(z.real, poles(z)) if form == "sampled" else Matsubara(5, poles(z))

    k, nambu = K[:, :1], geometry(chain, [(2,)], nambu=True)
    both = given(normal._joined([normal, holes]))
    listed = solved(both, nambu, **options | {"orbitals": [0, 2], "double_counting": 0.1}).green(k)
    one_spin = solved(given(normal), geometry(chain, [(2,)]), **options).green(k)
    assert_allclose(listed[..., :2, :2], one_spin, atol=1e-10)
    for sigma in (both, given(normal)):
        assert_allclose(solved(sigma, nambu, **options).green(k), listed, atol=1e-10)


def test_a_spinful_lattice_stays_so_and_its_holes_are_the_transpose():
    t = np.array([[-1, 0.3 + 0.2j], [-0.3 + 0.1j, -0.8]])
    rashba = Lattice([(1,)], {(1,): t, (-1,): t.conj().T})
    cluster = pickle.loads(pickle.dumps(CDMFT(rashba, [(2,)], nambu=True, spinful=True)))
    expected = block_diag(rashba.fourier([0.1])[0], -rashba.fourier([-0.1])[0].T)
    assert_allclose(cluster.lattice.fourier([0.1])[0], expected)
    assert cluster.lattice.spinful and not rashba.spinful
    assert CDMFT(**cluster._arguments() | {"cell": [(2,)]}).lattice.spinful
    with pytest.raises(InputError, match="True or False"):
        Lattice([(1,)], {}, spinful="yes")

"""Real materials: 2D clusters in layers, named points, rounded hoppings, and TRIQS 4's models."""

import pickle
from functools import cache
from itertools import combinations, product

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from models import PLAQUETTE, mesh, random_poles, square, square_hoppings, tolerating
from triqs_liouvillian import (
    CDMFT,
    DCA,
    FourierSeries,
    InputError,
    Lattice,
    LiouvillianWarning,
    Poles,
    interpolate,
    load,
    plot,
    save,
)
from triqs_liouvillian._geometry.lattice import folded_cluster
from triqs_liouvillian._geometry.zone import Zone

A, B, C = 3.78, 4.3, 13.2
RNG = np.random.default_rng(3)
Q = RNG.uniform(-0.5, 0.5, (6, 3))  # Cartesian
COMMON = {"mu": 0.1, "eta": 0.2, "w": np.linspace(-3, 3, 7)}
TETRAGONAL = np.diag([A, A, C])
BCT = np.array([(-A, A, C), (A, -A, C), (A, A, -C)]) / 2
HEXAGONAL = np.array([(A, 0, 0), (-A / 2, A * 3**0.5 / 2, 0), (0, 0, C)])
CHOICES = np.array(
    [np.eye(3, dtype=int), [(0, 0, 1), (1, 0, 0), (0, 1, 0)], [(1, 2, 1), (0, -1, 2), (1, 1, 2)]]
)
CELLS = {
    "tetragonal": TETRAGONAL,
    "c first": CHOICES[1] @ TETRAGONAL,
    "bct": BCT,
    "bct, skew": CHOICES[2] @ BCT,
}
HALVES = [[(x - 0.25, -0.5), (x + 0.25, -0.5), (x + 0.25, 0.5), (x - 0.25, 0.5)] for x in (0, 0.5)]
RING = np.array([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]])
NEEL = np.diag([1.0, -1, -1, 1])


def bonds(name):
    """Cartesian bonds and their hoppings."""
    found = {(A * x, A * y, 0): t for (x, y), t in square_hoppings(1, -0.3).items()}
    if "bct" in name:
        return found | dict.fromkeys(product(*[(x / 2, -x / 2) for x in (A, A, C)]), -0.05)
    return found | {(0, 0, C): -0.1, (0, 0, -C): -0.1}


def layered(name):
    steps = np.rint(list(bonds(name)) @ np.linalg.inv(CELLS[name])).astype(int)
    return Lattice(CELLS[name], dict(zip(map(tuple, steps), bonds(name).values(), strict=True)))


def reduced(q, units):
    return q @ units.T / (2 * np.pi)


def plaquette_sigma(order=0.0):
    energies, vectors = np.linalg.eigh(0.7 * RING + 0.2 * np.eye(4)[::-1] + order * NEEL)
    return Poles(energies, 1.5 * vectors, order * NEEL)


def patch_sigma(n):
    return [Poles([e], [1.0], 0.1 * e) for e in (-1.0, 0.2, 0.2, 0.9)[:n]]


CLUSTERS = {
    "cdmft": (lambda x: CDMFT(x, PLAQUETTE, average="link"), plaquette_sigma()),
    "neel": (lambda x: CDMFT(x, PLAQUETTE, cell=[(1, 1), (1, -1)]), plaquette_sigma(0.5)),
    "star": (lambda x: DCA(x, "star"), patch_sigma(4)),
    "two": (lambda x: DCA(x, "two"), patch_sigma(2)),
    "matrix": (lambda x: DCA(x, PLAQUETTE, momenta=mesh(2, 2)), patch_sigma(4)),
    "polygons": (lambda x: DCA(x, HALVES), patch_sigma(2)),
}


@cache
def solved(cell, cluster):
    build, sigma = CLUSTERS[cluster]
    lattice = layered(cell) if cell else square(1, -0.3)
    return interpolate(sigma, build(lattice), **COMMON)


@pytest.mark.parametrize(
    ("cell", "cluster"),
    [*product(["bct, skew"], CLUSTERS), *product(list(CELLS)[:3], ["neel", "polygons"])],
)
def test_sigma_is_that_of_one_layer_and_the_band_that_of_the_crystal(cell, cluster):
    result, flat = solved(cell, cluster), solved(None, cluster)
    if cluster == "neel":
        k, k_flat = reduced(Q, result.lattice.units), reduced(A * Q[:, :2], flat.lattice.units)
        found, expected = (
            np.linalg.eigvals(x.self_energy(y)) for x, y in [(result, k), (flat, k_flat)]
        )
        assert_allclose(np.sort(found), np.sort(expected), atol=1e-9)
        return
    sigma = flat.self_energy(reduced(Q[:, :2], A * np.eye(2)))[..., 0, 0]
    band = np.cos(Q @ np.transpose(list(bonds(cell)))) @ list(bonds(cell).values())
    expected = 1 / (COMMON["w"] + 0.1 + 0.2j - band[:, None] - sigma)
    assert_allclose(result.green(reduced(Q, CELLS[cell]))[..., 0, 0], expected, atol=1e-9)


def test_the_green_scheme_keeps_the_point_group_of_a_body_centred_lattice():
    result = interpolate(
        plaquette_sigma(), CDMFT(layered("bct"), PLAQUETTE), scheme="green", **COMMON
    )
    for image in (Q * [-1, 1, 1], Q[:, [1, 0, 2]], Q * [1, 1, -1]):
        assert_allclose(result.green(reduced(image, BCT)), result.green(reduced(Q, BCT)), atol=1e-9)


@pytest.mark.parametrize("cluster", CLUSTERS)
def test_a_layered_result_is_stored(cluster, tmp_path):
    result = solved("bct, skew", cluster)
    save(tmp_path / "a.h5", result)
    for again in (load(tmp_path / "a.h5", "result"), pickle.loads(pickle.dumps(result))):
        assert_allclose(again.green(Q), result.green(Q), atol=1e-12)


def test_sublattices_in_a_layer():
    hop = np.array([[0, -1.0], [0, 0]])
    flat = {(0, 0): hop + hop.T, (-1, 0): hop, (0, 1): hop, (1, 0): hop.T, (0, -1): hop.T}
    places = np.array([(0, 0, 0), (A / 2, -A / 12**0.5, 0.8)])  # buckled
    flat = {(x, -y): t for (x, y), t in flat.items()}
    units = HEXAGONAL * [[1], [-1], [1]]
    hoppings = {(*r, 0): t for r, t in flat.items()} | {(0, 0, s): 0.1 * np.eye(2) for s in (1, -1)}
    sheet, stack = Lattice(units[:2], flat, places * [1, 1, 0]), Lattice(units, hoppings, places)
    sigma = [Poles(*np.linalg.eigh(h)) for h in sheet.fourier(DCA(sheet, PLAQUETTE).momenta)]
    for scheme in ("liouvillian", "none"):
        one, many = (
            interpolate(sigma, DCA(x, PLAQUETTE), scheme=scheme, **COMMON) for x in (sheet, stack)
        )
        assert_allclose(many.self_energy(Q), one.self_energy(Q[:, :2]), atol=1e-9)


def test_the_layer_follows_the_hoppings_or_the_argument():
    hoppings = layered("c first").hoppings
    upright = DCA(Lattice(np.diag([C, A, A]), hoppings), "star")
    assert_allclose(upright.momenta, [(0, 0, 0), (0, 0.5, 0), (0, 0, 0.5), (0, 0.5, 0.5)])
    with pytest.warns(LiouvillianWarning, match=r"layer=\[\[0, 1, 0\], \[0, 0, 1\]\]"):
        CDMFT(Lattice(np.diag([A, A, C]), hoppings), PLAQUETTE)
    across = DCA(layered("tetragonal"), "star", layer=[(0, 0, 1), (1, 0, 0)])
    assert_allclose(across.momenta[1:3], [(0, 0, 0.5), (0.5, 0, 0)])
    with pytest.raises(InputError, match="not the primitive vectors"):
        CDMFT(layered("bct"), PLAQUETTE, layer=[(2, 0, 0), (0, 1, 0)])
    with pytest.raises(InputError, match="leave the layer"):
        CDMFT(layered("bct"), PLAQUETTE, sites=[(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0)])
    with pytest.warns(LiouvillianWarning, match="different layers"):
        DCA(Lattice(TETRAGONAL, {}, [(0, 0, 0), (A / 2, 0, C)]), "two")


def test_a_wrong_site_order_is_seen_in_a_body_centred_lattice():
    cluster = CDMFT(layered("bct"), PLAQUETTE, sites=[(0, 0), (1, 0), (1, 1), (0, 1)])
    with pytest.warns(LiouvillianWarning, match="but has it with `sites"):
        interpolate(plaquette_sigma(), cluster, **COMMON)


def test_noise_in_the_hoppings_costs_no_mirror():
    noisy = {
        r: t + 3e-5 * r[0] ** 2 + 2e-5 * r[0] * r[1] for r, t in square_hoppings(0.4, -0.1).items()
    }
    noisy[1, 0] += 1e-6
    build, sigma = CLUSTERS["neel"]
    result = interpolate(sigma, build(Lattice(np.eye(2), noisy)), **COMMON)
    assert_allclose(
        result.self_energy(Q[:, :2]), solved(None, "neel").self_energy(Q[:, :2]), atol=1e-9
    )
    with pytest.raises(InputError, match=r"differs by 0\.001"):
        Lattice([(1,)], {(1,): 0.4, (-1,): 0.401})


#: Cartesian, in units of pi.
POINTS = [
    (TETRAGONAL, {"X": (1 / A, 0, 0), "M": (1 / A, 1 / A, 0), "R": (1 / A, 0, 1 / C)}),
    (np.diag([C, C, A]), {"X": (1 / C, 0, 0), "Z": (0, 0, 1 / A)}),
    (np.diag([C, A, A]), {"X": (0, 1 / A, 0), "Z": (1 / C, 0, 0)}),
    (BCT, {"M": (1 / A, 0, 0), "X": (1 / A, 1 / A, 0), "Z": (0, 0, 2 / C), "N": (1 / A, 0, 1 / C)}),
    (BCT * [1, 1, 2 / C], {"M": (2 / A, 0, 0), "P": (1 / A, 1 / A, 1 / 2)}),
    (np.diag([B, A, C]), {"X": (1 / B, 0, 0), "S": (1 / B, 1 / A, 0), "T": (0, 1 / A, 1 / C)}),
    (
        np.array([(A, 0, C), (A, 0, -C), (0, 2 * B, 0)]) / 2,
        {"X": (2 / A, 0, 0), "Y": (0, 1 / B, 0)},
    ),
    (BCT * [1, B / A, 1], {"Y": (0, 2 / B, 0), "Z": (0, 0, 2 / C)}),
]


def named_points(units):
    zone = Zone(CDMFT(Lattice(units.round(6), {}), np.eye(3, dtype=int)))
    assert all(len(label) == 1 for label in zone.path(None, 2).labels)
    return {name: k @ zone.reciprocal / np.pi for name, k in zone.names.items()}


@pytest.mark.parametrize("choice", CHOICES)
def test_named_points_do_not_depend_on_the_primitive_vectors(choice):
    for units, expected in POINTS:
        found = named_points(choice @ units)
        assert_allclose([found[name] for name in expected], list(expected.values()), atol=1e-5)
    found, m, k = named_points(choice @ HEXAGONAL), 2 / (3**0.5 * A), 4 / (3 * A)
    lengths = [np.linalg.norm(found[a] - found[b]) for a, b in ["ΓM", "ΓK", "MK", "ΓA", "ML", "KH"]]
    assert_allclose(lengths, [m, k, k / 2, 1 / C, 1 / C, 1 / C], atol=1e-5)


def test_figures_of_layers():
    result = solved("bct, skew", "star")
    crowded = ["G", (0.1, 0.2, 0.3), (0.12, 0.2, 0.3), (0.14, 0.21, 0.3), "X"]
    for points in (None, crowded):
        ax = plot.path(result, points, n_k=20)
        ax.figure.canvas.draw()
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    spots = {text.get_text(): text.get_position() for text in plot.cluster(result).texts}
    assert_allclose([spots[n] for n in "0123"], [(0, 0), (0, A), (A, 0), (A, A)], atol=1e-6)
    for center in ("G", "P"):
        assert {text.get_text() for text in plot.patches(result, center=center).texts} == set(
            "0123"
        )
    plt.close("all")


def write_tb_hk(path, hoppings):
    """As TRIQS 4's source writes a vector of arrays and a complex array."""
    with h5py.File(path, "w") as file:
        group = file.create_group("H")
        steps = group.create_group("R_list")
        group.attrs["Format"], steps.attrs["Format"] = "tb_hk", "List"
        for n, step in enumerate(hoppings):
            steps[str(n)] = np.array(step, dtype=np.int64)
        group["coeff_arr"] = np.array(list(hoppings.values()), dtype=complex)[..., None].view(float)
        group["coeff_arr"].attrs["__complex__"] = "1"


def test_a_tb_hk_is_read_from_an_archive(tmp_path):
    hoppings = {r: (1 + 0.1j * r[0]) * t for r, t in layered("tetragonal").hoppings.items()}
    hoppings |= {(2, 0, 0): [[0.1]], (-2, 0, 0): [[0.1]]}  # "10" sorts before "2"
    write_tb_hk(tmp_path / "a.h5", hoppings)
    expected = sum(np.exp(2j * np.pi * Q @ r)[:, None, None] * t for r, t in hoppings.items())
    assert_allclose(load(tmp_path / "a.h5", "H").fourier(Q), expected)
    write_tb_hk(tmp_path / "a.h5", layered("bct").hoppings)
    with pytest.warns(LiouvillianWarning, match="no primitive vectors"):
        load(tmp_path / "a.h5", "H")


@pytest.mark.parametrize(
    ("vectors", "sites"),
    [
        (np.eye(3, dtype=int), [(0, 0, 0)]),
        (np.diag([2, 2, 1]), [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]),
        (
            [(2, 1, 0), (-1, 2, 0), (1, 0, 1)],
            [(1, 0, 0), (0, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0)],
        ),
    ],
)
def test_a_cluster_is_found_from_its_folded_hoppings(vectors, sites):
    sites, folded = np.array(sites), {}
    for i, j, axis, sign in product(range(len(sites)), range(len(sites)), range(3), (1, -1)):
        cell = (sign * np.eye(3)[axis] + sites[i] - sites[j]) @ np.linalg.inv(vectors)
        if np.allclose(cell, cell.round()):
            matrix = folded.setdefault(tuple(cell.round()), np.zeros((len(sites),) * 2, complex))
            matrix[i, j] += 1j * sign * (axis + 1)
    assert_allclose(np.vstack(folded_cluster(folded)), np.vstack([vectors, sites - sites[0]]))


BOND = np.array([[0, 1.0], [0, 0]])
DIMERS = {(0,): -BOND - BOND.T, (-1,): -0.6 * BOND, (1,): -0.6 * BOND.T}


def test_a_series_is_cut_by_the_length_of_the_bonds(tmp_path):
    lattice, k = Lattice([(1,)], DIMERS, [(0,), (0.4,)]), mesh(6)
    sigma = [Poles(*np.linalg.eigh(h), static=h) for h in lattice.fourier(k)]
    for cutoff, kept in [(0.5, {(0,): DIMERS[0,]}), (0.7, DIMERS)]:
        result = interpolate(sigma, FourierSeries(lattice, k, cutoff), **COMMON)
        save(tmp_path / "a.h5", result, overwrite=True)
        for one in (result, load(tmp_path / "a.h5", "result")):
            expected = Lattice([(1,)], kept).fourier(Q[:, :1])
            assert_allclose(one.coefficients(Q[:, :1]).static, expected, atol=1e-9)
        assert np.isfinite(result.estimated_error())


def test_the_cumulant_takes_the_clusters_positions():
    sigma = random_poles(RNG, 4, 5)
    placed = CDMFT(Lattice([(1,)], DIMERS, [(0,), (0.4,)]), [(2,)])
    told = CDMFT(Lattice([(1,)], DIMERS), [(2,)], positions=[(0,), (0.4,)])
    with tolerating("symmetry"):
        a, b = (interpolate(sigma, x, scheme="cumulant", **COMMON) for x in (placed, told))
    assert_allclose(a.green(Q[:, :1]), b.green(Q[:, :1]), atol=1e-12)


def test_elements_of_patches_are_counted_by_the_index():
    sigma = [random_poles(RNG, 3, 4) for _ in range(2)]
    lattice = Lattice([(1,)], {(1,): -np.eye(3), (-1,): -np.eye(3)})
    result = interpolate(sigma, DCA(lattice, [(2,)], index="orbital_fastest"), **COMMON)
    w, curve = plot.rebuilt(result, elements=[(3, 5)])[0].lines[0].get_data()
    assert_allclose(curve, sigma[1](w + 0.2j)[:, 0, 2].real, atol=1e-8)
    plt.close("all")

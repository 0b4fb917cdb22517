"""Patches that the user draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

from triqs_liouvillian import InputError, Lattice, LiouvillianWarning
from triqs_liouvillian._geometry.dca import DCA

CHAIN = Lattice([(1,)], {})
SQUARE = Lattice(np.eye(2), {})
K = np.random.default_rng(2).uniform(-1, 1, (200, 2))


def box(x0, x1, y0, y1):
    return np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1)])


def frame(inner, outer):
    """The region between two squares, as one outline that runs in and out along a slit."""
    out, back = box(-outer, outer, -outer, outer), box(-inner, inner, -inner, inner)
    return np.vstack([out, out[:1], back[:1], back[::-1]])


def star_by_quadrants():
    b = 1 - 1 / np.sqrt(8)
    a, c = 1 / (4 * b), 1 - 1 / np.sqrt(2)
    quadrant = [
        [(0, 0), (a, 0), (b, b), (0, a)],
        [(a, 0), (1, 0), (1, c), (b, b)],
        [(0, a), (b, b), (c, 1), (0, 1)],
        [(b, b), (1, c), (1, 1), (c, 1)],
    ]
    mirrors = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return [[np.array(corners) * mirror / 2 for mirror in mirrors] for corners in quadrant]


def assert_same(dca, other, k=K):
    for use in ("smooth", "causal", "step"):
        found, expected = dca._harmonics(use).weights(k), other._harmonics(use).weights(k)
        assert np.abs(found - expected).max() < 1e-12


@pytest.mark.parametrize("kind", ["canonical", "modified", "pointwise"])
def test_the_star_drawn_in_pieces_is_the_star(kind):
    drawn = DCA(SQUARE, star_by_quadrants(), form_factors=kind)
    star = DCA(SQUARE, "star", form_factors=kind)
    assert_same(drawn, star)
    assert_same(drawn, DCA(**drawn._arguments()))
    assert np.array_equal(drawn.momenta, star.momenta)


@pytest.mark.parametrize(
    ("units", "supercell"),
    [
        (np.eye(2), [(2, 2), (2, -2)]),
        (np.eye(2), [(4, 4), (4, -4)]),
        ([(1, 0), (0.5, np.sqrt(3) / 2)], [(2, 2), (-2, 4)]),
        ([(1, 0), (0.2, 3.1)], [(3, 1), (0, 2)]),
        ([(1,)], [[6]]),
    ],
)
def test_the_cells_of_a_cluster_given_as_polygons(units, supercell):
    cluster = DCA(Lattice(units, {}), supercell)
    drawn = DCA(cluster.lattice, cluster.patches)
    assert np.array_equal(drawn.harmonics, cluster.harmonics)
    assert np.allclose(drawn.momenta, cluster.momenta)
    assert_same(drawn, cluster, K[:, : len(units)])


def test_a_long_cell_keeps_the_harmonics_along_its_long_axis():
    rectangle = Lattice([(1, 0), (0, 2.5)], {})
    assert_same(DCA(rectangle, star_by_quadrants()), DCA(SQUARE, "star"))


def test_unequal_intervals():
    dca = DCA(CHAIN, [(0.1, -0.1), [(0.1, 0.5), (-0.5, -0.1)]])
    k = K[:, :1]
    inner = 0.2 + 0.8 * np.cos(2 * np.pi * k[:, 0]) / np.sinc(0.2)
    assert np.abs(dca.form_factors(k)[:, 0] - inner).max() < 1e-13
    assert dca.momenta.tolist() == [[0], [0.5]]
    assert_same(dca, DCA(**dca._arguments()), k)


def test_rings():
    patches = [box(-0.2, 0.2, -0.2, 0.2), frame(0.2, 0.35), frame(0.35, 0.5)]
    dca = DCA(SQUARE, patches)
    x, w = np.polynomial.legendre.leggauss(24)
    integrals = [np.zeros(3)]
    for half in (0.2, 0.35, 0.5):
        k = half * np.stack(np.meshgrid(x, x), axis=-1).reshape(-1, 2)
        integrals.append(half**2 * np.outer(w, w).ravel() @ dca.form_factors(k))
    areas = np.diff([0, 0.4**2, 0.7**2, 1])
    assert np.abs(np.diff(integrals, axis=0) - np.diag(areas)).max() < 1e-13
    assert np.allclose(dca.form_factors(K), dca.form_factors(K[:, ::-1] * (1, -1)))
    assert (np.diag(dca._harmonics("step").weights(dca.momenta)) > 0).all()

    with pytest.raises(InputError, match=r"patch 1 does not hold.*give `momenta`"):
        DCA(SQUARE, patches, form_factors="pointwise")
    momenta = [(0, 0), (0.3, 0), (0.5, 0.5)]
    pointwise = DCA(SQUARE, patches, form_factors="pointwise", momenta=momenta)
    assert np.allclose(pointwise.form_factors(momenta), np.eye(3))
    assert np.allclose(pointwise.form_factors(K).sum(axis=1), 1)
    assert np.allclose(pointwise.form_factors(K), pointwise.form_factors(K[:, ::-1] * (1, -1)))
    assert_same(pointwise, DCA(**pointwise._arguments()))


@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_a_crooked_tiling(seed):
    """A 3x3 grid of octagons with shaken corners, each in some zone and of either orientation."""
    rng = np.random.default_rng(seed)
    shake = rng.uniform(-0.3, 0.3, (6, 6, 2))
    outline = np.array([(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1)])
    nodes = [outline + 2 * np.array(cell) for cell in np.ndindex(3, 3)]
    tiles = [(n + shake[n[:, 0] % 6, n[:, 1] % 6]) / 6 for n in nodes]
    dca = DCA(SQUARE, [tile[:: rng.choice([1, -1])] + rng.integers(-2, 3, 2) for tile in tiles])

    images = K[:, None] % 1 + (np.array(list(np.ndindex(3, 3))) - 1)
    inside = [Path(t).contains_points(images.reshape(-1, 2)).reshape(-1, 9).any(1) for t in tiles]
    assert np.array_equal(dca._harmonics("step").weights(K), np.transpose(inside))

    # Gauss quadrature on the signed triangles from one corner.
    x, w = np.polynomial.legendre.leggauss(16)
    s, t = (a.reshape(-1, 1) for a in np.meshgrid((x + 1) / 2, (x + 1) / 2))
    weights, row, area = np.outer(w, w).ravel() * s.ravel(), 0, 0
    tile = tiles[4]
    for a, b in zip(tile[1:-1] - tile[0], tile[2:] - tile[0], strict=True):
        jacobian = np.linalg.det([a, b]) * weights
        row = row + jacobian @ dca.form_factors(tile[0] + s * (a + t * (b - a)))
        area += jacobian.sum()
    assert np.abs(row / area - np.eye(9)[4]).max() < 1e-12

    tiles[4][1] += (0, 1e-6 * rng.choice([1, -1]))
    with pytest.raises(InputError, match=r"overlap|hole"):
        DCA(SQUARE, tiles)


def test_a_slightly_bent_patching_keeps_nearly_the_same_form_factors():
    plain = DCA(SQUARE, [(2, 0), (0, 2)])
    edges = [(-0.25, 0.2501), (0.2501, 0.75)]
    bent = DCA(SQUARE, [box(*x, *y) for y in edges for x in edges])
    assert np.abs(bent.form_factors(K) - plain.form_factors(K)).max() < 0.01


def test_patches_that_are_hard_to_tell_apart_are_doubted():
    with pytest.warns(LiouvillianWarning, match="badly conditioned"):
        DCA(CHAIN, [(0, 1e-4), (1e-4, 2e-4), (2e-4, 1)])


LEFT, RIGHT = box(0, 0.5, 0, 1), box(0.5, 1, 0, 1)


@pytest.mark.parametrize(
    ("lattice", "patches", "options", "message"),
    [
        (SQUARE, [LEFT], {}, "hole of 0.5"),
        (SQUARE, [LEFT, box(0.5 + 1e-7, 1, 0, 1)], {}, "hole of 1e-07"),
        # The areas add up to one, with a hole as large as the overlap.
        (SQUARE, [LEFT, RIGHT + np.array([3 + 1e-7, 0.3])], {}, "patches 0 and 1 overlap on 1e-07"),
        (SQUARE, [LEFT, box(0.5, 0.75, 0, 2)], {}, "parts of patch 1 overlap"),
        (SQUARE, [2 * np.pi * LEFT, 2 * np.pi * RIGHT], {}, "reduced coordinates"),
        (SQUARE, [LEFT[[0, 1, 3, 2]], RIGHT], {}, "patch 0 crosses itself"),
        (SQUARE, [LEFT, RIGHT, [(0, 0), (0.1, 0.1), (0.2, 0.2)]], {}, "no size"),
        (SQUARE, [LEFT, RIGHT[:2]], {}, "3 or more corners"),
        (SQUARE, [LEFT, []], {}, "3 or more corners"),
        (SQUARE, [LEFT, RIGHT * np.nan], {}, "NaN"),
        (SQUARE, [LEFT, RIGHT * 1e9], {}, "limit"),
        (SQUARE, [LEFT, RIGHT], {"momenta": [(0.7, 0), (0.2, 0)]}, "lies in patch 1"),
        (SQUARE, [LEFT, RIGHT], {"sites": [(0, 0), (1, 0)]}, "no periodic cluster"),
        (CHAIN, [(0, 0.6), (0.5, 0.9)], {}, "overlap on 0.1"),
        (CHAIN, [(0, 0.5), (0.5, 0.9)], {}, "hole of 0.1"),
        (CHAIN, [(0, 0.5, 1)], {}, "interval"),
        (Lattice(np.eye(3), {}), [np.eye(3)], {}, "3D lattice must be a supercell"),
    ],
)
def test_bad_polygons(lattice, patches, options, message):
    with pytest.raises(InputError, match=message):
        DCA(lattice, patches, **options)


def test_polygons_take_no_real_space_matrix():
    with pytest.raises(InputError, match="diagonal in the patches"):
        DCA(SQUARE, [LEFT, RIGHT])._sector_bases(np.array([[[3.0, 1.0], [1.0, 3.0]]]), [])

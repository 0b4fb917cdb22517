"""Built-in patches, their form factors, and the forms of input that DCA accepts."""

import pickle
from itertools import product

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

import reference
from triqs_liouvillian import InputError, Lattice, LiouvillianWarning
from triqs_liouvillian._geometry.dca import DCA
from triqs_liouvillian._geometry.polytope import plane_wave_average
from triqs_liouvillian._geometry.symmetry import point_group

CHAIN = Lattice([(1,)], {})
SQUARE = Lattice(np.eye(2), {})
RECTANGLE = Lattice([(1, 0), (0, 2.5)], {})
TRIANGLE = Lattice([(1, 0), (0.5, np.sqrt(3) / 2)], {})
OBLIQUE = Lattice([(1, 0), (0.3, 1.2)], {})
CUBE = Lattice(np.eye(3), {})
FCC = Lattice(1 - np.eye(3), {})
BCC = Lattice(1 - 2 * np.eye(3), {})

#: Lattice, patches, and the order of the patching's point group.
PATCHINGS = {
    "star": (SQUARE, "star", 8),
    "two": (SQUARE, "two", 8),
    "rectangular star": (RECTANGLE, "star", 4),
    "1": (SQUARE, [(1, 0), (0, 1)], 8),
    "4": (SQUARE, [(2, 0), (0, 2)], 8),
    "8": (SQUARE, [(2, 2), (2, -2)], 8),
    "10": (SQUARE, [(3, 1), (-1, 3)], 4),
    "16": (SQUARE, [(4, 0), (0, 4)], 8),
    "16 Betts": (SQUARE, [(4, 2), (0, 4)], 4),
    "32": (SQUARE, [(4, 4), (4, -4)], 8),
    "triangular 3": (TRIANGLE, [(1, 1), (-1, 2)], 12),
    "triangular 4": (TRIANGLE, [(2, 0), (0, 2)], 12),
    "triangular 7": (TRIANGLE, [(2, 1), (-1, 3)], 6),
    "oblique 6": (OBLIQUE, [(3, 1), (0, 2)], 2),
    "chain 4": (CHAIN, [[4]], 2),
    "chain 5": (CHAIN, 5, 2),
    "cubic 8": (CUBE, 2 * np.eye(3), 48),
    "cubic 16": (CUBE, 2 - 2 * np.eye(3), 48),
    "cubic 32": (CUBE, 2 - 4 * np.eye(3), 48),
    "fcc 8": (FCC, 2 * np.eye(3), 48),
    "bcc 2": (BCC, 1 - np.eye(3), 48),
}
KINDS = ["canonical", "modified", "pointwise"]
every_patching = pytest.mark.parametrize("name", PATCHINGS)


def build(name, **options):
    return DCA(*PATCHINGS[name][:2], **options)


def random_k(dca, n=50):
    return np.random.default_rng(1).uniform(-2, 2, (n, dca.lattice.ndim))


def patch_averages(dca, order=14):
    """<alpha_K>_K' by Gauss quadrature on cones from each momentum, in which a patch is a star."""

    ndim = dca.lattice.ndim
    x, w = np.polynomial.legendre.leggauss(order)
    nodes = np.array(list(product((x + 1) / 2, repeat=ndim)))
    weights = np.prod(list(product(w / 2, repeat=ndim)), axis=1)
    weights = weights * np.prod(nodes ** np.arange(ndim)[::-1], axis=1)
    rows, sizes = [], []
    for momentum, (corners,) in zip(dca.momenta, dca.patches, strict=True):
        if ndim == 3:
            faces = corners[ConvexHull(corners).simplices]
        else:
            faces = np.stack([np.roll(corners, i, axis=0) for i in range(ndim)], axis=1)
        row = size = 0
        for face in faces:
            edges = np.diff(np.vstack([momentum, face]), axis=0)
            jacobian = abs(np.linalg.det(edges)) * weights
            row = row + jacobian @ dca.form_factors(momentum + np.cumprod(nodes, axis=1) @ edges)
            size += jacobian.sum()
        rows.append(row / size)
        sizes.append(size)
    return np.array(rows), np.array(sizes)


def test_the_star_gives_the_papers_psi():
    dca = build("star")
    k = random_k(dca)
    x, y = np.cos(2 * np.pi * k).T
    phi = np.column_stack([np.ones(len(k)), x + y, x - y, x * y])
    paper = np.array(
        [
            [0.2500, 0.2500, 0.2500, 0.2500],
            [0.4010, 0.0092, 0.0092, -0.4194],
            [0.0000, 0.4050, -0.4050, 0.0000],
            [0.7591, -0.6645, -0.6645, 0.5698],
        ]
    )[:, [0, 2, 1, 3]]  # The paper's second column is (0, pi).
    psi = np.linalg.lstsq(phi, dca.form_factors(k), rcond=None)[0]
    assert np.abs(psi - paper).max() < 1e-4
    assert np.allclose(phi @ psi, dca.form_factors(k), rtol=0, atol=1e-13)
    modified = build("star", form_factors="modified").form_factors(k)
    assert np.allclose(phi / [1, 2, 2, 4] @ psi, modified, rtol=0, atol=1e-13)


def test_closed_forms_for_two_patches_and_for_the_plaquette():
    k = random_k(build("two"))
    x, y = np.cos(2 * np.pi * k).T
    inner = 0.5 + (x + y) / (4 * np.sinc(1 / np.sqrt(2)))
    assert np.allclose(build("two").form_factors(k)[:, 0], inner, rtol=0, atol=1e-13)
    for kind, c in [("canonical", np.pi / 2), ("pointwise", 1)]:
        antinode = (1 - c * x) * (1 + c * y) / 4
        found = build("4", form_factors=kind).form_factors(k)[:, 1]
        assert np.allclose(found, antinode, rtol=0, atol=1e-13)


@every_patching
def test_patch_averages_are_the_identity(name):
    dca = build(name)
    averages, sizes = patch_averages(dca, order=9 if dca.lattice.ndim == 3 else 14)
    assert np.abs(averages - np.eye(dca.n_patches)).max() < 1e-10
    assert np.allclose(sizes, 1 / dca.n_patches, rtol=1e-12, atol=0)
    assert dca.condition < 3


@every_patching
@pytest.mark.parametrize("kind", KINDS)
def test_weights_sum_to_one_and_symmetry_permutes_them(name, kind):
    dca = build(name, form_factors=kind)
    # The grid has points on the faces, edges and corners of the patches.
    grid = np.array(list(product(np.arange(4) / 8, repeat=dca.lattice.ndim)))
    k = np.vstack([random_k(dca, 10), grid])
    maps = [dca._harmonics(use) for use in ("smooth", "causal", "step")[: 2 + (kind == KINDS[0])]]
    for harmonics in maps:
        weights = harmonics.weights(k)
        assert np.abs(weights.sum(axis=1) - 1).max() < 1e-12
        assert harmonics.positive or harmonics is maps[0]
        assert weights.min() > -1e-14 or not harmonics.positive

    symmetries = 0
    for g in point_group(dca.lattice.units):
        gaps = (dca.momenta @ g.T)[:, None] - dca.momenta
        same = np.abs(gaps - np.rint(gaps)).max(axis=-1) < 1e-9
        if same.any(axis=1).all():
            symmetries += 1
            for harmonics in maps:
                moved = harmonics.weights(k @ g.T)[:, same.argmax(axis=1)]
                assert np.abs(moved - harmonics.weights(k)).max() < 1e-12
    assert symmetries == PATCHINGS[name][2]
    if kind == "pointwise":
        assert np.abs(dca.form_factors(dca.momenta) - np.eye(dca.n_patches)).max() < 1e-12


@given(st.integers(2, 3), st.integers(0, 10**6))
def test_any_cluster_has_the_cells_of_the_cartesian_metric(ndim, seed):
    rng = np.random.default_rng(seed)
    units = np.eye(ndim) + rng.uniform(-0.3, 0.3, (ndim, ndim))
    matrix = rng.integers(-2, 3, (ndim, ndim))
    assume(0.5 < abs(np.linalg.det(matrix)) < 12)
    dca = DCA(Lattice(units, {}), matrix)
    k = rng.random((100, ndim))
    images = dca.momenta[:, None] + np.array(list(product(range(-2, 3), repeat=ndim)))
    distance = np.linalg.norm((k[:, None, None] - images) @ np.linalg.inv(units).T, axis=-1)
    nearest = np.eye(dca.n_patches)[distance.min(axis=2).argmin(axis=1)]
    assert np.array_equal(dca._harmonics("step").weights(k), nearest)
    # A cell tiles the zone only if the waves with the cluster's periods average to zero on it.
    assert np.abs(dca._patches.averages(np.vstack([matrix, matrix.sum(axis=0)]))).max() < 1e-12


def test_the_choice_of_primitive_vectors_and_their_rounding_do_not_matter():
    plain = build("triangular 7")
    change = np.array([(1, 0), (7, 1)])
    inverse = np.rint(np.linalg.inv(change))
    units = 1e-10 * change @ [(1, 0), (0.5, 0.866)]
    skewed = DCA(Lattice(units, {}), [(2, 1), (-1, 3)] @ inverse, momenta=plain.momenta @ change.T)
    k = random_k(plain)
    for use in ("smooth", "step"):
        found = skewed._harmonics(use).weights(k @ change.T)
        assert np.abs(found - plain._harmonics(use).weights(k)).max() < 1e-10


@pytest.mark.parametrize(
    ("units", "order"),
    [
        ([(1, 0), (5, 1)], 8),
        ([(1, 0.4), (1, -0.4)], 4),
        ([(1, 0), (0, 1.01)], 4),
        ([(1, 0, 0), (0.5, 0.866, 0), (0, 0, 30)], 24),
        (0.2 + np.eye(3), 12),
        ([(1, 0, 0), (0.1, 1.2, 0), (0.2, 0.3, 1.5)], 2),
        # Each of two pairs of axes is equal within the tolerance, but the third pair is not.
        (np.diag([1, 1.00007, 1.00014]), 8),
    ],
)
def test_point_groups(units, order):
    units = np.array(units, dtype=float)
    rotations = np.linalg.inv(units) @ point_group(units) @ units
    assert len(rotations) == order
    assert np.allclose(rotations @ rotations.swapaxes(1, 2), np.eye(len(units)), atol=1e-3)


@pytest.mark.parametrize("size", [1e-9, 1e-3, 0.159, 0.16, 0.7, 13.3])
def test_the_average_over_a_cube_is_a_product_of_sincs(size):
    paths = [p for p in product(range(3), repeat=3) if len(set(p)) == 3]
    cube = size * np.array([np.cumsum([np.zeros(3), *np.eye(3)[list(p)]], axis=0) for p in paths])
    vectors = np.array(list(product([0, 1e-7, 1, -1, 3], repeat=3)))
    exact = np.prod(np.sinc(size * vectors) * np.exp(1j * np.pi * size * vectors), axis=1)
    assert np.abs(plane_wave_average(cube, vectors) - exact).max() < 1e-14


def test_a_boundary_is_shared_among_the_patches_that_touch_it():
    b = (1 - 1 / np.sqrt(8)) / 2
    found = build("star")._harmonics("step").weights(np.array([(b, -b), (b - 1e-8, b), (0.5, 0)]))
    assert found.tolist() == [[0.25] * 4, [0, 0, 1, 0], [0, 1, 0, 0]]
    found = build("4")._harmonics("step").weights(np.array([(0.25, 0.1), (-0.25, 3.75)]))
    assert found.tolist() == [[0.5, 0.5, 0, 0], [0.25] * 4]


def test_fast_weights():
    dca = build("star")
    k = random_k(dca)
    alpha = dca.form_factors(k)
    squares = np.where(alpha > 0, alpha**2, 0)
    assert np.allclose(dca._harmonics("causal").weights(k), squares / squares.sum(1)[:, None])
    papers = build("star", fast_weights="form_factors")._harmonics("causal")
    assert np.array_equal(papers.weights(k), alpha)
    assert not papers.positive
    assert not build("star", form_factors="modified")._harmonics("smooth").positive


@pytest.mark.parametrize("name", ["star", "two", "4", "triangular 7", "chain 5"])
def test_momenta_reorder_the_patches(name):
    plain = build(name)
    order = np.roll(np.arange(plain.n_patches), 1)
    dca = build(name, momenta=(plain.momenta[order] - 1).round(3))
    assert np.allclose(dca.momenta, plain.momenta[order] - 1, rtol=0, atol=1e-15)
    k = random_k(dca)
    for use in ("smooth", "step"):
        assert np.allclose(
            dca._harmonics(use).weights(k), plain._harmonics(use).weights(k)[:, order]
        )


def test_the_default_order_is_the_stars():
    expected = [[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]]
    assert build("star").momenta.tolist() == build("4").momenta.tolist() == expected
    assert build("two").momenta.tolist() == [[0, 0], [0.5, 0.5]]


def test_harmonics_can_be_chosen():
    k = random_k(build("star"))
    seeds = build("star", harmonics=[(1, 0), (0, 1), (1, 1)])
    assert np.array_equal(seeds.harmonics, build("star").harmonics)
    more = build("star", harmonics=[(1, 0), (0, 1), (1, 1), (2, 0), (0, 2)])
    assert np.abs(more.form_factors(k) - seeds.form_factors(k)).max() > 0.01
    assert np.abs(more.form_factors(k).sum(axis=1) - 1).max() < 1e-13
    assert np.abs(patch_averages(more)[0] - np.eye(4)).max() < 1e-10

    with pytest.warns(LiouvillianWarning, match=r"break the symmetry.*\(0, 2\)"):
        build("star", harmonics=[(1, 0), (0, 1), (1, 1), (2, 0)])
    with pytest.warns(LiouvillianWarning, match="badly conditioned"):
        poor = build("4", harmonics=[(1, 0), (0, 1), (5, 5)])
    assert poor.condition == pytest.approx(1 / (2 * np.sinc(2.5) ** 2))
    assert len(poor._doubts) == 1


@pytest.mark.parametrize(
    ("lattice", "patches", "options", "message"),
    [
        (SQUARE, "stars", {}, "did you mean 'star'"),
        (TRIANGLE, "star", {}, "perpendicular.*supercell matrix"),
        (SQUARE, "two", {"layer": [(1, 0, 0), (0, 1, 0)]}, "the lattice is 2D"),
        (SQUARE, 4, {}, "needs 2 vector"),
        (SQUARE, None, {}, "must be numbers"),
        (SQUARE, [(2, 2), (1, 1)], {}, "not independent"),
        (SQUARE, "star", {"form_factors": "spline"}, "unknown"),
        (SQUARE, "star", {"fast_weights": "step"}, "unknown"),
        (SQUARE, "two", {"momenta": [(0, 0), (np.pi, np.pi)]}, "no patch momentum.*reduced"),
        (SQUARE, "two", {"momenta": [(0, 0), (1, 0)]}, "repeats"),
        (SQUARE, "star", {"momenta": [(0, 0)]}, r"need \(4, 2\)"),
        (SQUARE, "star", {"harmonics": [(1, 0), (0, 1)]}, "singular.*3 of the 4"),
        (SQUARE, [(2, 0), (0, 2)], {"harmonics": [(1, 0), (0, 1), (2, 2)]}, "singular"),
        (SQUARE, "star", {"harmonics": [(0.5, 0)]}, "integers"),
        (SQUARE, "star", {"harmonics": [1, 2]}, "lattice vectors of 2"),
        (SQUARE, "two", {"sites": [(0, 0), (1, 1)]}, "do not tile"),
    ],
)
def test_bad_arguments(lattice, patches, options, message):
    with pytest.raises(InputError, match=message):
        DCA(lattice, patches, **options)


@pytest.mark.parametrize("name", ["star", "two", "16 Betts", "chain 5", "fcc 8"])
@pytest.mark.parametrize("kind", KINDS)
def test_arguments_and_pickles_give_the_same_geometry(name, kind):
    dca = build(name, form_factors=kind, momenta=build(name).momenta[::-1], nambu=True)
    k = random_k(dca)
    for copy in (DCA(**dca._arguments()), pickle.loads(pickle.dumps(dca))):
        assert copy.lattice.n_orbitals == 2
        for use in ("smooth", "causal", "step"):
            harmonics = pickle.loads(pickle.dumps(copy._harmonics(use)))
            assert np.array_equal(harmonics.weights(k), dca._harmonics(use).weights(k))
        arrays = [copy.momenta, copy.harmonics, copy.patches[0][0]]
        assert not any(array.flags.writeable for array in arrays)


def periodic_matrix(lattice, supercell, sites):
    """The hoppings wrapped round the cluster, in the index site + n_sites * orbital."""
    n, m = len(sites), lattice.n_orbitals
    matrix = np.zeros((m, n, m, n), dtype=complex)
    for (i, start), (j, end) in product(enumerate(np.array(sites)), repeat=2):
        for displacement, hopping in lattice.hoppings.items():
            cells = (start + displacement - end) @ np.linalg.inv(supercell)
            if np.allclose(cells, np.rint(cells)):
                matrix[:, i, :, j] += hopping
    return matrix.reshape(m * n, m * n)


def sectors(dca, samples, doubts):
    u = dca._sector_bases(samples, doubts)[:, None]
    return u @ samples @ u.conj().swapaxes(-1, -2)


@pytest.mark.parametrize(
    ("supercell", "sites"),
    [([(3, 0), (0, 2)], None), ([(2, 1), (-1, 2)], [(0, 0), (1, 0), (0, -1), (0, 1), (-1, 0)])],
)
def test_real_space_and_patch_input_agree_without_inversion_symmetry(supercell, sites):
    lattice = reference.lattice("triqs_layout")
    dca = DCA(lattice, supercell, sites=sites)
    exact = lattice.fourier(dca.momenta)
    assert np.abs(exact - lattice.fourier(-dca.momenta)).max() > 0.1
    real_space = periodic_matrix(lattice, supercell, sites or list(product(range(3), range(2))))
    diagonal = np.einsum("pab,pq->apbq", exact, np.eye(len(exact))).reshape(real_space.shape)
    for matrix, unit in product([real_space, diagonal], [1e-12, 1, 1e12]):
        doubts = []
        assert np.allclose(sectors(dca, unit * matrix[None], doubts)[:, 0] / unit, exact)
        assert not doubts


def test_the_star_is_a_plaquette_and_two_is_a_dimer():
    dimer = np.array([[[3.0, 1.0], [1.0, 3.0]]])
    assert np.allclose(sectors(build("two"), dimer, []).ravel(), [4, 2])
    along_x = np.kron(dimer, np.eye(2))
    assert np.allclose(sectors(build("star"), along_x, []).ravel(), [4, 2, 4, 2])
    x_fastest = build("star", sites=[(0, 0), (1, 0), (0, 1), (1, 1)])
    assert np.allclose(sectors(x_fastest, along_x, []).ravel(), [4, 4, 2, 2])
    assert not sectors(build("star"), np.zeros((3, 4, 4)), []).any()


@pytest.mark.parametrize("hartree", [0, 1e5])
def test_noise_is_tolerated_and_a_misfit_is_not(hartree):
    dca = build("chain 4")
    ring = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)
    z = np.linspace(-3, 3, 40)[:, None, None] + 0.3j
    sigma = hartree * np.eye(4) + np.linalg.inv(z * np.eye(4) - ring)
    exact = hartree + 1 / (z.ravel() - np.array([[2], [0], [-2], [0]]))
    noise = np.random.default_rng(0).normal(size=sigma.shape)
    for level, n_doubts in [(1e-5, 0), (3e-3, 1)]:
        doubts = []
        found = sectors(dca, sigma + level * noise, doubts)[..., 0, 0]
        assert np.abs(found - exact).max() < 5 * level
        assert len(doubts) == n_doubts
    swap = [0, 2, 1, 3]
    for wrong in (sigma[:, swap][:, :, swap], sigma + np.diag([0.2, -0.2, 0.2, -0.2])):
        with pytest.raises(InputError, match=r"order of `sites`.*enlarged cell"):
            dca._sector_bases(wrong, [])
    with pytest.raises(InputError, match="3x3, but 4 patch"):
        dca._sector_bases(sigma[:, :3, :3], [])


@pytest.mark.triqs
def test_the_default_sites_and_the_fourier_sign_are_those_of_triqs():
    from triqs.lattice.super_lattice import TBSuperLattice
    from triqs.lattice.tight_binding import TBLattice

    lattice = reference.lattice("triqs_layout")
    tb = TBLattice(
        np.pad(lattice.units, ((0, 0), (0, 1))).tolist(),
        {r: np.array(t) for r, t in lattice.hoppings.items()},
        lattice.orbital_positions.tolist(),
    )
    supercell = [(3, 0), (0, 2)]
    periodic = sum(TBSuperLattice(tb, supercell).hoppings.values())
    dca = DCA(tb, supercell)
    exact = tb.fourier(np.pad(dca.momenta, ((0, 0), (0, 1))))
    assert np.abs(sectors(dca, periodic[None], [])[:, 0] - exact).max() < 1e-12

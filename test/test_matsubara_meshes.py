"""Matsubara data at any set of frequencies, and TRIQS's DLR meshes in and out."""

import pickle
import shutil

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from models import cluster_of
from test_archive_write import assert_same_tree
from triqs_liouvillian import (
    CDMFT,
    InputError,
    Lattice,
    LiouvillianWarning,
    Matsubara,
    Poles,
    interpolate,
    load,
    save,
    save_wk,
)
from triqs_liouvillian._command.main import main
from triqs_liouvillian._selfenergy.interface import Frequencies

#: The self-energy of dlr.h5.
SIGMA = Poles([-3, 2.5], np.sqrt(2) * np.array([[1, 1], [1j, -1j]]), static=2)
BETA, DLR = 4.0, reference.path("dlr")
ATOM = CDMFT(Lattice([(1,)], {(r,): -np.diag([1, 0.5]) for r in (1, -1)}), [(1,)])
K = np.arange(4)[:, None] / 4
MESHES = {"MeshDLRImFreq": "values/up/mesh", "MeshDLR": "coefficients/mesh"}


def iw(n):
    return 1j * np.pi / BETA * (2 * np.asarray(n) + 1)


def periodized(sigma, **options):
    return interpolate(sigma, ATOM, mu=2, scheme="sigma", **options)


def exact(z):
    return periodized(SIGMA, w=z)


@pytest.fixture(scope="module")
def on_real_axis():
    return interpolate(SIGMA, ATOM, mu=2, eta=0.1, w=[-1, 0, 1], broadening=0.2)


def test_any_indices_give_what_poles_give_there(tmp_path):
    n = [7, -1, 300, 1, -3, -41]
    sigma = Matsubara(BETA, SIGMA(iw(n)), n=n)
    assert sigma.n.tolist() == sorted(n)
    result = periodized(sigma)
    save(tmp_path / "a.h5", result)
    for one in (result, load(tmp_path / "a.h5", "result"), pickle.loads(pickle.dumps(result))):
        assert_allclose(one.green(K), exact(iw(sorted(n))).green(K), atol=1e-12)
        assert_allclose(one.matsubara(BETA, 3).green(K), exact(iw(range(-3, 3))).green(K))
    with pytest.raises(InputError, match="with gaps"):
        result.matsubara(BETA, 4)
    with pytest.raises(InputError, match=r"result.matsubara\(4.0, 3\)"):
        save_wk(tmp_path / "b.h5", result, 4)


@pytest.mark.parametrize("n", [[0], [0, 0], [0, 0.5], [[0, 1]]])
def test_each_row_needs_its_own_integer(n):
    with pytest.raises(InputError, match="`n`"):
        Matsubara(BETA, [-1j, -1j], n=n)


def test_blocks_on_other_indices_are_not_joined():
    parts = [Matsubara(BETA, [-1j, -1j], n=[0, last]) for last in (10**7, 10**7 + 1)]
    with pytest.raises(InputError, match="different frequencies"):
        periodized(parts)


def test_dense_means_a_whole_run():
    runs = {(0,): 1, (0, 1, 2): 1, (-2, -1, 0, 1): 1, (1, 2): 0, (-1, 0, 1): 0, (-3, 0, 2): 0}
    assert {n: Frequencies.indexed(BETA, np.array(n)).dense for n in runs} == runs
    assert not Frequencies.points([1j]).dense


def noisy(n, size):
    """Dyson's equation makes the noise of G grow as the square of the frequency."""
    noise = np.random.default_rng(0).normal(size=(len(n), 2, 2, 2)) @ [1, 1j]
    return SIGMA(iw(n)) + size * noise * iw(n)[:, None, None] ** 2


@pytest.mark.parametrize("noise", [0, 1e-5])
def test_both_signs_are_recognised(noise):
    n = np.arange(-200, 200)
    with pytest.warns(LiouvillianWarning, match="positive_only=False"):
        assert_array_equal(Matsubara(BETA, noisy(n, noise)).n, n)
    for data in (noisy(n + 200, noise), np.ones(400)):
        assert Matsubara(BETA, data).n[0] == 0


def test_one_sign_given_as_both_is_named():
    with pytest.raises(InputError, match="positive_only"):
        periodized(Matsubara(BETA, SIGMA(iw(range(200))), positive_only=False))


def test_a_noisy_tail_is_no_reason_to_refuse():
    data = noisy(np.arange(1000), 1e-4)
    with pytest.warns(LiouvillianWarning) as caught:
        periodized(Matsubara(BETA, data))
    assert any("in its tail" in str(one.message) for one in caught)
    with pytest.raises(InputError, match="advanced"):
        periodized(Matsubara(BETA, data.conj().swapaxes(1, 2)))


@pytest.mark.parametrize("key", ["values/up", "coefficients"])
def test_dlr_functions_load_with_their_static_part(key):
    sigma = load(DLR, key)
    assert_array_equal(sigma.n, load(DLR, "values/up/mesh/dlr_if/if"))
    assert_allclose(sigma.data, SIGMA(sigma.w), atol=1e-8)


def test_coefficients_that_have_lost_digits_draw_a_warning(tmp_path):
    path = shutil.copyfile(DLR, tmp_path / "a.h5")
    with h5py.File(path, "r+") as file:
        file["coefficients/mesh/dlr_freq"][1] = file["coefficients/mesh/dlr_freq"][0]
        file["coefficients/data"][:] = 0
        file["coefficients/data"][:3, 0, 0, 0] = [1e14, -1e14, 1]
    with pytest.warns(LiouvillianWarning, match="make_gf_dlr"):
        load(path, "coefficients")


@pytest.mark.parametrize("order", ["wk", "kw"])
@pytest.mark.parametrize("kind", MESHES)
def test_output_on_dlr_meshes_after_storing(tmp_path, on_real_axis, kind, order):
    # TRIQS 3.3 and later add `symmetrize`.
    source, path = shutil.copyfile(DLR, tmp_path / "in.h5"), tmp_path / "out.h5"
    with h5py.File(source, "r+") as file:
        for key in MESHES.values():
            file[key]["symmetrize"] = False
    mesh = load(source, MESHES[kind])
    save(path, on_real_axis.at(mesh), "stored")
    save_wk(path, load(path, "stored"), 4, order=order)

    component = f"mesh/MeshComponent{order.index('w')}"
    with h5py.File(path) as ours, h5py.File(source) as theirs:
        assert_same_tree(ours[f"G_wk/{component}"], theirs[MESHES[kind]])
        assert_same_tree(ours[f"Sigma_wk/{component}"], theirs[MESHES["MeshDLRImFreq"]])
    green, sigma = (
        load(path, key)["data"].swapaxes(0, order.index("k")) for key in ("G_wk", "Sigma_wk")
    )
    n, dense = mesh["dlr_if"]["if"], on_real_axis.matsubara(BETA, 100)
    assert_allclose(sigma, dense.self_energy(K)[:, n + 100], atol=1e-10)
    if kind == "MeshDLR":
        green = np.einsum("wl,klab->kwab", 1 / (dense.w[:, None] - mesh["dlr_freq"] / BETA), green)
        assert_allclose(green, dense.green(K), atol=1e-5)
    else:
        assert_allclose(green, dense.green(K)[:, n + 100], atol=1e-10)


@pytest.mark.parametrize(
    ("key", "kind"), [("values", "MeshDLRImFreq"), ("coefficients", "MeshDLR")]
)
def test_a_traditional_scheme_stays_on_the_dlr_mesh(tmp_path, key, kind):
    save_wk(tmp_path / "a.h5", periodized(load(DLR, key)), 4)
    green = load(tmp_path / "a.h5", "G_wk")
    assert green.get("up", green)["mesh"][0]["Format"] == kind


def test_a_gf_on_another_mesh_is_refused_by_that_name(tmp_path):
    path = shutil.copyfile(DLR, tmp_path / "a.h5")
    with h5py.File(path, "r+") as file:
        file["values/up/mesh"].attrs["Format"] = "MeshDLRImTime"
        file["coefficients/mesh/statistic"][()] = "B"
    for source, key, words in [
        (path, "values", "^block 'up': .*MeshDLRImTime"),
        (path, "coefficients", "MeshDLR is bosonic"),
        (reference.path("triqs_layout"), "g_wk", "MeshReFreq x MeshBrillouinZone"),
    ]:
        with pytest.raises(InputError, match=words):
            periodized(load(source, key))


def test_inspect_lists_dlr_functions_as_matsubara_data(capsys):
    main(["inspect", str(DLR)])
    assert capsys.readouterr().out.count("points, beta = 4") == 2


@pytest.mark.triqs
def test_dlr_objects_in_and_out(tmp_path, on_real_axis):
    from h5 import HDFArchive
    from triqs import gf

    mesh = gf.MeshDLRImFreq(BETA, "Fermion", 12.0, 1e-10)
    z = np.array([complex(point.value) for point in mesh])
    values = gf.Gf(mesh=mesh, data=np.array(SIGMA(z)))
    coefficients = gf.make_gf_dlr(values)
    for given in (values, coefficients):
        result = periodized(gf.BlockGf(name_list=["up"], block_list=[given]))
        assert result.g_wk(4)["up"].mesh[0] == given.mesh
        assert_allclose(result["up"].green(K), exact(z).green(K), atol=1e-6)

        path, result = (
            str(tmp_path / f"{type(given.mesh).__name__}.h5"),
            on_real_axis.at(given.mesh),
        )
        save_wk(path, result, 4)
        with HDFArchive(path, "a") as archive:
            archive["again"] = archive["result"]
            found = [result.g_wk(4), archive["G_wk"], archive["again"].g_wk(4)]
            assert archive["Sigma_wk"].mesh[0] == result.sigma_wk(4).mesh[0] == mesh
        for green in found:
            assert green.mesh[0] == given.mesh
            one = gf.Gf(mesh=green.mesh[0], data=green.data[:, 1].copy())
            dense = gf.make_gf_imfreq(one if given is coefficients else gf.make_gf_dlr(one), 50)
            assert_allclose(dense.data, on_real_axis.matsubara(BETA, 50).green(K)[1], atol=1e-8)
    with pytest.raises(InputError, match="bosonic"):
        on_real_axis.at(gf.MeshDLRImFreq(BETA, "Boson", 12.0, 1e-6))


def test_noise_in_the_tail_is_no_broken_symmetry_but_a_wrong_order_is():
    z = 1j * np.pi / 30 * (2 * np.arange(400) + 1)
    noise = np.random.default_rng(1).normal(size=(400, 4, 4)) * 1e-4 * np.abs(z[:, None, None]) ** 2
    data = reference.sigma_poles("plaquette_doped")(z) + noise
    options = {"cluster": cluster_of("plaquette_doped"), "mu": 2.3, "scheme": "sigma"}
    assert not interpolate(Matsubara(30, data), **options).report.warnings
    with pytest.warns(LiouvillianWarning, match="lacks the lattice's symmetry"):
        interpolate(Matsubara(30, data[:, [0, 1, 3, 2]][:, :, [0, 1, 3, 2]]), **options)

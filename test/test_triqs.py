"""The package against the real TRIQS, and what it says where TRIQS is absent."""

import importlib.util
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from models import PLAQUETTE, default_result, mesh
from triqs_liouvillian import CDMFT, InputError, Poles, interpolate


def stored(name, *keys):
    import triqs.lattice.tight_binding  # noqa: F401  (registers TBLattice with the archive)
    from h5 import HDFArchive

    with HDFArchive(str(reference.path(name)), "r") as archive:
        return [archive[key] for key in keys]


@pytest.fixture
def gf():
    return importlib.import_module(
        "triqs.gfs" if importlib.util.find_spec("triqs.gfs") else "triqs.gf"
    )


@pytest.mark.triqs
def test_block_gf_in_and_block_gf_out(gf):
    keys = "lattice", "Sigma_w", "mu", "basis", "sites"
    tb, sigma, mu, basis, sites = stored("plaquette_doped", *keys)
    blocks = {s: [f"{k}-{s}" for k in ("00", "10", "01", "11")] for s in ("up", "down")}
    cluster = CDMFT(tb, supercell=PLAQUETTE, sites=sites)
    result = interpolate(sigma, cluster, mu=mu, eta=0.1, blocks=blocks, basis=basis)
    g_wk = result.g_wk(tb.get_kmesh(8))

    assert isinstance(g_wk, gf.BlockGf)
    assert list(g_wk.indices) == ["up", "down"]
    assert g_wk["up"].mesh == gf.MeshProduct(sigma["00-up"].mesh, tb.get_kmesh(8))
    expected = default_result("plaquette_doped").green(mesh(8, 8))
    assert_allclose(g_wk["down"].data, expected.swapaxes(0, 1), atol=1e-10)
    assert_allclose(g_wk["up"](0.0, (np.pi / 2, np.pi / 4, 0)), expected[17, 1000], atol=1e-9)
    sigma_kw = result.sigma_wk(8, order="kw")["up"]
    assert sigma_kw.mesh == gf.MeshProduct(tb.get_kmesh(8), sigma["00-up"].mesh)
    assert_allclose(sigma_kw.data, result["up"].self_energy(mesh(8, 8)))


@pytest.mark.triqs
@pytest.mark.parametrize("kmesh", ["mesh", "numbers"])
def test_free_electrons_are_those_that_triqs_wrote(gf, kmesh):
    tb, g_wk, g_kw, g_iwk = stored("triqs_layout", "lattice", "g_wk", "g_kw", "g_iwk")
    zero = gf.Gf(mesh=g_wk.mesh[0], target_shape=[8, 8])
    result = interpolate(zero, CDMFT(tb, PLAQUETTE), mu=0.25, eta=0.1)
    kmesh = g_wk.mesh[1] if kmesh == "mesh" else (4, 3)
    for found, expected in [
        (result.g_wk(kmesh), g_wk),
        (result.g_wk(kmesh, order="kw"), g_kw),
        (result.at(g_iwk.mesh[0]).g_wk(kmesh), g_iwk),
    ]:
        assert found.mesh == expected.mesh
        assert_allclose(found.data, expected.data, atol=1e-12)


@pytest.mark.triqs
def test_scalar_targets_block2_gf_and_matsubara_meshes(gf):
    (tb,) = stored("chain_2", "lattice")
    cluster, atom = CDMFT(tb, [(1,)]), Poles([0.3], [2.0], 1.0)
    g = gf.Gf(mesh=gf.MeshImFreq(10, "Fermion", 20), target_shape=[])
    g.data[:] = atom([complex(point.value) for point in g.mesh]).ravel()
    blocks = gf.Block2Gf(["a"], ["up", "down"], [[g, g]])
    result = interpolate(blocks, cluster, mu=0, scheme="cumulant")
    assert list(result) == ["a_up", "a_down"]
    found = result.sigma_wk(tb.get_kmesh(3))["a_up"]
    assert found.mesh[0] == g.mesh
    assert_allclose(found.data[:, 1, 0, 0], g.data, atol=1e-12)
    for wrong, message in [
        (gf.MeshImFreq(10, "Boson", 20), "bosonic"),
        (gf.MeshImTime(10, "Fermion", 20), "MeshImTime is no mesh of real or Matsubara"),
    ]:
        with pytest.raises(InputError, match=message):
            interpolate(gf.Gf(mesh=wrong, target_shape=[]), cluster, mu=0, scheme="sigma")


@pytest.mark.triqs
@pytest.mark.parametrize("beta", [10, 25])
def test_triqs_finds_our_density_on_the_matsubara_output(gf, beta):
    result = default_result("dca_star_doped")
    g_iwk = result.matsubara(beta, 1025).g_wk(24)
    local = gf.Gf(mesh=g_iwk.mesh[0], data=g_iwk.data.mean(axis=1))
    assert local.density()[0, 0].real == pytest.approx(result.density(beta), abs=1e-3)


@pytest.mark.triqs
def test_meshes_that_do_not_fit_are_refused(gf):
    from triqs.lattice.super_lattice import TBSuperLattice

    (tb,) = stored("plaquette_doped", "lattice")
    result = default_result("plaquette_doped")
    with pytest.raises(InputError, match="not from the superlattice"):
        result.g_wk(TBSuperLattice(tb, PLAQUETTE).get_kmesh(4))
    with pytest.raises(InputError, match="must be a MeshBrZone"):
        result.g_wk(tb.get_rmesh(4))
    with pytest.raises(InputError, match="`order`"):
        result.g_wk(4, order="ww")
    if not hasattr(gf, "MeshReFreqPts"):
        with pytest.raises(InputError, match=r"result.at\(numpy.linspace\(0, 3,"):
            result.at([0, 1, 3]).g_wk(4)


@pytest.mark.skipif(importlib.util.find_spec("triqs") is not None, reason="TRIQS is installed")
def test_without_triqs_one_line_says_what_is_missing():
    with pytest.raises(ImportError, match=r"^TRIQS is needed.*green\(k\).*$"):
        default_result("chain_2").g_wk(4)


def test_importing_loads_neither_triqs_nor_matplotlib_nor_mpi():
    code = "import sys, triqs_liouvillian; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"triqs", "matplotlib", "mpi4py"} & set(loaded.stdout.split())

"""`load`: every layout of TRIQS's archives, and the files that it must refuse."""

import json

import h5py
import numpy as np
import pytest

import reference
from triqs_liouvillian import InputError, Lattice, Matsubara, Sampled, load

OLD = "TRIQS_HDF5_data_scheme"


def put(parent, name, tag=None, attribute="Format", **members):
    group = parent.create_group(name)
    if tag:
        group.attrs[attribute] = tag if attribute == "Format" else np.bytes_(tag)
    for key, value in members.items():
        if np.iscomplexobj(value):
            group[key] = np.stack([np.real(value), np.imag(value)], axis=-1)
            group[key].attrs["__complex__"] = 1
        else:
            group[key] = value
    return group


def put_gf(parent, name, data, mesh_tag, **mesh):
    gf = put(parent, name, "Gf", data=np.asarray(data, complex))
    return put(gf, "mesh", mesh_tag, **mesh)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "données d'entrée.h5"


@pytest.mark.parametrize("name", ["chain_4", "plaquette_doped", "second_order_square"])
def test_blocks_and_lattice_of_the_reference_files(name):
    found, expected = load(reference.path(name), "Sigma_w"), reference.sigma_w(name)
    assert list(found) == list(expected)
    for block, function in expected.items():
        assert np.array_equal(found[block].w, function.w)
        assert np.array_equal(found[block].data, function.data)
    assert isinstance(load(reference.path(name), "lattice"), Lattice)
    assert load(reference.path(name), "/mu") == reference.read(name, "mu")


def test_lattice_and_k_mesh_give_the_dispersion_of_triqs():
    file = reference.path("triqs_layout")
    lattice, e_k = load(file, "lattice"), load(file, "e_k")
    assert lattice.orbital_names == ("A", "B")
    assert np.allclose(lattice.fourier(e_k["mesh"]), e_k["data"], atol=1e-13)
    (w, k), data = load(file, "g_iwk").values()
    inverse = (w[:, None, None, None] + load(file, "mu")) * np.eye(2) - lattice.fourier(k)
    assert np.allclose(np.linalg.inv(inverse), data, atol=1e-13)


@pytest.mark.parametrize(
    ("tag", "mesh", "points"),
    [
        ("MeshReFreq", {"min": -1.0, "max": 2.0, "size": 4}, [-1, 0, 1, 2]),
        ("MeshReFreq", {"min": 0.0, "max": 4.0, "size": 4, "kind": 0}, [0.5, 1.5, 2.5, 3.5]),
        ("MeshReFreq", {"min": 0.0, "max": 4.0, "size": 4, "kind": 2}, [0, 1, 2, 3]),
        ("MeshReFreqPts", {"points": [-3.0, 0.1, 0.2, 9]}, [-3, 0.1, 0.2, 9]),
        ("PointMesh", {"points": [-3.0, 0.1, 0.2, 9]}, [-3, 0.1, 0.2, 9]),
        ("MeshReFreqLog", {"eps": 1.0, "w_max": 4.0, "ratio": 4.0}, [-4, -1, 1, 4]),
        ("MeshReFreqLog", {"eps": 1.1, "w_max": 4.0, "ratio": 2.0}, [-4, -2, 2, 4]),
    ],
)
def test_real_meshes(path, tag, mesh, points):
    with h5py.File(path, "w") as file:
        put_gf(file, "g", [1, 2j, 3, 4], tag, **mesh)
    found = load(path, "g")
    assert isinstance(found, Sampled)
    assert found.w.tolist() == load(path, "g/mesh").tolist() == points
    assert found.data[:, 0, 0].tolist() == [1, 2j, 3, 4]


@pytest.mark.parametrize("steps", range(1, 12))
def test_logarithmic_mesh_ends_where_repeated_division_does(path, steps):
    eps, positive = 10.0**-steps, [1.0]
    while positive[-1] / 10 >= eps:
        positive.append(positive[-1] / 10)
    with h5py.File(path, "w") as file:
        put(file, "mesh", "MeshReFreqLog", eps=eps, w_max=1.0, ratio=10.0)
    assert load(path, "mesh").tolist() == sorted(positive + [-w for w in positive])


@pytest.mark.parametrize("flag", ["positive_freq_only", "start_at_0"])
@pytest.mark.parametrize(("positive", "odd"), [(0, [-3, -1, 1, 3]), (1, [1, 3, 5, 7])])
def test_old_matsubara_layout(path, flag, positive, odd):
    with h5py.File(path, "w") as file:
        gf = put(file, "g", "GfImFreq", OLD, data=np.ones((4, 2, 2), complex))
        put(put(gf, "mesh", size=4, **{flag: positive}), "domain", beta=np.pi, statistic=b"F")
        put(gf, "singularity", "TailGf", OLD, omin=-1)
    found = load(path, "g")
    assert isinstance(found, Matsubara)
    assert np.allclose(found.w, 1j * np.array(odd))


def test_order_of_blocks_in_each_layout(path):
    with h5py.File(path, "w") as file:
        fixed = put(file, "fixed", "BlockGf", OLD, block_names=np.array([b"up", b"dn"]))
        printed = put(file, "printed", "BlockGf", OLD, indices="['up', 'dn'] + [1 / 0]")
        double = put(file, "double", "Block2Gf", block_names2=np.array([b"y", b"x"]))
        put(double, "block_names1", "List", **{"0": "b", "1": "a"})
        for group, names in [(fixed, "up dn"), (printed, "up dn"), (double, "a_x a_y b_x b_y")]:
            for name in names.split():
                put_gf(group, name, [1, 2], "MeshReFreq", min=0.0, max=1.0, size=2)
    assert list(load(path, "fixed")) == list(load(path, "printed")) == ["up", "dn"]
    assert list(load(path, "double")) == ["b_y", "b_x", "a_y", "a_x"]


def test_containers_numbers_and_links(path):
    with h5py.File(path, "w") as file:
        put(file, "list", "List", **{str(i): i for i in range(12)})
        put(file, "old", "PythonTupleWrap", OLD, **{"0000000001": "é", "0000000000": 1 - 2j})
        put(file, "dict", "Dict", a=1, z=True).attrs["__dict_key_order__"] = json.dumps(["z", "a"])
        file["link"] = h5py.SoftLink("/list/11")
    assert load(path, "list") == list(range(12))
    assert load(path, "old") == (1 - 2j, "é")
    assert list(load(path, "dict").items()) == [("z", True), ("a", 1)]
    assert load(path, "link") == 11


def test_missing_names_come_with_the_nearest():
    with pytest.raises(InputError, match="no 'sigma_W'; did you mean 'Sigma_w'"):
        load(reference.path("chain_2"), "sigma_W")
    with pytest.raises(InputError, match="no 'Sigma_w/dwn'; did you mean 'down'"):
        load(reference.path("chain_2"), "Sigma_w/dwn")
    with pytest.raises(InputError, match=r"did you mean 'chain_2\.h5'"):
        load(reference.DATA / "chain2.h5", "mu")
    with pytest.raises(InputError, match="is no group"):
        load(reference.path("chain_2"), "mu/value")


def test_truncated_and_foreign_files(path):
    path.write_bytes(reference.path("chain_2").read_bytes()[:100_000])
    with pytest.raises(InputError, match="truncated"):
        load(path, "mu")
    for content in (b"", b"w Re Im\n0 1 2\n"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="no HDF5 file"):
            load(path, "mu")
    with pytest.raises(InputError, match="directory"):
        load(path.parent, "mu")


def hard_cycle(file):
    inner = put(file, "x/inner")
    inner["back"] = file["x"]


def soft_cycle(file):
    file["x"], file["y"] = h5py.SoftLink("/y"), h5py.SoftLink("/x")


def external_link(file):
    file["x"] = h5py.ExternalLink(str(reference.path("chain_2")), "/mu")


def external_link_behind_a_soft_one(file):
    file["y"] = h5py.ExternalLink(str(reference.path("chain_2")), "/")
    file["x"] = h5py.SoftLink("/y/mu")


def external_storage(file):
    file.create_dataset("x", (4,), "u1", external=[(str(reference.path("chain_2")), 0, 4)])


def virtual_dataset(file):
    layout = h5py.VirtualLayout((4, 4), float)
    layout[:] = h5py.VirtualSource(str(reference.path("plaquette_doped")), "basis", (4, 4))
    file.create_virtual_dataset("x", layout)


def deep(file):
    file.create_group("/".join("x" * 80))


def doubling(file):
    group = put(file, "x")
    for _ in range(40):
        group["b"] = put(group, "a")
        group = group["a"]


def hollow(file):
    file.create_dataset("x", (10**5, 10**4), float, chunks=(10, 10))


def huge_mesh(file):
    put_gf(file, "x", [1, 2], "MeshReFreq", min=0.0, max=1.0, size=10**9)


def endless_mesh(file):
    put(file, "x", "MeshReFreqLog", eps=1e-300, w_max=1.0, ratio=1 + 1e-12)


def wrong_mesh(file):
    put_gf(file, "x", [1, 2], "MeshReFreq", min=0.0, max=1.0, size=3)


def no_mesh(file):
    put(file, "x", "Gf", data=np.ones(3))


def repeated_frequency(file):
    put_gf(file, "x", [1, 2, 3], "MeshReFreqPts", points=[0.0, 1.0, 1.0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (hard_cycle, "link to a group that contains it"),
        (soft_cycle, "circle"),
        (external_link, "link to the file"),
        (external_link_behind_a_soft_one, "link to the file"),
        (external_storage, "other files"),
        (virtual_dataset, "other files"),
        (deep, "nested groups"),
        (doubling, "objects are more than the limit"),
        (hollow, "declares 8.00 GB"),
        (huge_mesh, "frequencies are more than the limit"),
        (endless_mesh, "frequencies are more than the limit"),
        (wrong_mesh, "mesh has 3 points"),
        (no_mesh, "lacks 'mesh'"),
        (repeated_frequency, "at 'x': the frequency 1 is repeated"),
    ],
)
def test_refused(path, build, message):
    with h5py.File(path, "w") as file:
        build(file)
    with pytest.raises(InputError, match=message):
        load(path, "x")


@pytest.mark.triqs
def test_what_triqs_writes(tmp_path):
    from h5 import HDFArchive
    from triqs.gf import Block2Gf, Gf, MeshImFreq, MeshImTime, MeshReFreq

    real = Gf(mesh=MeshReFreq(-2, 3, 6), target_shape=(2, 2))
    real.data[:] = np.arange(24).reshape(6, 2, 2) * (1 - 1j)
    imaginary = Gf(mesh=MeshImFreq(7.0, "Fermion", 3), target_shape=())
    file = str(tmp_path / "triqs.h5")
    with HDFArchive(file, "w") as archive:
        archive["double"] = Block2Gf(["u", "d"], ["x"], [[real], [2 * real]])
        archive["imaginary"] = imaginary
        archive["time"] = Gf(mesh=MeshImTime(7.0, "Fermion", 3), target_shape=())
        archive["plain"] = {"t": (1, "a"), "z": 2j, "b": True, "l": [[], [1.5]]}
    assert np.array_equal(load(file, "double")["d_x"].data, 2 * real.data)
    assert np.allclose(load(file, "imaginary").w, [complex(p.value) for p in imaginary.mesh])
    assert load(file, "time")["data"].shape == (3,)
    assert load(file, "plain") == {"t": (1, "a"), "z": 2j, "b": True, "l": [[], [1.5]]}

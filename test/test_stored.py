"""Stored results: they come back with the same numbers, from every released format."""

import pickle
import runpy
import shutil
import warnings

import h5py
import numpy as np
import pytest

import reference
from triqs_liouvillian import InputError, __version__, load, save
from triqs_liouvillian._io.stored import FORMAT_VERSION

STORED = reference.DATA / "stored"
MAKER = runpy.run_path(str(STORED / "make_samples.py"))
numbers = MAKER["numbers"]
VERSIONS = range(1, FORMAT_VERSION + 1)


@pytest.fixture(scope="module")
def samples():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return MAKER["samples"]()


def assert_as_recorded(results, version):
    with np.load(STORED / f"format_{version}.npz") as expected:
        assert results
        for name, result in results.items():
            assert np.allclose(numbers(result), expected[name], rtol=1e-8, atol=1e-10), name


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("ending", [".h5", "_triqs.h5", ".pickle"])
def test_samples_of_every_format_open(version, ending):
    path = STORED / f"format_{version}{ending}"
    results = pickle.loads(path.read_bytes()) if ending == ".pickle" else load(path, "/")
    assert_as_recorded(results, version)
    assert list(results["blocks"]) == ["up", "dn"]


@pytest.mark.triqs
@pytest.mark.parametrize("version", VERSIONS)
def test_hdf_archive_opens_the_samples(version):
    from h5 import HDFArchive

    with HDFArchive(str(STORED / f"format_{version}.h5"), "r") as archive:
        assert_as_recorded(dict(archive.items()), version)


def test_round_trip_changes_nothing(tmp_path, samples):
    for name, result in samples.items():
        save(path := tmp_path / f"{name}.h5", result)
        for copy in (load(path, "result"), pickle.loads(pickle.dumps(result))):
            assert np.allclose(numbers(copy), numbers(result), rtol=1e-11, atol=1e-13), name
            assert str(copy.report) == str(result.report)
    assert load(path, "result/package_version") == __version__
    assert load(path, "result/blocks/0/mu") == 0.3


def test_layout_does_not_change_within_a_format(tmp_path, samples):
    def layout(path):
        with h5py.File(path) as file:
            file.visit((names := []).append)
        return names

    for name, result in samples.items():
        save(tmp_path / "now.h5", result, name)
    assert layout(tmp_path / "now.h5") == layout(STORED / f"format_{FORMAT_VERSION}.h5")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("logchain/format_version", FORMAT_VERSION + 1, "upgrade triqs_liouvillian"),
        ("blocks/format_version", FORMAT_VERSION + 1, "upgrade triqs_liouvillian"),
        ("logchain/tables/fast", np.zeros((2, 2)), "damaged.*`fast` has shape"),
        ("logchain/mu", np.nan, "damaged.*NaN"),
        ("logchain/cluster/kind", "os.system", "damaged"),
        ("star/tables", None, "damaged.*lacks 'tables'"),
        ("blocks/block_names/1", None, "blocks and names differ"),
        ("blocks/block_names/1", "up", "blocks and names differ"),
    ],
)
def test_newer_or_damaged_result_is_refused(tmp_path, key, value, message):
    path = shutil.copyfile(STORED / f"format_{FORMAT_VERSION}.h5", tmp_path / "copy.h5")
    with h5py.File(path, "a") as file:
        del file[key]
        if value is not None:
            file[key] = value
    with pytest.raises(InputError, match=message):
        load(path, key.split("/")[0])

"""Programs written for the release keep working: see data/released/README.md."""

import functools
import inspect
import re
from collections.abc import Mapping
from runpy import run_module

import numpy as np
import pytest

import triqs_liouvillian
from data.released import entries, record
from triqs_liouvillian import InputError, LiouvillianWarning, plot

INTERFACE, NUMBERS = record.read("interface"), record.read("numbers")

#: Relative to an array's largest element, or to 1, the unit of energy, if that is larger.
TOLERANCE = 1e-9
#: Results that end a search or an iteration, and are only as sharp as its stopping rule.
SEARCHED = dict.fromkeys(
    [
        *("ray_maxima", "contour", "contour_line", "luttinger_count", "blocks_luttinger_count"),
        *("chemical_potential", "blocks_chemical_potential"),
        *("hartree_fock", "blocks_hartree_fock"),
    ],
    1e-6,
)

FLAGS = {
    "": ["--version", "run", "demo", "inspect"],
    "run": ["--serial", "--overwrite", "job"],
    "demo": ["--serial", "[directory]", "liouvillian-demo"],
    "inspect": ["--serial", "file"],
}
JOB_KEYS = {
    "input": "archive sigma g g0 lattice mu eta includes_eta blocks basis orbitals double_counting",
    "lattice": "units hoppings orbital_positions orbital_names",
    "cluster": "method supercell sites average cell symmetrize nambu "
    "patches form_factors momenta harmonics fast_weights",
    "interpolation": "scheme expansion broadening Lambda tau omega_max omega_min static depth",
    "output": "archive group overwrite kmesh order w matsubara unfold stability",
}


def assert_compatible(old, new):
    """Every call that suited the parameters `old` means the same with `new`."""
    assert [p for p in old if p not in new] == [], "removed, or changed in kind or default"
    positional = [p for p in old if p.split()[1].startswith("positional")]
    assert new[: len(positional)] == positional, "the order changed"
    assert [p for p in new if p in old] == old, "the order changed"
    for _, kind, *default in (p.split() for p in new if p not in old):
        assert default or kind.startswith("var_"), "a new parameter needs a default"


def test_only_growth_counts_as_compatible():
    old = record.parameters(lambda a, b=1, *, c=2: None)
    assert_compatible(old, record.parameters(lambda a, b=1, x=0, *, y=0, c=2: None))
    for changed in [
        lambda a, b=1: None,
        lambda a, B=1, *, c=2: None,
        lambda a, b=2, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, x=0, b=1, *, c=2: None,
        lambda a, b=1, *, c=2, x: None,
    ]:
        with pytest.raises(AssertionError):
            assert_compatible(old, record.parameters(changed))


@pytest.mark.parametrize("name", [name for name in INTERFACE if " " not in name])
def test_name_and_signature(name):
    module = plot if name.startswith("plot.") else triqs_liouvillian
    first, *rest = name.removeprefix("plot.").split(".")
    assert first in module.__all__
    value = getattr(module, first)
    for member in rest:
        assert member in dir(value)
        value = getattr(value, member)
    if INTERFACE[name] != "attribute":
        assert_compatible(INTERFACE[name], record.parameters(value))
    elif rest:
        assert not inspect.isroutine(value) or isinstance(value, functools.cached_property)


def test_what_the_classes_are_a_kind_of():
    assert issubclass(InputError, ValueError) and issubclass(LiouvillianWarning, UserWarning)
    assert issubclass(triqs_liouvillian.ContinuedFraction, triqs_liouvillian.Poles)
    assert issubclass(triqs_liouvillian.BlockResult, Mapping)
    assert issubclass(triqs_liouvillian.Comparison, Mapping)
    assert isinstance(record.quietly(entries.in_blocks).report, dict)


def test_fields_of_what_results_return():
    for name, value in record.quietly(entries.returned).items():
        old = INTERFACE[f"returned {name}"]
        assert record.fields(value)[: len(old["fields"])] == old["fields"], name
        assert isinstance(value, tuple) or not old["tuple"], name


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `python -m triqs_liouvillian`, and gives its exit status and all that it printed."""

    def command(*arguments):
        monkeypatch.setattr("sys.argv", ["triqs-liouvillian", *arguments])
        with pytest.raises(SystemExit) as stop:
            run_module("triqs_liouvillian", run_name="__main__")
        return stop.value.code, "".join(capsys.readouterr())

    return command


@pytest.mark.parametrize("name", FLAGS)
def test_flags_of_the_command(command, name):
    status, text = command(*name.split(), "--help")
    assert status == 0
    assert set(FLAGS[name]) <= set(re.findall(r"[][\w-]+", text)) | set(text.split())


@pytest.mark.parametrize("table", JOB_KEYS)
def test_job_keys(command, tmp_path, table):
    """A job is refused at its first unknown key, so that must be the one added at the end."""
    job = tmp_path / "job.toml"
    lines = [f"{key} = 1" for key in [*JOB_KEYS[table].split(), "nonsense"]]
    job.write_text("\n".join(["[[figure]]", f"[{table}]", *lines]), encoding="utf-8")
    status, text = command("run", "--serial", str(job))
    assert status == 1 and "unknown key 'nonsense'" in text


def test_every_entry_is_recorded():
    assert sorted(NUMBERS) == sorted(entries.ENTRIES)


@pytest.mark.parametrize("name", NUMBERS)
def test_numbers(name):
    found = record.computed(name)
    for path, old in NUMBERS[name].items():
        assert path in found, f"{path} is gone"
        new = found[path]
        if not isinstance(old, dict):
            assert new == old, path
            continue
        assert isinstance(new, dict) and new["shape"] == old["shape"], path
        scale = np.nanmax(np.abs([1, *old["values"]]))
        limit = SEARCHED.get(name, TOLERANCE) * scale
        np.testing.assert_allclose(new["values"], old["values"], rtol=0, atol=limit, err_msg=path)


@pytest.mark.parametrize("name", [name for name in NUMBERS if name.startswith("doubt_")])
def test_doubts_are_issued_as_warnings(name):
    with pytest.warns(LiouvillianWarning) as issued:
        result = entries.INTERPOLATIONS[name]()
    assert {str(warning.message) for warning in issued} == set(result.report.warnings)

"""From a job's tables to the arguments of `interpolate`, the self-energy included."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from inspect import signature
from typing import Any, NamedTuple

import h5py
import numpy as np

from .._base.checks import entry_for, finite_array, one_of, real_number, same_grid, whole_number
from .._base.errors import InputError, concerning, warn
from .._base.limits import MAX_FREQUENCIES, within_limit
from .._expansion.lanczos import Chain, Gaussian
from .._expansion.log_chain import LogChain
from .._geometry.cdmft import CDMFT
from .._geometry.dca import DCA
from .._geometry.lattice import Lattice
from .._geometry.patches import NAMED
from .._io.archive import load_from
from .._io.arrays import load_sigma
from .._io.columns import binary_kind
from .._io.hdf5 import open_archive
from .._io.triqs_layout import OtherGf
from .._maxent import MaxEnt
from .._schemes.names import LIOUVILLIAN, scheme_named
from .._selfenergy.fraction import ContinuedFraction
from .._selfenergy.interface import Tabulated, sigma_from_green
from .._selfenergy.poles import Poles
from .job_file import CLUSTER_KEYS, EXPANSION_KEYS, Job, Table, flag, known_keys, require

_NUMBER = re.compile(r"[-+(). eE\d]*\d[-+(). eE\dijIJ]*")
_WORDS = ("average", "form_factors", "fast_weights", "index")
_WANNIER_NUMBERS = ("units", "fermi_energy", "orbital_positions")
_FILE_KEYS = ("file", *list(signature(load_sigma).parameters)[1:])


class Values:
    """Looks up what `job` gives as a path in its open archive `file`, or as another file."""

    def __init__(self, job: Job, file: h5py.File | None) -> None:
        self._job, self._file = job, file

    def file(self, value: Any, name: str) -> str:
        """The path of an input file, which the output must not replace."""
        path, output = (
            self._job.file(value, name),
            self._job.file(self._job.output["archive"], name),
        )
        if os.path.realpath(path) == os.path.realpath(output) and binary_kind(path) != "hdf5":
            raise InputError(f"`archive` in [output] is the input {path!r}; choose another name")
        return path

    def function(self, value: Any, name: str) -> Any:
        """The entry at a path in the archive, or else what the file of this name holds."""
        if not isinstance(value, str):
            return self.load(value, name)
        if self._file is not None:
            try:
                return self.load(value, name)
            except InputError:
                if not os.path.isfile(self._job.file(value, name)):
                    raise
        elif not os.path.splitext(value)[1] and not os.path.isfile(self._job.file(value, name)):
            return self.load(value, name)  # says that the archive is missing
        return self.from_file({"file": value}, name)

    def from_file(self, table: Table, name: str) -> Any:
        """A function from a table of the arguments of `load_sigma`."""
        options = known_keys(table, _FILE_KEYS, f"`{name}`")
        for key in {"w", "beta", "pattern", "columns"} & set(options):
            value = options[key]
            if isinstance(value, list) or (isinstance(value, str) and _NUMBER.fullmatch(value)):
                options[key] = literal(value, f"{name}.{key}")
        if isinstance(options.get("w"), dict):
            options["w"] = self.frequencies(options["w"], f"{name}.w")
        with concerning(f"`{name}`: "):
            path = self.file(options.pop("file", self._job.input.get("archive")), "file")
            return load_sigma(path, **options)

    def load(self, path: Any, name: str) -> Any:
        """The entry at `path`, which the key `name` gave."""
        if not isinstance(path, str):
            raise InputError(f"`{name}` is {path!r}, but must be a path in the archive, in quotes")
        if self._file is None:
            raise InputError(
                f"`{name}` is {path!r}, which is neither a number nor a file, and [input] lacks "
                "`archive`; name the archive that holds it"
            )
        with concerning(f"`{name}`: "):
            return load_from(self._file, path.strip())

    def numbers(self, value: Any, name: str) -> Any:
        """A number, nested lists of them, or a dict of these by block."""
        if isinstance(value, dict):
            return {block: self.numbers(item, name) for block, item in value.items()}
        if isinstance(value, str):
            try:
                return self.load(value, name)
            except InputError:
                if not _NUMBER.fullmatch(value):
                    raise
        return literal(value, name)

    def frequencies(self, value: Any, name: str) -> np.ndarray:
        """Real frequencies from a list, a path, or a table of `min`, `max` and `n`."""
        if not isinstance(value, dict):
            return np.atleast_1d(finite_array(self.numbers(value, name), name))
        grid = self.table(value, name, ["min", "max", "n"], ["min", "max", "n"])
        low = real_number(grid["min"], f"{name}.min")
        high = real_number(grid["max"], f"{name}.max", above=low)
        real_number(high - low, f"{name}.max - {name}.min")
        n = whole_number(grid["n"], f"{name}.n", at_least=2)
        within_limit(n, MAX_FREQUENCIES, "frequencies", f"lower `{name}.n`")
        return np.linspace(low, high, n)

    def table(self, value: Any, name: str, keys: list[str], needed: list[str]) -> dict[str, Any]:
        """The numbers in a small table with these `keys`."""
        table = known_keys(value, keys, f"`{name}`")
        require(table, needed, f"`{name}`")
        return {key: self.numbers(item, f"{name}.{key}") for key, item in table.items()}


@contextmanager
def opened(job: Job) -> Iterator[Values]:
    """The values of `job`, while its archive is open. It need not have one."""
    if "archive" not in job.input:
        yield Values(job, None)
        return
    with open_archive(job.file(job.input["archive"], "archive")) as file:
        yield Values(job, file)


def stated_filling(job: Job, values: Values) -> float | None:
    """The electrons in a unit cell that the job expects."""
    if "filling" not in job.input:
        return None
    return real_number(values.numbers(job.input["filling"], "filling"), "filling", at_least=0)


def by_block(build: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """``build(**arguments)``; or a dict of these by block, if some argument is given by block."""
    split = {name: value for name, value in arguments.items() if isinstance(value, Mapping)}
    if not split:
        return build(**arguments)
    blocks = list(dict.fromkeys(block for value in split.values() for block in value))
    for name, value in split.items():
        if not value:
            raise InputError(f"`{name}` is an empty table; give a value, or one for each block")
    return {
        block: build(**{name: entry_for(block, value, name) for name, value in arguments.items()})
        for block in blocks
    }


def literal(value: Any, name: str) -> Any:
    """A number, or nested lists of them. TOML has no complex ones, so these come in quotes."""
    if isinstance(value, list):
        return [literal(item, name) for item in value]
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    try:
        number = complex(value.lower().replace(" ", "").replace("i", "j"))
    except (AttributeError, ValueError):
        raise InputError(
            f'`{name}` holds {value!r}, which is no number such as 2, 0.5 or "0.5-2j"'
        ) from None
    return number if number.imag else number.real


def arguments(job: Job, values: Values) -> dict[str, Any]:
    """All but the self-energy, which may take long to make, and the frequencies."""
    numeric = ("mu", "basis", "orbitals", "double_counting", "static")
    found = {key: values.numbers(job.input[key], key) for key in numeric if key in job.input}
    by_block(lambda mu: real_number(mu, "mu"), {"mu": found["mu"]})
    return {
        **found,
        "eta": real_number(values.numbers(job.input.get("eta", 0.0), "eta"), "eta", at_least=0),
        "includes_eta": flag(job.input, "includes_eta"),
        "blocks": job.input.get("blocks"),
        "cluster": _cluster(job.cluster, _lattice(job, values), values),
        "scheme": scheme_named(job.interpolation.get("scheme", LIOUVILLIAN.name)).name,
        "expansion": _expansion(job.interpolation, values),
        "continuation": None if job.continuation is None else _maxent(job.continuation, values),
        "broadening": _broadening(job.interpolation.get("broadening"), values),
    }


def _lattice(job: Job, values: Values) -> Lattice | dict[str, Lattice]:
    if ("lattice" in job.input) == bool(job.lattice):
        raise InputError(
            "the job needs exactly one lattice: either `lattice` in [input], the path of a "
            "TBLattice, or a [lattice] table with `wannier90`, or with `units` and `hoppings`"
        )
    if "wannier90" in job.lattice:
        return _wannier_lattice(job, values)
    if job.lattice:
        return _typed_lattice(job.lattice, values)

    def stored(lattice: Any) -> Lattice:
        if not isinstance(found := values.load(lattice, "lattice"), Lattice):
            raise InputError(
                f"`lattice` is {lattice!r}, where the archive holds no TBLattice; name one, or "
                "give a [lattice] table"
            )
        return found

    return by_block(stored, {"lattice": job.input["lattice"]})


def _wannier_lattice(job: Job, values: Values) -> Lattice | dict[str, Lattice]:
    table = job.lattice
    if "hoppings" in table:
        raise InputError("[lattice] gives both `wannier90` and `hoppings`; keep one")
    given = {key: values.numbers(table[key], key) for key in _WANNIER_NUMBERS if key in table}

    def build(wannier90: Any, orbital_positions: Any = None, **options: Any) -> Lattice:
        read = Lattice.from_wannier90(values.file(wannier90, "wannier90"), **options)
        positions = read.orbital_positions if orbital_positions is None else orbital_positions
        spinful = flag(table, "spinful") if "spinful" in table else read.spinful
        return Lattice(read.units, read.hoppings, positions, _names(table), spinful=spinful)

    return by_block(build, {"wannier90": table["wannier90"], **given})


def _names(table: Table) -> list[str] | None:
    if not isinstance(names := table.get("orbital_names"), list | None):
        raise InputError(f"`orbital_names` is {names!r}, but must be a list of names")
    return names


def _typed_lattice(table: Table, values: Values) -> Lattice | dict[str, Lattice]:
    require(table, ["units", "hoppings"], "[lattice]")
    given = values.numbers(table["hoppings"], "hoppings")
    if not isinstance(given, Mapping):
        raise InputError('`hoppings` must be a table with entries such as "1, 0" = -1.0')
    displacements = [_displacement(key) for key in given]
    if len(set(displacements)) < len(displacements):
        twice = next(r for r in displacements if displacements.count(r) > 1)
        raise InputError(f"`hoppings` gives the displacement {twice} twice; keep one")
    units = values.numbers(table["units"], "units")
    positions, names = table.get("orbital_positions"), _names(table)
    positions = None if positions is None else values.numbers(positions, "orbital_positions")

    def build(fermi_energy: Any, **matrices: Any) -> Lattice:
        hoppings = dict(zip(displacements, matrices.values(), strict=True))
        lattice = Lattice(units, hoppings, positions, names, spinful=flag(table, "spinful"))
        if not (shift := real_number(fermi_energy, "fermi_energy")):
            return lattice
        origin, one = (0,) * lattice.ndim, np.eye(lattice.n_orbitals)
        hoppings = {**lattice.hoppings, origin: lattice.hoppings.get(origin, 0) - shift * one}
        return Lattice(units, hoppings, positions, names, spinful=lattice.spinful)

    matrices = {f'hoppings."{key}"': matrix for key, matrix in given.items()}
    fermi_energy = values.numbers(table.get("fermi_energy", 0.0), "fermi_energy")
    return by_block(build, {"fermi_energy": fermi_energy, **matrices})


def _displacement(key: str) -> tuple[int, ...]:
    """The integers in "1, 0", or in "(1, 0)", as which an archive holds the key of a dict."""
    if not re.fullmatch(r"[(\[ ]*[-+]?\d{1,9}([, ]+[-+]?\d{1,9}){0,2}[,)\] ]*", key):
        raise InputError(f'`hoppings` has the key {key!r}, but needs integers such as "1, 0"')
    return tuple(map(int, re.findall(r"[-+]?\d+", key)))


def _cluster(table: Table, lattice: Any, values: Values) -> Any:
    method = one_of(table["method"], "method", CLUSTER_KEYS)
    options = _own_keys(table, CLUSTER_KEYS, method, "method")
    require(options, CLUSTER_KEYS[method][:1], f'[cluster] with method = "{method}"')
    for key, value in options.items():
        if key in ("nambu", "symmetrize", "spinful"):
            flag(options, key)
        elif key == "patches" and isinstance(value, str):
            options[key] = _patches(value, values)
        elif key not in _WORDS:
            options[key] = values.numbers(value, key)

    def build(lattice: Lattice, **own: Any) -> CDMFT | DCA:
        if isinstance(edge := own.get("supercell"), int | float):
            own["supercell"] = np.diag([edge] * (2 if "layer" in own else lattice.ndim))
        return CDMFT(lattice, **own) if method == "cdmft" else DCA(lattice, **own)

    return by_block(build, {"lattice": lattice, **options})


def _patches(word: str, values: Values) -> Any:
    if word.strip().lower() in NAMED:
        return word
    try:
        return values.load(word, "patches")
    except InputError:
        if "/" in word:
            raise
        return word  # `DCA` names the nearest of its own


def _expansion(table: Table, values: Values) -> Any:
    implied = [kind for kind, keys in EXPANSION_KEYS.items() if set(keys) & set(table)]
    if "expansion" not in table and not implied:
        return None

    def build(expansion: Any, **parameters: Any) -> Chain | LogChain:
        kind = one_of(expansion, "expansion", EXPANSION_KEYS)
        own = _own_keys(parameters, EXPANSION_KEYS, kind, "expansion")
        return Chain(**own) if kind == "chain" else LogChain(**own)

    keys = [key for kind in implied for key in EXPANSION_KEYS[kind] if key in table]
    given = {key: values.numbers(table[key], key) for key in keys}
    kind = table["expansion"] if "expansion" in table else implied[0]
    return by_block(build, {"expansion": kind, **given})


def _own_keys(table: Table, keys: Mapping[str, tuple[str, ...]], chosen: str, name: str) -> Table:
    """The entries of `table` that go with the `chosen` kind. Those of another kind are refused."""
    for other, own in keys.items():
        for key in own:
            if key in table and key not in keys[chosen]:
                raise InputError(
                    f'`{key}` goes with {name} = "{other}", and not with "{chosen}", which takes '
                    f"{', '.join(keys[chosen])}"
                )
    return {key: table[key] for key in keys[chosen] if key in table}


def _maxent(table: Table, values: Values) -> MaxEnt:
    def value(key: str, given: Any) -> Any:
        if key == "default_model" and isinstance(given, str) and "/" not in given:
            return given
        if key == "runs" and isinstance(given, list):
            return [values.numbers(run, key) for run in given]
        return values.numbers(given, key)

    return MaxEnt(**{key: value(key, given) for key, given in table.items()})


def _broadening(value: Any, values: Values) -> float | Gaussian | None:
    if value is None:
        return None
    if isinstance(value, dict):
        return Gaussian(**values.table(value, "broadening", ["width", "levels"], ["width"]))
    return real_number(values.numbers(value, "broadening"), "broadening", at_least=0)


class PoleForm(NamedTuple):
    """A group of arrays from which `build` makes a discrete self-energy."""

    build: Callable[..., Poles]
    needed: tuple[str, ...]
    optional: tuple[str, ...]


GREEN_POLES = PoleForm(
    Poles.from_green, ("energies", "amplitudes", "h_loc"), ("bath_energies", "bath_couplings")
)
POLE_FORMS = (
    PoleForm(Poles, ("energies", "couplings"), ("static",)),
    PoleForm(Poles.from_weights, ("energies", "weights"), ("static",)),
    PoleForm(ContinuedFraction, ("e", "t"), ("static",)),
    GREEN_POLES,
)
_POLE_KEYS = list(dict.fromkeys(key for form in POLE_FORMS for key in form.needed + form.optional))


def pole_form(members: Any) -> PoleForm | None:
    """The form of a group with these `members`, if it holds poles."""
    return next((form for form in POLE_FORMS if all(key in members for key in form.needed)), None)


def self_energy(table: Table, values: Values) -> Any:
    """The first argument of `interpolate`, from the job's [input] `table`."""
    given = [key for key in ("sigma", "g", "g0") if key in table]
    if given not in (["sigma"], ["g"], ["g", "g0"]):
        raise InputError(
            f"[input] gives {' and '.join(f'`{key}`' for key in given) or 'no self-energy'}, but "
            "needs either `sigma`, or `g` and `g0`, or `g` as poles"
        )
    found = [_fetched(table[key], key, values) for key in given]
    return _from_green(*found) if len(found) == 2 else _functions(found[0], given[0])


def _fetched(value: Any, name: str, values: Values) -> Any:
    """What a path, or a list or table of paths, leads to. Poles may be given array by array."""
    if isinstance(value, list):
        return [_fetched(item, name, values) for item in value]
    if not isinstance(value, dict):
        return values.function(value, name)
    if {"file", "key"} & {key.strip().lower() for key in value}:
        return values.from_file(value, name)
    if pole_form([key.lower() for key in value]):
        table = known_keys(value, _POLE_KEYS, f"`{name}`")
        return {key: values.numbers(item, f"{name}.{key}") for key, item in table.items()}
    return {block: _fetched(item, name, values) for block, item in value.items()}


def _functions(found: Any, name: str, block: str = "") -> Any:
    if isinstance(found, Tabulated):
        if name == "g":
            raise InputError("`g` is a function of frequency, so Sigma needs `g0` as well")
        return found
    if isinstance(found, list | tuple):
        return [_functions(item, name, block) for item in found]
    if isinstance(found, OtherGf) or not isinstance(found, dict):
        raise InputError(_no_function(found, name, block))
    if form := pole_form(found):
        return _poles(form, found, name)
    if "energies" in found:
        raise InputError(
            f"`{name}` has `energies`, but poles also need `couplings`, or `weights`, or (for G) "
            f"`amplitudes` and `h_loc`; it holds {', '.join(found)}"
        )
    return {key: _functions(item, name, f"{block}/{key}") for key, item in found.items()}


def _poles(form: PoleForm, members: Mapping[str, Any], name: str) -> Poles:
    keys = form.needed + form.optional
    if name == "g" and form is not GREEN_POLES:
        raise InputError(
            "poles given as `g` need `energies`, `amplitudes` and `h_loc`; "
            "give those of the self-energy as `sigma`"
        )
    if unused := [key for key in members if key not in keys]:
        warn(f"`{name}`: these poles are read from {', '.join(keys)}, and {unused} is ignored")
    return form.build(**{key: members[key] for key in keys if key in members})


def _from_green(green: Any, bare: Any, block: str = "") -> Any:
    if type(green) is type(bare) is dict and not pole_form(green):
        if set(green) != set(bare):
            raise InputError(f"`g` has the blocks {list(green)}, but `g0` has {list(bare)}")
        return {key: _from_green(green[key], bare[key], f"{block}/{key}") for key in green}
    if isinstance(green, list) and isinstance(bare, list) and len(green) == len(bare):
        return [_from_green(*pair, block) for pair in zip(green, bare, strict=True)]
    for name, found in (("g", green), ("g0", bare)):
        if type(found) in (dict, list):
            raise InputError(
                "`g` and `g0` must be functions in the same blocks; poles take no `g0`"
            )
        if not isinstance(found, Tabulated):
            raise InputError(_no_function(found, name, block))
    if not same_grid(green.w, bare.w):
        raise InputError(f"`g` is {green!r} and `g0` {bare!r} on other points; use one mesh")
    return green._with_data(sigma_from_green(green.data, bare.data))


def _no_function(found: Any, name: str, block: str) -> str:
    place = f"`{name}`" + f" (its member {block[1:]!r})" * bool(block)
    if isinstance(found, OtherGf):
        return f"{place} cannot be used: {found.reason}"
    return (
        f"{place} is of type {type(found).__name__}, but must be a Gf, a BlockGf or a group of "
        "poles; `triqs-liouvillian inspect ARCHIVE` lists them"
    )

"""From a job's tables to the arguments of `interpolate`."""

import re
from collections.abc import Mapping
from typing import Any

from .._errors import InputError, one_of, real_number
from .._expansion.parameters import Chain, Gaussian, LogChain
from .._geometry.cdmft import CDMFT
from .._geometry.dca import DCA
from .._geometry.lattice import Lattice
from .._geometry.patches import NAMED
from .._schemes.problem import SCHEMES
from .job_file import CLUSTER_KEYS, EXPANSION_KEYS, Job, Table, flag, require
from .values import Values, by_block

_WORDS = ("average", "form_factors", "fast_weights")


def arguments(job: Job, values: Values) -> dict[str, Any]:
    """All but the self-energy, which may take long to make, and the frequencies."""
    numeric = ("mu", "basis", "orbitals", "double_counting")
    found = {key: values.numbers(job.input[key], key) for key in numeric if key in job.input}
    by_block(lambda mu: real_number(mu, "mu"), {"mu": found["mu"]})
    return {
        **found,
        "eta": real_number(values.numbers(job.input.get("eta", 0.0), "eta"), "eta", at_least=0),
        "includes_eta": flag(job.input, "includes_eta"),
        "blocks": job.input.get("blocks"),
        "cluster": _cluster(job.cluster, _lattice(job, values), values),
        "scheme": one_of(job.interpolation.get("scheme", "liouvillian"), "scheme", SCHEMES),
        "expansion": _expansion(job.interpolation, values),
        "broadening": _broadening(job.interpolation.get("broadening"), values),
    }


def _lattice(job: Job, values: Values) -> Lattice | dict[str, Lattice]:
    if ("lattice" in job.input) == bool(job.lattice):
        raise InputError(
            "the job needs exactly one lattice: either `lattice` in [input], the path of a "
            "TBLattice, or a [lattice] table with `units` and `hoppings`"
        )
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
    positions, names = table.get("orbital_positions"), table.get("orbital_names")
    positions = None if positions is None else values.numbers(positions, "orbital_positions")
    if not isinstance(names, list | None):
        raise InputError(f"`orbital_names` is {names!r}, but must be a list of names")

    def build(**matrices: Any) -> Lattice:
        hoppings = dict(zip(displacements, matrices.values(), strict=True))
        return Lattice(units, hoppings, positions, names)

    return by_block(build, {f'hoppings."{key}"': matrix for key, matrix in given.items()})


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
        if key in ("nambu", "symmetrize"):
            flag(options, key)
        elif key == "patches" and isinstance(value, str):
            options[key] = _patches(value, values)
        elif key not in _WORDS:
            options[key] = values.numbers(value, key)
    return by_block(CDMFT if method == "cdmft" else DCA, {"lattice": lattice, **options})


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


def _broadening(value: Any, values: Values) -> float | Gaussian | None:
    if value is None:
        return None
    if isinstance(value, dict):
        return Gaussian(**values.table(value, "broadening", ["width", "levels"], ["width"]))
    return real_number(values.numbers(value, "broadening"), "broadening", at_least=0)

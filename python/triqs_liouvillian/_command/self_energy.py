"""The self-energy of a job: from Sigma, from G and G0, or from poles."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, warn
from .._input.archive import OtherGf
from .._selfenergy.fraction import ContinuedFraction
from .._selfenergy.poles import Poles
from .._selfenergy.sampled import Tabulated, dyson
from .job_file import Table, known_keys
from .values import Values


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
    return _dyson(*found) if len(found) == 2 else _functions(found[0], given[0])


def _fetched(value: Any, name: str, values: Values) -> Any:
    """What a path, or a list or table of paths, leads to. Poles may be given array by array."""
    if isinstance(value, list):
        return [_fetched(item, name, values) for item in value]
    if not isinstance(value, dict):
        return values.load(value, name)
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


def _dyson(green: Any, bare: Any, block: str = "") -> Any:
    if type(green) is type(bare) is dict and not pole_form(green):
        if set(green) != set(bare):
            raise InputError(f"`g` has the blocks {list(green)}, but `g0` has {list(bare)}")
        return {key: _dyson(green[key], bare[key], f"{block}/{key}") for key in green}
    if isinstance(green, list) and isinstance(bare, list) and len(green) == len(bare):
        return [_dyson(*pair, block) for pair in zip(green, bare, strict=True)]
    for name, found in (("g", green), ("g0", bare)):
        if type(found) in (dict, list):
            raise InputError(
                "`g` and `g0` must be functions in the same blocks; poles take no `g0`"
            )
        if not isinstance(found, Tabulated):
            raise InputError(_no_function(found, name, block))
    steps = np.abs(np.diff(green.w, append=0))
    if green.w.shape != bare.w.shape or (np.abs(green.w - bare.w) > 1e-6 * steps).any():
        raise InputError(f"`g` is {green!r} and `g0` {bare!r} on other points; use one mesh")
    return green._with_data(dyson(green.data, bare.data))


def _no_function(found: Any, name: str, block: str) -> str:
    place = f"`{name}`" + f" (its member {block[1:]!r})" * bool(block)
    if isinstance(found, OtherGf):
        return f"{place} cannot be used: {found.reason}"
    return (
        f"{place} is of type {type(found).__name__}, but must be a Gf, a BlockGf or a group of "
        "poles; `triqs-liouvillian inspect ARCHIVE` lists them"
    )

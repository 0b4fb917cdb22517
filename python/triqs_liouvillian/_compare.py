"""One self-energy under several schemes, or under several parameters of its expansion."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._base.checks import finite_array
from ._base.errors import InputError, LiouvillianWarning, warn
from ._block_result import BlockResult, ByName
from ._expansion.lanczos import Chain, Gaussian
from ._expansion.log_chain import LogChain
from ._geometry.fourier_series import FourierSeries
from ._interpolate import frequencies_in, interpolate, solved
from ._io.archive import result_blocks
from ._io.triqs_objects import as_frequencies
from ._maxent import MaxEnt
from ._observables.density import Occupation, with_filling_doubts
from ._observables.reliability import distances, sum_rule_range
from ._result import Result
from ._schemes.block import Block, Scheme
from ._schemes.names import LIOUVILLIAN, SIGMA, applicable, scheme_named, title_of
from ._schemes.report import NOT_CAUSAL


class Row(NamedTuple):
    """One line of a `Comparison`.

    `max_im_sigma` is None where causality holds by construction. `sum_rule` is the least and the
    largest integral of A(k, w) an orbital, and None for Matsubara input. `distance` gives, for
    each result, ``sum |A - A'|`` over the mean of ``sum |A|`` and ``sum |A'|``.
    """

    causal: bool
    max_im_sigma: float | None
    sum_rule: tuple[float, float] | None
    density: float
    distance: Mapping[str, float]


class Comparison(ByName):
    """A read-only mapping from name to result, which prints as a table of checks.

    `compare` and `scan` make it. The functions of `plot` that draw curves take it for a result.
    """

    def __init__(self, results: Mapping[str, Any], beta: float | None = None) -> None:
        super().__init__(results)
        self._beta = beta

    def __reduce__(self) -> tuple[Any, ...]:
        return Comparison, (dict(self), self._beta)

    @cached_property
    def table(self) -> Mapping[str, Row]:
        """For each result the named tuple (causal, max_im_sigma, sum_rule, density, distance).

        It covers all blocks, and is computed when first asked for.
        """
        states = {name: _states(result) for name, result in self.items()}
        distance, rows = distances(states), dict[str, Row]()
        for name, blocks in states.items():
            probed = [s.report.max_im_sigma for s in blocks if s.report.max_im_sigma is not None]
            fillings = (Occupation(s, self._beta) for s in blocks)
            rows[name] = Row(
                causal=all(s.report.causal for s in blocks),
                max_im_sigma=max(probed, default=None),
                sum_rule=sum_rule_range(blocks),
                # A doubt about the density concerns the input, so once is enough.
                density=sum(filling.density(None, quiet=bool(rows)) for filling in fillings),
                distance=MappingProxyType(distance[name]),
            )
        return MappingProxyType(rows)

    def __repr__(self) -> str:
        numbers = [f"({n})" for n in range(1, len(self) + 1)]
        lines = [["", "causal", "max Im Sigma", "integral of A", "density", *numbers]]
        for number, (name, row) in zip(numbers, self.table.items(), strict=True):
            lines.append(
                [
                    f"{number} {title_of(name)}",
                    "yes" if row.causal else "NO",
                    "-" if row.max_im_sigma is None else f"{row.max_im_sigma:+.2g}",
                    "-" if row.sum_rule is None else "{:.3f} to {:.3f}".format(*row.sum_rule),
                    f"{row.density:.3f}",
                    *("-" if other == name else f"{row.distance[other]:.3f}" for other in self),
                ]
            )
        widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
        text = ["".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([" " * sum(widths[:5]) + "distance from", *text])


def compare(
    sigma: Any,
    cluster: Any = None,
    *,
    mu: float | Mapping[str, float] | None = None,
    eta: float | None = None,
    w: Any = None,
    schemes: Sequence[str] | None = None,
    blocks: Mapping[str, Sequence[str]] | None = None,
    basis: ArrayLike | Mapping[str, ArrayLike] | None = None,
    expansion: Chain | LogChain | Mapping[str, Chain | LogChain] | None = None,
    broadening: float | Gaussian | None = None,
    orbitals: ArrayLike | Mapping[str, ArrayLike] | None = None,
    double_counting: ArrayLike | Mapping[str, ArrayLike] | None = None,
    includes_eta: bool | None = None,
    beta: float | None = None,
    continuation: MaxEnt | Mapping[str, MaxEnt] | None = None,
    static: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> Comparison:
    """Interpolate one self-energy with every scheme that applies to it.

    Each traditional scheme takes the site average, which keeps it causal in CDMFT. A scheme that is
    not causal says so in the table, and does not warn.

    Parameters
    ----------
    sigma : Result or BlockResult, or a self-energy as for `interpolate`
        A result brings its cluster self-energy and all its options along.
    cluster, mu, eta, w, blocks, basis, expansion, broadening, orbitals, double_counting
        As for `interpolate`.
    includes_eta, continuation, static
        Likewise. Matsubara data are compared on their own axis, unless `continuation`, `eta` or
        real `w` ask for the real one. All schemes then share one fit.
    schemes : list of str, optional
        The consensus, which is made of two others, runs only if it is listed here. So does the
        Liouvillian scheme on the Matsubara axis.
    beta : float, optional
        The inverse temperature of the table's densities; see `Result.density`.

    Returns
    -------
    Comparison
        The results by scheme. Print it for the table.

    Examples
    --------
    >>> import numpy as np
    >>> from triqs_liouvillian import CDMFT, Lattice, Poles
    >>> chain = Lattice([(1,)], {(1,): -1, (-1,): -1})
    >>> sigma = Poles([-3, 3], np.array([[2, 2], [-2, 2]]) / np.sqrt(2), static=2)
    >>> both = compare(sigma, CDMFT(chain, [(2,)]), mu=2, eta=0.1, w=np.linspace(-8, 8, 161))
    >>> list(both), round(both.table["cumulant"].density, 3)
    (['sigma', 'cumulant', 'green', 'liouvillian'], 0.5)
    """
    given = {name: value for name, value in locals().items() if value is not None}
    given = {name: given[name] for name in given if name not in ("sigma", "schemes", "beta")}
    if isinstance(sigma, Result | BlockResult):
        if given:
            raise InputError(
                f"a result brings its own `{next(iter(given))}`; leave that out, or give the "
                "self-energy in place of the result"
            )
        results = {s.name: _with_scheme(sigma, s) for s in _schemes(sigma, schemes)}
        _warn_of_new_doubts(results, known=_doubts(sigma))
        return Comparison(results, beta)

    if cluster is None or mu is None:
        raise InputError("`compare` needs a result, or a self-energy with its `cluster` and `mu`")
    if continuation is None and _is_for_real_axis(sigma, given):
        given["continuation"] = MaxEnt()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LiouvillianWarning)  # the reports hold them
        plain = interpolate(sigma, **given, scheme=SIGMA.name)  # which takes every kind of input
    results = {s.name: _with_scheme(plain, s) for s in _schemes(plain, schemes)}
    _warn_of_new_doubts(results, known=[d for b in _states(plain) for d in b.geometry._doubts])
    return Comparison(results, beta)


def scan(
    result: Result | BlockResult,
    *,
    tau: ArrayLike = (3, 5, 7, 10),
    Lambda: ArrayLike = (1.1, 1.2, 1.5, 2),
    omega_max: ArrayLike = (),
    beta: float | None = None,
) -> Comparison:
    """Repeat a Liouvillian interpolation, changing one parameter of `LogChain` at a time.

    Parameters
    ----------
    result : Result or BlockResult
        Its `LogChain`, or else the default one, fixes the parameters that are not being changed.
    tau, Lambda, omega_max : list of float
        The values to try. An empty list leaves a parameter out.
    beta : float, optional
        As for `compare`.

    Returns
    -------
    Comparison
        With names such as ``"tau=3"`` and ``"Lambda=1.5"``.
    """
    if not isinstance(result, Result | BlockResult):
        raise InputError(f"`scan` takes what `interpolate` returns, not {type(result).__name__}")
    results = {
        f"{name}={value:g}": _with_scheme(result, LIOUVILLIAN, **{name: value})
        for name, values in {"tau": tau, "Lambda": Lambda, "omega_max": omega_max}.items()
        for value in finite_array(values, name).ravel()
    }
    if not results:
        raise InputError("`tau`, `Lambda` and `omega_max` are all empty; give values to try")
    _warn_of_new_doubts(results, known=_doubts(result))
    return Comparison(results, beta)


def _states(result: Result | BlockResult) -> list[Block]:
    return list(result_blocks(result).values())


def _schemes(result: Result | BlockResult, wanted: Sequence[str] | None) -> list[Scheme]:
    """`wanted`, or the result's own scheme and the plain ones that take its input as it is."""
    if wanted is None:
        first, *_ = blocks = _states(result)
        plain = [s for s in applicable(*blocks) if s is first.scheme or not s.members(first)]
        return [s for s in plain if first.beta is None or not s.needs_real_axis]
    listed = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    if not listed:
        raise InputError("`schemes` is empty; list some, or leave it out for all that apply")
    return [scheme_named(name, "schemes") for name in listed]


def _is_for_real_axis(sigma: Any, given: Mapping[str, Any]) -> bool:
    """Whether `sigma` is on the Matsubara axis, and the options `given` belong to the real one."""
    known = frequencies_in(sigma)
    real_w = "w" in given and as_frequencies(given["w"]).real
    return bool(known and known.beta and (real_w or given.get("eta") or given.get("broadening")))


def _with_scheme(result: Any, scheme: Scheme, **parameters: Any) -> Any:
    """`result` under another scheme, or with other `parameters` of `LogChain`."""
    blocks = with_filling_doubts([_solved_with(b, scheme, parameters) for b in _states(result)])
    return result._of(blocks) if isinstance(result, BlockResult) else Result(*blocks)


def _solved_with(old: Block, scheme: Scheme, parameters: dict[str, Any]) -> Block:
    geometry = scheme.in_causal_form(old.geometry)
    if scheme is old.scheme and geometry is old.geometry and not parameters:
        return old
    if isinstance(geometry, FourierSeries) and old.chain and old.expansion is None:
        raise InputError(
            "this result comes from a LatticeFraction, which is exact at every k, so there is no "
            "interpolation to vary; cut the model to a cluster first"
        )
    expansion = old.expansion or old.asked
    if parameters:
        expansion = replace(
            expansion if isinstance(expansion, LogChain) else LogChain(), **parameters
        )
    return solved(replace(old, scheme=scheme, geometry=geometry, expansion=expansion))


def _doubts(result: Result | BlockResult) -> list[str]:
    return [doubt for block in _states(result) for doubt in block.report.warnings]


def _warn_of_new_doubts(results: Mapping[str, Any], known: list[str]) -> None:
    for doubt in dict.fromkeys(doubt for result in results.values() for doubt in _doubts(result)):
        if doubt not in known and not doubt.startswith(NOT_CAUSAL):
            warn(doubt)

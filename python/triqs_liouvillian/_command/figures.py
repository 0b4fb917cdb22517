"""The figures of a job: its [[figure]] tables, checked and then drawn."""

import inspect
import io
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._base.checks import one_of, real_number
from .._base.errors import InputError, Message, concerning
from .._base.limits import within_limit
from .._io.safe_writing import check_writable, replacing
from .._observables.spectra import QUANTITIES
from .job_file import TABLES, UNIT_KEYS, Job, Table, flag, known_keys
from .job_input import literal
from .measurements import Measurements

_FORMATS = ("png", "pdf", "svg", "eps", "jpg")
_DPI, _MAX_DPI = 300, 2400
_PYTHON_ONLY = ("ax", "exact", "label_panels")  # they take objects that a job cannot name
_OF_TRANSPORT = ("conductivity", "transport")  # these draw the numbers of [transport]


@dataclass(frozen=True)
class Figure:
    """A checked figure: `function` with its `arguments`, for the file at `path`."""

    path: str
    function: Callable[..., Any]
    arguments: Table
    dpi: float
    #: The numbers of [transport] that it draws.
    needs: tuple[str, ...] = ()

    def drawn(self, result: Any) -> bytes:
        """The content of the file."""
        from matplotlib import pyplot

        pyplot.switch_backend("agg")
        before, content = set(pyplot.get_fignums()), io.BytesIO()
        try:
            self.function(result, **self.arguments)
            figure = pyplot.gcf()
            if (layout := figure.get_layout_engine()) and _format(self.path) == "png":
                figure.set_dpi(self.dpi)  # left to `savefig`, the layout costs a second drawing
                layout.execute(figure)
                figure.set_layout_engine(None)
            figure.savefig(content, format=_format(self.path), dpi=self.dpi)
        except (TypeError, ValueError) as error:  # Matplotlib, too, judges what the user typed
            message = getattr(error, "message", Message(str(error)))
            raise InputError(message.about(f"figure {self.path!r}: ")) from error
        finally:
            for number in set(pyplot.get_fignums()) - before:
                pyplot.close(number)
        return content.getvalue()


def figures_of(
    job: Job, measurements: Measurements, overwrite: bool, taken: list[str]
) -> list[Figure]:
    """The job's figures, with their keys and files checked. The files `taken` serve other ends."""
    figures, used = [], set(map(os.path.realpath, taken))
    for number, table in enumerate(job.figures, 1):
        with concerning(f"figure {number}: "):
            figures.append(figure := _figure(job, table, measurements))
            if os.path.realpath(figure.path) in used:
                raise InputError(f"the job uses {figure.path!r} twice; choose another `file`")
            used.add(os.path.realpath(figure.path))
            check_writable(figure.path)
            if os.path.exists(figure.path) and not overwrite:
                raise InputError(
                    f"{figure.path!r} exists already; choose another `file`, or use $overwrite",
                    overwrite=True,
                )
    return figures


def store(path: str, content: bytes) -> None:
    """Write a whole file in one step."""
    with replacing(path) as temporary, open(temporary, "wb") as file:
        file.write(content)


def _figure(job: Job, table: Any, measurements: Measurements) -> Figure:
    from .. import plot
    from ..plot._labels import checked_unit

    kinds = [name for name in plot.__all__ if name not in _PYTHON_ONLY]
    given = {key.strip().lower(): table[key] for key in table} if isinstance(table, dict) else {}
    if "kind" not in given:
        raise InputError(f"a [[figure]] table needs a `kind`, one of {', '.join(kinds)}")
    kind = one_of(given["kind"], "kind", kinds)
    function = getattr(plot, kind)
    _, *parameters = inspect.signature(function).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.name not in _PYTHON_ONLY]
    if kind in _OF_TRANSPORT:
        names = [name for name in names if name not in TABLES["transport"]]
    arguments = known_keys(table, ["kind", "file", "dpi", *names], f"kind {kind!r}")
    del arguments["kind"]
    path = job.file(arguments.pop("file", f"{kind}.png"), "file")
    _format(path)
    dpi = real_number(arguments.pop("dpi", _DPI), "dpi", at_least=10)
    within_limit(dpi, _MAX_DPI, "dots an inch", "lower `dpi`, or write a PDF")
    for parameter in parameters:
        if parameter.annotation in (bool, bool | None):
            flag(arguments, parameter.name)
    for key in UNIT_KEYS:
        unit = checked_unit(arguments.get(key, job.input.get(key)), key)
        if key in names:
            arguments[key] = unit
    if "w" in arguments:
        arguments["w"] = literal(arguments["w"], "w")
    if kind in _OF_TRANSPORT:
        return _of_transport(kind, path, arguments, dpi, measurements)
    if "quantity" in arguments:
        arguments["quantity"] = _quantity(arguments["quantity"], measurements)
    return Figure(path, function, arguments, dpi)


def _quantity(given: Any, measurements: Measurements) -> Any:
    if (name := one_of(given, "quantity", [*QUANTITIES, "photoemission"])) != "photoemission":
        return name
    if measurements.photoemission is None:
        raise InputError(
            "`quantity` is 'photoemission', but the job does not describe the experiment; add a "
            "[photoemission] table, with `beta` and `resolution`"
        )
    return measurements.photoemission


def _of_transport(
    kind: str, path: str, arguments: Table, dpi: float, measurements: Measurements
) -> Figure:
    """A figure of the numbers that the job stores, so that no sum is done twice."""
    from ..plot import _currents

    if not measurements.coefficients:
        raise InputError(f"kind {kind!r} draws the numbers of [transport]; add that table")
    options = {key: arguments[key] for key in ("components", "scale") if key in arguments}
    _currents.check_options(measurements.geometries[0], **options)
    if kind == "conductivity":
        needs = ["conductivity"]
        if measurements.omega is None or len(measurements.omega) < 3:
            raise InputError(
                "a curve of the conductivity needs three or more frequencies; set "
                "`omega = {min = 0, max = 4, n = 81}` or the like in [transport]"
            )
    else:
        needs = _currents.coefficients(arguments.pop("quantity", measurements.coefficients))
        if missing := [name for name in needs if name not in measurements.coefficients]:
            raise InputError(
                f"`quantity` is not computed; set `{missing[0]} = true` in [transport]"
            )

    def draw(result: Any, **arguments: Any) -> Any:
        numbers = measurements.found["transport"]
        panels = {name: {"": (measurements.sweep, numbers[name])} for name in needs}
        if kind == "conductivity":
            return _currents.draw_conductivity(panels[kind], numbers["omega"], **arguments)
        return _currents.draw_transport(panels, **arguments)

    return Figure(path, draw, arguments, dpi, tuple(needs))


def _format(path: str) -> str:
    ending = os.path.splitext(path)[1][1:].lower().replace("jpeg", "jpg")
    if ending not in _FORMATS:
        raise InputError(f"`file` is {path!r}, but must end in .{', .'.join(_FORMATS)}")
    return ending

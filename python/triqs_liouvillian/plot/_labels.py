"""The words on a figure: units, symbols, the names of schemes, and the letters of panels."""

import re
from collections.abc import Callable
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser

from .._base.checks import finite_array, one_of
from .._base.errors import InputError
from .._geometry.cluster import Geometry
from .._observables.photoemission import Photoemission
from .._observables.spectra import QUANTITIES
from .._schemes.names import title_of

#: Each quantity's symbol, and the power of energy that it has.
_SYMBOLS = {
    "spectral": (r"A(\mathbf{k}, %s)", -1),
    "self_energy": (r"-\mathrm{Im}\,\Sigma(\mathbf{k}, %s)", 1),
    "cumulant": (r"-\mathrm{Im}\,M(\mathbf{k}, %s)\,/\,\pi", -1),
    "re_green": (r"\mathrm{Re}\,G(\mathbf{k}, %s)", -1),
    "re_self_energy": (r"\mathrm{Re}\,\Sigma(\mathbf{k}, %s)", 1),
}
_PARAMETERS = {"tau": r"\tau", "Lambda": r"\Lambda", "omega_max": r"\Omega_\mathrm{max}"}
_SPELLINGS = {"ev": "eV", "angstrom": "Å", "ångström": "Å", "ang": "Å"}
#: An energy of the model, such as t, D or t_1, and not a unit such as eV or K.
_MODEL_SCALE = re.compile(r"(?!K$)([A-Za-z]'*)(?:_(\w+)|(\d))?", re.ASCII)
#: A lattice whose shortest vector lies in this range is taken to have no unit of length.
_OF_ORDER_ONE = (0.6, 1.9)


class Units(NamedTuple):
    """The units of a figure, which word its labels. An empty one is unknown, and is left out.

    `k_unit` is the Cartesian momentum that is drawn as 1.
    """

    energy: str = ""
    length: str = ""
    dimensionless: bool = True

    @classmethod
    def of(cls, geometry: Geometry, energy_unit: Any = None, length_unit: Any = None) -> "Units":
        """The units that the user gave for a result on `geometry`."""
        shortest = np.linalg.norm(geometry._given_lattice.units, axis=1).min()
        return cls(
            checked_unit(energy_unit, "energy_unit"),
            checked_unit(length_unit, "length_unit"),
            bool(_OF_ORDER_ONE[0] < shortest < _OF_ORDER_ONE[1]),
        )

    @property
    def k_unit(self) -> float:
        return 1.0 if self.length else np.pi

    @property
    def _scale(self) -> str:
        """The unit of energy in mathtext, if it is an energy of the model."""
        if found := _MODEL_SCALE.fullmatch(self.energy):
            index = found[2] or found[3]
            return found[1] + f"_{{{index}}}" * bool(index)
        if not (re.fullmatch(r"\$[^$]+\$", self.energy) and _is_math(self.energy)):
            return ""
        formula = self.energy[1:-1]
        return f"({formula})" if re.search(r"^\d|[-+/ ]", formula) else formula

    def label(self, symbol: str = r"\omega", power: int = 1) -> str:
        """The label of the mathtext `symbol`, an energy, or for `power` -1 an inverse one."""
        if not (scale := self._scale):
            return f"${symbol}$" + _bracketed(self.energy, power)
        if power > 0:
            return rf"${symbol}\,/\,{scale}$"
        return rf"${'-' * symbol.startswith('-')}{scale}\,{symbol.removeprefix('-')}$"

    def quantity(
        self, quantity: str | Photoemission, w: complex | None = None, pure: bool = False
    ) -> str:
        """The label of one of `QUANTITIES`, at all frequencies or at `w`; `pure` if normalised."""
        label: Callable[[str, int], str] = Units().label if pure else self.label
        if isinstance(quantity, Photoemission):
            symbol, power = r"I(\mathbf{k}, %s)", -1
            label = self._intensity if quantity.amplitudes is None else _arbitrary
        else:
            symbol, power = _SYMBOLS[one_of(quantity, "quantity", QUANTITIES)]
        if w is None:
            return label(symbol % r"\omega", power)
        if not (z := finite_array(w, "w", complex).item()):
            return label(symbol % "0", power)
        parts = [f"{z.real:.3g}"] * bool(z.real) + [f"{z.imag:.3g}i"] * bool(z.imag)
        number = "+".join(parts).replace("+-", "-").replace("-", "{-}")
        number = f"({number})" if len(parts) > 1 and self.energy else number
        return label(symbol % r"\omega", power) + "\nat " + self._equation(r"\omega", number)

    def _intensity(self, symbol: str, power: int) -> str:
        """With its name, and the unit last: an italic I alone or after a t reads as a slash."""
        unit = f" ($1/{self._scale}$)" if self._scale else _bracketed(self.energy, power)
        return f"intensity ${symbol}${unit}"

    def _equation(self, symbol: str, number: str) -> str:
        """That `symbol` is so much energy."""
        if not (scale := self._scale):
            return f"${symbol} = {number}$ {as_typed(self.energy)}".strip()
        return rf"${symbol} = {number}\,{scale}$"

    def momentum(self, direction: str = "") -> str:
        """The label of a Cartesian momentum that is drawn in `k_unit`."""
        symbol = "k" + f"_{{{direction}}}" * bool(direction)
        if self.length:
            return f"${symbol}$" + _bracketed(self.length, -1)
        return rf"${symbol}\,/\,\pi$" + " (1/length)" * (not self.dimensionless)

    def distance(self, text: str) -> str:
        """The label of a length."""
        return text + _bracketed(self.length, 1)

    def length_to(self, power: int) -> str:
        """The unit of length to the `power` 1, 2 or 3. Without a name it is just "length"."""
        text = as_typed(self.length or "length")
        return text if power == 1 else f"{text if text.isalnum() else f'({text})'}$^{power}$"

    def temperature(self, energy: float) -> str:
        """That k_B T is this `energy`."""
        return self._equation(r"k_\mathrm{B}T", f"{energy:.3g}".replace("e-", r"\mathrm{e}{-}"))

    def title(self, name: str) -> str:
        """What a figure calls the scheme `name`, or a scan's "tau=3"."""
        parameter, _, value = name.partition("=")
        if parameter in _PARAMETERS and _is_math(f"${_PARAMETERS[parameter]} = {value}$"):
            units = self if parameter == "omega_max" else Units()
            return units._equation(_PARAMETERS[parameter], value)
        return as_typed(title_of(name))


def checked_unit(unit: Any, name: str) -> str:
    """The text of a unit; an empty one for None."""
    if unit is None:
        return ""
    if not isinstance(unit, str) or "\n" in unit.strip() or re.fullmatch(r"[-+\d.,e ]*\d *", unit):
        example = "'eV' or 't'" if name == "energy_unit" else "'angstrom' or 'nm'"
        raise InputError(
            f"`{name}` is {unit!r}, but it only labels the axes and converts nothing; give the "
            f"name of the input's unit, such as {example}"
        )
    return _SPELLINGS.get(unit.strip().lower(), unit.strip())


def _arbitrary(symbol: str, power: int) -> str:
    return f"intensity ${symbol}$ (arb. units)"


def _bracketed(unit: str, power: int) -> str:
    if not unit:
        return ""
    text = as_typed(unit)
    return f" ({text})" if power > 0 else f" (1/{text})" if unit.isalnum() else f" (1/({text}))"


def as_typed(name: str) -> str:
    """A user's `name`, safe alone and within a longer text. Valid mathtext stays mathtext."""
    if rcParams["text.usetex"] or not rcParams["text.parse_math"]:
        return name
    lines = name.split("\n")  # Matplotlib parses each by itself
    return "\n".join(line if _is_math(line) else line.replace("$", r"\$") for line in lines)


def _is_math(text: str) -> bool:
    """Whether Matplotlib can read every dollar sign in `text`."""
    if not (dollars := text.count("$") - text.count(r"\$")) or dollars % 2:
        return not dollars
    try:
        MathTextParser("path").parse(text)
    except (RecursionError, ValueError):
        return False
    return True


def direction(unit: np.ndarray) -> str:
    """A Cartesian direction as x, y, z, or as its components."""
    if unit.max() > 1 - 1e-6:
        return "xyz"[unit.argmax()]
    scaled = unit / np.abs(unit[np.abs(unit) > 1e-3]).min()
    return "(" + ",".join(f"{x + 0:.3g}" for x in scaled.round(2)) + ")"


def label_panels(axes: Any) -> None:
    """Letter the panels of a figure that you have composed: (a), (b), ...

    A letter goes before the panel's title, so set the titles first. The figures that `plot` makes
    itself have their letters already.

    Parameters
    ----------
    axes : array of Axes
        In the order of the letters; a 2D array is read row by row.
    """
    listed = np.array(axes, dtype=object).ravel()
    if not all(isinstance(ax, Axes) for ax in listed):
        raise InputError("`axes` must hold Matplotlib axes; give those that `subplots` returned")
    for n, ax in enumerate(listed):
        letter = f"({ascii_lowercase[n % 26] * (1 + n // 26)})"
        if ax.get_title():
            ax.title.set_text(f"{letter} {ax.get_title()}")
        else:
            text = f"{letter} {ax.get_title('left')}".strip()
            ax.set_title(text, loc="left", fontsize="medium")

"""How curves are told apart: the line of each scheme, and legends that cover no data."""

import re
import textwrap
from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.transforms import ScaledTranslation

from .._schemes.names import SCHEMES

#: The name of a result, or of a table, that is drawn as the reference.
EXACT = "exact"

#: A colour of the cycle and dashes for each of `SCHEMES`, so that they also differ in grey print.
_SCHEME_LINES = dict(
    zip(
        SCHEMES,
        cycle([(5, (1, 1)), (0, (4, 1.5)), (1, (5, 1.2, 1, 1.2)), (2, (2, 1)), (3, ()), (4, ())]),
        strict=False,
    )
)
_BY_TITLE = {scheme.title: name for name, scheme in SCHEMES.items()}
#: For other results. Green comes late, since many readers cannot tell it from the Liouvillian red.
_OTHER_COLORS = (0, 4, 9, 7, 6, 8, 5, 1, 2, 3)
_OTHER_DASHES = ((), (4, 1.5), (7, 1, 1, 1, 1, 1), (1, 1))
_WIDTH = 1.3
_SHIELD = "\N{ZERO WIDTH SPACE}"  # a legend leaves out a label that starts with an underscore
_TIGHT = {"handlelength": 1.8, "handletextpad": 0.5, "columnspacing": 1.0, "labelspacing": 0.25}
_LETTER, _HANDLE, _ROW = 0.54, 3.3, 1.4  # the sizes of a legend's parts, in font sizes


def ink() -> Any:
    """The colour of the text: black, or white in a dark style."""
    return rcParams["text.color"]


def tint(color: Any, share: Any) -> np.ndarray:
    """The ground of the axes, mixed with a `share` of `color`."""
    ground = rcParams["axes.facecolor"]
    start = np.array(to_rgb("w" if ground == "none" else ground))
    return np.asarray(start + np.multiply.outer(share, np.array(to_rgb(color)) - start))


def line_styles(names: Iterable[str]) -> list[dict[str, Any]]:
    """The arguments of `Axes.plot` for results of these names. A scheme always has the same.

    It lends that to its first variant, such as "Liouvillian, link average", unless it is drawn too.
    """
    listed = list(names)
    for n, name in enumerate(listed):
        if (scheme := _BY_TITLE.get(name.partition(",")[0])) and scheme not in listed:
            listed[n] = scheme
    taken = {_SCHEME_LINES[name][0] for name in listed if name in _SCHEME_LINES}
    free = cycle(n for n in _OTHER_COLORS if n not in taken)
    used = [_SCHEME_LINES[name][1] for name in listed if name in _SCHEME_LINES]
    patterns = cycle(dashes for dashes in _OTHER_DASHES if dashes not in used)
    styles: list[dict[str, Any]] = []
    for name in listed:
        if name == EXACT:
            styles.append({"color": ink(), "linewidth": 2.2, "zorder": 1.9})
        elif name in _SCHEME_LINES:
            color, dashes = _SCHEME_LINES[name]
            styles.append({"color": f"C{color}", "linewidth": _WIDTH, "dashes": dashes})
        else:
            styles.append({"linewidth": _WIDTH} | ({"color": f"C{next(free)}"} if taken else {}))
            if name and len(listed) > 1:
                styles[-1]["dashes"] = next(patterns)
    return styles


def curve_label(text: str) -> str | None:
    """The label with which a curve shows as `text` in a `legend`; None for no text."""
    return _SHIELD * text.startswith("_") + text or None


def legend(ax: Axes, **options: Any) -> None:
    """The legend of all curves that have a label."""
    style = {"frameon": False, "fontsize": "small", "title_fontsize": "small", **_TIGHT}
    for text in ax.legend(**style | options).get_texts():
        text.set_text(text.get_text().removeprefix(_SHIELD))


def legend_beside(ax: Axes, **options: Any) -> None:
    """A legend to the right, for axes that their curves fill."""
    columns = 1 + len(ax.get_legend_handles_labels()[1]) // 14
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, **options)


def legend_below(ax: Axes, **options: Any) -> None:
    """A legend under the label of the horizontal axis, for a map."""
    fonts = (FontProperties(size=rcParams[key]) for key in ("xtick.labelsize", "axes.labelsize"))
    points = 10 + 1.3 * sum(font.get_size_in_points() for font in fonts)
    lowered = ax.transAxes + ScaledTranslation(0, -points / 72, ax.figure.dpi_scale_trans)
    legend(ax, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=lowered, **options)


def legend_on_top(ax: Axes, title: str | None = None) -> None:
    """A legend in room that is made above the curves, if any has a label. Call it last."""
    handles, labels = ax.get_legend_handles_labels()
    if not labels:
        return
    em = FontProperties(size="small").get_size_in_points() * ax.figure.dpi / 72
    width, height = ax.bbox.width / em, 0.95 * ax.bbox.height / em
    letters = max(int((width - _HANDLE) / _LETTER), 12)
    labels = [text if "$" in text else _wrapped(text, letters) for text in labels]
    sizes = np.array([_HANDLE + _LETTER * _length(text) for text in labels])
    for columns in range(min(len(labels), 5), 0, -1):
        parts = np.array_split(np.arange(len(labels)), columns)
        if sum(sizes[part].max() for part in parts) <= width:
            break
    rows = max(sum(1 + labels[n].count("\n") for n in part) for part in parts) + bool(title)
    share = (_ROW * rows + 0.8) / height
    options = {"handles": handles, "labels": labels, "title": title}
    if share > 0.55:
        legend_beside(ax, **options)
        return
    # The box hides the rules at the corners of a path.
    box = {"frameon": True, "edgecolor": "none", "framealpha": 0.8, "borderpad": 0.2}
    legend(ax, loc="upper center", ncols=columns, borderaxespad=0.3, **box | options)
    _raise_top(ax, share)


def _wrapped(text: str, letters: int) -> str:
    return textwrap.fill(text, letters) if len(text) > letters else text


def _length(text: str) -> int:
    """About how many letters the longest line of `text` shows."""
    return max(
        map(len, re.sub(r"\\math\w+|[${}_^]|(?<=\\[A-Za-z])[a-z]+|\\", "", text).split("\n"))
    )


def _raise_top(ax: Axes, share: float) -> None:
    """Leave the upper `share` of the axes free of data."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array([ax.get_ylim()[0], ax.dataLim.y1]))
    if not np.isfinite([low, high]).all() or high <= low:
        return
    (top,) = scale.inverted().transform(np.array([low + (high - low) / (1 - share)]))
    if top > ax.get_ylim()[1]:
        # An axis that scales itself goes on doing so, for the curves that the user adds.
        ax.set_ylim(top=top, auto=None)

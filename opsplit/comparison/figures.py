"""What the plots share: panels, styles, labels and saving."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from opsplit.comparison.mathematics import typeset
from opsplit.comparison.tables import one_line
from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.extras import require
from opsplit.loop.observers import QUANTITIES

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

# The colours of Okabe and Ito and three of Tol's. Each has dashes of its own, so that lines can be told apart by
# everyone and in grey print.
_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#882255",
    "#999933",
    "#888888",
)
_DASHES = (
    "-",
    "--",
    "-.",
    ":",
    (0, (9, 2)),
    (0, (4, 1.2, 1, 1.2, 1, 1.2)),
    (0, (1, 3)),
    (0, (7, 1.5, 3, 1.5)),
    (0, (3, 4)),
    (0, (1, 1, 1, 4)),
)

_LEGEND: dict[str, Any] = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none", "handlelength": 3.5}
_KEY_INCHES, _LETTER_INCHES, _ROW_INCHES = 0.8, 0.07, 0.2  # the room that an entry takes in that font
_MOST_INSIDE = 5


def words(text: str) -> tuple[str, dict[str, Any]]:
    """Return the user's words for a plot, and their properties. A dollar sign is a dollar sign.

    Marked mathematics that matplotlib cannot read, such as a macro of the user's paper, is shown as it was written.
    """
    line = one_line(text)
    if typeset(line, str, lambda formula: "") != line:
        marked = typeset(line, lambda part: part.replace("$", r"\$"), lambda formula: f"${formula}$")
        with suppress(ValueError):
            require("matplotlib.mathtext", "plot").MathTextParser("path").parse(marked)
            return marked, {"parse_math": True, "usetex": False}
    return line, {"parse_math": False, "usetex": False}


def write(label: "Text", text: str) -> None:
    """Put the user's words in a label."""
    shown, properties = words(text)
    label.set(text=shown, **properties)


def style(index: int) -> dict[str, Any]:
    """Return the line of the solver at this index in the study."""
    turn, place = divmod(index, len(_COLOURS))
    return {"color": _COLOURS[place], "linestyle": _DASHES[(place + turn) % len(_DASHES)], "linewidth": 1.6}


def panels(count: int, ax: "Axes | None", size: tuple[float, float], narrow: str = "") -> "tuple[Figure, list[Axes]]":
    """Return a figure with so many panels of this size. `narrow` says how to ask for one alone."""
    pyplot = require("matplotlib.pyplot", "plot")
    if ax is not None:
        if not isinstance(ax, pyplot.Axes):
            raise OpsplitTypeError(f"ax must be the Axes of a matplotlib figure, but got {checks.brief(ax)}.")
        if count > 1:
            raise OpsplitValueError(f"This plot has {count} panels, and ax is one. Leave ax out{narrow}.")
        return ax.figure.figure, [ax]
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    from opsplit.comparison.truetype import TrueTypeFigure

    inches = size[0] * columns + 1, size[1] * rows + 0.4
    figure = pyplot.figure(figsize=inches, layout="constrained", FigureClass=TrueTypeFigure)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def title(ax: "Axes", text: str) -> None:
    """Give a panel the user's words as its title."""
    write(ax.set_title("", fontsize="medium"), text)


def cost_label(measure: str) -> str:
    """Return the label of an axis that shows a cost."""
    return QUANTITIES.get(measure, measure)


def status_label(status: str) -> str:
    """Return how a run ended, in words."""
    return {"max_iterations": "iteration limit"}.get(status, status.replace("_", " "))


def rate_label(rate: float) -> str:
    """Return a worst-case rate, with three digits of its distance from 1."""
    return f"{rate:.{2 - math.floor(math.log10(min(1 - rate, 0.9)))}f}" if rate < 1 else "no contraction"


def legend(
    axes: "Sequence[Axes]", handles: "Sequence[Artist]", names: Sequence[str], *, own: bool, crowded: bool = False
) -> None:
    """Give a figure its one legend: under several panels, and beside one that it would crowd, if the figure is ours.

    The names are set afterwards, since matplotlib would hide one that starts with an underscore.
    """
    blanks, style = ["x"] * len(names), _LEGEND
    if len(axes) > 1:
        figure = axes[0].figure.figure
        room = figure.get_figwidth() / (_KEY_INCHES + _LETTER_INCHES * max(map(len, names), default=0))
        rows = math.ceil(len(names) / max(1, int(room))) or 1
        figure.set_figheight(figure.get_figheight() + _ROW_INCHES * rows)
        box = figure.legend(handles, blanks, loc="outside lower center", ncols=math.ceil(len(names) / rows), **style)
    elif own and (crowded or len(names) > _MOST_INSIDE):
        figure = axes[0].figure.figure
        figure.set_figwidth(figure.get_figwidth() + _KEY_INCHES + _LETTER_INCHES * max(map(len, names)))
        box = axes[0].legend(handles, blanks, loc="upper left", bbox_to_anchor=(1, 1), **style)
    else:
        box = axes[0].legend(handles, blanks, **style)
    for text, name in zip(box.get_texts(), names, strict=True):
        write(text, name)


def tidy(ax: "Axes") -> None:
    """Give a line plot a faint grid and no box."""
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)


def saved(figure: "Figure", path: str | os.PathLike[str] | None, ax: "Axes | None") -> "Figure":
    """Return the figure, after writing it in the format of the path's suffix. Then pyplot lets go of a new figure."""
    if path is not None:
        checks.path("path", path)
        if ax is None:
            require("matplotlib.pyplot", "plot").close(figure)
        from opsplit.comparison.truetype import truetype

        try:
            with truetype():  # the figure may be the user's own
                figure.savefig(path, dpi=150)
        except (OSError, ValueError) as error:
            raise OpsplitValueError(f"The plot cannot be saved as {path}: {error}. Check the path.") from error
    return figure

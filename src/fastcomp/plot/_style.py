"""What the plots share: axes, labels, colours and legends."""

from __future__ import annotations

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.ticker import FuncFormatter, MaxNLocator

from fastcomp._choice.fitted import FittedRule
from fastcomp._data.cohort import Cohort, Schema
from fastcomp._data.columns import is_number
from fastcomp._data.encoding import Position, locate, locate_pair
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import Finding

FIRST, SECOND = Position(0), Position(1)
# Apart for colour-blind readers too.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
NOTE_COLOUR = "#A03000"
_LEGEND_CHARACTERS = 32  # in a line of one entry, if there may be several columns
_ROOM = 78  # small characters across the axes of a new figure
_AXES_INCHES = 5  # the width of those
_HANDLE_CHARACTERS = 7  # what an entry's marker and margins take


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.8) -> Axes:
    """The size, in inches, is for a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def room_of(ax: Axes) -> int:
    """Return how many small characters fit across the axes."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    return round(_ROOM * inches / _AXES_INCHES)


def text(label: Any) -> str:
    """A user's name, which matplotlib would read as mathematics or hide from the legend."""
    escaped = str(label).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def wrapped(label: str, width: int) -> str:
    """A label on as many lines as it needs. An escaped dollar sign is never split."""
    lines = textwrap.wrap(
        label.replace(r"\$", "$"), width, break_long_words=False, break_on_hyphens=False
    )
    return text("\n".join(lines))


def overlap_note(fitted: FittedRule) -> str:
    """What a plot of the fitted effects must say if the arms overlap poorly."""
    if any(finding.code == "poor_overlap" for finding in fitted.findings):
        return "Poor overlap: many of these effects are extrapolated."
    return ""


def withheld_note(reason: Finding | None) -> str:
    """What a plot says in place of anything that rests on the weights."""
    return f"The weights are withheld ({reason.code}): see the rule's summary." if reason else ""


def only_words(ax: Axes, message: str) -> Axes:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def arm_name(schema: Schema, arm: int) -> str:
    label = schema.arms[arm]
    return f"arm {label}" if is_number(label) else text(label)


def directed(schema: Schema, k: int) -> str:
    return f"{text(schema.outcomes[k])} ({'higher' if schema.signs[k] > 0 else 'lower'} is better)"


def outcome_position(schema: Schema, outcome: str | int) -> int:
    return locate([outcome], schema.outcomes, "outcome")[0]


def covariate(cohort: Cohort, name: str | int) -> tuple[int, Floats, Any]:
    """Its position, its values (ranks, if it is categorical; NaN if missing) and its levels."""
    encoder = cohort.schema.encoder
    source = locate([name], encoder.names, "The covariate")[0]
    return source, cohort.recorded(source), encoder.levels[source]


def _longest_line(label: str) -> int:
    return max(map(len, label.split("\n")))


def name_ticks(ax: Axes, labels: list[str], room: int = 54) -> None:
    """Label the x axis, at a slant if the labels need more characters than there is room for."""
    labels = [wrapped(label, _LEGEND_CHARACTERS) for label in labels]
    crowded = len(labels) * max(map(_longest_line, labels)) > room
    tilt: dict[str, Any] = (
        {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    )
    ax.set_xticks(range(len(labels)), labels, **tilt)


def plain_numbers(ax: Axes) -> None:
    """Give the axes a few round ticks, with no offset or power of ten."""
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(axis.get_major_locator(), MaxNLocator):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value + 0.0:,.10g}"))


def legend_entries(ax: Axes, columns: int, room: int = _ROOM) -> dict[str, Any]:
    """A legend's arguments, with its labels wrapped and no more columns than there is room for."""
    handles, labels = ax.get_legend_handles_labels()
    width = room - _HANDLE_CHARACTERS if columns == 1 else _LEGEND_CHARACTERS
    labels = [wrapped(label, width) for label in labels]
    widest = max(map(_longest_line, labels), default=0) + _HANDLE_CHARACTERS
    ncols = max(1, min(columns, room // widest))
    return {"handles": handles, "labels": labels, "ncols": ncols}


def finish(
    ax: Axes,
    xlabel: str,
    ylabel: str,
    title: str | None = None,
    columns: int = 2,
    room: int = _ROOM,
    note: str = "",
) -> Axes:
    """Label the axes in plain numbers, and put the legend above them, where it covers nothing.

    `room` is the axes' width in small characters. A `note` goes under them.
    """
    ax.set(xlabel=wrapped(xlabel, 3 * room // 4), ylabel=wrapped(ylabel, 45))
    plain_numbers(ax)
    if note:
        below_label: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
        style: dict[str, Any] = {"ha": "center", "va": "top", "size": "small", "color": NOTE_COLOUR}
        ax.annotate(wrapped(note, room), (0.5, 0), (0, -5), **below_label, **style)
    if not ax.get_legend_handles_labels()[0]:
        return ax
    legend = ax.legend(
        **legend_entries(ax, columns, room),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        frameon=False,
        fontsize="small",
        title=title and wrapped(title, room),
        title_fontsize="small",
        alignment="left",
        borderaxespad=0.2,
    )
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):  # points are faint only because there are many
            handle.set(alpha=1, sizes=[30])
    return ax


def outcome_pair(schema: Schema, pair: tuple[str | int, str | int]) -> list[int]:
    if isinstance(pair, str) or len(pair) != 2:
        raise ValueError(f"pair must name two different outcomes, not {pair!r}.")
    return list(locate_pair(*pair, schema.outcomes))

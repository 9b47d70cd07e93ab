"""What the plots share: axes, labels, colours and legends."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.ticker import FuncFormatter, MaxNLocator

from fastcomp._data.cohort import Cohort, Schema
from fastcomp._data.columns import is_number
from fastcomp._data.encoding import Position, locate, locate_pair
from fastcomp._runtime.arrays import Floats

FIRST, SECOND = Position(0), Position(1)
# Apart for colour-blind readers too.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.8) -> Axes:
    """The size, in inches, is for a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def text(label: Any) -> str:
    """A user's name, which matplotlib would read as mathematics or hide from the legend."""
    escaped = str(label).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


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
    values = np.where(encoder.gaps(cohort.X, source), np.nan, encoder.column(cohort.X, source))
    return source, values, encoder.levels[source]


def name_ticks(ax: Axes, labels: list[str], room: int = 54) -> None:
    """Label the x axis, at a slant if the labels need more characters than there is room for."""
    crowded = len(labels) * max(map(len, labels)) > room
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


def finish(ax: Axes, xlabel: str, ylabel: str, title: str | None = None, columns: int = 2) -> Axes:
    """Label the axes in plain numbers, and put the legend above them, where it covers nothing."""
    ax.set(xlabel=textwrap.fill(xlabel, 60), ylabel=textwrap.fill(ylabel, 50))
    plain_numbers(ax)
    legend = ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        title=title,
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

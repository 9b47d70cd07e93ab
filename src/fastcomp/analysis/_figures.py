"""The page's pictures. Most are narrow, so that a phone shows their labels at a readable size."""

from __future__ import annotations

import io
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import figure, style
from matplotlib.axes import Axes

import fastcomp.plot  # noqa: F401, I001  It comes first, to say what to install.
from fastcomp._report.blocks import Figure, Record
from fastcomp.plot._style import colour, finish, room_of, text

_STYLE = {
    "svg.fonttype": "none",  # the browser draws the text, in a font that has its letters
    "svg.hashsalt": "fastcomp",  # so that one analysis always gives one file
    "font.size": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_NARROW = 4.6, 4.1  # inches


def drawn(draw: Callable[[Axes], Any], caption: str, size: tuple[float, float] = _NARROW) -> Figure:
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas, svg = figure.Figure(size, layout="constrained"), io.BytesIO()
        draw(canvas.subplots())
        canvas.savefig(svg, format="svg", bbox_inches="tight", metadata={"Date": None})
    return Figure(svg.getvalue(), caption, is_wide=size[0] > _NARROW[0])


def draw_fifths(ax: Axes, rows: Sequence[Record], xlabel: str, ylabel: str) -> None:
    """Draw each fifth's estimated effect with its interval, beside the one that was predicted."""
    by_arms = [(x, list(own)) for x, own in itertools.groupby(rows, lambda row: row["arms"])]
    for j, (arms, own) in enumerate(by_arms):
        columns = "fifth", "predicted", "effect", "low", "high"
        places, predicted, effects, *ends = np.array([[row[x] for x in columns] for row in own]).T
        places += 0.6 * ((j + 0.5) / len(by_arms) - 0.5)
        bars = np.abs(np.where(np.isfinite(ends), ends, np.nan) - effects)
        ax.errorbar(places, effects, bars, fmt="o", ms=5, color=colour(j), label=text(arms))
        ax.plot(places, predicted, "x", color="0.25", label=None if j else "predicted", zorder=3)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xticks(range(1, 6))
    finish(ax, text(xlabel), text(ylabel), None, 2, room_of(ax))

"""A drawing of a tree."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from itertools import count
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from fastcomp._policy.tree.records import Branch, FittedTree, Leaf, Path, leaves
from fastcomp._report.tree import condition, exceptions, limit_sentence, takes_gaps, unnamed_levels
from fastcomp._runtime.cautions import readable
from fastcomp._simplify import Tree
from fastcomp.plot._style import arm_name, axes, colour, text


def _box(ax: Axes, x: float, y: float, lines: list[str], fill: Any, edge: str) -> None:
    wrapped = "\n".join(textwrap.fill(line, 22, break_long_words=False) for line in lines)
    frame = {"boxstyle": "round,pad=0.4", "fc": fill, "ec": edge}
    ax.text(x, y, wrapped, ha="center", va="center", size="small", bbox=frame)


def _tint(arm: int) -> tuple[float, ...]:
    return tuple(0.8 + 0.2 * part for part in to_rgb(colour(arm)))


def _draw(
    ax: Axes, fitted: FittedTree, node: Branch | Leaf, path: Path, places: Iterator[int]
) -> float:
    """Returns where the node is across the page. Leaves take their places in turn."""
    schema = fitted.schema
    level = len(path)
    if isinstance(node, Leaf):
        x = float(next(places))
        outcomes = zip(schema.outcomes, node.outcomes[node.arm].tolist(), strict=True)
        lines = [
            f"give {arm_name(schema, node.arm)}",
            f"{node.patients:,} patients ({node.share:.0%})",
        ]
        if node.n_barred:
            lines.append(f"{node.n_barred:,} are exceptions")
        lines += [f"{text(name)}: {readable(mean)}" for name, mean in outcomes]
        _box(ax, x, -level, lines, _tint(node.arm), colour(node.arm))
        return x
    ends = [
        _draw(ax, fitted, child, (*path, (node.question, yes)), places)
        for child, yes in ((node.yes, True), (node.no, False))
    ]
    x = sum(ends) / 2
    for end, yes in zip(ends, (True, False), strict=True):
        answer = "yes" if yes else "no"
        if takes_gaps(schema.encoder, node.question, yes, path):
            answer += ", or missing"
        ax.plot([x, end, end], [-level, -level - 0.35, -level - 1], color="0.5", linewidth=1)
        ax.text(
            end,
            -level - 0.42,
            answer,
            ha="center",
            va="center",
            size="small",
            backgroundcolor="white",
        )
    _box(
        ax, x, -level, [f"{text(condition(schema.encoder, node.question, True))}?"], "white", "0.3"
    )
    return x


def tree(tree: Tree, *, ax: Axes | None = None) -> Axes:
    """Draw a tree's questions, and each leaf's arm, size and expected outcomes.

    Parameters
    ----------
    tree : Tree
        The result of `simplify`.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(500).data
    >>> simple = fc.simplify(fc.LogitRule().fit(*data), data[0])
    >>> fc.plot.tree(simple).get_title().startswith("Keeps")
    True
    """
    if not isinstance(tree, Tree):
        raise TypeError(f"Pass the result of simplify, not {type(tree).__name__}.")
    depths = [len(path) for path, _ in leaves(tree._fitted.root)]
    row = 1.2 + 0.15 * len(tree._fitted.schema.outcomes)  # inches
    ax = axes(ax, max(5, 2.0 * len(depths)), 0.4 + row * (max(depths) + 0.8))
    _draw(ax, tree._fitted, tree._fitted.root, (), count())
    ax.set(xlim=(-0.55, len(depths) - 0.45), ylim=(-max(depths) - 0.45, 0.35))
    title = [f"Keeps {tree.gain_kept:.0%} of the full rule's expected gain over a random arm"]
    fitted = tree._fitted
    remarks = [*unnamed_levels(fitted), *exceptions(fitted), limit_sentence(fitted)]
    for note in filter(None, remarks):
        title.append(textwrap.fill(text(note), 75))
    ax.set_title("\n".join(title), size="small")
    # The user's axes may be narrow. A letter is about 0.6 of its size wide.
    letters = max(len(line) for each in ax.texts for line in each.get_text().splitlines())
    room = 72 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi / (len(depths) + 0.1)
    for each in ax.texts:
        each.set_fontsize(min(9, room / (0.6 * letters + 1)))
    ax.set_axis_off()
    return ax

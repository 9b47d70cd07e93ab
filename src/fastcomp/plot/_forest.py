"""Forest plots of an evaluation: the average effects, and those in each subgroup."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from fastcomp._data.encoding import locate
from fastcomp._report.blocks import Record
from fastcomp._report.evaluation.tables import by_estimate
from fastcomp._report.evaluation.values import GAIN, LEARNED_RULE, STANDARD_CARE, context_of
from fastcomp._report.result import records
from fastcomp._runtime.cautions import p_is, with_ends
from fastcomp.inference import Evaluation
from fastcomp.inference._scores import COMPOSITE
from fastcomp.plot._evaluation import note_on, require_evaluation
from fastcomp.plot._style import axes, colour, finish, text, wrapped

_LABEL_CHARACTERS = 30
_ROOM = 48  # characters above the axes, which have labels on both sides
_INCHES_FOR_A_LINE = 0.19
_WIDEST = 3  # times the median interval: how far beyond the dots the axis may reach


class _Row(NamedTuple):
    """One line of a forest plot. A heading has no figures."""

    label: str
    quantity: int  # the outcome, or the composite
    figures: tuple[float, float, float] | None = None  # the estimate, and its interval's ends
    remark: str = ""
    extrapolated: bool = False


def _legend_label(value: Evaluation, quantity: int) -> str:
    if quantity == COMPOSITE:
        return "composite (higher is better)"
    better = "higher" if context_of(value).signs[quantity] > 0 else "lower"
    return f"{text(value.outcome_names[quantity])} ({better} is better)"


def _beside(row: _Row) -> str:
    if row.figures is None:
        return row.remark
    return with_ends(*row.figures)


def _draw_estimates(ax: Axes, value: Evaluation, rows: list[_Row], places: np.ndarray) -> None:
    """Draw each quantity's estimates in its standard deviations. Extrapolated ones are hollow."""
    for quantity in dict.fromkeys(row.quantity for row in rows):
        shown = [
            j
            for j, row in enumerate(rows)
            if row.quantity == quantity and row.figures and np.isfinite(row.figures).all()
        ]
        figures = np.reshape(np.array([rows[j].figures for j in shown], dtype=float), (-1, 3))
        estimates, lows, highs = figures.T / context_of(value).stds[quantity]
        shade = "0.2" if quantity == COMPOSITE else colour(quantity)
        label = _legend_label(value, quantity)
        heights = places[shown]
        ax.errorbar(estimates, heights, xerr=(highs - lows) / 2, fmt="o", color=shade, label=label)
        hollow = [rows[j].extrapolated for j in shown]
        ax.scatter(estimates[hollow], heights[hollow], 14, "white", zorder=3)


def _limit_axis(ax: Axes, value: Evaluation, rows: list[_Row]) -> None:
    """Let an interval that is far wider than the rest run off the axes, and not flatten them."""
    scaled = [
        np.divide(row.figures, context_of(value).stds[row.quantity]) for row in rows if row.figures
    ]
    finite = [figures for figures in scaled if np.isfinite(figures).all()]
    if not finite:
        return
    estimates, lows, highs = np.transpose(finite)
    reach = _WIDEST * np.median(highs - lows)
    left, right = ax.get_xlim()
    if (highs - lows).max() > 2 * reach > 0:
        least = min(estimates.min(), 0) - reach
        most = max(estimates.max(), 0) + reach
        ax.set_xlim(max(left, least), min(right, most))


def _forest(value: Evaluation, rows: list[_Row], ax: Axes | None, note: str) -> Axes:
    """Draw a row for each estimate, with its name on the left and its figures on the right."""
    labels = [wrapped(text(row.label), _LABEL_CHARACTERS) for row in rows]
    heights = np.array([1.3 + label.count("\n") for label in labels])
    starts_block = np.diff([row.quantity for row in rows], prepend=rows[0].quantity) != 0
    places = np.cumsum(heights + starts_block) - heights / 2
    ax = axes(ax, width=7.5, height=2.2 + _INCHES_FOR_A_LINE * max(places[-1], 5))
    _draw_estimates(ax, value, rows, places)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    _limit_axis(ax, value, rows)
    ax.set_yticks(places, labels, size="small")
    for row, tick_label in zip(rows, ax.get_yticklabels(), strict=True):
        tick_label.set_fontweight("bold" if row.figures is None else "normal")
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(places[-1] + heights[-1] / 2 + 0.3, -0.3)
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(places, [_beside(row) for row in rows], size="small")
    beside.tick_params(length=0)
    axis_name = "difference, in standard deviations"
    title = "with 95% intervals"
    if context_of(value).barred:
        title += "; effects are for those who could have had both arms"
    return finish(ax, axis_name, "", title, columns=1, room=_ROOM, note=note)


def _figures(row: Record) -> tuple[float, float, float]:
    return row["effect"], row["low"], row["high"]


def _effect_figures(value: Evaluation) -> dict[tuple[str, str], tuple[float, float, float]]:
    """Return each average effect and its interval's ends, by its outcome and arms."""
    return {(row["outcome"], row["arms"]): _figures(row) for row in records(value.effects)}


def effects(value: Evaluation, *, ax: Axes | None = None) -> Axes:
    """Draw each arm's average effect on each outcome against every earlier arm, with 95% intervals.

    So that outcomes can share an axis, each is drawn in its standard deviations. The figures beside
    the bars are in its own units. Both have the outcome's own sign, so a dot to the right of zero
    means that the first-named arm raises it.

    Parameters
    ----------
    value : Evaluation
        The result of `evaluate` or `validate`.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(500).data
    >>> value = fc.evaluate(fc.LogitRule().fit(*data), *data)
    >>> len(fc.plot.effects(value).get_yticks())
    2
    """
    require_evaluation(value)
    extrapolated = bool(context_of(value).no_overlap)
    rows = [
        _Row(f"{name}: {arms}", value.outcome_names.index(name), figures, "", extrapolated)
        for (name, arms), figures in _effect_figures(value).items()
    ]
    rows.sort(key=lambda row: row.quantity)
    return _forest(value, rows, ax, note_on(value))


def _subgroup_rows(value: Evaluation, table: list[Record]) -> Iterator[_Row]:
    """Yield each estimate for the whole population, and under it those of the subgroups."""
    overall = _effect_figures(value) | {GAIN: value.difference(LEARNED_RULE, STANDARD_CARE)}
    extrapolated = bool(context_of(value).no_overlap)
    for (name, arms), by_covariate in by_estimate(table).items():
        if (name, arms) == GAIN:
            quantity = COMPOSITE
            yield _Row("the rule's gain", quantity)
        else:
            quantity = value.outcome_names.index(name)
            yield _Row(f"{name}: {arms}", quantity)
        yield _Row("all", quantity, overall[name, arms], "", extrapolated)
        for covariate, own in by_covariate.items():
            pvalue = own[0]["p-value"]
            remark = "" if np.isnan(pvalue) else f"for a difference, {p_is(pvalue)}"
            yield _Row(f"by {covariate}", quantity, None, remark)
            for row in own:
                label = f"{row['subgroup']} (n={row['patients']:,})"
                yield _Row(label, quantity, _figures(row), "", not row["overlap"])


def subgroups(
    value: Evaluation, *, outcome: str | int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a forest plot of each effect and of the rule's gain, in each subgroup.

    The scale is that of `effects`. A hollow dot is extrapolated, because overlap fails there. The
    gain is left out if the rule's weights are withheld.

    Parameters
    ----------
    value : Evaluation
        The result of `evaluate` or `validate`, with `subgroups`.
    outcome : str or int, optional
        The name or position of one outcome, to draw only the effects on that.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(500).data
    >>> value = fc.evaluate(fc.LogitRule().fit(*data), *data, subgroups=[0])
    >>> fc.plot.subgroups(value).get_yticklabels()[0].get_text()
    'y0: 1 against 0'
    """
    require_evaluation(value)
    if value.subgroups is None:
        raise ValueError("This evaluation has no subgroups. Name their columns in subgroups=[...].")
    rows = list(_subgroup_rows(value, records(value.subgroups)))
    if outcome is not None:
        wanted = locate([outcome], value.outcome_names, "outcome")
        rows = [row for row in rows if row.quantity in wanted]
    if context_of(value).withheld:
        rows = [row for row in rows if row.quantity != COMPOSITE]
    note = note_on(value)
    hollow = [row for row in rows if row.extrapolated and np.isfinite(row.figures or np.nan).all()]
    if hollow and not context_of(value).no_overlap:
        note += " Overlap fails where a dot is hollow, so that figure is extrapolated."
    return _forest(value, rows, ax, note.strip())

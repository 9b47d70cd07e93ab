"""Plots of an evaluation: what each rule would achieve, and balance."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from fastcomp._data.cohort import Schema
from fastcomp._estimator import Rule, fitted_state
from fastcomp._report.evaluation.values import Context, context_of
from fastcomp._report.result import records
from fastcomp._runtime.cautions import readable
from fastcomp._runtime.evidence import margins
from fastcomp.inference import Evaluation, evaluate
from fastcomp.plot._style import (
    FIRST,
    SECOND,
    arm_name,
    axes,
    colour,
    directed,
    finish,
    legend_entries,
    outcome_pair,
    room_of,
    text,
    withheld_note,
    wrapped,
)

_MOST_COVARIATES = 20
_WORST_AFTER = 12  # of those, chosen by their imbalance after weighting
_BALANCE_ROOM = 66  # characters above its axes
_CLEARANCE = 0.12  # a curve that spans less of the axes than this gets one label
_MARK = 0.025  # the reach of a policy's mark, likewise
_LINE_HEIGHT = 0.05  # of a label, as a share of the axes
_SMALL_RATE = 0.01  # one below this reads better the other way round
_MARKERS = "^v<>pP*hX"


def require_evaluation(value: Any) -> None:
    if not isinstance(value, Evaluation):
        raise TypeError(f"Pass the result of evaluate or validate, not {type(value).__name__}.")


def _whose(value: Evaluation) -> str:
    among = context_of(value).among
    return f"For {among}." if among else ""


def note_on(value: Evaluation) -> str:
    """Return whom a plot's estimates are for, and any reason to trust none of them."""
    if context_of(value).no_overlap:
        return f"{_whose(value)} Overlap fails, so these figures are extrapolated.".strip()
    return _whose(value)


def _label_points(ax: Axes, labels: list[str], points: np.ndarray, marks: np.ndarray) -> None:
    """Label both ends and then the other points, wherever that covers no mark or other label."""
    corner, spans = np.transpose([(x, y - x) for x, y in (ax.get_xlim(), ax.get_ylim())])
    places = (points - corner) / spans
    if np.hypot(*np.ptp(places, axis=0)) <= _CLEARANCE and len(labels) > 1:
        labels = ["all rates"]
    rises = bool(np.prod(points[-1] - points[0]) > 0)
    taken = [
        Bbox([x - _MARK, x + _MARK]) for x in (marks - corner) / spans if not np.isnan(x).any()
    ]
    for j in dict.fromkeys((0, len(labels) - 1, *range(1, len(labels) - 1))):
        label, (x, y) = labels[j], places[j]
        width = (max(map(len, label.splitlines())) + 1) / (0.85 * room_of(ax))
        height = _LINE_HEIGHT * (1.3 + label.count("\n"))
        # It goes to either side, and above or below so that the curve does not run through it.
        for to_left, above in ((False, not rises), (True, rises)):
            left = x - _MARK - width if to_left else x + _MARK
            box = Bbox.from_bounds(left, y if above else y - height, width, height)
            if box.x0 > 0 and box.x1 < 1 and not box.count_overlaps(taken):
                break
        else:
            continue
        taken.append(box)
        ax.annotate(
            label,
            tuple(points[j]),
            (-7 if to_left else 7, 4 if above else -4),
            textcoords="offset points",
            ha="right" if to_left else "left",
            va="bottom" if above else "top",
            size="small",
            color="0.2",
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            zorder=1.5,  # over the grey bars, and under the marks
        )


def _rate_labels(weights: np.ndarray, names: list[str]) -> list[str]:
    """Return how much of the second outcome one of the first is worth, at each row of weights."""
    labels = []
    for first, second in weights:
        if first and second:
            labels.append(readable(first / second))
        else:
            labels.append(wrapped(f"{names[0 if first else 1]} only", 20))
    return labels


def tradeoff(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    pair: tuple[str | int, str | int] = (FIRST, SECOND),
    evaluation: Evaluation | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
    groups: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean outcomes that the best rule achieves as the weight moves between two of them.

    Every point is estimated on held-out patients, as in `evaluate`. The numbers along the curve
    are exchange rates: how much of one outcome a unit of the other is worth. Each single arm is
    marked too.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The data that the rule was fitted on.
    pair : two names or positions, default the first two
        The outcomes on the two axes.
    evaluation : Evaluation, optional
        The result of `evaluate` or `validate` for this rule. Without it, `evaluate` is run.
    level : float, default 0.95
        The confidence level of the bars.
    sample_weight, groups : (n,) array, optional
        As they were given to `LogitRule.fit`.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(500).data
    >>> rule = fc.LogitRule().fit(*data)
    >>> fc.plot.tradeoff(rule, *data).get_xlabel()
    'mean y0 (higher is better)'
    """
    schema = fitted_state(rule).schema
    shown = outcome_pair(schema, pair)
    evaluation = evaluation or evaluate(
        rule, X, treatment, outcomes, sample_weight=sample_weight, groups=groups
    )
    if evaluation.outcome_names != schema.outcomes:
        raise ValueError("evaluation is of other outcomes. Pass this rule's, or leave it out.")
    note = f"{note_on(evaluation)} {withheld_note(context_of(evaluation).withheld)}".strip()
    return draw_frontier(axes(ax), evaluation, schema, shown, level, note)


def draw_frontier(
    ax: Axes, evaluation: Evaluation, schema: Schema, shown: list[int], level: float, note: str
) -> Axes:
    """Draw `tradeoff`'s plot for the outcomes at these two positions."""
    context = context_of(evaluation)
    weights, means, errors, skewness = context.frontier
    weights = weights / weights.sum(axis=1, keepdims=True)
    below, above = margins(level, context.dof, errors, skewness)
    curve = np.array([weights, means, means - below, means + above])
    curve = curve[:, ~np.delete(weights, shown, axis=1).any(axis=1)][..., shown]
    weights, means = curve[:2]
    policies = np.array([evaluation.outcomes, *evaluation.interval("outcomes", level)])[..., shown]
    order = np.unique(weights[:, 0], return_index=True)[1]
    ax.plot(*means[order].T, ".-", color="0.45", label="best rule at each rate")
    barred = order[:: max(1, (len(order) - 1) // 4)]
    points: list[tuple[Any, dict[str, Any]]] = [
        (curve[1:, barred], {"fmt": "none", "ecolor": "0.75", "zorder": 1}),
        (policies[:, :1], {"fmt": "o", "color": colour(1), "label": "learned rule"}),
        (policies[:, -1:], {"fmt": "s", "color": colour(0), "label": "standard care"}),
    ]
    first = 1 + len(schema.outcomes)
    for number, name in enumerate(evaluation.policies[first:-1]):
        single, row = number < len(schema.arms), slice(first + number, first + number + 1)
        style: dict[str, Any] = {
            "fmt": _MARKERS[number % len(_MARKERS)],
            "color": "black" if single else colour(2),
            "ecolor": "0.75",
        }
        style |= {
            "mfc": "none",
            "ms": 9,
            "label": f"all {arm_name(schema, number)}" if single else text(name),
        }
        points.append((policies[:, row], style))
    for (centres, *ends), style in points:
        if np.isnan(centres).any():  # withheld
            continue
        bars = np.abs(np.clip(ends, *context.limits[:, shown]) - centres)
        ax.errorbar(centres[:, 0], centres[:, 1], bars[..., 1], bars[..., 0], elinewidth=1, **style)
    names = [text(schema.outcomes[k]) for k in shown]
    scales = context.scales[shown]
    in_own_units = weights[order]
    if scales[1] / scales[0] < _SMALL_RATE and not context.rates_named:
        names.reverse()
        in_own_units = in_own_units[:, ::-1]
    _label_points(
        ax,
        _rate_labels(in_own_units, names),
        means[order],
        policies[0, [0, *range(first, len(evaluation.policies))]],
    )
    x_name, y_name = (f"mean {directed(schema, k)}" for k in shown)
    title = (
        f"cross-fitted, with {100 * level:g}% intervals; numbers are exchange rates, in {names[1]} "
        f"per {names[0]}"
    )
    return finish(ax, x_name, y_name, title, 3, room_of(ax), note)


def draw_overlap(ax: Axes, context: Context) -> None:
    edges = np.linspace(0, 1, context.overlap.shape[2] + 1)
    for arm in range(len(context.arms))[len(context.arms) == 2 :]:
        received, others = 100 * context.overlap[arm]
        ax.stairs(
            received, edges, fill=True, alpha=0.45, color=colour(arm), label=text(context.arms[arm])
        )
        ax.stairs(-others, edges, color=colour(arm))
    ax.axhline(0, color="0.4", linewidth=0.8)
    # One arm's patients can crowd into one bar, which on a linear scale would flatten the other's.
    ax.set_yscale("symlog", linthresh=1, linscale=0.4)
    ax.set_yticks([-100, -10, 0, 10, 100])
    ax.yaxis.set_major_formatter(lambda number, _: f"{abs(number):g}")
    ax.set(xlim=(0, 1), ylim=(-100, 100), ylabel="% of patients")
    ax.set_xlabel("chance of an arm, for those who received it\n(above) and for the others (below)")
    legend = legend_entries(ax, columns=3, room=min(room_of(ax), _BALANCE_ROOM))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small", **legend)


def balance(value: Evaluation, *, ax: Axes | None = None) -> Axes:
    """Draw how alike the arms are before and after weighting, and beneath that their overlap.

    It shows up to 20 covariates, each at its largest difference between two arms. They are those
    that differ most after weighting, and then those that did before.

    Parameters
    ----------
    value : Evaluation
        The result of `evaluate` or `validate`.
    ax : matplotlib Axes, optional
        Where to draw. The overlap goes in an inset below. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(500).data
    >>> value = fc.evaluate(fc.LogitRule().fit(*data), *data)
    >>> len(fc.plot.balance(value).get_yticks())
    5
    """
    require_evaluation(value)
    largest: dict[str, Any] = {}
    for name, _, *gaps in map(dict.values, records(value.balance)):
        if not np.isnan(gaps).any():
            largest[name] = np.maximum(largest.get(name, 0), np.abs(gaps))
    by_after = sorted(largest, key=lambda name: -largest[name][1])
    others = sorted(by_after[_WORST_AFTER:], key=lambda name: -largest[name][0])
    left_out = set(others[_MOST_COVARIATES - _WORST_AFTER :])
    names = [name for name in by_after if name not in left_out]
    labels = [wrapped(text(name), 32) for name in names]
    n_lines = max((1 + label.count("\n") for label in labels), default=1) * len(labels)
    before, after = np.reshape([largest[name] for name in names], (-1, 2)).T
    if ax is None:
        figure = axes(None, height=4.5 + 0.17 * n_lines).figure
        figure.clear()
        ax, below = figure.subplots(2, height_ratios=[5 + n_lines, 9])
    else:
        below = ax.inset_axes((0, -0.8, 1, 0.4))
    places = np.arange(len(names))
    ax.hlines(places, after, before, color="0.85", zorder=0)
    ax.plot(before, places, "o", mfc="none", color=colour(1), label="before")
    ax.plot(after, places, "o", color=colour(0), label="after weighting")
    ax.axvline(0.1, color="0.6", linestyle=":", label="0.1")
    ax.set_yticks(places, labels, size="small")
    ax.set(xlim=(0, None), ylim=(len(names) - 0.4, -0.6))
    draw_overlap(below, context_of(value))
    title = f"{len(names)} of {len(largest)}, the worst after weighting first" if left_out else None
    axis_name = "standardised difference between arms"
    return finish(ax, axis_name, "", title, 3, _BALANCE_ROOM, _whose(value))

"""Plots of the outcomes: as observed, and as each patient's effects."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fastcomp._data.cohort import Schema
from fastcomp._data.encoding import locate
from fastcomp._data.reading import UserData
from fastcomp._data.subgroups import Split, split_by
from fastcomp._estimator import Rule
from fastcomp._runtime.arrays import Bools
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import listing
from fastcomp._runtime.evidence import critical_value
from fastcomp.inference._inputs import apply_rule
from fastcomp.plot._style import (
    FIRST,
    SECOND,
    arm_name,
    axes,
    colour,
    directed,
    finish,
    name_ticks,
    outcome_pair,
    outcome_position,
    overlap_note,
    text,
    withheld_note,
)
from fastcomp.plot._survival import draw_curves

_MOST_LEVEL_COUNTS = 6  # more labels than this must stand upright, or they would overprint
_INCHES_FOR_A_CELL = 0.22


def _later_arm(schema: Schema, arm: Any) -> int:
    later = schema.arm_labels(np.arange(len(schema.arms))).tolist()[1:]
    if arm is not None and arm not in later:
        raise ValueError(f"arm must be one of {listing(later, 12)}, to set against the first.")
    return 1 if arm is None else 1 + later.index(arm)


def _size_and_opacity(n_points: int) -> tuple[float, float]:
    return (22, 0.8) if n_points < 1000 else (9, 0.35)


@serial_blas()
def contrasts(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    pair: tuple[str | int, str | int] = (FIRST, SECOND),
    arm: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each patient's estimated benefit on two outcomes, marked by the arm that they received.

    The line is where the rule changes arm. If clinicians follow the weights, the marks change near
    it. It is drawn at the median weights, and with any other outcomes' benefits at their means.
    Withheld weights have no line.

    With more than two arms no one line divides them. Each patient then has a point for every later
    arm against the first, and the line is where an arm and the first are equally good.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The data that the rule was fitted on.
    pair : two names or positions, default the first two
        The outcomes on the two axes.
    arm : label, optional
        With more than two arms, one to set against the first alone. By default all are drawn.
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
    >>> fc.plot.contrasts(rule, *data).get_xlabel()
    'benefit in y0 of arm 1 over arm 0'
    """
    applied = apply_rule(rule, UserData(X, treatment, outcomes), sampling_matters=False)
    analysis, fitted, cohort = applied.analysis, applied.fitted, applied.analysis.cohort
    schema, received = fitted.schema, cohort.arms
    shown, later, ax = outcome_pair(schema, pair), _later_arm(schema, arm), axes(ax)
    effects = analysis.predictions.contrasts[:, later - 1] * fitted.policy.scales
    size, alpha = _size_and_opacity(len(effects))
    every = arm is None and len(schema.arms) > 2
    for each in range(1, len(schema.arms)) if every else ():
        own = analysis.predictions.contrasts[cohort.could_have(0, each), each - 1]
        x, y = (own * fitted.policy.scales)[:, shown].T
        ax.scatter(x, y, size / 2, colour(each), alpha=alpha, lw=0, label=arm_name(schema, each))
    if every:  # so that the line is in sight
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
    for each in () if every else (0, later):
        x, y = effects[(received == each) & cohort.could_have(0, later)][:, shown].T
        size, alpha = _size_and_opacity(len(x))
        # Rings and crosses both show where patients coincide.
        style: Any = {"marker": "+", "c": colour(each)} if each else {"fc": "none", "ec": colour(0)}
        style["zorder"] = 2 - len(x) / len(effects)  # the smaller arm goes on top
        label = f"received {arm_name(schema, each)}"
        ax.scatter(x, y, size, alpha=alpha, lw=0.8, label=label, **style)
    limits, own = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}, fitted.weight_quartiles[1, 1]
    normal = own[shown]
    scales = fitted.policy.scales[shown]
    offset = np.delete(own * effects.mean(axis=0), shown).sum()
    if normal.any() and not applied.withheld:
        foot = -offset * normal * scales**2 / np.sum((normal * scales) ** 2)
        along = np.array([normal[1], -normal[0]]) * scales.prod() / (normal @ scales)
        exact = fitted.policy.constant and len(schema.outcomes) == 2
        label = "the rule's boundary" if exact else "typical boundary"
        if len(schema.arms) > 2:
            label = f"{'as' if exact else 'typically as'} good as {arm_name(schema, 0)}"
        corners = np.array(list(itertools.product(*limits.values()))) @ normal
        if not corners.min() <= -offset <= corners.max():
            label += ", out of view"
        ax.axline(
            tuple(foot),
            tuple(foot + along),
            color="black",
            label=label,
        )
    for draw_zero in (ax.axhline, ax.axvline):
        draw_zero(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(**limits)
    whose = "" if every else f" of {arm_name(schema, later)}"
    x_name, y_name = (
        f"benefit in {text(schema.outcomes[k])}{whose} over {arm_name(schema, 0)}" for k in shown
    )
    title = None if cohort.allowed is None else "for patients who may have both arms"
    note = f"{withheld_note(applied.withheld)} {overlap_note(fitted)}".strip()
    return finish(ax, x_name, y_name, title, columns=3, note=note)


def _draw_rates(ax: Axes, places: np.ndarray, events: list[Bools], label: str, shade: str) -> None:
    """With Wilson's interval, which stays honest where there are no events."""
    counts, z = np.array([len(each) or np.nan for each in events]), critical_value(0.95)
    rates = np.array([each.sum() for each in events]) / counts
    centres = (rates * counts + z**2 / 2) / (counts + z**2)
    half = z * np.sqrt(rates * (1 - rates) * counts + z**2 / 4) / (counts + z**2)
    bars = np.abs([rates - centres + half, centres + half - rates])
    ax.errorbar(places, 100 * rates, 100 * bars, fmt="o", color=shade, label=label, capsize=3)


def _label_counts(
    ax: Axes, places: np.ndarray, cells: list[np.ndarray], ceiling: float | None, upright: bool
) -> None:
    for place, cell in zip(places, cells, strict=True):
        parts = [f"n={len(cell):,}"]
        if ceiling is not None and len(cell):
            parts.insert(0, f"{np.mean(cell == ceiling):.0%} at {ceiling:g}")
        ax.text(
            place,
            0.01,
            ", ".join(parts[::-1]) if upright else "\n".join(parts),
            transform=ax.get_xaxis_transform(),
            rotation=90 if upright else 0,
            ha="center",
            va="bottom",
            size="x-small",
        )


def outcomes_by_arm(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    outcome: str | int = FIRST,
    by: str | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an outcome as it was observed in each arm, with no adjustment and no sample weights.

    An outcome with two values is drawn as the rate of the higher, with a 95% interval. Others are
    boxes, whose whiskers reach the 5th and 95th percentiles, with a diamond at the mean. Under each
    is its number of patients, and the share at the outcome's greatest value if that is common.
    Patients who lack the outcome are left out.

    A `Survival` is drawn up to its horizon: as Kaplan-Meier curves of survival, or as curves of
    cumulative incidence if it has a cause or is a risk.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The data that the rule was fitted on.
    outcome : str or int, default the first
        The outcome, by name or position.
    by : str or int, optional
        A covariate. Patients are split by its levels, or into its thirds.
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
    >>> fc.plot.outcomes_by_arm(rule, *data, by=0).get_ylabel()
    'y0 (higher is better)'
    """
    applied = apply_rule(rule, UserData(X, treatment, outcomes), sampling_matters=False)
    cohort = applied.analysis.cohort
    observed = "as sampled, unweighted" if applied.fitted.training.sampling[0] else "as observed"
    schema = cohort.schema
    split = Split("", {"all patients": np.ones(len(cohort.X), dtype=bool)})
    if by is not None:
        split = split_by(cohort, locate([by], schema.encoder.names, "The covariate")[0])
    k = outcome_position(schema, outcome)
    if schema.endpoint(k):
        return draw_curves(axes(ax), cohort, k, split, observed)
    name = text(split.column)
    subgroups = split.subgroups
    n_cells = len(subgroups) * cohort.n_arms
    upright = n_cells > _MOST_LEVEL_COUNTS
    ax = axes(ax, width=max(6.4, 1 + _INCHES_FOR_A_CELL * n_cells), height=5.6 if upright else 4.8)
    width, recorded = 0.8 / cohort.n_arms, cohort.has_outcome(k)
    values = np.unique(cohort.outcomes[recorded, k])
    ceiling = len(values) > 2 and np.mean(cohort.outcomes[recorded, k] == values[-1]) > 0.25
    for arm in range(cohort.n_arms):
        members = recorded & (cohort.arms == arm)
        cells = [cohort.outcomes[rows & members, k] for rows in subgroups.values()]
        places = np.arange(len(cells)) + width * (arm - (cohort.n_arms - 1) / 2)
        _label_counts(ax, places, cells, values[-1] if ceiling else None, upright)
        if len(values) == 2:
            _draw_rates(
                ax,
                places,
                [cell == values[1] for cell in cells],
                arm_name(schema, arm),
                colour(arm),
            )
            continue
        boxes = ax.boxplot(
            cells,
            positions=places,
            widths=0.85 * width,
            whis=(5, 95),
            showfliers=False,
            showmeans=True,
            meanprops={"marker": "D", "mfc": "white", "mec": "black", "ms": 5},
            patch_artist=True,
            boxprops={"facecolor": colour(arm), "alpha": 0.7},
            medianprops={"color": "black"},
        )
        boxes["boxes"][0].set_label(arm_name(schema, arm))
    name_ticks(ax, [text(label) for label in subgroups])
    ax.set_xlim(-0.6, len(subgroups) - 0.4)
    low, high = ax.get_ylim()
    room_for_counts = (0.14 if ceiling else 0.08) * (3 if upright else 1)
    ax.set_ylim(low - room_for_counts * (high - low), high)
    if len(values) == 2:
        better = "higher" if schema.signs[k] > 0 else "lower"
        rate = f"% with {text(schema.outcomes[k])} = {values[1]:g} ({better} is better)"
        return finish(ax, name, rate, f"{observed}, with 95% intervals", 4)
    return finish(
        ax, name, directed(schema, k), f"{observed}; whiskers from 5% to 95%; diamonds are means", 4
    )

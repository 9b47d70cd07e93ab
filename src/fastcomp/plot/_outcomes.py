"""Plots of the outcomes: as observed, as effects, and as what each rule would achieve."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fastcomp._choice.intervals import critical_value
from fastcomp._data.cohort import Cohort, Schema
from fastcomp._data.encoding import locate_pair
from fastcomp._data.reading import UserData
from fastcomp._estimator import Rule
from fastcomp._runtime.arrays import Bools
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import listing
from fastcomp.inference import Evaluation, evaluate
from fastcomp.inference._inputs import apply_rule, fitted_state
from fastcomp.plot._style import (
    FIRST,
    SECOND,
    arm_name,
    axes,
    colour,
    covariate,
    directed,
    finish,
    name_ticks,
    outcome_position,
    text,
)


def _pair(schema: Schema, pair: tuple[str | int, str | int]) -> list[int]:
    if isinstance(pair, str) or len(pair) != 2:
        raise ValueError(f"pair must name two different outcomes, not {pair!r}.")
    return list(locate_pair(*pair, schema.outcomes))


def _later_arm(schema: Schema, arm: Any) -> int:
    later = schema.arm_labels(np.arange(len(schema.arms))).tolist()[1:]
    if arm is not None and arm not in later:
        raise ValueError(f"arm must be one of {listing(later, 12)}, to set against the first.")
    return 1 if arm is None else 1 + later.index(arm)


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

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The data that the rule was fitted on.
    pair : two names or positions, default the first two
        The outcomes on the two axes.
    arm : label, optional
        With more than two arms, the one to set against the first. The default is the second.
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
    analysis = apply_rule(rule, UserData(X, treatment, outcomes), sampling_matters=False)
    fitted = rule._fitted
    schema, received = fitted.schema, analysis.cohort.arms
    shown, later, ax = _pair(schema, pair), _later_arm(schema, arm), axes(ax)
    effects = analysis.predictions.contrasts[:, later - 1] * fitted.policy.scales
    size, alpha = (22, 0.7) if len(effects) < 2000 else (9, 0.35)
    for each in (0, later):
        x, y = effects[received == each][:, shown].T
        # Rings and crosses both show where patients coincide.
        style: Any = {"marker": "+", "c": colour(each)} if each else {"fc": "none", "ec": colour(0)}
        ax.scatter(
            x, y, size, alpha=alpha, lw=0.7, label=f"received {arm_name(schema, each)}", **style
        )
    limits, own = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}, fitted.weight_quartiles[1, 1]
    normal = own[shown]
    scales = fitted.policy.scales[shown]
    offset = np.delete(own * effects.mean(axis=0), shown).sum()
    if normal.any():
        foot = -offset * normal * scales**2 / np.sum((normal * scales) ** 2)
        along = np.array([normal[1], -normal[0]]) * scales.prod() / (normal @ scales)
        exact = fitted.policy.constant and len(schema.outcomes) == 2
        ax.axline(
            tuple(foot),
            tuple(foot + along),
            color="black",
            label="the rule's boundary" if exact else "typical boundary",
        )
    for draw_zero in (ax.axhline, ax.axvline):
        draw_zero(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(**limits)
    x_name, y_name = (
        f"benefit in {text(schema.outcomes[k])} of {arm_name(schema, later)} over "
        f"{arm_name(schema, 0)}"
        for k in shown
    )
    return finish(ax, x_name, y_name)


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

    Every point is estimated on held-out patients, as in `evaluate`, and has error bars.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The data that the rule was fitted on.
    pair : two names or positions, default the first two
        The outcomes on the two axes.
    evaluation : Evaluation, optional
        The result of `evaluate` for this rule. Without it, `evaluate` is run.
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
    shown = _pair(schema, pair)
    evaluation = evaluation or evaluate(
        rule, X, treatment, outcomes, sample_weight=sample_weight, groups=groups
    )
    if evaluation.outcome_names != schema.outcomes:
        raise ValueError("evaluation is of other outcomes. Pass this rule's, or leave it out.")
    z = critical_value(level, evaluation._freedom)
    on_edge = ~np.delete(evaluation._curve[0], shown, axis=1).any(axis=1)
    weights, means, errors = evaluation._curve[:, on_edge][..., shown]
    order, ax = np.unique(weights[:, 0], return_index=True)[1], axes(ax)
    ax.plot(*means[order].T, ".-", color="0.45", label="best rule at each constant weight")
    barred = order[:: max(1, (len(order) - 1) // 4)]
    points: list[tuple[Any, Any, dict[str, Any]]] = [
        (means[barred], errors[barred], {"fmt": "none", "ecolor": "0.75", "zorder": 1}),
        (
            evaluation.outcomes[:1, shown],
            evaluation.outcomes_se[:1, shown],
            {"fmt": "o", "color": colour(1), "label": "learned rule"},
        ),
        (
            evaluation.outcomes[-1:, shown],
            evaluation.outcomes_se[-1:, shown],
            {"fmt": "s", "color": colour(0), "label": "standard care"},
        ),
    ]
    for centres, spreads, style in points:
        bars = np.abs(
            np.clip([centres - z * spreads, centres + z * spreads], *evaluation._limits[:, shown])
            - centres
        )
        ax.errorbar(centres[:, 0], centres[:, 1], bars[..., 1], bars[..., 0], elinewidth=1, **style)
    x_name, y_name = (f"mean {directed(schema, k)}" for k in shown)
    return finish(ax, x_name, y_name, f"held out, with {100 * level:g}% intervals")


def _subgroups(cohort: Cohort, by: str | int | None) -> tuple[str, dict[str, Bools]]:
    if by is None:
        return "", {"all patients": np.ones(len(cohort.X), dtype=bool)}
    source, values, levels = covariate(cohort, by)
    name = text(cohort.schema.encoder.names[source])
    gaps = np.isnan(values)
    if levels:
        subgroups = {text(level): values == rank for rank, level in enumerate(levels)}
    elif len(distinct := np.unique(values[~gaps])) <= 6:
        subgroups = {f"{value:g}": values == value for value in distinct}
    else:
        third = np.searchsorted(np.nanquantile(values, [1 / 3, 2 / 3]), values)
        members = [(third == number) & ~gaps for number in np.unique(third[~gaps])]
        subgroups = {f"{values[m].min():.3g} to {values[m].max():.3g}": m for m in members}
    return name, subgroups | {"(missing)": gaps} if gaps.any() else subgroups


def _draw_rates(ax: Axes, places: np.ndarray, events: list[Bools], label: str, shade: str) -> None:
    """With Wilson's interval, which stays honest where there are no events."""
    counts, z = np.array([len(each) or np.nan for each in events]), critical_value(0.95)
    rates = np.array([each.sum() for each in events]) / counts
    centres = (rates * counts + z**2 / 2) / (counts + z**2)
    half = z * np.sqrt(rates * (1 - rates) * counts + z**2 / 4) / (counts + z**2)
    bars = np.abs([rates - centres + half, centres + half - rates])
    ax.errorbar(places, 100 * rates, 100 * bars, fmt="o", color=shade, label=label, capsize=3)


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
    boxes, whose whiskers reach the 5th and 95th percentiles.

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
    cohort = apply_rule(rule, UserData(X, treatment, outcomes), sampling_matters=False).cohort
    schema, (name, subgroups), ax = cohort.schema, _subgroups(cohort, by), axes(ax)
    k, width = outcome_position(schema, outcome), 0.8 / cohort.n_arms
    values = np.unique(cohort.outcomes[:, k])
    for arm in range(cohort.n_arms):
        cells = [cohort.outcomes[rows & (cohort.arms == arm), k] for rows in subgroups.values()]
        places = np.arange(len(cells)) + width * (arm - (cohort.n_arms - 1) / 2)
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
            patch_artist=True,
            boxprops={"facecolor": colour(arm), "alpha": 0.7},
            medianprops={"color": "black"},
        )
        boxes["boxes"][0].set_label(arm_name(schema, arm))
    name_ticks(ax, list(subgroups))
    ax.set_xlim(-0.6, len(subgroups) - 0.4)
    if len(values) == 2:
        better = "higher" if schema.signs[k] > 0 else "lower"
        rate = f"% with {text(schema.outcomes[k])} = {values[1]:g} ({better} is better)"
        return finish(ax, name, rate, "as observed, with 95% intervals", 4)
    return finish(ax, name, directed(schema, k), "as observed; whiskers from 5% to 95%", 4)

"""Plots of the weights: their likelihood, how they vary, and the chains that sampled them."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fastcomp import inference
from fastcomp._choice.fitted import FittedRule
from fastcomp._data.encoding import Position
from fastcomp._data.reading import UserData
from fastcomp._estimator import Rule, fitted_state
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import Finding
from fastcomp.inference import Bootstrap
from fastcomp.inference._inputs import apply_rule
from fastcomp.plot._style import (
    FIRST,
    axes,
    colour,
    covariate,
    finish,
    name_ticks,
    only_words,
    outcome_position,
    text,
    wrapped,
)

_POINTS = 201
_UNTOLD = 0.9  # an interval this wide leaves a weight as good as unknown
_WHOLE_RANGE = -0.02, 1.02


def _draws(rule: Rule, data: UserData, given: Bootstrap | None) -> Bootstrap:
    if given is None:
        return inference.bootstrap(
            rule, *data[:3], sample_weight=data.sample_weight, groups=data.groups, n_draws=99
        )
    if not np.array_equal(given._fitted.theta, fitted_state(rule).theta):
        raise ValueError("bootstrap was drawn for another rule. Pass this rule's, or leave it out.")
    return given


def _kind(fitted: FittedRule) -> str:
    if fitted.settings.limit:
        return "implied by the limit"
    return "stated weight" if fitted.settings.stated else "estimate"


def _axis_name(rule: Rule, k: int) -> str:
    return f"standardised weight of {text(rule.outcome_names_[k])}"


def _withheld(ax: Axes, reason: Finding) -> Axes:
    return only_words(ax, wrapped(f"The weights are withheld. {reason.message}", 66))


@serial_blas()
def profile_likelihood(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    outcome: str | int = FIRST,
    bootstrap: Bootstrap | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
    groups: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how well each constant weight fits clinicians' choices, with the weight's interval.

    The curve takes the outcome models as known. The interval allows for their error, so it can be
    far wider than the peak. With three or more outcomes, the others keep their proportions.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The data that the rule was fitted on.
    outcome : str or int, default the first
        The outcome, by name or position.
    bootstrap : Bootstrap, optional
        The rule's draws. Without them, 99 are made.
    level : float, default 0.95
        The confidence level.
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
    >>> fc.plot.profile_likelihood(rule, *data).get_xlabel()
    'standardised weight of y0'
    """
    data = UserData(X, treatment, outcomes, sample_weight, groups)
    applied = apply_rule(rule, data, sampling_matters=bootstrap is None)
    analysis, fitted = applied.analysis, applied.fitted
    k, estimate = outcome_position(fitted.schema, outcome), fitted.weight_quartiles[0, 1]
    shares = np.sort(np.append(np.linspace(0, 1, _POINTS), estimate[k]))
    others = np.delete(estimate, k) + 1e-300
    grid = np.insert(np.outer(1 - shares, others / others.sum()), k, shares, axis=1)
    ax, whose = axes(ax), "" if fitted.policy.constant else ", median patient"
    if applied.withheld:  # the curve's peak would be the estimate
        return _withheld(ax, applied.withheld)
    ax.plot(shares, fitted.choice.profile(analysis, grid), color=colour(0))
    ax.axvline(estimate[k], color="black", linestyle="--", label=_kind(fitted) + whose)
    if not fitted.settings.stated:
        low, high = _draws(rule, data, bootstrap).interval("standardised weights", level)
        whole = " (all)" * bool(low[k] == 0 and high[k] == 1)
        ax.axvspan(
            low[k],
            high[k],
            color=colour(0),
            alpha=0.15,
            lw=0,
            label=f"{100 * level:g}% interval{whole}",
        )
    ax.set_xlim(_WHOLE_RANGE)
    return finish(ax, _axis_name(rule, k), "log-likelihood at that constant weight")


@serial_blas()
def weights(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    along: str | int = FIRST,
    outcome: str | int = FIRST,
    bootstrap: Bootstrap | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
    groups: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one outcome's weight along a covariate, with the other covariates at their means.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The data that the rule was fitted on.
    along : str or int, default the first
        The covariate, by name or position.
    outcome : str or int, default the first
        The outcome, by name or position.
    bootstrap : Bootstrap, optional
        The rule's draws. Without them, 99 are made.
    level : float, default 0.95
        The confidence level.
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
    >>> rule = fc.LogitRule(utility=[2]).fit(*data)
    >>> fc.plot.weights(rule, *data, along=2).get_xlabel()
    'x2'
    """
    data = UserData(X, treatment, outcomes, sample_weight, groups)
    applied = apply_rule(rule, data, sampling_matters=False)
    cohort, fitted = applied.analysis.cohort, applied.fitted
    k, (source, values, levels) = outcome_position(fitted.schema, outcome), covariate(cohort, along)
    if applied.withheld:
        return _withheld(axes(ax), applied.withheld)
    encoder = fitted.schema.encoder
    ranks = list(encoder.ranks_in_order(source))
    points = np.array(ranks) if levels else np.unique(values[~np.isnan(values)])
    discrete = bool(levels) or len(points) <= 6
    points = points if discrete else np.linspace(points[0], points[-1], 60)
    patients = np.tile(cohort.mean(cohort.X), (len(points), 1))
    patients[:, encoder.select([Position(source)], "along")] = 0  # so that it is not missing
    patients[:, encoder.own_features(source)] = (
        np.eye(len(points))[ranks, 1:] if levels else points[:, None]
    )
    middle = fitted.policy.weights(Designs(patients), fitted.settings)[:, k]
    ax, places = axes(ax), np.arange(len(points)) if discrete else points
    line: dict[str, Any] = {"color": colour(0), "label": _kind(fitted), "linewidth": 1.5}
    if not fitted.settings.stated:
        ones = np.ones(len(rule.weights_))
        low, high = _draws(rule, data, bootstrap)._weight_ends(patients, level, ones)[..., k]
        band: dict[str, Any] = {
            "color": colour(0),
            "label": f"{100 * level:g}% interval at each point",
        }
        if discrete:
            ax.vlines(places, low, high, alpha=0.3, linewidth=8, **band)
        else:
            ax.fill_between(places, low, high, alpha=0.2, linewidth=0, **band)
        if np.median(high - low) > _UNTOLD:
            line = {"color": "0.6", "label": "this weight is not identified", "linewidth": 0.8}
            line |= {"linestyle": ":", "mfc": "none"}
    if discrete:
        line |= {"marker": "o", "linestyle": ""}
        ax.plot(places, middle, **line)
        name_ticks(
            ax, [text(levels[rank]) for rank in ranks] if levels else [f"{x:g}" for x in points]
        )
        ax.set_xlim(-0.5, len(points) - 0.5)
    else:
        ax.plot(places, middle, **line)
    ax.set_ylim(_WHOLE_RANGE)
    return finish(ax, text(fitted.schema.encoder.names[source]), _axis_name(rule, k))


def traces(rule: Rule, *, outcome: str | int = FIRST, ax: Axes | None = None) -> Axes:
    """Draw each Markov chain's samples of one outcome's weight, for the average patient.

    Chains that have converged overlap, and none wanders off for long.

    Parameters
    ----------
    rule : CompositeRule
        A rule whose weights were sampled by chains.
    outcome : str or int, default the first
        The outcome, by name or position.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> rule = fc.CompositeRule().fit(*fc.study.patient_specific(500).data)
    >>> len(fc.plot.traces(rule).lines)
    4
    """
    fitted = fitted_state(rule)
    if (mixed := fitted.choice.chains()) is None:
        raise ValueError(
            "This rule has no traces. Only CompositeRule runs chains, and it keeps their samples "
            'for method="joint", or for a posterior with patient-specific weights or three '
            "outcomes."
        )
    k, ax, (count, rhat) = outcome_position(fitted.schema, outcome), axes(ax), mixed
    if fitted.withheld:
        return _withheld(ax, fitted.withheld)
    odds = np.exp(np.pad(fitted.policy.samples[:, :, 0], ((0, 0), (0, 1))))
    for number, chain in enumerate((odds[:, k] / odds.sum(axis=1)).reshape(count, -1)):
        label = f"chain {number + 1}" if number < 8 else None
        ax.plot(chain, linewidth=0.7, alpha=0.8, color=colour(number), label=label)
    return finish(
        ax, "kept sample", f"{_axis_name(rule, k)}, average patient", f"R-hat {rhat:.3f}", 4
    )

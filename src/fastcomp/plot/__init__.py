"""Plots of a fitted rule. Each takes matplotlib axes as `ax`, or makes some, and returns them."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Analysis
from fastcomp._choice.policy import Predictions
from fastcomp._data.cohort import Cohort
from fastcomp._data.encoding import locate
from fastcomp._engine.interface import decision_values
from fastcomp._engine.weights import user_weights
from fastcomp._estimator import Rule
from fastcomp._outcomes.basis import Designs
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.limits import simplex_grid
from fastcomp.inference import Bootstrap
from fastcomp.inference._inputs import apply_rule

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("fastcomp.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["contrasts", "outcomes_by_arm", "profile_likelihood", "traces", "tradeoff", "weights"]

_ARM_COLOURS = "#0072B2", "#D55E00"  # apart for colour-blind readers too
_POINTS = 201


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _text(label: Any) -> str:
    """A user's name, which matplotlib would read as mathematics or hide from the legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


@serial_blas()
def _view(rule: Rule, *data: Any) -> tuple[FittedRule, Cohort, Predictions]:
    analysis = apply_rule(rule, *data)
    return rule._fitted, analysis.cohort, analysis.predictions


def _outcome(fitted: FittedRule, outcome: str | int) -> int:
    return locate([outcome], fitted.schema.outcomes, "outcome")[0]


def _pair(fitted: FittedRule, pair: tuple[str | int, str | int]) -> list[int]:
    positions = [_outcome(fitted, outcome) for outcome in pair]
    if len(positions) != 2 or positions[0] == positions[1]:
        raise ValueError(f"pair must name two different outcomes, not {pair!r}.")
    return positions


def _directed(fitted: FittedRule, k: int) -> str:
    better = "higher" if fitted.schema.signs[k] > 0 else "lower"
    return f"{_text(fitted.schema.outcomes[k])} ({better} is better)"


def _covariate(fitted: FittedRule, cohort: Cohort, name: str | int) -> tuple[str, Floats, Any]:
    """Its name, its values (ranks, if it is categorical) and its levels or None."""
    encoder = fitted.schema.encoder
    source = locate([name], encoder.names, "The covariate")[0]
    columns, levels = cohort.X[:, encoder.select([name], "The covariate")], encoder.levels[source]
    return _text(encoder.names[source]), columns @ np.arange(1, 1 + columns.shape[1]), levels


def profile_likelihood(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    outcome: str | int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The profile log-likelihood over one outcome's constant weight.

    Points are evenly spaced for outcomes of equal spread, and labelled in the outcomes' own units.
    With three or more outcomes, the others keep their estimated proportions.
    """
    fitted, cohort, predictions = _view(rule, X, treatment, outcomes)
    k, model, options = _outcome(fitted, outcome), fitted.policy, fitted.settings
    estimate = predictions.weights.mean(axis=0)
    shares = np.sort(np.append(np.linspace(0, 1, _POINTS), estimate[k]))
    others = np.delete(estimate, k) + 1e-300
    grid = np.insert(np.outer(1 - shares, others / others.sum()), k, shares, axis=1)
    logliks = fitted.choice.profile(Analysis(cohort, options, predictions, fitted.choice), grid)
    ax, own = _axes(ax), user_weights(grid, model.scales)[:, k]
    ax.plot(own, logliks, drawstyle="steps-mid", color=_ARM_COLOURS[0])
    label = "estimate" if model.constant else "mean estimate"
    ax.axvline(fitted.training.weights[k], color="black", linestyle="--", label=label)
    if model.scales.max() > 20 * model.scales.min():  # the curve would hug one edge
        ax.set_xscale("logit")
        ax.set_xlim(own[own > 0].min(), own[own < 1].max())
    ax.set(
        xlabel=f"constant weight of {_text(fitted.schema.outcomes[k])}",
        ylabel="profile log-likelihood",
    )
    ax.legend()
    return ax


def contrasts(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    pair: tuple[str | int, str | int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Patients in the plane of two contrasts, by arm received, with the decision boundary.

    The boundary is drawn at the mean weights, and with any other contrasts at their means.
    """
    fitted, cohort, predictions = _view(rule, X, treatment, outcomes)
    shown, schema, ax = _pair(fitted, pair), fitted.schema, _axes(ax)
    effects = predictions.contrasts[:, 0] * fitted.policy.scales
    size, alpha = (24, 0.8) if len(effects) < 2000 else (10, 0.4)
    for arm, (label, colour) in enumerate(zip(schema.arms, _ARM_COLOURS, strict=True)):
        x, y = effects[cohort.arms == arm][:, shown].T
        # Rings and crosses both show where patients coincide.
        style: Any = {"marker": "+", "c": colour} if arm else {"fc": "none", "ec": colour}
        ax.scatter(x, y, size, alpha=alpha, lw=0.7, label=f"received {_text(label)}", **style)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    normal, scales = fitted.training.weights[shown], fitted.policy.scales[shown]
    offset = np.delete(fitted.training.weights * effects.mean(axis=0), shown).sum()
    exact = fitted.policy.constant and len(schema.outcomes) == 2
    if normal.any():
        foot = -offset * normal / (normal @ normal)
        along = np.array([normal[1], -normal[0]]) * scales.prod() / (normal @ scales)
        label = "decision boundary" if exact else "boundary at the mean weights"
        ax.axline(tuple(foot), tuple(foot + along), color="black", label=label)
    for draw_zero in (ax.axhline, ax.axvline):
        draw_zero(0, color="0.8", linewidth=0.8, zorder=0)
    x_name, y_name = (
        f"benefit of {_text(schema.arms[1])} on {_text(schema.outcomes[k])}" for k in shown
    )
    ax.set(xlabel=x_name, ylabel=y_name, **limits)
    ax.legend(loc="upper right" if len(effects) > 20_000 else "best")
    return ax


def tradeoff(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    pair: tuple[str | int, str | int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Mean outcomes as the weight moves between two of them, with the rule and standard care.

    The curve and the rule are the outcome model's predictions; `evaluate` gives held-out values.
    """
    fitted, cohort, predictions = _view(rule, X, treatment, outcomes)
    shown, ax = _pair(fitted, pair), _axes(ax)
    means = (
        fitted.policy.outcomes.means(predictions.designs)
        * fitted.policy.scales
        * fitted.schema.signs
    )
    untreated, gains = means[:, 0, shown].mean(axis=0), (means[:, 1] - means[:, 0])[:, shown]
    rules = (
        decision_values(w, predictions.contrasts[:, 0][:, shown]) >= 0
        for w in simplex_grid(_POINTS, 2, 1)
    )
    curve = np.array([untreated + treat @ gains / len(gains) for treat in rules])
    ax.plot(*curve.T, color="0.4", label="best rule at each constant weight")
    learned = untreated + predictions.recommended @ gains / len(gains)
    ax.plot(*learned, "o", color=_ARM_COLOURS[1], label="learned rule")
    ax.plot(
        *cohort.outcomes[:, shown].mean(axis=0), "s", color=_ARM_COLOURS[0], label="standard care"
    )
    ax.set(
        xlabel=f"mean {_directed(fitted, shown[0])}", ylabel=f"mean {_directed(fitted, shown[1])}"
    )
    ax.legend()
    return ax


def weights(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    along: str | int = 0,
    outcome: str | int = 0,
    bootstrap: Bootstrap | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """One outcome's weight along a covariate, the others at their means, with a pointwise band.

    The band comes from `bootstrap`; without one, 199 draws are made.
    """
    from fastcomp.inference import bootstrap as draw

    fitted, cohort, _ = _view(rule, X, treatment, outcomes)
    k, (name, values, levels) = _outcome(fitted, outcome), _covariate(fitted, cohort, along)
    if bootstrap is None:
        bootstrap = draw(rule, X, treatment, outcomes, n_draws=199)
    elif not np.array_equal(bootstrap._fitted.theta, fitted.theta):
        raise ValueError("bootstrap was drawn for another rule. Pass this rule's, or leave it out.")
    points = np.arange(len(levels)) if levels else np.linspace(values.min(), values.max(), 60)
    patients = np.tile(cohort.X.mean(axis=0), (len(points), 1))
    own = fitted.schema.encoder.select([along], "along")
    patients[:, own] = np.eye(len(points))[:, 1:] if levels else points[:, None]
    middle = fitted.policy.predict(Designs(patients), fitted.settings).user_weights[:, k]
    low, high = (end[:, k] for end in bootstrap._encoded_weight_interval(patients, level))
    ax, band = _axes(ax), f"{100 * level:g}% pointwise interval"
    if levels:
        ax.vlines(points, low, high, color=_ARM_COLOURS[0], alpha=0.3, linewidth=8, label=band)
        ax.set_xticks(points, [_text(level) for level in levels])
        ax.margins(0.3)
    else:
        ax.fill_between(
            points, low, high, color=_ARM_COLOURS[0], alpha=0.2, linewidth=0, label=band
        )
    ax.plot(points, middle, "o" if levels else "-", color=_ARM_COLOURS[0], label="estimate")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel=name, ylabel=f"weight of {_text(fitted.schema.outcomes[k])}")
    ax.legend()
    return ax


def traces(rule: Rule, *, outcome: str | int = 0, ax: Axes | None = None) -> Axes:
    """Each posterior chain's kept samples of one outcome's weight, for the mean patient."""
    fitted = rule._fitted
    if (mixed := fitted.choice.chains()) is None:
        raise ValueError(
            'This rule has no traces: only method="posterior" keeps samples, and only where the '
            "weights are patient-specific or there are three or more outcomes."
        )
    k, ax = _outcome(fitted, outcome), _axes(ax)
    odds = np.exp(np.pad(fitted.policy.samples[:, :, 0], ((0, 0), (0, 1))))
    chains = user_weights(odds, fitted.policy.scales)[:, k].reshape(mixed[0], -1)
    for number, chain in enumerate(chains, 1):
        ax.plot(chain, linewidth=0.9, label=f"chain {number}")
    ax.set(
        xlabel="kept sample", ylabel=f"weight of {_text(fitted.schema.outcomes[k])}, mean patient"
    )
    ax.margins(y=0.35)  # room for the legend
    ax.legend(loc="upper center", ncols=2, fontsize="small", title=f"split R-hat {mixed[1]:.2f}")
    return ax


def outcomes_by_arm(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    outcome: str | int = 0,
    by: str | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Box plots of an outcome by arm received, within levels or thirds of the covariate `by`."""
    fitted, cohort, _ = _view(rule, X, treatment, outcomes)
    k, name, groups = (
        _outcome(fitted, outcome),
        "",
        {"all patients": np.ones(len(cohort.X), dtype=bool)},
    )
    if by is not None:
        name, values, levels = _covariate(fitted, cohort, by)
        if levels:
            groups = {_text(level): values == rank for rank, level in enumerate(levels)}
        elif len(np.unique(values)) <= 6:
            groups = {f"{value:g}": values == value for value in np.unique(values)}
        else:
            third = np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values)
            members = [third == number for number in np.unique(third)]
            groups = {f"{values[m].min():.4g} to {values[m].max():.4g}": m for m in members}
    ax, places = _axes(ax), np.arange(len(groups))
    for arm, (label, colour) in enumerate(zip(fitted.schema.arms, _ARM_COLOURS, strict=True)):
        boxes = ax.boxplot(
            [cohort.outcomes[rows & (cohort.arms == arm), k] for rows in groups.values()],
            positions=places + 0.36 * (arm - 0.5),
            widths=0.3,
            patch_artist=True,
            boxprops={"facecolor": colour, "alpha": 0.7},
            medianprops={"color": "black"},
            flierprops={"markersize": 3},
        )
        boxes["boxes"][0].set_label(_text(label))
    tilted = {"rotation": 30, "ha": "right"} if len(groups) > 4 else {}
    ax.set_xticks(places, list(groups), minor=False, **tilted)
    ax.set(xlabel=name, ylabel=_directed(fitted, k))
    ax.legend()
    return ax

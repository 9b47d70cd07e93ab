"""From the mean of the cross-fittings to the tables and cautions of an Evaluation."""

from __future__ import annotations

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.intervals import critical_value
from fastcomp._data.checks import rare_events
from fastcomp._data.cohort import Cohort
from fastcomp._engine.weights import user_weights
from fastcomp._report.tables import Table, TableResult
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.cautions import listing
from fastcomp.inference._compared import own_policies
from fastcomp.inference._evaluation import Evaluation
from fastcomp.inference._policy_values import Repeats, Scorer, arm_pairs, curve_weights
from fastcomp.inference._sensitivity import Sensitivity

_DOMINANT = 0.25  # one patient's share of a variance
_OVERLAP_BINS = 40


def _every_level(cohort: Cohort) -> tuple[list[str], Floats]:
    """The features, and after them each first level, which has no indicator of its own."""
    encoder = cohort.schema.encoder
    names, columns = encoder.features, [cohort.X]
    for source, levels in enumerate(encoder.levels):
        if levels and len(levels) > 2:
            names.append(f"{encoder.names[source]}[{levels[0]}]")
            columns.append(encoder.column(cohort.X, source)[:, None] == 0)
    return names, np.hstack(columns)


def _balance(cohort: Cohort, inverse: Floats) -> TableResult:
    (names, X), arms, rows = _every_level(cohort), cohort.schema.arms, []
    before, after, variances = np.empty((3, len(arms), len(names)))
    for arm in range(len(arms)):
        own = cohort.arms == arm
        values, mass, weighted = X[own], cohort.mass[own], cohort.mass[own] * inverse[own]
        before[arm], after[arm] = mass @ values / mass.sum(), weighted @ values / weighted.sum()
        variances[arm] = mass @ (values - before[arm]) ** 2 / mass.sum()
    rounding = 1e-12 * np.abs(before).max(axis=0)
    for arm, earlier in arm_pairs(len(arms)):
        spread = np.sqrt((variances[arm] + variances[earlier]) / 2)
        gaps = np.array([means[arm] - means[earlier] for means in (before, after)])
        with np.errstate(divide="ignore", invalid="ignore"):  # arms wholly apart are infinitely so
            gaps = np.where(np.abs(gaps) > rounding, gaps / (spread * (spread > rounding)), 0)
        label = f"{arms[arm]} against {arms[earlier]}"
        rows += [(name, label, *pair) for name, *pair in zip(names, *gaps.tolist(), strict=True)]
    title = "Standardised differences in covariates, before and after weighting"
    return TableResult(Table(title, ("covariate", "arms", "before", "after"), rows))


def _effects(cohort: Cohort, estimates: Floats, errors: Floats) -> TableResult:
    arms, z = cohort.schema.arms, critical_value(0.95, cohort.freedom)
    rows = [
        (name, f"{arms[arm]} against {arms[other]}", x, se, x - z * se, x + z * se)
        for (arm, other), means, spreads in zip(
            arm_pairs(len(arms)), estimates.tolist(), errors.tolist(), strict=True
        )
        for name, x, se in zip(cohort.schema.outcomes, means, spreads, strict=False)
    ]
    title = "Average effects in the outcomes' own units and direction, with 95% intervals"
    return TableResult(Table(title, ("outcome", "arms", "effect", "se", "low", "high"), rows))


def _tradeoff(analysis: Analysis, curve: Floats) -> TableResult:
    weights, means, errors = curve
    columns = np.hstack(
        [weights, user_weights(weights, analysis.predictions.policy.scales), means, errors]
    )
    kinds = "standardised weight of", "weight of", "mean", "se of"
    headers = [f"{kind} {name}" for kind in kinds for name in analysis.cohort.schema.outcomes]
    return TableResult(
        Table("Held-out means of the best rule at each constant weight", headers, columns.tolist())
    )


def _dominant(cohort: Cohort, influence: Floats) -> tuple[Ints, list[str]]:
    names, arms = cohort.schema.outcomes, cohort.schema.arms
    labels = [f"the learned rule's {each}" for each in (*names, "value", "gain")]
    labels += [f"the effect of {arm!r} on {name}" for arm in arms[1:] for name in names]
    shares = influence**2 / np.maximum(np.einsum("ij,ij->j", influence, influence), 1e-300)
    found = np.flatnonzero(shares.max(axis=1) > max(_DOMINANT, 25 / len(shares)))
    cases = "; ".join(
        f"row {cohort.positions[i]} makes {shares[i].max():.0%} of the variance of "
        f"{labels[shares[i].argmax()]}"
        for i in found[:5]
    )
    note = (
        f"Caution: Single patients dominate some estimates: {cases} (rows count from 0). Check "
        "them for errors; if there are none, raise clip to see whether the conclusion stands."
    )
    return cohort.positions[found], [note] if len(found) else []


def skew_notes(cohort: Cohort) -> list[str]:
    """By Cochran's rule for when a mean is near enough to normal. Events have a correction."""
    smallest, skewed = np.bincount(cohort.arms).min(), []
    for name, outcome in zip(cohort.schema.outcomes, cohort.outcomes.T, strict=True):
        skew = cohort.mean(((outcome - cohort.mean(outcome)) / cohort.spread(outcome)) ** 3)
        if smallest < 25 * skew**2 and abs(skew) > 2 and rare_events(outcome, cohort.arms) is None:
            skewed.append(name)
    note = (
        f"The values of {listing(skewed)} are so skewed, for this many patients, that intervals "
        "cover too seldom (about 90% in simulations). Use a higher level, or cap the largest "
        "values."
    )
    return [note] if skewed else []


def _overlap(cohort: Cohort, propensities: Floats) -> Floats:
    """(arms, 2, bins): how the chance of each arm is spread among those who received it, and among
    the others."""
    received = cohort.arms == np.arange(cohort.n_arms)[:, None]
    bins = np.minimum((propensities * _OVERLAP_BINS).astype(np.intp), _OVERLAP_BINS - 1)
    totals = [
        [np.bincount(own, cohort.mass * rows, _OVERLAP_BINS) for rows in (got, ~got)]
        for own, got in zip(bins, received, strict=True)
    ]
    return totals / np.sum(totals, axis=2, keepdims=True)


def report(
    scorer: Scorer, repeats: Repeats, compared: list[str], randomised: bool, notes: list[str]
) -> Evaluation:
    analysis, cohort, layout, split = (
        scorer.analysis,
        scorer.analysis.cohort,
        scorer.layout,
        repeats.mean,
    )
    schema, size, named = cohort.schema, layout.outcomes, layout.named
    estimates, errors = split.estimates, repeats.errors
    # A linear model can carry a mean beyond every value seen, such as to a negative rate.
    limits = np.array([cohort.outcomes.min(axis=0), cohort.outcomes.max(axis=0)])
    means = estimates[: layout.curve.stop]
    moved = means[:, :size].clip(*limits) - means[:, :size]
    means[:, size:] += (moved @ cohort.mean(scorer.weights))[:, None]
    means[:, :size] = means[:, :size].clip(*limits)
    singles = estimates[layout.arms]
    estimates[layout.effects] = [singles[a] - singles[b] for a, b in arm_pairs(cohort.n_arms)]
    curve = np.array([curve_weights(size), means[layout.curve, :size], errors[layout.curve, :size]])
    terms, (rows, dominant) = scorer.weights * cohort.outcomes, _dominant(cohort, split.influence.T)
    base = abs(estimates[named - 1, size]) if (terms >= 0).all() or (terms <= 0).all() else np.nan
    return Evaluation(
        method=scorer.method,
        policies=(*own_policies(cohort), *compared, "standard care"),
        outcome_names=schema.outcomes,
        outcomes=estimates[:named, :size],
        outcomes_se=errors[:named, :size],
        value=estimates[:named, size],
        value_se=errors[:named, size],
        gain=estimates[:named, -1],
        gain_se=errors[:named, -1],
        gain_percent=100 * estimates[:named, -1] / base,
        tradeoff=_tradeoff(analysis, curve),
        effects=_effects(cohort, estimates[layout.effects], errors[layout.effects]),
        balance=_balance(cohort, split.inverse),
        sensitivity=Sensitivity(scorer, split, randomised).table(estimates, errors),
        scores=np.ascontiguousarray(split.scores.transpose(2, 0, 1)),
        rows=cohort.positions,
        n_repeats=len(repeats),
        influential_rows=rows,
        n_clipped=round(split.n_clipped),
        n_dropped=cohort.n_dropped,
        notes=(notes[0], *dominant, *notes[1:]),
        _signs=schema.signs,
        _arms=schema.arms,
        _spreads=cohort.spread(cohort.outcomes),
        _weights=np.abs(scorer.weights[0]) if analysis.predictions.policy.constant else None,
        _limits=limits,
        _curve=curve,
        _paired_se=repeats.paired_errors(scorer.relearned),
        _overlap=_overlap(cohort, split.propensities),
        _randomised=randomised,
        _freedom=cohort.freedom,
    )

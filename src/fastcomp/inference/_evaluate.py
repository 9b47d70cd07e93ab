"""The held-out value of the learned rule, and of simpler policies."""

from __future__ import annotations

import itertools
from contextlib import closing
from typing import Any

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.intervals import critical_value
from fastcomp._data.checks import rare_events
from fastcomp._data.cohort import Cohort
from fastcomp._data.reading import UserData
from fastcomp._engine.weights import user_weights
from fastcomp._estimator import Rule
from fastcomp._outcomes.user_models import require_estimator
from fastcomp._outcomes.weighted_fit import unweighted_findings
from fastcomp._report.tables import Table, TableResult
from fastcomp._runtime.arguments import number_between, one_of, whole_number
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import listing
from fastcomp._runtime.limits import MAX_REPEATS
from fastcomp._runtime.seeds import resolve_seed
from fastcomp._runtime.tasks import progress_bar
from fastcomp.inference._cross_fit import CrossFitter
from fastcomp.inference._evaluation import ESTIMATORS, Evaluation
from fastcomp.inference._inputs import apply_rule, cautions
from fastcomp.inference._policy_values import Repeats, Scorer, curve_weights

_REPEATS = 4, 30  # the fewest and the most, by default
_SEED_SHARE = 0.2  # of a standard error, by which another seed may move an estimate
_FROM_THE_COHORT = (
    "The rule uses known effects, but these figures come from the cohort's own outcomes, and so "
    "assume no confounding. If the cohort is confounded, they can make a good rule look bad."
)
_DOMINANT = 0.25  # one patient's share of a variance


def arm_pairs(n_arms: int) -> list[tuple[int, int]]:
    """Every later arm and earlier one, starting with each against the first."""
    return [(arm, earlier) for earlier, arm in itertools.combinations(range(n_arms), 2)]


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
    (first, *later), z = cohort.schema.arms, critical_value(0.95, cohort.freedom)
    rows = [
        (name, f"{arm} against {first}", x, se, x - z * se, x + z * se)
        for arm, means, spreads in zip(later, estimates.tolist(), errors.tolist(), strict=True)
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


def _skew_notes(cohort: Cohort) -> list[str]:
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


def _report(scorer: Scorer, repeats: Repeats, notes: list[str]) -> Evaluation:
    analysis, cohort = scorer.analysis, scorer.analysis.cohort
    schema, size = cohort.schema, cohort.outcomes.shape[1]
    estimates = np.mean(repeats.estimates, axis=0)
    errors = repeats.errors
    main = size + cohort.n_arms + 2
    # A linear model can carry a mean beyond every value seen, such as to a negative rate.
    limits = np.array([cohort.outcomes.min(axis=0), cohort.outcomes.max(axis=0)])
    means = estimates[: 1 - cohort.n_arms]
    moved = means[:, :size].clip(*limits) - means[:, :size]
    means[:, size:] += (moved @ cohort.mean(scorer.weights))[:, None]
    means[:, :size] = means[:, :size].clip(*limits)
    estimates[len(means) :] = estimates[size + 2 : main - 1] - estimates[size + 1]
    curve = np.array([curve_weights(size), means[main:, :size], errors[main : len(means), :size]])
    terms, (rows, dominant) = scorer.weights * cohort.outcomes, _dominant(cohort, repeats.influence)
    base = abs(estimates[main - 1, size]) if (terms >= 0).all() or (terms <= 0).all() else np.nan
    return Evaluation(
        method=scorer.method,
        policies=(
            "learned rule",
            *(f"{name} only" for name in schema.outcomes),
            *(f"all {arm}" for arm in schema.arms),
            "standard care",
        ),
        outcome_names=schema.outcomes,
        outcomes=estimates[:main, :size],
        outcomes_se=errors[:main, :size],
        value=estimates[:main, size],
        value_se=errors[:main, size],
        gain=estimates[:main, -1],
        gain_se=errors[:main, -1],
        gain_percent=100 * estimates[:main, -1] / base,
        tradeoff=_tradeoff(analysis, curve),
        effects=_effects(cohort, estimates[len(means) :], errors[len(means) :]),
        balance=_balance(cohort, repeats.inverse),
        n_repeats=len(repeats),
        influential_rows=rows,
        n_clipped=round(float(np.mean(repeats.clipped))),
        n_dropped=cohort.n_dropped,
        notes=(notes[0], *dominant, *notes[1:]),
        _signs=schema.signs,
        _weights=np.abs(scorer.weights[0]) if analysis.predictions.policy.constant else None,
        _limits=limits,
        _curve=curve,
        _freedom=cohort.freedom,
    )


def evaluate(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    cv: int = 5,
    n_repeats: int | None = None,
    method: str = "dr",
    propensity_model: Any = None,
    clip: float = 0.01,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Estimate how patients would fare under the rule, and under simpler policies.

    The rule is relearned without each fold of the patients, and judged on that fold. Every policy's
    composite uses the weights of `rule`, and takes them as known.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The patients to evaluate it on.
    sample_weight : (n,) array, optional
        As it was given to `LogitRule.fit`.
    groups : (n,) array, optional
        Rows that share a label stay in one fold, and count as one unit in standard errors. Either
        estimator takes them here.
    cv : int, default 5
        The number of folds.
    n_repeats : int, optional
        How many times to draw new folds and average. By default it is from 4 to 30: enough that
        another seed would move each estimate by about a fifth of its standard error at most.
    method : {"dr", "ipw"}, default "dr"
        Doubly robust estimation, or inverse probability weighting alone.
    propensity_model : classifier, optional
        A model of the arm received. The default is a mixture of logistic models.
    clip : float, default 0.01
        Propensities are kept between this and one minus this.
    random_state : int, Generator or None, default 0
        The seed.
    n_jobs : int, optional
        The number of threads, which never changes the result. The default is the rule's.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal or in a
        notebook.

    Returns
    -------
    Evaluation
        Each policy's mean outcomes and gain, the trade-off curve, average effects and balance.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(1000).data
    >>> value = fc.evaluate(fc.LogitRule().fit(*data), *data)
    >>> value.policies[0], bool(value.interval("gain")[0][0] > 0)
    ('learned rule', True)
    """
    one_of("method", method, ESTIMATORS)
    cv, clip = whole_number("cv", cv, 2), number_between("clip", clip, 0, 0.5)
    least, most = (
        _REPEATS
        if n_repeats is None
        else [whole_number("n_repeats", n_repeats, 1, MAX_REPEATS)] * 2
    )
    if propensity_model is not None:
        require_estimator(propensity_model, "propensity_model")
    with serial_blas():
        analysis = apply_rule(rule, UserData(X, treatment, outcomes, sample_weight, groups), n_jobs)
        cohort, seed = analysis.cohort, resolve_seed(random_state)
        if cv > cohort.n_units:
            units = "patients" if groups is None else "groups"
            raise ValueError(f"cv={cv} is more than the {cohort.n_units} {units}. Use fewer folds.")
        scorer, repeats = Scorer(analysis, method, clip), Repeats()
        main = cohort.outcomes.shape[1] + cohort.n_arms + 1
        fitter = CrossFitter(analysis, cv, propensity_model)
        with (
            progress_bar(cv * most, "folds, at most", progress) as advance,
            closing(fitter.repeat(seed, most, advance)) as cross_fits,
        ):
            for held in cross_fits:
                repeats.add(scorer(held))
                if len(repeats) >= least and repeats.settled(main, _SEED_SHARE):
                    break
        how = (
            f"{cv} folds, drawn {len(repeats)} time{'s' * (len(repeats) > 1)}. Propensities of "
            f"{round(float(np.mean(repeats.clipped)))} of {len(cohort.X)} patients were clipped to "
            f"[{clip:g}, {1 - clip:g}]. The composite takes the rule's weights as given."
        )
        doubts = [held.note] if held.note else []
        if propensity_model is not None and cohort.weights is not None:
            doubts += [each.message for each in unweighted_findings([propensity_model])]
        if analysis.predictions.policy.outcomes.borrowed_effects(analysis.outcome_data):
            doubts.append(_FROM_THE_COHORT)
        doubts += _skew_notes(cohort) + cautions(rule._fitted, analysis)
        return _report(scorer, repeats, [how, *(f"Caution: {doubt}" for doubt in doubts)])

"""The held-out value of the learned rule, and of simpler policies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.policy import Predictions
from fastcomp._data.checks import dropped_rows_note
from fastcomp._data.cohort import stratified_folds
from fastcomp._engine.interface import fit_one
from fastcomp._engine.weights import weak_ridge
from fastcomp._estimator import Rule
from fastcomp._outcomes.basis import Designs
from fastcomp._outcomes.custom import require_estimator, seeded_copy
from fastcomp._report.tables import Result, Summary, Table, compose
from fastcomp._runtime.arguments import number_between, one_of, whole_number
from fastcomp._runtime.arrays import Floats, expit
from fastcomp._runtime.seeds import resolve_seed, streams
from fastcomp._runtime.tasks import progress_bar
from fastcomp._runtime.threads import serial_blas
from fastcomp.inference._inputs import apply_rule

_ESTIMATORS = {"dr": "doubly robust", "ipw": "inverse-probability-weighted"}


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Result):
    """Arrays have a row for each of `policies`: the learned rule first, standard care last.

    `outcomes` keeps each outcome's units and direction. `value` is the composite, where higher is
    better, and `gain` is that minus standard care's. `gain_percent` is NaN unless the composite's
    terms all have one sign.
    """

    method: str
    policies: tuple[str, ...]
    outcome_names: tuple[str, ...]
    outcomes: Floats
    outcomes_se: Floats
    value: Floats
    value_se: Floats
    gain: Floats
    gain_se: Floats
    gain_percent: Floats
    n_clipped: int
    n_dropped: int
    notes: tuple[str, ...]
    _signs: Floats

    def interval(self, name: str = "value", level: float = 0.95) -> tuple[Floats, Floats]:
        """Normal low and high ends for "value", "gain" or "outcomes"."""
        from scipy.special import ndtri

        estimate = getattr(self, one_of("name", name, ("value", "gain", "outcomes")))
        half = ndtri(0.5 + number_between("level", level, 0, 1) / 2) * getattr(self, f"{name}_se")
        return estimate - half, estimate + half

    def _table(self) -> Table:
        composite = "value", "value_se", "gain", "gain_se", "gain_percent"
        headers, columns = ["policy"], [list(self.policies)]
        for k, name in enumerate(self.outcome_names):
            taken = {"policy", *composite, *headers} & {name, f"{name}_se"}
            headers += [f"outcome {k}: {name}" if taken else name]
            headers += [f"{headers[-1]}_se"]
            columns += [self.outcomes[:, k].tolist(), self.outcomes_se[:, k].tolist()]
        columns += [getattr(self, name).tolist() for name in composite]
        return Table("", [*headers, *composite], list(zip(*columns, strict=True)))

    def summary(self) -> Summary:
        headers = [
            f"{name} ({'higher' if sign > 0 else 'lower'} is better)"
            for name, sign in zip(self.outcome_names, self._signs, strict=True)
        ]
        estimates = np.column_stack([self.outcomes, self.value, self.gain])
        errors = np.column_stack([self.outcomes_se, self.value_se, self.gain_se])
        rows = [
            (policy, *(f"{x:.4g} ({se:.2g})" for x, se in zip(row, error, strict=True)), percent)
            for policy, row, error, percent in zip(
                self.policies, estimates, errors, self.gain_percent.round(1), strict=True
            )
        ]
        shown = len(rows[0]) - np.isnan(self.gain_percent).all()
        table = Table(
            "Means, with standard errors",
            ["policy", *headers, "composite", "gain", "gain %"][:shown],
            [row[:shown] for row in rows],
        )
        return compose(f"Held-out value: {_ESTIMATORS[self.method]}", [table, *self.notes])


def _default_propensity(train: Analysis, held: Predictions) -> Floats:
    """A logistic model that holds both the plain one and the choice model's."""
    covariates = train.predictions.designs.full_basis

    def design(patients: Predictions) -> Floats:
        return np.hstack(
            [patients.designs[covariates], train.choice.propensity_terms(patients)[:, 0]]
        )

    terms = design(train.predictions)
    ridge = np.append(weak_ridge(covariates.size), weak_ridge(terms.shape[1] - covariates.size))
    return expit(
        design(held) @ fit_one(train.settings.engine, terms, train.cohort.arms == 1, ridge).beta
    )


def _cross_fit(
    analysis: Analysis,
    cv: int,
    seed: int,
    propensity_model: Any,
    progress: bool | None,
) -> tuple[Floats, Floats, np.ndarray]:
    """Held-out means (n, 2, K), propensities, and decisions of the rule and of each outcome."""
    cohort, settings = analysis.cohort, analysis.settings
    stream, (n, size) = streams(seed, "folds", 1)[0], cohort.outcomes.shape
    folds = stratified_folds(cohort.arms, cv, stream)
    means, propensity = np.empty((n, 2, size)), np.empty(n)
    decisions = np.empty((n, 1 + size), dtype=bool)
    with progress_bar(cv, "folds", progress) as advance:
        for rows in (folds == fold for fold in range(cv)):
            training = cohort.take(~rows)
            try:
                train = analysis.choice.fit(training, settings)
            except ValueError as error:
                raise ValueError(f"In a training fold: {error} Or raise cv.") from error
            policy = train.predictions.policy
            held = policy.predict(Designs(cohort.X[rows]), settings)
            means[rows] = held.means * policy.scales * cohort.schema.signs
            decisions[rows] = np.column_stack([held.recommended, held.contrasts[:, 0] >= 0])
            if propensity_model is None:
                propensity[rows] = _default_propensity(train, held)
            else:
                classifier = seeded_copy(propensity_model, stream)
                classifier.fit(training.X, training.arms)
                propensity[rows] = np.asarray(classifier.predict_proba(cohort.X[rows]))[:, 1]
            advance(1)
    if not ((propensity >= 0) & (propensity <= 1)).all():
        raise ValueError("propensity_model.predict_proba must give probabilities from 0 to 1.")
    return means, propensity, decisions


def _scores(observed: Floats, expected: Floats, inverse: Floats, method: str) -> Floats:
    """Terms, one for each patient, whose mean is the estimate and whose spread is its error."""
    if method == "dr":
        return expected + inverse * (observed - expected)
    with np.errstate(invalid="ignore"):  # NaN if nobody followed the policy
        inverse = inverse / inverse.mean()
    estimate = (inverse * observed).mean(axis=0)
    return estimate + inverse * (observed - estimate)


def evaluate(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    cv: int = 5,
    method: str = "dr",
    propensity_model: Any = None,
    clip: float = 0.01,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Cross-fitted values: the rule is relearned without each fold and judged on that fold.

    `method` is "dr", doubly robust, or "ipw", normalised inverse probability weighting.
    `propensity_model` is any classifier with fit and predict_proba; its probabilities are kept
    between `clip` and 1 - `clip`. Every policy's composite uses the weights of `rule`.
    """
    one_of("method", method, _ESTIMATORS)
    cv, clip = whole_number("cv", cv, 2), number_between("clip", clip, 0, 0.5)
    if propensity_model is not None:
        require_estimator(propensity_model, "propensity_model", "predict_proba")
    with serial_blas():
        analysis = apply_rule(rule, X, treatment, outcomes, n_jobs)
        cohort = analysis.cohort
        schema, (n, size) = cohort.schema, cohort.outcomes.shape
        if cv > n:
            raise ValueError(f"cv={cv} is more than the {n} patients. Use fewer folds.")
        seed = resolve_seed(random_state)
        means, raw, decisions = _cross_fit(analysis, cv, seed, propensity_model, progress)
        weights = analysis.predictions.user_weights * schema.signs
    propensity = np.clip(raw, clip, 1 - clip)
    received = np.where(cohort.arms, propensity, 1 - propensity)
    terms = weights * cohort.outcomes
    observed = np.column_stack([cohort.outcomes, terms.sum(axis=1)])
    means = np.dstack([means, np.einsum("iak,ik->ia", means, weights)])
    estimates, errors = [], []
    for treat in (*decisions.T, np.zeros(n, dtype=bool), np.ones(n, dtype=bool), None):
        scores = observed
        if treat is not None:
            expected = np.where(treat[:, None], means[:, 1], means[:, 0])
            inverse = ((treat == cohort.arms) / received)[:, None]
            scores = _scores(observed, expected, inverse, method)
        scores = np.column_stack([scores, scores[:, -1] - observed[:, -1]])
        estimates.append(scores.mean(axis=0))
        errors.append(scores.std(axis=0, ddof=1) / np.sqrt(n))
    estimate, error = np.array(estimates), np.array(errors)
    one_sign = (terms >= 0).all() or (terms <= 0).all()
    n_clipped = int(np.sum(propensity != raw))
    return Evaluation(
        method=method,
        policies=(
            "learned rule",
            *(f"{name} only" for name in schema.outcomes),
            *(f"all {arm}" for arm in schema.arms),
            "standard care",
        ),
        outcome_names=schema.outcomes,
        outcomes=estimate[:, :size],
        outcomes_se=error[:, :size],
        value=estimate[:, size],
        value_se=error[:, size],
        gain=estimate[:, -1],
        gain_se=error[:, -1],
        gain_percent=100 * estimate[:, -1] / (abs(estimate[-1, size]) if one_sign else np.nan),
        n_clipped=n_clipped,
        n_dropped=cohort.n_dropped,
        notes=(
            f"{cv} folds. Propensities of {n_clipped} of {n} patients were clipped to "
            f"[{clip:g}, {1 - clip:g}]. The composite takes the rule's weights as given.",
            *dropped_rows_note(cohort),
        ),
        _signs=schema.signs,
    )

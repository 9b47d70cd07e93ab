"""The fitted model that the refit bootstrap draws new patients' arms and outcomes from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._data.cohort import Cohort, assign_folds
from fastcomp._engine.records import Generative
from fastcomp._outcomes.basis import Designs
from fastcomp._outcomes.custom import models_by_outcome
from fastcomp._outcomes.fitting import fit_outcomes
from fastcomp._outcomes.linear import LinearOutcomes
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.seeds import streams

_FOLDS = 5


def _residuals(analysis: Analysis, means: Floats) -> Floats:
    """Residuals as large as new ones would be. A flexible model's own are too small."""
    cohort, predictions, settings = analysis.cohort, analysis.predictions, analysis.settings
    schema, policy, arm = cohort.schema, predictions.policy, cohort.arms
    observed = cohort.outcomes * (schema.signs / policy.scales)
    residuals = observed - means[np.arange(len(arm)), arm]
    counts = np.bincount(arm)
    terms = predictions.designs.full_basis.size
    residuals *= np.sqrt(counts / np.maximum(counts - terms, 1))[arm, None]
    if isinstance(policy.outcomes, LinearOutcomes):
        return residuals
    custom = [m is not None for m in models_by_outcome(settings.outcome_model, schema.outcomes)]
    stream = streams(settings.random_state, "folds", 1)[0]
    folds = assign_folds(cohort, _FOLDS, stream)
    for held in (folds == fold for fold in range(_FOLDS)):
        train = cohort.take(~held)
        refitted = fit_outcomes(
            settings.outcome_model, train, Designs(train.X), policy.scales, stream
        )
        predicted = refitted.means(Designs(cohort.X[held]))[np.arange(held.sum()), arm[held]]
        residuals[np.ix_(held, custom)] = (observed[held] - predicted)[:, custom]
    return residuals


def make_generative(analysis: Analysis, search_only: bool) -> Generative:
    cohort, predictions = analysis.cohort, analysis.predictions
    policy, treated, means = predictions.policy, cohort.arms == 1, predictions.means
    residuals = _residuals(analysis, means)
    size = len(policy.scales)
    levels, coupling = np.zeros((size, 2)), np.zeros((size, size))
    for k, outcome in enumerate((cohort.outcomes * (cohort.schema.signs / policy.scales)).T):
        if np.isin(outcome, (outcome.min(), outcome.max())).all():
            levels[k] = outcome.min(), outcome.max()
    binary, rest = np.flatnonzero(levels[:, 0] < levels[:, 1]).tolist(), residuals.copy()
    for k in range(size):  # keep each outcome's covariance with the binary ones drawn before it
        if earlier := binary[: binary.index(k)] if k in binary else binary:
            coupling[earlier, k] = np.linalg.lstsq(residuals[:, earlier], residuals[:, k])[0]
            rest[:, k] -= residuals[:, earlier] @ coupling[earlier, k]
    spread = np.array([np.sqrt(np.mean(rest[rows] ** 2, axis=0)) for rows in (~treated, treated)])
    spread = np.maximum(spread, 1e-300)
    constant = policy.constant and not search_only
    return Generative(
        basis=predictions.designs[predictions.designs.full_basis],
        propensity=analysis.choice.probabilities(predictions)[:, 1].copy(),
        means=np.ascontiguousarray(means),
        residuals=np.ascontiguousarray((rest / spread[treated.astype(np.intp)])[:, None] * spread),
        levels=levels,
        coupling=coupling,
        scales=policy.scales,
        composite=np.ascontiguousarray(
            np.einsum("iak,ik->ia", means, predictions.user_weights * policy.scales)
        ),
        constant_weights=policy.constant_weights if constant else None,
        search_only=search_only,
        shortfalls=constant and size == 2 and not isinstance(policy.outcomes, LinearOutcomes),
    )


@dataclass(frozen=True)
class CustomRefitter:
    """Refits the user's outcome models, on values that such outcomes can take."""

    cohort: Cohort
    outcome_model: object
    scales: Floats

    @cached_property
    def designs(self) -> Designs:
        return Designs(self.cohort.X)

    @cached_property
    def observed_values(self) -> list[Floats]:
        return [np.unique(outcome) for outcome in self.cohort.outcomes.T]

    def __call__(self, treated: Bools, outcomes: Floats, stream: np.random.Generator) -> Floats:
        drawn = outcomes / (self.cohort.schema.signs / self.scales)
        for k, values in enumerate(self.observed_values):
            if len(values) <= 20 or (values == values.round()).all():
                # Round at random to a neighbouring observed value, which keeps the mean.
                rank = np.interp(drawn[:, k], values, np.arange(len(values)))
                drawn[:, k] = values[(rank.round(9) + stream.random(len(rank))).astype(np.intp)]
            elif values[0] >= 0:
                drawn[:, k] = np.maximum(drawn[:, k], values[0])
        if treated.all() or not treated.any():
            raise ValueError("A bootstrap draw left one arm empty: there are too few patients.")
        cohort = replace(self.cohort, arms=treated.astype(np.int64), outcomes=drawn)
        fit = fit_outcomes(self.outcome_model, cohort, self.designs, self.scales, stream)
        return fit.means(self.designs)

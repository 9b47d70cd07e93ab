"""The fitted model that the refit bootstrap draws new patients' arms and outcomes from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._engine.threshold_records import Generative
from fastcomp._outcomes.interface import OutcomeData
from fastcomp._outcomes.models import OutcomeModels
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.seeds import streams

_RARE = 64  # patients; more are seldom unanimous


def _rare_levels(analysis: Analysis) -> list[Ints]:
    """The patients of each small group to which the accuracy model can give its own log-odds."""
    basis, X = analysis.choice.accuracy_basis, analysis.cohort.X
    levels = []
    for j in set(basis.columns) - set(basis.unused):
        own = X[:, j] == X[0, j]
        rare = ~own if 2 * own.sum() > len(X) else own
        if rare.sum() <= _RARE and np.ptp(X[~own, j]) == 0:
            levels.append(np.flatnonzero(rare))
    return levels


def make_generative(analysis: Analysis, search_only: bool) -> Generative:
    cohort, predictions = analysis.cohort, analysis.predictions
    policy, treated, means = predictions.policy, cohort.arms == 1, predictions.means
    data, stream = analysis.outcome_data, streams(analysis.settings.random_state, "folds", 1)[0]
    residuals = policy.outcomes.residuals(data, stream)
    size = len(policy.scales)
    levels, coupling = np.zeros((size, 2)), np.zeros((size, size))
    for k, outcome in enumerate(data.observed.T):
        if np.isin(outcome, (outcome.min(), outcome.max())).all():
            levels[k] = outcome.min(), outcome.max()
    binary, rest = np.flatnonzero(levels[:, 0] < levels[:, 1]).tolist(), residuals.copy()
    for k in range(size):  # keep each outcome's covariance with the binary ones drawn before it
        if earlier := binary[: binary.index(k)] if k in binary else binary:
            coupling[earlier, k] = np.linalg.lstsq(residuals[:, earlier], residuals[:, k])[0]
            rest[:, k] -= residuals[:, earlier] @ coupling[earlier, k]
    spread = np.array([np.sqrt(np.mean(rest[rows] ** 2, axis=0)) for rows in (~treated, treated)])
    spread = np.maximum(spread, 1e-300)
    constant, rare = policy.constant and not search_only, _rare_levels(analysis)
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
        beta=analysis.choice.beta,
        rare_starts=np.cumsum([0, *map(len, rare)], dtype=np.int64),
        rare_patients=np.concatenate([np.zeros(0, dtype=np.int64), *rare]),
        search_only=search_only,
        shortfalls=constant and size == 2 and not policy.outcomes.has_linear_error,
    )


def simulate(generative: Generative, stream: np.random.Generator) -> tuple[Bools, Floats]:
    """New arms and outcomes. One sign for each patient keeps the outcomes correlated."""
    n = len(generative.propensity)
    treated = stream.random(n) < generative.propensity
    signs = np.where(stream.random(n) < 0.5, 1.0, -1.0)
    received = np.arange(n), treated.astype(np.intp)
    means, residuals = generative.means[received], generative.residuals[received]
    outcomes, surprises = np.empty_like(means), np.zeros_like(means)
    binary = generative.levels[:, 0] < generative.levels[:, 1]
    for k in np.argsort(~binary, kind="stable"):  # binary first, for the others lean on them
        mean = means[:, k] + surprises @ generative.coupling[:, k]
        low, high = generative.levels[k]
        if binary[k]:
            outcomes[:, k] = np.where(low + (high - low) * stream.random(n) < mean, high, low)
            surprises[:, k] = outcomes[:, k] - means[:, k]
        else:
            outcomes[:, k] = mean + signs * residuals[:, k]
    return treated, outcomes


@dataclass(frozen=True)
class OutcomeRefitter:
    """Refits the outcome models to simulated arms and standardised outcomes."""

    outcomes: OutcomeModels
    data: OutcomeData

    @cached_property
    def observed_values(self) -> list[Floats]:
        return [np.unique(outcome) for outcome in self.data.cohort.outcomes.T]

    def _make_possible(self, drawn: Floats, stream: np.random.Generator) -> None:
        """Overwrite `drawn` (n, K) with values that such outcomes can take."""
        for k, values in enumerate(self.observed_values):
            if len(values) <= 20 or (values == values.round()).all():
                # Round at random to a neighbouring observed value, which keeps the mean.
                rank = np.interp(drawn[:, k], values, np.arange(len(values)))
                drawn[:, k] = values[(rank.round(9) + stream.random(len(rank))).astype(np.intp)]
            elif values[0] >= 0:
                drawn[:, k] = np.maximum(drawn[:, k], values[0])

    def __call__(self, treated: Bools, outcomes: Floats, stream: np.random.Generator) -> Floats:
        drawn = outcomes / self.data.factors
        if not self.outcomes.takes_any_sample:
            self._make_possible(drawn, stream)
            if treated.all() or not treated.any():
                raise ValueError("A bootstrap draw left one arm empty: there are too few patients.")
        cohort = replace(self.data.cohort, arms=treated.astype(np.int64), outcomes=drawn)
        refitted = self.outcomes.refit(replace(self.data, cohort=cohort), stream)
        return refitted.means(self.data.designs)

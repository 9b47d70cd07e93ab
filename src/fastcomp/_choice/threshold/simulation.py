"""Simulate a cohort: a parametric bootstrap of the arms, and a wild bootstrap of the outcomes.

The covariates stay as they are. With m_k the fitted mean of outcome k, patient i is given

    A*_i   ~ Bernoulli(the fitted choice model's probability of the second arm)
    Y*_ik  = m_k(X_i, A*_i) + v_i r_ik s_k(A*_i) / s_k(A_i),      v_i = +1 or -1, with equal odds

These are Rademacher weights, which keep each patient's own variance (Davidson and Flachaire,
Journal of Econometrics 146, 2008). One sign serves all a patient's outcomes, so they stay
correlated. The outcome models supply residuals r as large as new patients' would be.

There are two departures from the usual wild bootstrap. A patient's arm can change, so the residual
is rescaled by the arms' root mean squares s. And a binary outcome is drawn from its fitted
probability. To keep its covariance with the other outcomes, their residuals are regressed on its
own: they move by that slope times its drawn residual, and r is what the regression leaves.

Censored and missing outcomes cannot be simulated so. Their error is independent of the arms' own,
so their models are drawn from the posterior or, without one, refitted to the reweighted patients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.threshold.stand_in import can_stand_in
from fastcomp._engine.threshold_records import Generative
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.models import OutcomeModels
from fastcomp._nuisance.outcomes.posterior import NormalDraws
from fastcomp._nuisance.outcomes.reweighting import Reweighter
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.tolerances import TINY

_RARE_LEVEL = 64  # patients; more are seldom unanimous. It only saves time.
_FEW_VALUES = 20  # an outcome with no more is taken for a score or a grade: a round convention
_RANK_DIGITS = 9  # so that a value which is an observed one but for rounding stays that one

# From arms and outcomes to the fitted means under each arm, (n, 2, K).
Refitter = Callable[[Bools, Floats, np.random.Generator], Floats]


def _rare_levels(analysis: Analysis) -> list[Ints]:
    """Return the patients of each small group that has its own log-odds in the accuracy model.

    If all of them agree with a draw's rule, or none does, the kernel knows at once that the fit
    is separated.
    """
    basis = analysis.choice.accuracy_basis
    X = analysis.cohort.X
    levels = []
    for j in set(basis.columns) - set(basis.unused):
        like_first = X[:, j] == X[0, j]
        rare = ~like_first if 2 * like_first.sum() > len(X) else like_first
        if rare.sum() <= _RARE_LEVEL and np.ptp(X[~like_first, j]) == 0:  # it has two values
            levels.append(np.flatnonzero(rare))
    return levels


def _binary_levels(outcomes: Floats) -> Floats:
    """Return each binary outcome's low and high values (K, 2), and zeros for any other outcome."""
    levels = np.zeros((outcomes.shape[1], 2))
    for k, outcome in enumerate(outcomes.T):
        extremes = (outcome.min(), outcome.max())
        if np.isin(outcome, extremes).all():
            levels[k] = extremes
    return levels


def _is_binary(levels: Floats) -> Bools:
    """Return which outcomes have two levels."""
    lows, highs = levels.T
    return lows < highs


def _regress_on_binary(residuals: Floats, is_binary: Bools) -> tuple[Floats, Floats]:
    """Return the slopes (K, K) of the residuals on binary outcomes' own, and what is left (n, K).

    Binary outcomes are drawn first and in order, so each is regressed only on those before it.
    """
    n_outcomes = len(is_binary)
    binary = np.flatnonzero(is_binary).tolist()
    slopes = np.zeros((n_outcomes, n_outcomes))
    remainders = residuals.copy()
    for k in range(n_outcomes):
        earlier = binary[: binary.index(k)] if is_binary[k] else binary
        if earlier:
            slopes[earlier, k], *_ = np.linalg.lstsq(residuals[:, earlier], residuals[:, k])
            remainders[:, k] -= residuals[:, earlier] @ slopes[earlier, k]
    return slopes, remainders


def _scaled_to_each_arm(residuals: Floats, arms: Ints) -> Floats:
    """Return the residuals (n, 2, K) that the patients would have under either arm."""
    spreads = np.array([np.sqrt(np.mean(residuals[arms == arm] ** 2, axis=0)) for arm in (0, 1)])
    spreads = np.maximum(spreads, TINY)
    return np.ascontiguousarray((residuals / spreads[arms])[:, None] * spreads)


def make_generative(analysis: Analysis, search_only: bool = False) -> Generative:
    """Return the fitted model, in the form that `simulate` and the kernel draw from."""
    predictions = analysis.predictions
    policy = predictions.policy
    means = predictions.means
    stream = streams(analysis.settings.random_state, "folds", 1)[0]
    residuals = policy.outcomes.residuals(analysis.outcome_data, stream)
    levels = _binary_levels(analysis.outcome_data.observed)
    coupling, remainders = _regress_on_binary(residuals, _is_binary(levels))
    composite = np.einsum("iak,ik->ia", means, predictions.user_weights * policy.scales)
    rare_levels = _rare_levels(analysis)
    constant = policy.constant and not search_only
    return Generative(
        basis=analysis.outcome_design,
        propensity=analysis.probabilities[:, 1].copy(),
        means=np.ascontiguousarray(means),
        residuals=_scaled_to_each_arm(remainders, analysis.cohort.arms),
        levels=levels,
        coupling=coupling,
        scales=policy.scales,
        composite=np.ascontiguousarray(composite),
        constant_weights=policy.constant_weights if constant else None,
        beta=analysis.choice.beta,
        rare_starts=np.cumsum([0, *map(len, rare_levels)], dtype=np.int64),
        rare_patients=np.concatenate([np.zeros(0, dtype=np.int64), *rare_levels]),
        search_only=search_only,
        shortfalls=constant and len(policy.scales) == 2 and not can_stand_in(analysis),
    )


def simulate(generative: Generative, stream: np.random.Generator) -> tuple[Bools, Floats]:
    """Return who is treated in one new cohort, and its standardised outcomes (n, K)."""
    n = len(generative.propensity)
    treated = stream.random(n) < generative.propensity
    signs = np.where(stream.random(n) < 0.5, 1.0, -1.0)
    received = (np.arange(n), treated.astype(np.intp))
    means = generative.means[received]
    residuals = generative.residuals[received]
    outcomes = np.empty_like(means)
    binary_residuals = np.zeros_like(means)
    is_binary = _is_binary(generative.levels)
    for k in np.argsort(~is_binary, kind="stable"):  # binary first, for the others lean on them
        mean = means[:, k] + binary_residuals @ generative.coupling[:, k]
        if is_binary[k]:
            low, high = generative.levels[k]
            outcomes[:, k] = np.where(low + (high - low) * stream.random(n) < mean, high, low)
            binary_residuals[:, k] = outcomes[:, k] - means[:, k]
        else:
            outcomes[:, k] = mean + signs * residuals[:, k]
    return treated, outcomes


@dataclass(frozen=True)
class OutcomeRefitter:
    """Refits the outcome models to simulated arms and standardised outcomes."""

    outcomes: OutcomeModels
    data: OutcomeData

    @cached_property
    def _observed_values(self) -> list[Floats]:
        """Each outcome's distinct values, in order."""
        return [np.unique(outcome) for outcome in self.data.cohort.outcomes.T]

    def _make_possible(self, drawn: Floats, stream: np.random.Generator) -> None:
        """Overwrite `drawn` (n, K) with values that such outcomes can take, as a model may insist.

        A discrete outcome is rounded at random to a neighbouring observed value, which keeps its
        mean within their range. Any other that is never negative is raised to its least value.
        """
        for k, values in enumerate(self._observed_values):
            least = values[0]
            if len(values) <= _FEW_VALUES or (values == values.round()).all():
                ranks = np.interp(drawn[:, k], values, np.arange(len(values))).round(_RANK_DIGITS)
                drawn[:, k] = values[(ranks + stream.random(len(ranks))).astype(np.intp)]
            elif least >= 0:
                drawn[:, k] = np.maximum(drawn[:, k], least)

    def __call__(self, treated: Bools, outcomes: Floats, stream: np.random.Generator) -> Floats:
        """Return the refitted standardised means (n, 2, K)."""
        drawn = outcomes / self.data.factors
        if not self.outcomes.takes_any_sample:
            self._make_possible(drawn, stream)
            if treated.all() or not treated.any():
                raise ValueError("A bootstrap draw left one arm empty: there are too few patients.")
        cohort = replace(self.data.cohort, arms=treated.astype(np.int64), outcomes=drawn)
        refitted = self.outcomes.refit(replace(self.data, cohort=cohort), stream)
        return refitted.means(self.data.designs)


def _drawn_means(
    normal: NormalDraws,
    design: Floats,
    treated: Bools,
    outcomes: Floats,
    stream: np.random.Generator,
) -> Floats:
    return normal.means_at(design, normal.draw(stream))


def _reweighted_means(
    reweighter: Reweighter, treated: Bools, outcomes: Floats, stream: np.random.Generator
) -> Floats:
    return reweighter(np.arange(len(treated)), stream).means


def make_refitter(analysis: Analysis) -> Refitter:
    """Return what gives each simulated cohort its fitted means."""
    outcomes, data = analysis.predictions.policy.outcomes, analysis.outcome_data
    if analysis.cohort.all_complete:
        return OutcomeRefitter(outcomes, data)
    if normal := outcomes.normal_draws(data):
        return partial(_drawn_means, normal, analysis.outcome_design)
    return partial(_reweighted_means, Reweighter(outcomes, data))

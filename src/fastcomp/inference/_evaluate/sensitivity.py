"""How strong a hidden confounder must be to explain an estimate away.

This is the omitted variable bias bound of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis ("Long
Story Short", NBER working paper 30302, 2022). An estimate gives each patient's residual a weight,
alpha, which is called its Riesz representer. Then

    |bias| <= S * sqrt(y * d / (1 - d)),    S ** 2 = E[residual ** 2] * E[alpha ** 2],

where the confounder explains the share y of the outcome's residual variance and the share d of the
mean square weight. The robustness value is the share y = d at which the bound reaches the estimate
(Cinelli and Hazlett, JRSS B 82, 2020). Measured covariates serve as `benchmarks` for y and d.

The means are over the patients whose outcomes count: a population's members, and any who stand in
for them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._report.tables import Table
from fastcomp._runtime.arrays import Floats, among
from fastcomp._runtime.evidence import CONFIDENCE, critical_value
from fastcomp._runtime.tolerances import ROUNDING
from fastcomp.inference._evaluate.benchmarks import Benchmarks, equal_share
from fastcomp.inference._evaluate.estimates import (
    COMPOSITE,
    GAIN,
    Estimates,
    PatientTerms,
    arm_pairs,
    pair_labels,
)
from fastcomp.inference._evaluate.policies import Scorer
from fastcomp.inference._evaluate.population import inverse_propensities

_HEADERS = (
    "outcome", "comparison", "estimate", "robustness", "robustness of interval",
    "strongest covariate", "its strength", "its share of outcome", "its share of arm",
)  # fmt: skip
_ROOT_TOLERANCE = 1e-14  # far below anything printed, so that units cannot move the root


@dataclass(frozen=True)
class _Representers:
    """The weights alpha of the estimates, from propensities (arms, n)."""

    cohort: Cohort
    received: int | None  # the arm, if the population is those who received it
    clip: float

    def _ratios(self, propensities: Floats) -> Floats:
        """Return how many members a patient stands for in each arm."""
        return inverse_propensities(self.cohort, propensities, self.received, self.clip)

    def _members(self, propensities: Floats, expected: bool) -> Floats | float:
        """Return whether each patient is a member, or the chance of that."""
        if self.received is None:
            return 1.0
        return propensities[self.received] if expected else self.cohort.arms == self.received

    def of_arms(self, propensities: Floats) -> Floats:
        """Return alpha (arms, n) for the mean under each arm."""
        received = self.cohort.arms == np.arange(self.cohort.n_arms)[:, None]
        return received * self._ratios(propensities)

    def gain_squares(self, recommended: Floats, propensities: Floats) -> Floats:
        """Return alpha ** 2 for the gain of a rule that gives each arm with these chances."""
        against_care = self.of_arms(propensities) - self._members(propensities, expected=False)
        return np.sum(recommended * against_care**2, axis=0)

    def between_arms(
        self, arm: int, other: int, propensities: Floats, expected: bool = True
    ) -> Floats:
        """Return terms whose mean is E[alpha ** 2], for an average treatment effect."""
        ratios = self._ratios(propensities)
        members = self._members(propensities, expected) * self.cohort.could_have(arm, other)
        return members * (ratios[arm] + ratios[other])

    def against_care(
        self, recommended: Floats, propensities: Floats, expected: bool = True
    ) -> Floats:
        """Return the same for the gain of a rule that gives each arm with these chances."""
        ratios = self._ratios(propensities)
        if self.received is None:
            return np.sum(recommended * ratios, axis=0) - 1
        squares = self._members(propensities, expected) * (ratios + 1)
        squares[self.received] = 0  # such a patient keeps the arm that they had
        return np.sum(recommended * squares, axis=0)


class _Target(NamedTuple):
    """An estimate that a hidden confounder might explain away."""

    estimate: float
    error: float
    influences: Floats  # (n,)
    squared_residuals: Floats  # (n,)
    expected_squared_weights: Floats  # (n,): over the arms that the patient might have had
    squared_weights: Floats  # (n,): in the arm received


def _robustness_values(cohort: Cohort, target: _Target, dof: float) -> tuple[float, float]:
    """Return the shares at which the bound reaches the estimate, and its interval's nearer end."""
    from scipy.optimize import brentq

    # The debiased estimate of E[alpha ** 2] can be negative under poor overlap.
    weight_terms = 2 * target.expected_squared_weights - target.squared_weights
    if cohort.mean(weight_terms) <= 0:
        weight_terms = target.squared_weights
    residual_variance = cohort.mean(target.squared_residuals)
    mean_square_weight = cohort.mean(weight_terms)
    scale = np.sqrt(residual_variance * mean_square_weight)  # S
    if not np.isfinite(target.estimate) or scale <= 0:
        return np.nan, np.nan

    # By the delta method, S has an error of its own, which may go with the estimate's.
    scale_scores = residual_variance * weight_terms + mean_square_weight * target.squared_residuals
    scale_scores /= 2 * scale
    both = np.column_stack([target.influences, scale_scores])
    estimate_terms, scale_terms = cohort.error_terms(both).T
    scale_variance = scale_terms @ scale_terms
    covariance = np.sign(target.estimate) * (estimate_terms @ scale_terms)
    critical = critical_value(CONFIDENCE, dof)

    def nearer_end(strength: float) -> float:
        variance = target.error**2 - 2 * strength * covariance + strength**2 * scale_variance
        return float(abs(target.estimate) - strength * scale - critical * np.sqrt(max(variance, 0)))

    erases_estimate = abs(target.estimate) / scale
    if not nearer_end(0) > 0:
        erases_interval = 0.0
    elif nearer_end(erases_estimate) >= 0:
        erases_interval = erases_estimate
    else:
        erases_interval = brentq(nearer_end, 0, erases_estimate, xtol=_ROOT_TOLERANCE)
    return equal_share(erases_estimate), equal_share(erases_interval)


def _rows(
    scorer: Scorer, estimates: Estimates, terms: PatientTerms, benchmarks: Benchmarks
) -> Iterator[tuple[object, ...]]:
    """Yield the row of the learned rule's gain, and then that of each average effect."""
    population = scorer.population
    cohort = benchmarks.analysis.cohort
    used = population.used
    dof = population.dof
    used_share = population.cohort.mean(used)  # the influences are on means over the whole cohort
    member_share = cohort.mean(population.members[used])
    weights = _Representers(cohort, population.received, max(scorer.clip, ROUNDING))
    propensities = terms.propensities[:, used]
    recommended = terms.recommended[:, used]
    # Every alpha is over the members' share. S is the same if the residuals take that factor.
    squared_residuals = terms.squared_residuals[:, used] / member_share**2

    gain = _Target(
        estimate=float(estimates.gains.estimate[0]),
        error=estimates.gains.error[0],
        influences=terms.gain_influences[used] * used_share,
        squared_residuals=squared_residuals[COMPOSITE],
        expected_squared_weights=weights.against_care(recommended, propensities, expected=False),
        squared_weights=weights.gain_squares(recommended, propensities),
    )
    # The rule cannot follow a hidden confounder. So a column is judged as if the rule gave out its
    # arms at random, for otherwise one that the rule follows would seem to explain none of them.
    member_weights = cohort.sample_weights * population.members[used]
    at_random = np.average(recommended, axis=1, weights=member_weights)[:, None]
    if cohort.allowed is not None:
        at_random = among(np.tile(at_random.T, (len(cohort.X), 1)), cohort.allowed).T
    yield (
        *GAIN,
        gain.estimate,
        *_robustness_values(cohort, gain, dof),
        *benchmarks.strongest(COMPOSITE, partial(weights.against_care, at_random)),
    )

    effects = estimates.effects(cohort.n_arms)
    of_arms = weights.of_arms(propensities)
    labels = pair_labels(cohort.schema.arms)
    for pair, (arm, other) in enumerate(arm_pairs(cohort.n_arms)):
        between_arms = partial(weights.between_arms, arm, other)
        influences = terms.effect_influences(arm, other)[:, used] * used_share
        eligible = cohort.could_have(arm, other)
        eligible_share = np.average(eligible, weights=member_weights) or 1.0
        for k, name in enumerate(cohort.schema.outcomes):
            effect = _Target(
                estimate=float(effects.estimate[pair, k]),
                error=effects.error[pair, k],
                influences=influences[k],
                squared_residuals=squared_residuals[k] * eligible / eligible_share**2,
                expected_squared_weights=between_arms(propensities, expected=False),
                squared_weights=(of_arms[arm] - of_arms[other]) ** 2 * eligible,
            )
            yield (
                name,
                labels[pair],
                effect.estimate,
                *_robustness_values(cohort, effect, dof),
                *benchmarks.strongest(k, between_arms),
            )


def population_benchmarks(scorer: Scorer, named: Sequence[int], randomised: bool) -> Benchmarks:
    """Return the benchmarks among the patients whose outcomes count."""
    used = scorer.population.used
    analysis = scorer.analysis if used.all() else scorer.analysis.take(used)
    return Benchmarks(analysis, scorer.analysis, scorer.observed[:, used], randomised, named)


def sensitivity_table(
    scorer: Scorer, estimates: Estimates, terms: PatientTerms, benchmarks: Benchmarks
) -> Table:
    """Return the robustness values of the gain and of each effect, with their benchmarks."""
    title = "Shares of residual variation that a hidden confounder must explain"
    return Table(title, _HEADERS, list(_rows(scorer, estimates, terms, benchmarks)))

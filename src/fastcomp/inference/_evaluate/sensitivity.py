"""How strong an unmeasured confounder must be to explain an estimate away.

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
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.population import inverse_propensities
from fastcomp._report.blocks import Table
from fastcomp._report.evaluation.values import GAIN
from fastcomp._runtime.arrays import Bools, Floats, among
from fastcomp._runtime.evidence import CONFIDENCE, margins
from fastcomp._runtime.tolerances import ROUNDING
from fastcomp.inference._estimate import Estimate
from fastcomp.inference._evaluate.benchmarks import Benchmarks, equal_share
from fastcomp.inference._scores import COMPOSITE, Scores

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


def _robustness_values(
    estimate: Estimate, cohort: Cohort, used: Bools, residuals: Floats, weights: Sequence[Floats]
) -> tuple[float, float]:
    """Return the shares at which the bound reaches the estimate, and its interval's nearer end.

    The cohort is of the patients who are `used`. `residuals` are their squared residuals. `weights`
    are their alpha ** 2, over the arms that they might have had and then in the arm received.
    """
    from scipy.optimize import brentq

    expected, received = weights
    # The debiased estimate of E[alpha ** 2] can be negative under poor overlap.
    debiased = 2 * expected - received
    weight_terms = debiased if cohort.mean(debiased) > 0 else received
    square = Estimate.of_mean(cohort, residuals) * Estimate.of_mean(cohort, weight_terms)
    if not np.isfinite(estimate.value) or square.value <= 0:
        return np.nan, np.nan
    scale = square**0.5  # S, whose own error may go with the estimate's
    influences = np.zeros((1, len(used)))
    influences[:, used] = scale.influences
    both = Estimate.stack([estimate, replace(scale, influences=influences)])
    covariance = both.covariance
    size, sign = abs(estimate.value), np.sign(estimate.value)
    critical, _ = margins(CONFIDENCE, estimate.dof, 1, sign * estimate.skewness)

    def nearer_end(strength: float) -> float:
        (own, shared), (_, of_scale) = covariance
        variance = own - 2 * strength * sign * shared + strength**2 * of_scale
        return float(size - strength * scale.value - critical * np.sqrt(max(variance, 0)))

    erases_estimate = size / scale.value
    if not nearer_end(0) > 0:
        erases_interval = 0.0
    elif nearer_end(erases_estimate) >= 0:
        erases_interval = erases_estimate
    else:
        erases_interval = brentq(nearer_end, 0, erases_estimate, xtol=_ROOT_TOLERANCE)
    return equal_share(erases_estimate), equal_share(erases_interval)


def _rows(scores: Scores, benchmarks: Benchmarks) -> Iterator[tuple[object, ...]]:
    """Yield the row of the learned rule's gain, and then that of each average effect."""
    population = scores.population
    cohort = benchmarks.analysis.cohort
    used = population.used
    stds = scores.quantities.stds
    weights = _Representers(cohort, population.received, max(scores.clip, ROUNDING))
    propensities = scores.propensities.mean(axis=0)[:, used]
    given = scores.recommended[:, None, used] == np.arange(cohort.n_arms)[:, None]
    recommended = given.mean(axis=0)
    # Every alpha is over the members' share. S is the same if the residuals take that factor.
    residuals = np.mean(scores.residuals**2, axis=0)[:, used]
    residuals /= cohort.mean(population.members[used]) ** 2

    def row(difference: Estimate, k: int, *squares: Floats) -> tuple[float, ...]:
        value = float(difference.without_noise(stds).value[k])
        estimate = difference[k] + (value - difference.value[k])
        return value, *_robustness_values(estimate, cohort, used, squares[0], squares[1:])

    gain = scores.difference(scores.recommended, None)
    expected = weights.against_care(recommended, propensities, expected=False)
    # The rule cannot follow an unmeasured confounder. So a column is judged as if the rule gave
    # out its arms at random, or one that the rule follows would seem to explain none of them.
    member_weights = cohort.sample_weights * population.members[used]
    at_random = np.average(recommended, axis=1, weights=member_weights)[:, None]
    if cohort.allowed is not None:
        at_random = among(np.tile(at_random.T, (len(cohort.X), 1)), cohort.allowed).T
    yield (
        *GAIN,
        *row(
            gain,
            COMPOSITE,
            residuals[COMPOSITE],
            expected,
            weights.gain_squares(recommended, propensities),
        ),
        *benchmarks.strongest(COMPOSITE, partial(weights.against_care, at_random)),
    )

    of_arms = weights.of_arms(propensities)
    for (arm, other), label in cohort.schema.pairs.items():
        effects = scores.effect(arm, other)
        between_arms = partial(weights.between_arms, arm, other)
        eligible = cohort.could_have(arm, other)
        own = residuals * eligible / (np.average(eligible, weights=member_weights) or 1.0) ** 2
        expected = between_arms(propensities, expected=False)
        received = (of_arms[arm] - of_arms[other]) ** 2 * eligible
        for k, name in enumerate(cohort.schema.outcomes):
            figures = row(effects, k, own[k], expected, received)
            yield name, label, *figures, *benchmarks.strongest(k, between_arms)


def sensitivity_table(scores: Scores, benchmarks: Benchmarks) -> Table:
    """Return the robustness values of the gain and of each effect, with their benchmarks."""
    title = "Shares of residual variation that an unmeasured confounder must explain"
    return Table(title, _HEADERS, list(_rows(scores, benchmarks)))

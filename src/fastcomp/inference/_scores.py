"""The record in which cross-fitting ends, and a policy's doubly robust mean outcomes from it.

The estimand is E[Y(d(X)) | B = 1]: the mean outcome if every patient of some population received
the arm that policy d gives them. Patient i received arm A_i, had the outcome Y_i, and has the share
s_i of the sample weights. The outcome model m(x, a) and the propensity e(x, a) were fitted without
patient i. Then

    b_i      = B_i / sum_j s_j B_j                       membership, scaled to a mean of one
    w_i      = b_i 1(A_i = d_i) / e(X_i, A_i)            the inverse probability weight
    r_i      = Y_i - m(X_i, A_i)                         the residual
    estimate = sum_i s_i (b_i m(X_i, d_i) + w_i r_i)
    u_i      = b_i (m(X_i, d_i) - estimate) + w_i r_i    the patient's influence
    variance = sum_i (s_i u_i) ** 2 / (1 - s_i b_i)  +  the term for rare events

This is the estimator of Robins, Rotnitzky and Zhao (JASA 89, 1994), as Zhang, Tsiatis, Laber and
Davidian apply it to a policy (Biometrics 68, 2012). It is doubly robust: it is consistent if either
m or e is. u is its influence function if both models are right, or if e is known. The variance of a
difference is that of the difference in influences. Inverse probability weighting alone has m = 0.

If an outcome is censored or missing, Y is its doubly robust value, whose models were fitted without
patient i too.

If the population is those who received arm t, the other arms' patients stand in for them. So in w,
and only there, B_i is replaced by its expectation e(X_i, t) (Hahn, Econometrica 66, 1998).

For the whole cohort, and whenever m = 0, w is scaled to a mean of one, which is Hajek's form. With
c = sum_i s_i w_i r_i, the influence is then u_i = b_i (m(X_i, d_i) + c - estimate) + w_i (r_i - c).

One group can be most of those who followed a policy. It then pulls c towards its own residuals,
which hides them. So with G groups the variance is the cluster jackknife's (MacKinnon, Nielsen and
Webb, Journal of Applied Econometrics 38, 2023), with m and e held fixed:

    variance = (G - 1) / G * sum_g (estimate - estimate without group g) ** 2

If no more than one patient or group followed a policy, the data say nothing of the outcome model's
error. The variance is then infinite.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._engine.best_arm import best_arms
from fastcomp._nuisance.outcomes.interface import contrasts_of
from fastcomp._nuisance.population import Population, inverse_propensities
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.tolerances import ROUNDING
from fastcomp.inference._estimate import Estimate, clusters, unit_sums

# There are m = K + 1 quantities: the outcomes, and then their weighted sum.
OUTCOMES = slice(None, -1)
COMPOSITE = -1
# Each patient's arm (R, n) or (n,), or one arm for all, or None for the arms that they received.
Arms = Ints | int | None

# Agresti and Coull's adjustment (The American Statistician 52, 1998) adds this many events, and as
# many non-events. The study "pseudo-events" in benches/studies varies it.
_PSEUDO_EVENTS = 2


class Quantities(NamedTuple):
    """What is averaged, in the user's units and direction."""

    recorded: Floats  # (m, n): with placeholders for what is censored or missing
    weights: Floats  # (n, K): of the composite
    stds: Floats  # (m,)
    scales: Floats  # (K,): what standardises the outcomes for a rule's weights
    event_squares: Floats  # (m,): the mean square size of one rare event, or zero if it has none
    is_event: Bools  # (m,): it has two values, or is a sum of outcomes that have
    limits: Floats  # (2, K): within which each outcome's mean must lie


class _Mean(NamedTuple):
    """A policy's mean, before the term for rare events, which depends on what it is set against."""

    estimate: Estimate
    arms: Ints | None
    followers: Floats  # (R, 1): Kish's effective number of those who received the policy's arm


def _under_arms(by_arm: Floats, arms: Ints) -> Floats:
    """Return each patient's entries (R, m, n) for one arm, from those (R, m, arms, n) for all."""
    n_repeats, m, _, n = by_arm.shape
    places = np.broadcast_to(arms * n + np.arange(n), (n_repeats, n))
    chosen = np.empty((n_repeats, m, n))
    for own, at, out in zip(by_arm.reshape(n_repeats, m, -1), places, chosen, strict=True):
        own.take(at, axis=1, out=out, mode="clip")  # the default mode would make a copy
    return chosen


@dataclass(frozen=True)
class Scores:
    """R cross-fittings of one population. Patients are on the last axis, which NumPy prefers."""

    population: Population
    quantities: Quantities
    clip: float
    weighting_alone: bool  # whether m is taken as zero
    observed: Floats  # (R, m, n), or (1, m, n) if the folds do not change it: Y
    means: Floats  # (R, m, arms, n): m(X, a)
    predicted: Floats  # the rule's own, which are the same unless it is judged as it was fitted
    propensities: Floats  # (R, arms, n): e(X, a), not clipped
    recommended: Ints  # (R, n): by the rule
    folds: Ints  # (R, n)
    residuals: Floats  # (R, m, n): r
    members: Floats  # (R, n): b
    inverses: Floats  # (R, n): w, for a policy that the patient followed
    is_everyone: bool

    @classmethod
    def of(
        cls, population: Population, quantities: Quantities, clip: float, **given: Any
    ) -> Scores:
        """Return the record, with the last four fields worked out from the others."""
        cohort = population.cohort
        share = cohort.mean(population.members)
        inverses = inverse_propensities(cohort, given["propensities"], population.received, clip)
        of_received = _under_arms(inverses[:, None], cohort.arms)[:, 0]
        return cls(
            population,
            quantities,
            clip,
            **given,
            residuals=given["observed"] - _under_arms(given["means"], cohort.arms),
            members=np.broadcast_to(population.members / share, of_received.shape),
            inverses=of_received * population.used / share,
            is_everyone=population.is_everyone,
        )

    @classmethod
    def repeated(cls, parts: Sequence[Scores]) -> Scores:
        """Return all of these cross-fittings as one record."""
        first = parts[0]
        names = "means", "propensities", "recommended", "folds", "residuals", "members", "inverses"
        joined: Any = {name: np.concatenate([getattr(x, name) for x in parts]) for name in names}
        if not first.cohort.all_complete:
            joined["observed"] = np.concatenate([x.observed for x in parts])
        predicted = joined["means"] if first.predicted is first.means else first.predicted
        return replace(first, **joined, predicted=predicted)

    @property
    def cohort(self) -> Cohort:
        return self.population.cohort

    @cached_property
    def member_shares(self) -> Floats:
        """Each patient's share (R, n) of the population, s * b."""
        return self.cohort.shares * self.members

    def within(self, rows: Bools | Floats) -> Scores:
        """Return the scores of a part of the population. A patient may be partly in it."""
        part = rows / np.sum(self.member_shares * rows, axis=1, keepdims=True)
        members, inverses = self.members * part, self.inverses * part
        return replace(self, members=members, inverses=inverses, is_everyone=False)

    def for_pair(self, arm: int, other: int) -> Scores | None:
        """Return the scores of those who could have had both arms, or None if none could."""
        eligible = self.cohort.could_have(arm, other)
        if eligible.all():
            return self
        return self.within(eligible) if self.members[:, eligible].any() else None

    def of_quantity(self, k: int) -> Scores:
        """Return the doubly robust scores of one outcome alone, or of the composite."""
        own, quantities = slice(k, k + 1 or None), self.quantities
        recorded, squares = quantities.recorded[own], quantities.event_squares[own]
        return replace(
            self,
            quantities=quantities._replace(
                recorded=recorded, event_squares=squares, is_event=quantities.is_event[own]
            ),
            observed=self.observed[:, own],
            means=self.means[:, own],
            predicted=self.predicted[:, own],
            residuals=self.residuals[:, own],
            weighting_alone=False,
        )

    @cached_property
    def _contrasts(self) -> Floats:
        """The rule's standardised contrasts (R * n, arms - 1, K)."""
        factors = self.cohort.schema.signs / self.quantities.scales
        means = self.predicted[:, OUTCOMES].transpose(0, 3, 2, 1) * factors
        return np.asfortranarray(contrasts_of(means.reshape(-1, *means.shape[2:])))

    def best_arms(self, weights: Floats) -> Ints:
        """Return the arms (R, n) that the rule's predictions give under standardised weights."""
        n_repeats, allowed = len(self.predicted), self.cohort.allowed
        allowed = None if allowed is None else np.tile(allowed, (n_repeats, 1))
        return best_arms(weights, self._contrasts, allowed).reshape(n_repeats, -1)

    def _unit_shares(self, weights: Floats) -> Floats:
        totals = unit_sums(weights, clusters(self.cohort))
        return totals / np.maximum(totals.sum(axis=1, keepdims=True), ROUNDING)

    def _has_several_units(self, weights: Floats) -> Bools:
        largest = self._unit_shares(weights).max(axis=1, keepdims=True)
        return (largest > 0) & (largest < 1 - ROUNDING)

    def _leverage_factors(self, denominator: Floats) -> Floats:
        """Return what turns u into a patient's influence (R, n) on a ratio of two sums.

        A cluster's sum is then how far leaving it out moves the ratio, as the jackknife scales it.
        """
        cohort = self.cohort
        others = np.maximum(1 - self._unit_shares(denominator), ROUNDING)
        if not cohort.clustered:
            return cohort.shares / np.sqrt(others)
        n_groups = np.count_nonzero(self._unit_shares(self.inverses), axis=1, keepdims=True)
        return cohort.shares / others[:, cohort.groups] * np.sqrt(1 - 1 / n_groups)

    @cached_property
    def _member_factors(self) -> tuple[Floats, Bools]:
        shares = self.member_shares
        return self._leverage_factors(shares), self._has_several_units(shares)

    def _estimate(self, values: Floats, influences: Floats, is_supported: Bools) -> Estimate:
        added = np.broadcast_to(np.where(is_supported, 0, np.inf), values.shape)
        estimate = Estimate.of(
            values, influences, added, clusters(self.cohort), self.population.dof
        )
        return replace(estimate, is_event=np.broadcast_to(self.quantities.is_event, values.shape))

    def _observed_mean(self) -> _Mean:
        """Score the arms that the patients received. Their outcomes need no model."""
        factors, is_supported = self._member_factors
        values = (self.observed @ self.member_shares[..., None])[..., 0]
        influences = self.observed - values[..., None]
        influences *= (self.members * factors)[:, None]
        followers = 1 / np.sum(self.member_shares**2, axis=1, keepdims=True)
        return _Mean(self._estimate(values, influences, is_supported), None, followers)

    def _mean(self, policy: Arms) -> _Mean:
        cohort = self.cohort
        if policy is None and (policy := self.population.received) is None:
            return self._observed_mean()
        arms = np.broadcast_to(policy, self.members.shape)
        weights = self.inverses * (arms == cohort.arms)
        totals = (weights @ cohort.shares)[:, None]
        followed = totals > 0  # if nobody did, the outcome model stands uncorrected
        normalised = self.weighting_alone or self.is_everyone
        if normalised:
            weights /= np.where(followed, totals, 1)
        shares = cohort.shares * weights

        residuals = self.observed if self.weighting_alone else self.residuals
        of_model = _under_arms(self.means, arms)
        if self.weighting_alone:
            of_model[:] = 0
        correction = residuals @ shares[..., None]
        values = of_model @ self.member_shares[..., None] + correction
        centre = correction * normalised
        factors, several_members = self._member_factors
        of_model -= values - centre
        of_model *= (self.members * factors)[:, None]
        if normalised and cohort.clustered:  # the estimate is then a sum of two ratios
            factors = self._leverage_factors(shares)
        of_residuals = residuals - centre
        of_residuals *= (weights * factors)[:, None]
        of_model += of_residuals

        # Weighting alone says nothing of a policy that nobody followed.
        values = np.where(followed | (not self.weighting_alone), values[..., 0], np.nan)
        is_supported = several_members & self._has_several_units(shares)
        squares = np.einsum("ri,ri->r", shares, shares)[:, None]
        followers = shares.sum(axis=1, keepdims=True) ** 2 / np.where(followed, squares, 1)
        return _Mean(self._estimate(values, of_model, is_supported), arms, np.maximum(followers, 1))

    def _with_rare_events(self, estimate: Estimate, *means: _Mean) -> Estimate:
        """Add the variance for events that the followers of one policy or two might have had.

        With few events the scores hardly vary, and with none they would claim certainty. So the
        risk among those m followers is raised by 2 / (m + 4), as Agresti and Coull's is from zero,
        and the variance of their mean grows by that over m. Between two policies only the share of
        patients whom they treat differently counts, and does so by its square.
        """
        policies = [mean for mean in means if mean.arms is not None or len(means) == 1]
        if not (policies and self.quantities.event_squares.any()):
            return estimate
        share: Any = 1.0
        if len(policies) == 2:
            differs = policies[0].arms != policies[1].arms
            share = np.sum(self.member_shares, axis=1, where=differs, keepdims=True)
        added = estimate.added
        for policy in policies:
            risk = _PSEUDO_EVENTS / np.maximum(
                share * policy.followers + 2 * _PSEUDO_EVENTS, ROUNDING
            )
            added = added + self.quantities.event_squares * share * risk / policy.followers
        return replace(estimate, added=added)

    def _difference(self, first: _Mean, second: _Mean) -> Estimate:
        return self._with_rare_events(first.estimate - second.estimate, first, second)

    def mean(self, policy: Arms) -> Estimate:
        """Return the mean (m,) of each quantity under a policy."""
        mean = self._mean(policy)
        return self._with_rare_events(mean.estimate, mean)

    def difference(self, first: Arms, second: Arms) -> Estimate:
        """Return one policy's means (m,) less another's, on the same patients."""
        return self._difference(self._mean(first), self._mean(second))

    def effect(self, arm: int, other: int) -> Estimate:
        """Return one arm's means (m,) less another's, among those who could have had both."""
        if (own := self.for_pair(arm, other)) is not None:
            return own.difference(arm, other)
        unknown = np.full(self.residuals.shape[:2], np.nan)
        return self._estimate(unknown, np.zeros_like(self.residuals), np.array(False))

    def against(self, others: Sequence[Arms]) -> Callable[[Arms], list[Estimate]]:
        """Return a function from a policy to its means (m,), and then those less each other's.

        All are within the outcomes' limits, and keep their influences.
        """

        def limited(policy: Arms) -> _Mean:
            mean = self._mean(policy)
            return mean._replace(estimate=self.within_limits(mean.estimate))

        references = [limited(other) for other in others]

        def estimates(policy: Arms) -> list[Estimate]:
            mean = limited(policy)
            differences = (self._difference(mean, other) for other in references)
            return [self._with_rare_events(mean.estimate, mean), *differences]

        return estimates

    def compare(self, policies: Sequence[Arms]) -> tuple[Estimate, Estimate]:
        """Return each policy's means (P, m), and those less each other's (P, P, m), each alone."""
        means = [self._mean(policy) for policy in policies]
        alone = Estimate.stack([self._with_rare_events(x.estimate, x).alone() for x in means])
        values = alone.repeats[:, :, None] - alone.repeats[:, None]
        variances, thirds = np.zeros((2, *values.shape))
        for j, k in itertools.combinations(range(len(means)), 2):
            difference = self._difference(means[j], means[k]).alone()
            variances[:, j, k], thirds[:, j, k] = difference.added, difference.added_third
        variances += variances.swapaxes(1, 2)
        thirds -= thirds.swapaxes(1, 2)
        none = np.zeros((*values.shape, 0))
        pairs = Estimate.of(values, none, variances, None, alone.dof)
        return alone, replace(pairs, added_third=thirds)

    def within_limits(self, means: Estimate) -> Estimate:
        """Return means (..., m) with none beyond its floor or its ceiling, such as a negative rate.

        The true mean is almost surely within those limits, so this only brings an estimate nearer.
        """
        values = means.value[..., OUTCOMES]
        moves = values.clip(*self.quantities.limits) - values
        of_composite = moves @ (self.member_shares[0] @ self.quantities.weights)
        return means + np.concatenate([moves, of_composite[..., None]], axis=-1)

    def by_patient(self) -> Floats:
        """Return m(X, a) + 1(A = a) r / e(X, a), as (n, arms, K). A barred arm's is NaN.

        The weights are not normalised, because that would move one subgroup's scores by another's.
        """
        cohort = self.cohort
        received = cohort.arms == np.arange(cohort.n_arms)[:, None]
        weights = received * inverse_propensities(cohort, self.propensities, None, self.clip)
        corrections = np.einsum("rai,rki->kai", weights, self.residuals[:, OUTCOMES]) / len(weights)
        scores = (self.means[:, OUTCOMES].mean(axis=0) + corrections).T.copy()
        if cohort.allowed is not None:
            scores[~cohort.allowed] = np.nan
        return scores

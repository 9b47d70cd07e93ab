"""Score policies on one cross-fitting, and combine the scores of several."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._data.checks import rare_events
from fastcomp._data.cohort import LARGE_SHARE, Cohort
from fastcomp._engine.interface import best_arms
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp.inference._cross_fit import CrossFit


def curve_weights(size: int) -> Floats:
    """Standardised weights along the line between each pair of outcomes."""
    share = np.linspace(0, 1, 21 if size == 2 else 11 if size < 6 else 3)[:, None]
    own = np.eye(size)
    pairs = itertools.combinations(range(size), 2)
    return np.vstack([share * own[k] + (1 - share) * own[other] for k, other in pairs])


def arm_pairs(n_arms: int) -> list[tuple[int, int]]:
    """Every later arm and earlier one, starting with each against the first."""
    return [(arm, earlier) for earlier, arm in itertools.combinations(range(n_arms), 2)]


@dataclass(frozen=True)
class Layout:
    """Where each policy is among the rows of estimates.

    The named ones come first: the learned rule, each outcome alone, each arm for all, the user's
    own, and standard care. Then come the points of the trade-off curve, and the pairs of arms.
    """

    outcomes: int
    n_arms: int
    compared: int

    @property
    def arms(self) -> slice:
        return slice(1 + self.outcomes, 1 + self.outcomes + self.n_arms)

    @property
    def named(self) -> int:
        return self.arms.stop + self.compared + 1

    @property
    def curve(self) -> slice:
        return slice(self.named, self.named + len(curve_weights(self.outcomes)))

    @property
    def effects(self) -> slice:
        return slice(self.curve.stop, None)


@dataclass(frozen=True)
class Split:
    """What one cross-fitting found. Columns of estimates are the outcomes, the composite, and its
    gain. Patients are on the last axis, for NumPy is slow along short rows."""

    estimates: Floats
    variances: Floats
    paired: Floats  # (named, named): the variance of the difference between two composites
    composite_errors: Floats  # (named, units): each unit's part of the error of a composite
    paired_spread: Floats  # the part of `paired` that those give
    influence: Floats  # each patient's part of the error: of the learned rule, then of the effects
    scores: Floats  # (arms, K, n), doubly robust
    propensities: Floats  # (arms, n), before clipping
    inverse: Floats  # (n,): one over the chance of the arm received
    n_clipped: float
    squares: Floats  # (K + 1, n): of the residuals
    recommended: Floats  # (arms, n): one for the learned rule's arm
    gains: Floats  # (n,): the terms of its gain


def _squared_gaps(rows: Floats) -> Floats:
    """Between each two rows."""
    squares = np.zeros((len(rows), len(rows)))
    for one, other in itertools.combinations(range(len(rows)), 2):
        gap = rows[one] - rows[other]
        squares[one, other] = squares[other, one] = gap @ gap
    return squares


class _Scores(NamedTuple):
    terms: Floats  # (K + 2, n): their mean is the estimate, and their spread its error
    mean: Floats
    followers: float  # the effective number who received the policy's arm
    hidden: Floats  # (K + 2,): a variance that the spread misses


@dataclass(frozen=True)
class _Fitted:
    """One cross-fitting, laid out for scoring. The last column is the composite."""

    cohort: Cohort
    means: Floats  # (K + 1, arms * n)
    residuals: Floats  # (K + 1, n)
    inverse: Floats
    composite: Floats  # (n,): as observed

    def score(self, arms: Ints) -> _Scores:
        cohort, n = self.cohort, len(arms)
        weights = self.inverse * (arms == cohort.arms)
        weights /= cohort.mean(weights) or 1  # so that no fold's weights can run away
        shares = weights * cohort.shares
        shift = (self.residuals @ shares)[:, None]
        terms = np.empty((len(self.residuals) + 1, n))
        np.subtract(self.residuals, shift, out=terms[:-1])
        terms[:-1] *= weights
        hidden = self._hidden(shares, terms[:-1])
        terms[:-1] += self.means.take(arms * n + np.arange(n), axis=1)
        terms[:-1] += shift
        np.subtract(terms[-2], self.composite, out=terms[-1])
        return _Scores(terms, terms @ cohort.shares, 1 / (shares @ shares or 1), hidden)

    def _hidden(self, shares: Floats, residuals: Floats) -> Floats:
        """(K + 2,): the variance that a group hides, if it is so much of those who followed the
        policy that their mean is largely its own. The jackknife would find it."""
        cohort = self.cohort
        if cohort.groups is None:
            return np.zeros(len(residuals) + 1)
        own = np.bincount(cohort.groups, shares)
        factors = np.where(own > LARGE_SHARE, np.maximum(1 - own, 0.01) ** -2.0 - 1, 0)
        variances = factors @ cohort.unit_totals((residuals * cohort.shares).T) ** 2
        return np.append(variances, variances[-1])


@dataclass(frozen=True)
class Scorer:
    analysis: Analysis
    method: str
    clip: float
    compared: tuple[Ints | None, ...]  # each patient's arm, or None for a tree that is relearned

    @cached_property
    def layout(self) -> Layout:
        cohort = self.analysis.cohort
        return Layout(cohort.outcomes.shape[1], cohort.n_arms, len(self.compared))

    @property
    def relearned(self) -> Bools:
        """Which of the named policies are learned anew in each fold."""
        layout, trees = self.layout, [fixed is None for fixed in self.compared]
        return np.array([True] * layout.arms.start + [False] * layout.n_arms + trees + [False])

    @cached_property
    def weights(self) -> Floats:
        """(n, K), for the outcomes as the user has them. They sum to one on average: making each
        patient's do so would let the outcomes' units decide how much that patient counts."""
        cohort, predictions = self.analysis.cohort, self.analysis.predictions
        unscaled = predictions.weights / predictions.policy.scales
        return unscaled / cohort.mean(unscaled).sum() * cohort.schema.signs

    @cached_property
    def observed(self) -> Floats:
        """(K + 1, n): the outcomes and their composite."""
        outcomes = self.analysis.cohort.outcomes
        return np.vstack([outcomes.T, np.einsum("ik,ik->i", self.weights, outcomes)])

    @cached_property
    def event_squares(self) -> Floats:
        """For each column, the mean square size of one rare event; zero if it has none."""
        cohort, squares = self.analysis.cohort, []
        for outcome in cohort.outcomes.T:
            events = rare_events(outcome, cohort.arms)
            squares.append(
                0 if events is None else np.mean((outcome[events] - outcome[~events][0]) ** 2)
            )
        composite = cohort.mean(self.weights**2) @ squares
        return np.array([*squares, composite, composite])

    def _errors(self, terms: Floats, mean: Floats) -> Floats:
        """(m, units): each independent unit's part of the error of the means of terms (m, n)."""
        cohort, parts = self.analysis.cohort, terms - mean[:, None]
        parts *= self._unit_factors
        return cohort.unit_totals(parts.T).T

    @cached_property
    def _unit_factors(self) -> Floats:
        return self.analysis.cohort.shares * self.analysis.cohort.unit_corrections

    def _variances(self, terms: Floats, mean: Floats) -> Floats:
        errors = self._errors(terms, mean)
        return np.einsum("ji,ji->j", errors, errors)

    def _unseen(self, scores: _Scores, share: float = 1.0) -> Floats:
        """The variance for what this share of the policy's followers might have shown, but did
        not. As Agresti and Coull do, it allows for two more events."""
        events = (
            2 * self.event_squares * share / (scores.followers * (share * scores.followers + 4))
        )
        return events + scores.hidden

    def _paired_unseen(self, named: list[_Scores], arms: list[Ints]) -> Floats:
        """For each pair of policies, from the patients whom they treat differently. Standard care
        comes last, and differs for everyone."""
        shares = self.analysis.cohort.shares
        variances = np.zeros((len(named) + 1, len(named) + 1))
        for one, own in enumerate(named):
            variances[one, -1] = self._unseen(own)[-1]
            for other in range(len(named)):
                if share := shares @ (arms[one] != arms[other]):
                    variances[one, other] = self._unseen(own, share)[-1]
        return variances + variances.T

    def _score(self, fitted: _Fitted, arms: Ints) -> _Scores:
        scores = fitted.score(arms)
        if self.method == "ipw" and not (arms == fitted.cohort.arms).any():
            return scores._replace(terms=scores.terms * np.nan, mean=scores.mean * np.nan)
        return scores

    def __call__(self, held: CrossFit) -> Split:
        cohort, (n, size) = self.analysis.cohort, self.analysis.cohort.outcomes.shape
        propensities, received = held.propensities.T.copy(), cohort.arms * n + np.arange(n)
        clipped = np.clip(propensities, self.clip, 1 - self.clip)
        inverse, means = 1 / clipped.take(received), held.means.transpose(2, 1, 0)
        composite = sum(weights * own for weights, own in zip(self.weights.T, means, strict=True))
        means = np.vstack([means, [composite]]).reshape(size + 1, -1)
        residuals = self.observed - means.take(received, axis=1)
        robust = fitted = _Fitted(cohort, means, residuals, inverse, self.observed[-1])
        if self.method == "ipw":
            fitted = replace(robust, means=np.zeros_like(means), residuals=self.observed)
        contrasts, trees = np.asfortranarray(held.contrasts), iter(held.recommended.T[1:])
        arms = [held.recommended[:, 0], *(best_arms(own, contrasts) for own in np.eye(size))]
        arms += [np.full(n, arm) for arm in range(cohort.n_arms)]
        arms += [next(trees) if fixed is None else fixed for fixed in self.compared]
        named = [self._score(fitted, own) for own in arms]
        rows = [(x.mean, self._variances(x.terms, x.mean) + self._unseen(x)) for x in named]
        usual = np.vstack([self.observed, np.zeros(n)])
        care = _Scores(usual, usual @ cohort.shares, n, np.zeros(size + 2))
        rows.append((care.mean, self._variances(care.terms, care.mean)))
        for weights in curve_weights(size):
            x = self._score(fitted, best_arms(weights, contrasts))
            rows.append((x.mean, self._variances(x.terms, x.mean) + self._unseen(x)))
        singles, watched = named[self.layout.arms], [named[0].terms - named[0].mean[:, None]]
        for one, other in ((singles[a], singles[b]) for a, b in arm_pairs(cohort.n_arms)):
            terms, mean = one.terms - other.terms, one.mean - other.mean
            rows.append(
                (mean, self._variances(terms, mean) + self._unseen(one) + self._unseen(other))
            )
            if other is singles[0]:
                watched.append((terms - mean[:, None])[:size])
        if self.method == "ipw":
            singles = [robust.score(own) for own in arms[self.layout.arms]]
        estimates, variances = map(np.array, zip(*rows, strict=True))
        composites = np.array([x.terms[-2] for x in (*named, care)])
        errors = self._errors(composites, estimates[: len(composites), -2])
        spread = _squared_gaps(errors)
        return Split(
            estimates=estimates,
            variances=variances,
            paired=spread + self._paired_unseen(named, arms),
            composite_errors=errors,
            paired_spread=spread,
            influence=np.vstack(watched) * cohort.mass,
            scores=np.array([x.terms[:size] for x in singles]),
            propensities=propensities,
            inverse=inverse,
            n_clipped=float((clipped != propensities).any(axis=0).sum()),
            squares=residuals**2,
            recommended=1.0 * (arms[0] == np.arange(cohort.n_arms)[:, None]),
            gains=named[0].terms[-1],
        )


class Repeats:
    """The mean of several cross-fittings."""

    def __init__(self) -> None:
        self.estimates: list[Floats] = []
        self._totals: dict[str, Any] = {}

    def add(self, split: Split) -> None:
        self.estimates.append(split.estimates)
        for name, value in vars(split).items():
            self._totals[name] = self._totals.get(name, 0) + value

    def __len__(self) -> int:
        return len(self.estimates)

    @property
    def mean(self) -> Split:
        return Split(**{name: total / len(self) for name, total in self._totals.items()})

    @property
    def between(self) -> Floats:
        return np.var(self.estimates, axis=0, ddof=len(self) > 1)

    @property
    def errors(self) -> Floats:
        """The spread over splits is part of the standard error."""
        return np.sqrt(self._totals["variances"] / len(self) + self.between)

    def paired_errors(self, relearned: Bools) -> Floats:
        """Of the difference between each two named policies' composites.

        Two policies that are both relearned differ for other patients in every cross-fitting, so
        much of their noise averages out. Half of that is kept, for how far the whole cohort's
        policies are from the folds'.
        """
        mean, values = self.mean, np.array(self.estimates)[:, : len(relearned), -2]
        between = np.var(values[:, :, None] - values[:, None], axis=0, ddof=len(self) > 1)
        averaged_out = mean.paired_spread - _squared_gaps(mean.composite_errors)
        both = np.outer(relearned, relearned)
        return np.sqrt(
            mean.paired + np.where(both, between / len(self) - averaged_out / 2, between)
        )

    def settled(self, rows: int, share: float) -> bool:
        """Whether another seed would move the leading rows by at most this share of their
        errors."""
        return not (np.sqrt(self.between / len(self)) > share * self.errors + 1e-14)[:rows].any()

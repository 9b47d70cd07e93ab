"""Score policies on one cross-fitting, and combine the scores of several."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._data.checks import rare_events
from fastcomp._engine.interface import best_arms
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp.inference._cross_fit import CrossFit


def curve_weights(size: int) -> Floats:
    """Standardised weights along the line between each pair of outcomes."""
    share = np.linspace(0, 1, 21 if size == 2 else 11 if size < 6 else 3)[:, None]
    own = np.eye(size)
    pairs = itertools.combinations(range(size), 2)
    return np.vstack([share * own[k] + (1 - share) * own[other] for k, other in pairs])


@dataclass(frozen=True)
class Split:
    """What one cross-fitting found. Columns are the outcomes, the composite, and its gain.

    Rows are the learned rule, each outcome alone, each arm for all, standard care, the points of
    the trade-off curve, and each later arm's difference from the first.
    """

    estimates: Floats
    variances: Floats
    influence: Floats  # each patient's part of the error: of the learned rule, then of the effects
    inverse: Floats  # (n,): one over the chance of the arm received
    n_clipped: int


@dataclass(frozen=True)
class Scorer:
    analysis: Analysis
    method: str
    clip: float

    @cached_property
    def weights(self) -> Floats:
        """(n, K), for the outcomes as the user has them. They sum to one on average: making each
        patient's do so would let the outcomes' units decide how much that patient counts."""
        cohort, predictions = self.analysis.cohort, self.analysis.predictions
        unscaled = predictions.weights / predictions.policy.scales
        return unscaled / cohort.mean(unscaled).sum() * cohort.schema.signs

    @cached_property
    def observed(self) -> Floats:
        outcomes = self.analysis.cohort.outcomes
        return np.column_stack([outcomes, np.einsum("ik,ik->i", self.weights, outcomes)])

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

    def _scores(self, arms: Ints, means: Floats, inverse: Floats) -> tuple[Floats, Floats]:
        """Terms whose mean is the estimate and whose spread is its error; and a variance for the
        events that those who followed the policy might have had, but did not."""
        cohort = self.analysis.cohort
        inverse = inverse * (arms == cohort.arms)
        if not inverse.any() and self.method == "ipw":
            return np.full((len(arms), means.shape[2] + 1), np.nan), 0 * self.event_squares
        inverse = inverse / (cohort.mean(inverse) or 1)  # so that no fold's weights can run away
        expected = means[np.arange(len(arms)), arms] * (self.method == "dr")
        residuals = self.observed - expected
        shift = cohort.mean(inverse[:, None] * residuals)
        scores = expected + shift + inverse[:, None] * (residuals - shift)
        shares = inverse * cohort.mass / cohort.mass.sum()
        followers = 1 / (shares @ shares or 1)  # as Agresti and Coull do, allow for two more events
        unseen = 2 * self.event_squares / (followers * (followers + 4))
        return np.column_stack([scores, scores[:, -1] - self.observed[:, -1]]), unseen

    def __call__(self, held: CrossFit) -> Split:
        cohort, (n, size) = self.analysis.cohort, self.analysis.cohort.outcomes.shape
        clipped = np.clip(held.propensities, self.clip, 1 - self.clip)
        inverse = 1 / clipped[np.arange(n), cohort.arms]
        means = np.dstack([held.means, np.einsum("iak,ik->ia", held.means, self.weights)])
        rows: list[tuple[Floats, Floats]] = []

        def add(scores: Floats, unseen: Floats | float) -> None:
            rows.append((cohort.mean(scores), cohort.mean_variance(scores) + unseen))

        learned = self._scores(held.recommended, means, inverse)
        add(*learned)
        for weights in np.eye(size):
            add(*self._scores(best_arms(weights, held.contrasts), means, inverse))
        first, *later = (
            self._scores(np.full(n, arm), means, inverse) for arm in range(cohort.n_arms)
        )
        for each in (first, *later):
            add(*each)
        add(np.column_stack([self.observed, np.zeros(n)]), 0)
        for weights in curve_weights(size):
            add(*self._scores(best_arms(weights, held.contrasts), means, inverse))
        for scores, unseen in later:
            add(scores - first[0], unseen + first[1])
        estimates, variances = map(np.array, zip(*rows, strict=True))
        watched = np.hstack([learned[0], *((scores - first[0])[:, :size] for scores, _ in later)])
        influence = (watched - cohort.mean(watched)) * cohort.mass[:, None]
        return Split(
            estimates,
            variances,
            influence,
            inverse,
            int((clipped != held.propensities).any(axis=1).sum()),
        )


class Repeats:
    """Running totals over cross-fittings."""

    def __init__(self) -> None:
        self.estimates: list[Floats] = []
        self.variances: list[Floats] = []
        self.clipped: list[int] = []
        self.influence = self.inverse = np.zeros(1)

    def add(self, split: Split) -> None:
        self.estimates.append(split.estimates)
        self.variances.append(split.variances)
        self.clipped.append(split.n_clipped)
        self.influence = self.influence + split.influence
        self.inverse = self.inverse + split.inverse

    def __len__(self) -> int:
        return len(self.estimates)

    @property
    def between(self) -> Floats:
        return np.var(self.estimates, axis=0, ddof=len(self) > 1)

    @property
    def errors(self) -> Floats:
        """The spread over splits is part of the standard error."""
        return np.sqrt(np.mean(self.variances, axis=0) + self.between)

    def settled(self, rows: int, share: float) -> bool:
        """Whether another seed would move the leading rows by at most this share of their
        errors."""
        return not (np.sqrt(self.between / len(self)) > share * self.errors + 1e-14)[:rows].any()

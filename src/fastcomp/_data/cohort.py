"""Checked arrays for some patients, and what their columns are called."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastcomp._data.columns import Label
from fastcomp._data.contraindications import Contraindications
from fastcomp._data.encoding import Encoder
from fastcomp._data.fingerprint import Hashes
from fastcomp._data.follow_up import Endpoint, FollowUp
from fastcomp._data.size import Size
from fastcomp._runtime.arrays import Bools, Floats, Ints, among
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.evidence import STRONG, standard_errors_needed
from fastcomp._runtime.tolerances import ROUNDING, TINY

# A group's share of one arm counts once it is above this. Smaller shares are left out so that a
# rare arm does not cut the degrees of freedom of estimates that hardly depend on it. The study
# "large-share" in benches/studies varies it.
_LARGE_SHARE = 0.1
_LUCE_STEPS = 200  # each is a pass over the few distinct choice sets


@dataclass(frozen=True)
class Schema:
    """What the user's columns are called and how they are coded."""

    encoder: Encoder
    arms: tuple[Label, ...]
    outcomes: tuple[str, ...]
    outcomes_named: bool
    signs: Floats  # -1 where lower is better
    arm_originals: tuple[Any, ...] = ()  # as the user wrote them, padding and all
    contraindications: Contraindications | None = None
    endpoints: tuple[Endpoint | None, ...] = ()  # of each outcome, if any is a time to an event

    def endpoint(self, k: int) -> Endpoint | None:
        return self.endpoints[k] if self.endpoints else None

    def terms(self, columns: tuple[int, ...]) -> list[str]:
        features = self.encoder.features
        return ["intercept", *(features[j] for j in columns)]

    def with_outcomes(self, columns: Sequence[int]) -> Schema:
        names = tuple(self.outcomes[k] for k in columns)
        endpoints = tuple(map(self.endpoint, columns))
        return replace(self, outcomes=names, signs=self.signs[list(columns)], endpoints=endpoints)

    def with_plain_outcomes(self, names: Sequence[str]) -> Schema:
        """Return it with other outcomes, of which none is censored and more is better."""
        return replace(self, outcomes=tuple(names), signs=np.ones(len(names)), endpoints=())

    @property
    def pairs(self) -> dict[tuple[int, int], str]:
        """Every later arm with an earlier one, starting with the first, and that pair's name."""
        pairs = itertools.combinations(range(len(self.arms)), 2)
        return {(j, i): f"{self.arms[j]} against {self.arms[i]}" for i, j in pairs}

    def arm_labels(self, arms: Ints) -> np.ndarray:
        labels = self.arm_originals or self.arms
        array = np.array(labels)
        # An array of one type would turn mixed labels into text, and trim or round some others.
        if repr(array.tolist()) != repr(list(labels)):
            array = np.array(labels, dtype=object)
        return array[arms]


@dataclass(frozen=True)
class Cohort:
    schema: Schema
    X: Floats  # encoded
    arms: Ints  # received, as positions in schema.arms
    # In the user's units and direction, and column-major for quick reductions. A value that is
    # censored or missing is a placeholder, which an outcome model's `completed` replaces.
    outcomes: Floats
    size: Size  # of all the patients who were read, as it was judged before X was encoded
    rows: Ints | None = None  # their positions in the user's data, if some were left out
    n_dropped: int = 0
    dropped_note: str = ""  # says how many rows were dropped, and for which columns
    weights: Floats | None = None  # with a mean of one, for only their proportions matter
    whole_weights: bool = False  # they came as whole numbers, and not all as one
    groups: Ints | None = None  # numbered from zero
    findings: tuple[Finding, ...] = ()  # that only the reading of the data could show
    as_given: tuple[float, ...] = ()  # identifies the rows, if some had a weight of zero
    gaps: Bools | None = None  # (n, the user's columns): what was filled in, if anything was
    uncapped: Floats | None = None  # X, if wild values in it have been moved to their bounds
    novelties: tuple[Finding, ...] = ()  # gaps and values that are new to a schema learned earlier
    hashes: Hashes | None = None  # of the rows as they were given, if the schema is their own
    follow_ups: tuple[FollowUp | None, ...] = ()  # of each outcome, if any is a time to an event
    outcome_gaps: Bools | None = None  # (n, K): the other outcomes that are missing, if any is
    # For each of those, the outcomes (n, m) on which its being missing may depend.
    complete_outcomes: tuple[Floats | None, ...] = ()

    def follow_up(self, k: int) -> FollowUp | None:
        return self.follow_ups[k] if self.follow_ups else None

    def has_outcome(self, k: int) -> Bools:
        """Return whose outcome is not missing. A censored time is not."""
        gaps = self.outcome_gaps
        return np.ones(len(self.X), dtype=bool) if gaps is None else ~gaps[:, k]

    def is_complete(self, k: int) -> bool:
        """Return whether an outcome is an ordinary column, which everyone has."""
        return self.follow_up(k) is None and bool(self.has_outcome(k).all())

    @property
    def all_complete(self) -> bool:
        return all(map(self.is_complete, range(self.outcomes.shape[1])))

    def shares_unseen(self) -> Floats:
        """Return each arm's share (K, arms) whose outcome is missing, or censored too soon."""
        unseen = [
            follow_up.censored if (follow_up := self.follow_up(k)) else ~self.has_outcome(k)
            for k in range(self.outcomes.shape[1])
        ]
        totals = [np.bincount(self.arms, self.shares * own, self.n_arms) for own in unseen]
        return np.array(totals) / np.maximum(self.arm_shares, TINY)

    def outcome_stds(self) -> Floats:
        """Return each outcome's standard deviation, among those who have it."""
        if self.outcome_gaps is None:
            return self.std(self.outcomes)
        shares = self.shares[:, None] * ~self.outcome_gaps
        shares /= np.maximum(shares.sum(axis=0), TINY)
        deviations = self.outcomes - np.sum(shares * self.outcomes, axis=0)
        return np.sqrt(np.sum(shares * deviations**2, axis=0))

    def missing(self, source: int) -> Bools:
        """Return who lacks one of the user's columns."""
        return np.zeros(len(self.X), dtype=bool) if self.gaps is None else self.gaps[:, source]

    def recorded(self, source: int) -> Floats:
        """Return a column's numbers, or the ranks of its levels, with NaN where it is missing."""
        return self.schema.encoder.recorded(self.X, self.gaps, source)

    @property
    def recorded_features(self) -> Floats:
        """X, with NaN for what was filled in."""
        if self.gaps is None:
            return self.X
        encoder = self.schema.encoder
        X = np.where(self.gaps[:, encoder.sources], np.nan, self.X)
        X[:, encoder.flags] = self.gaps[:, encoder.flagged]
        return X

    @property
    def n_arms(self) -> int:
        return len(self.schema.arms)

    @cached_property
    def allowed(self) -> Bools | None:
        """The arms (n, arms) that each patient may have, or None if all may have all."""
        barred = self.schema.contraindications
        return None if barred is None else barred.allowed(self.X)

    @cached_property
    def received_barred(self) -> Bools:
        """Who received an arm that they may not have."""
        if self.allowed is None:
            return np.zeros(len(self.X), dtype=bool)
        return ~self.allowed[np.arange(len(self.X)), self.arms]

    @cached_property
    def choice_sets(self) -> Bools | None:
        """The arms that each was chosen from. A barred arm is alone in its set."""
        if self.allowed is None:
            return None
        received = self.arms[:, None] == np.arange(self.n_arms)
        return np.where(self.received_barred[:, None], received, self.allowed)

    @cached_property
    def had_choice(self) -> Bools:
        """Whose choice set had several arms. Only they say anything about clinicians."""
        if self.choice_sets is None:
            return np.ones(len(self.X), dtype=bool)
        return self.choice_sets.sum(axis=1) > 1

    @property
    def choosers(self) -> Bools | slice:
        """An index of those patients, which makes no copy if they are everyone."""
        return slice(None) if self.allowed is None else self.had_choice

    def could_have(self, *arms: int) -> Bools:
        """Return who may have all of these arms."""
        if self.allowed is None:
            return np.ones(len(self.X), dtype=bool)
        return np.asarray(self.allowed[:, list(arms)].all(axis=1))

    @cached_property
    def luce_strengths(self) -> Floats:
        """The arms' chances (arms,) that fit best if they are the same for all who may have them.

        Without contraindications these are the arms' shares. With them, they are Luce's choice
        model, fitted by minorisation-maximisation (Hunter, Annals of Statistics 32, 2004).
        """
        if self.choice_sets is None:
            return self.arm_shares
        weights = self.sample_weights[self.choosers]
        sets, places = np.unique(self.choice_sets[self.choosers], axis=0, return_inverse=True)
        sizes = np.bincount(places.ravel(), weights)
        received = np.bincount(self.arms[self.choosers], weights, self.n_arms)
        chances = np.ones(self.n_arms)
        for _ in range(_LUCE_STEPS):
            chances = np.maximum(received / np.maximum(sizes / (sets @ chances) @ sets, TINY), TINY)
            chances /= chances.sum()
        return chances

    def luce_chances(self, available: Bools | None, patients: int) -> Floats:
        """Return those chances (patients, arms), among the arms that are available."""
        return among(np.tile(self.luce_strengths, (patients, 1)), available)

    @cached_property
    def luce_log_scores(self) -> Floats:
        """The log of each patient's chance of their own arm, under that model."""
        if self.choice_sets is None:
            return np.log(self.arm_shares)[self.arms]
        return np.log(self.luce_strengths[self.arms] / (self.choice_sets @ self.luce_strengths))

    @property
    def positions(self) -> Ints:
        return np.arange(len(self.X)) if self.rows is None else self.rows

    @cached_property
    def n_units(self) -> int:
        """The number of independent units: groups, or else rows."""
        return len(self.X) if self.groups is None else int(self.groups.max()) + 1

    @property
    def clustered(self) -> bool:
        """Whether some rows share a group."""
        return self.n_units < len(self.X)

    @cached_property
    def unit_shares(self) -> Floats:
        """Each unit's share of the sample weights."""
        return self.unit_totals(self.shares[:, None])[:, 0]

    @cached_property
    def effective_units(self) -> float:
        """How many equal units would say as much as these, which may differ in size or weight.

        It is Kish's effective sample size, 1 / sum(share ** 2) (Survey Sampling, 1965). One group
        can be a small part of the cohort and most of an arm, so the same is worked out within each
        arm, times the number of arms, and the least is taken.
        """
        if self.groups is None and self.weights is None:
            return len(self.X)
        squares = float(self.unit_shares @ self.unit_shares)
        if self.groups is not None:
            squares = max(squares, np.sum(self._large_shares**2, axis=0).max() / self.n_arms)
        return max(2.0, round(1 / squares, 6))  # with fewer, Student's t has no degree of freedom

    def oversampling(self, residuals: Floats) -> float:
        """Return how many times more a mean is known than Kish's number of rows would say.

        It is large if the rows with large residuals were sampled more often, as the cases of a
        case-control study are. Times Kish's number, it is the size of a simple random sample that
        would give the same variance (Korn and Graubard, Survey Methodology 24, 1998).

        A few events can all miss the heavy rows by chance. So it is one without strong evidence
        that the weights go with the residuals, by the score test of their correlation.
        """
        if self.weights is None:
            return 1.0
        sizes, logs = (x - x.mean() for x in (np.abs(residuals), np.log(self.weights + TINY)))
        error = np.sqrt((sizes @ sizes) * (logs @ logs) / len(logs))
        if abs(sizes @ logs) <= standard_errors_needed(STRONG) * error:
            return 1.0
        squares = self.shares * residuals**2
        return float((self.shares @ self.shares) * squares.sum() / (self.shares @ squares))

    def effective_weights(self, residuals: Floats) -> Floats:
        """Return the sample weights, scaled to sum to the size of that simple random sample."""
        return self.shares * (self.oversampling(residuals) / (self.shares @ self.shares))

    @cached_property
    def _large_shares(self) -> Floats:
        """Each unit's share of each arm (units, arms), where that is large, and otherwise zero."""
        received = self.arms[:, None] == np.arange(self.n_arms)
        totals = self.unit_totals(self.sample_weights[:, None] * received)
        shares = totals / np.maximum(totals.sum(axis=0), TINY)
        return np.where(shares > _LARGE_SHARE, shares, 0)

    @cached_property
    def leverage_corrections(self) -> Floats:
        """Each row's factor 1 / sqrt(1 - h), where h is its unit's leverage on a mean.

        A unit pulls a mean towards itself, which shrinks its residual. This undoes that, as the
        HC2 and CR2 variances do (Bell and McCaffrey, Survey Methodology 28, 2002). The leverage is
        the unit's share of the cohort, or its large share of the row's arm.
        """
        leverages = self.unit_shares
        if self.groups is not None:
            in_arm = self._large_shares[self.groups, self.arms]
            leverages = np.maximum(leverages[self.groups], in_arm)
        return np.maximum(1 - leverages, ROUNDING) ** -0.5

    @cached_property
    def sample_weights(self) -> Floats:
        """The weights, or ones where none were given."""
        return np.ones(len(self.X)) if self.weights is None else self.weights

    @cached_property
    def shares(self) -> Floats:
        """The sample weights, scaled to sum to one."""
        return self.sample_weights / self.sample_weights.sum()

    @cached_property
    def arm_shares(self) -> Floats:
        """The share of the patients who received each arm."""
        return np.bincount(self.arms, self.weights, self.n_arms) / self.sample_weights.sum()

    def take(self, rows: Bools | Ints) -> Cohort:
        return replace(
            self,
            X=self.X[rows],
            arms=self.arms[rows],
            outcomes=self.outcomes.T[:, rows].copy().T,
            rows=self.positions[rows],
            gaps=None if self.gaps is None else self.gaps[rows],
            uncapped=None if self.uncapped is None else self.uncapped[rows],
            hashes=None,
            follow_ups=tuple(each and each.take(rows) for each in self.follow_ups),
            outcome_gaps=None if self.outcome_gaps is None else self.outcome_gaps[rows],
            complete_outcomes=tuple(None if x is None else x[rows] for x in self.complete_outcomes),
            weights=None if self.weights is None else self.weights[rows],
            groups=None
            if self.groups is None
            else np.unique(self.groups[rows], return_inverse=True)[1],
        )

    def with_outcomes(self, columns: Sequence[int]) -> Cohort:
        return replace(
            self,
            schema=self.schema.with_outcomes(columns),
            outcomes=self.outcomes.T[list(columns)].T,
            follow_ups=tuple(map(self.follow_up, columns)),
            outcome_gaps=None if self.outcome_gaps is None else self.outcome_gaps[:, list(columns)],
            complete_outcomes=tuple(
                self.complete_outcomes[k] for k in columns if self.complete_outcomes
            ),
        )

    def with_values(self, outcomes: Floats, names: Sequence[str] | None = None) -> Cohort:
        """Return the patients with complete outcomes (n, K): their own, or others by name."""
        schema = replace(self.schema, endpoints=())
        if names is not None:
            schema = schema.with_plain_outcomes(names)
        return replace(
            self,
            schema=schema,
            outcomes=outcomes,
            follow_ups=(),
            outcome_gaps=None,
            complete_outcomes=(),
        )

    def with_covariates(self, numbers: Floats) -> Cohort:
        """Return the patients with further covariates (n, m), for a model that is not kept."""
        count = numbers.shape[1]
        return replace(
            self,
            schema=replace(self.schema, encoder=self.schema.encoder.with_numbers(count)),
            X=np.hstack([self.X, numbers]),
            gaps=None if self.gaps is None else np.pad(self.gaps, ((0, 0), (0, count))),
            uncapped=None,
        )

    def mean(self, values: np.ndarray) -> Any:
        """Of (n,) or (n, m) over patients, with their sample weights."""
        return self.shares @ values

    def std(self, values: Floats) -> Any:
        return np.sqrt(self.mean((values - self.mean(values)) ** 2))

    def quartiles(self, values: Floats) -> Floats:
        method: Any = "linear" if self.weights is None else "inverted_cdf"
        return np.quantile(values, [0.25, 0.5, 0.75], 0, weights=self.weights, method=method)

    def unit_totals(self, terms: Floats) -> Floats:
        """Rows of `terms` (n, m), summed within each group."""
        if self.groups is None:
            return terms
        return np.column_stack([np.bincount(self.groups, column) for column in terms.T])

    def influences(self, values: Floats) -> Floats:
        """Return each patient's part (n, m) of the error in the mean of each column of `values`.

        That is share * (value - mean) / sqrt(1 - leverage).
        """
        terms = values - self.mean(values)
        terms *= self._corrected_shares[:, None]
        return terms

    def error_terms(self, values: Floats) -> Floats:
        """Return each unit's part (units, m), which is the sum of its patients'."""
        return self.unit_totals(self.influences(values))

    @cached_property
    def _corrected_shares(self) -> Floats:
        return self.shares * self.leverage_corrections

    def mean_variance(self, values: Floats) -> Floats:
        """Return the cluster-robust variance of each column's mean, the sum of its squared error
        terms. With equal, independent rows it is their sample variance over n."""
        terms = self.error_terms(values)
        return np.einsum("ij,ij->j", terms, terms)

    @property
    def dof(self) -> float:
        """The degrees of freedom of Student's t. They are infinite for equal, independent rows."""
        return np.inf if self.groups is None and self.weights is None else self.effective_units - 1

    def moments(self) -> Floats:
        """Means that identify the cohort, whatever the order of its rows."""
        shares = np.array([np.ones(len(self.X)), self.arms]) / len(self.X)
        means = np.hstack([shares @ self.X, shares @ self.outcomes]).T
        means[list(self.schema.encoder.ignored)] = 0
        return np.append(means, [self.arms.mean(), len(self.X)])

    def sampling_moments(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Likewise for the sample weights and for the groups; empty where there are none."""
        if self.weights is None and self.groups is None:
            return (), ()
        scores = (self.outcomes / np.abs(self.outcomes).max(axis=0)).sum(axis=1) + self.arms
        scores = 1 + (scores - scores.min()) / (np.ptp(scores) or 1)
        weights, groups = self.weights, self.groups
        return (
            () if weights is None else (float(weights @ scores), float(weights @ weights)),
            ()
            if groups is None
            else (self.n_units, float(np.sum(np.bincount(groups, scores) ** 2))),
        )


def assign_folds(cohort: Cohort, folds: int, stream: np.random.Generator) -> Ints:
    """Each patient's fold. Arms are spread evenly, and groups stay whole."""
    arms = cohort.arms
    if cohort.groups is not None:  # a group goes by the rarest arm in it
        rarity = np.argsort(np.argsort(-np.bincount(arms)))
        arms = np.zeros(cohort.n_units, dtype=np.int64)
        np.maximum.at(arms, cohort.groups, rarity[cohort.arms])
    order, assigned = stream.permutation(len(arms)), np.empty(len(arms), dtype=np.int64)
    assigned[order[np.argsort(arms[order], kind="stable")]] = np.arange(len(arms)) % folds
    return assigned if cohort.groups is None else assigned[cohort.groups]

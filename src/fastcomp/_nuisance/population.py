"""The patients whom the estimates are for.

The population with overlap is that of Crump, Hotz, Imbens and Mitnik (Biometrika 96, 2009), as Yang
and others extend it to several arms (Biometrics 72, 2016). With equal noise, the variance of a set
of patients' average effects is proportional to

    sum_i s_i k_i / (sum_i s_i) ** 2,    k_i = sum_a 1 / e(X_i, a),

and it keeps the patients with the smallest k, as many as make that least.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.levels import every_level, recorded_means
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.cautions import listing, readable
from fastcomp._runtime.tolerances import ROUNDING, TINY_SCALE

# These two decide only which covariates describe a population.
_MARKED_DIFFERENCE = 0.25  # in the cohort's standard deviations
_MOST_DESCRIBED = 3


def inverse_propensities(
    cohort: Cohort, propensities: Floats, received: int | None, clip: float
) -> Floats:
    """Return how many members a patient who counts would stand for in each arm, as (..., arms, n).

    `received` is the members' arm, if they share one. Its propensity divides nothing, so it is
    never clipped. Nor is that of an arm which a flag makes certain. Nobody counts in a barred arm.
    """
    clipped = np.clip(propensities, clip, 1 - clip)
    if cohort.allowed is None:
        inverses = 1 / clipped
    else:
        allowed = cohort.allowed.T
        uncertain = allowed & (propensities < 1 - ROUNDING)
        inverses = allowed / np.where(uncertain, np.maximum(clipped, ROUNDING), 1)
    if received is not None:
        inverses *= propensities[..., [received], :]
        inverses[..., received, :] = 1
    return inverses


@dataclass(frozen=True)
class Population:
    """Some of a cohort's patients."""

    cohort: Cohort
    members: Bools
    received: int | None = None  # the arm, if they are those who received it
    by_overlap: bool = False  # whether they are, or are yet to be, chosen for their propensities
    is_named: bool = True  # by the user
    reason: str = ""  # why they are not everyone, if the user did not name them

    @cached_property
    def is_everyone(self) -> bool:
        return bool(self.members.all())

    @cached_property
    def used(self) -> Bools:
        """The patients whose outcomes count: the members, and any who stand in for them."""
        return self.members if self.received is None else np.ones_like(self.members)

    @property
    def needed_arms(self) -> list[int]:
        """The arms of which a member must have had some chance."""
        return [arm for arm in range(self.cohort.n_arms) if arm != self.received]

    @property
    def name(self) -> str:
        """Words for the members, such as "the 185 patients who received 'drug'"."""
        count = f"the {np.count_nonzero(self.members):,} patients"
        if self.received is not None:
            return f"{count} who received {self.cohort.schema.arms[self.received]!r}"
        if self.by_overlap:
            return f"{count} with overlap"
        return count if self.is_everyone else f"{count} whom you chose"

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom of its estimates."""
        return self.cohort.dof if self.is_everyone else self.dof_within(self.used)

    def dof_within(self, rows: Bools) -> float:
        """Return those of the estimates for some of the rows."""
        cohort = self.cohort
        if np.isinf(cohort.dof):
            return cohort.dof
        of_members = cohort.take(self.members & rows).dof
        return of_members if self.received is None else min(of_members, cohort.take(rows).dof)

    def missing_arms(self, rows: Bools) -> list[object]:
        """Return the arms that nobody in these rows received, though some could have had them."""
        cohort = self.cohort
        counted = rows & self.used
        counts = np.bincount(cohort.arms[counted], minlength=cohort.n_arms)
        absent = np.flatnonzero(counts == 0).tolist()
        return [cohort.schema.arms[arm] for arm in absent if cohort.could_have(arm)[counted].any()]

    def with_overlap(self, propensities: Floats) -> Population:
        """Return the population with overlap, for these propensities (n, arms)."""
        cohort = self.cohort
        allowed = True if cohort.allowed is None else cohort.allowed
        costs = np.sum(1 / np.maximum(propensities, TINY_SCALE), axis=1, where=allowed)
        choosers = np.flatnonzero(cohort.had_choice)
        order = choosers[np.argsort(costs[choosers])]
        shares = cohort.shares[order]
        variances = np.cumsum(shares * costs[order]) / np.cumsum(shares) ** 2
        largest_kept = costs[order[variances.argmin()]]
        population = replace(self, members=costs <= largest_kept * (1 + ROUNDING), by_overlap=True)
        if absent := population.missing_arms(population.members):
            raise ValueError(
                f"Only {np.count_nonzero(population.members):,} patients have overlap, "
                f"and none of them received {listing(absent)}. These data cannot compare that arm "
                "with the others: leave its patients out, and refit."
            )
        return population

    def how_they_differ(self) -> str:
        """Return a sentence on the covariates that most set the members apart."""
        cohort = self.cohort
        names, X, _ = every_level(cohort)
        overall = recorded_means(X, cohort.sample_weights)
        own = recorded_means(X, cohort.sample_weights * self.members)
        stds = np.sqrt(recorded_means((X - overall) ** 2, cohort.sample_weights))
        varies = stds > ROUNDING * np.abs(overall)
        differences = np.abs(own - overall) / np.where(varies, stds, np.inf)
        largest = np.argsort(-differences, kind="stable")[:_MOST_DESCRIBED]
        marked = [j for j in largest if differences[j] > _MARKED_DIFFERENCE]
        if not marked:
            return "In every covariate, their mean is near the whole cohort's."
        means = (f"{names[j]} ({readable(own[j])} against {readable(overall[j])})" for j in marked)
        return f"They differ most from the whole cohort in the mean of {', '.join(means)}."

    def description(self, propensities: Floats) -> str:
        """Return who the members are, from the propensities (arms, n). Everyone needs no words."""
        n = len(self.members)
        if self.is_everyone:
            if self.by_overlap:
                return f"All {n:,} patients have overlap, so these figures are for everyone."
            return ""
        text = f"These figures are for {self.name}, out of {n:,}."
        if self.by_overlap:
            allowed = True if self.cohort.allowed is None else self.cohort.allowed.T
            least = propensities.min(where=self.members & allowed, initial=1)
            arms = "every arm" if self.cohort.allowed is None else "every arm that is not barred"
            text += f" Each had a chance of at least {100 * least:.2g}% of {arms}."
        return f"{text} {self.how_they_differ()}"

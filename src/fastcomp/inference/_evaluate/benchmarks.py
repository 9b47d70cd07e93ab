"""How strong a confounder each measured covariate is, to give an unmeasured one's strength a scale.

Each column is left out in turn of a linear model of the outcome and a logit of the arm (Cinelli and
Hazlett, JRSS B 82, 2020). Two measurements of one thing would each hide the other's absence, so a
column is left out together with those that are closely correlated with it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._nuisance.plain import fit_plain, plain_probabilities
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.cautions import Finding, listing
from fastcomp._runtime.memo import memoised
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, TINY

_SHORTLIST = 3  # sets for each outcome; each needs a logit of its own, so this saves time
# The usual bar for collinearity (Dormann and others, Ecography 36, 2013). Above it, one column
# hides half of the other's variance.
_CLOSE_CORRELATION = 0.7

# From the propensities (arms, n), to each patient's alpha ** 2 in expectation over their arm.
SquaredWeights = Callable[[Floats], Floats]


def equal_share(strength: float) -> float:
    """Return the share r for which r / sqrt(1 - r) is this strength."""
    if strength <= 0:
        return 0.0
    return float(2 / (1 + np.sqrt(1 + 4 / strength**2)))


class Benchmark(NamedTuple):
    """Measured covariates, and how far leaving them out could bias an estimate."""

    name: str
    strength: float  # the equal share that would bias as much
    outcome_share: float
    arm_share: float


def _close_pairs(axes: Floats, owners: Ints) -> set[tuple[int, int]]:
    """Return the pairs of owners whose first canonical correlation is high.

    Each owner's axes are orthonormal columns. The sum of the squared canonical correlations is
    quicker to find, and clears most pairs.
    """
    cosines = axes.T @ axes
    sources, starts = np.unique(owners, return_index=True)
    sums = np.add.reduceat(np.add.reduceat(cosines**2, starts, axis=0), starts, axis=1)
    pairs = set()
    for first, second in sources[np.argwhere(sums > _CLOSE_CORRELATION**2)].tolist():
        block = cosines[np.ix_(owners == first, owners == second)]
        if np.linalg.norm(block, 2) > _CLOSE_CORRELATION:
            pairs.add((first, second))
    return pairs


def _column_restrictions(analysis: Analysis) -> dict[int, Floats]:
    """Return each column's orthonormal rows R (m, q), for which R @ coefficients = 0 omits it."""
    basis = analysis.predictions.designs.full_basis
    rows = np.pad(basis.transform, ((0, 0), (1, 0)))
    sources = np.array(analysis.cohort.schema.encoder.sources)
    used = rows.any(axis=1)
    return {
        source: np.linalg.qr(rows[used & (sources == source)].T)[0].T
        for source in np.unique(sources[used]).tolist()
    }


def _close_columns(analysis: Analysis, restrictions: dict[int, Floats]) -> set[tuple[int, int]]:
    """Return the pairs of columns that are close, either alone or given all the others."""
    basis = analysis.predictions.designs.full_basis
    axes, owners = basis.column_axes(analysis.cohort.schema.encoder.sources)
    partial_axes = np.vstack(list(restrictions.values())).T
    return _close_pairs(axes, owners) | _close_pairs(partial_axes, owners)


@dataclass(frozen=True)
class Benchmarks:
    """What sets of the user's columns explain beyond the others, in plain linear models."""

    analysis: Analysis  # of the patients whose outcomes count
    everyone: Analysis
    observed: Floats  # (K + 1, n)
    randomised: bool
    named: Sequence[int]  # the columns in `benchmark`, if it was given

    @cached_property
    def _restrictions(self) -> dict[int, Floats]:
        return _column_restrictions(self.analysis)

    @cached_property
    def _companions(self) -> dict[int, tuple[int, ...]]:
        """Each column, with those that are close to it among these patients or among everyone.

        A narrow population lowers correlations, and its edge can move with the seed.
        """
        restrictions = self._restrictions
        if not restrictions:
            return {}
        pairs = _close_columns(self.analysis, restrictions)
        if self.everyone is not self.analysis:
            pairs |= _close_columns(self.everyone, _column_restrictions(self.everyone))
        companions: dict[int, list[int]] = {source: [] for source in restrictions}
        for source, other in sorted(pairs):
            if source in restrictions and other in restrictions:
                companions[source].append(other)
        return {source: tuple(others) for source, others in companions.items()}

    @cached_property
    def _sets(self) -> dict[tuple[int, ...], Floats]:
        """The sets of columns to leave out, each with its restrictions."""
        sets = list(dict.fromkeys(self._companions.values()))
        if self.named:
            sets = [tuple(self.named)]
            if not set(self.named) & set(self._restrictions):
                raise ValueError(
                    f"benchmark names {listing(self._names(self.named))}, but among these patients "
                    "that is constant, or follows from earlier columns of X. Name another column."
                )
        return {
            sources: np.vstack([self._restrictions[j] for j in sources if j in self._restrictions])
            for sources in sets
        }

    def _names(self, sources: Sequence[int]) -> list[str]:
        return [self.analysis.cohort.schema.encoder.names[source] for source in sources]

    def findings(self) -> list[Finding]:
        """Return a caution if columns that `benchmark` leaves in are close to one that it names."""
        close = {other for source in self.named for other in self._companions.get(source, ())}
        masking = self._names(sorted(close - set(self.named)))
        message = (
            f"The columns in benchmark are closely correlated with {listing(masking)}, which hides "
            "most of their strength. Name them all together."
        )
        return [Finding("masked_benchmark", message)] if masking else []

    @cached_property
    def _outcome_shares(self) -> Floats:
        """What each set adds to the explained variance, over the residual variance.

        That is Cohen's partial f ** 2, (sets, K + 1), in a regression on the design and arm.
        """
        cohort = self.analysis.cohort
        later_arms = cohort.arms[:, None] == np.arange(1, cohort.n_arms)
        design = np.hstack([self.analysis.design, later_arms])
        inverse_gram = np.linalg.pinv((design.T * cohort.shares) @ design, hermitian=True)
        coefficients = inverse_gram @ ((self.observed * cohort.shares) @ design).T
        residual_variance = cohort.mean((self.observed.T - design @ coefficients) ** 2) + TINY
        explained = []
        for restriction in self._sets.values():
            padded = np.pad(restriction, ((0, 0), (0, cohort.n_arms - 1)))
            own = padded @ coefficients
            precision = np.linalg.pinv(padded @ inverse_gram @ padded.T)
            explained.append(np.sum(own * (precision @ own), axis=0))
        return np.minimum(np.array(explained), residual_variance) / residual_variance

    @cached_property
    def _arm_statistics(self) -> Floats:
        """Each set's Wald statistic in the propensity model, which needs no refit."""
        n_later_arms = self.analysis.cohort.n_arms - 1
        full = self.analysis.penalised_plain
        covariance = np.linalg.pinv(full.information, hermitian=True)
        statistics = []
        for restriction in self._sets.values():
            in_every_arm = np.kron(np.eye(n_later_arms), restriction)
            own = in_every_arm @ full.coefficients
            statistics.append(
                own @ np.linalg.solve(in_every_arm @ covariance @ in_every_arm.T, own)
            )
        return np.array(statistics)

    @cached_property
    def _full_propensities(self) -> Floats:
        """The propensity model's propensities (arms, n)."""
        analysis = self.analysis
        coefficients = analysis.penalised_plain.coefficients
        return plain_probabilities(analysis.design, coefficients, analysis.cohort.allowed).T

    @memoised
    def _propensities_without(self, j: int) -> Floats:
        """Return those of the propensity model refitted without the j-th set."""
        analysis = self.analysis
        restriction = list(self._sets.values())[j]
        # These axes keep the intercept first and the design orthonormal, as the prior needs.
        axes = np.linalg.svd(restriction[:, 1:])[2][len(restriction) :].T
        design = np.column_stack([analysis.design[:, 0], analysis.design[:, 1:] @ axes])
        fit = fit_plain(analysis.cohort, design, analysis.settings, penalised=True)
        return plain_probabilities(design, fit.coefficients, analysis.cohort.allowed).T

    def _arm_share(self, j: int, squared_weights: SquaredWeights) -> float:
        """Return the share of the mean square weight that the j-th set explains."""
        cohort = self.analysis.cohort
        full = cohort.mean(squared_weights(self._full_propensities))
        if not full > 0:  # the rule changes nobody's arm
            return 0.0
        without = cohort.mean(squared_weights(self._propensities_without(j)))
        return float(np.clip(1 - without / full, 0, 1 - ACCUMULATED_ROUNDING))

    def strongest(self, quantity: int, squared_weights: SquaredWeights) -> Benchmark:
        """Return the set whose omission would bias this estimate most."""
        if not self._sets:
            return Benchmark("", np.nan, np.nan, np.nan)
        names = [" + ".join(self._names(sources)) for sources in self._sets]
        of_outcome = self._outcome_shares[:, quantity].tolist()
        if self.randomised:
            j = int(np.argmax(of_outcome))
            return Benchmark(names[j], 0.0, of_outcome[j], 0.0)
        candidates = []
        for j in np.argsort(-self._arm_statistics * of_outcome)[:_SHORTLIST].tolist():
            of_arm = self._arm_share(j, squared_weights)
            strength = equal_share(np.sqrt(of_outcome[j] * of_arm / (1 - of_arm)))
            candidates.append(Benchmark(names[j], strength, of_outcome[j], of_arm))
        return max(candidates, key=lambda candidate: candidate.strength)

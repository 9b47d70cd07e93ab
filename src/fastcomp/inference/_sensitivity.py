"""How strong a hidden confounder must be to explain an estimate away.

Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis ("Long Story Short") bound the bias by
S * sqrt(y * d / (1 - d)). The confounder explains the share y of the outcome's residual variance
and the share d of the mean square weight, and S ** 2 is the product of those two totals. The
robustness value is the share at which y = d erases the estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.intervals import critical_value
from fastcomp._report.tables import Table, TableResult
from fastcomp._runtime.arrays import Floats, arm_probabilities
from fastcomp.inference._policy_values import Scorer, Split, arm_pairs

HEADERS = (
    "outcome", "comparison", "estimate", "robustness", "robustness of interval",
    "strongest covariate", "its strength", "its share of outcome", "its share of arm",
)  # fmt: skip
_BENCHMARK_ROWS = 10_000

# From each patient's chance of each arm (arms, n), to the square of their weight in an estimate,
# in expectation over the arm.
SquareWeight = Callable[[Floats], Floats]


def equal_share(strength: float) -> float:
    """The share r for which r / sqrt(1 - r) is this strength."""
    return 0.0 if strength <= 0 else 2 / (1 + np.sqrt(1 + 4 / strength**2))


def _between_arms(arm: int, other: int, chances: Floats) -> Floats:
    return 1 / chances[arm] + 1 / chances[other]


def _against_care(recommended: Floats, chances: Floats) -> Floats:
    return np.sum(recommended / chances, axis=0) - 1


@dataclass(frozen=True)
class Covariates:
    """What each of the user's columns explains beyond the others, in plain linear models."""

    analysis: Analysis
    outcomes: Floats  # (K + 1, n)
    clip: float
    randomised: bool

    @cached_property
    def constraints(self) -> dict[str, Floats]:
        """For each column, the rows (m, q) whose products with coefficients are zero without it."""
        basis, encoder = (
            self.analysis.predictions.designs.full_basis,
            self.analysis.cohort.schema.encoder,
        )
        rows = np.pad(basis.transform, ((0, 0), (1, 0)))
        lengths, sources = np.linalg.norm(rows, axis=1), np.array(encoder.sources)
        own = {name: (sources == j) & (lengths > 0) for j, name in enumerate(encoder.names)}
        return {name: rows[used] / lengths[used, None] for name, used in own.items() if used.any()}

    @cached_property
    def outcome_shares(self) -> Floats:
        """(columns, K + 1): what it adds to the explained variance, over the residual variance."""
        cohort = self.analysis.cohort
        design = np.hstack([self.analysis.design, cohort.arms[:, None] == range(1, cohort.n_arms)])
        inverse = np.linalg.pinv((design.T * cohort.shares) @ design, hermitian=True)
        coefficients = inverse @ ((self.outcomes * cohort.shares) @ design).T
        residual = cohort.mean((self.outcomes.T - design @ coefficients) ** 2) + 1e-300
        shares = []
        for rows in self.constraints.values():
            rows = np.pad(rows, ((0, 0), (0, cohort.n_arms - 1)))
            own = rows @ coefficients
            shares.append(np.sum(own * (np.linalg.pinv(rows @ inverse @ rows.T) @ own), axis=0))
        return np.minimum(np.reshape(shares, (-1, len(residual))) / residual, 1)

    @cached_property
    def rows(self) -> slice:
        return slice(None, None, 1 + len(self.analysis.cohort.X) // _BENCHMARK_ROWS)

    @cached_property
    def chances(self) -> Floats:
        """(1 + columns, arms, rows): with every column, then without each, by one Newton step."""
        cohort, design = self.analysis.cohort, self.analysis.design
        fit = self.analysis.penalised_plain
        covariance, fits = np.linalg.pinv(fit.information, hermitian=True), [fit.coefficients]
        for own in self.constraints.values():
            rows = np.kron(np.eye(cohort.n_arms - 1), own)
            pull = np.linalg.solve(rows @ covariance @ rows.T, rows @ fit.coefficients)
            fits.append(fit.coefficients - covariance @ rows.T @ pull)
        by_arm = (each.reshape(cohort.n_arms - 1, -1) for each in fits)
        chances = [arm_probabilities(design[self.rows] @ each.T).T for each in by_arm]
        return np.clip(chances, self.clip, 1)

    def strongest(self, k: int, square_weight: SquareWeight) -> tuple[str, float, float, float]:
        """Its name, the equal share that would bias as much, and its shares of outcome and arm."""
        if not self.constraints:
            return "", np.nan, np.nan, np.nan
        outcome, arm = self.outcome_shares[:, k], np.zeros(len(self.constraints))
        if not self.randomised:
            mass = self.analysis.cohort.mass[self.rows]
            full, *without = (square_weight(each) @ mass for each in self.chances)
            arm = np.clip(1 - np.array(without) / full, 0, 1 - 1e-9)
        strengths = np.sqrt(outcome * arm / (1 - arm))
        j = int(strengths.argmax() if strengths.any() else outcome.argmax())
        return (
            list(self.constraints)[j],
            equal_share(strengths[j]),
            float(outcome[j]),
            float(arm[j]),
        )


@dataclass(frozen=True)
class Sensitivity:
    scorer: Scorer
    split: Split  # the mean over cross-fittings
    randomised: bool

    @cached_property
    def chances(self) -> Floats:
        return np.clip(self.split.propensities, self.scorer.clip, 1 - self.scorer.clip)

    def _robustness(
        self, estimate: float, error: float, terms: Floats, k: int, expected: Floats, seen: Floats
    ) -> tuple[float, float]:
        """Of an estimate and of its interval. `expected` and `seen` are square weights."""
        from scipy.optimize import brentq

        cohort, squares, weights = (
            self.scorer.analysis.cohort,
            self.split.squares[k],
            2 * expected - seen,
        )
        if cohort.mean(weights) <= 0:  # the debiased estimate can fail under poor overlap
            weights = seen
        size = np.sqrt(cohort.mean(squares) * cohort.mean(weights))
        if not np.isfinite(estimate) or size <= 0:
            return np.nan, np.nan
        # The bound has an error of its own, which may go with the estimate's.
        bound = (cohort.mean(squares) * weights + cohort.mean(weights) * squares) / (2 * size)
        own, bounds, both = cohort.mean_variance(np.column_stack([terms, bound, terms + bound]))
        covariance, z = (
            np.sign(estimate) * (both - own - bounds) / 2,
            critical_value(0.95, cohort.freedom),
        )

        def end(strength: float) -> float:
            variance = error**2 - 2 * strength * covariance + strength**2 * bounds
            return float(abs(estimate) - strength * size - z * np.sqrt(max(variance, 0)))

        erasing = abs(estimate) / size
        reaching = (
            brentq(end, 0, erasing, xtol=1e-14)
            if end(0) > 0 > end(erasing)
            else erasing * (end(0) > 0)
        )
        return equal_share(erasing), equal_share(reaching)

    def _rows(self, estimates: Floats, errors: Floats) -> Iterator[tuple[object, ...]]:
        analysis, split = self.scorer.analysis, self.split
        cohort, schema, effects = (
            analysis.cohort,
            analysis.cohort.schema,
            self.scorer.layout.effects,
        )
        covariates = Covariates(analysis, self.scorer.observed, self.scorer.clip, self.randomised)
        inverse = (cohort.arms == np.arange(cohort.n_arms)[:, None]) / self.chances
        seen = np.sum(split.recommended * (inverse - 1) ** 2, axis=0)
        gain, expected = float(estimates[0, -1]), _against_care(split.recommended, self.chances)
        yield (
            "composite",
            "learned rule against standard care",
            gain,
            *self._robustness(gain, errors[0, -1], split.gains, -1, expected, seen),
            *covariates.strongest(
                -1, partial(_against_care, split.recommended[:, covariates.rows])
            ),
        )
        pairs = zip(arm_pairs(cohort.n_arms), estimates[effects], errors[effects], strict=True)
        for (arm, other), means, spreads in pairs:
            square_weight, seen = (
                partial(_between_arms, arm, other),
                (inverse[arm] - inverse[other]) ** 2,
            )
            for k, name in enumerate(schema.outcomes):
                terms = split.scores[arm, k] - split.scores[other, k]
                yield (
                    name,
                    f"{schema.arms[arm]} against {schema.arms[other]}",
                    float(means[k]),
                    *self._robustness(
                        means[k], spreads[k], terms, k, square_weight(self.chances), seen
                    ),
                    *covariates.strongest(k, square_weight),
                )

    def table(self, estimates: Floats, errors: Floats) -> TableResult:
        title = "Shares of residual variation that a hidden confounder must explain"
        return TableResult(Table(title, HEADERS, list(self._rows(estimates, errors))))

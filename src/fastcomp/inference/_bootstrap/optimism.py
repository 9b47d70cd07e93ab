"""Bound how much of a rule's fitted value comes from picking arms that happened to look best.

Let e_i(a) be the error in patient i's fitted utility under arm a. The fitted value of the rule d
exceeds its true value by mean_i e_i(d_i). That has a positive mean, the winner's curse, because d_i
is chosen where the error is high. The plain bootstrap finds too little of it where the arms nearly
tie, because its draws start from fitted effects that do not tie.

So the bias is bounded instead, as in Laber and Murphy's adaptive confidence interval (JASA 106,
2011). A pretest finds each patient's plausible arms P_i: the recommended one, and any that is not
clearly worse. The worst that a choice among those can do is

    optimism = mean over draws of  mean_i [ max_{a in P_i} e_i(a) - e_i(d_i) ].

It vanishes for a patient whose best arm is clear. Laber and Murphy take a quantile of their whole
bound; here its mean is subtracted from the low end of the interval that a fixed rule would have.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._nuisance.outcomes.mean_draws import MeanDraws
from fastcomp._runtime.arrays import Floats, Ints, pick
from fastcomp._runtime.evidence import SIGNIFICANT, standard_errors_needed
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.tolerances import TINY

# Only means are wanted, so a sample of the draws and of the patients is enough.
_DRAWS = 100
_PATIENTS = 4000


@dataclass(frozen=True)
class UtilityErrors:
    """Some patients' fitted utilities, and how the draws move them, in the units of the value."""

    utilities: Floats  # (arms, n), against the first arm
    errors: Callable[[], Iterator[Floats]]  # (arms, n) for each draw, made anew to save memory
    recommended: Ints
    shares: Floats  # (n,): the sample weights, which sum to one

    @classmethod
    def of(cls, analysis: Analysis, draws: MeanDraws, seed: int) -> UtilityErrors:
        """Apply the first draws to patients who are spread evenly through the cohort."""
        predictions = analysis.predictions
        shares = analysis.cohort.shares
        rows = np.arange(0, len(shares), -(-len(shares) // _PATIENTS))
        weights = np.ascontiguousarray(predictions.user_weights[rows].T)
        weights *= predictions.policy.scales[:, None]
        gains = np.einsum("iak,ki->ai", predictions.contrasts[rows], weights)
        design = analysis.outcome_design[rows]

        recommended = predictions.recommended[rows]

        def without_barred(by_arm: Floats) -> Floats:
            """No rule can pick a barred arm, so it is made a copy of the recommended one."""
            if predictions.allowed is None:
                return by_arm
            return np.where(predictions.allowed[rows].T, by_arm, pick(by_arm.T, recommended))

        def errors() -> Iterator[Floats]:
            shifts = draws.shifts(design, streams(seed, "means", 1)[0])
            for shift in itertools.islice(shifts, _DRAWS):
                yield without_barred(np.einsum("kai,ki->ai", shift, weights))

        return cls(
            utilities=without_barred(np.pad(gains, ((1, 0), (0, 0)))),
            errors=errors,
            recommended=recommended,
            shares=shares[rows] / shares[rows].sum(),
        )

    @cached_property
    def _recommended_places(self) -> Ints:
        n = len(self.shares)
        return self.recommended * n + np.arange(n)

    def _against_recommended(self, by_arm: Floats) -> Floats:
        """Return each arm's entry (arms, n) less that of the patient's recommended arm."""
        return by_arm - by_arm.take(self._recommended_places)

    def _variation(self, utilities: Floats) -> float:
        """Return the variance between patients in what the arms (arms, n) gain them."""
        gains = utilities - utilities.mean(axis=0)
        gains -= (gains @ self.shares)[:, None]
        return float(np.sum(gains**2 @ self.shares))

    @cached_property
    def _second_moments(self) -> tuple[Floats, float]:
        """The standard errors against the recommended arm, and the errors' mean variation."""
        squares = np.zeros_like(self.utilities, dtype=float)
        variations = []
        for errors in self.errors():
            squares += self._against_recommended(errors) ** 2
            variations.append(self._variation(errors))
        return np.sqrt(squares / len(variations)), float(np.mean(variations))

    def optimism(self) -> float:
        """Return the bound on the bias of the fitted value."""
        standard_errors, _ = self._second_moments
        needed = standard_errors_needed(SIGNIFICANT, n_tests=len(self.utilities) - 1)
        plausible = -self._against_recommended(self.utilities) <= needed * standard_errors
        bounds = []
        for errors in self.errors():
            # The recommended arm's own entry is zero, so a zero also stands for an arm ruled out.
            luckiest = (self._against_recommended(errors) * plausible).max(axis=0)
            bounds.append(luckiest @ self.shares)
        return float(np.mean(bounds))

    def noise_share(self) -> float:
        """Return the share of the fitted gains' variance between patients that is noise."""
        _, noise = self._second_moments
        return noise / (self._variation(self.utilities) + TINY)

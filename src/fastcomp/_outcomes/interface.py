"""What a model of the outcomes must provide. Everything downstream uses only this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._outcomes.basis import Basis, Designs
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.constants import ZERO_CONTRAST


@dataclass(frozen=True)
class OutcomeData:
    """Some patients' outcomes, and how the user asked for them to be modelled."""

    cohort: Cohort
    designs: Designs
    scales: Floats  # (K,): what standardises each outcome
    choices: Sequence[Any]  # (K,): each outcome's entry of `outcome_model`

    @property
    def factors(self) -> Floats:
        return self.cohort.schema.signs / self.scales

    @property
    def observed(self) -> Floats:
        """(n, K): standardised, and turned so that higher is better."""
        return self.cohort.outcomes * self.factors

    def select(self, columns: Sequence[int]) -> OutcomeData:
        """With these outcomes alone."""
        if len(columns) == len(self.scales):
            return self
        cohort, scales = self.cohort.with_outcomes(columns), self.scales[list(columns)]
        return replace(
            self, cohort=cohort, scales=scales, choices=[self.choices[k] for k in columns]
        )

    def take(self, rows: Bools | Ints) -> OutcomeData:
        cohort = self.cohort.take(rows)
        return replace(self, cohort=cohort, designs=Designs(cohort.X, cohort.weights))


class EffectLines(NamedTuple):
    basis: Basis
    coefficients: Floats  # (arms - 1, q, K): of each later arm's contrasts with the first


def drop_rounding(contrasts: Floats) -> Floats:
    """Overwrites its argument, and returns it."""
    contrasts[np.abs(contrasts) <= ZERO_CONTRAST] = 0
    return contrasts


def contrasts_of(means: Floats) -> Floats:
    """From (n, arms, K) to (n, arms - 1, K), against the first arm."""
    return drop_rounding(means[:, 1:] - means[:, :1])


class OutcomeModel(ABC):
    """The fitted means of K outcomes, on the scale of `OutcomeData.observed`.

    It is a frozen dataclass, whose fields are saved with the rule. It holds no patient rows.
    """

    name: ClassVar[str]  # of its saved record
    records: ClassVar[dict[str, type]] = {}  # the further records that its fields hold
    holds_code: ClassVar[bool] = False  # and so can be pickled, but not saved
    # Whether a refit may have fractional weights, and outcomes that no patient could have.
    takes_any_sample: ClassVar[bool] = True
    # Whether `covariance.linear_error` gives its sampling error, as the paper's theory needs.
    has_linear_error: ClassVar[bool] = False
    refits_in_kernel: ClassVar[bool] = False  # the compiled bootstraps can refit it themselves

    @classmethod
    @abstractmethod
    def accepts(cls, choice: Any) -> bool:
        """Whether this entry of `outcome_model` asks for this kind."""

    @classmethod
    def least_patients(cls, terms: int) -> int:
        """In each arm, for a design with so many columns."""
        return 2

    @classmethod
    @abstractmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> Self:
        """It neither warns nor prints."""

    def refit(self, data: OutcomeData, stream: np.random.Generator) -> Self:
        """The same model, on a bootstrap's draw."""
        return self.fit(data, stream)

    @abstractmethod
    def means(self, designs: Designs) -> Floats:
        """(n, arms, K)."""

    def contrasts(self, designs: Designs) -> Floats:
        return contrasts_of(self.means(designs))

    def lines(self) -> EffectLines | None:
        """The contrasts, if they are linear in the covariates."""
        return None

    @abstractmethod
    def residuals(self, data: OutcomeData, stream: np.random.Generator) -> Floats:
        """(n, K), as large as new patients' would be. A bootstrap simulates outcomes from them."""

    def findings(self, data: OutcomeData) -> list[Finding]:
        """Reasons to doubt this model on these patients."""
        return []

    def unestimated(self, data: OutcomeData) -> list[str]:
        """The terms along which the data could not tell how some arm's effect changes."""
        return []

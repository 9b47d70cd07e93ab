"""What a model of how clinicians choose must provide. Everything downstream uses only this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from fastcomp._choice.intervals import ConstantIntervals
from fastcomp._choice.patient_intervals import PatientIntervals
from fastcomp._choice.plain import fit_plain
from fastcomp._choice.policy import Policy, Predictions
from fastcomp._choice.resampling import Resampling
from fastcomp._choice.settings import Settings
from fastcomp._data.cohort import Cohort, Schema
from fastcomp._engine.logit_records import LogitSolution
from fastcomp._outcomes.interface import OutcomeData
from fastcomp._outcomes.mean_draws import MeanDraws
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import Finding

Found = TypeVar("Found")


@dataclass(frozen=True)
class Analysis:
    """A fitted policy and choice model, together with some patients."""

    cohort: Cohort
    settings: Any  # the choice model's own kind of Settings
    predictions: Predictions
    choice: Any  # a ChoiceModel
    search_findings: tuple[Finding, ...] = ()
    fitting: bool = False  # the model has just been fitted to these very patients

    @property
    def design(self) -> Floats:
        """Every covariate, orthonormal."""
        return self.predictions.designs[self.predictions.designs.full_basis]

    @cached_property
    def outcome_data(self) -> OutcomeData:
        designs, scales = self.predictions.designs, self.predictions.policy.scales
        return replace(
            self.settings.outcome_data(self.cohort, designs, scales), fitting=self.fitting
        )

    @property
    def model_size(self) -> tuple[int, int, int]:
        """The numbers of arms, terms and outcomes."""
        return self.cohort.n_arms, self.design.shape[1], self.cohort.outcomes.shape[1]

    def once(self, work: Callable[[Analysis], Found]) -> Found:
        """`work(self)`, which is kept for the next caller."""
        kept = vars(self).setdefault("_kept", {})
        if work not in kept:
            kept[work] = work(self)
        return kept[work]

    @property
    def refits_in_kernel(self) -> bool:
        return (
            self.settings.backend == "compiled"
            and self.predictions.policy.outcomes.refits_in_kernel
        )

    @cached_property
    def plain(self) -> LogitSolution:
        return fit_plain(self.cohort, self.design, self.settings)

    @cached_property
    def penalised_plain(self) -> LogitSolution:
        return fit_plain(self.cohort, self.design, self.settings, penalised=True)


class Coefficients(NamedTuple):
    """Estimates in the user's units; `terms` label them once flattened."""

    title: str
    terms: list[str]
    values: Any
    fixed: int = 0  # leading values that are zero by convention, and so are not shown


class Checks(NamedTuple):
    findings: list[Finding]
    figures: dict[str, float]


@dataclass(frozen=True)
class Draws:
    """What resampling found. Draws are on the first axis, in the user's units."""

    parameters: dict[str, Floats]
    agreement: Floats  # (n,): the share of draws that recommend what the rule does
    weight_intervals: ConstantIntervals | PatientIntervals
    notes: list[str]
    value: float | None = None  # the estimate
    # With constant weights: each outcome's standardised mean under the rule, and draws of the
    # value's error were the weights known.
    value_parts: tuple[Floats, Floats] | None = None
    means: MeanDraws | None = None
    bandwidth: float | None = None


@dataclass(frozen=True)
class NullDraws:
    """A test statistic, and its draws were the weights constant."""

    statistic: float
    draws: Floats
    notes: list[str] = field(default_factory=list)


class ChoiceModel(ABC):
    """A frozen dataclass of estimates, whose fields are saved with the rule. No patient rows."""

    title: ClassVar[str]
    label: ClassVar[str]  # in a sentence, and in the names of figures
    estimator: ClassVar[str]  # the public class that fits it
    code: ClassVar[str]  # of the finding that it fits better than the model in use
    settings_type: ClassVar[type[Settings]]
    warned_codes: ClassVar[frozenset[str]]  # its findings that fitting warns of at once
    takes_sampling: ClassVar[bool]  # whether its fit and intervals allow sample weights and groups
    loglik: float

    @classmethod
    @abstractmethod
    def fit(cls, cohort: Cohort, settings: Any) -> Analysis:
        """Learn the policy and this model. It neither warns nor prints."""

    @abstractmethod
    def probabilities(self, predictions: Predictions) -> Floats:
        """The chance (n, arms) that a clinician gives each patient each arm."""

    @abstractmethod
    def propensity_terms(self, predictions: Predictions) -> Floats:
        """Terms (n, arms - 1, m) that let a plain logit of the arm hold this model too."""

    @abstractmethod
    def check(self, analysis: Analysis) -> Checks:
        """Reasons to doubt this model on these patients, and the figures behind them."""

    @abstractmethod
    def resample(self, analysis: Analysis, resampling: Resampling) -> Draws:
        """Simulate or resample the cohort, refit, and give intervals for the weights."""

    @abstractmethod
    def test_heterogeneity(self, analysis: Analysis, resampling: Resampling) -> NullDraws:
        """Test constant weights against the policy's patient-specific ones."""

    @abstractmethod
    def profile(self, analysis: Analysis, weights: Floats) -> Floats:
        """The profile log-likelihood at each row of constant standardised weights."""

    @abstractmethod
    def coefficients(self, schema: Schema) -> dict[str, Coefficients]:
        """The model's own parameters, by the names that their bootstrap draws have."""

    @abstractmethod
    def facts(self, settings: Any) -> list[tuple[str, str]]:
        """Labelled lines for the summary, on how the model was fitted."""

    @abstractmethod
    def stated_pvalue(self, analysis: Analysis) -> float:
        """Test that clinicians use the policy's constant weights, which the user stated."""

    def described(self, analysis: Analysis, findings: Sequence[Finding]) -> Self:
        """After the work that only the final fit deserves, such as what `tables` needs."""
        return self

    def tables(self, schema: Schema, policy: Policy) -> list[tuple[str, list[str], list[Any]]]:
        """Further tables for the summary: a title, headers and rows."""
        return []

    def other_grounds(self, analysis: Analysis) -> float | None:
        """A p-value for the hypothesis that choices depend on nothing that the model leaves out."""
        return None

    def chains(self) -> tuple[int, float] | None:
        """If the policy's samples come from posterior chains: their number, and their R-hat."""
        return None

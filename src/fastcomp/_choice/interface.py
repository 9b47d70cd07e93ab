"""What a model of how clinicians choose must provide. Everything downstream uses only this."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fastcomp._choice.intervals import ConstantIntervals
from fastcomp._choice.patient_intervals import PatientIntervals
from fastcomp._choice.resampling import Resampling
from fastcomp._data.cohort import Cohort, Schema
from fastcomp._engine.logit_records import LogitSolution
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.curves.terms import CurvedBasis
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.mean_draws import MeanDraws
from fastcomp._nuisance.plain import fit_plain
from fastcomp._policy.effects import Effects
from fastcomp._policy.limit import Bound
from fastcomp._policy.policy import Policy, Predictions
from fastcomp._policy.settings import Settings
from fastcomp._runtime.arrays import Bools, Floats, among, pick
from fastcomp._runtime.cautions import STATE_THEM, Finding, p_is
from fastcomp._runtime.tolerances import TINY

_WORTH_THREADS = 50_000  # numbers in the design; with fewer and no chains, a fit is mostly Python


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
        """The orthonormal design (n, q) of every covariate."""
        return self.predictions.designs[self.predictions.designs.full_basis]

    @property
    def outcome_basis(self) -> CurvedBasis:
        """The basis of a bootstrap's outcome models: the covariates, and any curves' terms."""
        predictions = self.predictions
        return predictions.policy.outcomes.curves().basis(predictions.designs)

    @property
    def outcome_design(self) -> Floats:
        """The design of that basis."""
        return self.outcome_basis.design(self.predictions.designs)

    @cached_property
    def outcome_data(self) -> OutcomeData:
        """These patients, as an outcome model takes them."""
        scales = self.predictions.policy.scales
        data = self.settings.outcome_data(self.cohort, self.predictions.designs, scales)
        return replace(data, fitting=self.fitting)

    @cached_property
    def completed(self) -> OutcomeData:
        """The same, with doubly robust values for any outcomes that are censored or missing."""
        data = self.outcome_data
        if self.cohort.all_complete:
            return data
        values = self.predictions.policy.outcomes.completed(data, data)
        return replace(data, cohort=self.cohort.with_values(values))

    @cached_property
    def bound(self) -> Bound | None:
        """The limit as it stands for these patients, if there is one."""
        limit = self.settings.limit
        return limit and Bound.of(limit, self.outcome_data, self.predictions.means)

    @property
    def model_size(self) -> tuple[int, int, int]:
        """The numbers of arms, terms and outcomes."""
        return self.cohort.n_arms, self.outcome_basis.size, self.cohort.outcomes.shape[1]

    @property
    def refits_in_kernel(self) -> bool:
        """Whether a compiled bootstrap can refit the outcome models by itself."""
        compiled = self.settings.backend == "compiled"
        return compiled and self.predictions.policy.outcomes.refits_in_kernel

    @property
    def fits_at_once(self) -> int:
        """How many folds or draws to refit side by side. A user's model may not be thread-safe."""
        if self.predictions.policy.outcomes.holds_code or self.settings.backend != "compiled":
            return 1
        mostly_kernels = self.design.size >= _WORTH_THREADS or self.choice.chains() is not None
        return self.settings.threads if mostly_kernels else 1

    def take(self, rows: Bools) -> Analysis:
        """Return the same policy and choice model, with some of the patients."""
        cohort = self.cohort.take(rows)
        designs = Designs.of(cohort)
        predictions = self.predictions.policy.predict(designs, self.settings)
        return replace(self, cohort=cohort, predictions=predictions, fitting=False)

    def refitted_with(self, outcome_model: Any) -> Analysis:
        """Return the fit to the same patients under another outcome model."""
        settings = replace(self.settings, outcome_model=outcome_model).for_folds()
        settings.check_size(self.cohort.schema, self.cohort.size)
        return learn(type(self.choice), self.cohort, settings)

    @property
    def among_choosers(self) -> Analysis:
        """The same, without the patients who had no choice of arm."""
        return self if self.cohort.allowed is None else self._choosers

    @cached_property
    def _choosers(self) -> Analysis:
        return self.take(self.cohort.had_choice)

    @property
    def probabilities(self) -> Floats:
        """The choice model's probabilities (n, arms), within each patient's choice set."""
        return among(self.choice.probabilities(self.predictions), self.cohort.choice_sets)

    @property
    def loglik(self) -> float:
        """The choice model's log-likelihood on these patients."""
        of_received = np.maximum(pick(self.probabilities, self.cohort.arms), TINY)
        return float(self.cohort.sample_weights @ np.log(of_received))

    @cached_property
    def plain(self) -> LogitSolution:
        """The propensity model, by maximum likelihood."""
        return fit_plain(self.cohort, self.design, self.settings)

    @cached_property
    def penalised_plain(self) -> LogitSolution:
        """The propensity model under a weak prior, which keeps it finite."""
        return fit_plain(self.cohort, self.design, self.settings, penalised=True)


FoldFits = dict[bytes, Analysis]  # each by the bytes of the mask of the rows that it left out


class Coefficients(NamedTuple):
    """One parameter's estimates in the user's units, with what reports and intervals need."""

    title: str
    terms: list[str]  # label the values, once those are flattened
    values: Any
    fixed: int = 0  # leading values that are zero by convention, and so are not shown
    limits: tuple[float, float] = (-math.inf, math.inf)  # which an interval stays within


class Figure(NamedTuple):
    """A number that `diagnose` reports, and how to read it."""

    value: float
    meaning: str


class Test(NamedTuple):
    """A p-value, and whether any data like these could have made it small."""

    pvalue: float
    has_power: bool


class ValueParts(NamedTuple):
    """What the value's interval needs when all patients share their weights."""

    outcome_means: Floats  # (K,): each outcome's standardised mean under the rule
    errors: Floats  # (draws,): of the value, were the weights known


@dataclass(frozen=True)
class Draws:
    """What resampling found. Draws are on the first axis, in the user's units.

    `parameters` has "theta", "weights", "accuracy", perhaps "value", and each of the model's own
    `coefficients`. They become attributes of the `Bootstrap`.
    """

    parameters: dict[str, Floats]
    agreement: Floats  # (n,): the share of draws that recommend what the rule does
    weight_intervals: ConstantIntervals | PatientIntervals
    findings: list[Finding]
    value: float | None = None  # the estimate
    value_parts: ValueParts | None = None
    means: MeanDraws | None = None
    bandwidth: float | None = None


@dataclass(frozen=True)
class NullDraws:
    """A test statistic, and its draws were the weights constant."""

    statistic: float
    draws: Floats
    findings: list[Finding] = field(default_factory=list)
    description: str = ""  # of the test, where the method's name does not say what was done


class ChoiceModel(ABC):
    """A frozen dataclass of estimates, whose fields are saved with the rule. No patient rows."""

    title: ClassVar[str]
    label: ClassVar[str]  # in a sentence, and in the names of figures
    estimator: ClassVar[str]  # the public class that fits it
    code: ClassVar[str]  # of the caution that it fits better than the model in use
    settings_type: ClassVar[type[Settings]]
    takes_sampling: ClassVar[bool]  # whether its fit and intervals allow sample weights and groups
    loglik: float

    @classmethod
    @abstractmethod
    def fit(cls, cohort: Cohort, effects: Effects, settings: Any) -> Analysis:
        """Learn the weights and this model from the arms received. It neither warns nor prints."""

    @abstractmethod
    def probabilities(self, predictions: Predictions) -> Floats:
        """Return the probability (n, arms) that a clinician gives each patient each arm."""

    @abstractmethod
    def propensity_terms(self, predictions: Predictions) -> Floats:
        """Return terms (n, arms - 1, m) that let a plain logit of the arm hold this model too."""

    @abstractmethod
    def findings(self, analysis: Analysis) -> list[Finding]:
        """Return the reasons to doubt the weights that this model learned from these patients."""

    @abstractmethod
    def resample(self, analysis: Analysis, resampling: Resampling) -> Draws:
        """Simulate or resample the cohort, refit, and give intervals for the weights."""

    @abstractmethod
    def test_heterogeneity(self, analysis: Analysis, resampling: Resampling) -> NullDraws:
        """Test constant weights against the policy's patient-specific ones."""

    @abstractmethod
    def profile(self, analysis: Analysis, weights: Floats) -> Floats:
        """Return the profile log-likelihood at each row of constant standardised weights."""

    @abstractmethod
    def coefficients(self, schema: Schema) -> dict[str, Coefficients]:
        """Return the model's own parameters, by the names that their bootstrap draws have."""

    @abstractmethod
    def facts(self, settings: Any) -> list[tuple[str, str]]:
        """Return labelled lines for the summary, on how the model was fitted."""

    @abstractmethod
    def stated_pvalue(self, analysis: Analysis) -> float:
        """Test that clinicians use the policy's constant weights, which the user stated."""

    def described(self, analysis: Analysis, is_trusted: bool) -> Self:
        """Return the model after the work that only the final fit deserves, as for `tables`.

        It `is_trusted` unless a caution bars any verdict on clinicians.
        """
        return self

    def figures(self, analysis: Analysis) -> dict[str, Figure]:
        """Return what `diagnose` reports of this model, besides its log-likelihood."""
        return {}

    def tables(self, schema: Schema, policy: Policy) -> list[tuple[str, list[str], list[Any]]]:
        """Return further tables for the summary, each as a title, headers and rows."""
        return []

    def other_grounds(self, analysis: Analysis) -> Test | None:
        """Test that choices depend on nothing that the model leaves out, if it has such a test."""
        return None

    def chains(self) -> tuple[int, float] | None:
        """Return the number of posterior chains behind the policy and their R-hat, if any ran."""
        return None


def _require_numbers(estimates: dict[str, Any]) -> None:
    """Refuse a fit with a NaN, which comparisons would otherwise turn into some quiet choice."""
    for name, values in estimates.items():
        if isinstance(values, float | np.ndarray) and np.isnan(values).any():
            raise ValueError(
                f"The fit broke down: its {name.replace('_', ' ')} came out as NaN. Merge rare "
                "levels, and drop columns that repeat others."
            )


def learn(model: type[ChoiceModel], cohort: Cohort, settings: Settings) -> Analysis:
    """Fit the outcome models, and then the choice model on their contrasts."""
    effects = Effects.fit(cohort, settings)
    _require_numbers({"effects": effects.contrasts, "standard deviations": effects.scales})
    analysis = model.fit(cohort, effects, settings)
    _require_numbers({"weights": analysis.predictions.weights, **vars(analysis.choice)})
    return analysis


def other_grounds_message(pvalue: float) -> str:
    """Return the caution for a small p-value in the test of over-identifying restrictions."""
    return (
        "Choices depend on something besides these outcomes and the habit "
        f"({p_is(pvalue)}), so the estimated weights may be biased. LogitRule's interval is "
        "widened for that. To narrow it, name in habit the columns that sway clinicians for other "
        f"reasons, such as site or year. Otherwise add the missing outcome, or {STATE_THEM}."
    )

"""The logit clinician, as a choice model. `estimation` writes the model out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._choice.interface import (
    Analysis,
    ChoiceModel,
    Coefficients,
    Draws,
    NullDraws,
    Test,
)
from fastcomp._choice.logit import bootstrap, heterogeneity
from fastcomp._choice.logit.anderson_rubin import AndersonRubinSet
from fastcomp._choice.logit.estimation import (
    arm_utilities,
    estimate,
    habit_design,
    make_problem,
    maximise_likelihood,
)
from fastcomp._choice.logit.findings import search_findings, weight_findings
from fastcomp._choice.logit.overidentification import overidentification_pvalue
from fastcomp._choice.logit.prior import SLOPE_SPREADS
from fastcomp._choice.logit.reduced_form import reduced_form
from fastcomp._choice.logit.settings import LogitSettings
from fastcomp._choice.logit.use import use_verdicts
from fastcomp._choice.resampling import Resampling
from fastcomp._data.cohort import Cohort, Schema
from fastcomp._nuisance.outcomes.basis import Basis
from fastcomp._policy.effects import Effects
from fastcomp._policy.policy import Policy, Predictions
from fastcomp._runtime.arrays import Floats, arm_probabilities
from fastcomp._runtime.cautions import Finding, readable
from fastcomp._runtime.evidence import SIGNIFICANT
from fastcomp._runtime.limits import covariance_fits

_WORDS = {1: "over-used", 0: "no strong evidence", -1: "under-used"}


def _gains(predictions: Predictions) -> Floats:
    """Return each later arm's standardised utility less the first's, (n, arms - 1)."""
    return arm_utilities(predictions.contrasts, predictions.weights)


def _require_refits(resampling: Resampling) -> None:
    """Refuse the paper's asymptotic method, which is derived for its own model."""
    if resampling.method != "refit":
        raise ValueError(
            'The asymptotic method is for CompositeRule. Use the default, method="refit".'
        )


def _describe_habit(habit: str | tuple[Any, ...] | None) -> str:
    """Return the setting `habit` as the summary shows it."""
    if habit is None:
        return "none"
    if isinstance(habit, str):
        return habit
    return ", ".join(map(str, habit)) if habit else "constant"


@dataclass(frozen=True)
class LogitChoice(ChoiceModel):
    """Clinicians give arm a with a probability proportional to exp(habit_a + kappa * utility_a)."""

    title = "Logit rule"
    label = "logit model"
    estimator = "LogitRule"
    code = "logit_model_better"
    settings_type = LogitSettings
    takes_sampling = True

    habit_basis: Basis | None
    habit: Floats  # (arms - 1, h), against the first arm
    kappa: float  # for each standardised unit of utility
    decisiveness: float  # for each of the user's units, at the mean weights
    loglik: float
    spread_chances: Floats  # the posterior over SLOPE_SPREADS; empty for constant weights
    mean_weights: Floats  # (K,), standardised
    shares: Floats  # (2, arms): expected with the habit, and without it
    verdicts: tuple[int, ...] = ()  # for each arm: 1 if it is over-used, -1 if under-used

    @classmethod
    def fit(cls, cohort: Cohort, effects: Effects, settings: LogitSettings) -> Analysis:
        """Fit the conditional logit on the contrasts."""
        fitted = estimate(cohort, effects, settings)
        predictions = fitted.predictions
        utility_scale = cohort.mean(predictions.user_weights) @ predictions.policy.scales
        choice = cls(
            habit_basis=fitted.habit_basis,
            habit=fitted.habit,
            kappa=fitted.kappa,
            decisiveness=float(fitted.kappa / utility_scale),
            loglik=fitted.solution.loglik,
            spread_chances=fitted.spread_probabilities,
            mean_weights=cohort.mean(predictions.weights),
            shares=np.zeros(0),  # they need the model's own probabilities
        )
        with_habit = cohort.mean(choice.probabilities(predictions))
        without_habit = cohort.mean(
            arm_probabilities(fitted.kappa * _gains(predictions), cohort.allowed)
        )
        choice = replace(choice, shares=np.array([with_habit, without_habit]))
        findings = tuple(search_findings(fitted.solution))
        return Analysis(cohort, settings, predictions, choice, findings, fitting=True)

    @property
    def average_habit(self) -> Floats:
        """The average patient's habit (arms - 1,): the intercepts, because the basis is centred."""
        return self.habit[:, 0]

    def probabilities(self, predictions: Predictions) -> Floats:
        """Return the conditional logit's probabilities (n, arms)."""
        habits = habit_design(predictions.designs, self.habit_basis) @ self.habit.T
        return arm_probabilities(habits + self.kappa * _gains(predictions), predictions.allowed)

    def propensity_terms(self, predictions: Predictions) -> Floats:
        """Return the one term that a plain logit lacks: kappa times the gain in utility."""
        return _gains(predictions)[..., None] * self.kappa

    def findings(self, analysis: Analysis) -> list[Finding]:
        return weight_findings(analysis)

    def resample(self, analysis: Analysis, resampling: Resampling) -> Draws:
        """Return the draws of the Bayesian bootstrap."""
        _require_refits(resampling)
        return bootstrap.resample(analysis, resampling)

    def test_heterogeneity(self, analysis: Analysis, resampling: Resampling) -> NullDraws:
        """Return the score statistic, and draws from its distribution under constant weights."""
        _require_refits(resampling)
        return heterogeneity.null_draws(analysis, resampling)

    def other_grounds(self, analysis: Analysis) -> Test | None:
        """Return the test of the over-identifying restrictions, if they can be tested."""
        if not covariance_fits(*analysis.model_size) or heterogeneity.surely_varying(analysis):
            return None
        form = reduced_form(analysis)
        pvalue = overidentification_pvalue(form)
        if pvalue is None:
            return None
        if pvalue < SIGNIFICANT:
            return Test(pvalue, has_power=True)
        least = overidentification_pvalue(form, without_choices=True)
        return Test(pvalue, has_power=least is not None and least < SIGNIFICANT)

    def stated_pvalue(self, analysis: Analysis) -> float:
        """Return the p-value of the stated weights, by the confidence set's statistic."""
        form = reduced_form(analysis)
        if not form.slopes.size:  # the habit leaves no instrument, so nothing can contradict them
            return 1.0
        weights = analysis.predictions.policy.constant_weights
        return AndersonRubinSet.of(form, weights).pvalue(weights)

    def profile(self, analysis: Analysis, weights: Floats) -> Floats:
        """Return the log-likelihood at each row of weights, maximised over kappa and the habit."""
        predictions = analysis.predictions
        habit = habit_design(predictions.designs, self.habit_basis)
        logliks = []
        for row in weights:
            problem = make_problem(analysis.cohort, predictions.contrasts, habit, stated=row)
            logliks.append(maximise_likelihood(problem, analysis.settings).loglik)
        return np.array(logliks)

    def user_habit(self, habit: Floats) -> Floats:
        """Return a habit (..., arms - 1, h) on the user's covariates, as (..., arms, terms).

        The first arm's coefficients are zero.
        """
        if self.habit_basis is not None:
            habit = self.habit_basis.to_user(habit)
        return np.insert(habit, 0, 0, axis=-2)

    def habit_terms(self, schema: Schema) -> list[str]:
        """Return the names of the habit's terms."""
        return schema.terms(self.habit_basis.columns) if self.habit_basis else []

    def coefficients(self, schema: Schema) -> dict[str, Coefficients]:
        """Return the decisiveness and the habit, in the user's units."""
        terms = self.habit_terms(schema)
        decisiveness = Coefficients(
            title="Decisiveness: log-odds of an arm for each unit of utility that it gains",
            terms=["kappa"],
            values=self.decisiveness,
            limits=(0, np.inf),
        )
        habit = Coefficients(
            title=f"Habit: log-odds of each arm against {schema.arms[0]!r}, whatever the outcomes",
            terms=[f"{arm}: {term}" for arm in schema.arms for term in terms],
            values=self.user_habit(self.habit),
            fixed=len(terms),
        )
        return {"decisiveness": decisiveness, "habit": habit}

    def facts(self, settings: LogitSettings) -> list[tuple[str, str]]:
        """Return the habit's columns and, for patient-specific weights, the prior's spread."""
        facts = [("habit", _describe_habit(settings.habit))]
        if len(self.spread_chances):
            spread = SLOPE_SPREADS[self.spread_chances.argmax()]
            facts.append(("prior spread of theta's slopes", f"{spread:g}"))
        return facts

    def described(self, analysis: Analysis, is_trusted: bool) -> LogitChoice:
        """Return the model with its verdicts on the use of each arm."""
        return replace(self, verdicts=use_verdicts(analysis) if is_trusted else ())

    def tables(self, schema: Schema, policy: Policy) -> list[tuple[str, list[str], list[Any]]]:
        """Return the table on the use of each arm, if there is both a habit and decisiveness."""
        if self.habit_basis is None or self.kappa == 0:
            return []
        title = "Use of each arm, with and without the habit."
        headers = ["arm", "with habit", "without"]
        rows = [
            [str(arm), f"{with_habit:.1%}", f"{without:.1%}"]
            for arm, with_habit, without in zip(schema.arms, *self.shares, strict=True)
        ]
        if not self.verdicts:
            title += " The fit cannot bear a verdict on whether an arm is used too much."
            return [(title, headers, rows)]

        title += (
            f" The habit treats an arm as if it beat {schema.arms[0]!r} by the amount shown of any "
            "one outcome."
        )
        headers += ["verdict", *(f"as {name}" for name in schema.outcomes)]
        for row, verdict in zip(rows, self.verdicts, strict=True):
            row.append(_WORDS[verdict])
        alpha = self.kappa * self.mean_weights
        with np.errstate(divide="ignore", invalid="ignore"):  # a weight may be zero
            equivalents = self.average_habit[:, None] * policy.scales / alpha
        first_row, *later_rows = rows
        first_row += [""] * len(schema.outcomes)
        for row, amounts in zip(later_rows, equivalents, strict=True):
            row += map(readable, amounts)
        return [(title, headers, rows)]

"""The paper's clinician, as a choice model.

The source is Luckett, Laber, Kim and Kosorok, "Estimation and optimization of composite outcomes"
(JMLR 22(167), 2021). With R_k(x) the fitted contrast of outcome k between the two arms,

    w(x)           = softmax(theta x, 0)                      the weights
    d(x)           = 1(sum_k w_k(x) R_k(x) >= 0)              the rule
    P(A = d(x))    = expit(x'beta)                            the clinicians' accuracy
    l(theta, beta) = sum_i 1(A_i = d(X_i)) X_i'beta - log(1 + exp(X_i'beta))

This is a log pseudo-likelihood, for the fitted contrasts stand in for the true ones. Its maximum
over beta is a logistic regression of agreement with the rule, and is the profile pseudo-likelihood
of theta: a step function, which changes only where some patient's best arm does.

The paper maximises that, as method="maximum" does. The default is a posterior mean instead, which
`planning` defines. For three or more outcomes, the softmax replaces the paper's separate expits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._choice.interface import Analysis, ChoiceModel, Coefficients, Draws, Figure, NullDraws
from fastcomp._choice.resampling import Resampling
from fastcomp._choice.threshold import bootstrap, fieller, heterogeneity, paper_bootstrap
from fastcomp._choice.threshold.findings import model_figures, weight_findings
from fastcomp._choice.threshold.search import Search, run_search
from fastcomp._choice.threshold.search_findings import search_findings
from fastcomp._choice.threshold.settings import ThresholdSettings
from fastcomp._data.cohort import Cohort, Schema
from fastcomp._engine.best_arm import best_arms
from fastcomp._engine.weights import user_weights
from fastcomp._nuisance.outcomes.basis import Basis, Designs
from fastcomp._policy.effects import Effects
from fastcomp._policy.policy import Predictions
from fastcomp._runtime.arrays import Bools, Floats, among, expit, row_blocks
from fastcomp._runtime.cautions import Finding

_RULES_AT_ONCE = 8  # of a profile; it only bounds the memory in use


def _equally_good_weights(search: Search) -> tuple[float, ...] | None:
    """Return the range of first weights that attain an exact maximum, in the user's units."""
    policy = search.predictions.policy
    first = np.array(search.result.interval)
    if search.plan.average or not policy.constant or not np.isfinite(first).all():
        return None
    ends = user_weights(np.column_stack([first, 1 - first]), policy.scales)
    return tuple(ends[:, 0].tolist())


@dataclass(frozen=True)
class ThresholdChoice(ChoiceModel):
    """Clinicians give the best of two arms with probability expit(x @ beta): their accuracy."""

    title = "Composite rule"
    label = "paper's model"
    estimator = "CompositeRule"
    code = "paper_model_better"
    settings_type = ThresholdSettings
    takes_sampling = False

    accuracy_basis: Basis
    beta: Floats
    loglik: float
    weight_interval: tuple[float, ...] | None = None  # the maximum's equally good first weights
    acceptance: tuple[float, ...] | None = None  # of each chain
    rhat: float | None = None
    ess: float | None = None
    steps: int | None = None  # of each chain

    @classmethod
    def fit(cls, cohort: Cohort, effects: Effects, settings: ThresholdSettings) -> Analysis:
        """Search for the weights, and keep the accuracy and a record of how the search went."""
        search = run_search(cohort, effects, settings)
        mixing = search.mixing()
        choice = cls(
            accuracy_basis=search.accuracy_basis,
            beta=search.accuracy.beta,
            loglik=search.accuracy.loglik,
            weight_interval=_equally_good_weights(search),
            acceptance=tuple(search.result.acceptance.tolist()) if search.ran_chains else None,
            rhat=None if mixing is None else mixing.rhat,
            ess=None if mixing is None else mixing.ess,
            steps=search.steps,
        )
        findings = tuple(search_findings(search, mixing, settings))
        return Analysis(cohort, settings, search.predictions, choice, findings, fitting=True)

    def accuracy(self, designs: Designs, allowed: Bools | None) -> Floats:
        """Return the probability (n,) that each patient is given their best arm."""
        accuracy = expit(designs[self.accuracy_basis] @ self.beta)
        return accuracy if allowed is None else np.where(allowed.all(axis=1), accuracy, 1)

    def probabilities(self, predictions: Predictions) -> Floats:
        """Return the probabilities (n, 2) of the arms. The recommended arm's is the accuracy."""
        log_odds = predictions.designs[self.accuracy_basis] @ self.beta
        log_odds *= 2 * predictions.recommended - 1  # now of the second arm
        return among(expit(np.array([-log_odds, log_odds])).T, predictions.allowed)

    def propensity_terms(self, predictions: Predictions) -> Floats:
        """Return the accuracy's terms (n, 1, p), negated where the first arm is recommended."""
        signs = 2.0 * predictions.recommended - 1
        return (signs[:, None] * predictions.designs[self.accuracy_basis])[:, None]

    def findings(self, analysis: Analysis) -> list[Finding]:
        return weight_findings(analysis.among_choosers)

    def figures(self, analysis: Analysis) -> dict[str, Figure]:
        return model_figures(analysis.among_choosers)

    def resample(self, analysis: Analysis, resampling: Resampling) -> Draws:
        if resampling.method == "asymptotic":
            return paper_bootstrap.resample(analysis, resampling)
        return bootstrap.resample(analysis, resampling)

    def test_heterogeneity(self, analysis: Analysis, resampling: Resampling) -> NullDraws:
        if resampling.method == "asymptotic":
            return paper_bootstrap.null_draws(analysis, resampling)
        return heterogeneity.null_draws(analysis.among_choosers, resampling)

    def stated_pvalue(self, analysis: Analysis) -> float:
        return fieller.stated_pvalue(analysis)

    def profile(self, analysis: Analysis, weights: Floats) -> Floats:
        """Return the log profile pseudo-likelihood at each row of weights, with no prior."""
        analysis = analysis.among_choosers
        predictions = analysis.predictions
        settings = analysis.settings
        design = predictions.designs[self.accuracy_basis]
        no_ridge = np.zeros(design.shape[1])
        logliks = np.empty(len(weights))
        for rows in row_blocks(len(weights), _RULES_AT_ONCE):
            recommended = np.array([best_arms(w, predictions.contrasts) for w in weights[rows]])
            agree = recommended == analysis.cohort.arms
            fits = settings.engine.fit_each(design, agree, no_ridge, settings.threads)
            logliks[rows] = fits.loglik
        return logliks

    def coefficients(self, schema: Schema) -> dict[str, Coefficients]:
        """Return beta, for the user's own covariates."""
        title = "Beta: log-odds that the clinician chose the best arm"
        basis = self.accuracy_basis
        return {"beta": Coefficients(title, schema.terms(basis.columns), basis.to_user(self.beta))}

    def facts(self, settings: ThresholdSettings) -> list[tuple[str, str]]:
        """Return the summary's lines on the accuracy model, the method and the search."""
        facts = [
            ("accuracy", "constant" if self.accuracy_basis.size == 1 else "patient-specific"),
            ("method", settings.method),
            ("search", self._describe_search(settings)),
        ]
        if self.weight_interval:
            low, high = self.weight_interval
            facts.append(("equally good first weights", f"{low:.6g} to {high:.6g}"))
        return facts

    def _describe_search(self, settings: ThresholdSettings) -> str:
        """Return a phrase that says how the weights were found."""
        if settings.stated:
            return "none, as the weights are stated"
        if settings.limit:
            return "none, as the limit gives the weights"
        if settings.grid:
            return f"grid of {settings.grid} points per axis"
        if self.acceptance is None:
            return "exact, over all thresholds"
        n_chains = len(self.acceptance)
        chains = "1 chain" if n_chains == 1 else f"{n_chains} chains"
        text = f"{chains} of {self.steps:,} steps, acceptance {np.mean(self.acceptance):.2f}"
        if self.rhat is not None:
            text += f", R-hat {self.rhat:.3f}, effective sample size {self.ess:.0f}"
        return text

    def chains(self) -> tuple[int, float] | None:
        if self.rhat is None or self.acceptance is None:
            return None
        return len(self.acceptance), self.rhat

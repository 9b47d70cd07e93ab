"""Set the choice models and the propensity model side by side, on held-out patients.

Each model is scored by its cross-validated log score: the log of the probability that it gives each
held-out patient's arm. Two models are compared by the mean of their paired differences, over its
standard error (Vehtari, Gelman and Gabry, Statistics and Computing 27, 2017).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcomp._choice.interface import Analysis, ChoiceModel, FoldFits, learn
from fastcomp._choice.models import CHOICE_MODELS
from fastcomp._nuisance.cross_fit import Fold, Folds, HeldOut, cross_fit
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.plain import fit_plain, plain_probabilities
from fastcomp._policy.effects import Effects
from fastcomp._report.diagnosis import PLAIN
from fastcomp._runtime.arrays import Bools, Floats, among, pick
from fastcomp._runtime.evidence import SIGNIFICANT, STRONG, standard_errors_needed
from fastcomp.inference._estimate import Estimate

_FOLDS = 5  # the usual number, as in evaluate
# The log score has no lower bound, so one patient whom a separated fit calls impossible would
# decide the comparison. No patient's score is below the log of this, which is -6.9.
_LEAST_PROBABILITY = 1e-3


@dataclass(frozen=True)
class Comparison:
    """The held-out scores of every model that could be fitted."""

    analysis: Analysis  # of the rule's own model
    fits: dict[str, Analysis]  # to all the patients, by the label of each choice model
    log_scores: dict[str, Floats]  # of each patient, by the model's label
    failures: dict[str, str]  # why a choice model could not be fitted in some fold

    def loglik(self, label: str) -> float:
        """Return a model's held-out log-likelihood."""
        return float(self.analysis.cohort.sample_weights @ self.log_scores[label])

    def _is_above(self, scores: Floats, others: Floats) -> bool:
        lead = Estimate.of_mean(self.analysis.cohort, scores - others)
        return bool(lead.value > standard_errors_needed(SIGNIFICANT, lead.dof) * lead.error)

    def beats(self, label: str, other: str) -> bool:
        """Return whether both models could be fitted, and the first is significantly better."""
        if label not in self.log_scores or other not in self.log_scores:
            return False
        return self._is_above(self.log_scores[label], self.log_scores[other])

    @property
    def anyone_chose(self) -> bool:
        """Whether anything about the patients predicts their arms, as nothing does in a trial.

        The likelihood-ratio test needs strong evidence, or one trial in twenty would be read as
        clinicians' choices. Chance seldom lets a model beat the arms' shares on held-out patients.
        """
        if _plain_pvalue(self.analysis) < STRONG:
            return True
        by_shares = self.analysis.cohort.luce_log_scores
        return any(self._is_above(scores, by_shares) for scores in self.log_scores.values())

    @cached_property
    def plain_is_best(self) -> bool:
        """Whether the propensity model beats every model that knows the outcomes."""
        return bool(self.fits) and all(self.beats(PLAIN, label) for label in self.fits)


def _plain_probabilities(analysis: Analysis, rows: Bools) -> Floats:
    """Return the propensity model's probabilities (rows, arms), once fitted without those rows."""
    cohort, design, start = analysis.cohort, analysis.design, analysis.penalised_plain.coefficients
    training = cohort.take(~rows)
    fit = fit_plain(training, design[~rows], analysis.settings, penalised=True, start=start)
    available = None if cohort.allowed is None else cohort.allowed[rows]
    return plain_probabilities(design[rows], fit.coefficients, available)


def _plain_pvalue(analysis: Analysis) -> float:
    """Test by the likelihood ratio that the covariates do not predict the arm.

    The statistic is divided by Kish's design effect, for unequal weights and for groups.
    """
    from scipy.special import chdtrc

    cohort = analysis.cohort
    n = len(cohort.X)
    null_loglik = n * cohort.mean(cohort.luce_log_scores)
    design_effect = n / cohort.effective_units
    statistic = 2 * (analysis.penalised_plain.loglik - null_loglik) / design_effect
    dof = (cohort.n_arms - 1) * (analysis.design.shape[1] - 1)
    return float(chdtrc(max(dof, 1), max(statistic, 0)))


def _fit_beside(model: type[ChoiceModel], analysis: Analysis) -> Analysis | None:
    """Return a choice model's fit under settings like the rule's, if it can be fitted at all."""
    cohort = analysis.cohort
    if isinstance(analysis.choice, model):
        return analysis
    if cohort.weights is not None and not model.takes_sampling:
        return None
    for settings in model.settings_type.like(analysis.settings):
        with suppress(ValueError):
            return learn(model, cohort, settings.for_folds())
    return None


def compare_models(
    analysis: Analysis, cv: int = _FOLDS, kept: FoldFits | None = None
) -> Comparison:
    """Cross-validate every model. One that cannot be fitted to these data is left out.

    The rule's own fits are put in `kept`, for an evaluation that has the same folds.
    """
    cohort = analysis.cohort
    tried = {model.label: _fit_beside(model, analysis) for model in CHOICE_MODELS.values()}
    fits = {label: fit for label, fit in tried.items() if fit}
    errors: list[tuple[int, str, str]] = []

    def predict(fold: Fold) -> HeldOut:
        held_out = {PLAIN: _plain_probabilities(analysis, fold.rows)}
        training, designs = cohort.take(~fold.rows), Designs(cohort.X[fold.rows])
        effects = None
        # The rule's own model goes first, so that the effects are fitted under its settings.
        for label, fit in sorted(fits.items(), key=lambda item: item[1] is not analysis):
            settings = fit.settings.for_folds()
            try:
                effects = effects or Effects.fit(training, settings)
                trained = fit.choice.fit(training, effects, settings)
                if kept is not None and fit is analysis:
                    kept[fold.rows.tobytes()] = trained
                held = trained.predictions.policy.predict(designs, settings)
                held_out[label] = trained.choice.probabilities(held)
            except ValueError as error:
                held_out[label] = held_out[PLAIN]
                errors.append((fold.number, label, str(error)))
        return held_out

    folds = Folds(min(cv, cohort.n_units), analysis.settings.random_state)
    (held,) = cross_fit(cohort, predict, folds, analysis.fits_at_once)
    failures = {label: why for _, label, why in sorted(errors, reverse=True)}
    fitted = {label: fit for label, fit in fits.items() if label not in failures}
    log_scores = {}
    for label in (*fitted, PLAIN):
        of_received = pick(among(held[label], cohort.choice_sets), cohort.arms)
        log_scores[label] = np.log(np.maximum(of_received, _LEAST_PROBABILITY))
    return Comparison(analysis, fitted, log_scores, failures)

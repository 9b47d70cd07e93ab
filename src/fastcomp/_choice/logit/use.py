"""Whether habit makes clinicians use an arm more or less than the outcomes would have them.

An arm's *preference* c_a is the average patient's habit for it, less the mean of that for the other
arms, in log-odds. The arm is called over-used if all of these hold, and under-used if they hold
with the signs of the first two reversed:

1. A Wald test gives strong evidence that c_a is above zero. Three or more arms have Bonferroni's
   correction.
2. More patients received the arm than the rule would give it to.
3. There is strong evidence that kappa is above zero. Otherwise all choices are habit.

No verdict is given at all if a caution bars it. The habit is what the fitted effects leave
unexplained, so an error of d in an arm's average utility moves it by -kappa * d. Hence

    var(c_a) = D * (its model-based variance in the conditional logit) + kappa ** 2 * var(d_a).

D is the design effect of the choices' residuals, and at least one. var(d_a) is the variance of the
correction term in augmented inverse probability weighting, for the arm's mean utility against the
others'. Patient-specific weights are held fixed in both terms.

The verdict is our own construction. It asks for strong evidence, and not merely clear, because it
faults clinicians and its variance leaves out the bias that noisy effects give the habit. The study
"verdicts" measures its rate of false alarms, among clinicians who have no habit.
"""

from __future__ import annotations

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.logit.estimation import (
    arm_utilities,
    habit_design,
    make_problem,
    maximise_likelihood,
)
from fastcomp._data.cohort import Cohort
from fastcomp._runtime.arrays import Floats, inverse_root, pick
from fastcomp._runtime.evidence import STRONG, standard_errors_needed

# So that no patient stands for more than twenty in var(d). It is a round convention, which can
# decide a verdict and moves no estimate.
_LEAST_PROPENSITY = 0.05


def _design_effect(cohort: Cohort, residuals: Floats) -> float:
    """Return D: the variance of the residuals' means, over what independent patients would give."""
    if_independent = cohort.mean(residuals**2).sum() / cohort.sample_weights.sum()
    return max(1.0, cohort.mean_variance(residuals).sum() / if_independent)


def _model_based_variances(analysis: Analysis, against_others: Floats) -> tuple[float, Floats]:
    """Return the variances of kappa and of each arm's preference, were the effects known."""
    predictions = analysis.predictions
    habit = habit_design(predictions.designs, analysis.choice.habit_basis)
    attributes = predictions.contrasts
    if not analysis.settings.learns_weights or not predictions.policy.constant:
        attributes = arm_utilities(attributes, predictions.weights)[..., None].copy()
    problem = make_problem(analysis.cohort, attributes, habit)
    root = inverse_root(maximise_likelihood(problem, analysis.settings).information)
    of_kappa = root[:, : problem.leading].sum(axis=1)  # kappa is the sum of alpha
    of_intercepts = root[:, problem.leading :: habit.shape[1]]
    of_preferences = of_intercepts @ against_others[:, 1:].T
    return np.sum(of_kappa**2), np.sum(of_preferences**2, axis=0)


def _effect_variances(
    analysis: Analysis, received: Floats, probabilities: Floats, against_others: Floats
) -> Floats:
    """Return var(d) for each arm."""
    cohort = analysis.cohort
    weights = analysis.predictions.weights
    observed = np.sum(analysis.completed.observed * weights, axis=1)
    fitted = pick(arm_utilities(analysis.predictions.means, weights), cohort.arms)
    propensities = np.maximum(pick(probabilities, cohort.arms), _LEAST_PROPENSITY)
    corrections = received * ((observed - fitted) / propensities)[:, None]
    return cohort.mean_variance(corrections @ against_others.T)


def use_verdicts(analysis: Analysis) -> tuple[int, ...]:
    """Return 1 for each over-used arm, -1 for each under-used one, and otherwise 0.

    The result is empty if the fit cannot bear a verdict.
    """
    cohort = analysis.cohort
    choice = analysis.choice
    # A limit's weights are a price, and not anybody's view of which arm is best.
    if analysis.settings.limit or choice.habit_basis is None or choice.kappa == 0:
        return ()
    n_arms = cohort.n_arms
    indicators = np.eye(n_arms)
    against_others = (n_arms * indicators - 1) / (n_arms - 1)
    received = indicators[cohort.arms]
    probabilities = analysis.probabilities

    design_effect = _design_effect(cohort, received - probabilities)
    kappa_variance, variances = _model_based_variances(analysis, against_others)
    kappa_error = np.sqrt(design_effect * kappa_variance)
    of_effects = _effect_variances(analysis, received, probabilities, against_others)
    standard_errors = np.sqrt(design_effect * variances + choice.kappa**2 * of_effects)

    preferences = against_others[:, 1:] @ choice.average_habit
    n_tests = n_arms if n_arms > 2 else 1  # two arms' preferences differ only in sign
    needed = standard_errors_needed(STRONG, cohort.dof, n_tests)
    strong = np.abs(preferences) > needed * standard_errors
    excess_use = cohort.mean(received - indicators[analysis.predictions.recommended])
    same_way = preferences * excess_use > 0
    decisive = choice.kappa > standard_errors_needed(STRONG, cohort.dof) * kappa_error
    verdicts = np.where(strong & same_way & decisive, np.sign(preferences), 0)
    return tuple(verdicts.astype(int).tolist())

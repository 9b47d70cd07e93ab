"""Make the fitted value doubly robust where outcomes are censored.

A regression's residuals average zero whether or not it is right. Means that come from hazards have
no such guard, and are all biased alike if the hazards are not proportional. So the value gains the
augmentation of Robins, Rotnitzky and Zhao (JASA 89, 1994): the mean doubly robust residual of the
patients who had the recommended arm, weighted by their inverse propensity.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._choice.interface import Analysis, Draws, ValueParts
from fastcomp._nuisance.outcomes.incomplete import least_chance
from fastcomp._nuisance.outcomes.sandwich import score_covariance
from fastcomp._nuisance.plain import plain_probabilities
from fastcomp._runtime.arrays import Floats, pick
from fastcomp._runtime.seeds import streams


def _inverse_propensities(analysis: Analysis) -> Floats:
    """Return them (n,) for the patients who had the recommended arm, and zero for the others."""
    cohort = analysis.cohort
    coefficients = analysis.penalised_plain.coefficients
    chances = plain_probabilities(analysis.design, coefficients, cohort.choice_sets)
    received = np.maximum(pick(chances, cohort.arms), least_chance(cohort))
    return (cohort.arms == analysis.predictions.recommended) / received


def with_value_augmented(analysis: Analysis, draws: Draws, seed: int) -> Draws:
    """Return the draws with that value, and with the augmentation's own error in them."""
    cohort, predictions = analysis.cohort, analysis.predictions
    misfit = predictions.policy.outcomes.misfit(analysis.outcome_data)
    if draws.value is None or not misfit.any():
        return draws
    by_outcome = misfit * _inverse_propensities(analysis)[:, None]
    by_patient = np.sum(predictions.user_weights * predictions.policy.scales * by_outcome, axis=1)
    shift = float(cohort.mean(by_patient))
    scores = (cohort.shares * (by_patient - shift))[:, None]
    error = np.sqrt(score_covariance(cohort, scores.__getitem__, 1).item())
    values = draws.parameters["value"]
    errors = streams(seed, "augmentation", 1)[0].normal(0, error, len(values))
    parts = draws.value_parts
    return replace(
        draws,
        parameters=draws.parameters | {"value": values + shift + errors},
        value=draws.value + shift,
        value_parts=parts
        and ValueParts(parts.outcome_means + cohort.mean(by_outcome), parts.errors + errors),
    )

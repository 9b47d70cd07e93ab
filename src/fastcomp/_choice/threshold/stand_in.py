"""Least squares on a pooled or flexible model's terms, which stands in for it in inference.

Shrinkage suits a rule, but it flattens two outcomes' effects by different factors, and so turns the
boundary. The interval for constant weights, and the tests about them, need effects that are
unbiased and have a known error: see `joint`. So they refit the outcomes by least squares within
each arm, on the covariates and whatever else the model's means follow. Outcomes that are
censored or missing enter by their doubly robust values.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.kinds import kind_of
from fastcomp._nuisance.outcomes.models import OutcomeModels
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.seeds import streams

_STAND_IN = "linear"


def has_stand_in(analysis: Analysis) -> bool:
    """Return whether least squares can describe the model, given enough patients.

    It cannot follow a user's own model, or an effect that was borrowed from elsewhere.
    """
    outcomes = analysis.predictions.policy.outcomes
    return outcomes.has_error_model and not outcomes.borrowed_effects(analysis.outcome_data)


def _further_columns(analysis: Analysis) -> Floats:
    """Return what the model's means follow besides the covariates, as (n, columns).

    Under the identity link that is an outcome's curves. Under another, its curves act only through
    the link, so its fitted means under each arm take their place. With the curves as columns too,
    the interval was off centre in large cohorts: see the study "composite".
    """
    outcomes = analysis.predictions.policy.outcomes
    straight = np.array([link == "identity" for link in outcomes.links().links])
    curves = analysis.outcome_design[:, analysis.outcome_basis.linear.size :]
    of_straight = straight[[term.outcome for term in outcomes.curves().terms]]
    bent_means = analysis.predictions.means[:, :, ~straight]
    return np.hstack([curves[:, of_straight], bent_means.reshape(len(curves), -1)])


def can_stand_in(analysis: Analysis) -> bool:
    """Return whether it can describe the model, and each arm has the patients that it needs."""
    if not has_stand_in(analysis):
        return False
    n_terms = analysis.design.shape[1] + _further_columns(analysis).shape[1]
    smallest_arm = np.bincount(analysis.cohort.arms[analysis.cohort.choosers], minlength=2).min()
    is_itself = analysis.predictions.policy.outcomes.has_linear_error
    return bool(is_itself or smallest_arm >= kind_of(_STAND_IN).least_patients(n_terms))


def with_least_squares(analysis: Analysis) -> Analysis:
    """Return the same weights and accuracy, with the stand-in as the outcome model, if it has one.

    The further columns follow the covariates, so those keep their places in every basis.
    """
    predictions = analysis.predictions
    policy = predictions.policy
    if policy.outcomes.has_linear_error or not has_stand_in(analysis):
        return analysis
    cohort = analysis.completed.cohort
    cohort = replace(cohort, X=np.hstack([cohort.X, _further_columns(analysis)]))
    settings = replace(analysis.settings, outcome_model=_STAND_IN)
    designs = Designs.of(cohort)
    stream = streams(settings.random_state, "outcome models", 1)[0]
    outcomes = OutcomeModels.fit(settings.outcome_data(cohort, designs, policy.scales), stream)
    refitted = replace(
        predictions,
        policy=replace(policy, outcomes=outcomes),
        designs=designs,
        contrasts=outcomes.contrasts(designs),
    )
    return Analysis(cohort, settings, refitted, analysis.choice)

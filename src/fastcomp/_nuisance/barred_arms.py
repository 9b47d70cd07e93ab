"""The chance of receiving a barred arm, where some patients did.

Those who kept to a contraindication must then stand in for those who did not. So an allowed arm's
propensity is its chance among the allowed arms, times the chance of keeping to them. That chance is
a stack too, of models fitted to the other folds' patients who have a flag.
"""

from __future__ import annotations

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._engine.logit_records import LogitProblem
from fastcomp._engine.weights import weak_ridge
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.curves.terms import Curves
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.stacking import best_mixture
from fastcomp._runtime.arrays import Floats, expit


def candidate_barred_chances(
    training: OutcomeData, held: Designs, curves: Curves, given: Floats | None
) -> Floats:
    """Return some models' chances (models, n) that a held-out patient receives a barred arm.

    They are a constant, a logit with these curves, and any chances (n,) that were `given`.
    """
    cohort = training.cohort
    flagged = ~cohort.could_have(*range(cohort.n_arms))
    basis = curves.basis(training.designs)
    held_design = basis.design(held)
    share = 0.0
    coefficients = np.zeros(basis.size)
    if flagged.any():
        design = np.ascontiguousarray(basis.design(training.designs)[flagged])
        received = cohort.received_barred[flagged].astype(np.intp)
        weights = cohort.sample_weights[flagged]
        share = float(np.average(received, weights=weights))
        problem = LogitProblem(2, np.zeros((len(design), 1, 0)), design, received, weights)
        fit = training.engine.fit_logit(problem, weak_ridge(basis.size), None, training.threads)
        coefficients = fit.coefficients
    candidates = [np.full(len(held_design), share), expit(held_design @ coefficients)]
    return np.array(candidates if given is None else [*candidates, given])


def with_barred_chances(cohort: Cohort, propensities: Floats, candidates: Floats) -> Floats:
    """Return every arm's chance (n, arms), from the chances among the allowed arms.

    No policy gives a barred arm, so it matters little how several of those share their chance.
    """
    if cohort.allowed is None:
        return propensities
    barred = ~cohort.allowed
    flagged = np.flatnonzero(barred.any(axis=1))
    own = candidates[:, flagged]
    likelihoods = np.where(cohort.received_barred[flagged], own, 1 - own)
    chances = (best_mixture(likelihoods, cohort.sample_weights[flagged]) @ own)[:, None]
    result = propensities.copy()
    result[flagged] *= 1 - chances
    result[flagged] += chances * cohort.luce_chances(barred[flagged], len(flagged))
    return result

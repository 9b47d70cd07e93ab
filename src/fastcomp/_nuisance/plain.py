"""The plain propensity model: a multinomial logit on the covariates, with no outcomes in it.

It is the usual one (Rosenbaum and Rubin, Biometrika 70, 1983):
P(arm a | x) is proportional to exp(x @ gamma_a), with gamma zero for the first arm. An arm that is
barred for a patient is left out of their choice set.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._engine.interface import Computing
from fastcomp._engine.logit_records import LogitProblem, LogitSolution, worth_roughening
from fastcomp._engine.weights import weak_ridge
from fastcomp._runtime.arrays import Bools, Floats, arm_probabilities
from fastcomp._runtime.limits import check_fits


def fit_plain(
    cohort: Cohort,
    design: Floats,
    computing: Computing,
    terms: Floats | None = None,
    penalised: bool = False,
    start: Floats | None = None,
) -> LogitSolution:
    """Fit the propensity model, by maximum likelihood or, if `penalised`, under a weak prior.

    `terms` (n, arms - 1, m) join the covariates, and their coefficients come first. A large fit
    that is given a `start` is one of many, and need not be exact.
    """
    if terms is None:
        terms = np.zeros((len(design), cohort.n_arms - 1, 0))
    terms = np.ascontiguousarray(terms)
    problem = LogitProblem(
        cohort.n_arms, terms, design, cohort.arms, cohort.weights, available=cohort.choice_sets
    )
    numbers = (cohort.n_arms + 6) * problem.size**2  # the kernel's matrices
    check_fits(numbers, "The model of treatment", "Use fewer covariates or arms.")
    ridge = np.zeros(problem.size)
    if penalised:
        ridge[problem.leading :] = np.tile(weak_ridge(design.shape[1]), cohort.n_arms - 1)
        if problem.leading:
            ridge[: problem.leading] = weak_ridge(problem.leading)
    if start is not None:
        problem = replace(problem, rough=worth_roughening(problem))
    return computing.engine.fit_logit(problem, ridge, start, computing.threads)


def plain_probabilities(
    design: Floats, coefficients: Floats, available: Bools | None, terms: Floats | None = None
) -> Floats:
    """Return each patient's probability of each arm (n, arms), from `fit_plain`'s coefficients."""
    n_terms = 0 if terms is None else terms.shape[2]
    log_odds = design @ coefficients[n_terms:].reshape(-1, design.shape[1]).T
    if terms is not None:
        log_odds += terms @ coefficients[:n_terms]
    return arm_probabilities(log_odds, available)

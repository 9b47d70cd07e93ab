"""The pooled regression of one outcome: a hierarchical generalised linear model.

For a patient with the orthonormal covariates x (q - 1 of them), in arm a,

    link(mean) = offset_a + b_0 + x'b + sum_c coding[a, c] (t_c + x'g_c) + sum_j h_j term_j(x, a)
    variance   = dispersion * V(mean)

V is 1 under the identity link, mean * (1 - mean) under the logit, and the mean under the log. Only
these two moments are used, so the likelihood is a quasi-likelihood (Wedderburn, Biometrika 61,
1974). The coding's columns are orthonormal contrasts between the arms. The t_c are the arms' main
effects, and the g_c their interactions with the covariates. There are terms only if the user
asks for curves. Each is standardised, and is zero outside its arms. The priors are independent:

    b_0 ~ N(0, 100)      b_j, h_j ~ N(0, 1)      t_c ~ N(0, 10)
    g_cj ~ N(0, tau ** 2 / (q - 1))      tau uniform on 12 values from 0.01 to 3, even in log tau

So tau is about the standard deviation, over the patients, of how far an effect departs from its
main effect. Shrinking the interactions of treatment and covariates by one exchangeable normal prior
is Dixon and Simon's Bayesian subset analysis (Biometrics 47, 1991). We depart from it in the grid
for tau, in the proper priors on the main effects, and in the heavier tails that `modifiers` adds.

A backend finds the posterior mode at each tau, and weighs the values of tau by Laplace's
approximation to their marginal likelihood. The coefficients are the weighted mean of the modes.

With risk sets the mean is a hazard, and b_0 is a function of time that has no prior: the model is
Cox's (JRSS B 34, 1972). If the arms have baselines of their own, so are the t_c.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastcomp._data.outcome_values import fixed_values
from fastcomp._engine.interface import load_engine
from fastcomp._engine.pooled_records import PooledProblem, PooledSolution
from fastcomp._nuisance.outcomes.curves.terms import CurvedBasis, Terms
from fastcomp._nuisance.outcomes.curves.working_model import Linearised
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.pooled.known import KnownEffects, known_effects
from fastcomp._nuisance.outcomes.pooled.modifiers import (
    Posterior,
    Quadratic,
    column_axes,
    free_modifiers,
    shared_posterior,
)
from fastcomp._nuisance.outcomes.pooled.response import HAZARD, Response
from fastcomp._nuisance.outcomes.pooled.specification import as_pooled
from fastcomp._runtime.arrays import Floats, pick
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING

# The prior variances of b_0, b_j, h_j and t_c. They are round numbers, meant to be weak for an
# orthonormal design and a coded response: shrinking these would bring confounding back.
_INTERCEPT_VARIANCE = 100.0
_SLOPE_VARIANCE = 1.0
_ARM_VARIANCE = 10.0
# The values of tau. They run from an effect that hardly varies to one that is hardly shrunk.
_TAUS = np.geomspace(0.01, 3, 12)
_FLAT_VARIANCE = 1e6  # for what a baseline hazard absorbs; it only keeps the equations solvable
_LEAST_RATE = 1e-9  # keeps the log-odds of the mean response finite


@dataclass(frozen=True)
class PooledFit:
    """What a rule keeps of one outcome's regression."""

    response: Response
    coefficients: Floats  # (arms, q): each arm's own, on the link's scale
    exact: bool = False  # the arm fixes the outcome
    tied: bool = False  # the log and the identity link predicted about equally well
    cut_short: bool = False  # a search for curves ran out of room for terms


class Regression(NamedTuple):
    """One outcome's regression, with the patients that it was fitted to."""

    response: Response
    known: KnownEffects
    terms: Terms  # of the design's last columns, which may be other outcomes' too
    problem: PooledProblem
    solution: PooledSolution
    shared: Posterior  # with one prior variance for all the columns
    posterior: Posterior  # with a prior variance for each column
    rotation: Floats  # to the axes of those columns
    oversampling: float  # as `Cohort.oversampling` gives it

    @property
    def predictors(self) -> Floats:
        """Each patient's linear predictor (n,) in the arm received."""
        return pick(self.problem.design @ self.posterior.coefficients.T, self.problem.arms)

    @property
    def inflation(self) -> float:
        """The noise's variance over the residuals': n / (n - dof), both of them effective."""
        effective_n = self.problem.weights.sum()
        return float(effective_n / max(effective_n - self.solution.effective_dof, 1))

    def to_fit(self) -> PooledFit:
        """Return the part that holds no patient rows."""
        return PooledFit(self.response, self.posterior.coefficients)

    def linearised(self) -> Linearised:
        """Return it as weighted least squares."""
        problem = self.problem
        dispersion = self.solution.dispersion
        predictors = self.predictors
        means, variances = problem.moments(predictors)
        from_data = variances * (predictors - problem.offsets[problem.arms])
        from_data += problem.response - means
        posterior = self.posterior
        if self.response.hazard:  # the baseline is held fixed, which makes the regression Poisson's
            poisson = self.solution._replace(drift=self.solution.drift[:, :0])
            posterior = posterior._replace(quadratic=Quadratic.of(problem, poisson, self.rotation))
        roots = posterior.typical_root.reshape(*posterior.modes.shape[1:], -1)
        one_arm_each = [term.arms[0] for term in self.terms]
        return Linearised(
            design=problem.design,
            roots=roots,
            term_roots=roots[one_arm_each, problem.n_linear + np.arange(len(self.terms))],
            weights=problem.weights * variances / dispersion,
            weighted_response=problem.weights * from_data / dispersion,
            inflation=self.inflation,
            dispersed=problem.dispersed,
            is_exact=problem.link == "identity",
            is_oversampled=self.oversampling > 1 + ACCUMULATED_ROUNDING,
        )


def _null_residuals(data: OutcomeData, y: Floats) -> Floats:
    """Return a response less what it would be expected to be, were all patients alike."""
    cohort, sets = data.cohort, data.risk_sets
    if sets is None:
        return y - cohort.mean(y)
    return y - sets.while_at_risk(sets.baseline(cohort.shares * y, cohort.shares))


def make_problem(
    data: OutcomeData, k: int, response: Response, known: KnownEffects, terms: Terms = ()
) -> PooledProblem:
    """Return outcome k's regression and its priors, as a backend takes them."""
    cohort = data.cohort
    y = (cohort.outcomes[:, k] - response.origin) / response.unit
    coding = known.coding
    n_slopes = data.design.shape[1] - 1
    n_contrasts = coding.shape[1]

    # The offsets centre the intercept's prior on the link of the mean response. The response's
    # coding makes that zero, except under the logit.
    offsets = known.placement @ known.effects
    offsets -= cohort.mean(offsets[cohort.arms])
    if response.link == "logit":
        rate = np.clip(cohort.mean(y), _LEAST_RATE, 1 - _LEAST_RATE)
        offsets += np.log(rate / (1 - rate))

    variances = [_FLAT_VARIANCE if response.hazard else _INTERCEPT_VARIANCE]
    variances += [_SLOPE_VARIANCE] * n_slopes
    variances += [_FLAT_VARIANCE if response.stratified else _ARM_VARIANCE] * n_contrasts
    variances += [_SLOPE_VARIANCE] * len(terms)
    term_arms = np.zeros((len(terms), cohort.n_arms))
    for arms, term in zip(term_arms, terms, strict=True):
        if term.outcome == k:
            arms[list(term.arms)] = 1
    return PooledProblem(
        design=CurvedBasis(data.designs.full_basis, terms).design(data.designs),
        arms=cohort.arms,
        response=y,
        weights=cohort.effective_weights(_null_residuals(data, y)),
        link=response.link,
        coding=coding,
        offsets=offsets,
        ridge=1 / np.array(variances),
        spreads=_TAUS / np.sqrt(max(n_slopes, 1)),
        dispersed=response.dispersed,
        term_arms=term_arms,
        risk_sets=data.risk_sets and replace(data.risk_sets, stratified=response.stratified),
    )


def regress(
    data: OutcomeData,
    k: int,
    response: Response,
    terms: Terms = (),
    stream: np.random.Generator | None = None,
) -> Regression:
    """Return the regression of outcome k. With a stream, any known effects are drawn afresh."""
    known = known_effects(data, k, response.unit)
    if stream is not None:
        known = known._replace(effects=stream.normal(known.effects, known.standard_errors))
    problem = make_problem(data, k, response, known, terms)
    solution = load_engine(data.backend).fit_pooled(problem, data.threads)
    axes = column_axes(data)
    shared = shared_posterior(problem, solution, axes)
    posterior = free_modifiers(shared, problem.coding, axes)
    oversampling = float(problem.weights.sum() * (data.cohort.shares @ data.cohort.shares))
    fitted = problem, solution, shared, posterior
    return Regression(response, known, terms, *fitted, axes.rotation, oversampling)


def fixed_by_arm(data: OutcomeData, k: int, terms: Terms = ()) -> PooledFit | None:
    """Return the exact fit if the arm fixes outcome k, as it does a list price, or else None."""
    cohort = data.cohort
    specification = as_pooled(data.specifications[k])
    y = cohort.outcomes[:, k]
    coefficients = np.zeros((cohort.n_arms, data.design.shape[1] + len(terms)))
    if data.risk_sets:  # a fold may lack the event, and its baseline is then zero
        return None if y.any() else PooledFit(HAZARD, coefficients, exact=True)
    values = fixed_values(y, cohort.arms)
    if values is None:
        return None
    if specification.known and np.ptp(y) > 0:
        return None  # known effects replace the cohort's own, even exact ones
    coefficients[: len(values), 0] = values
    return PooledFit(Response("identity", origin=0.0, unit=1.0), coefficients, exact=True)

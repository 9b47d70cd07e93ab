"""A Monte Carlo likelihood-ratio test of constant weights against patient-specific ones.

    statistic = max(0, the best score over theta - the best score over constant weights)

The score is that of `planning`, always with the ridge. The first maximum is the best that one short
chain visits; a prior on theta steers that chain, and is no part of the statistic. The score is not
smooth, and theta is not identified under the null, so no chi-square applies. The null distribution
comes from a parametric bootstrap instead, as in McLachlan (Applied Statistics 36, 1987): cohorts
are simulated under fitted constant weights, and each is searched in the same way. Those weights
are estimates, so the test's level is approximate.
"""

from __future__ import annotations

from dataclasses import replace

from fastcomp._choice.interface import Analysis, NullDraws
from fastcomp._choice.resampling import Resampling
from fastcomp._choice.threshold.joint import JointModel
from fastcomp._choice.threshold.planning import CHAINS, heterogeneity_plan, make_problem
from fastcomp._choice.threshold.refits import (
    convergence_findings,
    heterogeneity_statistic,
    run_refits,
)
from fastcomp._choice.threshold.search import accuracy_basis
from fastcomp._choice.threshold.simulation import make_generative
from fastcomp._choice.threshold.stand_in import with_least_squares
from fastcomp._engine.interface import fit_one
from fastcomp._engine.threshold_records import Problem, SearchResult
from fastcomp._nuisance.outcomes.basis import Basis
from fastcomp._policy.effects import Effects
from fastcomp._runtime.seeds import streams


def _null_model(
    analysis: Analysis,
    effects: Effects,
    accuracy: Basis,
    problem: Problem,
    found: SearchResult,
    seed: int,
) -> Analysis:
    """Return the fit with constant weights that the test's cohorts are simulated from."""
    cohort = analysis.cohort
    settings = analysis.settings
    weights = found.constant_weights
    if effects.outcomes.has_linear_error:
        # Noisy contrasts misplace the boundary, and varying weights can mend that. The draws must
        # have the same chance, so they come from the boundary that clinicians really follow.
        model = JointModel.starting_at(weights, cohort, effects, problem, settings)
        posterior = model.sample(streams(seed, "joint", CHAINS))
        weights, effects = posterior.sharpen(effects)
    intercept_only = effects.designs.basis([])
    predictions = effects.predictions(intercept_only, found.samples[0], weights, settings)
    agree = predictions.recommended == cohort.arms
    beta = fit_one(settings.engine, problem.accuracy_design, agree, problem.ridge).beta
    choice = replace(analysis.choice, accuracy_basis=accuracy, beta=beta)
    return Analysis(cohort, settings, predictions, choice)


def null_draws(analysis: Analysis, resampling: Resampling) -> NullDraws:
    """Return the statistic of these patients, and its draws under constant weights."""
    analysis = with_least_squares(analysis)
    cohort = analysis.cohort
    settings = analysis.settings
    effects = Effects.fit(cohort, settings)
    utility = effects.utility_basis
    accuracy = accuracy_basis(cohort, effects, settings)
    problem = make_problem(
        effects.designs[utility],
        effects.designs[accuracy],
        effects.contrasts[:, 0],
        cohort.arms == 1,
        settings.method,
        penalised=True,
    )
    size = (len(effects.scales) - 1) * utility.size
    plan = heterogeneity_plan(settings, size, len(cohort.X))
    found = settings.engine.search(problem, plan, streams(resampling.seed, "chains", 1), 1)

    null = _null_model(analysis, effects, accuracy, problem, found, resampling.seed)
    generative = make_generative(null, search_only=True)
    refits = run_refits(null, problem, plan, generative, resampling, "test")
    draws = refits.figure("statistic").copy()
    return NullDraws(heterogeneity_statistic(found), draws, convergence_findings(refits))

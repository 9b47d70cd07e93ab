"""The loop of the parametric bootstrap: simulate arms and outcomes, and fit everything again.

Each draw refits the outcome models, the weights and the accuracy, and records these figures:

    accuracy        the share of its patients who received the arm that its rule recommends
    value_error     its estimate of its rule's value, less that rule's value in the simulating model
    outcome_error   the same with the simulating weights known, which leaves the outcomes' error
    shortfall       its likelihood-ratio statistic at the simulating weights (`likelihood_ratio`)
    statistic       that of the test for constant weights (`heterogeneity`)
    converged       whether every Newton-Raphson fit did

The loop here is the NumPy twin of kernels/_threshold/refit.pyx. It also serves the outcome models
that the kernel cannot fit, and cohorts in which some patients had no choice.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.kept_draws import count_kept
from fastcomp._choice.resampling import Resampling
from fastcomp._choice.threshold.search import fit_accuracy, policy_samples
from fastcomp._choice.threshold.simulation import Refitter, make_refitter, simulate
from fastcomp._engine.best_arm import best_arms
from fastcomp._engine.interface import Engine, load_engine
from fastcomp._engine.threshold_records import Generative, Plan, Problem, Refits, SearchResult
from fastcomp._engine.weights import patient_weights, user_weights
from fastcomp._nuisance.outcomes.interface import contrasts_of, drop_rounding
from fastcomp._nuisance.outcomes.mean_draws import Projection
from fastcomp._runtime.arrays import Bools, Floats, Streams
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.limits import check_fits
from fastcomp._runtime.threads import in_order


class _Everyone(NamedTuple):
    """The whole cohort, whereas a search has only the patients who had a choice."""

    choosers: Bools | slice
    allowed: Bools | None
    utility_design: Floats


def heterogeneity_statistic(found: SearchResult) -> float:
    """Return the gain in score of the best theta that a search found, over constant weights."""
    return max(0.0, found.score - found.constant_score)


def _check_refits_fit(problem: Problem, plan: Plan, n_outcome_terms: int, n_draws: int) -> None:
    """Refuse draws that would not fit in memory, by a rough count that allows for their copies."""
    one = Refits.empty(1, problem, plan, n_outcome_terms, 0)
    numbers = 3 * n_draws * (one.samples.size + one.beta.size + 20)
    check_fits(numbers, "n_draws", "Use fewer draws.")


def run_refits(
    analysis: Analysis,
    problem: Problem,
    plan: Plan,
    generative: Generative,
    resampling: Resampling,
    purpose: str,
    refitter: Refitter | None = None,
) -> Refits:
    """Return the bootstrap's draws. A `refitter` takes the place of the rule's outcome models."""
    settings = analysis.settings
    outcomes = analysis.predictions.policy.outcomes
    n_outcome_terms = generative.basis.shape[1]
    _check_refits_fit(problem, plan, n_outcome_terms, resampling.n_draws)
    cohort = analysis.cohort
    in_kernel = analysis.refits_in_kernel and cohort.allowed is None
    if refitter is None and not in_kernel:
        refitter = make_refitter(analysis)
    projection = None
    if refitter is not None and not generative.search_only:
        projection = Projection(generative.basis, cohort.shares, outcomes.links(), generative.means)
    n_kept = 0 if generative.search_only else count_kept(analysis, resampling.n_draws)
    refits = Refits.empty(resampling.n_draws, problem, plan, n_outcome_terms, n_kept)
    utility_design = problem.utility_design
    if cohort.allowed is not None:
        utility_design = analysis.predictions.designs[analysis.predictions.policy.utility_basis]
    everyone = _Everyone(cohort.choosers, cohort.allowed, utility_design)
    job = partial(
        _refit_each, problem, plan, generative, everyone, refitter, projection, settings.backend
    )
    resampling.fill(refits, job, purpose, analysis.fits_at_once if refitter else settings.threads)
    return refits


def convergence_findings(refits: Refits) -> list[Finding]:
    """Return a caution if the accuracy model did not converge in some draws."""
    n_failed = int((refits.figure("converged") == 0).sum())
    if not n_failed:
        return []
    return [Finding("unconverged", f"Newton-Raphson did not converge in {n_failed} draws.")]


def _record_rule(
    refits: Refits,
    engine: Engine,
    generative: Generative,
    everyone: _Everyone,
    drawn: Problem,
    treated: Bools,
    weights: Floats,
    means: Floats,
) -> None:
    """Apply a single draw's rule to its own patients, and record its accuracy and value's error.

    `weights` (n, K) and `means` (n, 2, K) are that draw's estimates, both standardised.
    """
    treat = best_arms(weights, contrasts_of(means), everyone.allowed) == 1
    agree = treat == treated
    fit = fit_accuracy(engine, drawn, agree[everyone.choosers])
    refits.counts[:] += treat[everyone.choosers]
    refits.beta[0] = fit.beta
    refits.figure("accuracy")[0] = np.mean(agree)
    if not fit.converged:
        refits.figure("converged")[0] = False

    scales = generative.scales
    unscaled = user_weights(weights, scales)
    half_effects = (means[:, 1] - means[:, 0]) / 2
    under_rule = means.mean(axis=1) + np.where(treat[:, None], half_effects, -half_effects)
    estimated = (unscaled * scales * under_rule).sum(axis=1)
    truth = np.where(treat, generative.composite[:, 1], generative.composite[:, 0])
    refits.mean_weights[0] = unscaled.mean(axis=0)
    refits.figure("value_error")[0] = np.mean(estimated - truth)

    true_weights = generative.constant_weights
    if true_weights is not None:
        known = user_weights(true_weights, scales) * scales
        refits.figure("outcome_error")[0] = np.mean(under_rule @ known - truth)
        if generative.shortfalls:
            refits.figure("shortfall")[0] = engine.shortfall(drawn, true_weights[0])


def _refit_each(
    problem: Problem,
    plan: Plan,
    generative: Generative,
    everyone: _Everyone,
    refitter: Refitter | None,
    projection: Projection | None,
    backend: str,
    streams: Streams,
    threads: int,
) -> Refits:
    """Return one draw for each stream. Without a refitter, the kernel does it all."""
    engine = load_engine(backend)
    if refitter is None:
        return engine.refit_each(problem, plan, generative, streams, threads)
    n_terms = generative.basis.shape[1]

    def refit(stream: np.random.Generator) -> Refits:
        one = Refits.empty(1, problem, plan, n_terms, 1)
        treated, outcomes = simulate(generative, stream)
        means = refitter(treated, outcomes, stream)
        if projection is not None:
            one.lines[0], one.leftover[0] = projection(means)
        contrasts = drop_rounding(means[:, 1] - means[:, 0])
        rows = everyone.choosers
        drawn = replace(problem, contrasts=contrasts[rows], treated=treated[rows])
        found = engine.search(drawn, plan, [stream] * plan.chains, 1)
        one.figure("converged")[0] = found.converged
        one.samples[0] = found.samples.reshape(one.samples.shape[1:])
        one.constant_weights[0] = found.constant_weights
        if generative.search_only:
            one.figure("statistic")[0] = heterogeneity_statistic(found)
            return one
        theta = policy_samples(found, plan)
        weights = patient_weights(engine, everyone.utility_design, theta, found.constant_weights, 1)
        _record_rule(one, engine, generative, everyone, drawn, treated, weights, means)
        return one

    refits = Refits.empty(len(streams), problem, plan, n_terms, len(streams))
    with closing(in_order(refit, streams, threads)) as draws:
        for draw, one in enumerate(draws):
            refits.insert(draw, one)
    return refits

"""Learn from a few refits how the chains of all the others should move.

A bootstrap's refits have posteriors much alike, so each need not tune a chain from nothing. A few
pilot refits do, starting at the fit. A `guide` is fitted to their samples, and later refits take
short chains that follow it. The fit's own samples would not do: a redrawn cohort can favour another
mode, which a chain would then seldom find, and the intervals would be too narrow.

Every chain still has its own refit's posterior as its target. Only its Monte Carlo error depends on
the pilot. To set that error, the pilot's cohorts are refitted once more by the shortest guided
chains, and their weights and values are compared. benches/short_chains.py measures the intervals'
widths.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.resampling import Resampling
from fastcomp._choice.threshold.convergence import tuned_proposals
from fastcomp._choice.threshold.planning import (
    CHAINS,
    GUIDED_STEP_RANGE,
    PILOT_REFITS,
    guided_length,
)
from fastcomp._choice.threshold.refits import run_refits
from fastcomp._engine.threshold_records import Generative, Plan, Problem, Refits
from fastcomp._runtime.arrays import Floats, pick
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.tolerances import TINY


def can_be_guided(analysis: Analysis) -> bool:
    """Return whether the rule is a posterior of patient-specific weights, run to convergence."""
    settings = analysis.settings
    by_default = settings.method == "posterior" and settings.chain_length is None
    return by_default and not analysis.predictions.policy.constant


def starting_at_fit(analysis: Analysis, plan: Plan) -> Plan:
    """Return the plan with the fitted theta as its start.

    From constant weights, one chain in a large cohort can stay in a mode that is far too low.
    """
    return replace(plan, start=analysis.predictions.policy.theta.ravel().copy())


def _figures(analysis: Analysis, problem: Problem, refits: Refits) -> Floats:
    """Return each refit's mean standardised weights, and then its value's error, (draws, K + 1)."""
    engine = analysis.settings.engine
    mean_weights = [
        engine.mean_weights(problem.utility_design, theta, 1).mean(axis=0)
        for theta in refits.samples
    ]
    return np.column_stack([mean_weights, refits.figure("value_error")])


def _noise_share(first: Floats, second: Floats, utilities: Floats) -> float:
    """Return the largest mean square change in the same cohorts' figures, over their variance.

    The value's draws also carry the error of a mean over these patients' utilities.
    """
    changes = np.mean((second - first) ** 2, axis=0)
    variances = first.var(axis=0, ddof=1)
    variances[-1] += utilities.var() / len(utilities)
    return float(np.max(changes / (variances + TINY)))


def guided_plan(
    analysis: Analysis, problem: Problem, plan: Plan, generative: Generative, resampling: Resampling
) -> Plan:
    """Return the plan with the fit as its start, and with the pilot's proposals."""
    plan = starting_at_fit(analysis, plan)
    few = replace(resampling, n_draws=int(np.clip(resampling.n_draws, *PILOT_REFITS)))
    pilot = run_refits(analysis, problem, plan, generative, few, "pilot")
    theta = np.concatenate(list(pilot.samples))
    chain_streams = streams(resampling.seed, "chains", CHAINS)
    proposals = tuned_proposals(analysis.settings.engine, problem, plan, theta, chain_streams)
    plan = replace(plan, proposals=proposals, chain_length=GUIDED_STEP_RANGE[0])
    again = run_refits(analysis, problem, plan, generative, few, "pilot")
    first, second = (_figures(analysis, problem, refits) for refits in (pilot, again))
    utilities = pick(generative.composite, analysis.predictions.recommended)
    return replace(plan, chain_length=guided_length(_noise_share(first, second, utilities)))

"""Run the posterior's chains until they agree, or until a budget of work is spent.

The sampler is adaptive Metropolis-Hastings. After a short warm-up the chains go on in rounds.
Within a round the proposals are fixed. Between rounds, all the chains' samples together shape
those of the next, so the chains are not wholly independent, as R-hat takes them to be. They stop
when `planning.has_converged` says so. The budget counts steps and never seconds, so one seed gives
one result.

The numbers here are tuning choices. They decide how soon the chains stop, and not what they sample.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._choice.threshold.guide import fit_guide
from fastcomp._choice.threshold.mixing import worst_mixing
from fastcomp._choice.threshold.planning import (
    CONVERGED_SAMPLES,
    HISTORY_MULTIPLE,
    LEAST_ESS,
    has_converged,
    step_budget,
    warm_up_length,
)
from fastcomp._engine.interface import Engine
from fastcomp._engine.pivot import find_pivot
from fastcomp._engine.threshold_records import Plan, Problem, Proposals, Round, SearchResult
from fastcomp._runtime.arrays import Floats, Ints, Streams
from fastcomp._runtime.constants import (
    FIRST_LOG_SCALE,
    GUIDED,
    RIDGE,
    SCALE_JITTER,
    SHAPED,
    SHAPED_ACCEPTANCE,
    SLOPES,
    STRETCH_ACCEPTANCE,
)
from fastcomp._runtime.tasks import progress_bar
from fastcomp._runtime.threads import one_team

# These tuples have an entry for each kind of move: SHAPED, RIDGE, SLOPES and GUIDED.
_GUIDED_ACCEPTANCE = 0.2
_TARGET_ACCEPTANCE = (SHAPED_ACCEPTANCE, STRETCH_ACCEPTANCE, STRETCH_ACCEPTANCE, _GUIDED_ACCEPTANCE)
# At its limit, every guided step is already a fresh draw from a component, whatever the jitter.
_LARGEST_LOG_SCALES = (1, 1, 1, SCALE_JITTER / 2)
_N_MOVES = len(_TARGET_ACCEPTANCE)
_LOG_SCALE_CHANGE = (-1.5, 1)  # after one round, so that a freak round cannot ruin the next

_FIRST_ROUND = 512  # steps
_TUNING_ROUNDS = 5  # of that length, for proposals that other cohorts will use
_BURN_IN_SHARE = 0.2  # of the rounds' steps, which come too early to keep
_FEWEST_PER_CHAIN = 16  # samples, so that each half of a chain has a variance worth using
# A round aims a little beyond the ESS that is needed, so as not to fall just short of it.
_ESS_MARGIN = 1.2
_GROWTH_RANGE = (0.25, 1)  # its length, as a share of all the rounds before it
_ROUNDS_IN_BUDGET = 8  # at least, so that convergence is checked before the budget is spent


def move_cycle(n_log_odds: int, n_terms: int) -> Ints:
    """Return the moves that a chain takes in turn, for a theta of this shape."""
    if n_terms == 1:
        return np.array([GUIDED, GUIDED, GUIDED, SHAPED])
    ridge = RIDGE if n_log_odds == 1 else GUIDED  # there is a pivot for two outcomes only
    return np.array([GUIDED, ridge, GUIDED, GUIDED, SLOPES, GUIDED, GUIDED, ridge, GUIDED, SHAPED])


class _History:
    """The rounds' samples (chains, length, size), evenly thinned so that they never grow many."""

    def __init__(self, n_chains: int, size: int) -> None:
        self.samples = np.zeros((n_chains, 0, size))
        self.thinning = 2  # steps for each sample
        self.n_wanted = max(_FEWEST_PER_CHAIN, CONVERGED_SAMPLES // n_chains)

    @property
    def steps(self) -> int:
        """The steps that each chain has taken since its warm-up."""
        return self.samples.shape[1] * self.thinning

    def make_room(self, steps: int) -> None:
        """Drop every other sample, as often as it takes to leave room for so many more steps."""
        while self.steps + steps > HISTORY_MULTIPLE * self.n_wanted * self.thinning:
            self.samples = self.samples[:, 1::2]
            self.thinning *= 2

    def extend(self, samples: Floats) -> None:
        """Add a round's samples."""
        self.samples = np.hstack([self.samples, samples])

    def after_burn_in(self) -> Floats:
        """Return `n_wanted` evenly spaced samples of each chain."""
        length = self.samples.shape[1]
        places = np.linspace(int(_BURN_IN_SHARE * length), length - 1, self.n_wanted)
        return self.samples[:, places.round().astype(int)]


def _adapted_log_scales(proposals: Proposals, done: Round, length: int) -> Floats:
    """Return each move's log scale, shifted by the log of its acceptance rate over its target."""
    cycle = proposals.cycle
    n_chains = len(done.accepted)
    tried = np.bincount(cycle, minlength=_N_MOVES) * length * n_chains / len(cycle)
    rates = (done.accepted.sum(axis=0) + 1) / (tried + 2)  # Laplace's rule, which is never zero
    change = np.log(rates / _TARGET_ACCEPTANCE).clip(*_LOG_SCALE_CHANGE)
    return np.minimum(proposals.log_scales + change, _LARGEST_LOG_SCALES)


def tuned_proposals(
    engine: Engine, problem: Problem, plan: Plan, theta: Floats, streams: Streams
) -> Proposals:
    """Return proposals whose guide is fitted to these samples (m, K - 1, d).

    Their scales are tuned by a few short rounds on this problem, from the plan's start.
    """
    assert plan.start is not None
    _, n_log_odds, n_terms = theta.shape
    pivot = find_pivot(problem, plan.start[0])
    log_scales = np.full(_N_MOVES, FIRST_LOG_SCALE)
    proposals = Proposals(move_cycle(n_log_odds, n_terms), log_scales, *fit_guide(theta), pivot)
    round_plan = replace(plan, chain_length=_FIRST_ROUND, kept=1)
    states = np.tile(plan.start, (len(streams), 1))
    for _ in range(_TUNING_ROUNDS):
        done = engine.continue_chains(problem, round_plan, proposals, states, streams, 1)
        states = done.samples[:, -1].copy()
        log_scales = _adapted_log_scales(proposals, done, _FIRST_ROUND)
        proposals = replace(proposals, log_scales=log_scales)
    return proposals


def _next_round(history: _History, theta: Floats) -> float | None:
    """Return the steps that the next round should take, or None if the chains have converged."""
    if history.steps <= 2 * _FIRST_ROUND:  # too soon to judge
        return history.steps
    rhat, ess = worst_mixing(theta, LEAST_ESS)
    if has_converged(rhat, ess):
        return None
    growth = np.clip(_ESS_MARGIN * LEAST_ESS / ess - 1, *_GROWTH_RANGE)  # ESS grows as the steps do
    return growth * history.steps


def run_to_convergence(
    engine: Engine, problem: Problem, plan: Plan, streams: Streams, threads: int
) -> tuple[SearchResult, int]:
    """Return the result of the search, and the steps that each chain took."""
    n, n_terms = problem.utility_design.shape
    n_log_odds = problem.contrasts.shape[1] - 1
    size = n_log_odds * n_terms
    budget = step_budget(n, size)
    steps = warm_up_length(size)
    cycle = move_cycle(n_log_odds, n_terms)
    history = _History(plan.chains, size)
    log_scales = np.full(_N_MOVES, FIRST_LOG_SCALE)
    length = _FIRST_ROUND

    with one_team(), progress_bar(budget, "chain steps, at most", None) as advance:
        warm_up = engine.search(problem, replace(plan, chain_length=steps), streams, threads)
        advance(steps)
        newton_converged = warm_up.converged
        theta = warm_up.samples
        states = theta[:, -1].reshape(plan.chains, size).copy()
        pivot = find_pivot(problem, theta[..., 0, 0].mean())
        while steps < budget:
            history.make_room(length)
            kept = max(1, length // history.thinning)
            length = kept * history.thinning
            guide = fit_guide(theta.reshape(-1, n_log_odds, n_terms))
            proposals = Proposals(cycle, log_scales, *guide, pivot)
            round_plan = replace(plan, chain_length=length, kept=kept)
            done = engine.continue_chains(problem, round_plan, proposals, states, streams, threads)
            advance(length)
            steps += length

            newton_converged = newton_converged and done.converged
            acceptance = done.accepted.sum(axis=1) / length
            states = done.samples[:, -1].copy()
            log_scales = _adapted_log_scales(proposals, done, length)
            history.extend(done.samples)
            theta = history.after_burn_in().reshape(plan.chains, -1, n_log_odds, n_terms)
            wanted = _next_round(history, theta)
            if wanted is None:
                break
            length = int(min(wanted, budget // _ROUNDS_IN_BUDGET, budget - steps))

    samples = np.ascontiguousarray(theta)
    weights = warm_up.constant_weights
    if n_terms == 1:
        weights = engine.mean_weights(np.ones((1, 1)), samples.reshape(-1, n_log_odds, 1), 1)[0]
    result = replace(
        warm_up,
        constant_weights=weights,
        samples=samples,
        acceptance=acceptance,
        converged=newton_converged,
    )
    return result, steps

"""Run the posterior's chains until they agree, or until a budget of work is spent.

After a short warm-up they go on in rounds. Between rounds, all their samples together shape the
proposals of the next. The budget counts steps and never seconds, so one seed gives one result.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._choice.threshold.mixing import worst_mixing
from fastcomp._choice.threshold.planning import (
    CONVERGED_SAMPLES,
    LEAST_ESS,
    has_converged,
    step_budget,
    surrogate_run,
    warm_up_length,
)
from fastcomp._engine.interface import Engine
from fastcomp._engine.pivot import find_pivot
from fastcomp._engine.threshold_records import Plan, Problem, Proposals, SearchResult
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp._runtime.constants import (
    GUIDED,
    RIDGE,
    SHAPED,
    SHAPED_ACCEPTANCE,
    SLOPES,
    STRETCH_ACCEPTANCE,
)
from fastcomp._runtime.tasks import progress_bar
from fastcomp._runtime.threads import one_team

_COMPONENTS = 6
_GUIDE_ITERATIONS = 3
_WIDE_SHARE = 0.03  # of the guide, for a component with heavier tails than the posterior's
_TARGET_ACCEPTANCE = SHAPED_ACCEPTANCE, STRETCH_ACCEPTANCE, STRETCH_ACCEPTANCE, 0.2
_FIRST_ROUND = 512
_LEARNING_SHARE = 0.2  # of the rounds' steps, which come too early to keep


def _cycle(rows: int, d: int) -> list[int]:
    if d == 1:
        return [GUIDED, GUIDED, GUIDED, SHAPED]
    ridge = RIDGE if rows == 1 else GUIDED  # there is a pivot for two outcomes only
    return [GUIDED, ridge, GUIDED, GUIDED, SLOPES, GUIDED, GUIDED, ridge, GUIDED, SHAPED]


def _fit_guide(theta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """A mixture of normals with one shape, for samples (m, K - 1, d), by expectation-maximisation.

    The posterior widens as the slopes grow, so the components start as bands of their size.
    """
    flat = theta.reshape(len(theta), -1)
    (count, size), centre = flat.shape, flat.mean(axis=0)
    sizes = np.sum(theta[..., 1:] ** 2, axis=(1, 2)) if theta.shape[2] > 1 else flat[:, 0]
    flat, spreads = flat - centre, np.ones(_COMPONENTS)
    bands = np.argsort(np.argsort(sizes, kind="stable")) * _COMPONENTS // count
    members = np.eye(_COMPONENTS)[:, bands]
    for _ in range(_GUIDE_ITERATIONS):
        totals, precisions = members.sum(axis=1) + 1e-9, spreads**-2
        means = members @ flat / totals[:, None]
        shape = (
            (flat.T * (precisions @ members)) @ flat - (means.T * (precisions * totals)) @ means
        ) / count
        # Few samples leave some directions unexplored, and those must not be closed for good.
        shape += np.diag(
            np.diag(shape) * 1e-3 * (size / count) ** 2 + 1e-9 * flat.var(axis=0) + 1e-14
        )
        root = np.linalg.cholesky(shape)
        whiten = np.linalg.inv(root)
        white, means = whiten @ flat.T, means @ whiten.T
        squares = (white**2).sum(axis=0) - 2 * means @ white + (means**2).sum(axis=1)[:, None]
        spreads = np.sqrt(((members * squares).sum(axis=1) / size + 5) / (totals + 5))
        heights = np.log(totals) - size * np.log(spreads)
        logs = heights[:, None] - squares / (2 * spreads**2)[:, None]
        members = np.exp(logs - logs.max(axis=0))
        members /= members.sum(axis=0)
    means = np.vstack([means, means[spreads.argmax()]]) + whiten @ centre
    wide = spreads.max() * (1 + 3 / np.sqrt(size))
    return root, means, np.append(spreads, wide), np.log(np.append(totals / count, _WIDE_SHARE))


class _History:
    """The rounds' samples, evenly thinned so that they never grow many."""

    def __init__(self, chains: int, size: int) -> None:
        self.samples, self.thinning = np.zeros((chains, 0, size)), 2
        self.wanted = max(16, CONVERGED_SAMPLES // chains)

    @property
    def steps(self) -> int:
        return self.samples.shape[1] * self.thinning

    def make_room(self, steps: int) -> None:
        while self.steps + steps > 6 * self.wanted * self.thinning:
            self.samples, self.thinning = self.samples[:, 1::2], 2 * self.thinning

    def late(self, share: float, count: int) -> Floats:
        """So many samples of each chain, from after this share of its steps."""
        length = self.samples.shape[1]
        places = np.linspace(int(share * length), length - 1, count)
        return self.samples[:, places.round().astype(int)]


def run_to_convergence(
    engine: Engine, problem: Problem, plan: Plan, streams: Streams, threads: int
) -> tuple[SearchResult, int]:
    """The result, and the steps that each chain took."""
    (n, d), rows = problem.utility_design.shape, problem.contrasts.shape[1] - 1
    budget, steps = step_budget(n, rows * d), warm_up_length(rows * d)
    with one_team(), progress_bar(budget, "chain steps, at most", None) as advance:
        result = engine.search(problem, replace(plan, chain_length=steps), streams, threads)
        advance(steps)
        recent, converged = result.samples.reshape(plan.chains, plan.kept, -1), result.converged
        pivot = find_pivot(problem, recent[..., 0].mean()) if rows == 1 else np.zeros(rows * d)
        history = _History(plan.chains, rows * d)
        cycle = np.array(_cycle(rows, d))
        log_scales, run = np.full(4, -1.0), surrogate_run(problem, rows * d)
        states, length = recent[:, -1].copy(), _FIRST_ROUND
        while steps < budget:
            history.make_room(length)
            kept = max(1, length // history.thinning)
            length = kept * history.thinning
            proposals = Proposals(
                cycle, log_scales, *_fit_guide(recent.reshape(-1, rows, d)), pivot, run
            )
            done = engine.continue_chains(
                problem,
                replace(plan, chain_length=length, kept=kept),
                proposals,
                states,
                streams,
                threads,
            )
            advance(length)
            steps = steps + length
            converged = converged and done.converged
            states = done.samples[:, -1].copy()
            history.samples = np.hstack([history.samples, done.samples])
            acceptance = done.accepted.sum(axis=1) / length
            tried = np.bincount(cycle, minlength=4) * length * plan.chains / len(cycle)
            change = np.log((done.accepted.sum(axis=0) + 1) / (tried + 2) / _TARGET_ACCEPTANCE)
            log_scales = np.minimum(log_scales + change.clip(-1.5, 1), [1, 1, 1, 0.75])
            recent, growth = history.late(_LEARNING_SHARE, history.wanted), 1.0
            if history.steps > 2 * _FIRST_ROUND:
                rhat, ess = worst_mixing(recent.reshape(plan.chains, -1, rows, d), LEAST_ESS)
                if has_converged(rhat, ess):
                    break
                growth = np.clip(1.2 * LEAST_ESS / ess - 1, 0.25, 1)
            length = int(min(growth * history.steps, budget // 8, budget - steps))
    samples = np.ascontiguousarray(recent.reshape(plan.chains, -1, rows, d))
    weights = result.constant_weights
    if d == 1:
        weights = engine.mean_weights(np.ones((1, 1)), samples.reshape(-1, rows, 1), 1)[0]
    return replace(
        result,
        constant_weights=weights,
        samples=samples,
        acceptance=acceptance,
        converged=converged,
    ), steps

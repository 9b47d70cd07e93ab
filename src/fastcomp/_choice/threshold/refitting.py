"""The refit bootstrap's draws: simulate arms and outcomes, and fit everything again."""

from __future__ import annotations

from dataclasses import dataclass

from fastcomp._choice.interface import Analysis
from fastcomp._choice.resampling import Resampling
from fastcomp._choice.threshold.simulation import CustomRefitter
from fastcomp._engine.interface import load_engine
from fastcomp._engine.records import Generative, Plan, Problem, Refits
from fastcomp._engine.refits import Refitter, refit_in_turn
from fastcomp._outcomes.linear import LinearOutcomes
from fastcomp._runtime.limits import check_fits
from fastcomp._runtime.seeds import streams


@dataclass(frozen=True)
class _RefitJob:
    problem: Problem
    plan: Plan
    generative: Generative
    refitter: Refitter | None
    backend: str
    seed: int
    purpose: str

    def __call__(self, first: int, count: int, threads: int) -> Refits:
        engine, generators = (
            load_engine(self.backend),
            streams(self.seed, self.purpose, count, first),
        )
        arguments = self.problem, self.plan, self.generative, generators
        if self.refitter is None:
            return engine.refit_each(*arguments, threads)
        return refit_in_turn(engine, *arguments, self.refitter)


def run_refits(
    analysis: Analysis,
    problem: Problem,
    plan: Plan,
    generative: Generative,
    resampling: Resampling,
    purpose: str,
    refitter: Refitter | None = None,
) -> Refits:
    settings, one = analysis.settings, Refits.empty(1, problem, plan)
    numbers = 3 * resampling.n_draws * (one.samples.size + one.beta.size + 20)
    check_fits(numbers, "n_draws", "Use fewer draws.")
    if not isinstance(analysis.predictions.policy.outcomes, LinearOutcomes):
        refitter = CustomRefitter(analysis.cohort, settings.outcome_model, generative.scales)
    job = _RefitJob(problem, plan, generative, refitter, settings.backend, resampling.seed, purpose)
    refits = Refits.empty(resampling.n_draws, problem, plan)
    for first, batch in resampling.batches(job, purpose, settings.threads):
        refits.insert(first, batch)
    return refits


def convergence_note(refits: Refits) -> list[str]:
    failed = int((refits.figure("converged") == 0).sum())
    return [f"Newton-Raphson did not converge in {failed} draws."] if failed else []

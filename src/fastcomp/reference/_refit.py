"""The refit bootstrap with least-squares outcome models."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fastcomp._engine.interface import load_engine
from fastcomp._engine.records import Generative, Plan, Problem, Refits
from fastcomp._engine.refits import refit_in_turn
from fastcomp._outcomes.linear import arm_means, least_squares
from fastcomp._runtime.arrays import Bools, Floats


def refit_each(
    problem: Problem,
    plan: Plan,
    generative: Generative,
    streams: Sequence[np.random.Generator],
    threads: int = 1,
) -> Refits:
    def refit(treated: Bools, outcomes: Floats, _: np.random.Generator) -> Floats:
        design = generative.basis
        return arm_means(design, least_squares(design, treated.astype(np.int64), 2, outcomes)[0])

    return refit_in_turn(load_engine("reference"), problem, plan, generative, streams, refit)

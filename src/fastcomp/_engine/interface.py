"""The two backends, behind one interface."""

from __future__ import annotations

import functools
from importlib import import_module
from typing import Protocol, cast

import numpy as np

from fastcomp._engine.curve_records import BestAtoms, Bins
from fastcomp._engine.hazard_records import Hazards, Histories, Payoffs
from fastcomp._engine.logit_records import LogitProblem, LogitRefits, LogitSample, LogitSolution
from fastcomp._engine.pooled_records import PooledProblem, PooledSolution
from fastcomp._engine.threshold_records import (
    ChainFit,
    Generative,
    JointProblem,
    JointSamples,
    Plan,
    Problem,
    ProfileFit,
    Proposals,
    Refits,
    Round,
    SearchResult,
)
from fastcomp._engine.tree_records import TreeProblem
from fastcomp._runtime.arrays import Bools, Floats, Ints, Streams

BACKENDS = {"compiled": "fastcomp.kernels._backend", "reference": "fastcomp.reference._backend"}


class Engine(Protocol):
    """Unchecked operations on C-contiguous arrays. fastcomp.reference defines each of them,
    but for the two that refit: their twins are the loops in each choice model's refits.py."""

    def all_below(self, array: Floats, bound: float) -> bool: ...

    def recommend_if_below(
        self, design: Floats, contrasts: Floats, theta: Floats, bound: float, threads: int
    ) -> Bools | None: ...

    def mean_weights(self, design: Floats, samples: Floats, threads: int) -> Floats: ...

    def fit_each(self, design: Floats, agree: Bools, ridge: Floats, threads: int) -> ProfileFit: ...

    def metropolis_each(
        self, problem: Problem, start: Floats, steps: Floats, uniforms: Floats, threads: int
    ) -> ChainFit: ...

    def search(
        self, problem: Problem, plan: Plan, streams: Streams, threads: int
    ) -> SearchResult: ...

    def continue_chains(
        self,
        problem: Problem,
        plan: Plan,
        proposals: Proposals,
        states: Floats,
        streams: Streams,
        threads: int,
    ) -> Round: ...

    def sample_joint(
        self, problem: JointProblem, length: int, kept: int, streams: Streams, threads: int
    ) -> JointSamples: ...

    def shortfall(self, problem: Problem, weight: float) -> float: ...

    def sweep_scores(self, problem: Problem, depth: float) -> tuple[Floats, Floats]: ...

    def refit_each(
        self, problem: Problem, plan: Plan, generative: Generative, streams: Streams, threads: int
    ) -> Refits: ...

    def fit_logit(
        self,
        problem: LogitProblem,
        ridge: Floats,
        start: Floats | None,
        threads: int,
        centre: Floats | None = None,
    ) -> LogitSolution: ...

    def refit_logit_each(
        self,
        sample: LogitSample,
        ridges: Floats,
        centres: Floats,
        redrawn: Floats | None,
        streams: Streams,
        threads: int,
    ) -> LogitRefits: ...

    def fit_pooled(self, problem: PooledProblem, threads: int) -> PooledSolution: ...

    def expected_payoffs(self, hazards: Hazards, payoffs: Payoffs, threads: int) -> Floats: ...

    def augmented_payoffs(
        self, hazards: Hazards, payoffs: Payoffs, histories: Histories, threads: int
    ) -> Floats: ...

    def bin_sums(
        self,
        bins: Bins,
        first: int,
        arms: Ints,
        n_arms: int,
        columns: Floats,
        weights: Floats,
        n_powers: int,
        threads: int,
    ) -> Floats: ...

    def atom_squares(self, bins: Bins, sums: Floats, arm_sets: Floats, threads: int) -> Floats: ...

    def best_atoms(
        self,
        bins: Bins,
        scores: Floats,
        variances: Floats,
        explained: Floats | None,
        arm_sets: Floats,
        threads: int,
    ) -> BestAtoms: ...

    def search_tree(self, problem: TreeProblem, threads: int) -> Ints: ...

    def absolute_sums(
        self, loadings: Floats, terms: Floats, points: Floats, threads: int
    ) -> Floats: ...

    def least_deviations(
        self, features: Floats, basis: Floats, z: Floats, threads: int
    ) -> Floats: ...


class Computing(Protocol):
    """Whatever names a backend and a number of threads, as settings and outcome data do."""

    @property
    def engine(self) -> Engine: ...

    @property
    def threads(self) -> int: ...


@functools.cache
def load_engine(backend: str) -> Engine:
    return cast(Engine, import_module(BACKENDS[backend]))


def fit_one(
    engine: Engine, design: Floats, agree: Bools, ridge: Floats | None = None
) -> ProfileFit:
    ridge = np.zeros(design.shape[1]) if ridge is None else ridge
    beta, loglik, separated, converged = engine.fit_each(design, agree[None], ridge, 1)
    return ProfileFit(beta[0], float(loglik[0]), bool(separated[0]), bool(converged[0]))

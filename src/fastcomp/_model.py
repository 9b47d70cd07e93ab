"""The estimator, from checked arrays to a fitted model. It neither warns nor prints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastcomp._backends import Engine, decision_values, fit_one, load_engine
from fastcomp._basis import Basis, Designs
from fastcomp._cohort import Cohort
from fastcomp._options import Options, streams
from fastcomp._outcome_models import CustomOutcomes, LinearOutcomes, fit_outcomes
from fastcomp._planning import make_plan, make_problem
from fastcomp._records import Bools, Estimate, Floats, Plan, Problem, ProfileFit


def expit(eta: NDArray[np.floating]) -> Floats:
    return np.exp(-np.logaddexp(0, -eta))


def user_weights(weights: Floats, scales: Floats) -> Floats:
    """The weights that give the same decisions when outcomes keep the user's units."""
    unscaled = weights / scales
    return unscaled / unscaled.sum(axis=-1, keepdims=True)


def interval_weights(interval: tuple[float, float], scales: Floats) -> Floats:
    """Two outcomes' weights (2, 2), in the user's units, at the ends of a search's interval."""
    first = np.array(interval)
    return user_weights(np.column_stack([first, 1 - first]), scales)


def user_theta(basis: Basis, theta: Floats, scales: Floats) -> Floats:
    converted = basis.to_user(theta)
    converted[..., 0] -= np.log(scales[:-1] / scales[-1])
    return converted


def log_odds(weights: Floats) -> Floats:
    """Theta (..., K - 1, 1) of constant weights. A zero weight counts as 1e-300, to stay finite."""
    logs = np.log(np.maximum(weights, 1e-300))
    return (logs[..., :-1] - logs[..., -1:])[..., None]


def patient_weights(
    engine: Engine, design: Floats, samples: Floats, constant: Floats, threads: int
) -> Floats:
    """Standardised weights (n, K)."""
    if design.shape[1] == 1 or not len(design):
        return np.tile(constant, (len(design), 1))
    return engine.mean_weights(design, samples, threads)


def answer_samples(estimate: Estimate, plan: Plan) -> Floats:
    """The values of theta that the rule averages over."""
    samples = estimate.samples.reshape(-1, *estimate.samples.shape[2:])
    return samples if plan.average else samples[:1]


def fit_accuracy(engine: Engine, problem: Problem, agree: Bools) -> ProfileFit:
    """Unpenalised, unless that is separated and the search had a ridge."""
    fit = fit_one(engine, problem.accuracy_design, agree)
    if fit.separated and problem.ridge.any():
        return fit_one(engine, problem.accuracy_design, agree, problem.ridge)._replace(
            separated=True
        )
    return fit


@dataclass(frozen=True)
class Model:
    """All that prediction needs, on the standardised scale."""

    outcomes: LinearOutcomes | CustomOutcomes
    scales: Floats  # the outcomes' standard deviations
    utility_basis: Basis
    accuracy_basis: Basis
    samples: Floats  # (m, K - 1, d)
    constant_weights: Floats  # (K,): the answer when d is 1
    beta: Floats

    @property
    def constant(self) -> bool:
        return self.utility_basis.size == 1

    @property
    def theta(self) -> Floats:
        return log_odds(self.constant_weights) if self.constant else self.samples.mean(axis=0)

    def weights(self, designs: Designs, options: Options) -> Floats:
        engine, design = load_engine(options.backend), designs[self.utility_basis]
        return patient_weights(engine, design, self.samples, self.constant_weights, options.threads)

    def accuracy(self, designs: Designs) -> Floats:
        return expit(designs[self.accuracy_basis] @ self.beta)


@dataclass(frozen=True)
class Applied:
    """A model's view of some patients."""

    model: Model
    designs: Designs
    contrasts: Floats  # standardised, as are the weights
    weights: Floats

    @classmethod
    def to(cls, X: Floats, model: Model, options: Options) -> Applied:
        designs = Designs(X)
        return cls(
            model, designs, model.outcomes.contrasts(designs), model.weights(designs, options)
        )

    @property
    def treat(self) -> Bools:
        return decision_values(self.weights, self.contrasts) >= 0

    @property
    def decision(self) -> Floats:
        """D(x) in the user's units."""
        total = (self.weights / self.model.scales).sum(axis=1)
        return decision_values(self.weights, self.contrasts) / total

    @property
    def user_weights(self) -> Floats:
        return user_weights(self.weights, self.model.scales)

    @property
    def accuracy(self) -> Floats:
        return self.model.accuracy(self.designs)


@dataclass(frozen=True)
class Fit:
    """A model, with the working that led to it."""

    applied: Applied
    problem: Problem
    plan: Plan
    estimate: Estimate
    accuracy: ProfileFit


def _check_size(cohort: Cohort, options: Options, outcome_terms: int, other_terms: int) -> None:
    counts = np.bincount(cohort.treated, minlength=2)
    needed = outcome_terms + 1 if options.outcome_model is None else 2
    if counts.min() < needed or len(cohort.X) <= other_terms + 1:
        raise ValueError(
            f"Too few rows: arm {cohort.schema.arms[counts.argmin()]!r} has {counts.min()} of "
            f"{len(cohort.X)} patients, for {cohort.X.shape[1]} covariate terms. Each arm needs "
            "at least two more patients than terms. Use fewer covariates or more patients."
        )


def prepare(
    cohort: Cohort, options: Options
) -> tuple[Designs, LinearOutcomes | CustomOutcomes, Floats, Basis, Basis]:
    """The designs, outcome models, outcome scales, and the utility and accuracy bases."""
    schema, designs = cohort.schema, Designs(cohort.X)
    utility = designs.basis(schema.encoder.select(options.utility, "utility"))
    accuracy = designs.basis(schema.encoder.select(options.accuracy, "accuracy"))
    full = designs.full_basis
    _check_size(cohort, options, full.size, max(utility.size, accuracy.size))
    arms = cohort.treated - cohort.treated.mean()
    explained = np.sum((arms @ designs[full]) ** 2) / len(arms) / (arms @ arms)
    if explained > 1 - 1e-9 and full.size < len(arms):
        raise ValueError(
            "The columns of X together determine the treatment, so its effect cannot be "
            "estimated. Drop the columns that were derived from the treatment."
        )
    scales = cohort.outcomes.std(axis=0)
    scales[scales == 0] = 1  # a rare event can be absent from a fold
    outcomes = fit_outcomes(
        options.outcome_model,
        designs,
        cohort.treated,
        cohort.outcomes,
        schema.signs / scales,
        schema.outcomes,
        streams(options.random_state, "outcome models", 1)[0],
    )
    return designs, outcomes, scales, utility, accuracy


def fit_model(cohort: Cohort, options: Options) -> Fit:
    designs, outcomes, scales, utility, accuracy = prepare(cohort, options)
    if options.step_size is not None:  # steps are in the user's units
        utility = Basis.raw(list(utility.columns))
    engine, contrasts = load_engine(options.backend), outcomes.contrasts(designs)
    plan = make_plan(options, designs, utility, scales, accuracy.size)
    problem = make_problem(
        designs[utility], designs[accuracy], contrasts, cohort.treated, options.method, plan.average
    )
    chain_streams = streams(options.random_state, "chains", plan.chains)
    estimate = engine.search(problem, plan, chain_streams, options.threads)
    samples, constant = answer_samples(estimate, plan), estimate.constant_weights
    weights = patient_weights(engine, designs[utility], samples, constant, options.threads)
    fit = fit_accuracy(
        engine, problem, (decision_values(weights, contrasts) >= 0) == cohort.treated
    )
    model = Model(outcomes, scales, utility, accuracy, samples, constant, fit.beta)
    return Fit(Applied(model, designs, contrasts, weights), problem, plan, estimate, fit)

"""Whether enough of each outcome could have been seen, which is overlap for being followed."""

from __future__ import annotations

import numpy as np

from fastcomp._nuisance.population import Population
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.tolerances import TINY

_MUCH = 0.1  # of an arm's outcome; a round convention, which decides only whether figures are given


def _worst(population: Population, extrapolated: Floats, rows: Bools) -> tuple[float, int, int]:
    """Return the largest share of an outcome that is extrapolated, with its arm and outcome."""
    cohort = population.cohort
    received = cohort.arms == np.arange(cohort.n_arms)[:, None]
    weights = received * (cohort.shares * (population.used & rows))
    totals = weights.sum(axis=1, keepdims=True)
    shares = weights @ extrapolated / np.maximum(totals, TINY)
    if cohort.outcome_gaps is not None:
        shares[(totals > 0) & (weights @ ~cohort.outcome_gaps == 0)] = 1
    arm, k = np.unravel_index(shares.argmax(), shares.shape)
    return float(shares[arm, k]), int(arm), int(k)


def is_seen(population: Population, extrapolated: Floats, rows: Bools) -> bool:
    """Return whether little of these rows' outcomes is extrapolated, by each one's share (n, K)."""
    return _worst(population, extrapolated, rows)[0] <= _MUCH


def unseen_findings(population: Population, extrapolated: Floats) -> list[Finding]:
    """Return a caution if much of an outcome is extrapolated. Unless that was asked for, refuse."""
    share, arm, k = _worst(population, extrapolated, population.used)
    if share <= _MUCH:
        return []
    cohort, schema = population.cohort, population.cohort.schema
    where = f"{share:.0%} of the outcome {schema.outcomes[k]!r} in arm {schema.arms[arm]!r}"
    failure = f"Patients who had next to no chance of having it recorded make up {where}."
    remedy = "Pass the others as population, chosen by their covariates."
    if schema.endpoint(k):
        failure = f"Times that patients had next to no chance of being followed to make up {where}."
        remedy = "Lower the horizon, or pass as population the kind of patient who was followed."
    unseen = extrapolated[:, k] > _MUCH
    if unseen.any() and not unseen.all():
        failure += f" {Population(cohort, unseen).how_they_differ()}"
    if not population.is_named:
        raise ValueError(
            f'{failure} {remedy} With population="everyone", the figures are extrapolated.'
        )
    harm = "Its figures are extrapolated, and the truth may lie far outside their intervals."
    return [Finding("no_overlap", f"{failure} {harm} {remedy}")]

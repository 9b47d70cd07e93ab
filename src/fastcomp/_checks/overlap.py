"""Whether a population's patients could have received every arm, which weighting assumes.

That is the positivity assumption (Petersen and others, Statistical Methods in Medical Research 21,
2012). Where it fails, an estimate is the outcome model's extrapolation, and its standard error
leaves out the model's error. Clipping the propensities has the same effect.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastcomp._checks.contraindications import likely_contraindication
from fastcomp._checks.evaluation import size_findings
from fastcomp._checks.fit import overlap_bars
from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.population import Population
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.evidence import STRONG

# These are round conventions. They decide whom the estimates are for, unless the user says, and
# otherwise whether a verdict is given.
_NO_CHANCE = 0.01  # the default clip, below which the weights no longer correct the outcome model
_MANY = 0.05  # of the population

_RECORDED_LATER = "Check that no column of X was recorded after the arm was chosen."


class _Shortfall(NamedTuple):
    """How far some patients lack overlap."""

    share: float  # who had next to no chance of some arm
    arm: int  # the one that most of those lacked
    bar: float  # the chance of that arm which counts as next to none


def within_support(cohort: Cohort, propensities: Floats) -> Floats:
    """Return the propensities (arms, n), with zero where hardly any such patient had the arm.

    Where a covariate decides the arm, a penalised model still gives everyone some chance. So this
    checks for common support (Dehejia and Wahba, JASA 94, 1999), in the largest group of patients
    with the lowest propensities among whom the arm's share is next to none. They lack that arm if
    a Poisson test, over all the arms, is strong evidence that the model overstates their chances.
    """
    from scipy.special import gammaincc

    counts = cohort.shares * cohort.effective_units
    received = cohort.arms == np.arange(cohort.n_arms)[:, None]
    lacking = np.zeros_like(received)
    for arm, bar in enumerate(overlap_bars(cohort.arm_shares, _NO_CHANCE)):
        order = np.argsort(propensities[arm])
        ascending = propensities[arm, order]
        is_rare = np.cumsum((counts * (received[arm] - bar))[order]) < 0
        ends_a_tie = np.diff(ascending, append=np.inf) > 0
        lacking[arm] = propensities[arm] <= ascending.max(where=is_rare & ends_a_tie, initial=0)
    observed, expected = (np.sum((lacking * each) @ counts) for each in (received, propensities))
    is_no_accident = gammaincc(observed + 1, expected) < STRONG
    return np.where(lacking & is_no_accident, 0, propensities)


def _shortfall(population: Population, propensities: Floats, rows: Bools) -> _Shortfall:
    """Return it for the members in these rows, by the propensities (arms, n)."""
    cohort = population.cohort
    # An arm has a small arm's allowance only if it is small both here and in the whole cohort.
    totals = np.bincount(cohort.arms, cohort.shares * (population.used & rows), cohort.n_arms)
    bars = overlap_bars(np.maximum(cohort.arm_shares, totals / totals.sum()), _NO_CHANCE)
    lacking = propensities < bars[:, None]
    if cohort.allowed is not None:
        lacking &= cohort.allowed.T
    if population.received is not None:
        lacking[population.received] = False
    weights = cohort.sample_weights * (population.members & rows)
    arm = int(np.argmax(lacking @ weights))
    return _Shortfall(float(np.average(lacking.any(axis=0), weights=weights)), arm, bars[arm])


def has_overlap(population: Population, propensities: Floats, rows: Bools) -> bool:
    """Return whether the members in these rows have overlap, by the propensities (arms, n)."""
    return _shortfall(population, propensities, rows).share <= _MANY


def _failure(population: Population, shortfall: _Shortfall) -> str:
    """Return a sentence on how overlap fails."""
    share, arm, bar = shortfall
    return (
        f"Overlap fails: {share:.0%} of {population.name} had next to no chance of some arm, most "
        f"often {population.cohort.schema.arms[arm]!r} (under {100 * bar:.2g}%)."
    )


def _other_questions(population: Population, propensities: Floats, lacked: int) -> list[str]:
    """Return a sentence for each thing to do, other than to ask about those with overlap."""
    cohort = population.cohort
    arms = cohort.schema.arms
    sentences = list(filter(None, [likely_contraindication(cohort)]))
    for arm, label in enumerate(arms):
        recipients = Population(cohort, cohort.arms == arm, received=arm)
        if has_overlap(recipients, propensities, recipients.used):
            sentences.append(
                f'Pass population={{"received": {label!r}}} to ask about those who had that arm.'
            )
    if cohort.n_arms > 2:
        sentences.append(
            f"To compare the others, leave out those who had {arms[lacked]!r}, and refit."
        )
    return sentences


def those_with_overlap(population: Population, propensities: Floats) -> Population:
    """Return the population with overlap, for these propensities (n, arms)."""
    return population.with_overlap(within_support(population.cohort, propensities.T).T)


def where_overlap_holds(everyone: Population, propensities: Floats) -> Population:
    """Return everyone or, if overlap fails by the propensities (n, arms), those who have it."""
    propensities = within_support(everyone.cohort, propensities.T).T
    shortfall = _shortfall(everyone, propensities.T, everyone.used)
    if shortfall.share <= _MANY:
        return everyone
    failure = _failure(everyone, shortfall)
    advice = _other_questions(everyone, propensities.T, shortfall.arm)
    with suppress(ValueError):  # some arm has nobody left
        kept = everyone.with_overlap(propensities)
        if has_overlap(kept, propensities.T, kept.used) and not size_findings(kept):
            return replace(kept, reason=" ".join([failure, *advice]))
    raise ValueError(
        " ".join(
            [
                f"{failure} Too few patients could have had every arm for an estimate.",
                _RECORDED_LATER,
                *advice,
                'With population="everyone", the figures are extrapolated.',
            ]
        )
    )


def overlap_findings(population: Population, propensities: Floats) -> list[Finding]:
    """Return a caution if overlap fails in a population that the user named."""
    if not population.is_named:  # that one was chosen for its overlap
        return []
    propensities = within_support(population.cohort, propensities)
    shortfall = _shortfall(population, propensities, population.used)
    if shortfall.share <= _MANY:
        return []
    remedy = 'Pass population="overlap" to ask about those who could have had any arm.'
    if population.by_overlap:
        remedy = f"These are already the patients with the most overlap. {_RECORDED_LATER}"
    sentences = [
        _failure(population, shortfall),
        "Effects and values are then extrapolated, and the truth may lie far outside their "
        "intervals.",
        remedy,
        *_other_questions(population, propensities, shortfall.arm),
    ]
    return [Finding("no_overlap", " ".join(sentences))]


def clipping_findings(population: Population, clipped: Floats, clip: float) -> list[Finding]:
    """Return a caution if many members had a propensity clipped."""
    weights = population.cohort.sample_weights * population.members
    share = np.average(clipped, weights=weights)
    if share <= _MANY:
        return []
    message = (
        f"For {share:.0%} of {population.name}, the chance of some arm was below clip={clip:g}. "
        "Clipping leans on the outcome models, and narrows the intervals without making them "
        "right. Lower clip to see whether the conclusion stands."
    )
    return [Finding("much_clipping", message)]

"""Reasons to doubt a cross-fitted value, beyond those that the rule brings with it."""

from __future__ import annotations

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.outcome_values import fixed_values
from fastcomp._nuisance.population import Population
from fastcomp._runtime.arrays import Bools, Floats, Ints, among
from fastcomp._runtime.cautions import STATE_THEM, Finding
from fastcomp._runtime.evidence import STRONG, standard_errors_needed
from fastcomp._runtime.tolerances import ROUNDING, TINY

# These decide only whether a caution is shown.
_DOMINANT_SHARE = 0.25  # of a variance, for one patient
_DOMINANT_TIMES_MEAN = 25  # in a small cohort, a score must also be five standard deviations out
_FEW_IN_AN_ARM = 10  # patients
_MOST_NAMED = 5  # patients in one message

KNOWN_NOT_EVALUATED = Finding(
    "known_not_evaluated",
    "The rule uses known effects, but these figures come from the cohort's own outcomes, and so "
    "assume no confounding. If the cohort is confounded, they can make a good rule look bad.",
)
RANDOMISED = Finding(
    "weights_unidentified",
    f"Arms that were randomised show nobody's weights. So {STATE_THEM}, or set a Limit.",
)


def dominant_patients(
    population: Population, watched: dict[str, Floats]
) -> tuple[Ints, list[Finding]]:
    """Return the positions of the patients who dominate some estimate's variance, and a caution.

    `watched` has the influences (n,) on each estimate that a reader would report, by its name.
    """
    cohort = population.cohort
    labels = list(watched)
    squares = np.transpose(list(watched.values())) ** 2
    shares = squares / np.maximum(squares.sum(axis=0), TINY)
    limit = max(_DOMINANT_SHARE, _DOMINANT_TIMES_MEAN / np.count_nonzero(population.used))
    dominant = np.flatnonzero(shares.max(axis=1) > limit)
    if not len(dominant):
        return cohort.positions[dominant], []
    cases = "; ".join(
        f"row {cohort.positions[i]} makes {shares[i].max():.0%} of the variance of "
        f"{labels[shares[i].argmax()]}"
        for i in dominant[:_MOST_NAMED]
    )
    message = (
        f"Single patients dominate some estimates: {cases} (rows count from 0). Check them for "
        "errors, and see whether the conclusion stands without them."
    )
    if not population.by_overlap:
        message += ' If their arm was unlikely, population="overlap" sets their kind aside.'
    return cohort.positions[dominant], [Finding("dominant_patients", message)]


def _tells_apart(column: Floats, members: Bools) -> bool:
    inside, outside = column[members], column[~members]
    return bool(inside.min() > outside.max() or inside.max() < outside.min())


def refuse_selection_by_outcome(population: Population) -> None:
    """Refuse a population that one outcome alone picks out, unless a covariate does so too."""
    cohort = population.cohort
    if population.is_everyone or population.by_overlap or population.received is not None:
        return
    for name, outcome in zip(cohort.schema.outcomes, cohort.outcomes.T, strict=True):
        if _tells_apart(outcome, population.members) and fixed_values(outcome, cohort.arms) is None:
            if any(_tells_apart(column, population.members) for column in cohort.X.T):
                return
            raise ValueError(
                f"The population seems to have been chosen by the outcome {name!r}. The arm can "
                "change who is in it, so no figure would be an effect of the arm. If it was chosen "
                "by what was known beforehand, add it to X as a yes/no column, and refit."
            )


def size_findings(population: Population) -> list[Finding]:
    """Return a caution if a part of the cohort has very few patients in some arm."""
    cohort = population.cohort
    counts = np.bincount(cohort.arms[population.used], minlength=cohort.n_arms)
    if cohort.allowed is not None:  # an arm that none may have needs no patients
        counts[~cohort.allowed[population.used].any(axis=0)] = _FEW_IN_AN_ARM
    if population.is_everyone or counts.min() >= _FEW_IN_AN_ARM:
        return []
    message = (
        f"These figures rest on only {counts.min()} patients who received "
        f"{cohort.schema.arms[counts.argmin()]!r}, and with so few the intervals may be too "
        "narrow. Widen the population, or treat its results as tentative."
    )
    return [Finding("few_events", message)]


def allocation_findings(cohort: Cohort, propensities: Floats) -> list[Finding]:
    """Return a caution if there is strong evidence that the arms did not follow these propensities.

    It is a calibration test. Each arm's residual, 1(A = a) - e_a, must have mean zero (calibration
    in the large) and be uncorrelated with e_a (the calibration slope).
    """
    propensities = among(propensities, cohort.allowed)
    received = cohort.arms[:, None] == np.arange(cohort.n_arms)
    residuals = (received - propensities) * ~cohort.received_barred[:, None]
    moments = np.hstack([residuals, residuals * (propensities - cohort.mean(propensities))])
    errors = np.sqrt(cohort.mean_variance(moments)) + ROUNDING
    needed = standard_errors_needed(STRONG, n_tests=moments.shape[1])
    if (np.abs(cohort.mean(moments)) <= needed * errors).all():
        return []
    by_arm = zip(cohort.schema.arms, cohort.arm_shares, cohort.mean(propensities), strict=True)
    shares = ", ".join(f"{arm!r} {seen:.0%} against {stated:.0%}" for arm, seen, stated in by_arm)
    message = (
        f"The arms received do not fit the chances in propensity ({shares}). Check those, and the "
        "order of their columns, or leave propensity out to have them estimated."
    )
    return [Finding("allocation_differs", message)]

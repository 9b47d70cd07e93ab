"""What the pattern of missing covariates says."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.encoding import FEW_GAPS, are_few_gaps
from fastcomp._runtime.arrays import Bools, Floats, independent_columns
from fastcomp._runtime.cautions import Finding, readable
from fastcomp._runtime.evidence import STRONG, standard_errors_needed
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.tolerances import SINGLE_ROUNDING, TINY

# These decide only whether a caution is shown.
_LARGE_DIFFERENCE = 0.25  # in the outcome's standard deviations; a rule of thumb
_MOST_NAMED = 8  # columns in one message


def sparsely_missing(cohort: Cohort) -> list[int]:
    """Return the columns whose gaps are too few for their flag to be judged."""
    flagged = cohort.schema.encoder.flagged
    return [j for j in flagged if are_few_gaps(cohort.missing(j).sum(), len(cohort.X))]


def with_sparse_gaps(cohort: Cohort) -> Bools:
    """Return which patients have a gap in one of those columns."""
    rows = np.zeros(len(cohort.X), dtype=bool)
    for source in sparsely_missing(cohort):
        rows |= cohort.missing(source)
    return rows


def filled_findings(cohort: Cohort) -> Iterator[Finding]:
    """Yield a caution that counts the values that were filled in."""
    encoder = cohort.schema.encoder
    gaps = [(cohort.missing(j).sum(), encoder.names[j]) for j in encoder.flagged]
    filled = [f"{name!r} has {count:,}" for count, name in sorted(gaps, reverse=True) if count]
    if not filled:
        return
    others = "; and others" if len(filled) > _MOST_NAMED else ""
    message = (
        f"Missing covariates were filled in and flagged: {'; '.join(filled[:_MOST_NAMED])}{others}."
    )
    if sparsely_missing(cohort):
        message += (
            f" Where a column has under {FEW_GAPS} gaps, its flag means little, and so does the "
            f"advice for a patient who lacks that value. Under {SMALLEST_CELL} get no flag."
        )
    yield Finding("filled_values", message)


def regression_residuals(design: Floats, gram: Floats, shares: Floats, values: Floats) -> Floats:
    """Return everyone's residuals (n, m), from the regression among those who have a share."""
    used = independent_columns(gram, SINGLE_ROUNDING)
    slopes = np.zeros((len(gram), values.shape[1]))
    products = design.T @ (shares[:, None] * values)
    slopes[used] = np.linalg.solve(gram[np.ix_(used, used)], products[used])
    return values - design @ slopes


def _adjusted(cohort: Cohort, values: Floats) -> Floats:
    """Return the residuals of values (n, m) on the arm and the covariates, without their flags."""
    covariates = np.delete(cohort.X, cohort.schema.encoder.flags, axis=1)
    design = np.hstack([covariates, cohort.arms[:, None] == np.arange(1, cohort.n_arms)])
    design -= cohort.mean(design)
    design /= np.maximum(np.abs(design).max(axis=0), TINY)
    gram = (design.T * cohort.shares) @ design
    return regression_residuals(design, gram, cohort.shares, values - cohort.mean(values))


def _differences(cohort: Cohort, flags: Floats, outcomes: Floats) -> Floats:
    """Return the slopes (flags, K) of centred outcomes on each centred flag, where they are clear.

    Each has a score test with a robust variance. Those without strong evidence are zero.
    """
    needed = standard_errors_needed(STRONG, cohort.dof, flags.shape[1] * outcomes.shape[1])
    slopes = np.zeros((flags.shape[1], outcomes.shape[1]))
    for j, flag in enumerate(flags.T):
        products = flag[:, None] * outcomes
        covariances = cohort.mean(products)
        clear = np.abs(covariances) > needed * np.sqrt(cohort.mean_variance(products))
        slopes[j, clear] = covariances[clear] / cohort.mean(flag**2)
    return slopes


def _large_differences(cohort: Cohort) -> Floats:
    """Return what counts as large for each outcome (K,), in its standard deviations.

    For a rare event, a difference as large as its whole risk counts too.
    """
    large = np.full(cohort.outcomes.shape[1], _LARGE_DIFFERENCE)
    for k, y in enumerate(cohort.outcomes.T):
        if len(np.unique(y)) == 2:
            risk = min(cohort.mean(y == y.min()), cohort.mean(y == y.max()))
            large[k] = min(large[k], np.sqrt(risk / (1 - risk)))
    return large


def standardised_outcomes(cohort: Cohort) -> Floats:
    """Return the outcomes (n, K) about their means, with zero for any that is missing."""
    recorded = np.transpose([cohort.has_outcome(k) for k in range(cohort.outcomes.shape[1])])
    means = cohort.mean(cohort.outcomes * recorded) / cohort.mean(recorded)
    centred = (cohort.outcomes - means) * recorded
    for k, follow_up in enumerate(cohort.follow_ups):
        if follow_up:  # these residuals do not depend on who is censored
            expected = follow_up.expected_events(cohort.sample_weights)
            centred[:, k] = follow_up.had_event - expected
    return centred / np.maximum(cohort.std(centred), TINY)


def telling_gaps(cohort: Cohort) -> list[tuple[int, int]]:
    """Return each column whose gaps strongly predict an outcome, and that outcome's position.

    They must do so both alone and beyond the arm and the recorded covariates.
    """
    encoder = cohort.schema.encoder
    # In a tick box, which has one value, a blank is an answer like any other.
    sources = [j for j in encoder.flagged if np.nanstd(cohort.recorded(j)) > 0]
    if cohort.gaps is None or not sources:
        return []
    flags = cohort.gaps[:, sources] - cohort.mean(cohort.gaps[:, sources])
    outcomes = standardised_outcomes(cohort)
    large = _large_differences(cohort)
    alone = np.abs(_differences(cohort, flags, outcomes)) / large
    if not (alone > 1).any():
        return []
    residuals = _adjusted(cohort, np.hstack([flags, outcomes]))
    beyond = np.abs(_differences(cohort, *np.hsplit(residuals, [len(sources)]))) / large
    sizes = np.minimum(alone, beyond)
    order = np.argsort(-sizes.max(axis=1), kind="stable")
    return [(sources[j], int(sizes[j].argmax())) for j in order if sizes[j].max() > 1]


def _gap_text(cohort: Cohort, source: int, k: int) -> str:
    """Return how an outcome differs where a column is missing."""
    if follow_up := cohort.follow_up(k):
        measure = "ratio of observed to expected events"
        counts = follow_up.expected_events(cohort.sample_weights)
        totals = follow_up.had_event.astype(float)
    else:
        measure, counts = "mean", cohort.has_outcome(k).astype(float)
        totals = cohort.outcomes[:, k] * counts
    without, with_value = (
        readable(cohort.mean(totals * rows) / (cohort.mean(counts * rows) + TINY))
        for rows in (cohort.missing(source), ~cohort.missing(source))
    )
    return (
        f"{cohort.schema.outcomes[k]!r} has a {measure} of {without} where "
        f"{cohort.schema.encoder.names[source]!r} is missing, and {with_value} where it is recorded"
    )


def telling_gap_findings(cohort: Cohort, dropped: bool = False) -> Iterator[Finding]:
    """Yield a caution if being missing may have followed an outcome.

    The cohort's gaps are filled. If the analysis `dropped` those rows instead, the harm differs.
    """
    cases = [_gap_text(cohort, *pair) for pair in telling_gaps(cohort)[:_MOST_NAMED]]
    if not cases:
        return
    harm = "dropping those rows selects by" if dropped else "its flag adjusts for"
    yield Finding(
        "gaps_follow_outcome",
        f"Being missing strongly predicts an outcome, and may have followed it: {'; '.join(cases)}"
        ". That happens when a value is collected later, as from those who survive. If so, "
        f"{harm} the outcome, and biases the effects. Unless the column was settled before the arm "
        "was chosen, drop it from X and refit.",
    )

"""Find the columns whose gaps, once filled in, would leave confounding behind.

A flag for gaps adjusts for a value that nobody knew when the arm was chosen. But if it was known,
and was lost later, the patients who lack it stay confounded by it (Groenwold and others, CMAJ 184,
2012). The data can tell which, from three linear regressions of an outcome on an arm:

    long    among those who have the value, adjusted for it and for the other covariates
    short   among them, adjusted for the others alone
    gaps    among those who lack it, adjusted for the others

So short - long is how far the column confounds (Clogg, Petkova and Haritou, American Journal of
Sociology 100, 1995). If it was known, gaps is near short, and otherwise near long. A column is
suspect if there is strong evidence of that confounding, it would bias the whole cohort's effect
materially, and gaps is the nearer to short. In a trial the first never holds. Nor is a column
suspect if the others mostly tell who lacks it, as sex does for a test that only men have.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.gaps import regression_residuals, standardised_outcomes, telling_gaps
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.evidence import SIGNIFICANT, STRONG, standard_errors_needed
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, SINGLE_ROUNDING, TINY

# In standard errors. Such a bias leaves a 95% interval covering 92% (Cochran, Sampling Techniques).
_MATERIAL_BIAS = 0.5
_STRUCTURAL = 0.5  # R ** 2 of being missing on the other covariates; a round convention


class _Slopes(NamedTuple):
    """Of each outcome on one arm."""

    values: Floats  # (K,)
    influences: Floats  # (n, K)

    @classmethod
    def of(cls, arm: Floats, outcomes: Floats, shares: Floats) -> _Slopes:
        centred = arm - shares @ arm / shares.sum()
        factors = shares * centred / (shares @ centred**2 + TINY)
        values = factors @ outcomes
        residuals = outcomes - shares @ outcomes / shares.sum() - np.outer(centred, values)
        return cls(values, factors[:, None] * residuals)


def _error(cohort: Cohort, influences: Floats) -> Floats:
    return np.linalg.norm(cohort.unit_totals(influences), axis=0) + ACCUMULATED_ROUNDING


def _evidence(cohort: Cohort, gaps: Bools, own: Floats, arms: Floats, outcomes: Floats) -> Floats:
    """Return four figures (4, arms, K), from residuals on the other covariates.

    They are the confounding in its own standard errors, and the bias in the effect's. Then comes
    gaps - long, as a share of the confounding and in its own standard errors.
    """
    recorded = cohort.shares * ~gaps
    both = np.hstack([arms, outcomes])
    adjusted = regression_residuals(own, (own.T * recorded) @ own, recorded, both)
    figures = []
    for j, arm in enumerate(arms.T):
        long = _Slopes.of(adjusted[:, j], adjusted[:, arms.shape[1] :], recorded)
        short = _Slopes.of(arm, outcomes, recorded)
        excess = _Slopes.of(arm, outcomes - np.outer(arm, long.values), cohort.shares * gaps)
        confounding = short.values - long.values
        size, towards = np.abs(confounding), np.sign(confounding) * excess.values
        of_effect = _error(cohort, long.influences) * np.sqrt(recorded.sum())
        figures.append(
            [
                size / _error(cohort, short.influences - long.influences),
                size * cohort.mean(gaps) / of_effect,
                towards / (size + TINY),
                towards / _error(cohort, excess.influences - long.influences),
            ]
        )
    return np.swapaxes(figures, 0, 1)


def _suspects(cohort: Cohort) -> Iterator[tuple[tuple[int, ...], bool]]:
    """Yield suspect columns that are missing together, and whether gaps differs significantly."""
    encoder = cohort.schema.encoder
    shared = {source for sources in encoder.together for source in sources}
    sets = [*encoder.together, *((j,) for j in encoder.flagged if j not in shared)]
    sets = [own for own in sets if cohort.missing(own[0]).sum() >= SMALLEST_CELL]
    if not sets:
        return
    X = (cohort.X - cohort.mean(cohort.X)) / np.maximum(cohort.std(cohort.X), TINY)
    design = np.column_stack([np.ones(len(X)), X * (np.ptp(cohort.X, axis=0) > 0)])
    gram = (design.T * cohort.shares) @ design
    arms = cohort.arms[:, None] == np.arange(cohort.n_arms == 2, cohort.n_arms)
    outcomes = standardised_outcomes(cohort)
    needed = standard_errors_needed(STRONG, cohort.dof, arms.shape[1] * outcomes.shape[1])
    for sources in sets:
        gaps = cohort.missing(sources[0])
        is_own = np.isin([-1, *encoder.sources], sources)
        if np.count_nonzero(~gaps) < design.shape[1] + SMALLEST_CELL:
            continue
        of_others = gram - (design[gaps].T * cohort.shares[gaps]) @ design[gaps]
        of_others *= np.outer(~is_own, ~is_own)
        own = np.hstack([design[:, is_own], design[:, is_own] ** 2])  # so that a bend shows too
        values = np.hstack([own, arms, outcomes])
        residuals = regression_residuals(design, of_others, cohort.shares * ~gaps, values)
        own, *rest = np.hsplit(residuals, [own.shape[1], -outcomes.shape[1]])
        own = own[:, np.abs(own[~gaps]).max(axis=0) > SINGLE_ROUNDING]
        confounding, bias, share, disagreement = _evidence(cohort, gaps, own, *rest)
        is_left = (confounding > needed) & (bias > _MATERIAL_BIAS) & (share > 1 / 2)
        if not is_left.any():
            continue
        is_other = ~is_own & ~np.isin(np.arange(len(is_own)) - 1, encoder.flags)
        flag = gaps[:, None].astype(float)
        left = regression_residuals(
            design, gram * np.outer(is_other, is_other), cohort.shares, flag
        )
        explained = 1 - (cohort.std(left) / cohort.std(flag)).item() ** 2
        if explained < _STRUCTURAL:
            yield sources, disagreement[is_left].max() > standard_errors_needed(SIGNIFICANT)


def unfillable_columns(cohort: Cohort) -> tuple[int, ...]:
    """Return the suspect columns, without which a patient is to be left out.

    To lose most of the patients takes a significant difference. If being missing predicts an
    outcome, dropping them may select by it, so with such a difference the user must decide.
    """
    suspects = list(_suspects(cohort))
    telling = {source for source, _ in telling_gaps(cohort)} if suspects else set()
    unfillable: list[int] = []
    for sources, disagrees in suspects:
        if telling.isdisjoint(sources):
            if disagrees or cohort.mean(cohort.missing(sources[0])) <= 1 / 2:
                unfillable += sources
        elif disagrees:
            raise ValueError(
                f"Column {cohort.schema.encoder.names[sources[0]]!r} is a confounder, and the "
                "patients who lack it show another effect than the rest, so filling it in may "
                "leave a bias. Being missing also predicts an outcome. If it was known when the "
                'arm was chosen, drop the rows that lack it, as missing="drop" does. If it came '
                "later, drop the column. If nobody knew it, fill it in and flag its gaps yourself."
            )
    return tuple(sorted(unfillable))

"""Each effect and the rule's gain within subgroups, and a test of whether they differ.

By default a subgroup's effect is the mean of its patients' doubly robust scores: a group
average treatment effect (Semenova and Chernozhukov, The Econometrics Journal 24, 2021). The test is
Wald's, on the q differences between the first subgroup's estimate and the others'. For independent
subgroups that is Cochran's Q, which is chi-square on q degrees of freedom. With groups or sample
weights, whose covariance has v degrees of freedom, it is treated as Hotelling's T ** 2:

    Q * (v - q + 1) / (q * v)    is referred to    F(q, v - q + 1).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastcomp._checks.overlap import has_overlap, within_support
from fastcomp._checks.unseen import is_seen
from fastcomp._data.subgroups import MISSING, Split, split_by
from fastcomp._nuisance.population import Population
from fastcomp._report.blocks import Table
from fastcomp._report.evaluation.values import GAIN
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import Finding, listing
from fastcomp._runtime.evidence import wald_pvalue
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING
from fastcomp.inference._estimate import Estimate
from fastcomp.inference._scores import COMPOSITE, Scores

_TITLE = "Effects and the rule's gain in each subgroup, with 95% intervals"
_HEADERS = (
    "covariate", "subgroup", "patients", "outcome", "arms", "effect", "se", "low", "high",
    "p-value", "overlap",
)  # fmt: skip


def split_population(population: Population, sources: Sequence[int]) -> list[Split]:
    """Return the subgroups of each of these columns. Those that the user defined need every arm.

    The user did not choose who has a gap or who has overlap, so there a subgroup that lacks an arm
    has no estimate, and is no error.
    """
    splits = [split_by(population.cohort, source, population.members) for source in sources]
    if population.by_overlap and not population.is_everyone:
        return splits
    where = "" if population.used.all() else " in population"
    for column, subgroups in splits:
        for label, rows in subgroups.items():
            if label != MISSING and (absent := population.missing_arms(rows)):
                raise ValueError(
                    f"In subgroups, nobody{where} whose {column!r} is {label} received "
                    f"{listing(absent)}, so their effect cannot be estimated. Leave those patients "
                    "out with a boolean population, or merge that level with another and refit."
                )
    return splits


def _effects_and_gain(scores: Scores) -> Estimate:
    """Return each pair of arms' effect on each outcome, and then the learned rule's gain."""
    effects = [scores.effect(*pair) for pair in scores.cohort.schema.pairs]
    outcomes = range(len(scores.cohort.schema.outcomes))
    gain = scores.difference(scores.recommended, None)[COMPOSITE]
    joined = Estimate.stack([*(effect[k] for effect in effects for k in outcomes), gain])
    # Only a cluster that spans subgroups makes their errors go together.
    return joined.by_cluster() if scores.cohort.clustered else joined.alone()


def _equality_pvalue(estimates: Estimate, rounding: float) -> float:
    """Return the p-value for estimates that are all the same, or NaN if there is no test."""
    count = len(estimates.value)
    if count < 2:
        return np.nan
    contrasts = np.eye(count)[1:] - np.eye(count)[0]
    variances, axes = np.linalg.eigh(contrasts @ estimates.covariance @ contrasts.T)
    # An outcome that the arm fixes has no error, and neither has a rule that changes nothing.
    varying = variances > max(rounding**2, ACCUMULATED_ROUNDING * variances.max())
    q = int(np.count_nonzero(varying))
    if not 0 < q <= estimates.dof:
        return np.nan
    statistic = np.sum((contrasts @ estimates.value @ axes[:, varying]) ** 2 / variances[varying])
    return wald_pvalue(statistic, q, estimates.dof)


def _rows(
    scores: Scores, split: Split, supported: Floats, extrapolated: Floats
) -> Iterator[tuple[Any, ...]]:
    """Yield one column's rows. `supported` are the propensities that judge overlap."""
    population, cohort, stds = scores.population, scores.cohort, scores.quantities.stds
    members = list(split.subgroups.values())
    estimates = Estimate.stack([_effects_and_gain(scores.within(rows)) for rows in members])
    dofs = [population.dof_within(rows) for rows in members]
    overlaps = [
        has_overlap(population, supported, rows) and is_seen(population, extrapolated, rows)
        for rows in members
    ]
    kinds = [
        ((name, label), std, population.members & cohort.could_have(*pair))
        for pair, label in cohort.schema.pairs.items()
        for name, std in zip(cohort.schema.outcomes, stds, strict=False)
    ]
    kinds.append((GAIN, stds[COMPOSITE], population.members))
    for place, (name, std, counted) in enumerate(kinds):
        own = estimates[:, place]
        tested = np.flatnonzero(np.isfinite(own.error) & overlaps)
        pvalue = _equality_pvalue(own[tested], ACCUMULATED_ROUNDING * std)
        for j, label in enumerate(split.subgroups):
            effect, se, low, high = replace(own[j].without_noise(std), dof=dofs[j]).row()
            count = int(np.count_nonzero(members[j] & counted))
            figures = np.nan if np.isinf(se) else effect, se, low, high
            yield split.column, label, count, *name, *figures, pvalue, overlaps[j]


def subgroups_table(scores: Scores, splits: Sequence[Split], extrapolated: Floats) -> Table:
    supported = within_support(scores.cohort, scores.propensities.mean(axis=0))
    rows = [row for split in splits for row in _rows(scores, split, supported, extrapolated)]
    return Table(_TITLE, _HEADERS, rows)


def subgroup_finding(table: Table, are_withheld: bool) -> Finding | None:
    """Return a caution for the subgroups in which overlap fails."""
    failed = {f"{x['covariate']}: {x['subgroup']}": 0 for x in table.records if not x["overlap"]}
    fate = "withheld" if are_withheld else "extrapolated, and are left out of the tests"
    message = (
        f"Overlap fails in the subgroups {listing(list(failed))}, where many patients had next to "
        f"no chance of some arm, or of having an outcome seen. Their effects are {fate}. Pass "
        'population="overlap" to ask about those who could have had any arm.'
    )
    return Finding("no_overlap", message) if failed else None

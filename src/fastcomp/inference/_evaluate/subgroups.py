"""Each effect and the rule's gain within subgroups, and a test of whether they differ.

By default a subgroup's effect is the mean of its patients' doubly robust scores: a group
average treatment effect (Semenova and Chernozhukov, The Econometrics Journal 24, 2021).

Wald's test weighs each subgroup by its own estimated variance, and rejects too often when they are
many and small. So the test is an analysis of variance for unequal variances (Brown and Forsythe,
Technometrics 16, 1974), with the degrees of freedom of Brunner, Dette and Munk (JASA 92, 1997). For
estimates d with the covariance V, let d'Td be their weighted sum of squares about their mean. Then

    d'Td / tr(TV)    is referred to    F(f, g),    f = tr(TV) ** 2 / tr(TVTV),

and g is Satterthwaite's, from each subgroup's own. For two subgroups it is Welch's test.

Those authors weigh by size alone, which lets one noisy subgroup hide what the others show. Our
weights are sizes over variances whose logarithms are shrunk towards their mean, by less in a larger
subgroup. With large subgroups the test is then nearly Wald's.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastcomp._checks.overlap import has_overlap, within_support
from fastcomp._checks.unseen import is_seen
from fastcomp._data.subgroups import Split
from fastcomp._report.blocks import Table
from fastcomp._report.evaluation.values import GAIN
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import Finding, listing
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, TINY
from fastcomp.inference._estimate import Estimate
from fastcomp.inference._scores import COMPOSITE, Scores

# A subgroup's own variance starts to count in its weight above so many degrees of freedom. It
# has no derivation. The study "many-subgroups" in benches/studies varies it.
_SHRINKAGE_DOF = 30
_TITLE = "Effects and the rule's gain in each subgroup, with 95% intervals"
_HEADERS = (
    "covariate", "subgroup", "patients", "outcome", "arms", "effect", "se", "low", "high",
    "p-value", "overlap",
)  # fmt: skip


def _effects_and_gain(scores: Scores) -> Estimate:
    """Return each pair of arms' effect on each outcome, and then the learned rule's gain."""
    effects = [scores.effect(*pair) for pair in scores.cohort.schema.pairs]
    outcomes = range(len(scores.cohort.schema.outcomes))
    gain = scores.difference(scores.recommended, None)[COMPOSITE]
    joined = Estimate.stack([*(effect[k] for effect in effects for k in outcomes), gain])
    # Only a cluster that spans subgroups makes their errors go together.
    return joined.by_cluster() if scores.cohort.clustered else joined.alone()


def _equality_pvalue(estimates: Estimate, sizes: Floats, dofs: Floats, rounding: float) -> float:
    """Return the p-value for estimates that are all the same, or NaN if there is no test."""
    from scipy.special import fdtrc

    if len(sizes) < 2:
        return np.nan
    covariance = estimates.covariance
    # An outcome that the arm fixes has no error, and neither has a rule that changes nothing.
    has_error = np.diag(covariance) > rounding**2
    if not has_error.any():
        return np.nan
    spreads = np.log(np.diag(covariance) * sizes + TINY)
    spreads = (spreads - np.average(spreads, weights=sizes * has_error)) * has_error
    shares = sizes * np.exp(-spreads * np.maximum(1 - _SHRINKAGE_DOF / dofs, 0))
    shares /= shares.sum()
    centring = np.diag(shares) - np.outer(shares, shares)
    product = centring @ covariance
    expected = np.trace(product)
    parts = np.diag(centring) * np.diag(covariance)
    dof = min(parts.sum() ** 2 / np.sum(parts**2 / dofs), estimates.dof)
    squares = shares @ (estimates.value - shares @ estimates.value) ** 2
    return float(fdtrc(expected**2 / np.sum(product * product.T), dof, squares / expected))


def _rows(
    scores: Scores, split: Split, supported: Floats, extrapolated: Floats
) -> Iterator[tuple[Any, ...]]:
    """Yield one column's rows. `supported` are the propensities that judge overlap."""
    population, cohort, stds = scores.population, scores.cohort, scores.quantities.stds
    members = list(split.subgroups.values())
    estimates = Estimate.stack([_effects_and_gain(scores.within(rows)) for rows in members])
    sizes = np.array([scores.member_shares[0] @ rows for rows in members])
    counts = np.count_nonzero(members & population.members, axis=1)
    dofs = np.minimum([population.dof_within(rows) for rows in members], np.maximum(counts - 1, 1))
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
        pvalue = _equality_pvalue(
            own[tested], sizes[tested], dofs[tested], ACCUMULATED_ROUNDING * std
        )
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

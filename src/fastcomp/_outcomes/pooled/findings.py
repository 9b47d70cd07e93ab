"""Reasons to doubt the pooled model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastcomp._engine.interface import load_engine
from fastcomp._outcomes.interface import OutcomeData
from fastcomp._outcomes.pooled.choice import as_pooled, known_effects
from fastcomp._outcomes.pooled.regression import PooledFit, make_problem
from fastcomp._runtime.cautions import Finding, listing

_LOOSENING = 1e-8  # of the prior's precision
_RUNAWAY = 8.0  # how far below every finite fit's log-odds or log a separated patient's then falls


def _separating_term(data: OutcomeData, k: int, fit: PooledFit) -> str | None:
    """The term whose coefficient runs away furthest without its prior, if any does."""
    cohort, schema = data.cohort, data.cohort.schema
    known = known_effects(
        as_pooled(data.choices[k]), schema.arms, schema.outcomes[k], fit.response.unit
    )
    problem = make_problem(data, k, fit.response, known)
    if any(not np.ptp(problem.response[cohort.arms == arm]) for arm in range(cohort.n_arms)):
        return None  # an arm without events has a caution of its own
    held = replace(problem, spreads=problem.spreads[:1])
    first, loose = (
        load_engine(data.backend).fit_pooled(each, data.threads).coefficients.mean(axis=0)
        for each in (held, replace(held, ridge=held.ridge * _LOOSENING))
    )
    if np.abs(problem.design @ (loose - first)).max() < _RUNAWAY:
        return None
    slopes = data.designs.full_basis.to_user(loose - first)[1:]
    return schema.encoder.features[np.argmax(np.abs(slopes) * np.ptp(cohort.X, axis=0))]


def pooled_findings(data: OutcomeData, fits: Sequence[PooledFit]) -> Iterator[Finding]:
    names, cases = data.cohort.schema.outcomes, []
    for k, fit in enumerate(fits):
        if fit.response.link != "identity" and (term := _separating_term(data, k, fit)):
            cases.append(f"{names[k]!r}, mostly by {term!r}")
    if cases:
        yield Finding(
            "outcome_separation",
            f"Separation: some patients' outcomes are predicted perfectly ({'; '.join(cases)}). "
            "The prior keeps the fit finite, so their risks rest on it. Merge a rare level with "
            "another, and drop any column that was recorded after the outcome.",
        )
    known = [as_pooled(choice).known for choice in data.choices]
    texts = [repr(each) for each in known]
    if shared := [
        n for n, each in zip(names, known, strict=True) if each and texts.count(repr(each)) > 1
    ]:
        yield Finding(
            "known_for_several",
            f"The same known effect is being used for {listing(shared)}. If it belongs to one of "
            'them, give each outcome its own model, as in outcome_model=[Pooled(...), "pooled"].',
        )

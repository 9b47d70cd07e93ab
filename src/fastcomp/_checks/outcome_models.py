"""Reasons to doubt each kind of outcome model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastcomp._checks.outcome_ranges import beyond_range
from fastcomp._choice.interface import Analysis
from fastcomp._data.gaps import sparsely_missing, with_sparse_gaps
from fastcomp._data.outcome_values import rare_events
from fastcomp._nuisance.outcomes.curves.terms import Terms
from fastcomp._nuisance.outcomes.custom import CustomOutcomes
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.pooled.known import known_effects
from fastcomp._nuisance.outcomes.pooled.model import PooledOutcomes
from fastcomp._nuisance.outcomes.pooled.regression import PooledFit, make_problem
from fastcomp._nuisance.outcomes.pooled.response import RESCALE, unvarying_arms
from fastcomp._nuisance.outcomes.pooled.specification import Pooled, as_pooled, spelled
from fastcomp._nuisance.outcomes.weighted_fit import unweighted_findings
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import Finding, listing, series
from fastcomp._runtime.evidence import ANOTHER_ANSWER

# These decide only whether a caution is shown.
_LOPSIDED = 0.5  # of an interval's width; one of its sides is then three times the other
_LOOSENING = 1e-8  # multiplies the prior's precision, which all but removes the prior
_RUNAWAY = 8.0  # some patient's linear predictor then moves this far, if there is separation


def _separating_term(data: OutcomeData, k: int, fit: PooledFit, terms: Terms) -> str | None:
    """Return the term whose coefficient runs away furthest without its prior, if any does.

    Under separation the likelihood has no maximum, so only the prior holds the fit. The main
    effects are therefore fitted with their prior and without, with the interactions shrunk away.
    """
    engine = data.engine
    known = known_effects(data, k, fit.response.unit)
    problem = make_problem(data, k, fit.response, known, terms)
    with_prior = replace(problem, spreads=problem.spreads[:1])
    without_prior = replace(with_prior, ridge=with_prior.ridge * _LOOSENING)
    held = engine.fit_pooled(with_prior, data.threads).coefficients.mean(axis=0)
    loose = engine.fit_pooled(without_prior, data.threads).coefficients.mean(axis=0)
    change = loose - held
    # A few patients with a gap may share an outcome by chance, and `filled_values` says so.
    moves = np.abs(problem.design @ change)[~with_sparse_gaps(data.cohort)]
    if moves.max(initial=0) < _RUNAWAY:
        return None
    encoder = data.cohort.schema.encoder
    of_linear, of_terms = np.split(change, [problem.n_linear])
    slopes = np.append(data.designs.full_basis.to_user(of_linear)[1:], of_terms)
    slopes[[encoder.own_features(source).stop for source in sparsely_missing(data.cohort)]] = 0
    ranges = [np.ptp(data.cohort.X, axis=0), np.ptp(problem.design[:, problem.n_linear :], axis=0)]
    names = encoder.features + [encoder.names[term.sources(encoder)[0]] for term in terms]
    return names[np.argmax(np.abs(slopes) * np.concatenate(ranges))]


def _eventless_findings(data: OutcomeData, k: int) -> Iterator[Finding]:
    """Yield a caution for a count or a cost that never occurs in some arm."""
    cohort = data.cohort
    if data.risk_sets or rare_events(cohort.outcomes[:, k], cohort.arms) is not None:
        return  # rare events have a caution of their own
    arm = int(unvarying_arms(data, k).argmax())
    yield Finding(
        "few_events",
        f"Every patient in arm {cohort.schema.arms[arm]!r} has the same "
        f"{cohort.schema.outcomes[k]!r}, so a ratio against that arm rests on the prior. "
        "Report the difference from evaluate instead.",
    )


def _ratio_findings(
    data: OutcomeData, fits: Sequence[PooledFit], terms: Terms
) -> Iterator[Finding]:
    """Yield the cautions for logit and log models that only their prior keeps finite."""
    separated = []
    for k, fit in enumerate(fits):
        if fit.response.link == "identity" or fit.exact:
            continue
        if unvarying_arms(data, k).any():
            yield from _eventless_findings(data, k)
        elif term := _separating_term(data, k, fit, terms):
            separated.append(f"{data.cohort.schema.outcomes[k]!r}, mostly by {term!r}")
    if separated:
        yield Finding(
            "outcome_separation",
            "Separation: some patients' outcomes are predicted perfectly "
            f"({'; '.join(separated)}). The prior keeps the fit finite, so their risks rest on it. "
            "Merge a rare level with another, and drop any column that was recorded after the "
            "outcome.",
        )


def _is_lopsided(values: Sequence[float], link: str) -> bool:
    """Return whether a known effect is far from the middle of its interval, on the link's scale."""
    estimate, low, high = values if link == "identity" else np.log(values)
    return bool(abs(high + low - 2 * estimate) > _LOPSIDED * (high - low))


def _known_findings(data: OutcomeData) -> Iterator[Finding]:
    """Yield the signs of a slip in the known effects."""
    names = data.cohort.schema.outcomes
    specifications = [as_pooled(each) for each in data.specifications]
    # Known effects are compared as text, for they may hold arrays.
    texts = [repr(specification.known) for specification in specifications]
    sharing = [
        name
        for name, specification, text in zip(names, specifications, texts, strict=True)
        if specification.known and texts.count(text) > 1
    ]
    if sharing:
        yield Finding(
            "known_effect_doubtful",
            f"The same known effect is being used for {listing(sharing)}. If it belongs to one of "
            'them, give each outcome its own model, as in outcome_model=[Pooled(...), "pooled"].',
        )
    for name, specification in zip(names, specifications, strict=True):
        for pair, values in (specification.known or {}).items():
            if _is_lopsided(values, specification.link):
                yield Finding(
                    "known_effect_doubtful",
                    f"The known effect of {pair!r} on {name!r} is far from the middle of its "
                    "interval. Check it for a slip. Only the interval's width is used, evenly on "
                    "both sides.",
                )


def _search_findings(data: OutcomeData, fits: Sequence[PooledFit]) -> Iterator[Finding]:
    """Yield a caution if a search for curves had no room for more terms."""
    names = data.cohort.schema.outcomes
    if cut_short := [name for name, fit in zip(names, fits, strict=True) if fit.cut_short]:
        yield Finding(
            "curves_cut_short",
            f"The search for curves in {listing(cut_short)} stopped at its limit of terms, so some "
            "may be missing. Use fewer covariates, arms or outcomes, or give that outcome a model "
            "of your own, such as gradient boosting.",
        )


def _pooled_findings(
    data: OutcomeData, fits: Sequence[PooledFit], terms: Terms, means: Floats
) -> Iterator[Finding]:
    """Yield every reason to doubt these fits, whose means (n, arms, K) are given."""
    yield from _known_findings(data)
    yield from _search_findings(data, fits)
    if not data.risk_sets and (beyond := beyond_range(data, np.ascontiguousarray(means.T))):
        models = [as_pooled(each) for each in data.specifications]
        curves = any(each.curves for each in models)
        units = "Check the units of the known effect. " * any(each.known for each in models)
        yield Finding(
            "doubtful_link",
            f"The outcome model predicts means outside the range of {beyond}. {units}"
            f"For an amount that has no ceiling, try {spelled('log', curves)}. "
            f"For a risk, try {spelled('logit', curves)}. That also suits an outcome with a "
            f"ceiling, such as the time alive up to a horizon, after one more step. {RESCALE}",
        )
    yield from _ratio_findings(data, fits, terms)


def _tied_link_findings(analysis: Analysis, k: int, used: str) -> Iterator[Finding]:
    """Yield a caution if the link that tied with outcome k's own gives another answer."""
    cohort = analysis.cohort
    predictions = analysis.predictions
    specifications = list(analysis.outcome_data.specifications)
    curves = as_pooled(specifications[k]).curves
    link = "identity" if used == "log" else "log"
    specifications[k] = Pooled(link, curves=curves)
    other = analysis.refitted_with(specifications).predictions
    changed = cohort.mean(other.recommended != predictions.recommended)
    moved = np.abs(cohort.mean(other.weights - predictions.weights)).max()
    differences = []
    if changed > ANOTHER_ANSWER:
        differences.append(f"{changed:.0%} of recommendations change")
    if moved > ANOTHER_ANSWER:
        differences.append(f"a standardised weight moves by {moved:.2f}")
    if differences:
        yield Finding(
            "doubtful_link",
            f"The {link} link predicts {cohort.schema.outcomes[k]!r} about as well as the {used} "
            f"link that was used, but it gives another answer: {series(differences)}. Choose on "
            f"clinical grounds: give it {spelled('log', curves)} if the arms multiply it, or "
            f"{spelled('identity', curves)} if they add to it.",
        )


def tied_link_findings(analysis: Analysis) -> Iterator[Finding]:
    """Yield those cautions for every outcome on which the log and the identity link tied."""
    for part, columns in analysis.predictions.policy.outcomes.with_columns():
        if isinstance(part.regression, PooledOutcomes):
            # A hazard's link is never tied, so it does not matter that its fits are by cause.
            for k, fit in zip(columns, part.regression.fits, strict=False):
                if fit.tied:
                    yield from _tied_link_findings(analysis, k, fit.response.link)


def outcome_model_findings(analysis: Analysis) -> Iterator[Finding]:
    """Yield the reasons to doubt the outcome models on these patients."""
    for part, data in analysis.predictions.policy.outcomes.regressions(analysis.outcome_data):
        if isinstance(part, PooledOutcomes):
            means = part.means(data.designs)
            yield from _pooled_findings(data.within(part.limits), part.fits, part.terms, means)
        elif isinstance(part, CustomOutcomes):
            notes = (fit.feeding.note for by_arm in part.fits for fit in by_arm)
            yield from (Finding("model_columns", note) for note in notes if note)
            if data.cohort.weights is not None:
                yield from unweighted_findings(data.specifications)

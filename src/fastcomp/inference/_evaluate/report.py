"""From the scores to an Evaluation: its tables, its cautions, and what those withhold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastcomp._checks.evaluation import dominant_patients, size_findings
from fastcomp._checks.overlap import clipping_findings, overlap_findings
from fastcomp._checks.withholding import masked
from fastcomp._choice.interface import Analysis
from fastcomp._data.subgroups import Split
from fastcomp._policy.limit import Bound
from fastcomp._report.blocks import Table
from fastcomp._report.evaluation.summary import contraindication_paragraph, stand_in_sentence
from fastcomp._report.evaluation.tables import (
    printed_by_risk,
    printed_calibration,
    printed_effects,
    printed_subgroups,
)
from fastcomp._report.evaluation.tradeoff import printed_tradeoff, rate_meaning, unchanged_sentence
from fastcomp._report.evaluation.values import GAIN, Context, PolicyValues
from fastcomp._report.result import TableResult
from fastcomp._report.unseen import unseen_blocks
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.cautions import Finding, merged, warn, without_details
from fastcomp.inference._evaluate.balance import balance_table, overlap_histograms
from fastcomp.inference._evaluate.benchmarks import Benchmarks
from fastcomp.inference._evaluate.by_risk import FIGURES, risk_table
from fastcomp.inference._evaluate.calibration import calibration_table
from fastcomp.inference._evaluate.cost_effectiveness import spreads
from fastcomp.inference._evaluate.effects import RATIO_HEADERS, effects_table
from fastcomp.inference._evaluate.policies import (
    Compared,
    Comparison,
    gain_percent,
    need_weights,
    policy_arms,
    policy_names,
    relearned,
    watched_influences,
)
from fastcomp.inference._evaluate.result import Evaluation
from fastcomp.inference._evaluate.sensitivity import sensitivity_table
from fastcomp.inference._evaluate.subgroups import subgroup_finding, subgroups_table
from fastcomp.inference._evaluate.tradeoff import Rates, pricing_for, tradeoff
from fastcomp.inference._scores import COMPOSITE, OUTCOMES, Scores

_FIGURES = "effect", "se", "low", "high"


class Doubts(NamedTuple):
    """The cautions that were found before the estimates were."""

    findings: Sequence[Finding]
    of_fit: Sequence[Finding]  # all that the rule's own summary has
    withheld: Finding | None  # the reason, if the rule's weights must not be reported


class Design(NamedTuple):
    """What the report needs to know of how the estimates were made."""

    analysis: Analysis
    cv: int
    propensities_known: bool
    randomised: bool
    compared: Compared
    compared_arms: dict[str, Ints]  # (R, n): what each of those gave on held-out patients
    rates: Rates
    stated: bool  # the weights were
    splits: list[Split]
    extrapolated: Floats  # (n, K): the share of each outcome that could hardly have been seen
    unseen: list[Finding]  # a caution, if that is much in the population
    benchmark: Sequence[int]  # columns of X
    bound: Bound | None  # of the rule's limit
    as_fitted: str  # "rule" or "tree", if it was learned from other patients


def _clipped(scores: Scores) -> Floats:
    """Return the share of the repeats in which each member had a propensity clipped."""
    small = scores.propensities < scores.clip
    if scores.cohort.allowed is not None:
        small &= scores.cohort.allowed.T
    population = scores.population
    return small[:, population.needed_arms].any(axis=1).mean(axis=0) * population.members


def _how(scores: Scores, design: Design, n_clipped: int, has_composite: bool) -> str:
    """Return the note on how the estimates were made."""
    n_repeats = len(scores.means)
    times = f"{n_repeats} times" if n_repeats > 1 else "once"
    sentences = [f"There were {design.cv} folds, drawn {times}."]
    if design.propensities_known:
        sentences.append("The chances of each arm were given.")
    else:
        sentences.append(
            f"Propensities of {n_clipped} of {np.count_nonzero(scores.population.members)} "
            f"patients were clipped to [{scores.clip:g}, {1 - scores.clip:g}]."
        )
    if relearned(design.compared):
        sentences.append("Trees were relearned within each fold.")
    if design.as_fitted:
        sentences.append(
            f"The learned rule is the {design.as_fitted} as it was fitted, to other patients. "
            "Only the outcome models and propensities were fitted to these."
        )
    elif design.bound:
        sentences.append("The limit was solved for within each fold.")
    if has_composite:
        sentences.append("The composite takes the rule's weights as given.")
    return " ".join(sentences)


def _who(scores: Scores, design: Design) -> str:
    population = scores.population
    who = population.description(scores.propensities.mean(axis=0))
    if not (population.is_everyone or design.as_fitted):
        who += " The rule was learned from everyone."
    return f"{who} {population.reason}".strip()


def _is_gain(row: dict[str, Any]) -> bool:
    return (row["outcome"], row.get("arms", row.get("comparison"))) == GAIN


def _subgroups(
    scores: Scores, design: Design, withheld: Finding | None
) -> tuple[Table, Finding | None]:
    """Return the table, and its caution. Only a user who named a population gets extrapolations."""
    table = subgroups_table(scores, design.splits, design.extrapolated)
    table = table.withholding(withheld, (*_FIGURES, "p-value"), _is_gain)
    are_withheld = not scores.population.is_named
    finding = subgroup_finding(table, are_withheld)
    if are_withheld:
        table = table.withholding(finding, _FIGURES, lambda row: not row["overlap"])
    return table, finding


def _by_risk(scores: Scores, design: Design) -> Table:
    """As with a subgroup, a fifth without overlap is extrapolated only on request."""
    table = risk_table(scores, design.extrapolated)
    reason = None if scores.population.is_named else Finding("no_overlap", "")
    return table.withholding(reason, (*FIGURES, *RATIO_HEADERS), lambda row: not row["overlap"])


def _policy_figures(
    scores: Scores, comparison: Comparison, compared: Compared, withheld: Finding | None
) -> dict[str, Any]:
    """Return the fields of an Evaluation that have a row for each policy."""
    means, differences = comparison = comparison.as_reported(scores)
    hidden = need_weights(scores.cohort, compared)[:, None]
    return {
        "policies": policy_names(scores.cohort.schema, compared),
        "outcomes": masked(means.value[:, OUTCOMES], withheld, hidden),
        "outcomes_se": masked(means.error[:, OUTCOMES], withheld, hidden),
        "value": masked(means.value[:, COMPOSITE], withheld),
        "value_se": masked(means.error[:, COMPOSITE], withheld),
        "gain": masked(comparison.gains.value, withheld),
        "gain_se": masked(comparison.gains.error, withheld),
        "gain_percent": masked(gain_percent(scores, comparison), withheld),
        "_paired_se": differences.error,
        "_skewness": means.skewness,
        "_paired_skewness": differences.skewness,
    }


def report(scores: Scores, comparison: Comparison, design: Design, doubts: Doubts) -> Evaluation:
    """Return the Evaluation, with the cautions that were found so far and any of its own."""
    population, cohort, quantities = scores.population, scores.cohort, scores.quantities
    schema, used, withheld = cohort.schema, population.used, doubts.withheld
    propensities = scores.propensities.mean(axis=0)
    counted = design.analysis if used.all() else design.analysis.take(used)
    observed = scores.observed.mean(axis=0)[:, used]
    benchmarks = Benchmarks(counted, design.analysis, observed, design.randomised, design.benchmark)
    effects, sensitivity = effects_table(scores), sensitivity_table(scores, benchmarks)
    of_gain = [name for name in sensitivity.headers[2:] if name != "strongest covariate"]
    subgroups, of_subgroups = _subgroups(scores, design, withheld)
    pricing = pricing_for(scores, design.rates.outcome, design.stated, bool(withheld))
    hidden = relearned(design.compared) if withheld else ()
    drawn = {name: arms for name, arms in design.compared_arms.items() if name not in hidden}
    by_rate, benefits, frontier = tradeoff(scores, pricing, design.rates.given, drawn)
    by_risk = _by_risk(scores, design)
    fifths, rankings = calibration_table(scores)

    who, clipped = _who(scores, design), _clipped(scores)
    no_overlap = next(
        iter(merged([*overlap_findings(population, propensities), *design.unseen])), None
    )
    narrowed = Finding("overlap_population", who) if population.reason else None
    grave = [finding for finding in (narrowed, no_overlap or of_subgroups) if finding]
    for finding in grave:
        warn(finding)
    clipping = [] if no_overlap else clipping_findings(population, clipped, scores.clip)
    rows, dominant = dominant_patients(population, watched_influences(scores, not withheld))
    earlier = list(doubts.findings)
    if no_overlap or not population.is_everyone:  # this population's own overlap has been judged
        earlier = [finding for finding in earlier if finding.code != "poor_overlap"]
    findings = [*grave, *clipping, *benchmarks.findings(), *size_findings(population), *dominant]
    findings += [*earlier, *filter(None, [withheld])]

    among = "" if population.is_everyone else population.name
    stand_ins = stand_in_sentence(cohort, population.members)
    whose = f"These figures are for {among}." if among else ""
    of_means = (*filter(None, [no_overlap]), *clipping)
    of_composite = (*of_means, *filter(None, [withheld]))
    fifths = fifths.withholding(withheld, ("predicted", *_FIGURES, "p-value"))
    fifths = fifths.withholding(no_overlap, ["p-value"])
    is_shared = not withheld and (quantities.weights == quantities.weights[0]).all()
    n_clipped = round(float(clipped.sum()))
    context = Context(
        arms=schema.arms,
        signs=schema.signs,
        stds=quantities.stds,
        scales=quantities.scales,
        limits=quantities.limits,
        weights=np.abs(quantities.weights[0]) if is_shared else None,
        mean_weights=None if withheld else np.abs(cohort.mean(quantities.weights)),
        has_units=design.stated,
        dof=population.dof,
        withheld=withheld,
        no_overlap=no_overlap,
        of_fit=tuple(doubts.of_fit),
        among=among,
        who=who,
        how=_how(scores, design, n_clipped, not withheld),
        barred=contraindication_paragraph(cohort, population.members),
        stand_ins=stand_ins,
        unseen=tuple(unseen_blocks(schema, counted.cohort.shares_unseen(), doubly_robust=True)),
        has_lost=bool(cohort.n_dropped or cohort.shares_unseen().any()),
        is_external=bool(design.as_fitted),
        randomised=design.randomised,
        benchmark_named=bool(design.benchmark),
        rankings=() if withheld else tuple(rankings),
        trees={name: tree.keeps_limit for name, tree in relearned(design.compared).items()},
        bound=design.bound,
        limit=design.bound.text(schema) if design.bound else "",
        pricing=pricing,
        rates_named=bool(design.rates.given),
        benefits=benefits,
        frontier=frontier,
        overlap=overlap_histograms(scores),
    )
    by_subgroup = None
    if design.splits:
        own = (*of_composite, *filter(None, [None if no_overlap else of_subgroups]))
        by_subgroup = TableResult(subgroups, own, whose, printed_subgroups(subgroups, not withheld))
    values = PolicyValues(
        method="ipw" if scores.weighting_alone else "dr",
        outcome_names=schema.outcomes,
        **_policy_figures(scores, comparison, design.compared, withheld),
        _context=context,
    )
    of_rates = (
        f"{whose} {rate_meaning(values)} {unchanged_sentence(values, by_rate.records)}".strip()
    )
    shown_rates = printed_tradeoff(values, by_rate.records)
    return Evaluation(
        **vars(values),
        tradeoff=TableResult(by_rate, of_means, of_rates, shown_rates),
        effects=TableResult(effects, of_means, whose, printed_effects(effects)),
        by_risk=TableResult(by_risk, of_means, whose, printed_by_risk(by_risk)),
        subgroups=by_subgroup,
        calibration=TableResult(fifths, of_composite, whose, printed_calibration(fifths)),
        balance=TableResult(balance_table(scores), of_means, f"{whose} {stand_ins}".strip()),
        sensitivity=TableResult(
            sensitivity.withholding(withheld, of_gain, _is_gain),
            (*of_composite, *benchmarks.findings()),
            f"{whose} {stand_ins}".strip(),
        ),
        scores=scores.by_patient(),
        propensities=np.ascontiguousarray(propensities.T),
        population=population.members,
        rows=cohort.positions,
        n_repeats=len(scores.means),
        influential_rows=rows,
        n_clipped=n_clipped,
        n_dropped=cohort.n_dropped,
        findings=tuple(dict.fromkeys(without_details(findings))),
        _spreads=spreads(scores, policy_arms(scores, [*design.compared_arms.values()])[:-1]),
    )

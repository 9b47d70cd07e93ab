"""The steps that `evaluate` and `validate` share, once they have read the data."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from fastcomp._checks.evaluation import KNOWN_NOT_EVALUATED, RANDOMISED, allocation_findings
from fastcomp._checks.fit import means_check
from fastcomp._checks.overlap import those_with_overlap, where_overlap_holds
from fastcomp._checks.table import Trait, has_trait
from fastcomp._checks.unseen import unseen_findings
from fastcomp._choice.interface import Analysis, FoldFits
from fastcomp._data.further_tables import (
    PatientInputs,
    has_few_strata,
    read_columns,
    read_propensities,
)
from fastcomp._data.subgroups import split_by
from fastcomp._data.tables import Columns
from fastcomp._nuisance.cross_fit import Folds, HeldOut, cross_fit
from fastcomp._nuisance.outcomes.user_models import require_estimator
from fastcomp._nuisance.outcomes.weighted_fit import unweighted_findings
from fastcomp._nuisance.population import Population
from fastcomp._nuisance.propensity import PropensityModel
from fastcomp._policy.limit import Bound
from fastcomp._policy.tree.records import FittedTree
from fastcomp._report.evaluation.summary import ESTIMATORS
from fastcomp._runtime.arguments import number_between, one_of, whole_number
from fastcomp._runtime.arrays import Ints
from fastcomp._runtime.cautions import Finding, warn
from fastcomp._runtime.limits import MAX_REPEATS
from fastcomp._runtime.seeds import resolve_seed
from fastcomp._runtime.tasks import default_progress
from fastcomp._simplify import Tree
from fastcomp.inference._evaluate.arguments import read_policies, read_population, read_rates
from fastcomp.inference._evaluate.held_out import AsFitted, Models
from fastcomp.inference._evaluate.policies import Comparison, policy_arms, policy_names, relearned
from fastcomp.inference._evaluate.report import Design, Doubts, report
from fastcomp.inference._evaluate.result import Evaluation
from fastcomp.inference._evaluate.trees import Relearned
from fastcomp.inference._scores import Scores

_FEWEST_REPEATS = 4  # fewer say too little about how far the folds move an estimate
_MOST_REPEATS = 30  # by then the folds' part of the error is under a fifth of it, however large


def _repeat_range(n_repeats: int | None) -> tuple[int, int]:
    """Return the fewest and the most cross-fittings to make."""
    if n_repeats is None:
        return _FEWEST_REPEATS, _MOST_REPEATS
    count = whole_number("n_repeats", n_repeats, 1, MAX_REPEATS)
    return count, count


def _settle_population(
    population: Population, cross_fits: Iterator[HeldOut]
) -> tuple[Population, Iterator[HeldOut]]:
    """Return the population, and all the cross-fittings.

    Every repeat must be about the same patients, so the first few decide who has overlap.
    """
    if population.is_named and not population.by_overlap:
        return population, cross_fits
    first = list(itertools.islice(cross_fits, _FEWEST_REPEATS))
    propensities = np.mean([held["propensities"] for held in first], axis=0)
    settle = those_with_overlap if population.is_named else where_overlap_holds
    return settle(population, propensities), itertools.chain(first, cross_fits)


def _model_findings(analysis: Analysis, propensity_model: Any) -> list[Finding]:
    """Return the reasons why the models may not give the value that the user expects."""
    findings = []
    if propensity_model is not None and analysis.cohort.weights is not None:
        findings += unweighted_findings([propensity_model])
    if analysis.predictions.policy.outcomes.borrowed_effects(analysis.outcome_data):
        findings.append(KNOWN_NOT_EVALUATED)
    return findings


def _held_out_findings(
    analysis: Analysis, held: HeldOut, of_rule: Sequence[Finding]
) -> list[Finding]:
    """Return a caution if means explode once their own patients no longer hold them back."""
    if any(finding.code == "exploding_means" for finding in of_rule):
        return []
    cohort = analysis.cohort
    every_outcome = range(cohort.outcomes.shape[1])
    model = "Fitted to the other folds, the model"
    check = means_check(analysis)
    return list(check.of_means(held["means"], cohort.X, cohort.positions, every_outcome, model))


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `evaluate`, which describes them."""

    population: Any
    subgroups: Any
    benchmark: Any
    compare: Any
    rates: Any
    propensity: Any
    cv: int
    n_repeats: int | None
    method: str
    propensity_model: Any
    clip: float
    random_state: Any
    progress: bool | None


@dataclass(frozen=True)
class Subject:
    """What is judged, and the patients who judge it."""

    tables: dict[str, Columns]  # as they were read
    analysis: Analysis  # whose models are cross-fitted
    doubts: Doubts
    bound: Bound | None  # of the rule's limit, for these patients
    read_tree: Callable[[str, Tree], FittedTree | Ints]  # one of `compare`, after words for it
    stated: bool  # the rule's weights were
    as_fitted: AsFitted | None = None  # if the rule is not to be relearned in each fold
    fold_fits: FoldFits = field(default_factory=dict)  # that another step has made


def _of_a_trial(doubts: Doubts) -> Doubts:
    """Return the doubts without those about clinicians, who chose nobody's arm."""
    about_choices = Trait.ASSUMES_CHOICE | Trait.VOIDS_WEIGHTS
    findings = [x for x in doubts.findings if not has_trait(x.code, about_choices)]
    return doubts._replace(findings=findings, withheld=doubts.withheld and RANDOMISED)


def _check_models(options: Options) -> None:
    one_of("method", options.method, ESTIMATORS)
    if options.propensity_model is not None:
        require_estimator(options.propensity_model, "propensity_model")
        if options.propensity is not None:
            raise ValueError("Known chances need no model. Drop propensity_model, or propensity.")


class Contest(Protocol):
    """Further trees, which are grown for whatever the population is, of which one is reported."""

    def entrants(self, population: Population) -> dict[str, Relearned]: ...

    def reported(self, comparison: Comparison, names: Sequence[str]) -> list[int]:
        """Return the policies that must settle before the repeats can stop."""


def cross_fitted(
    subject: Subject, options: Options, contest: Contest | None = None
) -> tuple[Scores, Comparison, Design, Doubts]:
    """Return the scores, from which every table follows, and what else a report needs."""
    _check_models(options)
    cv = whole_number("cv", options.cv, 2)
    clip = number_between("clip", options.clip, 0, 0.5)
    fewest, most = _repeat_range(options.n_repeats)
    seed = resolve_seed(options.random_state)
    analysis = subject.analysis
    cohort = analysis.cohort
    if cv > cohort.n_units:
        units = "patients" if cohort.groups is None else "groups"
        raise ValueError(f"cv={cv} is more than the {cohort.n_units} {units}. Use fewer folds.")
    inputs = PatientInputs(cohort, subject.tables)
    compared = read_policies(options.compare, inputs, subject.read_tree)
    target = read_population(options.population, inputs)
    subgroup_columns = read_columns("subgroups", options.subgroups, cohort)
    benchmark_columns = read_columns("benchmark", options.benchmark, cohort)
    rates = read_rates(options.rates, cohort.schema.outcomes)
    known = None
    findings = []
    randomised = False
    if options.propensity is not None:
        known = read_propensities(options.propensity, inputs)
        clip = 0.0
        findings = allocation_findings(cohort, known)
        as_allocated = not findings and not cohort.received_barred.any()
        randomised = as_allocated and has_few_strata(known)

    trees = {name: Relearned.within(x, analysis, target) for name, x in relearned(compared).items()}
    start = analysis.penalised_plain.coefficients
    propensity = PropensityModel(analysis.outcome_data, start, options.propensity_model, known)
    models = Models(analysis, propensity, trees, subject.as_fitted, subject.fold_fits)
    threads = analysis.fits_at_once if options.propensity_model is None else 1
    scores: list[Scores] = []
    comparisons = []
    given: list[Any] = []
    with default_progress(options.progress), ExitStack() as running:

        def cross_fits_with(entrants: dict[str, Relearned]) -> Iterator[HeldOut]:
            running.close()
            predict = replace(models, trees=trees | entrants).predict
            made = cross_fit(cohort, predict, Folds(cv, seed, most), threads)
            running.enter_context(closing(made))
            return (held | {"propensities": propensity.stacked(held)} for held in made)

        entrants, supposed = contest.entrants(target) if contest else {}, target.members
        target, cross_fits = _settle_population(target, cross_fits_with(entrants))
        if (
            contest
            and (target.members != supposed).any()
            and (entrants := contest.entrants(target))
        ):
            cross_fits = cross_fits_with(entrants)  # on the same folds, so with the same overlap
        compared |= {name: entrant.tree for name, entrant in entrants.items()}
        names = policy_names(cohort.schema, compared)
        splits = [split_by(cohort, source, target.members) for source in subgroup_columns]
        for held in cross_fits:
            if not scores:
                extrapolated = held.get("extrapolated", np.zeros_like(cohort.outcomes))
                unseen = unseen_findings(target, extrapolated)
            scores.append(models.scores(held, target, clip, options.method))
            given.append([held.get(f"tree {name}", arms) for name, arms in compared.items()])
            comparisons.append(scores[-1].compare(policy_arms(scores[-1], given[-1])))
            comparison = Comparison.repeated(comparisons)
            reported = contest.reported(comparison, names) if contest else slice(None)
            if len(scores) >= fewest and comparison.has_settled(reported):
                break

    findings += [Finding("model_columns", note) for note in propensity.notes]
    grave = _held_out_findings(analysis, held, subject.doubts.findings)
    for name, tree in trees.items():
        grave += tree.findings(name, analysis, target)
    for finding in grave:
        warn(finding)
    findings += grave
    findings += _model_findings(analysis, options.propensity_model)
    design = Design(
        analysis=analysis,
        cv=cv,
        propensities_known=known is not None,
        randomised=randomised,
        compared=compared,
        compared_arms={name: np.array([x[j] for x in given]) for j, name in enumerate(compared)},
        rates=rates,
        stated=subject.stated,
        splits=splits,
        extrapolated=extrapolated,
        unseen=unseen,
        benchmark=benchmark_columns,
        bound=subject.bound,
        as_fitted=subject.as_fitted.kind if subject.as_fitted else "",
    )
    doubts = _of_a_trial(subject.doubts) if randomised and not subject.as_fitted else subject.doubts
    doubts = doubts._replace(findings=[*findings, *doubts.findings])
    return Scores.repeated(scores), comparison, design, doubts


def estimate_values(subject: Subject, options: Options) -> Evaluation:
    return report(*cross_fitted(subject, options))

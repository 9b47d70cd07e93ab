"""Take the manual's steps once, on data that are read once and on folds that they share."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from fastcomp._checks.evaluation import RANDOMISED
from fastcomp._checks.table import Trait, has_trait
from fastcomp._choice.interface import FoldFits
from fastcomp._engine.tree_records import MAX_DEPTH
from fastcomp._nuisance.population import Population
from fastcomp._policy.tree.records import FittedTree
from fastcomp._report.evaluation.values import context_of
from fastcomp._report.result import records
from fastcomp._runtime.arguments import whole_number
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import Finding, listing
from fastcomp._runtime.seeds import resolve_seed
from fastcomp._runtime.tasks import one_bar
from fastcomp._simplify import Tree, simplify, tree_columns
from fastcomp.analysis._columns import Frame
from fastcomp.analysis._methods import settings_table
from fastcomp.analysis._patients import baseline_table, flow_table, outcomes_table
from fastcomp.analysis._result import Report
from fastcomp.analysis._study import Study
from fastcomp.analysis._trees import RESERVED, Depth, Trees, without_entrants
from fastcomp.analysis._units import in_units, unit_factor
from fastcomp.inference import Diagnosis, Evaluation, bootstrap, evaluate
from fastcomp.inference._bootstrap.run import draw_intervals
from fastcomp.inference._diagnose.comparison import compare_models
from fastcomp.inference._diagnose.run import check_rule
from fastcomp.inference._evaluate.policies import Comparison, policy_arms
from fastcomp.inference._evaluate.procedure import Options, Subject, cross_fitted
from fastcomp.inference._evaluate.report import report
from fastcomp.inference._evaluate.run import relearned_rule
from fastcomp.inference._inputs import Applied, apply_rule, check_resampling
from fastcomp.rule import LogitRule


def _defaults(function: Any, *names: str) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    return {name: parameters[name].default for name in names or parameters}


_OF_ESTIMATOR = _defaults(LogitRule)
_OF_EVALUATION = _defaults(evaluate, *(field.name for field in fields(Options)))
_DEFAULTS = {
    **_OF_ESTIMATOR,
    **_OF_EVALUATION,
    **_defaults(evaluate, "sample_weight", "groups"),
    **_defaults(bootstrap, "n_draws"),
    **_defaults(simplify, "depth", "columns", "min_leaf"),
}
_OF_COVARIATES = "utility", "habit", "contraindications", "subgroups", "benchmark", "columns"


def _with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    if "lower_is_better" in options:
        raise TypeError('analyze takes no lower_is_better. Give each outcome "higher" or "lower".')
    if unknown := [name for name in options if name not in _DEFAULTS]:
        known = sorted(set(_DEFAULTS) - {"lower_is_better"})
        raise TypeError(f"analyze has no option {unknown[0]!r}. Use any of {listing(known, 40)}.")
    given = _DEFAULTS | options
    return given | {"random_state": resolve_seed(given["random_state"])}


def _evaluation_options(given: dict[str, Any], frame: Frame) -> Options:
    """Return the options of `evaluate`, with the columns that any of them names."""
    options = Options(**{name: given[name] for name in _OF_EVALUATION})
    population, compare = options.population, options.compare or {}
    if not (isinstance(population, str) and population in ("everyone", "overlap")):
        population = frame.column_or_values("population", population)
    if not isinstance(compare, Mapping):
        raise TypeError('compare must be a dictionary, such as {"guideline": "its column"}.')
    if taken := RESERVED.intersection(compare):
        raise ValueError(
            f"The report's own tree is called {taken.pop()!r}. Rename yours in compare."
        )
    if isinstance(options.propensity, str):
        raise TypeError("propensity needs the chance of every arm: a number or a column for each.")
    compare = {name: frame.column_or_values("compare", x) for name, x in compare.items()}
    return replace(options, population=population, compare=compare, progress=None)


def _diagnosis(applied: Applied, cv: int, fold_fits: FoldFits) -> Diagnosis | None:
    """Return the checks, unless they would only be of clinicians whom nobody asked about."""
    analysis = applied.analysis
    borrows = analysis.predictions.policy.outcomes.borrowed_effects(analysis.outcome_data)
    if not (analysis.settings.asks_about_clinicians or borrows):
        return None
    return check_rule(applied, compare_models(analysis, whole_number("cv", cv, 2), fold_fits))


def _evaluation(
    subject: Subject, options: Options, trees: Trees
) -> tuple[Evaluation, Population, FittedTree | None, list[Depth]]:
    """Return the evaluation with the one tree that it chooses, and the figures behind that."""
    scores, comparison, design, doubts = cross_fitted(subject, options, trees)
    settings = subject.analysis.settings
    if design.randomised and settings.learns_weights and settings.withholds:
        doubts = doubts._replace(withheld=RANDOMISED)  # whatever chance has made the fit show
    tree, judged = None, list(design.compared)
    depths: list[Depth] = []
    if not doubts.withheld:
        tree, depths, design = trees.chosen(comparison.as_reported(scores), design)
    design = without_entrants(design)
    if list(design.compared) != judged:
        comparison = Comparison(
            *scores.compare(policy_arms(scores, [*design.compared_arms.values()]))
        )
    return report(scores, comparison, design, doubts), scores.population, tree, depths


def _findings(value: Evaluation, *others: Any) -> tuple[Finding, ...]:
    """Return the evaluation's findings, and then those of other steps that it does not repeat."""
    context, findings = context_of(value), list(value.findings)
    # The fit's view of overlap gives way to the evaluation's, which is of the right patients.
    known = {"poor_overlap", "noisy_coefficients", *(finding.code for finding in findings)}
    for finding in (x for result in filter(None, others) for x in result.findings):
        of_choices = has_trait(finding.code, Trait.ASSUMES_CHOICE | Trait.VOIDS_WEIGHTS)
        if finding.code not in known and not (context.randomised and of_choices):
            findings.append(finding)
    return tuple(dict.fromkeys(findings))


def analyze(
    frame: Any,
    treatment: str,
    covariates: Any,
    outcomes: Mapping[Any, Any],
    utility: Any = None,
    **options: Any,
) -> Report:
    """Go from a data frame to a report: fit, check, give intervals, simplify and evaluate.

    Parameters
    ----------
    frame : data frame or dict of columns
        One row for each patient.
    treatment : str
        The column with the arm that each patient received.
    covariates : list of str
        The columns that were known when the arm was chosen. Include every confounder.
    outcomes : dict
        Two or more columns, each with "higher" or "lower" for whichever is better. For a censored
        time, give any name with a `Survival` of columns' names. The trade-off prices the first in
        the last, so put a cost last.
    utility : dict, Limit or list of columns, optional
        Stated weights or a limit, as for `LogitRule`. By default the weights are learned from
        clinicians' choices, and are the same for all patients.
    **options
        Any option of `LogitRule` or `evaluate`, `bootstrap`'s `n_draws`, and `simplify`'s
        `columns`, `min_leaf` and `depth`, which here is the greatest to try. `sample_weight`,
        `groups`, `population` and the policies in `compare` may be the names of columns.

    Returns
    -------
    Report
        Print it for the answer, or `save` it as a page.

    Notes
    -----
    The figures are those of `LogitRule`, `diagnose`, `bootstrap`, `simplify` and `evaluate`. With
    stated weights or a limit, clinicians' choices are checked only if you set `habit`. If the
    weights are withheld, the report leads with the best rule at each exchange rate.

    A tree of each depth is grown again in each fold. The shallowest is chosen whose held-out value
    is within a standard error of the best's [1]_, with the best single arm as depth zero. The page
    follows those items of the TARGET [2]_ and PATH [3]_ statements that data can fill.

    References
    ----------
    .. [1] Breiman, Friedman, Olshen and Stone (1984). Classification and Regression Trees.
    .. [2] Cashin, Hansford, Hernán and others (2025). Transparent reporting of observational
       studies emulating a target trial: the TARGET statement. JAMA, doi:10.1001/jama.2025.13350.
    .. [3] Kent, Paulus, van Klaveren and others (2020). The Predictive Approaches to Treatment
       effect Heterogeneity (PATH) statement. Annals of Internal Medicine 172.

    Examples
    --------
    >>> report = fc.analyze(
    ...     fc.study.registry(2000),
    ...     treatment="treatment",
    ...     covariates=["age", "weight", "severity", "egfr", "diabetes"],
    ...     outcomes={"life_years": "higher", "cost": "lower"},
    ...     utility={"life_years": 50_000, "cost": 1},
    ... )
    >>> "severity" in report.tree.columns
    True
    """
    chosen = options | ({} if utility is None else {"utility": utility})
    given, table = _with_defaults(chosen), Frame(frame)
    sampling = {x: table.column_or_values(x, given[x]) for x in ("sample_weight", "groups")}
    data = table.data(treatment, covariates, outcomes)._replace(**sampling)
    for option in _OF_COVARIATES:
        table.require_covariates(option, given[option], data.X.names)
    given["lower_is_better"] = [name for name, entry in outcomes.items() if entry == "lower"]
    of_evaluation = _evaluation_options(given, table)
    resampling = check_resampling(
        "refit", given["n_draws"], given["random_state"], None, None, None
    )
    deepest = whole_number("depth", given["depth"], 0, MAX_DEPTH)
    sources = tree_columns(given["columns"], data.X.names)
    fold_fits: FoldFits = {}
    with serial_blas(), one_bar("analysis", given["progress"]) as step_until:
        step_until(0.05)
        rule = LogitRule(**{name: given[name] for name in _OF_ESTIMATOR}).fit(*data)
        applied = apply_rule(rule, data)
        trees = Trees(applied, deepest, sources, given["min_leaf"])
        step_until(0.2)
        diagnosis = _diagnosis(applied, given["cv"], fold_fits)
        step_until(0.85)
        subject = replace(relearned_rule(applied), fold_fits=fold_fits)
        value, population, tree, depths = _evaluation(subject, of_evaluation, trees)
        step_until(1)
        context = context_of(value)
        draws = None if context.withheld else draw_intervals(applied, resampling)
        rates = records(value.tradeoff) if len(outcomes) == 2 else []
        study = Study(
            treatment=str(treatment),
            fitted=applied.fitted,
            value=in_units(value),
            draws=draws,
            diagnosis=None if context.randomised else diagnosis,
            tree=tree,
            depths=[x._replace(gain=unit_factor(value) * x.gain) for x in depths],
            trees_by_rate=trees.by_rate(context.pricing, rates),
            flow=flow_table(population, len(applied.tables["X"])),
            baseline=baseline_table(population, records(value.balance)),
            outcomes=outcomes_table(population),
            settings=settings_table(given, chosen),
            findings=_findings(value, diagnosis, draws),
        )
    return Report(
        None if context.withheld else rule,
        Tree(tree) if tree else None,
        draws,
        value,
        study.findings,
        study,
    )

"""The value of a rule or a tree as it was fitted, on other patients.

Those patients have outcome and propensity models of their own, with their own levels, gaps and
curves. The rule gives only its arms, its weights and the predictions that are to be checked.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastcomp._checks.fit import data_findings
from fastcomp._checks.patients import same_patients, warn_of_sampling_left_out
from fastcomp._checks.table import warn_of
from fastcomp._checks.withholding import reason_to_withhold
from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Analysis, learn
from fastcomp._data.cohort import Cohort, Schema
from fastcomp._data.contraindications import Named
from fastcomp._data.encoding import Position
from fastcomp._data.fingerprint import Fingerprint
from fastcomp._data.patients import read_for_tree
from fastcomp._data.reading import Coding, UserData, assemble, mentioning, read_cohort, read_tables
from fastcomp._data.tables import Columns
from fastcomp._estimator import Rule, fitted_state
from fastcomp._policy.limit import Bound
from fastcomp._policy.tree.records import FittedTree, Origin, leaf_numbers, leaves
from fastcomp._runtime.arrays import Ints
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import Finding, listing, merged, warn
from fastcomp._runtime.limits import covariance_fits
from fastcomp._simplify import Tree
from fastcomp.inference._evaluate.held_out import AsFitted
from fastcomp.inference._evaluate.procedure import Options, Subject, estimate_values
from fastcomp.inference._evaluate.report import Doubts
from fastcomp.inference._evaluate.result import Evaluation
from fastcomp.rule import LogitRule

# These are about a model that would be saved, or that recommends, and the new patients' is neither.
_NOT_OF_ESTIMATES = "small_cells", "dropped_columns"


def _refuse_own_patients(
    role: str, cohort: Cohort, fingerprint: Fingerprint | None, totals_match: bool
) -> None:
    """Only totals can tell the patients of what was stored without a fingerprint."""
    assert cohort.hashes is not None
    if fingerprint.shares_patients(cohort.hashes) if fingerprint else totals_match:
        raise ValueError(
            f"Some or all of these {len(cohort.X):,} patients are among those that {role} was "
            "learned from, and they would flatter it. Pass only other patients, or use "
            "fastcomp.evaluate with the rule and all of its own."
        )


def _read_afresh(tables: dict[str, Columns], schema: Schema, missing: str) -> Cohort:
    """Return the cohort with a rule's arms, directions and contraindications, and its own codes."""
    barred: Named = ()
    if schema.contraindications:
        names = schema.contraindications.names
        columns = (tuple(Position(schema.encoder.names.index(x)) for x in own) for own in names)
        barred = tuple(zip(schema.arms, columns, strict=True))
    lower_is_better = tuple(map(Position, np.flatnonzero(schema.signs < 0)))
    coding = Coding(lower_is_better, (), barred, caps_wild_values=True, known_arms=schema.arms)
    return read_cohort(tables, missing, coding)


def _new_patients_models(cohort: Cohort, weights: Any, **settings: Any) -> Analysis:
    """Return the default models of these patients, for the weights that are being judged."""
    is_too_large = not covariance_fits(cohort.n_arms, 1 + cohort.X.shape[1], len(weights))
    stated = dict(zip(cohort.schema.outcomes, weights, strict=True))
    models = [
        "linear" if is_too_large and not cohort.follow_up(k) else None for k in range(len(weights))
    ]
    estimator: Rule = LogitRule(stated, outcome_model=models, **settings)
    with mentioning(cohort.dropped_note):
        estimator._settings().check_size(cohort.schema, cohort.size)
        return learn(estimator._model, cohort, estimator._settings().for_size(cohort.size))


def _rule_as_fitted(fitted: FittedRule, cohort: Cohort, n_jobs: int | None) -> AsFitted:
    """Return what the rule says of patients who were read with its schema."""
    warn_of_sampling_left_out(fitted, cohort)
    for finding in cohort.novelties:
        warn(finding)
    policy = fitted.policy
    predictions = policy.predict(fitted.designs(cohort.X), replace(fitted.settings, n_jobs=n_jobs))
    return AsFitted(
        kind="rule",
        recommended=predictions.recommended,
        means=predictions.means * (policy.scales * fitted.schema.signs),
        weights=predictions.weights / policy.scales,
    )


def _origin(tree: FittedTree) -> Origin:
    assert tree.origin is not None  # only a tree that was grown in a fold has none
    return tree.origin


def _tree_as_fitted(tree: FittedTree, X: Any, cohort: Cohort, role: str = "the tree") -> AsFitted:
    """Return what a tree says of these patients. Its predictions are its leaves' means."""
    encoder = tree.schema.encoder
    recorded, n = read_for_tree(X, encoder, tree.used, cohort.positions)
    own_leaves = [leaf for _, leaf in leaves(tree.root)]
    numbers = leaf_numbers(tree.root, encoder, recorded, n)
    origin = _origin(tree)
    sizes = np.bincount(numbers, minlength=len(own_leaves)).tolist()
    sizes_match = sizes == [leaf.patients for leaf in own_leaves]
    _refuse_own_patients(role, cohort, origin.fingerprint, sizes_match)
    return AsFitted(
        kind="tree",
        recommended=tree.arms(recorded, n),
        means=np.array([leaf.outcomes for leaf in own_leaves])[numbers],
        weights=np.tile(origin.weights, (n, 1)),
    )


def _compared_tree(data: UserData, cohort: Cohort, role: str, tree: Tree) -> Ints:
    """Return the arms that a tree in `compare` gives, as positions among the cohort's."""
    arms, own_arms = cohort.schema.arms, tree._fitted.schema.arms
    if set(arms) != set(own_arms):
        raise ValueError(
            f"{role} has the arms {listing(own_arms)}, but these patients had {listing(arms)}. "
            "Use a tree for the same arms."
        )
    places = np.array([arms.index(arm) for arm in own_arms])
    with suppress(ValueError):  # the data need only have the columns that it asks about
        schema, missing = tree._fitted.schema, _origin(tree._fitted).missing
        own = _read_afresh(read_tables(data, schema), schema, missing)
        cohort = replace(cohort, hashes=own.hashes)
    return places[_tree_as_fitted(tree._fitted, data.X, cohort, role).recommended]


def _subject(
    data: UserData,
    tables: dict[str, Columns],
    analysis: Analysis,
    as_fitted: AsFitted,
    bound: Bound | None,
    withheld: Finding | None,
    stated: bool,
) -> Subject:
    """Return what is to be judged, and warn of any doubt about the new patients' data."""
    cohort = analysis.cohort
    findings = merged(x for x in data_findings(analysis) if x.code not in _NOT_OF_ESTIMATES)
    warn_of(findings)
    if bound and bound.of_standard_care:
        bound = Bound.at_standard_care(
            bound.outcome, analysis.outcome_data, analysis.predictions.means
        )
    read_tree = partial(_compared_tree, data, cohort)
    doubts = Doubts(findings, (), withheld)
    return Subject(tables, analysis, doubts, bound, read_tree, stated, as_fitted)


def _fitted_rule(rule: Rule, data: UserData, n_jobs: int | None) -> Subject:
    fitted = fitted_state(rule)
    settings = fitted.settings
    n_jobs = rule.n_jobs if n_jobs is None else n_jobs
    tables = read_tables(data, fitted.schema)
    cohort = _read_afresh(tables, fitted.schema, settings.missing)
    encoder = replace(fitted.schema.encoder, required=cohort.schema.encoder.required)
    as_rule_reads = assemble(tables, settings.missing, replace(fitted.schema, encoder=encoder))
    totals_match = same_patients(fitted, as_rule_reads)
    _refuse_own_patients("the rule", cohort, fitted.training.fingerprint, totals_match)
    as_fitted = _rule_as_fitted(fitted, as_rule_reads, n_jobs)
    weights = fitted.utility_weights
    analysis = _new_patients_models(cohort, weights, backend=settings.backend, n_jobs=n_jobs)
    withheld = reason_to_withhold(fitted.findings, settings)
    bound, stated = fitted.training.bound, bool(settings.stated)
    return _subject(data, tables, analysis, as_fitted, bound, withheld, stated)


def _fitted_tree(tree: FittedTree, data: UserData, n_jobs: int | None) -> Subject:
    origin = _origin(tree)
    tables = read_tables(data, tree.schema)
    cohort = _read_afresh(tables, tree.schema, origin.missing)
    as_fitted = _tree_as_fitted(tree, data.X, cohort)
    analysis = _new_patients_models(cohort, origin.weights, n_jobs=n_jobs)
    return _subject(data, tables, analysis, as_fitted, tree.bound, origin.withheld, origin.stated)


def validate(
    rule: Rule | Tree,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    population: Any = None,
    subgroups: Any = None,
    benchmark: Any = None,
    compare: Any = None,
    rates: Any = None,
    propensity: Any = None,
    cv: int = 5,
    n_repeats: int | None = None,
    method: str = "dr",
    propensity_model: Any = None,
    clip: float = 0.01,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Estimate how other patients would fare under a rule or a tree, as it was fitted.

    This is external validation [1]_. Nothing about the rule is relearned, so the figures are those
    of the very rule that `predict` applies. For the patients that it was fitted on, use `evaluate`.

    Parameters
    ----------
    rule : CompositeRule, LogitRule or Tree
        A fitted rule, or a tree. Either may have been loaded from a file.
    X, treatment, outcomes
        The other patients, with the rule's columns, arms and outcomes. A tree needs all of its
        rule's columns too, for they adjust for confounding.
    sample_weight, groups : (n,) array, optional
        Those of these patients. Either estimator takes them here.
    population, subgroups, benchmark
        As in `evaluate`.
    compare : dict, optional
        More policies, by name: each a `Tree`, which is applied as it was fitted, or an array of
        each patient's arm. None may have been learned from these patients.
    rates, propensity, cv, n_repeats, method, propensity_model, clip, random_state, n_jobs, progress
        As in `evaluate`.

    Returns
    -------
    Evaluation
        As from `evaluate`, with the rule or the tree as the policy "learned rule". Its
        `calibration` sets the gains that the rule predicts beside those that these patients had.

    Raises
    ------
    ValueError
        If these are the patients that it was fitted on, or a large part of them. A rule keeps no
        rows, so it can miss a small part, or patients whose values have changed.

    Notes
    -----
    The estimator is that of `evaluate`. Its outcome models and propensities are the default ones,
    cross-fitted on these patients alone, so that a rule which predicts them badly does not bias its
    own value. The composite has the rule's weights. The policies for one outcome, and `tradeoff`,
    come from the rule's predictions as they were fitted.

    A tree's predictions are the expected outcomes in its leaves. Its composite has the mean weights
    of its rule's patients.

    References
    ----------
    .. [1] Steyerberg and Harrell (2016). Prediction models need appropriate internal,
       internal-external, and external validation. Journal of Clinical Epidemiology 69.

    Examples
    --------
    >>> here, there = (fc.study.logit_clinicians(1000, random_state=seed).data for seed in (0, 1))
    >>> value = fc.validate(fc.LogitRule().fit(*here), *there)
    >>> bool(value.interval("gain")[0][0] > 0)
    True
    """
    options = Options(
        population=population,
        subgroups=subgroups,
        benchmark=benchmark,
        compare=compare,
        rates=rates,
        propensity=propensity,
        cv=cv,
        n_repeats=n_repeats,
        method=method,
        propensity_model=propensity_model,
        clip=clip,
        random_state=random_state,
        progress=progress,
    )
    data = UserData(X, treatment, outcomes, sample_weight, groups)
    with serial_blas():
        if isinstance(rule, Tree):
            return estimate_values(_fitted_tree(rule._fitted, data, n_jobs), options)
        return estimate_values(_fitted_rule(rule, data, n_jobs), options)

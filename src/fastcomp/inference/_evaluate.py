"""The held-out value of the learned rule, and of simpler policies."""

from __future__ import annotations

from contextlib import closing
from typing import Any

from fastcomp._data.reading import UserData
from fastcomp._estimator import Rule
from fastcomp._outcomes.user_models import require_estimator
from fastcomp._outcomes.weighted_fit import unweighted_findings
from fastcomp._runtime.arguments import number_between, one_of, whole_number
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.limits import MAX_REPEATS
from fastcomp._runtime.seeds import resolve_seed
from fastcomp._runtime.tasks import progress_bar
from fastcomp._tree.records import FittedTree
from fastcomp.inference._compared import (
    allocation_doubts,
    has_few_strata,
    read_policies,
    read_propensities,
)
from fastcomp.inference._cross_fit import CrossFitter
from fastcomp.inference._evaluation import ESTIMATORS, Evaluation
from fastcomp.inference._evaluation_parts import report, skew_notes
from fastcomp.inference._inputs import apply_rule, cautions
from fastcomp.inference._policy_values import Repeats, Scorer

_REPEATS = 4, 30  # the fewest and the most, by default
_SEED_SHARE = 0.2  # of a standard error, by which another seed may move an estimate
_FROM_THE_COHORT = (
    "The rule uses known effects, but these figures come from the cohort's own outcomes, and so "
    "assume no confounding. If the cohort is confounded, they can make a good rule look bad."
)


def _how(fitter: CrossFitter, repeats: Repeats, clip: float) -> str:
    chances = "The chances of each arm were given."
    if fitter.known is None:
        chances = (
            f"Propensities of {round(repeats.mean.n_clipped)} of {len(fitter.analysis.cohort.X)} "
            f"patients were clipped to [{clip:g}, {1 - clip:g}]."
        )
    trees = " Trees were relearned within each fold." if fitter.trees else ""
    return (
        f"{fitter.cv} folds, drawn {len(repeats)} time{'s' * (len(repeats) > 1)}. {chances}{trees} "
        "The composite takes the rule's weights as given."
    )


def evaluate(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    compare: Any = None,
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
    """Estimate how patients would fare under the rule, and under simpler policies.

    The rule is relearned without each fold of the patients, and judged on that fold. Every policy's
    composite uses the weights of `rule`, and takes them as known.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The patients to evaluate it on.
    sample_weight : (n,) array, optional
        As it was given to `LogitRule.fit`.
    groups : (n,) array, optional
        Rows that share a label stay in one fold, and count as one unit in standard errors. Either
        estimator takes them here.
    compare : dict, optional
        More policies, by name. A `Tree` of this rule is relearned within each fold, with its depth
        and allowed columns. An array of each patient's arm, such as a guideline's, is taken as
        fixed, so it must not have been learned from these patients.
    propensity : dict or (n, arms) array, optional
        The known chances of each arm, as in a randomised trial: by arm, or with a column for each
        in the order of `rule.arms_`. They are not clipped.
    cv : int, default 5
        The number of folds.
    n_repeats : int, optional
        How many times to draw new folds and average. By default it is from 4 to 30: enough that
        another seed would move each estimate by about a fifth of its standard error at most.
    method : {"dr", "ipw"}, default "dr"
        Doubly robust estimation, or inverse probability weighting alone.
    propensity_model : classifier, optional
        A model of the arm received. The default is a mixture of logistic models.
    clip : float, default 0.01
        Propensities are kept between this and one minus this.
    random_state : int, Generator or None, default 0
        The seed.
    n_jobs : int, optional
        The number of threads, which never changes the result. The default is the rule's.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal or in a
        notebook.

    Returns
    -------
    Evaluation
        Each policy's mean outcomes and gain, paired differences, the trade-off curve, average
        effects, balance, and sensitivity to a hidden confounder.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(1000).data
    >>> value = fc.evaluate(fc.LogitRule().fit(*data), *data)
    >>> value.policies[0], bool(value.interval("gain")[0][0] > 0)
    ('learned rule', True)
    """
    one_of("method", method, ESTIMATORS)
    cv, clip = whole_number("cv", cv, 2), number_between("clip", clip, 0, 0.5)
    least, most = (
        _REPEATS
        if n_repeats is None
        else [whole_number("n_repeats", n_repeats, 1, MAX_REPEATS)] * 2
    )
    if propensity_model is not None:
        require_estimator(propensity_model, "propensity_model")
        if propensity is not None:
            raise ValueError("Known chances need no model. Drop propensity_model, or propensity.")
    with serial_blas():
        analysis = apply_rule(rule, UserData(X, treatment, outcomes, sample_weight, groups), n_jobs)
        cohort, seed = analysis.cohort, resolve_seed(random_state)
        if cv > cohort.n_units:
            units = "patients" if groups is None else "groups"
            raise ValueError(f"cv={cv} is more than the {cohort.n_units} {units}. Use fewer folds.")
        policies, known = read_policies(compare, cohort, treatment, rule._fitted.fingerprint), None
        if propensity is not None:
            known, clip = read_propensities(propensity, cohort, treatment), 0.0
        trees = tuple(each for each in policies.values() if isinstance(each, FittedTree))
        fixed = tuple(None if isinstance(each, FittedTree) else each for each in policies.values())
        fitter = CrossFitter(analysis, cv, propensity_model, known, trees)
        scorer, repeats = Scorer(analysis, method, clip, fixed), Repeats()
        with (
            progress_bar(cv * most, "folds, at most", progress) as advance,
            closing(fitter.repeat(seed, most, advance)) as cross_fits,
        ):
            for held in cross_fits:
                repeats.add(scorer(held))
                if len(repeats) >= least and repeats.settled(scorer.layout.named - 1, _SEED_SHARE):
                    break
        doubts = [held.note] if held.note else []
        randomised = False
        if known is not None:
            misfits = allocation_doubts(cohort, known)
            randomised = has_few_strata(known) and not misfits
            doubts += misfits
        if propensity_model is not None and cohort.weights is not None:
            doubts += [each.message for each in unweighted_findings([propensity_model])]
        if analysis.predictions.policy.outcomes.borrowed_effects(analysis.outcome_data):
            doubts.append(_FROM_THE_COHORT)
        doubts += skew_notes(cohort) + cautions(rule._fitted, analysis)
        notes = [_how(fitter, repeats, clip), *(f"Caution: {doubt}" for doubt in doubts)]
        return report(scorer, repeats, list(policies), randomised, notes)

"""When to doubt a rule."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from fastcomp._checks.fit import rule_figures
from fastcomp._checks.table import Trait, has_trait
from fastcomp._choice.interface import Analysis, Figure, other_grounds_message
from fastcomp._data.reading import UserData
from fastcomp._estimator import Rule
from fastcomp._nuisance.outcomes.models import BorrowedEffect
from fastcomp._report.diagnosis import (
    COHORTS_OWN,
    HELD_OUT,
    KNOWN,
    PLAIN,
    STATED_PVALUE,
    Verdict,
    describe_diagnosis,
)
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import STATE_THEM, Finding, merged, p_is, readable
from fastcomp._runtime.evidence import SIGNIFICANT
from fastcomp._runtime.limits import covariance_fits
from fastcomp._runtime.tasks import default_progress
from fastcomp.inference._diagnose.comparison import Comparison, compare_models
from fastcomp.inference._diagnose.result import Diagnosis
from fastcomp.inference._inputs import Applied, apply_rule

Checks = Iterator[Finding | tuple[str, Figure]]  # cautions, and figures with their names

_STATE_THE_WEIGHTS = Finding(
    "weights_unidentified", f"The weights are not identified. Instead {STATE_THEM}."
)


def _no_model_fits(analysis: Analysis) -> Finding:
    """Return the caution that the propensity model beats every choice model."""
    message = (
        "No model of the outcomes explains clinicians' choices: on held-out patients, a "
        "propensity model that knows nothing of the outcomes predicts them significantly better. "
    )
    if not analysis.settings.learns_weights:
        given = "stated its weights" if analysis.settings.stated else "set a limit"
        message += f"The rule does not rest on their choices, because you {given}."
    else:
        message += (
            "Changing only the estimator will not help. If sites or years have habits, or the "
            f"effects are noisy, mend that and run diagnose again. Otherwise {STATE_THEM}, and "
            "judge that rule with evaluate."
        )
    return Finding("no_model_fits", message)


def _stands(comparison: Comparison, fit: Analysis) -> bool:
    """Return whether a choice model passes its own checks, and the propensity model's challenge.

    Noisy effects predict choices badly even under the right model. So a model that the propensity
    model beats still stands if it passes a test that allows for that noise.
    """
    if comparison.beats(PLAIN, fit.choice.label):
        test = fit.choice.other_grounds(fit)
        if test is None or test.pvalue < SIGNIFICANT:
            return False
    findings = fit.choice.findings(fit) if fit.settings.learns_weights else []
    return not any(has_trait(finding.code, Trait.VOIDS_WEIGHTS) for finding in findings)


def _better_model(rival: Analysis, analysis: Analysis) -> Finding:
    """Return the caution that another choice model predicts better than the rule's own."""
    at_stake = "these weights may be biased"
    if not analysis.settings.learns_weights:
        at_stake = "the figures about clinicians may be biased, though not the rule"
    message = (
        f"On held-out patients the {rival.choice.label} predicts clinicians' choices significantly "
        f"better than the {analysis.choice.label}, so {at_stake}. Use {rival.choice.estimator}."
    )
    return Finding(rival.choice.code, message)


def _other_grounds_checks(analysis: Analysis, fit: Analysis, own_is_best: bool) -> Checks:
    """Test whether choices depend on something that a choice model, fitted as `fit`, leaves out."""
    test = fit.choice.other_grounds(fit)
    if test is None:
        return
    meaning = f"if small, the {fit.choice.label} leaves out a reason for choosing"
    if not test.has_power:
        meaning = "this test has no power here, for the effects may differ only by noise"
    yield "other grounds p-value", Figure(test.pvalue, meaning)
    # The test is of that model, so it says nothing against the rule's own if that fits best.
    relevant = fit is analysis or not own_is_best
    if test.pvalue < SIGNIFICANT and relevant and analysis.settings.learns_weights:
        message = other_grounds_message(test.pvalue)
        if not fit.predictions.policy.constant:
            message += " Weights that differ between patients can have this effect too."
        yield Finding("other_grounds", message)


def _model_checks(comparison: Comparison) -> Checks:
    """Set the rule's choice model against the others, and against the propensity model."""
    analysis, fits = comparison.analysis, comparison.fits
    own = analysis.choice.label
    own_is_best = max(comparison.log_scores, key=comparison.loglik) == own
    meaning = "how well it predicts the arms of patients that it was not fitted on"
    for label in comparison.log_scores:
        yield HELD_OUT + label, Figure(comparison.loglik(label), meaning)
    if comparison.plain_is_best and not any(_stands(comparison, fit) for fit in fits.values()):
        yield _no_model_fits(analysis)
    for label, fit in fits.items():
        # A model can win by imitating the propensity model, and then does not stand.
        if comparison.beats(label, own) and _stands(comparison, fit):
            yield _better_model(fit, analysis)
        yield from _other_grounds_checks(analysis, fit, own_is_best)
    if why := comparison.failures.get(own):
        yield Finding(
            "unconverged",
            f"The {own} is missing from the comparison, because it could not be refitted to four "
            f"fifths of the patients. {why}",
        )


def _stated_checks(analysis: Analysis) -> Checks:
    """Test whether clinicians use the weights that the user stated, if any were."""
    if not (analysis.settings.stated and covariance_fits(*analysis.model_size)):
        return
    pvalue = analysis.choice.stated_pvalue(analysis)
    yield STATED_PVALUE, Figure(pvalue, "if small, clinicians do not use the stated weights")
    if pvalue < SIGNIFICANT:
        yield Finding(
            "stated_weights_differ",
            f"Clinicians' choices are not compatible with the stated weights ({p_is(pvalue)}). The "
            "rule is still the best for those weights. To learn the clinicians' own, fit "
            'utility="constant".',
        )


def _borrowed_checks(borrowed: Sequence[BorrowedEffect]) -> Checks:
    """Set each known effect against the cohort's own, with Bonferroni's correction."""
    cases = []
    for effect in borrowed:
        known, own = effect.stated[0], effect.own[0]
        yield KNOWN + effect.label, Figure(known, "the effect that the rule uses")
        yield COHORTS_OWN + effect.label, Figure(own, "what these patients alone would give")
        if effect.pvalue < SIGNIFICANT / len(borrowed):
            cases.append(f"the {effect.label} is {readable(own)} here, against {readable(known)}")
    if cases:
        yield Finding(
            "known_effect_doubtful",
            f"The cohort disagrees with a known effect: {'; '.join(cases)}. Check that known names "
            "the arms in the right order. If it does, the cohort is probably confounded, or the "
            "trial's patients differ: the rule uses the known effect, but distrust the cohort's "
            "other effects and evaluate's figures.",
        )


def _that_apply(of_fit: Sequence[Finding], own: list[Finding], chosen: bool) -> list[Finding]:
    """Return one finding for each code, without those whose advice the comparison has overtaken."""
    repeated = {x.code for x in of_fit if has_trait(x.code, Trait.ASSUMES_CHOICE)}
    findings = merged([*of_fit, *(finding for finding in own if finding.code not in repeated)])
    if any(finding.code == "no_model_fits" for finding in findings):
        overtaken = {"logit_model_better", "paper_model_better", "stated_weights_differ"}
        findings = [finding for finding in findings if finding.code not in overtaken]
    if chosen:
        return findings
    return [
        _STATE_THE_WEIGHTS if finding.code == _STATE_THE_WEIGHTS.code else finding
        for finding in findings
        if not has_trait(finding.code, Trait.ASSUMES_CHOICE)
    ]


def check_rule(applied: Applied, comparison: Comparison) -> Diagnosis:
    """Return `diagnose`'s result, for data that have been read."""
    analysis, withheld = applied.analysis, applied.withheld
    borrowed = analysis.predictions.policy.outcomes.borrowed_effects(analysis.outcome_data)
    checks = [
        *_model_checks(comparison),
        *_stated_checks(analysis),
        *_borrowed_checks(borrowed),
    ]
    figures = rule_figures(analysis, withheld)
    learns = analysis.settings.learns_weights
    verdict = Verdict(comparison.anyone_chose, comparison.plain_is_best, learns)
    of_fit = [*applied.findings, *filter(None, [withheld])]
    figures |= dict(check for check in checks if isinstance(check, tuple))
    own = [check for check in checks if isinstance(check, Finding)]
    findings = tuple(_that_apply(of_fit, own, verdict.chosen))
    described = describe_diagnosis(findings, figures, borrowed, verdict)
    values = {name: float(figure.value) for name, figure in figures.items()}
    meanings = {name: figure.meaning for name, figure in figures.items()}
    return Diagnosis(findings, values, meanings, withheld, described)


def diagnose(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    progress: bool | None = None,
) -> Diagnosis:
    """Check a rule's assumptions, and say in plain words what fails and what to do next.

    It compares the paper's model, the logit model and a propensity model by five-fold
    held-out log-likelihood. It tests whether choices depend on anything besides the outcomes and
    the habit, and whether they are compatible with any stated weights.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The patients to check it on.
    sample_weight, groups : (n,) array, optional
        As they were given to `LogitRule.fit`.
    progress : bool, optional
        Whether to show progress bars. By default a long run shows them on a terminal or in a
        notebook.

    Returns
    -------
    Diagnosis
        The findings, and the figures behind them.

    Notes
    -----
    Tests are two-sided, at the 5% level. Models are
    compared by the paired differences in their cross-validated log scores [1]_. The test for other
    grounds is a test of over-identifying restrictions [2]_: a plain logit's slopes must be a
    weighted sum of the effects' slopes. A choice model that the propensity model beats still
    stands if it passes that test, which allows for noise in the effects. Stated weights are tested
    with the statistic or the draws behind the weights' interval, which `bootstrap` describes.

    References
    ----------
    .. [1] Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using
       leave-one-out cross-validation and WAIC. Statistics and Computing 27.
    .. [2] Hansen (1982). Large sample properties of generalized method of moments estimators.
       Econometrica 50.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(2000, "site").data
    >>> "other_grounds" in fc.diagnose(fc.LogitRule().fit(*data), *data).codes
    True
    >>> "other_grounds" in fc.diagnose(fc.LogitRule(habit=[2]).fit(*data), *data).codes
    False
    """
    with serial_blas(), default_progress(progress):
        applied = apply_rule(rule, UserData(X, treatment, outcomes, sample_weight, groups))
        return check_rule(applied, compare_models(applied.analysis))

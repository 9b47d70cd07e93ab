"""When to doubt a rule."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fastcomp._choice.findings import (
    STATE_THEM,
    check_all,
    other_grounds_message,
)
from fastcomp._choice.interface import Analysis, Checks
from fastcomp._data.reading import UserData
from fastcomp._estimator import Rule
from fastcomp._outcomes.interface import BorrowedEffect
from fastcomp._report.tables import Result, Summary, Table, compose
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import Finding, readable
from fastcomp._runtime.limits import covariance_fits
from fastcomp._runtime.tasks import default_progress
from fastcomp.inference._comparison import Comparison, compare_models
from fastcomp.inference._inputs import apply_rule

_HELD_OUT = "held-out log-likelihood, "
_NOBODY_CHOSE = (
    "There is no clear sign that anything about the patients predicts their arms. So these data do "
    "not show how anybody trades the outcomes, and the weights must be stated. If the arms were "
    "randomised, give evaluate their chances in propensity."
)
_STATE_THE_WEIGHTS = Finding(
    "weights_unidentified",
    f"The data cannot tell the weights, so do not report the estimate. Instead {STATE_THEM}.",
)
# What these say rests on somebody having chosen.
_ABOUT_CHOICES = {
    "stated_weights_differ",
    "other_grounds",
    "no_model_fits",
    "logit_model_better",
    "paper_model_better",
}
_KNOWN, _OWN = "known ", "cohort's "
_PREFIXED_MEANINGS = {
    _HELD_OUT: "how well it predicts the arms of patients that it was not fitted on",
    _KNOWN: "the effect that the rule uses",
    _OWN: "what these patients alone would give",
}
_MEANINGS = {
    "agreement": "share of patients who received the recommended arm",
    "commonest arm": "share who received the commonest arm; agreement should beat it",
    "recommended second arm": "share for whom the rule recommends the second arm",
    "most recommended arm": "share given the arm that the rule recommends most",
    "extreme propensity": "share with almost no chance of some arm",
    "conflicted": "share whose outcomes favour different arms",
    "smallest standardised weight": "near zero, that outcome does not count",
    "accuracy below half": "share whom the model expects to get the worse arm",
    "log-likelihood": "how well this model fits the arms received; higher is better",
    "plain log-likelihood": "how well X alone fits the arms received, with no outcomes",
    "log-likelihood range": "how much the fit changes with the weights; under 2 is flat",
    "other grounds p-value": "if small, the logit model leaves out a reason for choosing",
    "stated weights p-value": "if small, clinicians do not use the stated weights",
}


def _with_ends(values: Sequence[float]) -> str:
    return "{} ({} to {})".format(*map(readable, values))


def _meaning(figure: str) -> str:
    prefixed = (text for prefix, text in _PREFIXED_MEANINGS.items() if figure.startswith(prefix))
    return _MEANINGS.get(figure) or next(prefixed)


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Result):
    """The result of `diagnose`.

    Attributes
    ----------
    findings : tuple
        Reasons for doubt. Each has a stable `code`, and a `message` that says what to do next.
    figures : dict
        The figures behind them, by name. The summary explains each.
    """

    findings: tuple[Finding, ...]
    figures: dict[str, float]
    _borrowed: tuple[BorrowedEffect, ...] = ()
    _chosen: bool = True  # something about the patients predicts their arms

    @property
    def codes(self) -> list[str]:
        """The code of each finding."""
        return [finding.code for finding in self.findings]

    def _table(self) -> Table:
        rows = [(name, value, _meaning(name)) for name, value in self.figures.items()]
        return Table("", ("figure", "value", "meaning"), rows)

    def summary(self) -> Summary:
        table = self._table()
        models = [
            (name.removeprefix(_HELD_OUT), x)
            for name, x, _ in table.rows
            if name.startswith(_HELD_OUT)
        ]
        title = "How well each model predicts the arms of held-out patients; higher is better"
        shown = [name for name in _MEANINGS if self._chosen or not name.endswith("p-value")]
        models.sort(key=lambda row: -row[1])
        parts: list[Table | str] = [
            f"The {models[0][0]} predicts the arms of held-out patients best."
            if self._chosen
            else _NOBODY_CHOSE,
            *([f"Caution: {finding.message}" for finding in self.findings] or ["No finding."]),
            Table(title, ("model", "log-likelihood"), models),
            replace(table, rows=[row for row in table.rows if row[0] in shown]),
        ]
        if self._borrowed:
            rows = [
                (x.label, _with_ends(x.stated), _with_ends(x.own), x.pvalue) for x in self._borrowed
            ]
            title = "Known effects beside the cohort's own, with 95% intervals"
            parts.append(Table(title, ("effect", "known", "in the cohort", "p-value"), rows))
        if (
            self._chosen
            and "stated weights p-value" in self.figures
            and "stated_weights_differ" not in self.codes
        ):
            parts.append(
                "Clinicians' choices are compatible with the stated weights. That is weak support "
                "where the data can tell little about the weights."
            )
        parts.append(
            "No check can show that all confounders were measured."
            if self._chosen
            else "Outside a trial, no check can show that all confounders were measured."
        )
        return compose("Diagnosis", parts)


def _nothing_fits_message(analysis: Analysis) -> str:
    message = (
        "No model of the outcomes explains clinicians' choices: on held-out patients, a plain "
        "model of treatment that knows nothing of the outcomes predicts them clearly better. "
    )
    if analysis.settings.stated:
        return f"{message}The rule does not rest on their choices, because you stated its weights."
    return (
        f"{message}Changing estimator will not help, so do not report these weights. Instead "
        f"{STATE_THEM}, and judge that rule with evaluate. If the effects are noisy, or sites or "
        "years have habits, mend that first."
    )


def _is_sound(fit: Analysis) -> bool:
    return not any(each.code in fit.choice.warned_codes for each in fit.choice.check(fit).findings)


def _nothing_fits(comparison: Comparison, fits: Iterable[Analysis]) -> bool:
    """Noisy effects predict choices badly even under the right model. So a model stands if its
    weights are identified, and it passes a test that allows for that noise."""
    return comparison.plain_is_best and not any(
        (fit.choice.other_grounds(fit) or 0) >= 0.05 and _is_sound(fit) for fit in fits
    )


def _model_checks(analysis: Analysis, comparison: Comparison) -> Checks:
    own, findings = analysis.choice, []
    figures = {_HELD_OUT + label: comparison.loglik(label) for label in comparison.terms}
    best = max(comparison.terms, key=comparison.loglik)
    fits = {
        model: analysis if isinstance(own, model) else model.fit(analysis.cohort, each.for_folds())
        for model, each in comparison.settings.items()
    }
    nothing_fits = _nothing_fits(comparison, fits.values())
    for model, settings in comparison.settings.items():
        fit = fits[model]
        # A model can win by imitating the plain one, and its own checks then say so.
        if comparison.clearly_beats(model.label, own.label) and not nothing_fits and _is_sound(fit):
            message = (
                f"On held-out patients the {model.label} predicts clinicians' choices clearly "
                f"better than the {own.label}, so these weights may be biased. Use "
                f"{model.estimator}."
            )
            findings.append(Finding(model.code, message))
        if (pvalue := fit.choice.other_grounds(fit)) is not None:
            figures["other grounds p-value"] = pvalue
            # The test is of that model, so it says nothing against another that fits best.
            relevant = fit is analysis or best != own.label
            if pvalue < 0.05 and relevant and not settings.stated:
                message = other_grounds_message(pvalue)
                if not fit.predictions.policy.constant:
                    message += " Weights that differ between patients can have this effect too."
                findings.append(Finding("other_grounds", message))
    if nothing_fits:
        findings.insert(0, Finding("no_model_fits", _nothing_fits_message(analysis)))
    if why := comparison.failures.get(type(own)):
        message = (
            f"The {own.label} is missing from the comparison, because it could not be refitted to "
            f"four fifths of the patients. {why}"
        )
        findings.append(Finding("model_not_compared", message))
    return Checks(findings, figures)


def _stated_checks(analysis: Analysis) -> Checks:
    pvalue = analysis.choice.stated_pvalue(analysis)
    message = (
        f"Clinicians' choices are not compatible with the stated weights (p = {pvalue:.2g}). The "
        "rule is still the best for those weights. To learn the clinicians' own, fit "
        'utility="constant".'
    )
    findings = [Finding("stated_weights_differ", message)] if pvalue < 0.05 else []
    return Checks(findings, {"stated weights p-value": pvalue})


def _borrowed_checks(borrowed: Sequence[BorrowedEffect]) -> Checks:
    figures: dict[str, float] = {}
    cases = []
    for each in borrowed:
        figures |= {_KNOWN + each.label: each.stated[0], _OWN + each.label: each.own[0]}
        if each.pvalue < 0.05 / len(borrowed):
            cases.append(
                f"the {each.label} is {readable(each.own[0])} here, against "
                f"{readable(each.stated[0])}"
            )
    message = (
        f"The cohort disagrees with a known effect: {'; '.join(cases)}. Check that known names the "
        "arms in the right order. If it does, the cohort is probably confounded, or the trial's "
        "patients differ: the rule uses the known effect, but distrust the cohort's other effects "
        "and evaluate's figures."
    )
    return Checks([Finding("known_effect_differs", message)] if cases else [], figures)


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

    It compares the paper's model, the logit model and a plain model of treatment by five-fold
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

    Examples
    --------
    >>> data = fc.study.logit_clinicians(2000, "site").data
    >>> "other_grounds" in fc.diagnose(fc.LogitRule().fit(*data), *data).codes
    True
    >>> "other_grounds" in fc.diagnose(fc.LogitRule(habit=[2]).fit(*data), *data).codes
    False
    """
    with serial_blas(), default_progress(progress):
        analysis = apply_rule(rule, UserData(X, treatment, outcomes, sample_weight, groups))
        comparison = compare_models(analysis)
        own, compared = check_all(analysis), _model_checks(analysis, comparison)
        if any(finding.code == "no_model_fits" for finding in compared.findings):
            redirecting = {model.code for model in comparison.settings}
            own = own._replace(findings=[x for x in own.findings if x.code not in redirecting])
        parts = [own, compared]
        if analysis.settings.stated and covariance_fits(*analysis.model_size):
            parts.append(_stated_checks(analysis))
        borrowed = analysis.predictions.policy.outcomes.borrowed_effects(analysis.outcome_data)
        parts.append(_borrowed_checks(borrowed))
    findings, figures = list(parts[0].findings), dict(parts[0].figures)
    for part in parts[1:]:
        findings += [new for new in part.findings if all(new.code != old.code for old in findings)]
        figures |= part.figures
    if not (chosen := comparison.anyone_chose):
        findings = [
            _STATE_THE_WEIGHTS if finding.code == _STATE_THE_WEIGHTS.code else finding
            for finding in findings
            if finding.code not in _ABOUT_CHOICES
        ]
    return Diagnosis(tuple(findings), figures, tuple(borrowed), chosen)

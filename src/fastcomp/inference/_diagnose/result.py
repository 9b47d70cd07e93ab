"""The result of `diagnose`."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fastcomp._outcomes.interface import BorrowedEffect
from fastcomp._report.tables import Result, Summary, Table, compose
from fastcomp._runtime.cautions import Finding, pvalue_text, with_ends

# How the names of some figures start. These have tables of their own in the summary.
HELD_OUT = "held-out log-likelihood, "
KNOWN = "known "
COHORTS_OWN = "cohort's "
STATED_PVALUE = "stated weights p-value"

_STATED_STAND = (
    "The test does not reject the stated weights. That does not show that clinicians use them, for "
    "where the data cannot tell the weights it rejects none. To see the range that their choices "
    'allow, fit utility="constant" and run bootstrap.'
)
_STATED_UNTESTED = (
    "The test of the stated weights gives no verdict, because it rests on a model of clinicians' "
    "choices that does not fit."
)
_PLAIN_UNDECIDED = (
    "Its lead is clear, but noisy effects predict choices badly even under the right model. So "
    "these data neither reject every model of how clinicians choose, nor show that one fits."
)
_HELD_TO_WEIGHTS = (
    "The other models were held to the rule's weights, which clinicians may not share."
)
_NOBODY_CHOSE = (
    "There is no strong evidence that anything about the patients predicts their arms. So these "
    "data do not show how anybody trades the outcomes, and the weights must be stated. If the arms "
    "were randomised, give evaluate their chances in propensity."
)


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Result):
    """The result of `diagnose`.

    Attributes
    ----------
    findings : tuple
        Reasons for doubt. Each has a stable `code`, and a `message` that says what to do next.
    figures : dict
        The figures behind them, by name. The summary explains each.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(3000, "site").data  # the habit follows a covariate
    >>> diagnosis = fc.diagnose(fc.LogitRule().fit(*data), *data)
    >>> "other_grounds" in diagnosis.codes
    True
    """

    findings: tuple[Finding, ...]
    figures: dict[str, float]
    _meanings: dict[str, str]  # of each figure
    _borrowed: tuple[BorrowedEffect, ...]
    _chosen: bool  # something about the patients predicts their arms
    _plain_is_best: bool  # the plain model clearly beats every choice model
    _learns_weights: bool

    @property
    def codes(self) -> list[str]:
        """The code of each finding."""
        return [finding.code for finding in self.findings]

    def _table(self) -> Table:
        rows = [(name, value, self._meanings[name]) for name, value in self.figures.items()]
        return Table("", ("figure", "value", "meaning"), rows)

    def _models_table(self) -> Table:
        """Return each model's held-out log-likelihood, with the best first."""
        rows = [
            (name.removeprefix(HELD_OUT), value)
            for name, value in self.figures.items()
            if name.startswith(HELD_OUT)
        ]
        rows.sort(key=lambda row: -row[1])
        title = "How well each model predicts the arms of held-out patients; higher is better"
        return Table(title, ("model", "log-likelihood"), rows)

    def _other_figures_table(self) -> Table:
        """Return the figures that have no table of their own. Tests of choices need a chooser."""
        table = self._table()
        rows = []
        for name, value, meaning in table.rows:
            if name.endswith("p-value"):
                if self._chosen:
                    rows.append((name, pvalue_text(value), meaning))
            elif not name.startswith((HELD_OUT, KNOWN, COHORTS_OWN)):
                rows.append((name, value, meaning))
        return replace(table, rows=rows)

    def _borrowed_table(self) -> Table:
        rows = [
            (
                effect.label,
                with_ends(*effect.stated),
                with_ends(*effect.own),
                pvalue_text(effect.pvalue),
            )
            for effect in self._borrowed
        ]
        title = "Known effects beside the cohort's own, with 95% intervals"
        return Table(title, ("effect", "known", "in the cohort", "p-value"), rows)

    def summary(self) -> Summary:
        models = self._models_table()
        opening = _NOBODY_CHOSE
        closing = "Outside a trial, no check can show that all confounders were measured."
        if self._chosen:
            opening = f"The {models.rows[0][0]} predicts the arms of held-out patients best."
            if self._plain_is_best and not self._learns_weights:
                opening += f" {_HELD_TO_WEIGHTS}"
            elif self._plain_is_best and "no_model_fits" not in self.codes:
                opening += f" {_PLAIN_UNDECIDED}"
            closing = "No check can show that all confounders were measured."
        cautions = [f"Caution: {finding.message}" for finding in self.findings] or ["No finding."]
        parts: list[Table | str] = [opening, *cautions, models, self._other_figures_table()]
        if self._borrowed:
            parts.append(self._borrowed_table())
        stated_tested = self._chosen and STATED_PVALUE in self.figures
        if stated_tested and "stated_weights_differ" not in self.codes:
            parts.append(_STATED_UNTESTED if "no_model_fits" in self.codes else _STATED_STAND)
        return compose("Diagnosis", [*parts, closing])

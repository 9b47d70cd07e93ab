"""An evaluation's tables as a reader wants them, and what each of them shows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcomp._report.blocks import Record, Table
from fastcomp._report.evaluation.values import GAIN, PolicyValues, Ranking
from fastcomp._report.evaluation.verdicts import weighted_sum
from fastcomp._runtime.arrays import without_noise
from fastcomp._runtime.cautions import p_is, pvalue_text, readable, series, with_ends
from fastcomp._runtime.evidence import SIGNIFICANT, STRONG, standard_errors_needed

_SMALLEST_PLAIN_ERROR = 1e-6  # a smaller standard error is printed with an exponent
# A larger standardised difference makes regression adjustment untrustworthy (Rubin's guideline,
# as in Stuart, Statistical Science 25, 2010).
_IMBALANCED = 0.25


def _with_error(estimate: float, error: float) -> str:
    """Return "estimate (error)", both rounded to the place of the error's second figure."""
    if np.isnan(estimate):
        return "unknown"
    if np.isinf(error):
        return f"{estimate:.4g} (unbounded)"
    if not error > _SMALLEST_PLAIN_ERROR:
        return f"{estimate:.4g} ({error:.2g})"
    places = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{estimate:,.{places}f} ({error:,.{places}f})"


def policies_table(value: PolicyValues) -> Table:
    """Return the main table as a reader wants it, with each standard error in brackets."""
    headers = ["policy"]
    for name, sign in zip(value.outcome_names, value._context.signs, strict=True):
        headers.append(f"{name} ({'higher' if sign > 0 else 'lower'} is better)")
    title = "Means under each policy, with standard errors."
    estimates = without_noise(value.outcomes, value._context.stds[:-1])
    errors = without_noise(value.outcomes_se, value._context.stds[:-1])
    has_composite = not value._context.withheld
    if has_composite:
        title += f" The composite is {weighted_sum(value)}, and the gain is over standard care."
        headers += ["composite", "gain"]
        composites = without_noise(value.value, value._context.stds[-1])
        composite_errors = without_noise(value.value_se, value._context.stds[-1])
        estimates = np.column_stack([estimates, composites, value.gain])
        errors = np.column_stack([errors, composite_errors, value.gain_se])
    rows: list[list[Any]] = [
        [policy, *map(_with_error, own_estimates, own_errors)]
        for policy, own_estimates, own_errors in zip(value.policies, estimates, errors, strict=True)
        if has_composite or not np.isnan(own_estimates).all()
    ]
    if has_composite and not np.isnan(value.gain_percent).all():
        headers.append("gain %")
        for row, percent in zip(rows, value.gain_percent.round(1), strict=True):
            row.append(percent)
    return Table(title, headers, rows)


def _ratio_text(row: Record) -> str:
    """Return a risk ratio, with the value that counts as the event unless that is 1."""
    if np.isnan(event := row.get("ratio of", np.nan)):
        return ""
    ratio = with_ends(row["risk ratio"], row["ratio low"], row["ratio high"])
    return ratio if event == 1 else f"{ratio} for {row['outcome']} = {event + 0.0:g}"


def _with_ratios(table: Table, headers: Sequence[str], lines: list[tuple[Any, ...]]) -> Table:
    """Return these lines for a table's rows, with a column of risk ratios if there are any."""
    ratios = [_ratio_text(row) for row in table.records]
    if not any(ratios):
        return Table(table.title, headers, lines)
    rows = [(*line, ratio) for line, ratio in zip(lines, ratios, strict=True)]
    title = (
        f"{table.title.removesuffix('.')}. A risk ratio is of the rarer value: 1, unless stated."
    )
    return Table(title, (*headers, "risk ratio"), rows)


def printed_effects(table: Table) -> Table:
    lines = [
        (row["outcome"], row["arms"], with_ends(row["effect"], row["low"], row["high"]))
        for row in table.records
    ]
    return _with_ratios(table, ("outcome", "arms", "effect"), lines)


def printed_by_risk(table: Table) -> Table:
    lines = []
    for row in table.records:
        name = f"{row['outcome']}, {row['arms']}" if row["fifth"] == 1 else ""
        effect = with_ends(row["effect"], row["low"], row["high"])
        if row["overlap"] and np.isnan(row["effect"]):
            effect = "too few patients"
        elif not row["overlap"]:
            effect = "no overlap" if np.isnan(row["effect"]) else f"{effect}, extrapolated"
        baseline = "" if np.isnan(row["baseline"]) else readable(row["baseline"])
        lines.append((name, row["fifth"], f"{row['patients']:,}", baseline, effect))
    return _with_ratios(table, ("effect on", "fifth", "patients", "baseline", "effect"), lines)


def printed_calibration(table: Table) -> Table:
    """Return the table as a reader wants it, with each test stated once."""
    lines = []
    for arms, fifth, predicted, effect, _, low, high, pvalue in table.rows:
        test = "no test" if np.isnan(pvalue) else pvalue_text(pvalue)
        if fifth > 1:
            arms = test = ""
        figures = readable(predicted), with_ends(effect, low, high)
        if np.isnan(predicted):
            figures = "", "withheld" if any(table.reasons) else figures[1]
        lines.append((arms, fifth, *figures, test))
    return Table(table.title, ("arms", "fifth", "predicted", "effect", "p-value"), lines)


def by_estimate(rows: list[Record]) -> dict[tuple[str, str], dict[str, list[Record]]]:
    """Return the subgroups' rows by their outcome and arms, and then by their covariate."""
    nested: dict[tuple[str, str], dict[str, list[Record]]] = {}
    for row in rows:
        of_estimate = nested.setdefault((row["outcome"], row["arms"]), {})
        of_estimate.setdefault(row["covariate"], []).append(row)
    return nested


def estimate_name(outcome: str, arms: str) -> str:
    return "the rule's gain" if (outcome, arms) == GAIN else f"{outcome}, {arms}"


def printed_subgroups(table: Table, with_gain: bool) -> Table:
    """Return the table with nothing said twice."""
    lines = []
    for key, by_covariate in by_estimate(table.records).items():
        name = estimate_name(*key)
        for own in by_covariate.values() if with_gain or key != GAIN else ():
            pvalue = "no test" if np.isnan(own[0]["p-value"]) else pvalue_text(own[0]["p-value"])
            for row in own:
                figures = with_ends(row["effect"], row["low"], row["high"])
                if np.isfinite(row["se"]) and not row["overlap"]:
                    figures += ", extrapolated"
                subgroup = f"{row['covariate']}: {row['subgroup']}"
                lines.append((name, subgroup, row["patients"], figures, pvalue))
                name = pvalue = ""
    title = table.title if with_gain else table.title.replace(" and the rule's gain", "")
    title += ". A small p-value is evidence that a covariate's subgroups differ."
    return Table(title, ("effect on", "subgroup", "patients", "estimate", "p-value"), lines)


def subgroups_sentence(rows: list[Record]) -> str:
    """Return which subgroups differ, by Bonferroni's correction over all the tests."""
    pvalues = {
        f"{estimate_name(*key)}, by {covariate}": own[0]["p-value"]
        for key, by_covariate in by_estimate(rows).items()
        for covariate, own in by_covariate.items()
        if not np.isnan(own[0]["p-value"])
    }
    if not pvalues:
        return ""
    differing = [name for name, pvalue in pvalues.items() if pvalue < SIGNIFICANT / len(pvalues)]
    text = f"Allowing for the {len(pvalues)} tests, " if len(pvalues) > 1 else "In the one test, "
    if differing:
        return f"{text}the subgroups differ significantly in: {'; '.join(differing)}."
    return (
        f"{text}no subgroups differ significantly. Their intervals show how far they still might."
    )


def _is_fragile(row: Record) -> bool:
    """Return whether a confounder like its benchmark could erase a significant estimate."""
    return row["robustness of interval"] > 0 and row["its strength"] >= row["robustness"]


def sensitivity_sentence(value: PolicyValues, gain: Record) -> str:
    context = value._context
    if context.randomised and context.has_lost:
        return (
            "If the arms were randomised with the chances given, they began alike. But some "
            "patients or outcomes were lost, which can bias these figures if the reason is not in "
            "the data."
        )
    if context.randomised:
        return (
            "If the arms were randomised with the chances given, no unmeasured confounder can "
            "bias these figures."
        )
    if context.withheld or not round(gain["robustness"], 3) > 0:
        return (
            "These figures assume that the covariates hold every confounder. The sensitivity table "
            "says how strong an unmeasured one must be to erase each effect."
        )
    text = (
        f"To erase the learned rule's {'gain' if value.gain[0] >= 0 else 'loss'}, an unmeasured "
        f"confounder would have to explain {gain['robustness']:.1%} of the residual variation "
        "of both arm and outcome"
    )
    if gain["robustness of interval"] > 0:
        text += f" ({gain['robustness of interval']:.1%} to bring its interval to zero)"
    if name := gain["strongest covariate"]:
        which = "the benchmark" if context.benchmark_named else "the strongest measured covariate"
        text += f"; {which}, {name!r}, counts as {gain['its strength']:.1%}"
        if _is_fragile(gain):
            text += ", so an unmeasured one as strong could erase it"
    return f"{text}."


def _effect_name(value: PolicyValues, row: Record) -> str:
    """Return the outcome of a row of the sensitivity table, and its arms if there are others."""
    arms = f" ({row['comparison']})" if len(value._context.arms) > 2 else ""
    return f"{row['outcome']!r}{arms}"


def sensitivity_paragraph(value: PolicyValues, rows: list[Record]) -> str:
    """Return what an unmeasured confounder could do to the gain, and to significant effects."""
    return f"{sensitivity_sentence(value, rows[0])} {fragile_sentence(value, rows[1:])}".strip()


def fragile_sentence(value: PolicyValues, effects: list[Record]) -> str:
    """Return which significant effects a confounder like their benchmark could erase, if any."""
    fragile = [_effect_name(value, row) for row in effects if _is_fragile(row)]
    if not fragile:
        return ""
    which = "the benchmark" if value._context.benchmark_named else "a measured covariate"
    return (
        f"An unmeasured confounder as strong as {which} could erase a significant average effect "
        f"on {series(fragile)}."
    )


def _ranking_sentence(test: Ranking, dof: float) -> str:
    """Return, for two arms, whether those who were predicted to gain most did so."""
    text = f"For {test.arms}, "
    if np.isnan(test.predicted):
        return f"{text}none of these patients could have had both, so there is no ranking to test."
    if not test.predicted > 0:
        return f"{text}the same gain is predicted for all, so there is no ranking to test."
    if np.isnan(test.pvalue):
        return f"{text}too few patients had each arm to test who is predicted to gain most."
    text += (
        "the fifth of patients who were predicted to gain most should have gained "
        f"{readable(test.predicted)} more than the fifth who were predicted to gain least, and the "
        f"estimate is {readable(test.observed)} ({p_is(test.pvalue)}). "
    )
    if test.pvalue < SIGNIFICANT:
        return f"{text}So the ranking says something about who gains."
    if test.pvalue > 1 - STRONG:
        return f"{text}So the ranking is the wrong way round."
    if test.predicted < standard_errors_needed(2 * SIGNIFICANT, dof) * test.error:
        return f"{text}The test has too little power to see a difference of the predicted size."
    return f"{text}So there is no significant sign that the ranking says who gains."


def calibration_paragraph(value: PolicyValues) -> str:
    tests = value._context.rankings
    if len(tests) == 1:
        text = _ranking_sentence(tests[0], value._context.dof)
    elif significant := [test.arms for test in tests if test.pvalue < SIGNIFICANT / len(tests)]:
        text = f"For {series(significant)}, those who were predicted to gain more did so."
    else:
        text = (
            "For no two arms is there a significant sign that those who were predicted to gain "
            "more did so. Such a test needs many patients."
        )
    return text


def balance_sentence(value: PolicyValues, balance: list[Record], if_poor: bool = False) -> str:
    rows = [row for row in balance if not np.isnan([row["before"], row["after"]]).any()]
    if value._context.barred and not rows:
        return ""
    differences = np.abs([*((row["before"], row["after"]) for row in rows), (0, 0)])
    before, after = differences.max(axis=0)
    text = (
        f"The largest standardised difference in a covariate between arms is {before:.2f} "
        f"before weighting and {after:.2f} after."
    )
    if after > _IMBALANCED and not value._context.randomised:
        worst = rows[differences[:, 1].argmax()]["covariate"]
        text += f" Above {_IMBALANCED}, the arms are not alike, here in {worst!r}, and these "
        text += "values lean on the outcome models."
        return text
    return "" if if_poor else text

"""Reasons to doubt the logit model, or the weights that it gives."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastcomp._choice.findings import STATE_THEM, other_grounds_message, raised
from fastcomp._choice.interface import Analysis, Checks
from fastcomp._choice.logit.estimation import habit_design
from fastcomp._choice.logit.moment_set import MomentSet
from fastcomp._choice.logit.reduced_form import other_grounds_pvalue, reduced_form
from fastcomp._choice.plain import fit_plain
from fastcomp._engine.logit_records import LogitSolution
from fastcomp._outcomes.basis import Basis, orthonormalise
from fastcomp._runtime.cautions import Finding, listing

LEVEL = 0.95


def search_findings(solution: LogitSolution) -> Iterator[Finding]:
    if solution.separated:
        yield Finding(
            "separation",
            "Separation: some patients' arms are predicted perfectly, so decisiveness or the "
            "habit has no finite maximum, and the weights' intervals may be the whole range. "
            "Merge rare levels of the habit's columns; if clinicians never err, use CompositeRule.",
        )
    elif not solution.converged:
        yield Finding(
            "unconverged",
            "The fit did not converge, so the estimates may be inexact. Use fewer utility or habit "
            "covariates.",
        )


def why_untold(analysis: Analysis, allowed: MomentSet) -> str:
    """Why some weight could be anything; empty if none could."""
    if analysis.choice.kappa == 0:
        return (
            "The data cannot tell the weights: beyond the habit, clinicians chose an arm no more "
            "often where its estimated effects were better. The rule uses equal standardised "
            "weights instead"
        )
    if allowed.indifferent(LEVEL):
        return (
            "The data cannot tell the weights: beyond the habit, there is no clear sign that "
            "clinicians chose an arm more often where its estimated effects were better"
        )
    if (untold := allowed.untold(LEVEL)).any():
        names = np.array(analysis.cohort.schema.outcomes)[untold].tolist()
        return (
            f"The data cannot tell the weights of {listing(names)}: outside the habit, the effects "
            "differ between patients too little, or too much alike, for their noise"
        )
    return ""


def _rival_column(analysis: Analysis, loglik: float) -> str | None:
    """A column that predicts the choices better than the outcomes do, each parameter costing one.

    Risk factors drive the effects, so treating by one of them can pass for weighing outcomes.
    """
    cohort, encoder, basis = (
        analysis.cohort,
        analysis.cohort.schema.encoder,
        analysis.choice.habit_basis,
    )
    habit, sources = list(basis.columns) if basis else [], np.array(encoder.sources)
    design = habit_design(analysis.predictions.designs, basis or Basis.raw([]))
    received = np.eye(cohort.n_arms)[cohort.arms] - np.bincount(cohort.arms, cohort.shares)
    received -= design @ ((design.T * cohort.shares) @ received)
    axes, owners = analysis.predictions.designs.full_basis.column_axes(encoder.sources)
    moments = axes.T @ (analysis.design[:, 1:].T @ (received * cohort.shares[:, None]))
    explained = np.bincount(owners, np.sum(moments**2, axis=1), len(encoder.names))
    if explained[best := int(explained.argmax())] < 1e-12:
        return None
    columns = sorted([*habit, *np.flatnonzero(sources == best).tolist()])
    rival = fit_plain(
        cohort, orthonormalise(cohort.X, columns, cohort.weights)[1], analysis.settings
    )
    own_size = analysis.choice.habit.size + len(analysis.predictions.policy.scales)
    beaten = rival.loglik - len(rival.coefficients) > loglik - own_size
    return encoder.names[best] if beaten else None


def check_model(analysis: Analysis) -> Checks:
    cohort, predictions = analysis.cohort, analysis.predictions
    chances = analysis.choice.probabilities(predictions)[np.arange(len(cohort.X)), cohort.arms]
    figures = {"log-likelihood": cohort.mass @ np.log(chances) * cohort.weight_unit}
    # A separated fit has its own warning, and its errors say nothing.
    if analysis.settings.stated or analysis.search_findings:
        return Checks([], figures)
    form = analysis.once(reduced_form)
    allowed = MomentSet.of(form, predictions.policy.constant_weights)
    # Weights that differ between patients would fail the test by themselves.
    testable = predictions.policy.constant
    untold, pvalue = why_untold(analysis, allowed), other_grounds_pvalue(form) if testable else None
    checks: dict[str, tuple[object, str]] = {
        "weights_unidentified": (
            untold,
            f"{untold}. The interval is the whole range, so do not report the estimate. Add "
            f"covariates that change the effects, or {STATE_THEM}.",
        ),
        "negative_weight": (
            allowed.least > allowed.critical(LEVEL),
            "Clinicians chose as if some outcome had a negative weight, which the model does not "
            "allow. Check lower_is_better; if it is right, add a column to habit, or "
            f"{STATE_THEM}.",
        ),
        "other_grounds": (
            pvalue is not None and pvalue < 1 - LEVEL,
            other_grounds_message(pvalue or 0),
        ),
    }
    findings = raised(checks)
    if not findings and (column := _rival_column(analysis, cohort.mass @ np.log(chances))):
        message = (
            f"The column {column!r} alone predicts clinicians' choices better than the outcomes "
            "do. It may change the effects more than the outcomes can show. But if they treat by "
            "it for reasons of their own, these weights mean nothing. Name it in "
            f"habit, and see whether the weights can still be told; if not, {STATE_THEM}."
        )
        findings.append(Finding("one_covariate", message))
    return Checks(findings, figures)

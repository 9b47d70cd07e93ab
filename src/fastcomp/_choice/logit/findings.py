"""Reasons to doubt the logit model, or the weights that it gives."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastcomp._choice.interface import Analysis, other_grounds_message
from fastcomp._choice.logit.anderson_rubin import AndersonRubinSet
from fastcomp._choice.logit.estimation import habit_design, make_problem, maximise_likelihood
from fastcomp._choice.logit.heterogeneity import surely_varying
from fastcomp._choice.logit.identification import effect_rank
from fastcomp._choice.logit.overidentification import overidentification_pvalue
from fastcomp._choice.logit.reduced_form import reduced_form
from fastcomp._engine.logit_records import LogitSolution
from fastcomp._nuisance.outcomes.basis import Basis, outside_span
from fastcomp._nuisance.plain import fit_plain
from fastcomp._runtime.cautions import STATE_THEM, Finding, listing
from fastcomp._runtime.evidence import CONFIDENCE, SIGNIFICANT, STRONG, loglik_needed
from fastcomp._runtime.limits import MAX_COEFFICIENTS, covariance_fits
from fastcomp._runtime.tolerances import ROUNDING

# The habit is said to absorb an effect if it explains this share of the effect's mean square. It is
# a round convention, and decides only which remedy a caution suggests.
_ABSORBED = 0.95


def search_findings(solution: LogitSolution) -> Iterator[Finding]:
    """Yield the caution, if any, that the optimiser's result calls for."""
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


def rank_deficient(analysis: Analysis) -> bool:
    """Return whether some change in alpha would alter only what the habit absorbs."""
    habit = habit_design(analysis.predictions.designs, analysis.choice.habit_basis)
    contrasts = analysis.predictions.contrasts
    n_outcomes = contrasts.shape[2]
    return effect_rank(analysis.cohort, contrasts, habit) < n_outcomes


def _why_unidentified(
    analysis: Analysis, confidence_set: AndersonRubinSet, has_other_grounds: bool
) -> str | None:
    """Return the reason why some weight could be anything, or None if none could."""
    if analysis.choice.kappa == 0:
        return (
            "The weights are not identified: beyond the habit, clinicians chose an arm no more "
            "often where its estimated effects were better"
        )
    if rank_deficient(analysis):
        return (
            "The weights are not identified: outside the habit, some outcome's effect is the "
            "same for every patient, or follows the others'"
        )
    unidentified = confidence_set.unidentified(CONFIDENCE)
    is_indifferent = confidence_set.indifferent(CONFIDENCE)
    if is_indifferent and any(each.code == "separation" for each in analysis.search_findings):
        return (
            "The weights are not identified: some patients' arms are predicted perfectly, and the "
            "others' do not bound them"
        )
    if has_other_grounds and (is_indifferent or unidentified.any()):
        return (
            "The weights are not identified: choices follow the covariates for other reasons "
            "too, which could mimic any weights"
        )
    if is_indifferent:
        return (
            "The weights are not identified: beyond the habit, there is no significant sign that "
            "clinicians chose an arm more often where its estimated effects were better"
        )
    if unidentified.any():
        names = np.array(analysis.cohort.schema.outcomes)[unidentified].tolist()
        return (
            f"The weights of {listing(names)} are not identified: outside the habit, the effects "
            "differ between patients too little, or too much alike, for their noise"
        )
    return None


def _remedy_for_unidentified(analysis: Analysis) -> str:
    """Return what to do about weights that the data cannot tell."""
    cohort = analysis.cohort
    contrasts = analysis.predictions.contrasts
    habit = habit_design(analysis.predictions.designs, analysis.choice.habit_basis)
    coefficients = np.tensordot(habit.T * cohort.shares, contrasts, 1)
    explained = np.sum(coefficients**2, axis=(0, 1))
    mean_squares = cohort.mean(np.sum(contrasts**2, axis=1))
    absorbed = np.array(cohort.schema.outcomes)[explained > _ABSORBED * mean_squares].tolist()
    if absorbed:
        return (
            f"The habit absorbs the effect on {listing(absorbed)}, which hardly differs between "
            "patients otherwise, as with a list price. If clinicians have no habit, habit=None may "
            f"identify the weights. Otherwise {STATE_THEM}."
        )
    return f"Add covariates that change the effects, or {STATE_THEM}."


def _reduced_form_findings(analysis: Analysis) -> Iterator[Finding]:
    """Yield the cautions that rest on the reduced form, all of which assume constant weights."""
    policy = analysis.predictions.policy
    form = reduced_form(analysis)
    confidence_set = AndersonRubinSet.of(form, policy.constant_weights, policy.constant)
    # Weights that differ between patients would fail this test by themselves.
    pvalue = overidentification_pvalue(form) if policy.constant else None
    other_grounds = (
        other_grounds_message(pvalue) if pvalue is not None and pvalue < SIGNIFICANT else ""
    )
    if reason := _why_unidentified(analysis, confidence_set, bool(other_grounds)):
        yield Finding(
            "weights_unidentified",
            f"{reason}. Their interval is the whole range. {_remedy_for_unidentified(analysis)}",
        )
    if confidence_set.least > confidence_set.critical(CONFIDENCE) and not rank_deficient(analysis):
        is_strong = confidence_set.least > confidence_set.critical(1 - STRONG)
        message = (
            "Clinicians chose as if some outcome had a negative weight, which the model does not "
            "allow. Check lower_is_better; if it is right, add a column to habit, or "
            f"{STATE_THEM}."
        )
        if not policy.constant:
            message += " This check assumes constant weights, so weights that vary can fail it too."
        yield Finding("negative_weight" if is_strong else "other_grounds", message)
    if other_grounds:
        yield Finding("other_grounds", other_grounds)


def _most_predictive_column(analysis: Analysis, habit_basis: Basis) -> int | None:
    """Return the user's column that best explains, linearly, what the habit leaves of the arms."""
    cohort = analysis.cohort
    encoder = cohort.schema.encoder
    designs = analysis.predictions.designs
    expected = cohort.luce_chances(cohort.choice_sets, len(cohort.X))
    centred = np.eye(cohort.n_arms)[cohort.arms] - expected
    residuals = outside_span(cohort, designs[habit_basis], centred)
    axes, owners = designs.full_basis.column_axes(encoder.sources)
    covariances = axes.T @ (analysis.design[:, 1:].T @ (residuals * cohort.shares[:, None]))
    explained = np.bincount(owners, np.sum(covariances**2, axis=1), len(encoder.names))
    if explained.max() < ROUNDING:
        return None
    return int(explained.argmax())


def _rival_column_findings(analysis: Analysis) -> list[Finding]:
    """Return a caution if a column predicts the choices better than outcomes that add nothing.

    Risk factors drive the effects, so treating by one of them can pass for weighing outcomes. The
    rival is a plain logit on the habit's columns and that one. It must beat the logit model by AIC
    (Akaike, IEEE Transactions on Automatic Control 19, 1974), and adding the K contrasts to it must
    not be significant by a likelihood-ratio test. The model is rejected if adding the column to it
    gives strong evidence, with Bonferroni's correction. All take the patients as independent.
    """
    cohort = analysis.cohort
    encoder = cohort.schema.encoder
    contrasts = analysis.predictions.contrasts
    n_outcomes = contrasts.shape[2]
    habit_basis = analysis.choice.habit_basis or Basis.raw([])
    source = _most_predictive_column(analysis, habit_basis)
    if source is None:
        return []

    loglik = analysis.loglik
    encoded = [j for j, owner in enumerate(encoder.sources) if owner == source]
    designs = analysis.predictions.designs
    design = designs[designs.basis(sorted({*habit_basis.columns, *encoded}))]
    rival = fit_plain(cohort, design, analysis.settings)
    if rival.loglik - len(rival.coefficients) <= loglik - analysis.choice.habit.size - n_outcomes:
        return []
    with_outcomes = maximise_likelihood(make_problem(cohort, contrasts, design), analysis.settings)
    if with_outcomes.loglik - rival.loglik >= loglik_needed(SIGNIFICANT, n_outcomes):
        return []
    n_added = len(rival.coefficients) - analysis.choice.habit.size
    is_strong = with_outcomes.loglik - loglik > loglik_needed(STRONG / len(encoder.names), n_added)
    message = (
        f"The column {encoder.names[source]!r} alone predicts clinicians' choices better than the "
        "outcomes do, and beyond it there is no significant sign that they weigh the outcomes. If "
        f"they simply treat by it, their choices show no weights. In that case {STATE_THEM}."
    )
    return [Finding("model_rejected" if is_strong else "other_grounds", message)]


def weight_findings(analysis: Analysis) -> list[Finding]:
    """Return the reasons to doubt weights that were learned."""
    if not covariance_fits(*analysis.model_size):
        message = (
            "Whether the weights are identified cannot be checked, and they have no interval: the "
            f"outcome models have over {MAX_COEFFICIENTS:,} coefficients. Use fewer covariates, "
            f"arms or outcomes, or {STATE_THEM}."
        )
        return [Finding("weights_unidentified", message)]
    if findings := list(_reduced_form_findings(analysis)):
        return [] if surely_varying(analysis) else findings
    # Likelihood ratios mean nothing in a fit that is separated or unconverged.
    return [] if analysis.search_findings else _rival_column_findings(analysis)

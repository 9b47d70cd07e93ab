"""Reasons to doubt a fit, in plain words."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastcomp._backends import decision_values, fit_one, load_engine
from fastcomp._cohort import Cohort
from fastcomp._encoding import listing
from fastcomp._mixing import probe_weights, split_rhat_and_ess
from fastcomp._model import Applied, Fit, expit
from fastcomp._options import Options
from fastcomp._outcome_models import LinearOutcomes, interaction_gram
from fastcomp._records import Bools, Floats

EXTREME_PROPENSITY = 0.05
WORST_RHAT = 1.2
LEAST_ESS = 20
_GLANCE = 1000  # rows that usually settle a question about a column
_ID_NAME = re.compile(r"(?i:(^|[\W_]|pt|pat|patient|subj|subject)id$|^unnamed: 0$)|[a-z]I[Dd]$")


class FastcompWarning(UserWarning):
    """Something about the data or the fit that the numbers alone would hide."""


@dataclass(frozen=True)
class Finding:
    """`code` is stable, for programs; `message` is for people."""

    code: str
    message: str


SEARCH_CODES = {"separation", "unconverged", "poor_mixing", "search_edge"}
# Fitting warns of these at once; the rest wait for summary() and diagnose().
WARNED = SEARCH_CODES | {
    "dropped_rows",
    "dropped_columns",
    "id_column",
    "one_arm_level",
    "low_accuracy",
}


def dropped_rows_note(cohort: Cohort) -> list[str]:
    if not cohort.n_dropped:
        return []
    return [f"Dropped {cohort.n_dropped} of {len(cohort.complete)} rows with missing values."]


def _varies_in_one_arm_only(column: Floats, treated: Bools) -> bool:
    for rows in (slice(_GLANCE), slice(None)):
        arms = column[rows][treated[rows]], column[rows][~treated[rows]]
        if all(len(values) and np.ptp(values) for values in arms):
            return False
    return bool(np.ptp(column))


def _looks_like_id(name: str, column: Floats, rows: int) -> bool:
    whole = len(column) > 50 and not (column[:_GLANCE] % 1).any()
    suspect = _ID_NAME.search(name) or (whole and np.ptp(column) == rows - 1)
    return bool(suspect) and len(np.unique(column)) == len(column)


def _one_arm_terms(cohort: Cohort, applied: Applied) -> list[str]:
    encoder, terms = cohort.schema.encoder, []
    for source, (name, levels) in enumerate(zip(encoder.names, encoder.levels, strict=True)):
        own = [j for j, origin in enumerate(encoder.sources) if origin == source]
        if levels is None:
            if _varies_in_one_arm_only(cohort.X[:, own[0]], cohort.treated):
                terms.append(name)
        elif own:
            rank = cohort.X[:, own] @ np.arange(1, len(levels))
            by_arm = set(rank[cohort.treated].tolist()), set(rank[~cohort.treated].tolist())
            terms += [f"{name}[{levels[int(r)]}]" for r in sorted(by_arm[0] ^ by_arm[1])]
    outcomes = applied.model.outcomes
    if not terms and isinstance(outcomes, LinearOutcomes):
        basis = outcomes.basis
        keep = interaction_gram(applied.designs[basis], cohort.treated)[1][basis.size + 1 :]
        used = [j for j in basis.columns if j not in basis.unused]
        terms = [encoder.features[used[j]] for j in np.flatnonzero(~keep)]
    return terms


def data_findings(cohort: Cohort, applied: Applied) -> Iterator[Finding]:
    encoder = cohort.schema.encoder
    for note in dropped_rows_note(cohort):
        yield Finding("dropped_rows", note)
    features = encoder.features
    unused = [features[j] for j in applied.designs.full_basis.unused]
    unused += [n for n, x in zip(encoder.names, encoder.levels, strict=True) if x and len(x) == 1]
    if unused:
        yield Finding(
            "dropped_columns",
            f"Constant, or collinear with earlier columns: {listing(unused, 20)}. They add "
            "nothing, and their coefficients are zero. Drop them; the intercept is built in.",
        )
    for name, column in zip(features, cohort.X.T, strict=True):
        if _looks_like_id(name, column, len(cohort.complete)):
            yield Finding(
                "id_column",
                f"Column {name!r} looks like an ID, and is used as a number. Drop it from X.",
            )
    if terms := _one_arm_terms(cohort, applied):
        yield Finding(
            "one_arm_level",
            f"Seen, or varying, in one arm only: {listing(terms, 20)}. The treatment's effect on "
            "those patients is extrapolated. Merge the level with another, or leave them out.",
        )


def mixing(fit: Fit) -> tuple[float, float] | None:
    """The worst split R-hat and effective sample size, if posterior chains ran."""
    if not fit.plan.average or np.isnan(fit.estimate.acceptance).all():
        return None
    rhat, ess = split_rhat_and_ess(probe_weights(fit.estimate.samples))
    return float(rhat.max()), float(ess.min())


def search_findings(fit: Fit, mixed: tuple[float, float] | None) -> Iterator[Finding]:
    if fit.accuracy.separated:
        yield Finding(
            "separation",
            "Separation: some patients' agreement with the rule is predicted perfectly, so beta "
            "has no finite maximum and its size means little. Use fewer accuracy covariates.",
        )
    if not (fit.accuracy.converged and fit.estimate.converged):
        yield Finding(
            "unconverged",
            "Newton-Raphson did not converge, so the estimates may be inexact. "
            "Use fewer accuracy covariates.",
        )
    if mixed and (mixed[0] > WORST_RHAT or mixed[1] < LEAST_ESS):
        yield Finding(
            "poor_mixing",
            f"The chains mixed poorly (split R-hat {mixed[0]:.2f}, effective sample size "
            f"{mixed[1]:.0f}), so the weights depend on random_state. Raise chain_length, or use "
            "fewer utility covariates.",
        )
    plan, model = fit.plan, fit.applied.model
    bounded = not (plan.average or plan.step_size or model.constant)
    if bounded and np.linalg.norm(model.theta) > 0.9 * plan.radius:
        yield Finding(
            "search_edge",
            "Theta is at the edge of the set searched (log-odds with a root mean square of "
            f'{plan.radius:g}), so the data do not bound it. Use method="posterior".',
        )


def model_findings(
    cohort: Cohort, applied: Applied, options: Options
) -> tuple[list[Finding], dict[str, float]]:
    """Checks of the model's assumptions on these patients, and the figures behind them."""
    engine, designs, model = load_engine(options.backend), applied.designs, applied.model
    contrasts, treated, treat = applied.contrasts, cohort.treated, applied.treat
    n, outcomes = contrasts.shape
    full = designs[designs.full_basis]
    plain = fit_one(engine, full, treated)
    propensity = expit(full @ plain.beta)
    # The rule itself, each outcome alone, and equal weights.
    rules = [decision_values(w, contrasts) >= 0 for w in (*np.eye(outcomes), np.ones(outcomes))]
    accuracy = designs[model.accuracy_basis]
    agree = np.array([treat, *rules]) == treated
    logliks = engine.fit_each(accuracy, agree, np.zeros(accuracy.shape[1]), options.threads).loglik
    figures = {
        "extreme propensity": np.mean(np.minimum(propensity, 1 - propensity) < EXTREME_PROPENSITY),
        "conflicted": np.mean((contrasts.max(axis=1) > 0) & (contrasts.min(axis=1) < 0)),
        "smallest standardised weight": applied.weights.mean(axis=0).min(),
        "log-likelihood range": np.ptp(logliks),
        "recommended second arm": treat.mean(),
        "agreement": agree[0].mean(),
        "log-likelihood": logliks[0],
        "plain log-likelihood": plain.loglik,
    }
    conflicted = round(figures["conflicted"] * n)
    weakest = cohort.schema.outcomes[applied.weights.mean(axis=0).argmin()]
    alone = any((rule == treat).all() for rule in rules[:outcomes]) and conflicted > 0
    # The posterior keeps the estimate above one half, so ask whether a rule below fits better.
    avoided = (agree.mean(axis=1) <= 0.5) & (logliks > logliks[0] + 2)
    checks = {
        "poor_overlap": (
            figures["extreme propensity"] > 0.1,
            f"Poor overlap: {figures['extreme propensity']:.0%} of patients had less than a "
            f"{EXTREME_PROPENSITY:.0%} chance of one of the arms. Their effects are extrapolated.",
        ),
        "few_conflicts": (
            conflicted < max(20, 0.05 * n),
            f"The outcomes conflict for only {conflicted} of {n} patients, and only they tell "
            "anything about the weights.",
        ),
        "boundary_weight": (
            alone or figures["smallest standardised weight"] < 0.02,
            f"The weight of {weakest!r} is on or next to the boundary: the data cannot tell it "
            "from zero.",
        ),
        "flat_likelihood": (
            figures["log-likelihood range"] < 2,
            "The likelihood is flat: equal weights, each outcome alone and the estimate all fit "
            "about as well. The data say little about the weights.",
        ),
        "one_arm_rule": (
            treat.all() or not treat.any(),
            f"The rule gives everyone {cohort.schema.arms[int(treat[0])]!r}, so accuracy is only "
            "the share who received it.",
        ),
        "low_accuracy": (
            figures["agreement"] <= 0.5 or (options.method == "posterior" and avoided.any()),
            f"The data point to accuracy at or below one half ({figures['agreement']:.1%} of "
            "patients received the recommended arm): the best fit is a rule that clinicians avoid, "
            "so the weights may not be theirs. Check lower_is_better.",
        ),
        "plain_model_better": (
            plain.loglik > logliks[0],
            "A plain logistic model of treatment fits better than the utility model "
            f"(log-likelihood {plain.loglik:.1f} against {logliks[0]:.1f}). Clinicians may be "
            "choosing on grounds other than these outcomes.",
        ),
    }
    findings = [Finding(code, message) for code, (found, message) in checks.items() if found]
    return findings, {name: float(value) for name, value in figures.items()}

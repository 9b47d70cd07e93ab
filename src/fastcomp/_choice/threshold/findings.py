"""Reasons to doubt the paper's model, or the search that fitted it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastcomp._choice.findings import raised
from fastcomp._choice.interface import Analysis, Checks
from fastcomp._choice.threshold.mixing import probe_weights, split_rhat_and_ess
from fastcomp._choice.threshold.search import Search
from fastcomp._engine.interface import decision_values
from fastcomp._runtime.cautions import Finding

WORST_RHAT = 1.2
LEAST_ESS = 20


def mixing(search: Search) -> tuple[float, float] | None:
    """The worst split R-hat and effective sample size, if posterior chains ran."""
    if not search.plan.average or np.isnan(search.result.acceptance).all():
        return None
    rhat, ess = split_rhat_and_ess(probe_weights(search.result.samples))
    return float(rhat.max()), float(ess.min())


def search_findings(search: Search, mixed: tuple[float, float] | None) -> Iterator[Finding]:
    if search.accuracy.separated:
        yield Finding(
            "separation",
            "Separation: some patients' agreement with the rule is predicted perfectly, so beta "
            "has no finite maximum and its size means little. Use fewer accuracy covariates.",
        )
    if not (search.accuracy.converged and search.result.converged):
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
    plan, policy = search.plan, search.predictions.policy
    bounded = not (plan.average or plan.step_size or policy.constant)
    if bounded and np.linalg.norm(policy.theta) > 0.9 * plan.radius:
        yield Finding(
            "search_edge",
            "Theta is at the edge of the set searched (log-odds with a root mean square of "
            f'{plan.radius:g}), so the data do not bound it. Use method="posterior".',
        )


def check_model(analysis: Analysis) -> Checks:
    cohort, predictions, settings = analysis.cohort, analysis.predictions, analysis.settings
    contrasts, treated, treat = (
        predictions.contrasts[:, 0],
        cohort.arms == 1,
        predictions.recommended == 1,
    )
    outcomes, accuracy = contrasts.shape[1], predictions.designs[analysis.choice.accuracy_basis]
    # Each outcome alone, and equal weights.
    rules = [decision_values(w, contrasts) >= 0 for w in (*np.eye(outcomes), np.ones(outcomes))]
    agree, ridge = np.array([treat, *rules]) == treated, np.zeros(accuracy.shape[1])
    known = [analysis.choice.loglik] if analysis.fitting else []
    others = settings.engine.fit_each(accuracy, agree[len(known) :], ridge, settings.threads)
    logliks, mean_weights = np.append(known, others.loglik), predictions.weights.mean(axis=0)
    figures = {
        "smallest standardised weight": mean_weights.min(),
        "log-likelihood range": np.ptp(logliks),
        "agreement": agree[0].mean(),
        "log-likelihood": logliks[0],
    }
    weakest = cohort.schema.outcomes[mean_weights.argmin()]
    same = [(rule == treat).all() for rule in rules[:outcomes]]
    alone = any(same) and not all(same)
    # The posterior keeps the estimate above one half, so ask whether a rule below fits better.
    avoided = (agree.mean(axis=1) <= 0.5) & (logliks > logliks[0] + 2)
    checks: dict[str, tuple[object, str]] = {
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
        "low_accuracy": (
            figures["agreement"] <= 0.5 or (settings.method == "posterior" and avoided.any()),
            f"The data point to accuracy at or below one half ({figures['agreement']:.1%} of "
            "patients received the recommended arm): the best fit is a rule that clinicians avoid, "
            "so the weights may not be theirs. Check lower_is_better.",
        ),
    }
    return Checks(raised(checks), figures)

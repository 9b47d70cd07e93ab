"""What a fitted rule says about itself."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastcomp._display import Summary, Table, compose
from fastcomp._fitted import Fitted
from fastcomp._outcome_models import LinearOutcomes


def _search(fitted: Fitted) -> str:
    options = fitted.options
    if options.grid:
        return f"grid of {options.grid} points per axis"
    if fitted.acceptance is None:
        return "exact, over all thresholds"
    chains = len(fitted.acceptance)
    text = f"{chains} chain{'s' * (chains > 1)} of {options.chain_length:,} steps"
    text += f", acceptance {np.mean(fitted.acceptance):.2f}"
    if fitted.rhat is not None:
        text += f", split R-hat {fitted.rhat:.3f}, effective sample size {fitted.ess:.0f}"
    return text


def _formula(fitted: Fitted) -> str:
    model, arms = fitted.model, fitted.schema.arms
    if not (model.constant and isinstance(model.outcomes, LinearOutcomes)):
        return (
            f"Rule: give {arms[1]!r} where the weighted sum of its effects is zero or more, "
            f"otherwise {arms[0]!r}. It is not linear in the covariates: use predict."
        )
    basis = model.outcomes.basis
    coefficients = basis.to_user(
        2 * model.outcomes.coefficients[1] @ (fitted.weights * model.scales)
    )
    formula = f"{coefficients[0]:.6g}" + "".join(
        f" {'-' if value < 0 else '+'} {abs(value):.6g}*{term}"
        for value, term in zip(coefficients[1:], fitted.terms(basis.columns)[1:], strict=True)
        if value
    )
    return f"Rule: give {arms[1]!r} if {formula} >= 0, otherwise {arms[0]!r}."


def summarise(fitted: Fitted) -> Summary:
    schema, model = fitted.schema, fitted.model
    facts: list[tuple[str, Any]] = [
        ("patients", f"{fitted.n:,}"),
        ("method", fitted.options.method),
        ("search", _search(fitted)),
        ("log-likelihood", f"{fitted.loglik:.3f}"),
        ("mean accuracy", f"{fitted.accuracy:.3f}"),
        (f"recommended {schema.arms[1]!r}", f"{fitted.n_treat:,}"),
        (f"recommended {schema.arms[0]!r}", f"{fitted.n - fitted.n_treat:,}"),
    ]
    if fitted.weight_interval:
        low, high = fitted.weight_interval
        facts.append((f"best weights of {schema.outcomes[0]}", f"{low:.6g} to {high:.6g}"))
    better = ["higher" if sign > 0 else "lower" for sign in schema.signs]
    parts: list[Table | str] = [
        Table("", (), facts),
        Table(
            "Weights, in the outcomes' own units"
            + ("" if model.constant else " (mean over patients)"),
            ("outcome", "better", "weight"),
            list(zip(schema.outcomes, better, fitted.weights, strict=True)),
        ),
        _formula(fitted),
    ]
    if not model.constant:
        parts.append(
            Table(
                f"Theta: log-odds of weight against {schema.outcomes[-1]} (weakly identified)",
                ("term", "estimate"),
                list(zip(fitted.theta_terms, fitted.theta.ravel(), strict=True)),
            )
        )
    parts.append(
        Table(
            "Beta: log-odds that the clinician chose the best arm",
            ("term", "estimate"),
            list(zip(fitted.terms(model.accuracy_basis.columns), fitted.beta, strict=True)),
        )
    )
    parts += [f"Caution: {finding.message}" for finding in fitted.findings]
    utility = "constant" if model.constant else "patient-specific"
    accuracy = "constant" if model.accuracy_basis.size == 1 else "patient-specific"
    return compose(f"Composite rule: {utility} utility, {accuracy} accuracy", parts)

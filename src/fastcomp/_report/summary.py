"""What a fitted rule says about itself."""

from __future__ import annotations

from fastcomp._choice.fitted import FittedRule
from fastcomp._outcomes.linear import LinearOutcomes
from fastcomp._report.tables import Summary, Table, compose


def _formula(fitted: FittedRule) -> str:
    policy, arms = fitted.policy, fitted.schema.arms
    if not (policy.constant and isinstance(policy.outcomes, LinearOutcomes)):
        return (
            f"Rule: give {arms[1]!r} where the weighted sum of its effects is zero or more, "
            f"otherwise {arms[0]!r}. It is not linear in the covariates: use predict."
        )
    basis = policy.outcomes.basis
    coefficients = basis.to_user(
        policy.outcomes.effects[0] @ (fitted.training.weights * policy.scales)
    )
    formula = f"{coefficients[0]:.6g}" + "".join(
        f" {'-' if value < 0 else '+'} {abs(value):.6g}*{term}"
        for value, term in zip(
            coefficients[1:], fitted.schema.terms(basis.columns)[1:], strict=True
        )
        if value
    )
    return f"Rule: give {arms[1]!r} if {formula} >= 0, otherwise {arms[0]!r}."


def summarise(fitted: FittedRule) -> Summary:
    schema, policy, choice, training = fitted.schema, fitted.policy, fitted.choice, fitted.training
    counts = zip(schema.arms, training.recommended, strict=True)
    facts = [
        ("patients", f"{training.n:,}"),
        *choice.facts(fitted.settings),
        ("log-likelihood", f"{choice.loglik:.3f}"),
        ("mean accuracy", f"{training.accuracy:.3f}"),
        *((f"recommended {arm!r}", f"{count:,}") for arm, count in counts),
    ]
    better = ["higher" if sign > 0 else "lower" for sign in schema.signs]
    parts: list[Table | str] = [
        Table("", (), facts),
        Table(
            "Weights, in the outcomes' own units"
            + ("" if policy.constant else " (mean over patients)"),
            ("outcome", "better", "weight"),
            list(zip(schema.outcomes, better, training.weights, strict=True)),
        ),
        _formula(fitted),
    ]
    if not policy.constant:
        parts.append(
            Table(
                f"Theta: log-odds of weight against {schema.outcomes[-1]} (weakly identified)",
                ("term", "estimate"),
                list(zip(fitted.theta_terms, fitted.theta.ravel(), strict=True)),
            )
        )
    for title, terms, values in choice.coefficients(schema).values():
        parts.append(
            Table(title, ("term", "estimate"), list(zip(terms, values.ravel(), strict=True)))
        )
    parts += [f"Caution: {finding.message}" for finding in fitted.findings]
    utility = "constant" if policy.constant else "patient-specific"
    return compose(f"{choice.title}: {utility} utility", parts)

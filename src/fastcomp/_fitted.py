"""A fitted rule's whole state: what it predicts from and what it reports. No patient rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._cohort import Cohort, Schema
from fastcomp._findings import Finding, data_findings, mixing, model_findings, search_findings
from fastcomp._model import Model, fit_model, interval_weights, user_theta, user_weights
from fastcomp._options import Options
from fastcomp._records import Floats


@dataclass(frozen=True)
class Fitted:
    options: Options
    schema: Schema
    model: Model
    n: int
    n_dropped: int
    n_treat: int  # recommended the second arm
    moments: Floats  # identify the training cohort
    weights: Floats
    weight_interval: tuple[float, ...] | None
    accuracy: float
    loglik: float
    acceptance: tuple[float, ...] | None
    rhat: float | None
    ess: float | None
    findings: tuple[Finding, ...]

    @property
    def theta(self) -> Floats:
        return user_theta(self.model.utility_basis, self.model.theta, self.model.scales)

    @property
    def beta(self) -> Floats:
        return self.model.accuracy_basis.to_user(self.model.beta)

    def terms(self, columns: tuple[int, ...]) -> list[str]:
        features = self.schema.encoder.features
        return ["intercept", *(features[j] for j in columns)]

    @property
    def theta_terms(self) -> list[str]:
        """Labels of theta, flattened."""
        terms, outcomes = self.terms(self.model.utility_basis.columns), self.schema.outcomes
        if len(outcomes) == 2:
            return terms
        return [f"{outcome}: {term}" for outcome in outcomes[:-1] for term in terms]


def fit_cohort(cohort: Cohort, options: Options) -> Fitted:
    fit = fit_model(cohort, options)
    applied, estimate, mixed = fit.applied, fit.estimate, mixing(fit)
    model, interval = applied.model, None
    weights = applied.user_weights.mean(axis=0)
    if model.constant:
        weights = user_weights(model.constant_weights, model.scales)
        if options.grid:  # undo the rounding of the trip to the standardised scale and back
            weights = np.array([float(f"{weight:.14g}") for weight in weights])
        elif not fit.plan.average and np.isfinite(estimate.interval).all():
            interval = tuple(interval_weights(estimate.interval, model.scales)[:, 0].tolist())
    findings = [
        *data_findings(cohort, applied),
        *search_findings(fit, mixed),
        *model_findings(cohort, applied, options)[0],
    ]
    return Fitted(
        options,
        cohort.schema,
        model,
        len(cohort.X),
        cohort.n_dropped,
        int(applied.treat.sum()),
        cohort.moments(),
        weights,
        interval,
        float(applied.accuracy.mean()),
        fit.accuracy.loglik,
        None if np.isnan(estimate.acceptance).all() else tuple(estimate.acceptance.tolist()),
        mixed[0] if mixed else None,
        mixed[1] if mixed else None,
        tuple(findings),
    )

"""Fit each outcome's model to a cohort."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._outcomes.basis import Designs
from fastcomp._outcomes.custom import ArmModel, CustomOutcomes, models_by_outcome, seeded_copy
from fastcomp._outcomes.linear import LinearOutcomes, least_squares
from fastcomp._runtime.arrays import Floats

OutcomeModels = LinearOutcomes | CustomOutcomes


def fit_outcomes(
    outcome_model: Any,
    cohort: Cohort,
    designs: Designs,
    scales: Floats,
    stream: np.random.Generator,
) -> OutcomeModels:
    """Models of the outcomes divided by `scales`, and turned so that higher is better."""
    basis, names, factors = designs.full_basis, cohort.schema.outcomes, cohort.schema.signs / scales
    data = designs[basis], cohort.arms, cohort.n_arms, cohort.outcomes * factors
    linear = LinearOutcomes(basis, least_squares(*data)[0])
    models = models_by_outcome(outcome_model, names)
    if all(model is None for model in models):
        return linear
    members = [cohort.arms == arm for arm in range(cohort.n_arms)]
    fits = tuple(
        None
        if model is None
        else tuple(
            ArmModel.fit(seeded_copy(model, stream), cohort.X[rows], outcome[rows], name)
            for rows in members
        )
        for model, outcome, name in zip(models, cohort.outcomes.T, names, strict=True)
    )
    return CustomOutcomes(fits, linear, factors, names)

"""Fit each outcome's model to a cohort."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._outcomes.basis import Designs
from fastcomp._outcomes.custom import ArmModel, CustomOutcomes, models_by_outcome
from fastcomp._outcomes.linear import LinearOutcomes, least_squares
from fastcomp._outcomes.user_models import Feeding, first_that_works, seeded_copy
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
    data = designs[basis], cohort.arms, cohort.n_arms, cohort.outcomes * factors, cohort.weights
    linear = LinearOutcomes(basis, least_squares(*data)[0])
    models = models_by_outcome(outcome_model, names)
    if all(model is None for model in models):
        return linear
    by_arm = [cohort.take(cohort.arms == arm) for arm in range(cohort.n_arms)]

    def fit_arms(k: int, feeding: Feeding) -> tuple[ArmModel, ...]:
        return tuple(
            ArmModel.fit(seeded_copy(models[k], stream), feeding, arm, k) for arm in by_arm
        )

    fits = tuple(
        None
        if model is None
        else first_that_works(model, cohort.schema.encoder, partial(fit_arms, k))
        for k, model in enumerate(models)
    )
    return CustomOutcomes(fits, linear, factors, names)

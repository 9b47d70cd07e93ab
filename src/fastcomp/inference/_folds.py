"""Refit a model without each fold of the patients in turn."""

from __future__ import annotations

from collections.abc import Iterator

from fastcomp._choice.interface import Analysis, ChoiceModel
from fastcomp._choice.policy import Predictions
from fastcomp._choice.settings import Settings
from fastcomp._data.cohort import Cohort
from fastcomp._outcomes.basis import Designs
from fastcomp._runtime.arrays import Bools, Ints


def fold_fits(
    model: type[ChoiceModel], cohort: Cohort, settings: Settings, folds: Ints
) -> Iterator[tuple[Bools, Analysis, Predictions]]:
    """Each fold's rows, the fit without them, and its predictions for them."""
    settings = settings.for_folds()
    for rows in (folds == fold for fold in range(folds.max() + 1)):
        trained = model.fit(cohort.take(~rows), settings)
        yield rows, trained, trained.predictions.policy.predict(Designs(cohort.X[rows]), settings)

"""Refit a model without each fold of the patients in turn."""

from __future__ import annotations

from fastcomp._choice.interface import Analysis, ChoiceModel
from fastcomp._choice.policy import Predictions
from fastcomp._choice.settings import Settings
from fastcomp._data.cohort import Cohort
from fastcomp._outcomes.basis import Designs
from fastcomp._runtime.arrays import Bools
from fastcomp._runtime.tasks import default_progress

_WORTH_THREADS = 50_000  # numbers in the design; with fewer and no chains, a fold is mostly Python


def fit_without(
    model: type[ChoiceModel], cohort: Cohort, settings: Settings, rows: Bools
) -> tuple[Analysis, Predictions]:
    """Return the fit without these rows, and its predictions for them."""
    settings = settings.for_folds()
    with default_progress(False):
        trained = model.fit(cohort.take(~rows), settings)
    held = trained.predictions.policy.predict(Designs(cohort.X[rows]), settings)
    return trained, held


def folds_at_once(analysis: Analysis) -> int:
    """Return how many folds to fit side by side. A user's own model may not be thread-safe."""
    settings = analysis.settings
    if analysis.predictions.policy.outcomes.holds_code or settings.backend != "compiled":
        return 1
    mostly_kernels = analysis.design.size >= _WORTH_THREADS or analysis.choice.chains() is not None
    return settings.threads if mostly_kernels else 1

"""Set the choice models and the plain model of treatment side by side, on held-out patients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._choice.interface import Analysis, ChoiceModel
from fastcomp._choice.models import CHOICE_MODELS
from fastcomp._choice.plain import fit_plain, plain_probabilities
from fastcomp._choice.settings import Settings
from fastcomp._data.cohort import Cohort, assign_folds
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.seeds import streams
from fastcomp.inference._folds import fold_fits

PLAIN = "plain model"
_FOLDS = 5
_LEAST_CHANCE = 1e-3  # so that one surprising patient cannot decide the comparison


@dataclass(frozen=True)
class Comparison:
    cohort: Cohort
    terms: dict[str, Floats]  # each patient's held-out log-probability, by the model's label
    settings: dict[type[ChoiceModel], Settings]  # of the choice models that could be fitted
    failures: dict[type[ChoiceModel], str]  # why the others could not

    def loglik(self, label: str) -> float:
        return float(self.cohort.mass @ self.terms[label])

    def clearly_beats(self, label: str, other: str) -> bool:
        """By two standard errors."""
        if not {label, other} <= self.terms.keys():
            return False
        gaps = (self.terms[label] - self.terms[other])[:, None]
        return bool(self.cohort.mean(gaps)[0] > 2 * np.sqrt(self.cohort.mean_variance(gaps)[0]))

    @property
    def nothing_fits(self) -> bool:
        """Whether the plain model clearly beats every model that knows the outcomes."""
        return bool(self.settings) and all(
            self.clearly_beats(PLAIN, model.label) for model in self.settings
        )


def _held_out(model: type[ChoiceModel], cohort: Cohort, settings: Settings, folds: Ints) -> Floats:
    chances = np.empty((len(folds), cohort.n_arms))
    for rows, trained, held in fold_fits(model, cohort, settings, folds):
        chances[rows] = trained.choice.probabilities(held)
    return chances


def compare_models(analysis: Analysis) -> Comparison:
    """A model that cannot be fitted to these data is left out."""
    cohort, design, own = analysis.cohort, analysis.design, analysis.settings
    folds = assign_folds(cohort, _FOLDS, streams(own.random_state, "folds", 1)[0])
    chances, used, failures = {}, {}, {}
    for model in CHOICE_MODELS.values():
        candidates = [own] if isinstance(analysis.choice, model) else model.settings_type.like(own)
        for settings in candidates if model.takes_sampling or cohort.weights is None else ():
            try:
                chances[model.label] = _held_out(model, cohort, settings, folds)
            except ValueError as error:
                failures[model] = str(error)
            else:
                used[model] = settings
                break
    chances[PLAIN] = np.empty((len(folds), cohort.n_arms))
    for rows in (folds == fold for fold in range(folds.max() + 1)):
        fit = fit_plain(cohort.take(~rows), design[~rows], own, penalised=True)
        chances[PLAIN][rows] = plain_probabilities(design[rows], fit.coefficients)
    received = np.arange(len(folds)), cohort.arms
    terms = {
        label: np.log(np.maximum(each[received], _LEAST_CHANCE)) for label, each in chances.items()
    }
    return Comparison(cohort, terms, used, {m: why for m, why in failures.items() if m not in used})

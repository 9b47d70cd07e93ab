"""Set the choice models and the plain model of treatment side by side, on held-out patients."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fastcomp._choice.interface import Analysis, ChoiceModel
from fastcomp._choice.models import CHOICE_MODELS
from fastcomp._choice.plain import fit_plain, plain_probabilities
from fastcomp._choice.settings import Settings
from fastcomp._data.cohort import Cohort, assign_folds
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.tasks import progress_bar
from fastcomp._runtime.threads import in_order
from fastcomp.inference._folds import fit_without, folds_at_once

PLAIN = "plain model"
_FOLDS = 5
_LEAST_CHANCE = 1e-3  # so that one surprising patient cannot decide the comparison


@dataclass(frozen=True)
class Comparison:
    cohort: Cohort
    terms: dict[str, Floats]  # each patient's held-out log-probability, by the model's label
    settings: dict[type[ChoiceModel], Settings]  # of the choice models that could be fitted
    failures: dict[type[ChoiceModel], str]  # why the others could not
    plain_pvalue: float  # for the hypothesis that the arm is unrelated to the covariates

    def loglik(self, label: str) -> float:
        return float(self.cohort.mass @ self.terms[label])

    def clearly_beats(self, label: str, other: str) -> bool:
        """By two standard errors."""
        if not {label, other} <= self.terms.keys():
            return False
        gaps = (self.terms[label] - self.terms[other])[:, None]
        return bool(self.cohort.mean(gaps)[0] > 2 * np.sqrt(self.cohort.mean_variance(gaps)[0]))

    @property
    def anyone_chose(self) -> bool:
        """Whether anything about the patients predicts their arms, as nothing does in a trial."""
        cohort = self.cohort
        by_lot = np.log(np.bincount(cohort.arms, cohort.shares))[cohort.arms]
        with_lot = replace(self, terms=self.terms | {"": by_lot})
        return self.plain_pvalue < 0.001 or any(with_lot.clearly_beats(x, "") for x in self.terms)

    @property
    def plain_is_best(self) -> bool:
        """Whether the plain model clearly beats every model that knows the outcomes."""
        return bool(self.settings) and all(
            self.clearly_beats(PLAIN, model.label) for model in self.settings
        )


def _model_chances(
    model: type[ChoiceModel], cohort: Cohort, settings: Settings, rows: Bools
) -> Floats:
    trained, held = fit_without(model, cohort, settings, rows)
    return trained.choice.probabilities(held)


def _plain_chances(analysis: Analysis, start: Floats, rows: Bools) -> Floats:
    training, design = analysis.cohort.take(~rows), analysis.design
    fit = fit_plain(training, design[~rows], analysis.settings, penalised=True, start=start)
    return plain_probabilities(design[rows], fit.coefficients)


def _plain_pvalue(analysis: Analysis, loglik: float) -> float:
    """By the likelihood ratio, discounted for unequal weights and for groups."""
    from scipy.special import chdtrc

    cohort, n = analysis.cohort, len(analysis.cohort.X)
    shares = np.bincount(cohort.arms, cohort.shares)
    statistic = 2 * (loglik - n * shares @ np.log(shares)) * cohort.effective_units / n
    return float(
        chdtrc(max(1, (cohort.n_arms - 1) * (analysis.design.shape[1] - 1)), max(statistic, 0))
    )


def compare_models(analysis: Analysis) -> Comparison:
    """A model that cannot be fitted to these data is left out."""
    cohort, own = analysis.cohort, analysis.settings
    folds = assign_folds(cohort, _FOLDS, streams(own.random_state, "folds", 1)[0])
    members = [folds == fold for fold in range(folds.max() + 1)]
    chances, used, failures = {}, {}, {}
    with progress_bar((len(CHOICE_MODELS) + 1) * len(members), "folds", None) as advance:

        def held_out(job: Callable[[Bools], Floats]) -> Floats:
            predicted = np.empty((len(folds), cohort.n_arms))
            with closing(in_order(job, members, folds_at_once(analysis))) as results:
                for rows, result in zip(members, results, strict=True):
                    predicted[rows] = result
                    advance(1)
            return predicted

        for model in CHOICE_MODELS.values():
            others = model.settings_type.like(own)
            candidates = [own] if isinstance(analysis.choice, model) else others
            for settings in candidates if model.takes_sampling or cohort.weights is None else ():
                try:
                    chances[model.label] = held_out(
                        partial(_model_chances, model, cohort, settings)
                    )
                except ValueError as error:
                    failures[model] = str(error)
                else:
                    used[model] = settings
                    break
        plain = analysis.penalised_plain
        chances[PLAIN] = held_out(partial(_plain_chances, analysis, plain.coefficients))
    received = np.arange(len(folds)), cohort.arms
    terms = {
        label: np.log(np.maximum(each[received], _LEAST_CHANCE)) for label, each in chances.items()
    }
    failures = {model: why for model, why in failures.items() if model not in used}
    return Comparison(cohort, terms, used, failures, _plain_pvalue(analysis, plain.loglik))

"""Predict each patient's outcomes, arm and recommendation from the other patients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.plain import fit_plain, plain_probabilities
from fastcomp._choice.policy import Predictions
from fastcomp._data.cohort import Cohort, assign_folds
from fastcomp._outcomes.user_models import Feeding, class_chances, first_that_works, seeded_copy
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp.inference._folds import fold_fits

_STACKING_ROWS = 20_000
_STACKING_STEPS = 200


@dataclass(frozen=True)
class CrossFit:
    means: Floats  # (n, arms, K), in the user's units and direction
    contrasts: Floats  # (n, arms - 1, K), on the whole cohort's standardised scale
    recommended: Ints
    propensities: Floats  # (n, arms)
    note: str


def _default_propensities(trained: Analysis, held: Predictions) -> Floats:
    """(3, n, arms): the arms' shares, a plain logit, and one with the choice model's terms too."""
    cohort, design = trained.cohort, trained.design
    new = held.designs[trained.predictions.designs.full_basis]
    terms, new_terms = map(trained.choice.propensity_terms, (trained.predictions, held))
    plain = fit_plain(cohort, design, trained.settings, penalised=True).coefficients
    both = fit_plain(cohort, design, trained.settings, terms, penalised=True).coefficients
    shares = np.tile(np.bincount(cohort.arms, cohort.weights) / cohort.mass.sum(), (len(new), 1))
    return np.array(
        [shares, plain_probabilities(new, plain), plain_probabilities(new, both, new_terms)]
    )


def _stacked(cohort: Cohort, candidates: Floats) -> Floats:
    """The mixture that best predicts the held-out arms.

    A rule is chosen to fit the arms, so its own terms can be confidently wrong about new patients.
    One such patient, weighted by a hundred, would otherwise decide the whole estimate.
    """
    rows = np.arange(0, len(cohort.X), 1 + len(cohort.X) // _STACKING_ROWS)
    chances, mass = candidates[:, rows, cohort.arms[rows]], cohort.mass[rows]
    shares = np.full(len(candidates), 1 / len(candidates))
    for _ in range(_STACKING_STEPS):  # expectation-maximisation
        shares *= chances @ (mass / (shares @ chances)) / mass.sum()
    return np.tensordot(shares, candidates, 1)


def _user_propensities(
    model: Any, training: Cohort, X: Floats, stream: np.random.Generator
) -> tuple[Floats, str]:
    def fit(feeding: Feeding) -> tuple[Any, Feeding]:
        fitted = feeding.fit(
            seeded_copy(model, stream), training.X, training.arms, training.weights
        )
        feeding.try_gaps(X, [lambda rows: fitted.predict_proba(feeding.inputs(rows))])
        return fitted, feeding

    classifier, feeding = first_that_works(model, training.schema.encoder, fit)
    if not hasattr(classifier, "predict_proba"):
        raise TypeError(f"propensity_model must be a classifier with predict_proba, not {model!r}.")
    labels = training.schema.arm_labels(np.arange(training.n_arms)).tolist()
    chances = class_chances(classifier, feeding.inputs(X), training.n_arms, labels)
    if chances.shape != (len(X), training.n_arms) or not ((chances >= 0) & (chances <= 1)).all():
        raise ValueError(
            "propensity_model.predict_proba must give each arm a probability from 0 to 1."
        )
    return chances, feeding.note


def cross_fit(
    analysis: Analysis,
    cv: int,
    propensity_model: Any,
    stream: np.random.Generator,
    advance: Callable[[int], Any],
) -> CrossFit:
    cohort, scales, note = analysis.cohort, analysis.predictions.policy.scales, ""
    (n, size), arms = cohort.outcomes.shape, cohort.n_arms
    means, contrasts = np.empty((n, arms, size)), np.empty((n, arms - 1, size))
    recommended = np.empty(n, dtype=np.int64)
    candidates = np.empty((3 if propensity_model is None else 1, n, arms))
    fits = fold_fits(
        type(analysis.choice), cohort, analysis.settings, assign_folds(cohort, cv, stream)
    )
    for _ in range(cv):
        try:
            rows, trained, held = next(fits)
        except ValueError as error:
            message = f"In a training fold: {error} Or raise cv. {cohort.dropped_note}"
            raise ValueError(message.strip()) from error
        means[rows] = held.means * held.policy.scales * cohort.schema.signs
        contrasts[rows] = held.contrasts * held.policy.scales / scales
        recommended[rows] = held.recommended
        if propensity_model is None:
            candidates[:, rows] = _default_propensities(trained, held)
        else:
            candidates[0, rows], note = _user_propensities(
                propensity_model, trained.cohort, cohort.X[rows], stream
            )
        advance(1)
    propensities = _stacked(cohort, candidates) if propensity_model is None else candidates[0]
    return CrossFit(means, contrasts, recommended, propensities, note)

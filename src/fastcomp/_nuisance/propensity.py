"""Each held-out patient's probability of each arm.

The default is a stack of three models. A rule is chosen to fit the arms, so a model with the rule's
own terms can be confidently wrong about a new patient. One such patient, weighted by a hundred,
would otherwise decide the whole estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.barred_arms import candidate_barred_chances, with_barred_chances
from fastcomp._nuisance.cross_fit import Fold, HeldOut
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.curves.terms import Curves
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.model_parts import frozen_predictors
from fastcomp._nuisance.outcomes.user_models import (
    ModelInputs,
    class_probabilities,
    first_that_works,
    seeded_copy,
)
from fastcomp._nuisance.plain import fit_plain, plain_probabilities
from fastcomp._nuisance.stacking import best_mixture
from fastcomp._nuisance.treatment_curves import treatment_curves
from fastcomp._runtime.arrays import Bools, Floats, among

_STACKING_ROWS = 20_000  # only bounds the time that the mixture takes


def _user_propensities(
    model: Any, training: Cohort, X: Floats, stream: np.random.Generator
) -> tuple[Floats, str]:
    """Return the user's classifier's propensities (n, arms), and any doubt about its inputs."""
    labels = training.schema.arm_labels(np.arange(training.n_arms))
    target = training.arms
    for part in frozen_predictors(model):  # what wraps it must learn the classes that it knows
        if set(getattr(part, "classes_", ())) == set(labels.tolist()):
            target = labels[training.arms]

    def fit(inputs: ModelInputs) -> tuple[Any, ModelInputs]:
        fitted = inputs.fit(seeded_copy(model, stream), training, target)
        inputs.try_gaps(X, [lambda rows: fitted.predict_proba(inputs.inputs(rows))])
        return fitted, inputs

    classifier, inputs = first_that_works(model, training.schema.encoder, fit)
    if not hasattr(classifier, "predict_proba"):
        raise TypeError(f"propensity_model must be a classifier with predict_proba, not {model!r}.")
    propensities = class_probabilities(
        classifier, inputs.inputs(X), training.n_arms, labels.tolist()
    )
    in_range = (propensities >= 0) & (propensities <= 1)
    if propensities.shape != (len(X), training.n_arms) or not in_range.all():
        raise ValueError(
            "propensity_model.predict_proba must give each arm a probability from 0 to 1."
        )
    return propensities, inputs.note


@dataclass(frozen=True)
class PropensityModel:
    """The default stack, or the user's classifier, or chances that are known."""

    everyone: OutcomeData
    start: Floats  # the propensity model's coefficients for everyone, which only save time
    classifier: Any = None
    known: Floats | None = None  # (n, arms)
    notes: set[str] = field(default_factory=set)  # if it was unclear which columns that expects

    @cached_property
    def _curves(self) -> Curves:
        """They are chosen once, from everyone's arms and no outcome."""
        return treatment_curves(self.everyone)

    @cached_property
    def _log_odds(self) -> Floats:
        design = self.everyone.design
        return design @ self.start.reshape(-1, design.shape[1]).T

    def _given(self, fold: Fold, training: Cohort, X: Floats) -> Floats | None:
        if self.known is not None:
            return self.known[fold.rows]
        if self.classifier is None:
            return None
        if training.allowed is not None and not training.received_barred.any():
            training = training.take(training.had_choice)
        propensities, note = _user_propensities(self.classifier, training, X, fold.stream)
        self.notes.update(filter(None, [note]))
        return propensities

    def _candidates(
        self, fold: Fold, training: OutcomeData, held: Designs, terms: tuple[Floats, Floats]
    ) -> list[Floats]:
        """Return the arms' shares, a plain logit, and a logit with the choice model's terms too."""
        cohort = training.cohort
        basis = self._curves.basis(training.designs)
        design, held_design = basis.design(training.designs), basis.design(held)
        start = (self._log_odds[~fold.rows].T * cohort.shares) @ design[:, : basis.linear.size]
        start = np.pad(start, ((0, 0), (0, len(self._curves.terms)))).ravel()
        plain = fit_plain(cohort, design, training, penalised=True, start=start)
        start = np.append(np.zeros(terms[0].shape[2]), plain.coefficients)
        with_terms = fit_plain(cohort, design, training, terms[0], penalised=True, start=start)
        allowed = self._allowed(fold)
        return [
            cohort.luce_chances(allowed, len(held_design)),
            plain_probabilities(held_design, plain.coefficients, allowed),
            plain_probabilities(held_design, with_terms.coefficients, allowed, terms[1]),
        ]

    def _allowed(self, fold: Fold) -> Bools | None:
        allowed = self.everyone.cohort.allowed
        return None if allowed is None else allowed[fold.rows]

    def predict(
        self, fold: Fold, training: OutcomeData, held: Designs, terms: tuple[Floats, Floats]
    ) -> HeldOut:
        """Return each candidate's chances for a fold. `terms` are of the rest, then of it."""
        allowed = self._allowed(fold)
        given = self._given(fold, training.cohort, held.X)
        if given is None:
            chances = {"chances": np.stack(self._candidates(fold, training, held, terms), axis=1)}
        else:
            chances = {"chances": among(given, allowed)[:, None]}
        if allowed is not None and self.everyone.cohort.received_barred.any():
            of_given = None if given is None else given.sum(axis=1, where=~allowed)
            chances["barred"] = candidate_barred_chances(training, held, self._curves, of_given).T
        return chances

    def stacked(self, held_out: HeldOut) -> Floats:
        """Return the mixture (n, arms) of the candidates that best predicts the arms received."""
        cohort = self.everyone.cohort
        choosers = np.flatnonzero(cohort.had_choice)
        rows = choosers[:: 1 + len(choosers) // _STACKING_ROWS]
        likelihoods = np.ascontiguousarray(held_out["chances"][rows, :, cohort.arms[rows]].T)
        mixture = best_mixture(likelihoods, cohort.sample_weights[rows])
        propensities = np.einsum("m,ima->ia", mixture, held_out["chances"])
        if "barred" in held_out:
            return with_barred_chances(cohort, propensities, held_out["barred"].T)
        return propensities

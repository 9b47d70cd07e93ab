"""Predict each patient's outcomes, arm and recommendation from the other patients."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.plain import fit_plain, plain_probabilities
from fastcomp._choice.policy import Predictions
from fastcomp._data.cohort import Cohort, assign_folds
from fastcomp._outcomes.model_parts import frozen_predictors
from fastcomp._outcomes.user_models import Feeding, class_chances, first_that_works, seeded_copy
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.threads import in_order
from fastcomp._tree.growing import Grower
from fastcomp._tree.records import FittedTree, recommend
from fastcomp.inference._folds import fit_without, folds_at_once

_STACKING_ROWS = 20_000
_STACKING_STEPS = 200


@dataclass(frozen=True)
class CrossFit:
    means: Floats  # (n, arms, K), in the user's units and direction
    contrasts: Floats  # (n, arms - 1, K), on the whole cohort's standardised scale
    recommended: Ints  # (n, 1 + trees): by the rule, and by each tree that was relearned from it
    propensities: Floats  # (n, arms)
    note: str


def _default_propensities(trained: Analysis, held: Predictions, log_odds: Floats) -> Floats:
    """(3, n, arms): the arms' shares, a plain logit, and one with the choice model's terms too.

    The fits start near `log_odds` (training rows, arms - 1), which only saves time.
    """
    cohort, design, settings = trained.cohort, trained.design, trained.settings
    new = held.designs[trained.predictions.designs.full_basis]
    terms, new_terms = map(trained.choice.propensity_terms, (trained.predictions, held))
    start = ((log_odds.T * cohort.shares) @ design).ravel()
    plain = fit_plain(cohort, design, settings, penalised=True, start=start).coefficients
    start = np.append(np.zeros(terms.shape[2]), plain)
    both = fit_plain(cohort, design, settings, terms, penalised=True, start=start).coefficients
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
    chances = np.ascontiguousarray(candidates[:, rows, cohort.arms[rows]])
    mass = cohort.mass[rows] / cohort.mass[rows].sum()
    shares = np.full(len(candidates), 1 / len(candidates))
    for _ in range(_STACKING_STEPS):  # expectation-maximisation
        shares *= chances @ (mass / (shares @ chances))
    return np.tensordot(shares, candidates, 1)


def _user_propensities(
    model: Any, training: Cohort, X: Floats, stream: np.random.Generator
) -> tuple[Floats, str]:
    names = training.schema.arm_labels(np.arange(training.n_arms))
    labels, arms = names.tolist(), training.arms
    for part in frozen_predictors(model):  # what wraps it must learn the classes that it knows
        if set(getattr(part, "classes_", ())) == set(labels):
            arms = names[training.arms]

    def fit(feeding: Feeding) -> tuple[Any, Feeding]:
        fitted = feeding.fit(seeded_copy(model, stream), training.X, arms, training.weights)
        feeding.try_gaps(X, [lambda rows: fitted.predict_proba(feeding.inputs(rows))])
        return fitted, feeding

    classifier, feeding = first_that_works(model, training.schema.encoder, fit)
    if not hasattr(classifier, "predict_proba"):
        raise TypeError(f"propensity_model must be a classifier with predict_proba, not {model!r}.")
    chances = class_chances(classifier, feeding.inputs(X), training.n_arms, labels)
    if chances.shape != (len(X), training.n_arms) or not ((chances >= 0) & (chances <= 1)).all():
        raise ValueError(
            "propensity_model.predict_proba must give each arm a probability from 0 to 1."
        )
    return chances, feeding.note


def _relearned(tree: FittedTree, trained: Analysis, held: Predictions) -> Ints:
    """The held-out patients' arms, by a tree of the same depth and columns from the others."""
    cohort, encoder = trained.cohort, trained.cohort.schema.encoder
    grower = Grower(cohort.schema, trained.predictions, cohort.mass, trained.settings)
    grown = grower.grow(tree.depth, [encoder.names.index(name) for name in tree.columns])
    return recommend(grown.root, encoder, held.designs.X)


@dataclass(frozen=True)
class _Fold:
    rows: Bools
    stream: np.random.Generator  # which the folds of one cross-fitting share


@dataclass(frozen=True)
class CrossFitter:
    analysis: Analysis
    cv: int
    propensity_model: Any
    known: Floats | None  # (n, arms): the chances of each arm, if they need no model
    trees: tuple[FittedTree, ...]

    @cached_property
    def _log_odds(self) -> Floats:
        """(n, arms - 1): of the plain model of treatment, fitted to everyone."""
        design = self.analysis.design
        return design @ self.analysis.penalised_plain.coefficients.reshape(-1, design.shape[1]).T

    def _folds(self, seed: int, repeats: int) -> Iterator[_Fold]:
        for repeat in range(repeats):
            stream = streams(seed, "folds", 1, repeat)[0]
            folds = assign_folds(self.analysis.cohort, self.cv, stream)
            yield from (_Fold(folds == fold, stream) for fold in range(self.cv))

    def _predict(self, fold: _Fold) -> tuple[Bools, CrossFit]:
        """For one fold's rows. Its propensities are the candidates (m, rows, arms)."""
        analysis, rows, note = self.analysis, fold.rows, ""
        cohort, scales = analysis.cohort, analysis.predictions.policy.scales
        try:
            trained, held = fit_without(type(analysis.choice), cohort, analysis.settings, rows)
        except ValueError as error:
            message = f"In a training fold: {error} Or raise cv. {cohort.dropped_note}"
            raise ValueError(message.strip()) from error
        if self.known is not None:
            candidates = self.known[None, rows]
        elif self.propensity_model is None:
            candidates = _default_propensities(trained, held, self._log_odds[~rows])
        else:
            chances, note = _user_propensities(
                self.propensity_model, trained.cohort, cohort.X[rows], fold.stream
            )
            candidates = chances[None]
        means = held.means * (held.policy.scales * cohort.schema.signs)
        contrasts = held.contrasts * held.policy.scales / scales
        arms = [held.recommended, *(_relearned(tree, trained, held) for tree in self.trees)]
        return rows, CrossFit(means, contrasts, np.column_stack(arms), candidates, note)

    def _join(self, parts: list[tuple[Bools, CrossFit]]) -> CrossFit:
        places = np.empty(len(self.analysis.cohort.X), dtype=np.intp)
        places[np.concatenate([np.flatnonzero(rows) for rows, _ in parts])] = np.arange(len(places))

        def joined(name: str, axis: int = 0) -> np.ndarray:
            return np.concatenate([getattr(part, name) for _, part in parts], axis).take(
                places, axis
            )

        candidates = joined("propensities", 1)
        mixed = _stacked(self.analysis.cohort, candidates) if len(candidates) > 1 else candidates[0]
        return CrossFit(
            joined("means"), joined("contrasts"), joined("recommended"), mixed, parts[-1][1].note
        )

    def repeat(
        self, seed: int, repeats: int, advance: Callable[[int], Any]
    ) -> Generator[CrossFit, None, None]:
        """One cross-fitting after another, with new folds for each. Close it to stop early."""
        threads = folds_at_once(self.analysis) if self.propensity_model is None else 1
        parts = []
        with closing(in_order(self._predict, self._folds(seed, repeats), threads)) as results:
            for part in results:
                parts.append(part)
                advance(1)
                if len(parts) == self.cv:
                    yield self._join(parts)
                    parts = []

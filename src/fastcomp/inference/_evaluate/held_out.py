"""Fit the rule, its trees and the propensities without each fold, and turn that into scores.

The rule is relearned in each fold, so what is estimated is the mean value of the folds' rules (van
der Laan and Luedtke, Journal of Causal Inference 3, 2015).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastcomp._choice.interface import Analysis, FoldFits, learn
from fastcomp._data.cohort import Cohort
from fastcomp._data.outcome_values import natural_limits, rare_events, two_values
from fastcomp._nuisance.cross_fit import Fold, HeldOut
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.population import Population
from fastcomp._nuisance.propensity import PropensityModel
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp.inference._evaluate.trees import Relearned, tree_arms
from fastcomp.inference._scores import Quantities, Scores


@dataclass(frozen=True)
class AsFitted:
    """What a rule or a tree that was learned from other patients says of these."""

    kind: str  # "rule" or "tree"
    recommended: Ints  # (n,)
    means: Floats  # (n, arms, K), in the user's units and direction
    weights: Floats  # (n, K), for the user's units, up to a factor


def _event_squares(cohort: Cohort) -> Floats:
    """Return the mean square size (K,) of one rare event, or zero where there is no such event.

    If events were oversampled, one more would stand for fewer patients, and so counts for less.
    """
    squares = np.zeros(cohort.outcomes.shape[1])
    for k, outcome in enumerate(cohort.outcomes.T):
        events = rare_events(outcome, cohort.arms)
        if events is not None:
            usual = outcome[~events][0]
            squares[k] = np.mean((outcome[events] - usual) ** 2)
            squares[k] /= cohort.oversampling(outcome - cohort.mean(outcome)) ** 2
    return squares


def _with_sums(outcomes: Floats, weights: Floats) -> Floats:
    """Return outcomes (n, K), and then their composite, as (K + 1, n)."""
    return np.vstack([outcomes.T, np.einsum("ik,ik->i", weights, outcomes)])


@dataclass(frozen=True)
class Models:
    """What is fitted in each fold."""

    analysis: Analysis
    propensity: PropensityModel
    trees: dict[str, Relearned]
    as_fitted: AsFitted | None  # if it takes the place of the folds' own rules
    made_earlier: FoldFits

    @cached_property
    def quantities(self) -> Quantities:
        """The composite's weights are as stated, or else sum to one on average. Making each
        patient's do so would let the outcomes' units decide how much that patient counts."""
        cohort, predictions = self.analysis.cohort, self.analysis.predictions
        scales = predictions.policy.scales
        unscaled = self.as_fitted.weights if self.as_fitted else predictions.weights / scales
        weights = unscaled / cohort.mean(unscaled).sum() * cohort.schema.signs
        weights *= self.analysis.settings.total_weight
        recorded = _with_sums(cohort.outcomes, weights)
        squares = _event_squares(cohort)
        is_event = np.array([two_values(outcome) is not None for outcome in cohort.outcomes.T])
        is_event = np.append(is_event, is_event[weights.any(axis=0)].all())
        squares = np.append(squares, cohort.mean(weights**2) @ squares)
        limits = np.transpose([natural_limits(outcome) for outcome in cohort.outcomes.T])
        stds = cohort.std(recorded.T)
        return Quantities(recorded, weights, stds, scales, squares, is_event, limits)

    def predict(self, fold: Fold) -> HeldOut:
        """Fit every model without a fold, and predict for its patients."""
        cohort, settings = self.analysis.cohort, self.analysis.settings.for_folds()
        try:
            trained = self.made_earlier.pop(fold.rows.tobytes(), None)
            trained = trained or learn(
                type(self.analysis.choice), cohort.take(~fold.rows), settings
            )
            held = trained.predictions.policy.predict(Designs(cohort.X[fold.rows]), settings)
        except ValueError as error:
            message = f"In a training fold: {error} Or raise cv. {cohort.dropped_note}"
            raise ValueError(message.strip()) from error
        terms = trained.choice.propensity_terms
        held_out = self.propensity.predict(
            fold, trained.outcome_data, held.designs, (terms(trained.predictions), terms(held))
        )
        for name, tree in self.trees.items():
            grown = tree.grow(trained, ~fold.rows)
            held_out[f"tree {name}"] = tree_arms(grown, cohort.take(fold.rows))
        if not cohort.all_complete:
            training = trained.outcome_data
            patients = replace(training, cohort=cohort.take(fold.rows), designs=held.designs)
            held_out["outcomes"] = held.policy.outcomes.completed(training, patients)
            if fold.repeat == 0:  # which alone decides whether enough was seen
                held_out["extrapolated"] = held.policy.outcomes.extrapolated(training, patients)
        means = held.means * (held.policy.scales * cohort.schema.signs)
        return held_out | {"means": means, "recommended": held.recommended}

    def _with_composite(self, means: Floats) -> Floats:
        """Return means (n, arms, K) as (1, K + 1, arms, n)."""
        composite = np.einsum("iak,ik->ai", means, self.quantities.weights)
        return np.ascontiguousarray(np.concatenate([means.T, composite[None]]))[None]

    def scores(self, held_out: HeldOut, population: Population, clip: float, method: str) -> Scores:
        """Return the record of one cross-fitting."""
        means = self._with_composite(held_out["means"])
        predicted, recommended, folds = means, held_out["recommended"], held_out["folds"]
        if self.as_fitted:
            predicted = self._with_composite(self.as_fitted.means)
            recommended, folds = self.as_fitted.recommended, 0 * folds  # one model ranks everyone
        observed = self.quantities.recorded
        if "outcomes" in held_out:
            observed = _with_sums(held_out["outcomes"], self.quantities.weights)
        return Scores.of(
            population,
            self.quantities,
            clip,
            weighting_alone=method == "ipw",
            observed=observed[None],
            means=means,
            predicted=predicted,
            propensities=np.ascontiguousarray(held_out["propensities"].T)[None],
            recommended=recommended[None],
            folds=folds[None],
        )

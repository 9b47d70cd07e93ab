"""Outcomes that are missing for some patients, at random given what is known of everyone.

That is the arm A, the covariates X, and the complete, or nearly complete, outcomes Z. Let R be one
where the outcome Y was recorded, with the chance p(X, A, Z). The outcome model is fitted to those
patients, with the stabilised weights p(X, A, mean Z) / p(X, A, Z), so that they stand for the
others whatever Z is (Robins, Rotnitzky and Zhao, JASA 90, 1995).

With a second regression m(X, A, Z) of the recorded outcomes, the doubly robust outcome is

    m + R (Y - m) / p

Its mean given X and A is that of Y, if either m or p is right (Bang and Robins, Biometrics 61,
2005).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._engine.pooled_records import LinkedMeans
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.curves.terms import Curves
from fastcomp._nuisance.outcomes.effect_error import Axes, Errors, Instruments
from fastcomp._nuisance.outcomes.incomplete import (
    NEXT_TO_NO_CHANCE,
    IncompleteOutcomes,
    fit_pooled,
    least_chance,
    nuisance_specification,
)
from fastcomp._nuisance.outcomes.interface import EffectLines, OutcomeData
from fastcomp._nuisance.outcomes.kinds import kind_of
from fastcomp._nuisance.outcomes.pooled.model import PooledOutcomes
from fastcomp._nuisance.outcomes.posterior import NormalPosterior
from fastcomp._runtime.arrays import Bools, Floats, Ints, at_arms
from fastcomp._runtime.cautions import listing
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.memo import kept_on, memoised


def _recorded(cohort: Cohort) -> Bools:
    """Return who has all these outcomes, which are nearly always missing together."""
    return np.all([cohort.has_outcome(k) for k in range(cohort.outcomes.shape[1])], axis=0)


def _has_few_gaps(cohort: Cohort) -> bool:
    """Return whether too few are missing for anything but their arms to be learned of them."""
    return int(np.count_nonzero(~_recorded(cohort))) < SMALLEST_CELL


def _complete_outcomes(cohort: Cohort) -> Floats:
    """Return Z, which is the same for outcomes that are missing together."""
    given = (own for own in cohort.complete_outcomes if own is not None)
    return next(given, np.zeros((len(cohort.X), 0)))


@memoised
def _given_complete(data: OutcomeData) -> OutcomeData:
    """Return the patients with their complete outcomes among the covariates."""
    complete = _complete_outcomes(data.cohort)
    if not complete.size:
        return replace(data)  # not itself, which its own cache would keep alive
    cohort = data.cohort.with_covariates(complete)
    designs = kept_on(data.designs, ("given", complete.tobytes()), lambda: Designs.of(cohort))
    return replace(data, cohort=cohort, designs=designs)


def _chances(training: OutcomeData, designs: Designs, arms: Ints) -> Floats:
    """Return p for some patients, whose designs hold their complete outcomes."""
    cohort = training.cohort
    recorded = _recorded(cohort)
    if _has_few_gaps(cohort):
        return (np.bincount(cohort.arms, cohort.shares * recorded) / cohort.arm_shares)[arms]

    def fit() -> PooledOutcomes:
        specifications = [nuisance_specification(training, "logit")]
        data = _given_complete(training).with_responses(recorded[:, None], specifications)
        return fit_pooled(data)

    # A bootstrap's draws share their designs, and so take these chances as known.
    model = kept_on(training.designs, ("recording", recorded.tobytes()), fit)
    return at_arms(model.means(designs), arms)[:, 0]


def _stabilised_weights(data: OutcomeData) -> Floats | None:
    cohort = data.cohort
    complete = _complete_outcomes(cohort)
    if _has_few_gaps(cohort) or not complete.size:
        return None
    usual = np.hstack([cohort.X, np.broadcast_to(cohort.mean(complete), complete.shape)])
    numerators, denominators = (
        np.maximum(_chances(data, designs, cohort.arms), least_chance(cohort))
        for designs in (Designs(usual), _given_complete(data).designs)
    )
    return numerators / denominators


@memoised
def _where_recorded(data: OutcomeData) -> OutcomeData:
    return data.among(_recorded(data.cohort), _stabilised_weights(data))


@memoised
def _imputation_model(data: OutcomeData) -> PooledOutcomes:
    specifications = [nuisance_specification(data, "auto")] * len(data.scales)
    given = replace(_given_complete(data), specifications=specifications)
    return fit_pooled(given.among(_recorded(data.cohort), None))


def _of_everyone(errors: Errors, recorded: Bools) -> Errors:
    """Return errors that came from the recorded patients, with no influence for the others."""
    places = np.cumsum(recorded) - 1

    def influence(rows: Ints) -> Floats:
        return errors.influence(places[rows]) * recorded[rows, None]

    return Errors(errors.covariance, influence)


@dataclass(frozen=True)
class RecordedOutcomes(IncompleteOutcomes):
    """Any kind of model, fitted where its outcomes were recorded."""

    name = "recorded outcomes"

    @classmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> Self:
        recorded = _where_recorded(data)
        try:
            return cls(kind_of(data.specifications[0]).fit(recorded, stream))
        except (TypeError, ValueError) as error:
            is_weighted = data.cohort.weights is None and recorded.cohort.weights is not None
            error.args = (
                f"{error} The model of {listing(data.cohort.schema.outcomes)} is fitted to the "
                f"{len(recorded.cohort.X):,} patients for whom that is recorded"
                f"{', who are weighted to stand for the rest' * is_weighted}.",
            )
            raise

    def regression_data(self, data: OutcomeData) -> OutcomeData:
        return _where_recorded(data)

    def refit(self, data: OutcomeData, stream: np.random.Generator) -> Self:
        return replace(self, model=self.model.refit(_where_recorded(data), stream))

    def described(self, data: OutcomeData) -> Self:
        return replace(self, model=self.model.described(_where_recorded(data)))

    def means(self, designs: Designs) -> Floats:
        return self.model.means(designs)

    def curves(self) -> Curves:
        return self.model.curves()

    def links(self, n_outcomes: int) -> LinkedMeans:
        return self.model.links(n_outcomes)

    def lines(self) -> EffectLines | None:
        return self.model.lines()

    def completed(self, training: OutcomeData, held: OutcomeData) -> Floats:
        cohort = held.cohort
        designs = _given_complete(held).designs
        if _has_few_gaps(training.cohort) or not _complete_outcomes(cohort).size:
            means = self.means(held.designs)
        else:
            means = _imputation_model(training).means(designs)
        imputed = at_arms(means, cohort.arms) / training.factors
        chances = _chances(training, designs, cohort.arms)
        weights = _recorded(cohort) / np.maximum(chances, least_chance(training.cohort))
        return imputed + weights[:, None] * (cohort.outcomes - imputed)

    def extrapolated(self, training: OutcomeData, held: OutcomeData) -> Floats:
        chances = _chances(training, _given_complete(held).designs, held.cohort.arms)
        return np.outer(chances < NEXT_TO_NO_CHANCE, np.ones(len(held.scales)))

    def instruments(self, data: OutcomeData, stream: np.random.Generator) -> Instruments:
        if isinstance(self.model, PooledOutcomes):
            return self.model.instruments(_where_recorded(data), stream)
        return super().instruments(data, stream)

    def unshrunk_outcomes(self, data: OutcomeData, axes: Axes) -> list[int]:
        return self.model.unshrunk_outcomes(_where_recorded(data), axes)

    def posterior(self, data: OutcomeData) -> NormalPosterior | None:
        own = self.model.posterior(_where_recorded(data))
        if own is None:
            return None
        design = self.curves().basis(data.designs).design(data.designs)
        return own._replace(design=design, errors=_of_everyone(own.errors, _recorded(data.cohort)))

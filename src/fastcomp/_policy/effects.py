"""What a choice model is given: each patient's fitted effects, and any weights that are known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.contraindications import Contraindications
from fastcomp._data.encoding import locate
from fastcomp._nuisance.outcomes.basis import Basis, Designs, surely_wider
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.kinds import kind_of
from fastcomp._nuisance.outcomes.models import OutcomeModels
from fastcomp._policy.limit import Bound, Limit, limited_weights, other_weights
from fastcomp._policy.policy import Policy, Predictions
from fastcomp._policy.settings import Settings
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import listing
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING

_CONSTANT_OUTCOME = 1e-13  # a standard deviation this small, relative to the values, is rounding


@dataclass(frozen=True)
class Effects:
    """The fitted outcome models and their contrasts, with the weights' covariates."""

    designs: Designs
    outcomes: OutcomeModels
    scales: Floats
    utility_basis: Basis
    contrasts: Floats
    stated: Floats | None  # the standardised weights, if they are stated or a limit gives them
    of_choosers: Designs  # the patients who had a choice, for only they tell any coefficient
    contraindications: Contraindications | None

    @classmethod
    def fit(cls, cohort: Cohort, settings: Settings) -> Effects:
        """Standardise the data, check that effects can be estimated, and fit the outcome models."""
        specifications = settings.specifications(cohort.schema)
        _refuse_more_terms_than_patients(cohort, specifications)
        designs = Designs.of(cohort)
        of_choosers = designs
        # Two saved bases that differed by a few patients would give those patients away.
        if np.count_nonzero(~cohort.had_choice) >= SMALLEST_CELL:
            of_choosers = Designs.of(cohort.take(cohort.had_choice))
        utility = of_choosers.basis(cohort.schema.encoder.select(settings.utility, "utility"))
        scales = cohort.outcome_stds()
        # A fold can lack a rare event.
        scales[scales <= _CONSTANT_OUTCOME * np.abs(cohort.outcomes[0])] = 1
        data = settings.outcome_data(cohort, designs, scales)
        _require_enough_patients(cohort, specifications, designs.full_basis.size)
        _require_undetermined_arms(data)
        stated = _stated_weights(cohort, settings, scales)
        stream = streams(settings.random_state, "outcome models", 1)[0]
        outcomes = OutcomeModels.fit(data, stream)
        if settings.limit:
            stated = _weights_within(settings.limit, data, outcomes.means(designs))
        contrasts = outcomes.contrasts(designs)
        barred = cohort.schema.contraindications
        return cls(designs, outcomes, scales, utility, contrasts, stated, of_choosers, barred)

    def basis_of_choices(self, columns: list[int]) -> Basis:
        """Return everyone's basis, without the columns that add nothing among the choosers."""
        unused = self.of_choosers.basis(columns).unused
        if unused == self.designs.basis(columns).unused:
            return self.designs.basis(columns)
        return self.designs.basis([j for j in columns if j not in unused]).among(columns)

    def predictions(
        self, basis: Basis, samples: Floats, constant: Floats, settings: Settings
    ) -> Predictions:
        """Return the predictions of the policy that joins these outcomes to those weights."""
        policy = Policy(
            self.outcomes, self.scales, basis, samples, constant, self.contraindications
        )
        weights = policy.weights(self.designs, settings)
        return Predictions(policy, self.designs, self.contrasts, weights)


def _stated_weights(cohort: Cohort, settings: Settings, scales: Floats) -> Floats | None:
    """Return the user's weights, standardised and in the outcomes' order, if any were stated."""
    if settings.stated is None:
        return None
    names = cohort.schema.outcomes
    given = {locate([key], names, "utility")[0]: weight for key, weight in settings.stated}
    if len(given) != len(names) or len(settings.stated) != len(names):
        raise ValueError(
            f"utility must state one weight for each of {listing(names, 20)}. Give zero to an "
            "outcome that should not count."
        )
    weights = np.array([given[k] for k in range(len(names))]) * scales
    return weights / weights.sum()


def _weights_within(limit: Limit, data: OutcomeData, means: Floats) -> Floats:
    """Return the standardised weights of the best rule that keeps a limit on these means."""
    cohort = data.cohort
    bound = Bound.of(limit, data, means)
    others = other_weights(limit, cohort.schema, data.scales)
    standardised = bound.value * data.factors[bound.outcome]
    return limited_weights(
        others, bound.outcome, standardised, means, cohort.shares, cohort.allowed
    )


def _refuse_more_terms_than_patients(cohort: Cohort, specifications: Sequence[Any]) -> None:
    """Refuse them before the design is built, unless the models are all the user's own."""
    n, n_columns = cohort.X.shape
    if not all(kind_of(x).holds_code for x in specifications) and surely_wider(cohort.X, n - 1):
        raise ValueError(
            f"Too few rows: {n} patients, for {n_columns} covariate terms. Use fewer covariates or "
            "more patients."
        )


def _require_enough_patients(cohort: Cohort, specifications: Sequence[Any], n_terms: int) -> None:
    """Refuse an arm that is too small for any of the outcome models."""
    needed = min(kind_of(each).least_patients(n_terms) for each in specifications)
    counts = np.bincount(cohort.arms, minlength=cohort.n_arms)
    if counts.min() < needed:
        raise ValueError(
            f"Too few rows: arm {cohort.schema.arms[counts.argmin()]!r} has {counts.min()} of "
            f"{len(cohort.X)} patients, for {cohort.X.shape[1]} covariate terms. Each arm needs at "
            "least two more patients than terms. Use fewer covariates, or merge or leave out that "
            "arm."
        )


def _require_undetermined_arms(data: OutcomeData) -> None:
    """Refuse covariates that predict some arm exactly, as a linear regression's R ** 2 shows."""
    cohort = data.cohort
    design = data.design
    if design.shape[1] >= len(design):  # so many terms fit anything, and another error says so
        return
    first_arm = 1 if cohort.n_arms == 2 else 0  # one of two arms determines the other
    for arm in range(first_arm, cohort.n_arms):
        centred = (cohort.arms == arm) - cohort.mean(cohort.arms == arm)
        weighted = centred * cohort.shares
        r_squared = np.sum((weighted @ design) ** 2) / (weighted @ centred)
        if r_squared > 1 - ACCUMULATED_ROUNDING:
            raise ValueError(
                "The columns of X together determine the treatment, so its effect cannot be "
                "estimated. Drop the columns that were derived from the treatment."
            )

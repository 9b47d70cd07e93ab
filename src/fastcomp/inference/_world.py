"""The fitted model that the refit bootstrap draws new patients' arms and outcomes from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._basis import Designs
from fastcomp._cohort import Cohort
from fastcomp._model import Applied
from fastcomp._options import Options, streams
from fastcomp._outcome_models import LinearOutcomes, fit_outcomes, models_by_outcome
from fastcomp._records import Bools, Floats, World

_FOLDS = 5


def stratified_folds(treated: Bools, folds: int, stream: np.random.Generator) -> np.ndarray:
    order = stream.permutation(len(treated))
    assigned = np.empty(len(treated), dtype=np.intp)
    assigned[order[np.argsort(treated[order], kind="stable")]] = np.arange(len(treated)) % folds
    return assigned


def _residuals(cohort: Cohort, applied: Applied, means: Floats, options: Options) -> Floats:
    """Residuals as large as new ones would be. A flexible model's own are too small."""
    schema, model, arm = cohort.schema, applied.model, cohort.treated.astype(np.intp)
    factors = schema.signs / model.scales
    observed = cohort.outcomes * factors
    residuals = observed - means[np.arange(len(arm)), arm]
    counts = np.bincount(arm)
    terms = applied.designs.full_basis.size
    residuals *= np.sqrt(counts / np.maximum(counts - terms, 1))[arm, None]
    if isinstance(model.outcomes, LinearOutcomes):
        return residuals
    custom = [m is not None for m in models_by_outcome(options.outcome_model, schema.outcomes)]
    stream = streams(options.random_state, "folds", 1)[0]
    folds = stratified_folds(cohort.treated, _FOLDS, stream)
    for held in (folds == fold for fold in range(_FOLDS)):
        train = cohort.take(~held)
        data = Designs(train.X), train.treated, train.outcomes
        refitted = fit_outcomes(options.outcome_model, *data, factors, schema.outcomes, stream)
        predicted = refitted.means(Designs(cohort.X[held]))[np.arange(held.sum()), arm[held]]
        residuals[np.ix_(held, custom)] = (observed[held] - predicted)[:, custom]
    return residuals


def make_world(cohort: Cohort, applied: Applied, options: Options, statistic_only: bool) -> World:
    model, treated = applied.model, cohort.treated
    means = model.outcomes.means(applied.designs)
    residuals = _residuals(cohort, applied, means, options)
    size = len(model.scales)
    levels, coupling = np.zeros((size, 2)), np.zeros((size, size))
    for k, outcome in enumerate((cohort.outcomes * (cohort.schema.signs / model.scales)).T):
        if np.isin(outcome, (outcome.min(), outcome.max())).all():
            levels[k] = outcome.min(), outcome.max()
    binary, rest = np.flatnonzero(levels[:, 0] < levels[:, 1]).tolist(), residuals.copy()
    for k in range(size):  # keep each outcome's covariance with the binary ones drawn before it
        if earlier := binary[: binary.index(k)] if k in binary else binary:
            coupling[earlier, k] = np.linalg.lstsq(residuals[:, earlier], residuals[:, k])[0]
            rest[:, k] -= residuals[:, earlier] @ coupling[earlier, k]
    spread = np.array([np.sqrt(np.mean(rest[rows] ** 2, axis=0)) for rows in (~treated, treated)])
    spread = np.maximum(spread, 1e-300)
    constant_pair = model.constant and size == 2 and not statistic_only
    return World(
        basis=applied.designs[applied.designs.full_basis],
        propensity=np.where(applied.treat, applied.accuracy, 1 - applied.accuracy),
        means=np.ascontiguousarray(means),
        residuals=np.ascontiguousarray((rest / spread[treated.astype(np.intp)])[:, None] * spread),
        levels=levels,
        coupling=coupling,
        scales=model.scales,
        composite=np.ascontiguousarray(
            np.einsum("iak,ik->ia", means, applied.user_weights * model.scales)
        ),
        constant_weights=model.constant_weights if constant_pair else None,
        statistic_only=statistic_only,
    )


@dataclass(frozen=True)
class CustomRefitter:
    """Refits the user's outcome models, on values that such outcomes can take."""

    cohort: Cohort
    outcome_model: object
    scales: Floats

    def __call__(self, treated: Bools, outcomes: Floats, stream: np.random.Generator) -> Floats:
        schema, designs = self.cohort.schema, Designs(self.cohort.X)
        factors = schema.signs / self.scales
        drawn = outcomes / factors
        for k, observed in enumerate(self.cohort.outcomes.T):
            values = np.unique(observed)
            if len(values) <= 20 or (values == values.round()).all():
                # Round at random to a neighbouring observed value, which keeps the mean.
                rank = np.interp(drawn[:, k], values, np.arange(len(values)))
                drawn[:, k] = values[(rank.round(9) + stream.random(len(rank))).astype(np.intp)]
            elif values[0] >= 0:
                drawn[:, k] = np.maximum(drawn[:, k], values[0])
        if treated.all() or not treated.any():
            raise ValueError("A bootstrap draw left one arm empty: there are too few patients.")
        fit = fit_outcomes(
            self.outcome_model, designs, treated, drawn, factors, schema.outcomes, stream
        )
        return fit.means(designs)

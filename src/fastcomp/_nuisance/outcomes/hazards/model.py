"""Mean time alive, time lost and risk, from the hazard of each cause.

In bin b, a patient who is still at risk has cause c with the chance

    h_cb(x, a) = baseline_cb(a) * exp(eta_c(x, a))

where eta is the pooled model's linear predictor. With Breslow's baseline that is Cox's model of the
cause-specific hazards. The risk of a cause is the sum over the bins of the chance of reaching each,
times h (Aalen and Johansen, Scandinavian Journal of Statistics 5, 1978). The time that it costs
weighs each bin by the time from there to the horizon (Andersen, Statistics in Medicine 32, 2013).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastcomp._data.cohort import Schema
from fastcomp._data.follow_up import Endpoint, FollowUp
from fastcomp._engine.hazard_records import Hazards, Histories, Payoffs
from fastcomp._engine.interface import load_engine
from fastcomp._engine.pooled_records import LinkedMeans
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.curves.terms import Curves
from fastcomp._nuisance.outcomes.effect_error import Axes, EffectError, Instruments
from fastcomp._nuisance.outcomes.hazards.bins import TimeBins
from fastcomp._nuisance.outcomes.hazards.censoring import Observation, fit_censoring, fit_entry
from fastcomp._nuisance.outcomes.hazards.cox import baseline_hazards, relative_hazards
from fastcomp._nuisance.outcomes.hazards.error import (
    as_logits,
    with_baseline_error,
    with_doubt_about_hazards,
)
from fastcomp._nuisance.outcomes.incomplete import (
    IncompleteOutcomes,
    fit_pooled,
    least_chance,
    nuisance_specification,
)
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.kinds import kind_of
from fastcomp._nuisance.outcomes.pooled.model import PooledOutcomes
from fastcomp._nuisance.outcomes.pooled.specification import as_pooled
from fastcomp._nuisance.outcomes.posterior import NormalPosterior
from fastcomp._runtime.arrays import Bools, Floats, at_arms
from fastcomp._runtime.cautions import series
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.memo import memoised
from fastcomp._runtime.tolerances import TINY

_NUDGE = 1e-6  # to a hazard, for a derivative by finite differences


def _follow_ups(data: OutcomeData) -> list[FollowUp]:
    return [each for each in data.cohort.follow_ups if each]


@dataclass(frozen=True)
class Causes:
    """The causes that the outcomes name, and then all the others as one."""

    of_outcomes: tuple[int, ...]
    names: tuple[str, ...]  # of those that have a regression; the others' may be too few for one

    @classmethod
    def of(cls, data: OutcomeData, bins: TimeBins) -> Causes:
        follow_ups, outcomes = _follow_ups(data), data.cohort.schema.outcomes
        patterns = [each.had_event.tobytes() for each in follow_ups]
        distinct = list(dict.fromkeys(patterns))
        names = [
            series([name for name, own in zip(outcomes, patterns, strict=True) if own == pattern])
            for pattern in distinct
        ]
        causes = cls(tuple(map(distinct.index, patterns)), tuple(names))
        if np.count_nonzero(causes.events(data, bins)[:, -1]) < SMALLEST_CELL:
            return causes
        return replace(causes, names=(*names, f"causes that compete with {series(outcomes)}"))

    def events(self, data: OutcomeData, bins: TimeBins) -> Bools:
        """Return who had each cause (n, C)."""
        follow_ups = _follow_ups(data)
        named = dict(zip(self.of_outcomes, follow_ups, strict=True)).values()
        own = np.array([each.had_event for each in named])
        return (np.vstack([own, ~own.any(axis=0)]) & bins.ended(follow_ups[0])).T

    def specifications(self, data: OutcomeData) -> list[Any]:
        """Return each regression's model, with the hazard ratios that its outcomes know."""
        specifications = [nuisance_specification(data, "log")] * len(self.names)
        given = zip(data.cohort.schema.outcomes, data.specifications, self.of_outcomes, strict=True)
        for name, specification, cause in given:
            is_pooled = issubclass(kind_of(specification), PooledOutcomes)
            if not is_pooled or as_pooled(specification).link not in ("auto", "log"):
                raise ValueError(
                    f"The outcome {name!r} is a Survival, whose model is one of hazards, and not "
                    f'{specification!r}. Give it "flexible", "pooled" or Pooled("log", known), in '
                    "a list or a dictionary with a model for each outcome."
                )
            if known := as_pooled(specification).known:
                if specifications[cause].known and repr(specifications[cause].known) != repr(known):
                    raise ValueError(
                        f"The outcomes {self.names[cause]} have one hazard, but different known "
                        "ratios for it. Give those once."
                    )
                specifications[cause] = replace(specifications[cause], known=known)
        return specifications


@memoised
def _cause_data(data: OutcomeData, bins: TimeBins, causes: Causes) -> OutcomeData:
    """Return the patients with each cause as an outcome, and with their risk sets."""
    events = causes.events(data, bins)[:, : len(causes.names)]
    own = data.with_responses(events, causes.specifications(data), causes.names)
    return replace(own, risk_sets=bins.risk_sets(_follow_ups(data)[0], data.cohort))


@memoised
def _observation(data: OutcomeData, bins: TimeBins) -> tuple[Observation, Observation]:
    """Return the models of censoring and of entry."""
    follow_up = _follow_ups(data)[0]
    sets = bins.risk_sets(follow_up, data.cohort)
    return fit_censoring(data, sets, bins.ended(follow_up)), fit_entry(data, sets)


@dataclass(frozen=True)
class HazardOutcomes(IncompleteOutcomes):
    """Outcomes that share their times. Each is found as a share of the worst that it can be."""

    name = "hazard outcomes"
    records = {"time bins": TimeBins, "causes": Causes}

    model: PooledOutcomes
    bins: TimeBins
    causes: Causes
    baselines: Floats  # (arms, C, B)
    endpoints: tuple[Endpoint, ...]
    factors: Floats  # standardise the user's outcomes
    backend: str

    @classmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> Self:
        endpoints = tuple(each for each in data.cohort.schema.endpoints if each)
        counts_horizon = any(each.scale == "risk" for each in endpoints)
        bins = TimeBins.of(_follow_ups(data)[0], data.cohort.sample_weights, counts_horizon)
        causes = Causes.of(data, bins)
        model = fit_pooled(_cause_data(data, bins, causes))
        unfitted = cls(model, bins, causes, np.zeros(0), endpoints, data.factors, data.backend)
        return unfitted._with_model(model, data)

    def _with_model(self, model: PooledOutcomes, data: OutcomeData) -> Self:
        """Return it with these regressions, and the baselines that they give these patients."""
        events = self.causes.events(data, self.bins)
        if len(self.causes.names) < events.shape[1] and not events[:, -1].any():
            events = events[:, :-1]
        baselines = baseline_hazards(model, self.regression_data(data), events)
        return replace(self, model=model, baselines=baselines)

    def regression_data(self, data: OutcomeData) -> OutcomeData:
        return _cause_data(data, self.bins, self.causes)

    def regression_schema(self, schema: Schema) -> Schema:
        return schema.with_plain_outcomes(self.causes.names)

    def refit(self, data: OutcomeData, stream: np.random.Generator) -> Self:
        return self._with_model(self.model.refit(self.regression_data(data), stream), data)

    def described(self, data: OutcomeData) -> Self:
        return replace(self, model=self.model.described(self.regression_data(data)))

    @property
    def _origins(self) -> Floats:
        return np.array([each.without_event for each in self.endpoints])

    @property
    def _units(self) -> Floats:
        return np.concatenate([each.payoffs(np.zeros(1)) for each in self.endpoints])

    @property
    def _payoffs(self) -> Payoffs:
        moments = np.array(self.bins.moments)
        values = np.array([each.payoffs(moments * each.horizon) for each in self.endpoints])
        return Payoffs(np.array(self.causes.of_outcomes, np.int64), values / self._units[:, None])

    def _relative(self, designs: Designs) -> Floats:
        return relative_hazards(self.model, designs, self.baselines.shape[1])

    def _hazards(self, relative: Floats, arm: int) -> Hazards:
        return Hazards(np.ascontiguousarray(relative[:, arm].T), self.baselines[arm])

    def _shares(self, relative: Floats) -> Floats:
        """Return the means (n, arms, K), from 0 to 1."""
        engine, payoffs = load_engine(self.backend), self._payoffs
        shares = np.empty((*relative.shape[:2], len(self.endpoints)))
        for arm in range(len(self.baselines)) if len(relative) else ():
            shares[:, arm] = engine.expected_payoffs(self._hazards(relative, arm), payoffs, 1).T
        return shares

    def means(self, designs: Designs) -> Floats:
        return (self._origins + self._units * self._shares(self._relative(designs))) * self.factors

    def curves(self) -> Curves:
        """Return the causes' terms, each as one of the first outcome that it bears on."""
        terms, limits = self.model.curves()
        places = {cause: k for k, cause in reversed(list(enumerate(self.causes.of_outcomes)))}
        return Curves(tuple(replace(x, outcome=places.get(x.outcome, 0)) for x in terms), limits)

    def links(self, n_outcomes: int) -> LinkedMeans:
        """Return the logit. Under one constant hazard, that of the time lost is nearly its log."""
        origins, units = self._origins * self.factors, self._units * self.factors
        return LinkedMeans(("logit",) * n_outcomes, origins, units)

    def completed(self, training: OutcomeData, held: OutcomeData) -> Floats:
        cohort, follow_up = held.cohort, _follow_ups(held)[0]
        members = [np.flatnonzero(cohort.arms == arm) for arm in range(cohort.n_arms)]
        censoring, entry = (x.by_arm(held, members) for x in _observation(training, self.bins))
        sets = self.bins.risk_sets(follow_up, cohort)
        ended = self.bins.ended(follow_up).astype(np.int64)
        relative, payoffs = self._relative(held.designs), self._payoffs
        shares = (cohort.outcomes - self._origins) / self._units
        for arm, rows in enumerate(members):
            if len(rows):
                seen = sets.start[rows], sets.stop[rows], ended[rows], shares[rows].T.copy()
                histories = Histories(
                    *seen, censoring[arm], entry[arm], least_chance(training.cohort)
                )
                hazards = self._hazards(relative[rows], arm)
                shares[rows] = held.engine.augmented_payoffs(
                    hazards, payoffs, histories, held.threads
                ).T
        return self._origins + self._units * shares

    def extrapolated(self, training: OutcomeData, held: OutcomeData) -> Floats:
        """Return the share of each mean that comes after a patient is all but sure to be lost."""
        cohort, payoffs = held.cohort, self._payoffs
        censoring, _ = _observation(training, self.bins)
        first_unseen = censoring.first_unseen(
            held, self.bins.risk_sets(_follow_ups(held)[0], cohort)
        )
        relative = self._relative(held.designs)
        shares = np.zeros_like(cohort.outcomes)
        bins = np.arange(len(self.bins.moments))
        for arm, first in np.ndindex(cohort.n_arms, len(bins)):
            if len(rows := np.flatnonzero((first_unseen == first) & (cohort.arms == arm))):
                hazards = self._hazards(relative[rows], arm)
                late = payoffs._replace(values=payoffs.values * (bins >= first))
                part, whole = (held.engine.expected_payoffs(hazards, x, 1) for x in (late, payoffs))
                shares[rows] = (part / (whole + TINY)).T
        return shares

    def instruments(self, data: OutcomeData, stream: np.random.Generator) -> Instruments:
        return Instruments(np.zeros((len(data.cohort.X), 0)), self.contrasts(data.designs))

    def misfit(self, data: OutcomeData) -> Floats:
        """Known ratios are given where the cohort's own outcomes mislead, so those correct none."""
        if any(as_pooled(each).known for each in data.specifications):
            return super().misfit(data)
        return self.residuals(data, np.random.default_rng(0))  # which draws nothing

    def effect_error(self, data: OutcomeData, axes: Axes) -> EffectError:
        modelled, misfit = self.posterior(data).along(axes), self.misfit(data)
        if not misfit.any():
            return modelled
        return with_doubt_about_hazards(data.cohort, modelled, misfit, axes)

    def posterior(self, data: OutcomeData) -> NormalPosterior:
        """Return that of the nearest logistic regression, by the delta method from the hazards'."""
        cohort = data.cohort
        regressions, error = self.model.with_error(self.regression_data(data))
        model = self._with_model(regressions, data)
        relative = model._relative(data.designs)
        shares = model._shares(relative)
        nudges = 1 + _NUDGE * np.eye(len(regressions.fits), relative.shape[2])
        slopes = np.array([model._shares(relative * own) - shares for own in nudges]) / _NUDGE
        coefficients, jacobian = as_logits(cohort, error.design, shares, slopes)

        completed = (model.completed(data, data) - self._origins) / self._units
        arms = range(cohort.n_arms)
        is_stratified = any(fit.response.stratified for fit in regressions.fits)
        errors = with_baseline_error(
            cohort,
            error.design,
            shares,
            completed - at_arms(shares, cohort.arms),
            error.errors.mapped(jacobian),
            strata=[[arm] for arm in arms] if is_stratified else [arms],
        )
        links = self.links(len(self.endpoints))
        remainders = links.origins + links.units * shares - links(error.design, coefficients)
        return NormalPosterior(links, error.design, coefficients, errors, remainders)

"""A forward search for the bends, steps and products that a linear regression has missed.

It is in the manner of multivariate adaptive regression splines, or MARS (Friedman, Annals of
Statistics 19, 1991). A *term* is one atom, or the product of two from different columns, for all
the arms or for one. Each round adds the terms that most lower the deviance, while that falls by
more than twice the log of the number of candidates of their kind. That is the risk inflation
criterion (Foster and George, Annals of Statistics 22, 1994), and is also the part that the extended
BIC adds to the BIC (Chen and Chen, Biometrika 95, 2008).

A product's first atom, its *parent*, comes from a term that was already found. Only when that
gives nothing are all pairs of whole variables tried, and the search ends when they give nothing
either. It then drops each term that later ones have made needless.

A term for one arm enters only beside the same term for all the arms, and must pass its tests given
that one. That is strong heredity (Chipman, Canadian Journal of Statistics 24, 1996). Without it, a
curve that everyone shares often goes to the largest arm alone, and passes for an effect modifier.

We depart from MARS in the steps and squares, in adding hinges singly and several in a round, and
in holding every term to a robust test too, which `working_model` describes.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.small_cells import isolating_columns
from fastcomp._engine.interface import load_engine
from fastcomp._nuisance.outcomes.curves.knots import Grid
from fastcomp._nuisance.outcomes.curves.screening import Bars, Screen, found_parents
from fastcomp._nuisance.outcomes.curves.terms import Atom, Term, Terms, product_of
from fastcomp._nuisance.outcomes.curves.working_model import (
    Candidate,
    Linearised,
    Shortlist,
    WorkingModel,
)
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.constants import CURVE_TIE
from fastcomp._runtime.evidence import wald_pvalue

# It has no derivation. The study "curves-patients" in benches/studies varies it.
_LEAST_PATIENTS = 20  # for whom a term is not zero


class Regression(Protocol):
    """What the search needs of a fitted regression."""

    @property
    def terms(self) -> Terms:
        """Those that it was fitted on."""

    def linearised(self) -> Linearised:
        """Return it as weighted least squares."""


Fit = TypeVar("Fit", bound=Regression)


class Found(NamedTuple):
    """A term, and the statistic that it had to exceed."""

    term: Term
    bar: float


def _simplest(model: WorkingModel, candidates: list[Candidate], sums: Shortlist, tied: Ints) -> int:
    """Return one of some tied candidates, by a rule that no order of columns or arms can sway.

    Beside a term for both of two arms, either arm's gives the same fit. The one that explains more
    by itself is then taken.
    """
    alone = sums.statistics

    def complexity(j: int) -> tuple[int, bool, int, list[float]]:
        factors = candidates[j].factors
        spreads = [np.abs(model.bins.values[factor.variable]).mean() for factor in factors]
        explains_less = bool(alone[j] < alone[tied].max() * (1 - CURVE_TIE))
        return len(factors), explains_less, sums.counts[j], sorted(spreads)

    return int(tied[0]) if len(tied) == 1 else min(tied.tolist(), key=complexity)


def _add_best(
    model: WorkingModel, bars: Bars, tried: set[Candidate], room: int
) -> dict[Candidate, tuple[float, float]]:
    """Add the best of these candidates to the model in turn, and return those that were added.

    Each comes with its bar, and the lesser of its two statistics. A candidate gets the robust test
    only once. `tried` holds those that have had it.
    """
    listed = {candidate: bar for candidate, bar in bars.items() if candidate not in tried}
    if not listed:
        return {}
    bars = {candidate.for_all_arms(): bar for candidate, bar in listed.items()} | listed
    candidates = list(bars)
    needed = np.array(list(bars.values()))
    shared = np.array([candidates.index(candidate.for_all_arms()) for candidate in candidates])
    is_modifier = shared != np.arange(len(candidates))
    sums = model.shortlist(candidates)
    variables = [[factor.variable for factor in each.factors] for each in candidates]
    is_open = (sums.counts >= _LEAST_PATIENTS) & [each not in tried for each in candidates]
    if model.fit.is_oversampled:  # a term for one arm leaves the shared one to the others alone
        is_open &= ~is_modifier | (sums.counts[shared] - sums.counts >= _LEAST_PATIENTS)
    added: dict[Candidate, tuple[float, float]] = {}
    while len(added) < room:
        is_open &= ~is_modifier | (len(added) + 2 <= room)
        of_shared = sums.statistics[shared] / model.dispersion
        statistics = np.where(is_modifier, sums.given(shared) / model.dispersion, of_shared)
        gains = statistics + is_modifier * of_shared
        margins = np.where(is_open & (statistics > needed), gains - needed, -np.inf)
        top = margins.argmax()
        if margins[top] <= 0:
            break
        tied = np.flatnonzero(margins >= margins[top] - CURVE_TIE * gains[top])
        best = _simplest(model, candidates, sums, tied)
        is_open[best] = False
        tried.add(candidates[best])

        trial, after = copy.copy(model), sums
        axes = {}
        if is_modifier[best]:
            base = model.new_axis(candidates[shared[best]], sums, shared[best])
            if model.lacks(base):
                axes[shared[best]] = base
                trial.add(base)
                after = sums.beside(shared[best])
        axes[best] = trial.new_axis(candidates[best], after, best)
        robust = trial.robust_statistic(axes[best])
        if len(axes) > 1:  # or it might only undo what one wild patient did to the shared term
            alone = model.new_axis(candidates[best], sums, best)
            robust = min(robust, max(map(model.robust_statistic, (alone, base))))
        if robust <= needed[best]:
            continue
        for j, axis in axes.items():
            model.add(axis)
            added[candidates[j]] = needed[j], min(robust, statistics[best])
        sums = after.beside(best)
        # Other knots on the same variables were chosen without this term, so they wait a round.
        is_open &= [own != variables[best] for own in variables]
    return added


def _search_pvalue(statistic: float, bar: float) -> float:
    """Return a statistic's p-value, with Bonferroni's correction for the candidates of its kind."""
    return min(1.0, wald_pvalue(statistic, 1, np.inf) * math.exp(bar / 2))


def _barring_small_cells(cohort: Cohort, found: list[Found]) -> list[Found]:
    """Return the terms, with a bar that none can pass for those that would fit a small cell.

    A product of two flags may be common, and yet differ from one of them for a handful of patients.
    A cell is counted over all the arms, or a harm to many treated patients would be lost whenever
    few like them went untreated.
    """
    latest_first = [term for term, _ in reversed(found) if len(term.arms) == cohort.n_arms]
    if not latest_first:
        return found
    ignored = cohort.schema.encoder.ignored
    features = [column for j, column in enumerate(cohort.X.T) if j not in ignored]
    places = isolating_columns([*(term(cohort.X) for term in latest_first), *features])
    barred = [term for j, term in enumerate(latest_first) if j in places]
    return [
        Found(term, np.inf if any(x is term or x.supports(term) for x in barred) else bar)
        for term, bar in found
    ]


def _needed_terms(model: WorkingModel, found: list[Found]) -> Terms:
    """Return the terms that backward elimination keeps, by their Wald statistics.

    One for all the arms stays for as long as the same term does for some of them.
    """
    estimates, covariance = model.term_estimates()
    bars = np.array([each.bar for each in found])
    terms = [each.term for each in found]
    supports = np.array([[term.supports(other) for other in terms] for term in terms])
    kept = np.arange(len(found))
    while len(kept):
        margins = estimates[kept] ** 2 / np.diag(covariance)[kept] - bars[kept]
        is_weak = margins <= 0
        margins[supports[np.ix_(kept, kept)].any(axis=1)] = np.inf
        if margins.min() > 0:
            pairs = zip(kept, is_weak.tolist(), strict=True)
            return tuple(replace(terms[j], only_supports=weak) for j, weak in pairs)
        weakest = kept[margins.argmin()]
        kept = kept[kept != weakest]
        # The others' posterior, given that this coefficient is zero.
        slopes = covariance[weakest] / covariance[weakest, weakest]
        estimates = estimates - slopes * estimates[weakest]
        covariance = covariance - np.outer(slopes, covariance[weakest])
    return ()


@dataclass(frozen=True)
class Search(Generic[Fit]):
    """The search for one outcome's terms."""

    data: OutcomeData
    grid: Grid
    most_terms: int
    outcome: int
    arm_sets: Floats  # (sets, arms): ones for the arms that a term may be for, with all arms first
    regress: Callable[[Terms], Fit]

    def _term(self, candidate: Candidate, bar: float, statistic: float) -> Term:
        """Return a candidate in the form that can be saved, and applied to new patients."""
        cohort = self.data.everyone
        variables = self.grid.variables
        atoms = tuple(Atom(variables[j], kind, knot) for j, kind, knot in candidate.factors)
        values = product_of(atoms, cohort.X)
        return Term(
            atoms=atoms,
            outcome=self.outcome,
            arms=tuple(np.flatnonzero(self.arm_sets[candidate.arm_set]).tolist()),
            centre=float(cohort.mean(values)),
            scale=float(cohort.std(values)),
            pvalue=_search_pvalue(statistic, bar),
        )

    def _screen(self, regression: Fit) -> Screen:
        data = self.data
        bins = self.grid.cut(data.cohort.X)
        model = WorkingModel(regression.linearised(), data.cohort, bins, self.arm_sets)
        return Screen(model, self.grid, load_engine(data.backend), data.threads)

    def _round(
        self, screen: Screen, found: dict[Candidate, Found], tried: set[Candidate]
    ) -> dict[Candidate, Found]:
        """Add one round's terms to the screen's model, and return them."""
        room = self.most_terms - len(found)
        bars = screen.singles() | screen.products(found_parents(screen.model.bins, found))
        added = _add_best(screen.model, bars, tried, room)
        if not added:
            added = _add_best(screen.model, screen.pairs(), tried, room)
        return {
            candidate: Found(self._term(candidate, bar, statistic), bar)
            for candidate, (bar, statistic) in added.items()
        }

    def run(self) -> tuple[Fit, bool]:
        """Return the regression on the terms that it finds, and whether all had room."""
        regression = self.regress(())
        if not self.grid.variables:
            return regression, True
        found: dict[Candidate, Found] = {}
        tried: set[Candidate] = set()
        screen = self._screen(regression)
        while len(found) < self.most_terms and (added := self._round(screen, found, tried)):
            found |= added
            if screen.model.is_stale:
                del regression, screen  # they hold a whole design
                regression = self.regress(_terms_of(found))
                screen = self._screen(regression)
        kept = _needed_terms(
            screen.model, _barring_small_cells(self.data.cohort, [*found.values()])
        )
        if len(screen.model.added) or kept != regression.terms:
            del regression, screen
            regression = self.regress(kept)
        return regression, len(found) + 2 <= self.most_terms


def _terms_of(found: dict[Candidate, Found]) -> Terms:
    return tuple(each.term for each in found.values())

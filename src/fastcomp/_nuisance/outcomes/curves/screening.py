"""Find the few candidates that are worth scoring exactly, among all that a round may add.

A backend scores every single atom exactly. A product is only screened, by its correlation with the
residuals. For that, a patient's variance is the mean of the model's and of their squared residual,
so that products which hold one surprising patient do not crowd out the rest.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable

import numpy as np

from fastcomp._engine.curve_records import LINE, SQUARE, STEP_ABOVE, STEP_BELOW, BestAtoms, Bins
from fastcomp._engine.interface import Engine
from fastcomp._nuisance.outcomes.curves.knots import Grid
from fastcomp._nuisance.outcomes.curves.working_model import Candidate, Factor, WorkingModel
from fastcomp._runtime.arrays import Floats, row_blocks
from fastcomp._runtime.constants import CURVE_TIE
from fastcomp._runtime.tolerances import TINY

# The lengths of a round's lists. They are round numbers that save time: a candidate that is left
# out can be listed in a later round.
_SINGLES = 10
_PRODUCTS = 20
_PAIRS = 5
_HOPELESS = 0.5  # of the statistic that a candidate needs; below it, one is not listed
_NUMBERS_IN_A_BLOCK = 250_000  # only saves memory

# Candidates, each with the statistic that it must exceed.
Bars = dict[Candidate, float]


def bar(grid: Grid, arm_sets: Floats, n_parents: int = 1) -> float:
    """Return twice the log of the number of candidates, when each atom has so many parents."""
    return 2 * math.log(grid.n_atoms * len(arm_sets) * n_parents)


def _highest(statistics: Floats, count: int, needed: float) -> list[list[int]]:
    """Return the places of the highest statistics and any that tie, unless they are hopeless."""
    flat = statistics.ravel()
    least = _HOPELESS * needed
    if len(flat) > count:
        least = max(least, np.partition(flat, -count)[-count])
    return np.argwhere(statistics >= least * (1 - CURVE_TIE)).tolist()


def _whole_variables(bins: Bins, variables: Iterable[int]) -> set[Factor]:
    """Return each of these variables as a line or, if it has two values, as both its steps."""
    factors = set()
    for variable in variables:
        if bins.two_valued[variable]:
            factors |= {Factor(variable, *atom) for atom in bins.atoms(variable)}
        else:
            factors.add(Factor(variable, LINE))
    return factors


def found_parents(bins: Bins, found: Iterable[Candidate]) -> set[Factor]:
    """Return the atoms of the terms found so far, their variables, and their steps' other sides."""
    factors = {factor for candidate in found for factor in candidate.factors}
    other_side = {STEP_ABOVE: STEP_BELOW, STEP_BELOW: STEP_ABOVE}
    mirrored = {each._replace(kind=other_side.get(each.kind, each.kind)) for each in factors}
    return factors | mirrored | _whole_variables(bins, {each.variable for each in factors})


class Screen:
    """Scores the candidates against one working model, as terms are added to it."""

    def __init__(self, model: WorkingModel, grid: Grid, engine: Engine, threads: int) -> None:
        self.model = model
        self.grid = grid
        self.engine = engine
        self.threads = threads
        fit = model.fit
        self._ones = np.ones(len(fit.weights))
        self._single_variances = self._bin_sums(0, self._ones[:, None], fit.weights, 3)
        self._parents: list[Factor] = []
        self._parent_variances = self._single_variances[..., :0]
        with_design = self._bin_sums(0, fit.design, fit.weights, 2)
        with_axes = np.empty((*with_design.shape[:3], fit.roots.shape[2]))
        for arm, root in enumerate(fit.roots):
            flat = with_design[:, arm].reshape(-1, len(root))
            with_axes[:, arm] = (flat @ root).reshape(len(with_axes), 2, -1)
        self._explained = self._squares(with_axes)
        self._n_explaining = 0  # of the model's added axes

    def _bin_sums(self, first: int, columns: Floats, weights: Floats, n_powers: int) -> Floats:
        """Return the sums of columns (rows, J) that begin at the patient `first`."""
        cohort = self.model.cohort
        rows = slice(first, first + len(columns))
        return self.engine.bin_sums(
            self.model.bins,
            first,
            cohort.arms[rows],
            cohort.n_arms,
            columns,
            weights[rows],
            n_powers,
            self.threads,
        )

    def _squares(self, sums: Floats) -> Floats:
        return self.engine.atom_squares(self.model.bins, sums, self.model.arm_sets, self.threads)

    def _best(self, scores: Floats, variances: Floats, explained: Floats | None) -> BestAtoms:
        return self.engine.best_atoms(
            self.model.bins, scores, variances, explained, self.model.arm_sets, self.threads
        )

    def _factor(self, variable: int, atom: int) -> Factor:
        return Factor(int(variable), *self.model.bins.atoms(variable)[atom])

    def singles(self) -> Bars:
        """Return the best single atoms, and the squares of their variables."""
        model = self.model
        new_axes = model.added[self._n_explaining :] * model.fit.weights
        self._n_explaining = len(model.added)
        sums = self._bin_sums(0, np.vstack([model.residuals, new_axes]).T, self._ones, 2)
        scores, with_axes = (np.ascontiguousarray(each) for each in np.split(sums, [1], axis=3))
        if len(new_axes):
            self._explained += self._squares(with_axes)
        best = self._best(scores, self._single_variances, self._explained)
        needed = bar(self.grid, model.arm_sets)
        candidates = []
        for variable, arm_set, _ in _highest(best.statistics / model.dispersion, _SINGLES, needed):
            factor = self._factor(variable, best.atoms[variable, arm_set, 0])
            candidates.append(Candidate((factor,), arm_set))
            if not self.model.bins.two_valued[variable]:
                candidates.append(Candidate((Factor(variable, SQUARE),), arm_set))
        return dict.fromkeys(candidates, needed)

    def _patient_variances(self) -> Floats:
        """Return each residual's variance (n,) for screening, over the dispersion."""
        model = self.model
        return (model.fit.weights + model.residuals**2 / model.dispersion) / 2

    def _parent_sums(self, parents: list[Factor], weights: Floats, power: int) -> Floats:
        """Return the bin sums of these parents, or of their squares if the power is two."""
        bins = self.model.bins
        sums = np.zeros((bins.starts[-1], self.model.cohort.n_arms, 1 + power, len(parents)))
        for rows in row_blocks(len(weights), 1 + _NUMBERS_IN_A_BLOCK // len(parents)):
            columns = np.array([parent.values(bins, rows) for parent in parents])
            columns **= power
            sums += self._bin_sums(rows.start, columns.T, weights, 1 + power)
        return sums

    def products(self, parent_set: set[Factor]) -> Bars:
        """Return the best products of one of these parents and an atom of another column."""
        if not parent_set:
            return {}
        model = self.model
        # A parent's variances change little from round to round, so they are found only once.
        if new := sorted(parent_set.difference(self._parents)):
            variances = self._parent_sums(new, self._patient_variances(), 2)
            self._parent_variances = np.concatenate([self._parent_variances, variances], axis=3)
            self._parents += new
        parents = self._parents
        scores = self._parent_sums(parents, model.residuals, 1)
        best = self._best(scores, self._parent_variances, None)

        highest = best.statistics.max(axis=1)
        # The first set is of all the arms, and wins a tie.
        arm_sets = np.argmax(best.statistics >= highest[:, None] * (1 - CURVE_TIE), axis=1)
        parent_sources = self.grid.sources[[parent.variable for parent in parents]]
        highest[self.grid.sources[:, None] == parent_sources] = 0
        needed = bar(self.grid, model.arm_sets, len(parents))
        candidates = []
        for variable, parent in _highest(highest / model.dispersion, _PRODUCTS, needed):
            arm_set = int(arm_sets[variable, parent])
            factor = self._factor(variable, best.atoms[variable, arm_set, parent])
            candidates.append(Candidate(tuple(sorted((factor, parents[parent]))), arm_set))
        return dict.fromkeys(candidates, needed)

    def _pair_statistics(self) -> Floats:
        """Return the statistic (sets, m, m) of each product of two standardised variables."""
        model = self.model
        values = self.model.bins.values
        patient_variances = self._patient_variances()
        scores = np.zeros((model.cohort.n_arms, len(values), len(values)))
        variances = np.zeros_like(scores)
        for arm in range(model.cohort.n_arms):
            members = np.flatnonzero(model.cohort.arms == arm)
            for block in row_blocks(len(members)):
                rows = members[block]
                x = values.take(rows, axis=1)
                scores[arm] += (x * model.residuals[rows]) @ x.T
                x *= x * np.sqrt(patient_variances[rows])
                variances[arm] += x @ x.T
        in_sets = np.tensordot(model.arm_sets, variances, 1) * model.dispersion
        return np.tensordot(model.arm_sets, scores, 1) ** 2 / (in_sets + TINY)

    def pairs(self) -> Bars:
        """Return the best products of two whole variables, from different columns."""
        grid = self.grid
        statistics = self._pair_statistics() * (grid.sources[:, None] < grid.sources)
        needed = bar(grid, self.model.arm_sets, len(grid.variables))
        candidates = []
        for arm_set, first, second in _highest(statistics, _PAIRS, needed):
            sides = (sorted(_whole_variables(self.model.bins, [j])) for j in (first, second))
            candidates += [Candidate(factors, arm_set) for factors in itertools.product(*sides)]
        return dict.fromkeys(candidates, needed)

"""Find the few candidates that are worth scoring exactly, among all that a round may add.

A backend scores every single atom exactly. A product is only screened, by its correlation with the
residuals. For that, a patient's variance is the mean of the model's and of their squared residual,
so that products which hold one surprising patient do not crowd out the rest.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from fastcomp._engine.curve_records import LINE, SQUARE, STEP_ABOVE, STEP_BELOW, BestAtoms
from fastcomp._engine.interface import Engine
from fastcomp._outcomes.curves.knots import Grid
from fastcomp._outcomes.curves.working_model import Candidate, Factor, WorkingModel
from fastcomp._runtime.arrays import Floats, Ints, row_blocks
from fastcomp._runtime.constants import CURVE_TIE

# Longer lists cost time, and find little more. The study "curves" in benches/heuristics.py varies
# them.
_SINGLES = 10
_PRODUCTS = 40
_NUMBERS_IN_A_BLOCK = 1_000_000  # only saves memory

# Candidates, each with the statistic that it must exceed.
Bars = dict[Candidate, float]


def bar(grid: Grid, arm_sets: Floats, n_parents: int = 1) -> float:
    """Return twice the log of the number of candidates, when each atom has so many parents."""
    return 2 * math.log(grid.bins.n_atoms * len(arm_sets) * n_parents)


def _highest(statistics: Floats, count: int) -> Ints:
    """Return the places (k, dimensions) of the highest statistics, and of any that tie with them."""
    flat = statistics.ravel()
    least = np.partition(flat, -count)[-count] if len(flat) > count else 0
    return np.argwhere((statistics >= least * (1 - CURVE_TIE)) & (statistics > 0))


def whole_variables(grid: Grid, variables: Iterable[int]) -> set[Factor]:
    """Return each of these variables as a line or, if it has two values, as both its steps."""
    factors = set()
    for variable in variables:
        if grid.bins.two_valued[variable]:
            factors |= {Factor(variable, *atom) for atom in grid.bins.atoms(variable)}
        else:
            factors.add(Factor(variable, LINE))
    return factors


def found_parents(grid: Grid, found: Iterable[Candidate]) -> set[Factor]:
    """Return the atoms of the terms found so far, their variables, and their steps' other sides."""
    factors = {factor for candidate in found for factor in candidate.factors}
    other_side = {STEP_ABOVE: STEP_BELOW, STEP_BELOW: STEP_ABOVE}
    mirrored = {each._replace(kind=other_side.get(each.kind, each.kind)) for each in factors}
    return factors | mirrored | whole_variables(grid, {each.variable for each in factors})


class Screen:
    """Scores the candidates against one working model, as terms are added to it."""

    def __init__(self, model: WorkingModel, grid: Grid, engine: Engine, threads: int) -> None:
        self.model = model
        self.grid = grid
        self.engine = engine
        self.threads = threads
        fit = model.fit
        self._ones = np.ones((len(fit.weights), 1))
        self._variances = self._bin_sums(0, self._ones, fit.weights, 3)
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
            self.grid.bins,
            first,
            cohort.arms[rows],
            cohort.n_arms,
            columns,
            weights[rows],
            n_powers,
            self.threads,
        )

    def _squares(self, sums: Floats) -> Floats:
        return self.engine.atom_squares(self.grid.bins, sums, self.model.arm_sets, self.threads)

    def _best(self, scores: Floats, variances: Floats, explained: Floats | None) -> BestAtoms:
        return self.engine.best_atoms(
            self.grid.bins, scores, variances, explained, self.model.arm_sets, self.threads
        )

    def _factor(self, variable: int, atom: int) -> Factor:
        return Factor(int(variable), *self.grid.bins.atoms(variable)[atom])

    def singles(self) -> Bars:
        """Return the best single atoms, and the squares of their variables."""
        model = self.model
        if new_axes := model.added[self._n_explaining :]:
            sums = self._bin_sums(0, np.array(new_axes).T, model.fit.weights, 2)
            self._explained += self._squares(sums)
            self._n_explaining = len(model.added)
        scores = self._bin_sums(0, self._ones, model.residuals, 2)
        best = self._best(scores, self._variances, self._explained)
        candidates = []
        for variable, arm_set, _ in _highest(best.statistics, _SINGLES).tolist():
            factor = self._factor(variable, best.atoms[variable, arm_set, 0])
            candidates.append(Candidate((factor,), arm_set))
            if not self.grid.bins.two_valued[variable]:
                candidates.append(Candidate((Factor(variable, SQUARE),), arm_set))
        return dict.fromkeys(candidates, bar(self.grid, model.arm_sets))

    def _screened(self, parents: list[Factor]) -> BestAtoms:
        """Return each variable's best atom, times each parent."""
        model = self.model
        residuals = model.residuals
        patient_variances = (model.dispersion * model.fit.weights + residuals**2) / 2
        shape = self.grid.bins.starts[-1], model.cohort.n_arms
        scores = np.zeros((*shape, 2, len(parents)))
        variances = np.zeros((*shape, 3, len(parents)))
        for rows in row_blocks(len(residuals), 1 + _NUMBERS_IN_A_BLOCK // len(parents)):
            columns = np.array([parent.values(self.grid.bins, rows) for parent in parents]).T
            scores += self._bin_sums(rows.start, columns, residuals, 2)
            variances += self._bin_sums(rows.start, columns**2, patient_variances, 3)
        return self._best(scores, variances, None)

    def products(self, parent_set: set[Factor]) -> Bars:
        """Return the best products of one of these parents and an atom of another column."""
        if not parent_set:
            return {}
        parents = sorted(parent_set)
        best = self._screened(parents)
        highest = best.statistics.max(axis=1)
        # The first set is of all the arms, and wins a tie.
        arm_sets = np.argmax(best.statistics >= highest[:, None] * (1 - CURVE_TIE), axis=1)
        parent_sources = self.grid.sources[[parent.variable for parent in parents]]
        highest[self.grid.sources[:, None] == parent_sources] = 0
        candidates = []
        for variable, parent in _highest(highest, _PRODUCTS).tolist():
            arm_set = int(arm_sets[variable, parent])
            factor = self._factor(variable, best.atoms[variable, arm_set, parent])
            candidates.append(Candidate(tuple(sorted((factor, parents[parent]))), arm_set))
        return dict.fromkeys(candidates, bar(self.grid, self.model.arm_sets, len(parents)))

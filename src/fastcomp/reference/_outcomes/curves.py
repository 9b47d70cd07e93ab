"""Score every atom of every variable, from sums over the bins between its knots."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.curve_records import (
    HINGE_ABOVE,
    HINGE_BELOW,
    LINE,
    STEP_ABOVE,
    BestAtoms,
    Bins,
)
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.constants import CURVE_TIE, SPANNED_CURVE
from fastcomp._runtime.tolerances import TINY


def bin_sums(
    bins: Bins,
    first: int,
    arms: Ints,
    n_arms: int,
    columns: Floats,
    weights: Floats,
    n_powers: int,
    threads: int = 1,
) -> Floats:
    """Sum weighted columns over the patients of each bin and arm, times powers of the variable.

    Parameters
    ----------
    bins : Bins
        The variables, for all the patients.
    first : int
        The first of the patients to sum over. The next three arrays begin with that patient.
    arms : (rows,) array
        Their arms, from 0 to `n_arms` - 1.
    n_arms : int
        The number of arms.
    columns : (rows, J) array
        What to sum.
    weights : (rows,) array
        What multiplies each row.
    n_powers : {2, 3}
        How many of 1, x and x ** 2 to multiply by, where x is the bin's own variable.
    threads : int, default 1
        Unused.

    Returns
    -------
    (all bins, arms, n_powers, J) array
        The sums.
    """
    from scipy.sparse import csr_array

    rows = slice(first, first + len(arms))
    patients = np.arange(len(arms))
    weighted = np.ascontiguousarray(columns * weights[:, None])
    sums = np.empty((bins.starts[-1], n_arms, n_powers, columns.shape[1]))
    for variable, x in enumerate(bins.values[:, rows]):
        own = sums[bins.starts[variable] : bins.starts[variable + 1]]
        cells = bins.ranks[variable, rows].astype(np.int64) * n_arms + arms
        for power in range(n_powers):
            members = csr_array((x**power, (cells, patients)), (len(own) * n_arms, len(arms)))
            own[:, :, power] = (members @ weighted).reshape(len(own), n_arms, -1)
    return sums


def _lines_in_bins(bins: Bins, variable: int) -> tuple[Floats, Floats]:
    """Return the intercept and the slope (atoms, bins) that each atom has within each bin."""
    n_bins = bins.starts[variable + 1] - bins.starts[variable]
    lower_edges = np.append(-np.inf, bins.knots[variable, : n_bins - 1])
    intercepts = []
    slopes = []
    for kind, knot in bins.atoms(variable):
        above = lower_edges >= knot
        if kind == LINE:
            intercept, slope = np.zeros(n_bins), np.ones(n_bins)
        elif kind == HINGE_ABOVE:
            intercept, slope = -knot * above, 1.0 * above
        elif kind == HINGE_BELOW:
            intercept, slope = knot * ~above, -1.0 * ~above
        else:
            intercept, slope = 1.0 * (above if kind == STEP_ABOVE else ~above), np.zeros(n_bins)
        intercepts.append(intercept)
        slopes.append(slope)
    return np.array(intercepts), np.array(slopes)


def _in_sets(bins: Bins, variable: int, sums: Floats, arm_sets: Floats) -> Floats:
    """Return one variable's sums over each set of arms, as (powers, sets, bins, J)."""
    own = sums[bins.starts[variable] : bins.starts[variable + 1]]
    return np.einsum("sa,bapj->psbj", arm_sets, own)


def atom_squares(bins: Bins, sums: Floats, arm_sets: Floats, threads: int = 1) -> Floats:
    """Return each atom's squared inner products with some columns, added over the columns.

    If the columns are orthonormal, that is the part of its sum of squares that they explain.

    Parameters
    ----------
    bins : Bins
        The variables.
    sums : (all bins, arms, 2, J) array
        The columns' `bin_sums`.
    arm_sets : (sets, arms) array
        Ones for the arms in each set. An atom is zero outside its set.
    threads : int, default 1
        Unused.

    Returns
    -------
    (m, sets, most atoms) array
        It is zero beyond a variable's last atom.
    """
    squares = np.zeros((len(bins.values), len(arm_sets), bins.most_atoms))
    for variable in range(len(bins.values)):
        intercepts, slopes = _lines_in_bins(bins, variable)
        plain, times_x = _in_sets(bins, variable, sums, arm_sets)
        products = intercepts @ plain + slopes @ times_x
        squares[variable, :, : len(slopes)] = np.sum(products**2, axis=2)
    return squares


def best_atoms(
    bins: Bins,
    scores: Floats,
    variances: Floats,
    explained: Floats | None,
    arm_sets: Floats,
    threads: int = 1,
) -> BestAtoms:
    """Find the atom of each variable with the highest score statistic, times each of J parents.

    Parameters
    ----------
    bins : Bins
        The variables.
    scores : (all bins, arms, 2, J) array
        The `bin_sums` of the parents, weighted by the residuals.
    variances : (all bins, arms, 3, J) array
        Those of the parents' squares, weighted by the residuals' variances.
    explained : (m, sets, most atoms) array or None
        How much of each atom's variance the model has already used.
    arm_sets : (sets, arms) array
        Ones for the arms in each set. An atom is zero outside its set.
    threads : int, default 1
        Unused.

    Returns
    -------
    BestAtoms
        The statistics, and the atoms that reach them.

    Notes
    -----
    For an atom a, a parent p and residuals r with variances v, the statistic is::

        sum(a * p * r) ** 2 / (sum(a ** 2 * p ** 2 * v) - explained)
    """
    shape = len(bins.values), len(arm_sets), scores.shape[3]
    best = BestAtoms(np.zeros(shape), np.zeros(shape, dtype=np.int64))
    for variable in range(len(bins.values)):
        intercepts, slopes = _lines_in_bins(bins, variable)
        plain, times_x = _in_sets(bins, variable, scores, arm_sets)
        score = intercepts @ plain + slopes @ times_x
        plain, times_x, times_square = _in_sets(bins, variable, variances, arm_sets)
        variance = (
            intercepts**2 @ plain + 2 * (intercepts * slopes) @ times_x + slopes**2 @ times_square
        )
        rounding = SPANNED_CURVE * (variance + plain.sum(axis=1, keepdims=True)) + TINY
        if explained is not None:
            variance = variance - explained[variable, :, : len(slopes), None]
        statistics = score**2 / (np.maximum(variance, 0) + rounding)
        for atom in range(len(slopes)):
            better = statistics[:, atom] > best.statistics[variable] * (1 + CURVE_TIE)
            best.statistics[variable][better] = statistics[:, atom][better]
            best.atoms[variable][better] = atom
    return best

"""The kernels of the search for curves, against their twins and against the atoms written out."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastcomp as fc
from fastcomp._data.reading import UserData, read_cohort, read_tables
from fastcomp._engine.curve_records import atom_values
from fastcomp._engine.interface import load_engine
from fastcomp._nuisance.outcomes.curves.knots import make_grid

COMPILED, REFERENCE = load_engine("compiled"), load_engine("reference")


def make_case(seed, n, n_arms, width):
    """Return bins of a number, a count, a yes/no and a number that is mostly zero."""
    rng = np.random.default_rng(seed)
    spiked = rng.lognormal(size=n) * (rng.random(n) < 0.3)
    X = np.column_stack([rng.normal(size=n), rng.poisson(2, n), rng.random(n) < 0.3, spiked])
    arms = rng.permutation(n) % n_arms
    schema = fc.LogitRule({0: 1, 1: 1}).fit(X, arms, rng.normal(size=(n, 2)))._fitted.schema
    cohort = read_cohort(
        read_tables(UserData(X, arms, rng.normal(size=(n, 2))), None), "raise", schema
    )
    return SimpleNamespace(
        bins=make_grid(cohort).cut(X),
        arms=cohort.arms,
        n_arms=n_arms,
        arm_sets=np.vstack([np.ones(n_arms), np.eye(n_arms)]),
        parents=rng.normal(size=(n, width)),
        residuals=rng.normal(size=n),
        variances=rng.uniform(0.5, 2, n),
    )


def results(engine, case, threads=1):
    common = case.bins, 0, case.arms, case.n_arms
    scores = engine.bin_sums(*common, case.parents, case.residuals, 2, threads)
    variances = engine.bin_sums(*common, case.parents**2, case.variances, 3, threads)
    squares = engine.atom_squares(case.bins, scores, case.arm_sets, threads)
    best = engine.best_atoms(case.bins, scores, variances, None, case.arm_sets, threads)
    adjusted = engine.best_atoms(
        case.bins, scores, variances, 1e-4 * squares, case.arm_sets, threads
    )
    return scores, variances, squares, *best, adjusted.statistics


@pytest.mark.usefixtures("instruction_set")
@given(st.integers(0, 1000), st.integers(60, 900), st.integers(2, 4), st.integers(1, 70))
def test_the_kernels_equal_their_twins(seed, n, n_arms, width):
    case = make_case(seed, n, n_arms, width)
    for ours, twins in zip(results(COMPILED, case), results(REFERENCE, case), strict=True):
        assert_allclose(ours, twins, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("engine", [COMPILED, REFERENCE], ids=["compiled", "reference"])
def test_running_sums_equal_the_atoms_written_out(engine):
    case = make_case(0, 500, 3, 4)
    _, _, squares, statistics, *_ = results(engine, case)
    in_set = case.arm_sets[:, case.arms]
    for j, x in enumerate(case.bins.values):
        atoms = np.array([atom_values(*atom, x) for atom in case.bins.atoms(j)])
        terms = np.einsum("ti,si,ij->stji", atoms, in_set, case.parents)
        scores = terms @ case.residuals
        assert_allclose(squares[j, :, : len(atoms)], np.sum(scores**2, axis=2), atol=1e-8)
        expected = scores**2 / (terms**2 @ case.variances + 1e-30)
        assert_allclose(statistics[j], expected.max(axis=1), rtol=1e-6)


def test_sums_over_blocks_of_patients_add_up():
    case = make_case(1, 700, 2, 3)

    def sums(rows):
        own = case.arms[rows], 2, case.parents[rows], case.residuals[rows]
        return COMPILED.bin_sums(case.bins, rows.start, *own, 3, 1)

    assert_allclose(sums(slice(0, 250)) + sums(slice(250, 700)), sums(slice(0, 700)), atol=1e-10)


@pytest.mark.usefixtures("always_parallel")
def test_threads_change_nothing():
    case = make_case(2, 9000, 3, 20)
    for serial, parallel in zip(results(COMPILED, case), results(COMPILED, case, 3), strict=True):
        assert_array_equal(serial, parallel)

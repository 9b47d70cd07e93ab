"""A column that is nearly all one value still gets knots, cuts and thirds among the rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastcomp as fc
from fastcomp._data.extremes import without_wild
from fastcomp._data.subgroups import _by_number
from fastcomp._runtime.arrays import capped_masses


def exposed(pile, share=0.03, n=20_000):
    """The drug harms those whose dose is above 50. All but a few have the dose `pile`."""
    stream = np.random.default_rng(0)
    dose = np.where(stream.random(n) < share, stream.uniform(0, 100, n), pile)
    X, arms = {"dose": dose, "age": stream.normal(size=n)}, stream.integers(2, size=n)
    outcome = arms * np.where(dose > 50, -3, 0.5) + stream.normal(size=n)
    return X, fc.LogitRule({"y": 1, "burden": 0}).fit(X, arms, {"y": outcome, "burden": arms})


@pytest.mark.parametrize("pile", [0, 30])
def test_the_step_is_found_and_cut_wherever_the_pile_is(pile):
    X, rule = exposed(pile)
    effects = rule.predict_contrasts({"dose": [10.0, 40, 60, 90], "age": [0.0] * 4})[:, 0]
    assert_allclose(effects, [0.5, 0.5, -3, -3], atol=0.45)
    wrong = fc.simplify(rule, X, depth=1, min_leaf=200).predict(X) != (X["dose"] <= 50)
    assert wrong[X["dose"] != pile].mean() < 0.12  # without a cut among them, it is a half


def test_a_piles_mass_is_one_bins():
    assert_array_equal(capped_masses(np.array([1.0, 1, 90, 1, 1, 1, 1]), 4), [1, 1, 2, 1, 1, 1, 1])
    assert_array_equal(capped_masses(np.ones(7), 4), np.ones(7))


def test_the_few_who_were_exposed_are_not_wild():
    doses = np.append(np.zeros(40_000), np.linspace(1, 100, 100))
    assert without_wild(np.append(doses, 99_999))[-1] == 100


@pytest.mark.parametrize(
    ("below", "pile", "above", "sizes"),
    [
        (0, 390, 210, [390, 210]),
        (210, 390, 0, [210, 390]),
        (0, 360, 240, [360, 240]),
        (0, 280, 320, [280, 120, 200]),
        (3, 500, 97, [503, 97]),
        (40, 500, 60, [40, 500, 60]),
    ],
)
def test_no_third_is_a_sliver(below, pile, above, sizes):
    values = np.concatenate([-1.0 - np.arange(below), np.zeros(pile), 1.0 + np.arange(above)])
    assert [rows.sum() for rows in _by_number(values, np.ones(600)).values()] == sizes

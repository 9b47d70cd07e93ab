"""Pseudo-observations, against a brute-force jackknife and lifelines."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from numpy.testing import assert_allclose

import fastcomp as fc


def area(time, event, horizon):
    total, alive, before = 0.0, 1.0, 0.0
    for moment in np.unique(time[time < horizon]):
        total, before = total + alive * (moment - before), moment
        alive *= 1 - np.sum(event[time == moment]) / np.sum(time >= moment)
    return total + alive * (horizon - before)


def follow_up(seed, n, digits, seen):
    rng = np.random.default_rng(seed)
    return rng.exponential(3, n).round(digits), rng.random(n) < seen


@given(
    st.integers(0, 2**31),
    st.sampled_from([1, 2, 3, 10, 60]),
    st.sampled_from([0, 1, 9]),
    st.sampled_from([0, 0.6, 1]),
    st.sampled_from([0.2, 0.5, 1]),
)
def test_they_equal_the_jackknife(seed, n, digits, seen, reach):
    time, event = follow_up(seed, n, digits, seen)
    time[0] += 1
    horizon = reach * time.max()
    others = [area(np.delete(time, i), np.delete(event, i), horizon) for i in range(n)]
    expected = n * area(time, event, horizon) - (n - 1) * np.array(others)
    assert_allclose(fc.restricted_mean(time, event, horizon), expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("digits", [0, 9])
def test_their_mean_is_that_of_lifelines(digits):
    time, event = follow_up(0, 2000, digits, 0.6)
    expected = restricted_mean_survival_time(KaplanMeierFitter().fit(time, event), t=5)
    assert fc.restricted_mean(time, event, 5).mean() == pytest.approx(expected, abs=1e-6)


def test_strata_are_estimated_apart():
    time, event = follow_up(1, 300, 1, 0.6)
    strata = np.resize(["b", "a", "c"], 300)
    found = fc.restricted_mean(pd.Series(time), np.where(event, "Yes", "no"), 4, strata)
    for name in "abc":
        assert_allclose(
            found[strata == name],
            fc.restricted_mean(time[strata == name], event[strata == name], 4),
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 0], 3), "beyond the longest follow-up, which is 2"),
        (([1, 4], [0, 0], 3, ["a", "b"]), "in stratum 'a', which is 1"),
        (([-1, 4], [1, 0], 3), "negative time -1 in row 0"),
        (([1, 4], [1, 2], 3), "event codes 1.0, 2.0"),
        (([1, 4], ["dead", "alive"], 3), "'event'.*yes and no"),
        (([1, None], [1, 0], 1), "'time' has 1, first in row 1"),
        (([1, 4], [1], 3), "differ in length"),
        (([1, 4], [1, 0], 0), "horizon must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fc.restricted_mean(*arguments)

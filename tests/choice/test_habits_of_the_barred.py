"""A habit term that only barred patients have changes nothing, and no NaN passes through a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import fastcomp as fc
from fastcomp._choice.logit import prior

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def formulary(seed, n_arms=2, n=2000):
    """The first weight's log-odds rise by 1.5 with age. Site d may not give the last arm."""
    stream = np.random.default_rng(seed)
    X = pd.DataFrame(stream.normal(size=(n, 3)), columns=["p", "q", "age"])
    X["site"] = stream.choice(list("abcd"), n)
    X["barred"] = (X.site == "d") | (stream.random(n) < 0.05)
    effects = X[["p", "q"]].to_numpy()[:, None] * np.array([0, 1, -1])[:n_arms, None]
    weight = expit(1.5 * X.age.to_numpy())[:, None]
    utilities = 2 * (weight * effects[..., 0] + (1 - weight) * effects[..., 1])
    utilities[X.barred, -1] = -np.inf
    arms = (utilities + stream.gumbel(size=utilities.shape)).argmax(axis=1)
    return X, arms, effects[np.arange(n), arms] + 0.5 * stream.normal(size=(n, 2))


def fit(data, habit):
    barred = {int(data[1].max()): "barred"}
    return fc.LogitRule(["age"], habit, outcome_model="pooled", contraindications=barred).fit(*data)


@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("habit", [["site"], ["barred"], ["site", "barred"]], ids=str)
def test_the_weights_still_vary(habit, n_arms, tmp_path):
    for seed in range(5):
        data = formulary(seed, n_arms)
        rule = fit(data, habit)
        assert rule.theta_[0, 1] == pytest.approx(1.5, abs=0.6)
    rule.save(tmp_path / "rule.json")
    low, high = fc.bootstrap(rule, *data, n_draws=39).interval("theta")
    assert 0.5 < low[0, 1] < high[0, 1] < 3
    assert fc.heterogeneity_test(rule, *data).pvalue < 0.01
    assert "weights_unidentified" not in fc.diagnose(rule, *data).codes


def test_the_flag_as_a_habit_is_no_habit():
    data = formulary(0)
    with_flag, without = fit(data, ["barred"]), fit(data, "constant")
    assert_allclose(with_flag.theta_, without.theta_)
    assert_allclose(with_flag.habit_[1], [without.habit_[1, 0], 0])


def test_a_nan_stops_the_fit(monkeypatch):
    monkeypatch.setattr(prior._Modes, "log_marginal_likelihood", lambda *_: np.nan)
    with pytest.raises(ValueError, match="came out as NaN"):
        fit(formulary(0), "constant")

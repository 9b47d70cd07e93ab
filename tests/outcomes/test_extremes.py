"""Outcome models at their edges: means that explode, arms without events, and odd codings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from findings import warns
from scipy.special import expit
from scipy.stats.contingency import odds_ratio
from sklearn.linear_model import GammaRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fastcomp as fc

N = 1200
EQUAL = {0: 1, 1: 1}
LOG_LINKS = [fc.Pooled("log"), make_pipeline(StandardScaler(), GammaRegressor(alpha=0))]


def bills():
    """This year's bill follows a power of last year's."""
    stream = np.random.default_rng(0)
    X = pd.DataFrame({"age": stream.normal(size=N), "earlier": stream.lognormal(0, 0.6, N)})
    arms = np.arange(N) % 2
    bill = stream.gamma(3, X.earlier**0.7 * (1 + 0.2 * arms))
    return X, arms, pd.DataFrame({"bill": bill, "other": stream.normal(size=N)})


@pytest.mark.parametrize("model", LOG_LINKS, ids=["pooled", "own"])
@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_exploding_means_name_their_column(estimator, model):
    X, arms, outcomes = bills()
    rule = estimator(EQUAL, outcome_model=[model, "linear"]).fit(X, arms, outcomes)
    assert "exploding_means" not in [finding.code for finding in rule.findings_]
    with warnings.catch_warnings(action="error"):
        rule.predict(X)
    with warns("exploding_means", "'bill'.*'earlier'"):
        rule.predict(X[:1].assign(earlier=2.5 * X.earlier.max()))

    # One patient's own bill holds back the line of their arm, but not that of the other.
    X.loc[0, "earlier"] = 25
    outcomes.loc[0, "bill"] = 30
    with warns("exploding_means", "'earlier'.*Row 0"):
        rule.fit(X, arms, outcomes)


@pytest.mark.parametrize(("event", "none"), [(-10, 1), (-10, 0), (1, -1), (2, 1), (5, -2)])
def test_a_known_odds_ratio_is_that_of_the_value_further_from_zero(event, none):
    stream = np.random.default_rng(0)
    X, arms = stream.normal(size=(N, 1)), np.arange(N) % 2
    had = stream.random(N) < expit(X[:, 0] - 1 + np.log(0.4) * arms)
    outcomes = np.column_stack([np.where(had, event, none), stream.normal(size=N)])
    known = fc.Pooled("logit", known={(1, 0): (0.4, 0.3, 0.53)})
    rule = fc.LogitRule(EQUAL, outcome_model=[known, None]).fit(X, arms, outcomes)
    risks = (rule.predict_outcomes(X)[:, :, 0] - none) / (event - none)
    odds = risks / (1 - risks)
    assert odds[:, 1] / odds[:, 0] == pytest.approx(0.4)


def effect_of_arm(events, link="logit", groups=None, path=None):
    stream = np.random.default_rng(0)
    outcomes = np.column_stack([events, stream.normal(size=N)])
    rule = fc.LogitRule(EQUAL, outcome_model=[fc.Pooled(link), None])
    rule.fit(stream.normal(size=(N, 1)), np.arange(N) % 2, outcomes, groups=groups)
    if path:
        rule.save(path)
        rule = fc.load(path)
    return rule.effects_.to_frame().iloc[0]


@pytest.mark.parametrize("count", [4, 8, 30])
def test_an_arm_without_events_has_about_the_exact_interval(count, tmp_path):
    exact = odds_ratio([[0, N // 2], [count, N // 2 - count]]).confidence_interval().high
    events = np.zeros(N)
    events[: 2 * count : 2] = 1
    for link in ("logit", "log"):
        effect = effect_of_arm(events, link)
        assert (effect.low, effect.high) == (0, pytest.approx(exact, rel=0.1))
    for mirrored in (np.roll(events, 1), 1 - events):
        effect = effect_of_arm(mirrored, path=tmp_path / "rule.json")
        assert (effect.low, effect.high) == (pytest.approx(1 / exact, rel=0.1), np.inf)
    effect = effect_of_arm(events, groups=np.arange(N) // 20)
    assert (effect.low, effect.high) == (0, np.inf)

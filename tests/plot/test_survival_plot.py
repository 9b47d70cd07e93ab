import numpy as np
import pytest
from followed import EQUAL, as_data, followed
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fastcomp as fc


@pytest.mark.parametrize("outcome", ["alive", "cancer"])
def test_the_curves_are_those_of_lifelines(outcome):
    frame, _ = followed(400)
    X, arms, outcomes = as_data(frame)
    outcomes["alive"] = fc.Survival(frame.years, frame.status > 0, 5)
    rule = fc.LogitRule(EQUAL | {"alive": 0}).fit(X, arms, outcomes)
    ax = fc.plot.outcomes_by_arm(rule, X, arms, outcomes, outcome=outcome, ax=Figure().subplots())
    for line, (_, own) in zip(ax.lines, frame.groupby("arm"), strict=True):
        theirs = KaplanMeierFitter().fit(own.years, own.status > 0)
        if outcome == "cancer":
            theirs = AalenJohansenFitter(calculate_variance=False).fit(own.years, own.status, 1)
        times, heights = line.get_data()
        assert_allclose(heights, 100 * np.ravel(theirs.predict(times + 1e-5)), atol=1e-8)
    by_third = fc.plot.outcomes_by_arm(rule, X, arms, outcomes, by="stage", ax=Figure().subplots())
    assert len(by_third.lines) == 6


def test_the_curves_of_a_weighted_sample_say_that_they_are_unweighted():
    data = as_data(followed(400)[0])
    rule = fc.LogitRule(EQUAL).fit(*data, sample_weight=1 + np.arange(400) % 3)
    ax = fc.plot.outcomes_by_arm(rule, *data, ax=Figure().subplots())
    assert "unweighted" in ax.get_legend().get_title().get_text()

"""Reading censored times."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from findings import codes
from followed import EQUAL, as_data, followed
from numpy.testing import assert_allclose, assert_array_equal

import fastcomp as fc

FRAME, _ = followed(800)
X, ARMS, OUTCOMES = as_data(FRAME)


def means(survival, X=X, arms=ARMS, **settings):
    rule = fc.LogitRule({"y": 1, "burden": 0}, **settings)
    return rule.fit(X, arms, {"y": survival, "burden": np.array(arms)}).predict_outcomes(X)[..., 0]


@pytest.mark.parametrize(
    ("arguments", "options", "naming"),
    [
        (
            (pd.Series([1, -2], name="days"), [1, 0], 1),
            {},
            "'days' has the negative time -2 in row 1",
        ),
        (([1, 2], [1, 0], 1), {"entry": [-1, 0]}, "'entry' has the negative time"),
        (([1, 2], [1, 0], 1), {"entry": [0, 3]}, "entry 3 in row 1, after .* 2"),
        (([1, 2, 3], [0, 1, 2], 1), {}, "codes 0, 1, 2.* cause"),
        (([1, 2], [1, 2], 1), {}, "codes 1, 2.* censored"),
        (([1, 2, 3], [0, 1, 2], 1), {"cause": 3}, "one of 1, 2, not 3"),
        (([1, 2, 3], [0, 1, 2], 1), {"cause": 0}, "one of 1, 2, not 0"),
        (([1, 2], ["alive", "stroke"], 1), {"cause": "stroke"}, "not censored=0"),
        (([1, 2], ["alive", "dead"], 1), {"censored": "alvie"}, "not censored='alvie'"),
        (([1, 2], [1, 0, 1], 1), {}, "time has 2, event has 3"),
        (([1, np.inf], [1, 0], 1), {}, "'time' has infinite"),
        ((["1 y", "2 y"], [1, 0], 1), {}, "'time' should hold numbers"),
        (([1, 2], [1, 0], 0), {}, "horizon"),
        (([1, 2], [1, 0], np.inf), {}, "horizon"),
        (([1, 2], [1, 0], 1), {"scale": "odds"}, "scale"),
        *(
            (([1, 2], pd.Series([1, 0], name=name), 1), {}, f"{name!r} .* censored=1")
            for name in ("CNSR", "censored", "is_censor", "os_cens", "alive")
        ),
    ],
)
def test_bad_input_is_named(arguments, options, naming):
    with pytest.raises(ValueError, match=naming):
        fc.Survival(*arguments, **options)


def test_the_codes_may_be_written_in_any_way():
    died = FRAME.status > 0
    expected = means(fc.Survival(FRAME.years, died, 5))
    for event, censored in (
        (np.where(died, "Yes", "no"), 0),
        (pl.Series(1.0 * died), 0),
        ((1 - died).rename("CNSR"), 1),
        (1 + died, np.int64(1)),
        (died.map({True: "dead", False: "alive"}).astype("category"), "alive"),
    ):
        assert_array_equal(means(fc.Survival(FRAME.years, event, 5, censored=censored)), expected)
    words = FRAME.status.map(dict(enumerate(["alive", "cancer", "heart"])))
    in_words = fc.Survival(FRAME.years, words, 5, cause="cancer", censored="alive")
    assert_array_equal(means(in_words), means(OUTCOMES["cancer"]))


@pytest.mark.parametrize("scale", ["time", "risk"])
def test_a_horizon_beyond_one_arm_is_refused_with_one_that_works(scale):
    end = np.where(ARMS, 2.345, 9)
    time, died = np.minimum(FRAME.years, end), (FRAME.status > 0) & (FRAME.years < end)
    with pytest.raises(ValueError, match="horizon 5 of 'y' .* arm 1.* 2.34 or less"):
        means(fc.Survival(time, died, 5, scale=scale))
    assert np.isfinite(means(fc.Survival(time, died, 2.34, scale=scale))).all()


def test_a_horizon_that_two_patients_reach_is_refused():
    rng = np.random.default_rng(0)
    death, end = rng.exponential(8, 800), rng.exponential(1.5, 800)
    with pytest.raises(ValueError, match="horizon of ([\\d.]+) or less") as caught:
        means(fc.Survival(np.minimum(death, end), death < end, 8))
    supported = float(re.search("of ([\\d.]+) or less", str(caught.value))[1])
    assert 4 < supported < 6.5
    assert (means(fc.Survival(np.minimum(death, end), death < end, supported)) < supported).all()


def test_a_curve_that_has_reached_zero_needs_no_more_follow_up():
    fitted = means(fc.Survival(FRAME.years, np.ones(800), 1000))
    assert fitted[np.arange(800), ARMS].mean() == pytest.approx(FRAME.years.mean(), rel=0.05)


def test_time_before_anyone_entered_is_refused():
    with pytest.raises(ValueError, match="'y' counts from time zero, but arm 0 .* 60"):
        means(fc.Survival(60 + FRAME.years, FRAME.status > 0, 65, entry=np.full(800, 60)))


def test_single_precision_does_not_put_the_horizon_beyond_itself():
    time, died = np.minimum(FRAME.years, 2.3), (FRAME.status > 0) & (FRAME.years < 2.3)
    single = means(fc.Survival(time.astype("float32"), died, 2.3))
    assert_allclose(single, means(fc.Survival(time, died, 2.3)), atol=1e-5)


def test_times_that_differ_only_by_rounding_are_tied():
    days, start = 90 * np.ceil(4 * FRAME.years), np.random.default_rng(0).integers(3650, size=800)
    exact, rounded = (
        means(fc.Survival(years, FRAME.status > 0, 2))
        for years in (days / 365.25, (start + days) / 365.25 - start / 365.25)
    )
    assert_allclose(rounded, exact, atol=1e-9)


@pytest.mark.parametrize(("column", "role"), [("years", "time"), ("died", "event")])
def test_its_own_columns_are_no_covariates(column, role):
    frame = FRAME.assign(died=FRAME.status > 0)
    with pytest.raises(ValueError, match=f"{column!r} of X is the {role} of 'y'"):
        means(fc.Survival(frame.years, frame.died, 5), frame[["stage", column]])


def test_it_belongs_in_a_dictionary_of_outcomes_with_the_same_rows():
    for data in ((X, ARMS, list(OUTCOMES.values())), (OUTCOMES, ARMS, OUTCOMES)):
        with pytest.raises(TypeError, match="dictionary of outcomes"):
            fc.LogitRule().fit(*data)
    with pytest.raises(ValueError, match="pandas index of outcomes"):
        fc.LogitRule().fit(X, ARMS, as_data(FRAME[::-1])[2])


def test_a_rule_is_judged_on_the_outcome_that_it_was_fitted_on():
    rule = fc.LogitRule(EQUAL).fit(X, ARMS, OUTCOMES)
    with pytest.raises(ValueError, match="'cancer' .* up to 4.* up to 5"):
        fc.validate(rule, *as_data(followed(400, 1)[0], 4))
    with pytest.raises(ValueError, match="'cancer' is an ordinary column"):
        fc.evaluate(rule, X, ARMS, OUTCOMES | {"cancer": FRAME.years})


def test_a_missing_time_is_a_loss_at_the_start():
    gaps = FRAME.index % 7 == 0
    unknown = fc.Survival(FRAME.years.mask(gaps), FRAME.status > 0, 5)
    with pytest.raises(ValueError, match="'y' has 115"):
        means(unknown)
    at_zero = fc.Survival(FRAME.years.mask(gaps, 0), (FRAME.status > 0) & ~gaps, 5)
    assert_allclose(means(unknown, missing="drop"), means(at_zero), atol=0.1)


@pytest.mark.parametrize("blank", ["years", "died"])
def test_a_column_that_is_blank_for_survivors_is_refused(blank):
    frame = FRAME.assign(died=1.0 * (FRAME.status > 0))
    frame[blank] = frame[blank].where(frame.died == 1)
    with pytest.raises(ValueError, match=f"{blank!r} is missing .* last follow-up"):
        fc.Survival(frame.years, frame.died, 5)


@pytest.mark.parametrize("options", [{}, {"scale": "risk"}, {"cause": 1}], ids=str)
def test_a_good_event_reverses_the_rule(options):
    def arms_for(good):
        outcome = fc.Survival(FRAME.years, FRAME.status == 1, 5, good=good, **options)
        return fc.LogitRule({"y": 1, "burden": 0}).fit(X, ARMS, {"y": outcome, "burden": ARMS})

    assert arms_for(False).predict(X).all()
    assert not arms_for(True).predict(X).any()


def test_a_handful_of_events_is_refused():
    with pytest.raises(ValueError, match="Only 9 patients have the event of 'y'"):
        means(fc.Survival(np.where(FRAME.index < 9, 1.234, 6), FRAME.index < 9, 5))


def test_a_gap_that_follows_censoring_alone_is_not_said_to_follow_the_outcome():
    rng = np.random.default_rng(0)
    death, gaps = rng.exponential(4, 800), rng.random(800) < 0.3

    def found(death, end):
        outcomes = {"y": fc.Survival(np.minimum(death, end), death <= end, 5), "burden": ARMS}
        rule = fc.LogitRule({"y": 1, "burden": 0}, missing="fill")
        return codes(rule.fit(X.assign(stage=X.stage.mask(gaps)), ARMS, outcomes))

    assert "gaps_follow_outcome" not in found(death, np.where(gaps, rng.exponential(1, 800), 9))
    assert "gaps_follow_outcome" in found(death / np.where(gaps, 4, 1), 9)

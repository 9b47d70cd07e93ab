"""Estimates for a part of the cohort, and what is said where overlap fails."""

import warnings

import numpy as np
import pandas as pd
import pytest
from findings import codes, warns
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import fastcomp as fc

STATED = {"y": 1, "other": 1}


def text(result):
    return " ".join(str(result).split())


def fit(data, **settings):
    return fc.LogitRule(STATED, outcome_model="pooled", **settings).fit(*data)


def quiet(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return fc.evaluate(*arguments, **{"n_repeats": 1, **options})


@pytest.fixture(scope="module")
def targeted():
    """The drug's effect is 1 + x, and goes to those with a high x."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=4000), "sex": rng.choice(["f", "m"], 4000)})
    drug = rng.random(4000) < expit(X.x)
    outcomes = {"y": X.x + drug * (1 + X.x) + rng.normal(size=4000), "other": rng.normal(size=4000)}
    data = X, np.where(drug, "drug", "none"), outcomes
    return fit(data, arms="none"), data


@pytest.fixture(scope="module")
def restricted():
    """Only a tenth are eligible for the drug, and its effect curves."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"eligible": rng.random(6000) < 0.1, "x": rng.normal(size=6000)})
    arms = 1 * (rng.random(6000) < np.where(X.eligible, 0.5, 0.001))
    y = X.x + 2 * arms * (abs(X.x) > 1) + rng.normal(size=6000)
    data = X, arms, {"y": y, "other": rng.normal(size=6000)}
    return fit(data), data


@pytest.fixture(scope="module")
def extrapolated(restricted):
    rule, data = restricted
    with warns("no_overlap", "90% of the 6,000"):
        return fc.evaluate(rule, *data, subgroups="x", population="everyone", n_repeats=1)


@pytest.mark.parametrize("method", ["dr", "ipw"])
@pytest.mark.parametrize("who", ["drug", "none", "low x"])
def test_the_estimates_are_the_populations(targeted, who, method):
    rule, data = targeted
    X, arms, outcomes = data
    members = X.x < 0 if who == "low x" else arms == who
    population = members if who == "low x" else {"received": who}
    value = quiet(rule, *data, population=population, method=method)
    effect = value.effects.to_frame().iloc[0]
    assert abs(effect.effect - 1 - X.x[members].mean()) < 2.5 * effect.se < 0.3
    assert_allclose(value.outcomes[-1, 0], outcomes["y"][members].mean())
    gains = (1 + X.x) * (1 * (rule.predict(X) == "drug") - (arms == "drug"))
    assert abs(value.gain[0] - gains[members].mean()) < 3 * value.gain_se[0]
    assert value.balance.to_frame().after.abs().max() < 0.1
    assert_array_equal(value.population, members)
    assert f"the {members.sum():,} patients" in text(value)[:200]
    assert f"the {members.sum():,} patients" in text(value.effects)


def test_the_recipients_own_arm_is_their_standard_care(targeted):
    rule, data = targeted
    value = quiet(rule, *data, population={"received": "drug"})
    assert value.difference("all drug", "standard care") == (0, 0, 0)


def test_the_curve_gives_the_populations_share_on_each_arm(targeted):
    rule, data = targeted
    table = quiet(rule, *data, population=data[0].x < 0).tradeoff.to_frame()
    helped = (data[0].x > -1)[data[0].x < 0].mean()
    assert table["share on drug"].iloc[-1] == pytest.approx(helped, abs=0.05)
    assert_allclose(table["share on drug"] + table["share on none"], 1)
    assert_allclose(table["exchange rate"], table["weight of y"] / table["weight of other"])


@pytest.mark.parametrize("population", [np.ones(4000, dtype=bool), "overlap"])
def test_a_population_of_everyone_is_the_default(targeted, population):
    rule, data = targeted
    known = {"drug": 0.5, "none": 0.5}
    default, found = (
        quiet(rule, *data, propensity=known, population=x) for x in (None, population)
    )
    assert_array_equal(found.outcomes, default.outcomes)
    assert_array_equal(found.gain_se, default.gain_se)


def test_overlap_keeps_the_eligible(restricted):
    rule, data = restricted
    value = quiet(rule, *data, population="overlap")
    assert_array_equal(value.population, data[0].eligible)
    assert "in the mean of eligible (1 against 0.1" in text(value)
    assert "poor_overlap" not in codes(value)


def test_overlap_is_where_crumps_condition_holds(targeted):
    rule, data = targeted
    value = quiet(rule, *data, population="overlap")
    costs = 1 / value.propensities.prod(axis=1)
    assert 0.8 < value.population.mean() < 1
    assert costs[value.population].max() == pytest.approx(2 * costs[value.population].mean(), 0.01)


def test_the_scores_of_a_group_with_overlap_are_right_whatever_the_rest(restricted, extrapolated):
    X = restricted[1][0]
    effects = (extrapolated.scores[:, 1] - extrapolated.scores[:, 0])[
        X.eligible & (abs(X.x) > 1), 0
    ]
    assert abs(effects.mean() - 2) < 2.5 * effects.std() / np.sqrt(len(effects)) < 0.6


def test_without_overlap_there_is_no_verdict(restricted, extrapolated):
    summary = text(extrapolated)
    assert codes(extrapolated)[0] == "no_overlap"
    assert 'population="overlap"' in summary and 'population={"received": 1}' in summary
    assert '{"received": 0}' not in summary
    assert not any(word in summary for word in ("does better", "does worse", "To erase"))
    assert "-used" not in restricted[0].summary()


@pytest.mark.parametrize("name", ["effects", "subgroups", "tradeoff", "sensitivity", "calibration"])
def test_failed_overlap_reaches_each_table(extrapolated, name):
    assert "no_overlap" in codes(getattr(extrapolated, name))


@pytest.mark.parametrize("name", ["effects", "subgroups", "tradeoff", "contrasts"])
def test_failed_overlap_reaches_each_plot(restricted, extrapolated, name):
    rule, data = restricted
    arguments = (extrapolated,) if name in ("effects", "subgroups") else (rule, *data)
    options = {"evaluation": extrapolated} if name == "tradeoff" else {}
    ax = getattr(fc.plot, name)(*arguments, **options, ax=Figure().subplots())
    assert any("extrapolated" in each.get_text() for each in ax.texts)


@pytest.mark.parametrize("clip", [1e-4, 0.2])
def test_no_clip_hides_a_failure_of_overlap(restricted, clip):
    rule, data = restricted
    with warns("overlap_population"):
        fc.evaluate(rule, *data, clip=clip, n_repeats=1)


def test_patients_outside_a_population_cannot_excuse_its_lack_of_overlap():
    """The arm is rare in the cohort, but common in the population."""
    rng = np.random.default_rng(0)
    chances = np.repeat([0.5, 0.005, 1e-4], [300, 300, 11_400])
    data = rng.normal(size=(12_000, 1)), rng.random(12_000) < chances, rng.normal(size=(12_000, 2))
    options = {"propensity": np.column_stack([1 - chances, chances]), "population": chances > 1e-3}
    with warns("no_overlap", "50% of the 600 .* True .under 1%"):
        fc.evaluate(fc.LogitRule({0: 1, 1: 1}).fit(*data), *data, **options, n_repeats=1)


def test_an_arm_that_spoils_the_overlap_of_three_is_named():
    X, arms, outcomes = fc.study.logit_clinicians(1500).data
    data = X, np.where((X[:, 4] > 0.3) & (np.arange(1500) % 2 == 0), 2, arms), outcomes
    with warns("overlap_population", "who had 2"):
        fc.evaluate(fc.LogitRule({0: 1, 1: 1}).fit(*data), *data, n_repeats=1)


def test_a_tiny_population_is_pointed_out(targeted):
    rule, data = targeted
    assert "few_events" in codes(quiet(rule, *data, population=data[0].index < 14))


def test_much_clipping_asks_for_a_lower_clip(targeted):
    rule, data = targeted
    assert "much_clipping" in codes(quiet(rule, *data, clip=0.2))


def test_a_population_that_a_covariate_picks_out_may_differ_in_every_outcome():
    X, arms, outcomes = fc.study.logit_clinicians(600).data
    inpatient = X[:, 4] > 0
    data = np.column_stack([X, inpatient]), arms, outcomes + 100 * inpatient[:, None]
    value = fc.evaluate(fc.LogitRule({0: 1, 1: 1}).fit(*data), *data, population=inpatient, cv=2)
    assert value.population.sum() == inpatient.sum()


def test_a_population_chosen_by_an_outcome_is_refused(targeted):
    rule, data = targeted
    with pytest.raises(ValueError, match="the outcome 'y'"):
        fc.evaluate(rule, *data, population=data[2]["y"] > 0, n_repeats=1)


def test_a_mask_follows_the_rows_that_are_kept(targeted):
    _, (X, arms, outcomes) = targeted
    gaps = X.assign(x=X.x.mask(X.index < 5)), arms, outcomes
    clean = X[5:], arms[5:], {name: np.asarray(y)[5:] for name, y in outcomes.items()}
    chosen = (X.sex == "f").astype("boolean").mask(X.index == 2)
    found = quiet(fit(gaps, missing="drop"), *gaps, population=chosen)
    assert_allclose(found.value, quiet(fit(clean), *clean, population=chosen[5:]).value)


@pytest.mark.parametrize(
    ("population", "message"),
    [
        (lambda X, arms: X.x > 99, "population is empty"),
        (lambda X, arms: arms == "drug", "Nobody in population received 'none'.*received"),
        (lambda X, arms: {"received": "pill"}, "unknown arm 'pill'. Use one of 'none', 'drug'"),
        (lambda X, arms: {"received": ["drug"]}, "unknown arm"),
        (lambda X, arms: {"sex": "f"}, "keys 'sex'"),
        (lambda X, arms: "treated", "must be .everyone., .overlap."),
        (lambda X, arms: True, "must be .everyone., .overlap."),
        (lambda X, arms: np.ones(10, dtype=bool), "population has 10 rows"),
        (lambda X, arms: (X.x > 0).sort_values(), "index of population differs from that of X"),
        (lambda X, arms: X.sex, "True or False"),
        (lambda X, arms: X.x, "True or False"),
        (lambda X, arms: (X.x > 0).mask(X.index == 7), "first in row 7"),
    ],
)
def test_a_bad_population_is_named(targeted, population, message):
    rule, data = targeted
    with pytest.raises(ValueError, match=message):
        fc.evaluate(rule, *data, population=population(*data[:2]))


@pytest.mark.slow
def test_lalondes_experiment_is_recovered_where_the_arms_overlap():
    import causaldata

    trial = causaldata.nsw_mixtape.load_pandas().data
    table = pd.concat([trial[trial.treat == 1], causaldata.cps_mixtape.load_pandas().data])
    data = table.loc[:, "age":"re75"], table.treat, {"y": table.re78, "other": table.re78 > 0}
    rule = fit(data)
    experiment = trial.groupby("treat").re78.mean().diff()[1]
    with warns("overlap_population"):
        fc.evaluate(rule, *data, n_repeats=1)
    for population in ({"received": 1}, "overlap"):
        effect = quiet(rule, *data, population=population).effects.to_frame().iloc[0]
        assert -1000 < effect.low < experiment < effect.high < 3500

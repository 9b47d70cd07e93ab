"""The best rule at each exchange rate, cost-effectiveness, and effects by baseline risk."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

import fastcomp as fc
from fastcomp._runtime.evidence import confidence_above_zero, margins
from fastcomp.inference._estimate import Estimate
from fastcomp.inference._evaluate.cost_effectiveness import _dominated_by

COVARIATES = ["age", "weight", "severity", "egfr", "diabetes"]
STATED = {"life_years": 40_000, "cost": 1}
RATES = [50_000, 0, 20_000]


def cohort(n=1500, seed=0):
    frame = pd.DataFrame(fc.study.registry(n, seed))
    return frame[COVARIATES], frame.treatment, frame[["life_years", "cost"]]


def fit(data, utility=STATED, lower="cost", **settings):
    return fc.LogitRule(utility, lower_is_better=lower, **settings).fit(*data)


def evaluate(data, utility=STATED, lower="cost", **options):
    return fc.evaluate(fit(data, utility, lower), *data, n_repeats=1, **options)


def ratios(value, *pair):
    return value.cost_effectiveness(*(pair or (0, 1))).to_frame().set_index("policy")


def by_hand(terms):
    """The mean of some patients' terms, and its 95% interval."""
    error = terms.std(ddof=1) / np.sqrt(len(terms))
    skewness = np.sum((terms - terms.mean()) ** 3) / np.sum((terms - terms.mean()) ** 2) ** 1.5
    below, above = margins(0.95, np.inf, error, skewness)
    return terms.mean() + np.array([0, -below, above])


@pytest.fixture(scope="module")
def elsewhere():
    """A rule as it was fitted, on a part of another cohort, whose scores are not normalised."""
    rule, (X, arms, Y) = fit(cohort()), cohort(seed=1)
    rows = (X.age > 55).to_numpy()
    value = fc.validate(rule, X, arms, Y, population=rows, rates=RATES, n_repeats=1)
    return value, rule.predict_outcomes(X)[rows], value.scores[rows], Y.to_numpy()[rows]


def test_net_benefit_is_a_direct_calculation_from_the_scores(elsewhere):
    value, predicted, scores, observed = elsewhere
    table = value.tradeoff.to_frame()
    assert table["exchange rate"].tolist() == RATES
    given = [(predicted @ [rate, -1]).argmax(axis=1) for rate in RATES]
    for (_, row), rate, arms in zip(table.iterrows(), RATES, given, strict=True):
        utilities = scores @ [rate, -1]
        own = utilities[np.arange(len(arms)), arms]
        figures = row[["net benefit", "low", "high"]].astype(float)
        assert_allclose(figures, by_hand(own - observed @ [rate, -1]), rtol=1e-7)
        leads = np.array([by_hand(own - of_arm) for of_arm in utilities.T])
        assert_allclose([row["lead"], row["lead low"]], leads.min(axis=0)[:2], rtol=1e-7)
        assert row["best single arm"] == ["control", "drug"][leads[:, 0].argmin()]
        assert row["share on drug"] == pytest.approx(arms.mean())
    assert_allclose(table["same arm at every rate"], np.mean(np.ptp(given, axis=0) == 0))


def test_the_icer_and_fiellers_interval_are_a_direct_calculation_from_the_scores(elsewhere):
    value, _, scores, observed = elsewhere
    increments, row = scores[:, 1] - observed, ratios(value).loc["all drug"]
    effect, cost = increments.mean(axis=0)
    assert_allclose([row.effect, row.cost, row.icer], [effect, cost, cost / effect])
    low = brentq(lambda rate: by_hand(increments @ [rate, -1])[2], 0, row.icer)
    high = brentq(lambda rate: by_hand(increments @ [rate, -1])[1], row.icer, 1e7)
    assert_allclose([row.low, row.high], [low, high], rtol=1e-7)
    # Fieller's own quadratic leaves out only the skewness.
    (ee, ec), (_, cc) = np.cov(increments.T) / len(increments) * norm.ppf(0.975) ** 2
    roots = np.roots([effect**2 - ee, -2 * (effect * cost - ec), cost**2 - cc])
    assert_allclose([row.low, row.high], np.sort(roots), rtol=0.05)


def test_the_stated_rate_is_the_learned_rule_and_the_defaults_span_its_changes():
    value = evaluate(cohort())
    table = value.tradeoff.to_frame().set_index("exchange rate")
    gain = value.difference("learned rule", "standard care")
    assert_allclose(table.loc[40_000, ["net benefit", "low", "high"]].astype(float), gain)
    assert table.index.is_monotonic_increasing and table.index[0] == 0
    assert [float(f"{rate:.2g}") for rate in table.index] == table.index.tolist()
    assert_allclose(
        table.iloc[0][["mean life_years", "mean cost"]].astype(float), value.outcomes[2]
    )
    shares = evaluate(cohort(), rates=[table.index[-1], 1e12]).tradeoff.to_frame()["share on drug"]
    assert 0 <= shares[1] - shares[0] < 0.04


def test_units_directions_and_order_change_nothing():
    X, arms, Y = cohort()
    turned = X, arms, {"saved": -Y.cost / 1000, "months lost": -12 * Y.life_years}
    rates = {"months lost": [rate / 12_000 for rate in RATES]}
    usual = evaluate((X, arms, Y), rates=RATES)
    other = evaluate(turned, {"saved": 1, "months lost": 40 / 12}, "months lost", rates=rates)
    columns = ["net benefit", "low", "high", "lead", "lead low", "lead high"]
    assert_allclose(
        1000 * other.tradeoff.to_frame()[columns], usual.tradeoff.to_frame()[columns], rtol=1e-5
    )
    first, second = (
        x.loc[["all drug", "all control"]] for x in (ratios(usual), ratios(other, 1, 0))
    )
    columns = ["icer", "low", "high"]
    assert_allclose(12_000 * second[columns], first[columns], rtol=1e-5)
    assert second.dominance.tolist() == first.dominance.tolist()
    assert first.dominance.tolist() == [
        "more effective, more costly",
        "less effective, less costly",
    ]


def test_a_rate_varies_one_weight_against_the_stated_others():
    X, arms, Y = cohort()
    data = X, arms, Y.assign(harm=(arms == "drug") * X.age / 60 + np.sin(np.arange(len(X))))
    weights, lower = {"life_years": 40_000, "cost": 2, "harm": 3000}, ["cost", "harm"]
    row = evaluate(data, weights, lower, rates={"harm": 500}).tradeoff.to_frame().iloc[0]
    stated = evaluate(data, weights | {"harm": 500}, lower)
    figures = row[["net benefit", "low", "high"]].astype(float)
    # The propensity model has a term for the rule's own weights, and so differs a little.
    assert_allclose(figures, stated.difference("learned rule", "standard care"), rtol=1e-3)


def test_without_an_effect_the_icer_says_that_it_is_unbounded():
    X, arms, Y = cohort()
    value = evaluate((X, arms, Y.assign(life_years=np.sin(np.arange(len(X))))))
    row = ratios(value).loc["all drug"]
    assert row["effect low"] < 0 < row["effect high"]
    assert (row.low, row.high) == (-np.inf, np.inf)
    assert row["excluded low"] < 0 < row["excluded high"]  # for the drug surely costs more
    assert "unbounded" in str(value.cost_effectiveness(0, 1))


def test_withheld_weights_leave_the_tradeoff_and_the_other_ratios():
    X, _, Y = cohort(600)
    data = X, np.random.default_rng(0).permutation(600) % 2, Y
    value = evaluate(data, "constant")
    table = ratios(value)
    assert table.withheld["learned rule"] == "weights_unidentified"
    assert np.isnan(table.icer["learned rule"]) and np.isfinite(table.icer["all 1"])
    assert np.isfinite(value.tradeoff.to_frame()["net benefit"]).all()


def test_dominance_is_strict_or_by_a_mix():
    points = dict(zip("abcd", np.array([[0, 0], [1, 8], [2, 10], [1.5, 11.0]]), strict=True))
    found = [_dominated_by(own, points) for own in points.values()]
    assert found == ["", "a mix of a and c", "", "c"]


@pytest.mark.parametrize("skewness", [-0.6, -0.1, 0, 0.3])
@pytest.mark.parametrize("dof", [8, np.inf])
def test_acceptability_passes_its_level_where_the_interval_leaves_zero(skewness, dof):
    below, above = margins(0.9, dof, 2.0, skewness)
    found = confidence_above_zero(np.array([below, 0, -above]), dof, 2.0, skewness)
    assert_allclose(found, [0.95, 0.5, 0.05], atol=1e-6)


@pytest.mark.parametrize("rates", [[], [-1], [np.nan], [np.inf], ["5"], {0: [1], 1: [1]}, {"x": 1}])
def test_bad_rates_are_refused(rates):
    with pytest.raises(ValueError, match="^rates "):
        evaluate(cohort(200), rates=rates)


def test_the_plots_draw_the_table(elsewhere):
    value = elsewhere[0]
    table = value.tradeoff.to_frame().sort_values("exchange rate")
    benefit, chance = (
        draw(value, ax=Figure().subplots()).lines[0].get_xydata()
        for draw in (fc.plot.net_benefit, fc.plot.acceptability)
    )
    assert_allclose(benefit, table[["exchange rate", "net benefit"]])
    assert_allclose(chance[:, 1], 100 * table.acceptability)


def test_effects_by_risk_are_those_of_the_scores_in_each_fifth():
    rule, (X, arms, Y) = fit(cohort()), cohort(seed=1)
    X = X.assign(age=X.age + np.linspace(0, 0.1, len(X)))  # so that nobody ties
    value = fc.validate(rule, X, arms, Y, n_repeats=1)
    table = value.by_risk.to_frame()
    for k, sign in enumerate([-1, 1]):
        order = np.argsort(sign * rule.predict_outcomes(X)[:, 0, k])
        fifths = value.scores[order, :, k].reshape(5, -1, 2).mean(axis=1)
        own = table[table.outcome == Y.columns[k]]
        assert_allclose(own.baseline, fifths[:, 0])
        assert_allclose(own.effect, fifths[:, 1] - fifths[:, 0])


def test_a_fifth_with_few_patients_in_an_arm_has_no_estimate():
    assert evaluate(cohort(80), population="everyone").by_risk.to_frame().effect.isna().all()


def test_on_lindner_the_gain_is_in_dollars_and_the_ratio_is_of_deaths(real_data):
    frame = pd.read_csv(real_data / "lindner.csv")
    data = frame.loc[:, "stent":], frame.abcix, frame[["lifepres", "cardbill"]]
    value = evaluate(data, {"lifepres": 50_000, "cardbill": 1}, "cardbill")
    assert 4000 < value.gain[0] < 9000
    row = value.effects.to_frame().iloc[0]
    assert row["ratio of"] == 0 and 0.1 < row["risk ratio"] < 0.4


def test_an_interval_stops_at_zero_and_not_at_one_patients_cost():
    rng = np.random.default_rng(0)
    x, arms, years = rng.normal(size=80), rng.integers(2, size=80), rng.normal(5, 1, 80)
    cost = 1234 + rng.lognormal(6, 2.2, 80)
    value = evaluate(({"x": x}, arms, {"life_years": years, "cost": cost}))
    assert value.tradeoff.to_frame()["low of cost"].min() == 0
    assert cost.min() not in value.interval("outcomes")[0]


def test_a_patient_who_counts_in_one_repeat_skews_the_mean_by_their_share():
    influences = np.tile([1.0, -1] * 50, (4, 1))
    influences[0, 0] = 40
    estimate = Estimate.of(np.zeros(4), influences, np.zeros(4), None, np.inf)
    assert estimate.skewness == pytest.approx((40 / 4) ** 3 / estimate.error**3, rel=1e-3)

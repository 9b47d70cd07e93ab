"""Exchange rates, stated weights and the tables that people read."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastcomp as fc
from fastcomp import study


def priced(estimator, n=3000):
    """One year is worth 30,000 / 0.7 * 0.3 dollars, among the clinicians that suit the
    estimator."""
    X, arms, outcomes = study.logit_clinicians(
        n, "paper" if estimator is fc.CompositeRule else "habit"
    ).data
    return X, arms, {"years": outcomes[:, 0], "cost": -30_000 * outcomes[:, 1]}


each_estimator = pytest.mark.parametrize("estimator", [fc.CompositeRule, fc.LogitRule])


@each_estimator
def test_the_exchange_rate_comes_first_with_its_interval(estimator):
    data = priced(estimator)
    rule = estimator("constant", lower_is_better="cost").fit(*data)
    draws, rate = fc.bootstrap(rule, *data, n_draws=19), rule.exchange_rate("years", "cost")
    low, high = draws.exchange_rate("years", "cost")
    assert (
        rate == pytest.approx(rule.weights_[0] / rule.weights_[1]) == 1 / rule.exchange_rate(1, 0)
    )
    assert low < rate < high and low < 30_000 * 3 / 7 < high
    assert_allclose(draws.exchange_rate("cost", "years"), [1 / high, 1 / low])
    assert_allclose(np.ravel(draws.interval("weights"))[[3, 1]], 1 / (1 + np.array([low, high])))
    for shown in (rule.summary(), str(draws)):
        assert shown.split("\n")[3].startswith(f"One years is worth {round(rate, -2):,.0f} cost")
    frame, spreads = (
        rule.to_frame().set_index(["parameter", "term"]).estimate,
        np.std(list(data[2].values()), axis=1),
    )
    assert frame["exchange rates", "cost per years"] == rate
    assert_allclose(
        frame["standardised weights"], rule.weights_ * spreads / (rule.weights_ @ spreads)
    )
    assert set(frame.index) < set(draws.to_frame().set_index(["parameter", "term"]).index)
    with pytest.raises(ValueError, match="two different outcomes"):
        rule.exchange_rate("cost", 1)


@each_estimator
def test_varying_weights_give_the_median_patients_rate(estimator):
    X, arms, outcomes = study.logit_clinicians(
        2001, "hesitant", random_state=1, slopes=(0, 0, 3)
    ).data
    rule = estimator([2], withhold=False).fit(X, arms, outcomes * [1, 1000])
    rates = rule.exchange_rate(0, 1, X=X)
    assert rule.exchange_rate(0, 1) == pytest.approx(np.median(rates))
    lower, upper = (f"{float(f'{q:.3g}'):,g}" for q in np.quantile(rates, [0.25, 0.75]))
    assert f"quartiles over patients: {lower} and {upper}" in " ".join(rule.summary().split())
    low, high = fc.bootstrap(rule, X, arms, outcomes * [1, 1000], n_draws=19).exchange_rate(0, 1)
    assert low < np.median(rates) < high < 20 * low


def test_an_end_that_the_data_do_not_bound_prints_as_unbounded():
    data = study.fixed_utility(500, omega=1).data
    rule = fc.CompositeRule("constant", method="maximum", grid=3).fit(*data)
    draws = fc.bootstrap(rule, *data, n_draws=19)
    assert (
        rule.exchange_rate(0, 1)
        == draws.exchange_rate(0, 1)[1]
        == draws.interval("theta")[1]
        == np.inf
    )
    assert "upward, unbounded" in " ".join(str(draws).split())
    assert "690" not in f"{rule.summary()}{draws}{rule.to_frame()}{draws.to_frame()}"


@each_estimator
def test_stated_weights_are_used_and_tested(estimator, tmp_path):
    data = priced(estimator)
    near, far = (
        estimator({"cost": 1, "years": price}, lower_is_better="cost").fit(*data)
        for price in (12_900, 150_000)
    )
    assert (
        far.exchange_rate("years", "cost") == pytest.approx(150_000)
        and "as stated" in far.summary()
    )
    assert_array_equal(far.predict(data[0]), far.predict_contrasts(data[0]) @ [150_000, 1] >= 0)
    assert_allclose(fc.bootstrap(far, *data, n_draws=19).exchange_rate(0, 1), 150_000)
    assert "stated_weights_differ" in fc.diagnose(far, *data).codes
    assert fc.diagnose(near, *data).figures["stated weights p-value"] > 0.05
    far.save(tmp_path / "rule.json")
    assert fc.load(tmp_path / "rule.json").utility == {"cost": 1, "years": 150_000}


@each_estimator
@pytest.mark.filterwarnings("error")
def test_stated_weights_serve_a_trial(estimator):
    cohort, rng = study.logit_clinicians(1000), np.random.default_rng(0)
    arms = rng.integers(2, size=1000)
    data = cohort.X, arms, cohort.means[np.arange(1000), arms] + rng.normal(size=(1000, 2))
    rule = estimator({0: 3, 1: 7}).fit(*data)
    value = fc.evaluate(rule, *data)
    assert cohort.error_rate(rule.predict(cohort.X)) < 0.03
    assert abs(value.value[0] - (cohort.means @ [3, 7]).max(axis=1).mean()) < 2 * value.value_se[0]


@pytest.mark.parametrize(
    ("utility", "message"),
    [
        ({"relief": 1}, "one weight for each"),
        ({"relief": 1, "cost": -1}, "lower_is_better"),
        ({"relief": 0, "cost": 0}, "above zero"),
        ({"relief": 1, "price": 1}, "unknown column 'price'"),
    ],
)
def test_bad_stated_weights_are_named(frames, either, utility, message):
    with pytest.raises(ValueError, match=message):
        either(*frames, utility=utility)


@pytest.mark.parametrize("utility", ["constant", [0]])
@pytest.mark.parametrize("custom", [False, True])
def test_no_result_holds_covariate_rows(either, utility, custom):
    from released import Shrunken

    X, arms, outcomes = study.logit_clinicians(3000, "paper").data
    rule = either(
        X,
        arms,
        outcomes,
        utility=utility,
        lower_is_better=None,
        outcome_model=Shrunken() if custom else None,
    )
    draws, sizes = fc.bootstrap(rule, X, arms, outcomes, n_draws=2), []
    held = fc.evaluate(rule, X, arms, outcomes, cv=2, n_repeats=1)
    by_patient = draws.agreement, draws.rows, held.scores, held.rows
    by_patient += held.propensities, held.population

    class Measuring(pickle.Pickler):
        def reducer_override(self, value):
            if isinstance(value, np.ndarray) and not any(value is each for each in by_patient):
                sizes.append(max(value.shape, default=0))
            return NotImplemented

    results = (
        rule,
        draws,
        fc.diagnose(rule, X, arms, outcomes),
        held,
        fc.simplify(rule, X),
    )
    Measuring(type("Sink", (), {"write": staticmethod(lambda _: None)})).dump(results)
    assert sizes and max(sizes) < 2900

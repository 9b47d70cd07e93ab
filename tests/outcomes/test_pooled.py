"""The pooled outcome model, as a user meets it."""

import pickle
import pickletools
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import fastcomp as fc
from fastcomp.study import anticoagulation, logit_clinicians

TRIAL = {("drug", "none"): (0.40, 0.30, 0.53)}
EQUAL = {0: 1, 1: 1}


def codes(rule):
    return [finding.code for finding in rule.findings_]


def links(rule):
    return [fit.response.link for fit in rule._state.policy.outcomes.parts[0].fits]


def pooled(*settings, **named):
    return fc.LogitRule(*settings, **{"outcome_model": "pooled", **named})


def labelled(n=4000, **design):
    """As a user would have them: named, with events coded 1."""
    cohort = anticoagulation(n, **design)
    X = pd.DataFrame(cohort.X[:, [0, 1, 2, 3, 4, 10, 11]]).add_prefix("x")
    X["ward"] = np.where(cohort.X[:, 12] > 0, "a", np.where(cohort.X[:, 13] > 0, "b", "c"))
    arms = pd.Series(np.array(["none", "drug", "mild"])[cohort.treatment])
    return X, arms, pd.DataFrame(0.0 - cohort.outcomes, columns=["stroke", "harm"])


def test_risks_stay_in_range_and_the_rule_beats_least_squares():
    cohort = anticoagulation(5000)
    rule, plain = pooled().fit(*cohort.data), fc.LogitRule().fit(*cohort.data)
    risks = -rule.predict_outcomes(cohort.X)
    assert 0 < risks.min() < risks.max() < 1
    assert cohort.error_rate(rule.predict(cohort.X)) < 0.6 * cohort.error_rate(
        plain.predict(cohort.X)
    )


def test_the_odds_ratio_and_its_interval_are_statsmodels():
    cohort = anticoagulation(30_000)
    effect = pooled().fit(*cohort.data)._state.policy.outcomes.parts[0].effects[1][0]
    design = sm.add_constant(np.column_stack([cohort.treatment, cohort.X]))
    theirs = sm.Logit(-cohort.outcomes[:, 1], design).fit(disp=0, cov_type="HC0")
    assert_allclose(effect.values, np.exp([theirs.params[1], *theirs.conf_int()[1]]), rtol=0.015)


def test_the_summary_says_which_effects_differ():
    X, arms, Y = anticoagulation(20_000, 0.4).data
    rows = [line for line in pooled().fit(X, arms, Y).summary().split("\n") if "odds ratio" in line]
    assert "y0 = -1" in rows[0] and "yes (p < 0.001)" in rows[0] and "no clear sign" in rows[1]


def test_with_strong_effects_it_is_nearly_least_squares():
    X, *_ = data = logit_clinicians(2000, n_arms=3).data
    ours, plain = pooled().fit(*data), fc.LogitRule().fit(*data)
    assert_allclose(ours.predict_outcomes(X), plain.predict_outcomes(X), atol=0.03)


def test_strong_confounding_does_not_come_back():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 5))
    arms = rng.logistic(size=1000) < 3 * X[:, 0]
    outcomes = np.column_stack(
        [5 * X[:, 0] + rng.normal(size=1000), rng.logistic(size=1000) < 2 * X[:, 0]]
    )
    effects = pooled(EQUAL).fit(X, arms, outcomes).predict_contrasts(X).mean(axis=0)
    assert (np.abs(effects) < [0.2, 0.08]).all()


def test_the_link_goes_by_fit_and_not_by_skew():
    X, arms, Y = anticoagulation(6000, harm="cost").data
    skewed = np.exp(X[:, 5])
    straight = 3 + 5 * skewed + arms + np.random.default_rng(0).uniform(size=6000)
    rule = pooled().fit(
        np.column_stack([X, skewed]), arms, np.column_stack([Y, straight, X[:, 6] + arms])
    )
    assert links(rule) == ["logit", "log", "identity", "identity"]


def test_a_tie_that_changes_the_answer_is_told():
    rng = np.random.default_rng(0)
    X, arms = rng.normal(size=(600, 3)), rng.integers(0, 2, 600)
    cost = np.exp(0.15 * X[:, 0] + 0.3 * arms) * rng.gamma(4, 0.25, 600)
    outcomes = np.column_stack([-cost, 0.35 * arms + rng.normal(0, 0.01, 600)])
    assert "model_tie" in codes(pooled(EQUAL).fit(X, arms, outcomes))
    assert "model_tie" not in codes(pooled({0: 1, 1: 10}).fit(X, arms, outcomes))


@pytest.mark.parametrize("link", ["auto", "log"])
def test_the_coding_of_an_event_changes_nothing(link):
    X, arms, Y = labelled(2000)
    fits = [
        pooled(lower_is_better=lower, outcome_model=fc.Pooled(link)).fit(X, arms, outcomes)
        for outcomes, lower in ((Y, [0, 1]), (Y + 1, [0, 1]), (-Y, None), (-Y - 1, None))
    ]
    for rule in fits[1:]:
        assert_allclose(rule.decision_function(X), fits[0].decision_function(X), atol=1e-10)


def test_a_list_price_is_reproduced_exactly():
    X, arms, Y = logit_clinicians(600, n_arms=3).data
    prices, data = np.array([100.0, 2000, 5000]), (X, arms, Y)
    Y[:, 1] = prices[arms]
    rule = pooled({0: 1000, 1: 1}, lower_is_better=1).fit(*data)
    assert_allclose(rule.predict_outcomes(X)[..., 1], np.tile(prices, (600, 1)), rtol=1e-14)
    assert "the arm fixes it" in rule.summary()
    assert np.isfinite(fc.bootstrap(rule, *data, n_draws=19).interval("value")).all()


@pytest.mark.parametrize("known", [None, TRIAL])
def test_units_order_and_names_change_nothing(known):
    X, arms, Y = labelled(3000, harm="cost", n_arms=3, modifiers=0.8)
    rng = np.random.default_rng(0)
    weights, groups, rows = rng.uniform(0.5, 2, 3000), np.arange(3000) // 3, rng.permutation(3000)
    X = X.mask(rng.random(X.shape) < 0.03)

    def analyse(X, arms, Y, known, **sampling):
        models = {"stroke": fc.Pooled("logit", known), "harm": "pooled"}
        rule = pooled(lower_is_better=list(Y), outcome_model=models, missing="fill")
        rule.fit(X, arms, Y, **sampling)
        return rule, fc.bootstrap(rule, X, arms, Y, n_draws=19, **sampling).exchange_rate(
            "stroke", "harm"
        )

    first, ends = analyse(X, arms, Y, known, sample_weight=weights, groups=groups)
    other = X.assign(x0=7 - 100 * X.x0, ward=X.ward.replace("a", "z")).iloc[rows, ::-1]
    second, other_ends = analyse(
        other,
        arms.replace("drug", "warfarin").iloc[rows],
        Y.assign(harm=Y.harm / 1000).iloc[rows, ::-1],
        known and {("none", "warfarin"): (1 / 0.40, 1 / 0.53, 1 / 0.30)},
        sample_weight=30 * weights[rows],
        groups=-groups[rows],
    )
    means = second.predict_outcomes(other)[:, [2, 0, 1], ::-1] * [1, 1000]
    assert_allclose(means, first.predict_outcomes(X)[rows], rtol=1e-6)
    assert_allclose(1000 * np.array(other_ends), ends, rtol=1e-4)
    assert codes(first) == codes(second)


@pytest.mark.parametrize("models", ["pooled", ["pooled", None], [Ridge(), "pooled"]], ids=str)
@pytest.mark.parametrize("utility", ["constant", ["x0"], {"stroke": 7, "harm": 3}], ids=str)
@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_a_whole_analysis_runs_and_threads_change_nothing(estimator, utility, models):
    data, short = labelled(700), {"chain_length": 200} if estimator is fc.CompositeRule else {}
    rule = estimator(utility, lower_is_better=[0, 1], outcome_model=models, **short).fit(*data)
    draws = fc.bootstrap(rule, *data, n_draws=4, n_jobs=1)
    with ThreadPoolExecutor(2) as executor:
        assert_array_equal(
            fc.bootstrap(rule, *data, n_draws=4, executor=executor).value, draws.value
        )
    low, high = draws.interval("value")
    assert low < high and np.isfinite(fc.evaluate(rule, *data, n_repeats=1).gain_se).all()
    assert np.isfinite(list(fc.diagnose(rule, *data).figures.values())).all()
    if utility == ["x0"]:
        assert 0 < fc.heterogeneity_test(rule, *data, n_draws=3).pvalue <= 1


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("utility", ["constant", ["x0"], {"stroke": 50_000, "harm": 1}], ids=str)
def test_the_backends_draw_alike(utility):
    data = labelled(1500, harm="cost", n_arms=3)
    ours, twin = (
        fc.bootstrap(
            pooled(utility, "constant", [0, 1], backend=backend).fit(*data), *data, n_draws=4
        )
        for backend in ("compiled", "reference")
    )
    for name in ("weights", "value", "accuracy", "habit", "agreement"):
        assert_allclose(getattr(ours, name), getattr(twin, name), rtol=1e-4, atol=1e-6)


def test_it_saves_pickles_and_clones(tmp_path):
    data = labelled(1500)
    known = {("drug", "none"): np.array([0.4, 0.3, 0.53])}
    rule = pooled(outcome_model={"stroke": fc.Pooled("logit", known), 1: "pooled"}).fit(*data)
    rule.save(tmp_path / "rule.json")
    copies = (
        fc.load(tmp_path / "rule.json"),
        pickle.loads(pickle.dumps(rule)),
        clone(rule).fit(*data),
    )
    for copy in copies:
        assert copy.summary() == rule.summary()
        assert_array_equal(*(fc.bootstrap(r, *data, n_draws=3).value for r in (rule, copy)))
    texts = [text for _, text, _ in pickletools.genops(pickle.dumps(rule)) if isinstance(text, str)]
    assert not [text for text in texts if text.startswith("fastcomp._")]
    changed = pooled(outcome_model=fc.Pooled()).set_params(outcome_model__link="identity")
    assert links(changed.fit(*data)) == ["identity"] * 2


def test_a_known_effect_replaces_a_confounded_one():
    X, arms, Y = data = labelled(8000, hidden=True)
    rule = pooled(lower_is_better=[0, 1], outcome_model=[fc.Pooled("logit", TRIAL), "pooled"]).fit(
        *data
    )
    risks = rule.predict_outcomes(X)[..., 0]
    odds = risks / (1 - risks)
    assert_allclose(odds[:, 0] / odds[:, 1], 0.4)
    assert (
        abs(rule.weights_[0] - 0.7)
        < 0.1
        < pooled(lower_is_better=[0, 1]).fit(*data).weights_[0] - 0.7
    )
    found = fc.diagnose(rule, *data)
    assert "known_effect_differs" in found.codes and "0.4 (0.3 to 0.53)" in str(found)
    assert found.figures["cohort's odds ratio of stroke, drug against none"] > 0.6
    assert "assume no confounding" in " ".join(fc.evaluate(rule, *data, n_repeats=1).notes)


def test_a_known_effects_interval_reaches_the_weights():
    data, widths = labelled(8000), []
    for values in ((0.4, 0.4, 0.4), (0.4, 0.2, 0.8)):
        models = [fc.Pooled("logit", {("drug", "none"): values}), "pooled"]
        draws = fc.bootstrap(
            pooled("constant", "constant", [0, 1], outcome_model=models).fit(*data),
            *data,
            n_draws=99,
        )
        widths.append([np.diff(draws.interval("weights"), axis=0)[0, 0], draws.weights[:, 0].std()])
    assert (np.divide(*widths) < 0.8).all()


@pytest.mark.parametrize(
    ("link", "values"), [("identity", (900, 500, 1300)), ("log", (1.3, 1.1, 1.5))]
)
def test_known_effects_are_in_the_outcomes_own_units_and_direction(link, values):
    X, *_ = data = labelled(1500, harm="cost", n_arms=3)
    models = ["pooled", fc.Pooled(link, {("mild", "none"): values})]
    costs = (
        pooled(lower_is_better=[0, 1], outcome_model=models).fit(*data).predict_outcomes(X)[..., 1]
    )
    assert_allclose(
        (np.subtract if link == "identity" else np.divide)(costs[:, 1], costs[:, 2]), values[0]
    )


def test_one_known_effect_for_every_outcome_is_doubted():
    with pytest.warns(fc.FastcompWarning, match="same known effect.*'stroke', 'harm'"):
        pooled(outcome_model=fc.Pooled("logit", TRIAL)).fit(*labelled(500))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (("probit",), "link must be"),
        (("auto", TRIAL), "known needs a link"),
        (("logit",), "needs two values.*'harm'"),
        (("log", {("drug", "nil"): (1, 1, 1)}), "'harm'.*unknown arm 'nil'.*'none'"),
        (("log", {("drug", "none"): (0.4, 0.53, 0.3)}), "reversed"),
        (("log", {("drug", "none"): (0.3, 0.4, 0.53)}), "does not hold"),
        (("log", {("drug", "none"): (-0.9, -1.2, -0.6)}), "above zero"),
        (("log", {("drug", "none"): 0.4}), "three finite numbers"),
        (("log", {"drug": (1, 1, 1)}), "two different arms"),
        (("log", TRIAL | {("none", "drug"): (2, 1, 3)}), "already fix"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        pooled(outcome_model=["pooled", fc.Pooled(*settings)]).fit(*labelled(300, harm="cost"))


def test_what_cannot_apply_says_why():
    data = logit_clinicians(300).data
    with pytest.raises(ValueError, match="one sign.*'y0'"):
        pooled(outcome_model=fc.Pooled("log")).fit(*data)
    with pytest.raises(ValueError, match="joint.*least squares"):
        fc.CompositeRule("constant", method="joint", outcome_model="pooled").fit(*data)
    rule = fc.CompositeRule("constant", outcome_model="pooled").fit(*data)
    with pytest.raises(ValueError, match="asymptotic.*shrinkage"):
        fc.bootstrap(rule, *data, method="asymptotic")


@pytest.mark.parametrize(
    ("fault", "code"), [("separated", "outcome_separation"), ("no events", "few_events")]
)
def test_separation_and_an_arm_without_events_give_one_caution(fault, code):
    rng = np.random.default_rng(0)
    X, arms = rng.normal(size=(800, 3)), rng.integers(0, 2, 800)
    event = X[:, 1] > 0.5 if fault == "separated" else (rng.random(800) < 0.1) * arms
    data = X, arms, np.column_stack([event, X[:, 0] * arms + rng.normal(size=800)])
    rule = pooled(EQUAL).fit(*data)
    assert codes(rule) == [code] and (fault != "separated" or "'x1'" in rule.findings_[0].message)
    assert np.isfinite(fc.bootstrap(rule, *data, n_draws=19).to_frame()[["low", "high"]]).all(
        axis=None
    )


def test_least_squares_points_to_it():
    with pytest.warns(fc.FastcompWarning, match='"pooled"'):
        assert {"noisy_effects", "out_of_range"} <= set(
            codes(fc.LogitRule().fit(*anticoagulation(2000).data))
        )


@pytest.mark.parametrize("n", [100, 500])
@pytest.mark.parametrize(
    "design",
    ["fixed_utility", "variable_accuracy", "patient_specific", "three_outcomes", "misspecified"],
)
def test_least_squares_is_silent_on_the_papers_designs(design, n):
    for seed in range(5):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", '.*"pooled"')
            rule = fc.CompositeRule("constant", grid=3).fit(
                *getattr(fc.study, design)(n, random_state=seed).data
            )
        assert not {"noisy_effects", "out_of_range"} & set(codes(rule))


def test_treating_by_a_risk_factor_is_not_taken_for_weights():
    table = fc.study.run("pooled-ignored", replications=10).to_frame()
    assert table["mean"].min() >= 0.9


def interacting(seed, main):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(3000, 4))
    effects = 2 * np.column_stack(
        [main * X[:, 0] + X[:, 0] * X[:, 1], X[:, 2] - X[:, 3] if main else X[:, 2] * X[:, 3]]
    )
    arms = rng.logistic(size=3000) < effects.mean(axis=1)
    data = X, arms, arms[:, None] * effects + rng.normal(size=(3000, 2))
    return fc.LogitRule(outcome_model=make_pipeline(PolynomialFeatures(), LinearRegression())).fit(
        *data
    ), data


def test_a_users_model_is_judged_by_its_own_effects():
    assert sum("other_grounds" in codes(interacting(seed, 1)[0]) for seed in range(12)) <= 2
    rule, data = interacting(0, 0)
    low, high = fc.bootstrap(rule, *data, n_draws=19).interval("weights")
    assert not codes(rule) and 0.4 < low[0] < 0.5 < high[0] < 0.6


@pytest.mark.slow
def test_intervals_cover_and_regret_is_low():
    table = fc.study.run("pooled-designs", replications=20).to_frame()
    assert table[table.quantity == "covers"]["mean"].mean() > 0.9
    assert table[table.quantity == "regret"]["mean"].iloc[:4].max() < 2.5


def test_a_count_that_never_occurs_in_one_arm_is_told():
    rng = np.random.default_rng(0)
    X, arms = rng.normal(size=(1000, 2)), rng.integers(0, 2, 1000)
    outcomes = np.column_stack(
        [rng.poisson(np.exp(0.8 * X[:, 1])) * (arms == 0), X[:, 0] + arms + rng.normal(size=1000)]
    )
    rule = pooled(EQUAL, outcome_model=[fc.Pooled("log"), "pooled"]).fit(X, arms, outcomes)
    assert codes(rule) == ["few_events"] and "cannot be told" in rule.summary()


@pytest.mark.parametrize(
    ("link", "values", "code"),
    [
        ("identity", (-15, -20, -10), "impossible_means"),
        ("logit", (0.4, 0.39, 0.9), "known_lopsided"),
    ],
)
def test_a_slip_in_a_known_effect_is_noticed(link, values, code):
    models = [fc.Pooled(link, {("drug", "none"): values}), "pooled"]
    assert code in codes(pooled(EQUAL, outcome_model=models).fit(*labelled(1000)))

"""The pooled outcome model, as a user meets it."""

import pickle
import pickletools
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from findings import codes, warns
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import fastcomp as fc
from fastcomp.study import anticoagulation, logit_clinicians

TRIAL = {("drug", "none"): (0.40, 0.30, 0.53)}
EQUAL = {0: 1, 1: 1}
BOTH = [0, 1]  # of the outcomes
TRUE_STROKE_WEIGHT = 0.7


def fitted_model(rule):
    (model,) = rule._state.policy.outcomes.parts
    return model


def links(rule):
    return [fit.response.link for fit in fitted_model(rule).fits]


def pooled(*settings, outcome_model="pooled", **named):
    return fc.LogitRule(*settings, outcome_model=outcome_model, **named)


def labelled(n=4000, **design):
    """Return a cohort as a user would have it: named, with events coded 1."""
    cohort = anticoagulation(n, **design)
    X = pd.DataFrame(cohort.X[:, [0, 1, 2, 3, 4, 10, 11]]).add_prefix("x")
    X["ward"] = np.select([cohort.X[:, 12] > 0, cohort.X[:, 13] > 0], ["a", "b"], "c")
    arms = pd.Series(np.array(["none", "drug", "mild"])[cohort.treatment])
    return X, arms, pd.DataFrame(0.0 - cohort.outcomes, columns=["stroke", "harm"])


def test_risks_stay_in_range():
    cohort = anticoagulation(5000)
    risks = -pooled().fit(*cohort.data).predict_outcomes(cohort.X)
    assert 0 < risks.min() < risks.max() < 1


def test_the_rule_beats_least_squares():
    cohort = anticoagulation(5000)
    ours = pooled().fit(*cohort.data).predict(cohort.X)
    least_squares = fc.LogitRule(outcome_model="linear", withhold=False).fit(*cohort.data)
    assert cohort.error_rate(ours) < 0.6 * cohort.error_rate(least_squares.predict(cohort.X))


def test_the_odds_ratio_and_its_interval_are_statsmodels():
    cohort = anticoagulation(30_000)
    _, (effect_on_harm,) = fitted_model(pooled().fit(*cohort.data)).effects
    design = sm.add_constant(np.column_stack([cohort.treatment, cohort.X]))
    theirs = sm.Logit(-cohort.outcomes[:, 1], design).fit(disp=0, cov_type="HC0")
    expected = np.exp([theirs.params[1], *theirs.conf_int()[1]])
    assert_allclose(effect_on_harm.values, expected, rtol=0.015)


def test_the_summary_says_which_effects_differ():
    rule = pooled().fit(*anticoagulation(20_000, 0.4).data)
    stroke, harm = [line for line in rule.summary().split("\n") if "odds ratio" in line]
    assert "y0 = -1" in stroke
    of_stroke, of_harm = rule.effects_.to_frame().pvalue_same_for_all
    assert of_stroke < 0.001 < 0.05 < of_harm
    assert f"{of_harm:.2g}" in harm


def test_with_strong_effects_it_is_nearly_least_squares():
    cohort = logit_clinicians(2000, n_arms=3)
    ours = pooled().fit(*cohort.data).predict_outcomes(cohort.X)
    least_squares = (
        fc.LogitRule(outcome_model="linear").fit(*cohort.data).predict_outcomes(cohort.X)
    )
    assert_allclose(ours, least_squares, atol=0.03)


def test_strong_confounding_does_not_come_back():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 5))
    arms = rng.logistic(size=1000) < 3 * X[:, 0]
    amount = 5 * X[:, 0] + rng.normal(size=1000)
    event = rng.logistic(size=1000) < 2 * X[:, 0]
    rule = pooled(EQUAL).fit(X, arms, np.column_stack([amount, event]))
    effects = rule.predict_contrasts(X).mean(axis=0)
    assert (np.abs(effects) < [0.2, 0.08]).all()


def test_the_link_goes_by_fit_and_not_by_skew():
    X, arms, event_and_cost = anticoagulation(6000, harm="cost").data
    skewed = np.exp(X[:, 5])
    additive = 3 + 5 * skewed + arms + np.random.default_rng(0).uniform(size=6000)
    of_both_signs = X[:, 6] + arms
    outcomes = np.column_stack([event_and_cost, additive, of_both_signs])
    rule = pooled().fit(np.column_stack([X, skewed]), arms, outcomes)
    assert links(rule) == ["logit", "log", "identity", "identity"]


@pytest.mark.parametrize(("utility", "told"), [(EQUAL, True), ({0: 1, 1: 10}, False)], ids=str)
def test_a_tie_is_told_if_it_changes_the_answer(utility, told):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3))
    arms = rng.integers(0, 2, 600)
    cost = np.exp(0.15 * X[:, 0] + 0.3 * arms) * rng.gamma(4, 0.25, 600)
    outcomes = np.column_stack([-cost, 0.35 * arms + rng.normal(0, 0.01, 600)])
    assert ("doubtful_link" in codes(pooled(utility).fit(X, arms, outcomes))) == told


@pytest.mark.parametrize(("no_event", "event"), [(1, 2), (0, -1), (-1, -2)])
@pytest.mark.parametrize("link", ["auto", "log"])
def test_the_coding_of_an_event_changes_nothing(link, no_event, event):
    X, arms, Y = labelled(2000)
    usual = pooled(lower_is_better=BOTH, outcome_model=fc.Pooled(link)).fit(X, arms, Y)
    recoded = pooled(lower_is_better=BOTH if event > 0 else None, outcome_model=fc.Pooled(link))
    recoded.fit(X, arms, no_event + (event - no_event) * Y)
    assert_allclose(recoded.decision_function(X), usual.decision_function(X), atol=1e-10)


def test_a_list_price_is_reproduced_exactly():
    X, arms, Y = logit_clinicians(600, n_arms=3).data
    prices = np.array([100.0, 2000, 5000])
    Y[:, 1] = prices[arms]
    rule = pooled({0: 1000, 1: 1}, lower_is_better=1).fit(X, arms, Y)
    assert_allclose(rule.predict_outcomes(X)[..., 1], np.tile(prices, (600, 1)), rtol=1e-14)
    assert np.ptp(rule.effects_.to_frame().iloc[-1]["effect":"high"].astype(float)) == 0
    assert np.isfinite(fc.bootstrap(rule, X, arms, Y, n_draws=19).interval("value")).all()


def rule_and_exchange_rate(X, arms, Y, known, **sampling):
    models = {"stroke": fc.Pooled("logit", known), "harm": "pooled"}
    rule = pooled(lower_is_better=list(Y), outcome_model=models, missing="fill")
    rule.fit(X, arms, Y, **sampling)
    draws = fc.bootstrap(rule, X, arms, Y, n_draws=19, **sampling)
    return rule, np.array(draws.exchange_rate("stroke", "harm"))


@pytest.mark.parametrize(
    ("known", "known_in_reverse"),
    [(None, None), (TRIAL, {("none", "warfarin"): (1 / 0.40, 1 / 0.53, 1 / 0.30)})],
    ids=["estimated", "known"],
)
def test_units_order_and_names_change_nothing(known, known_in_reverse):
    X, arms, Y = labelled(3000, harm="cost", n_arms=3, modifiers=0.8)
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, 3000)
    groups = np.arange(3000) // 3
    rows = rng.permutation(3000)
    X = X.mask(rng.random(X.shape) < 0.03)
    rule, rate = rule_and_exchange_rate(X, arms, Y, known, sample_weight=weights, groups=groups)

    other_X = X.assign(x0=7 - 100 * X.x0, ward=X.ward.replace("a", "z")).iloc[rows, ::-1]
    other_rule, other_rate = rule_and_exchange_rate(
        other_X,
        arms.replace("drug", "warfarin").iloc[rows],
        Y.assign(harm=Y.harm / 1000).iloc[rows, ::-1],
        known_in_reverse,
        sample_weight=30 * weights[rows],
        groups=-groups[rows],
    )
    warfarin_first = [2, 0, 1]
    other_means = other_rule.predict_outcomes(other_X)[:, warfarin_first, ::-1] * [1, 1000]
    assert_allclose(other_means, rule.predict_outcomes(X)[rows], rtol=1e-6)
    assert_allclose(1000 * other_rate, rate, rtol=1e-4)
    assert codes(other_rule) == codes(rule)


@pytest.mark.parametrize("models", ["pooled", ["pooled", None], [Ridge(), "pooled"]], ids=str)
@pytest.mark.parametrize("utility", ["constant", ["x0"], {"stroke": 7, "harm": 3}], ids=str)
@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_a_whole_analysis_runs_and_threads_change_nothing(estimator, utility, models):
    data = labelled(700)
    short = {"chain_length": 200} if estimator is fc.CompositeRule else {}
    rule = estimator(
        utility, lower_is_better=BOTH, outcome_model=models, withhold=False, **short
    ).fit(*data)
    draws = fc.bootstrap(rule, *data, n_draws=4, n_jobs=1)
    with ThreadPoolExecutor(2) as executor:
        threaded = fc.bootstrap(rule, *data, n_draws=4, executor=executor)
    assert_array_equal(threaded.value, draws.value)
    low, high = draws.interval("value")
    assert low < high
    assert np.isfinite(fc.evaluate(rule, *data, n_repeats=1).gain_se).all()
    assert np.isfinite(list(fc.diagnose(rule, *data).figures.values())).all()
    if utility == ["x0"]:
        assert 0 < fc.heterogeneity_test(rule, *data, n_draws=3).pvalue <= 1


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("utility", ["constant", ["x0"], {"stroke": 50_000, "harm": 1}], ids=str)
def test_the_backends_draw_alike(utility):
    data = labelled(1500, harm="cost", n_arms=3)

    def draws(backend):
        rule = pooled(utility, "constant", BOTH, backend=backend).fit(*data)
        return fc.bootstrap(rule, *data, n_draws=4)

    compiled = draws("compiled")
    reference = draws("reference")
    for name in ("weights", "value", "accuracy", "habit", "agreement"):
        assert_allclose(getattr(compiled, name), getattr(reference, name), rtol=1e-4, atol=1e-6)


def rule_with_a_known_array(data):
    known = {("drug", "none"): np.array([0.4, 0.3, 0.53])}
    return pooled(outcome_model={"stroke": fc.Pooled("logit", known), 1: "pooled"}).fit(*data)


@pytest.mark.parametrize("how", ["saved", "pickled", "cloned"])
def test_a_copy_gives_the_same_results(how, tmp_path):
    data = labelled(1500)
    rule = rule_with_a_known_array(data)
    if how == "saved":
        rule.save(tmp_path / "rule.json")
        copy = fc.load(tmp_path / "rule.json")
    elif how == "pickled":
        copy = pickle.loads(pickle.dumps(rule))
    else:
        copy = clone(rule).fit(*data)
    assert copy.summary() == rule.summary()
    expected = fc.bootstrap(rule, *data, n_draws=3).value
    assert_array_equal(fc.bootstrap(copy, *data, n_draws=3).value, expected)


def test_a_pickle_names_no_private_module():
    pickled = pickle.dumps(rule_with_a_known_array(labelled(1500)))
    texts = [text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str)]
    assert not [text for text in texts if text.startswith("fastcomp._")]


def test_set_params_reaches_the_link():
    rule = pooled(outcome_model=fc.Pooled()).set_params(outcome_model__link="identity")
    assert links(rule.fit(*labelled(1500))) == ["identity", "identity"]


@pytest.fixture(scope="module")
def confounded():
    """A confounded cohort, and a rule that takes the effect on stroke as known."""
    data = labelled(8000, hidden=True)
    models = [fc.Pooled("logit", TRIAL), "pooled"]
    return data, pooled(lower_is_better=BOTH, outcome_model=models).fit(*data)


def test_a_known_effect_holds_for_every_patient(confounded):
    (X, _, _), rule = confounded
    risks = rule.predict_outcomes(X)[..., 0]
    odds_on_drug, odds_on_none = (risks / (1 - risks)).T
    assert_allclose(odds_on_drug / odds_on_none, 0.4)


def test_a_known_effect_mends_a_confounded_weight(confounded):
    data, rule = confounded
    unaided = pooled(lower_is_better=BOTH).fit(*data)
    assert abs(rule.weights_[0] - TRUE_STROKE_WEIGHT) < 0.1
    assert unaided.weights_[0] - TRUE_STROKE_WEIGHT > 0.1


def test_diagnose_sets_a_known_effect_beside_the_cohorts_own(confounded):
    data, rule = confounded
    found = fc.diagnose(rule, *data)
    assert "known_effect_doubtful" in found.codes
    assert "0.4 (0.3 to 0.53)" in str(found)
    assert found.figures["cohort's odds ratio of stroke, drug against none"] > 0.6


def test_evaluate_says_that_it_still_assumes_no_confounding(confounded):
    data, rule = confounded
    assert "known_not_evaluated" in codes(fc.evaluate(rule, *data, n_repeats=1))


def test_a_known_effects_interval_reaches_the_weights():
    data = labelled(8000)

    def width_and_std(values):
        models = [fc.Pooled("logit", {("drug", "none"): values}), "pooled"]
        rule = pooled("constant", "constant", BOTH, outcome_model=models).fit(*data)
        draws = fc.bootstrap(rule, *data, n_draws=99)
        low, high = draws.interval("weights")
        return np.array([high[0] - low[0], draws.weights[:, 0].std()])

    certain = width_and_std((0.4, 0.4, 0.4))
    uncertain = width_and_std((0.4, 0.2, 0.8))
    assert (certain < 0.8 * uncertain).all()


@pytest.mark.parametrize(
    ("link", "compare", "values"),
    [("identity", np.subtract, (900, 500, 1300)), ("log", np.divide, (1.3, 1.1, 1.5))],
)
def test_known_effects_are_in_the_outcomes_own_units_and_direction(link, compare, values):
    X, arms, Y = labelled(1500, harm="cost", n_arms=3)
    models = ["pooled", fc.Pooled(link, {("mild", "none"): values})]
    rule = pooled(lower_is_better=BOTH, outcome_model=models).fit(X, arms, Y)
    _, cost_on_mild, cost_on_none = rule.predict_outcomes(X)[..., 1].T
    assert_allclose(compare(cost_on_mild, cost_on_none), values[0])


def test_one_known_effect_for_every_outcome_is_doubted():
    with warns("known_effect_doubtful", "'stroke', 'harm'"):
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


def test_the_log_link_refuses_an_outcome_of_both_signs():
    with pytest.raises(ValueError, match="one sign.*'y0'"):
        pooled(outcome_model=fc.Pooled("log")).fit(*logit_clinicians(300).data)


def test_the_joint_posterior_refuses_it():
    rule = fc.CompositeRule("constant", method="joint", outcome_model="pooled")
    with pytest.raises(ValueError, match="joint.*least squares"):
        rule.fit(*logit_clinicians(300).data)


def test_the_asymptotic_bootstrap_refuses_it():
    data = logit_clinicians(300).data
    rule = fc.CompositeRule("constant", outcome_model="pooled").fit(*data)
    with pytest.raises(ValueError, match="asymptotic.*shrinkage"):
        fc.bootstrap(rule, *data, method="asymptotic")


@pytest.mark.parametrize(
    ("fault", "code"), [("separated", "outcome_separation"), ("no events", "few_events")]
)
def test_separation_and_an_arm_without_events_give_one_caution(fault, code):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 3))
    arms = rng.integers(0, 2, 800)
    event = X[:, 1] > 0.5 if fault == "separated" else (rng.random(800) < 0.1) & (arms == 1)
    outcomes = np.column_stack([event, X[:, 0] * arms + rng.normal(size=800)])
    rule = pooled(EQUAL).fit(X, arms, outcomes)
    assert codes(rule) == [code]
    if fault == "separated":
        assert "'x1'" in rule.findings_[0].message
    table = fc.bootstrap(rule, X, arms, outcomes, n_draws=19).to_frame()
    assert np.isfinite(table[["low", "high"]]).all(axis=None)


@pytest.mark.parametrize("n", [100, 500])
@pytest.mark.parametrize(
    "design",
    ["fixed_utility", "variable_accuracy", "patient_specific", "three_outcomes", "misspecified"],
)
def test_least_squares_is_silent_on_the_papers_designs(design, n):
    for seed in range(5):
        cohort = getattr(fc.study, design)(n, random_state=seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", '.*"pooled"')
            rule = fc.CompositeRule("constant", grid=3).fit(*cohort.data)
        assert not {"noisy_effects", "out_of_range"} & set(codes(rule))


def test_treating_by_a_risk_factor_is_not_taken_for_weights():
    noticed = []
    for seed in range(10):
        cohort = anticoagulation(5000, random_state=seed)
        stream = np.random.default_rng(seed)
        arms = 1 * (stream.logistic(size=5000) < cohort.X[:, 0])
        outcomes = -1.0 * (stream.random((5000, 2)) < -cohort.means[np.arange(5000), arms])
        found = codes(fc.LogitRule().fit(cohort.X, arms, outcomes))
        noticed.append(
            bool({"weights_unidentified", "model_rejected", "other_grounds"} & set(found))
        )
    assert sum(noticed) >= 9


def interacting(seed, with_lines):
    """Return a rule with a quadratic outcome model, and data in which effects are products."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(3000, 4))
    x0, x1, x2, x3 = X.T
    if with_lines:
        effects = 2 * np.column_stack([x0 + x0 * x1, x2 - x3])
    else:
        effects = 2 * np.column_stack([x0 * x1, x2 * x3])
    arms = rng.logistic(size=3000) < effects.mean(axis=1)
    data = X, arms, arms[:, None] * effects + rng.normal(size=(3000, 2))
    quadratic = make_pipeline(PolynomialFeatures(), LinearRegression())
    return fc.LogitRule(outcome_model=quadratic).fit(*data), data


def test_a_users_curved_effects_are_not_taken_for_other_grounds():
    fits = [interacting(seed, with_lines=True) for seed in range(12)]
    assert sum("other_grounds" in codes(rule) for rule, _ in fits) <= 2


def test_a_users_curved_effects_alone_can_tell_the_weights():
    rule, data = interacting(0, with_lines=False)
    low, high = fc.bootstrap(rule, *data, n_draws=19).interval("weights")
    assert not codes(rule)
    assert 0.4 < low[0] < 0.5 < high[0] < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("design", [{"harm": "cost"}, {"n_arms": 3}, {"cluster_size": 20}], ids=str)
def test_intervals_cover(design):
    covered = []
    for seed in range(20):
        cohort = anticoagulation(4000, random_state=seed, **design)
        rule = pooled().fit(*cohort.data, groups=cohort.groups)
        draws = fc.bootstrap(rule, *cohort.data, groups=cohort.groups, n_draws=19)
        low, high = draws.interval("weights")
        covered.append(low[0] <= cohort.weights[0, 0] <= high[0])
    assert sum(covered) >= 17


def test_a_count_that_never_occurs_in_one_arm_is_told():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 2))
    arms = rng.integers(0, 2, 1000)
    count = np.where(arms == 0, rng.poisson(np.exp(0.8 * X[:, 1])), 0)
    outcomes = np.column_stack([count, X[:, 0] + arms + rng.normal(size=1000)])
    rule = pooled(EQUAL, outcome_model=[fc.Pooled("log"), "pooled"]).fit(X, arms, outcomes)
    assert codes(rule) == ["few_events"]
    assert np.isnan(rule.effects_.to_frame().pvalue_same_for_all[0])


def test_the_advice_for_means_above_a_ceiling_works():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 2))
    arms = rng.integers(0, 2, 800)
    death = rng.exponential(np.exp(2.5 + 1.5 * X[:, 0] + 0.5 * arms))
    alive = np.minimum(death, 5)

    def fit(y, model):
        rule = pooled(EQUAL, outcome_model=[model, "pooled"])
        return rule.fit(X, arms, np.column_stack([y, -arms]))

    assert "doubtful_link" in codes(fit(alive, "pooled"))
    with pytest.raises(ValueError, match="its least value is 0 and its greatest is 1"):
        fit(alive, fc.Pooled("logit"))
    assert codes(fit((alive - alive.min()) / np.ptp(alive), fc.Pooled("logit"))) == []


@pytest.mark.parametrize(
    ("link", "values", "code"),
    [
        ("identity", (-15, -20, -10), "doubtful_link"),
        ("logit", (0.4, 0.39, 0.9), "known_effect_doubtful"),
    ],
)
def test_a_slip_in_a_known_effect_is_noticed(link, values, code):
    models = [fc.Pooled(link, {("drug", "none"): values}), "pooled"]
    assert code in codes(pooled(EQUAL, outcome_model=models).fit(*labelled(1000)))

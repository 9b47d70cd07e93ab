"""LogitRule: its answers, its intervals and tests, and what it refuses."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
from findings import codes, message, warns
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import fastcomp as fc
from fastcomp._choice.logit.anderson_rubin import AndersonRubinSet
from fastcomp._choice.logit.reduced_form import reduced_form
from fastcomp._data.reading import UserData
from fastcomp._nuisance.outcomes.covariance import linear_error
from fastcomp.inference._inputs import apply_rule
from fastcomp.study import logit_clinicians

DRAWS = "theta", "weights", "accuracy", "value", "agreement", "habit", "decisiveness"
SETTINGS = [{}, {"habit": None}, {"habit": [2], "utility": [0, 3]}, {"utility": {0: 1, 1: 2, 2: 0}}]


@pytest.fixture(scope="module")
def two_arms():
    """Covariates in awkward units, their rule, and statsmodels' logit on the rule's contrasts."""
    X, arms, outcomes = logit_clinicians(1000, "site").data
    X = X * 10 + 3
    rule = fc.LogitRule(habit=[2], lower_is_better=1).fit(X, arms, outcomes * [1, -50])
    regressors = np.column_stack([rule.predict_contrasts(X), np.ones(1000), X[:, 2]])
    return X, rule, sm.Logit(arms, regressors).fit(disp=0)


def test_two_arms_give_a_logit_on_the_contrasts(two_arms):
    X, rule, logit = two_arms
    alpha = rule.decisiveness_ * rule.weights_
    assert_allclose([*alpha, *rule.habit_[1]], logit.params, rtol=1e-6)
    assert rule.loglik_ == pytest.approx(logit.llf)
    assert_allclose(rule.predict_proba(X)[:, 1], logit.predict(), atol=1e-6)


def test_the_habits_terms_are_named(two_arms):
    _, rule, _ = two_arms
    assert rule.habit_names_ == ["intercept", "x2"]


def test_the_second_arm_is_recommended_where_it_gains(two_arms):
    X, rule, _ = two_arms
    assert_array_equal(rule.predict(X), rule.decision_function(X) >= 0)


def test_the_summary_gives_the_average_habit_in_an_outcomes_units(two_arms):
    X, rule, logit = two_arms
    first_alpha, _, intercept, slope = logit.params
    average_habit = intercept + slope * X[:, 2].mean()
    assert f"{average_habit / first_alpha:.3g}" in rule.summary()


@pytest.fixture(scope="module")
def four_arms():
    """Covariates, arms, their rule, and scikit-learn's means (n, arms, K), higher being better."""
    X, arms, outcomes = logit_clinicians(900, n_arms=4, n_outcomes=3).data
    labels = np.array(list("abcd"))[arms]
    rule = fc.LogitRule(lower_is_better=2, outcome_model="linear").fit(
        X, labels, outcomes * [1, 1, -1]
    )
    models = [LinearRegression().fit(X[arms == arm], outcomes[arms == arm]) for arm in range(4)]
    return X, arms, rule, np.stack([model.predict(X) for model in models], axis=1)


def test_many_arms_have_least_squares_within_each(four_arms):
    X, _, rule, means = four_arms
    assert_allclose(rule.predict_outcomes(X), means * [1, 1, -1], atol=1e-9)
    assert_allclose(rule.predict_contrasts(X), means - means[:, :1], atol=1e-9)


def test_many_arms_are_ranked_by_their_utility(four_arms):
    X, _, rule, means = four_arms
    gains = (means - means[:, :1]) @ rule.weights_
    assert_allclose(rule.decision_function(X), gains, atol=1e-9)
    assert_array_equal(rule.predict(X), rule.arms_[gains.argmax(axis=1)])


def test_a_constant_habit_reproduces_the_arms_shares(four_arms):
    X, arms, rule, _ = four_arms
    assert_allclose(rule.predict_proba(X).mean(axis=0), np.bincount(arms) / len(X), atol=1e-6)


@pytest.mark.parametrize(
    ("utility", "design"),
    [
        ("constant", {}),
        ("constant", {"n_arms": 4, "n_outcomes": 3}),
        ("covariates", {"slopes": (0, 0, 2)}),
    ],
    ids=str,
)
def test_the_truth_is_recovered(utility, design):
    cohort = logit_clinicians(40_000, **design)
    rule = fc.LogitRule(utility).fit(*cohort.data)
    assert np.abs(rule.predict_weights(cohort.X) - cohort.weights).mean() < 0.03
    assert cohort.error_rate(rule.predict(cohort.X)) < 0.025
    assert rule.habit_[1, 0] == pytest.approx(1, abs=0.1)


def weighted_and_grouped_draws(settings, executor=None, **computing):
    cohort = logit_clinicians(330, n_arms=3, n_outcomes=3, cluster_size=3)
    sampling = {"groups": cohort.groups, "sample_weight": np.linspace(0.5, 2, 330)}
    rule = fc.LogitRule(**settings, **computing).fit(*cohort.data, **sampling)
    return fc.bootstrap(rule, *cohort.data, **sampling, n_draws=5, executor=executor)


@pytest.mark.usefixtures("instruction_set", "always_parallel")
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_one_seed_gives_one_result_however_the_work_is_shared(settings):
    alone = weighted_and_grouped_draws(settings, n_jobs=1)
    threaded = weighted_and_grouped_draws(settings, n_jobs=2)
    with ThreadPoolExecutor(2) as pool:
        pooled = weighted_and_grouped_draws(settings, executor=pool, n_jobs=1)
    for name in DRAWS:
        assert_array_equal(getattr(alone, name), getattr(threaded, name), err_msg=name)
        assert_array_equal(getattr(alone, name), getattr(pooled, name), err_msg=name)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_the_backends_give_the_same_draws(settings):
    compiled = weighted_and_grouped_draws(settings, n_jobs=1)
    reference = weighted_and_grouped_draws(settings, backend="reference")
    for name in DRAWS:
        assert_allclose(getattr(compiled, name), getattr(reference, name), atol=1e-4, err_msg=name)


@pytest.mark.parametrize(
    "settings", [{}, {"habit": [2]}, {"outcome_model": make_pipeline(LinearRegression())}], ids=str
)
def test_whole_sample_weights_equal_repeated_rows(settings):
    settings = {"outcome_model": "linear"} | settings
    data = logit_clinicians(400, n_arms=3).data
    counts = np.random.default_rng(0).integers(0, 4, 400)
    rows = np.repeat(np.arange(400), counts)
    weighted = fc.LogitRule(**settings).fit(*data, sample_weight=counts)
    repeated = fc.LogitRule(**settings).fit(*(part[rows] for part in data))
    for name in ("weights_", "theta_", "habit_", "decisiveness_", "accuracy_"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), atol=1e-7, err_msg=name)
    assert_allclose(weighted.loglik_ / weighted.n_patients_, repeated.loglik_ / len(rows))


PATIENTS = np.arange(1500)
COPIES = np.repeat(PATIENTS, 4)
SAME_INFORMATION = {
    "heavy weights": (PATIENTS, {"sample_weight": np.full(1500, 900)}),
    "grouped copies": (COPIES, {"groups": COPIES}),
}


def fit_rows(rows, sampling):
    data = [part[rows] for part in logit_clinicians(len(PATIENTS)).data]
    return fc.LogitRule().fit(*data, **sampling), data


def uncertainty(rows, sampling):
    """Return the ends of the first weight's interval, and the standard error of the value."""
    rule, data = fit_rows(rows, sampling)
    draws = fc.bootstrap(rule, *data, **sampling, n_draws=19)
    low, high = draws.interval("weights")
    return low[0], high[0], draws.value.std()


@pytest.mark.parametrize("case", SAME_INFORMATION)
def test_the_same_information_gives_the_same_uncertainty(case):
    assert_allclose(uncertainty(*SAME_INFORMATION[case]), uncertainty(PATIENTS, {}), atol=2e-3)


@pytest.mark.parametrize("case", SAME_INFORMATION)
def test_declared_repetition_is_not_warned_of(case):
    rule, _ = fit_rows(*SAME_INFORMATION[case])
    assert "repeated_rows" not in codes(rule)


def test_the_outcomes_covariance_is_the_clustered_sandwich():
    cohort = logit_clinicians(3000, noise=3, cluster_size=10)
    _, arms, outcomes = cohort.data
    rule = fc.LogitRule().fit(*cohort.data, groups=cohort.groups)
    analysis = apply_rule(rule, UserData(*cohort.data, groups=cohort.groups)).analysis
    outcome = 1
    error = linear_error(analysis.cohort, analysis.design, np.ones(2))
    ours = error.covariance[:, :, outcome, :, :, outcome]

    design = np.hstack([analysis.design, (2 * arms[:, None] - 1) * analysis.design])
    model = sm.OLS(outcomes[:, outcome], design)
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": cohort.groups}).cov_params()
    assert_allclose(ours.reshape(theirs.shape), theirs, atol=0.01 * theirs.max())


@pytest.mark.parametrize("n", [1500, 60_000])
def test_interval_ends_are_those_of_a_dense_search(n):
    data = logit_clinicians(n, n_outcomes=3).data
    rule = fc.LogitRule().fit(*data)
    analysis = apply_rule(rule, UserData(*data)).analysis
    estimate = analysis.predictions.policy.constant_weights
    confidence_set = AndersonRubinSet.of(reduced_form(analysis), estimate)
    statistic = confidence_set.statistic

    root = statistic.root()
    offsets = np.random.default_rng(0).uniform(-8, 8, (150_000, 4)) / n**0.5
    points = np.abs(root / root.sum() + offsets)
    accepted = points[statistic.at(points) <= confidence_set.critical(0.95)]
    alphas = accepted[:, 1:] / statistic.scales[1:]
    weights = alphas / alphas.sum(axis=1, keepdims=True)

    low, high = fc.bootstrap(rule, *data, n_draws=19).interval("standardised weights")
    margins = np.array([weights.min(axis=0) - low, high - weights.max(axis=0)]) / (high - low)
    assert margins.min() > -1e-6
    assert margins.max() < 0.05


NOISY_DESIGNS = [{"noise": 3}, {"noise": 3, "cluster_size": 10}]


@pytest.mark.parametrize("design", NOISY_DESIGNS, ids=str)
@pytest.mark.slow
def test_intervals_cover(design):
    covered = []
    for seed in range(80):
        cohort = logit_clinicians(800, random_state=seed, **design)
        rule = fc.LogitRule(withhold=False).fit(*cohort.data, groups=cohort.groups)
        draws = fc.bootstrap(rule, *cohort.data, groups=cohort.groups, n_draws=9)
        low, high = draws.interval("weights", 0.8)
        covered.append(low[0] <= 0.3 <= high[0])
    assert np.mean(covered) == pytest.approx(0.82, abs=0.11)


@pytest.mark.parametrize("design", NOISY_DESIGNS, ids=str)
@pytest.mark.slow
def test_the_heterogeneity_test_keeps_its_level(design):
    rejected = []
    for seed in range(80):
        cohort = logit_clinicians(800, random_state=seed, **design)
        rule = fc.LogitRule([2]).fit(*cohort.data, groups=cohort.groups)
        test = fc.heterogeneity_test(rule, *cohort.data, groups=cohort.groups)
        rejected.append(test.pvalue <= 0.2)
    assert np.mean(rejected) == pytest.approx(0.2, abs=0.11)


@pytest.fixture(scope="module")
def varying_weights():
    cohort = logit_clinicians(5000, slopes=(0, 0, 2))
    return cohort, fc.LogitRule([2, 3]).fit(*cohort.data)


def test_varying_weights_are_detected(varying_weights):
    cohort, rule = varying_weights
    assert fc.heterogeneity_test(rule, *cohort.data).pvalue == 0.001


def test_varying_weights_are_covered_by_narrow_intervals(varying_weights):
    cohort, rule = varying_weights
    low, high = fc.bootstrap(rule, *cohort.data, n_draws=99).weight_interval(cohort.X[:200])
    truth = cohort.weights[:200]
    assert np.mean((low <= truth) & (truth <= high)) > 0.8
    assert np.mean(high - low) < 0.3


@pytest.fixture(scope="module")
def constant_effects():
    """The rule and its bootstrap, where every patient has the same effects. The fit must warn."""
    X, arms, _ = logit_clinicians(800).data
    outcomes = np.random.default_rng(0).normal(size=(800, 2)) + np.outer(arms, [1, -1])
    with warns("weights_unidentified"):
        rule = fc.LogitRule().fit(X, arms, outcomes)
    return rule, fc.bootstrap(rule, X, arms, outcomes, n_draws=19)


def test_effects_that_do_not_vary_give_the_whole_range(constant_effects):
    _, draws = constant_effects
    assert_array_equal(draws.interval("weights"), [[0, 0], [1, 1]])
    assert draws.exchange_rate(0, 1) == (0, np.inf)


def test_a_reversed_outcome_is_pointed_out():
    with warns("negative_weight", "lower_is_better"):
        fc.LogitRule(lower_is_better=1).fit(*logit_clinicians(3000).data)


@pytest.fixture(scope="module")
def noiseless():
    data = logit_clinicians(3000, noise=0).data
    return fc.LogitRule().fit(*data), data


def test_outcomes_without_noise_have_an_interval(noiseless):
    rule, data = noiseless
    low, high = fc.bootstrap(rule, *data, n_draws=19).interval("weights")
    assert 0.1 < low[0] < 0.3 < high[0] < 0.5


def test_outcomes_without_noise_have_finite_diagnostics(noiseless):
    rule, data = noiseless
    assert np.isfinite(list(fc.diagnose(rule, *data).figures.values())).all()


def test_outcomes_without_noise_show_a_gain(noiseless):
    rule, data = noiseless
    assert fc.evaluate(rule, *data, n_repeats=1).gain[0] > 0


@pytest.fixture(scope="module", params=["constant", [0]], ids=str)
def separated(request):
    """A cohort whose clinicians never err, its rule, and the warnings that the fit gave."""
    cohort = logit_clinicians(300, noise=0)
    outcomes = cohort.means[np.arange(300), cohort.optimal]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rule = fc.LogitRule(request.param, withhold=False).fit(cohort.X, cohort.optimal, outcomes)
    return cohort, rule, caught


def test_separation_is_warned_of_once(separated):
    _, _, caught = separated
    assert [warning.message.code for warning in caught].count("separation") == 1


def test_separation_leaves_a_finite_and_accurate_rule(separated):
    cohort, rule, _ = separated
    assert np.isfinite([rule.decisiveness_, *rule.habit_[1]]).all()
    assert cohort.error_rate(rule.predict(cohort.X)) < 0.02


def test_curved_effects_are_learned_by_a_users_model():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 2))
    effects = (X**2 - 1) * [1, -1]
    arms = rng.random(4000) < 1 / (1 + np.exp(-effects @ [0.3, 0.7]))
    outcomes = arms[:, None] * effects + rng.normal(0, 0.5, (4000, 2))
    quadratic = make_pipeline(PolynomialFeatures(), LinearRegression())
    rule = fc.LogitRule(outcome_model=quadratic).fit(X, arms, outcomes)
    low, high = fc.bootstrap(rule, X, arms, outcomes, n_draws=19).interval("weights")
    assert 0.15 < low[0] < 0.3 < high[0] < 0.45


@pytest.mark.parametrize("route", ["saved", "pickled", "cloned", "saved and cloned"])
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_a_copy_behaves_as_the_rule_does(settings, route, tmp_path):
    X, arms, outcomes = logit_clinicians(400, n_arms=3, n_outcomes=3).data
    data = {"X": X, "treatment": arms, "outcomes": outcomes, "sample_weight": np.arange(400) % 3}
    rule = fc.LogitRule(**settings).fit(**data)
    copy = rule
    if "saved" in route:
        copy.save(tmp_path / "rule.json")
        copy = fc.load(tmp_path / "rule.json")
    if "pickled" in route:
        copy = pickle.loads(pickle.dumps(copy))
    if "cloned" in route:
        copy = clone(copy).fit(**data)

    assert type(copy) is fc.LogitRule
    assert copy.summary() == rule.summary()
    assert_array_equal(copy.predict_proba(X), rule.predict_proba(X))
    expected = fc.bootstrap(rule, **data, n_draws=2).value
    assert_array_equal(fc.bootstrap(copy, **data, n_draws=2).value, expected)


ONES = np.ones(200)
REFUSED = {
    "arm 2 has 3 of 200": ({}, {"treatment": np.where(np.arange(200) < 3, 2, np.arange(200) % 2)}),
    "habit leaves the weights unidentified": ({"habit": [0, 1, 2, 3]}, {}),
    "not negative, but row 7": ({}, {"sample_weight": np.where(np.arange(200) == 7, -1, ONES)}),
    "'sample_weight' has 1, first in row 0": (
        {"missing": "drop"},
        {"sample_weight": [None, *ONES[1:]]},
    ),
    "zero for every row": ({}, {"sample_weight": 0 * ONES}),
    "sample_weight has 199": ({}, {"sample_weight": ONES[1:]}),
    "Too few groups: 'groups' has 4": ({}, {"groups": np.arange(200) % 4}),
    "'groups' has 1, first in row 0": ({}, {"groups": [None, *range(199)]}),
    "takes no sample_weight": ({"outcome_model": KNeighborsRegressor()}, {"sample_weight": ONES}),
    "habit must be": ({"habit": "site"}, {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    settings, bad_arguments = REFUSED[message]
    X, arms, outcomes = logit_clinicians(200).data
    arguments = {"X": X, "treatment": arms, "outcomes": outcomes} | bad_arguments
    with pytest.raises((ValueError, TypeError), match=message):
        fc.LogitRule(**settings).fit(**arguments)


WEIGHTS = 1 + np.arange(200) % 3
PAIRS = np.arange(200) // 2
OTHER_SAMPLING = {
    "with sample_weight": {"groups": PAIRS},
    "with other sample_weight": {"groups": PAIRS, "sample_weight": WEIGHTS[::-1]},
    "with groups": {"sample_weight": WEIGHTS},
    "with other groups": {"sample_weight": WEIGHTS, "groups": np.arange(200) % 100},
}


@pytest.fixture(scope="module")
def weighted_pairs():
    data = logit_clinicians(200).data
    return fc.LogitRule([0]).fit(*data, WEIGHTS, PAIRS), data


@pytest.mark.parametrize("message", OTHER_SAMPLING)
@pytest.mark.parametrize("analyse", [fc.bootstrap, fc.heterogeneity_test, fc.evaluate, fc.diagnose])
def test_other_weights_or_groups_are_noticed(weighted_pairs, analyse, message):
    rule, data = weighted_pairs
    with pytest.raises(ValueError, match=message):
        analyse(rule, *data, **OTHER_SAMPLING[message])


@pytest.mark.parametrize(
    "sampling", [{"sample_weight": ONES}, {"groups": np.arange(200)}], ids=" ".join
)
def test_the_papers_model_points_here_for_weights_and_groups(sampling):
    with pytest.raises(ValueError, match="Use LogitRule"):
        fc.CompositeRule().fit(*logit_clinicians(200).data, **sampling)


@pytest.mark.parametrize("analyse", [fc.bootstrap, fc.heterogeneity_test])
def test_the_papers_model_points_here_among_logit_clinicians(analyse):
    data = logit_clinicians(1000).data
    rule = fc.CompositeRule([0], "constant", chain_length=500).fit(*data)
    assert "LogitRule" in message(analyse(rule, *data, n_draws=1), "model_rejected")


def test_the_asymptotic_method_is_refused():
    data = logit_clinicians(1000).data
    rule = fc.LogitRule().fit(*data)
    with pytest.raises(ValueError, match="for CompositeRule"):
        fc.bootstrap(rule, *data, method="asymptotic")

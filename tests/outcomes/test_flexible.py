"""The flexible outcome model, as a user meets it."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import Ridge

import fastcomp as fc
from fastcomp._data.reading import Coding, UserData, read_cohort, read_tables
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.curves.working_model import WorkingModel
from fastcomp.study import anticoagulation

EQUAL = {"y": 1, "price": 1}


def patients(n=3000, seed=0, n_arms=2):
    """Return covariates in clinical units, confounded arms, and a stream."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.integers(40, 95, n),
            "bmi": rng.normal(27, 4, n),
            "crp": rng.lognormal(1, 0.7, n),
            "smoker": rng.choice(["no", "yes"], n, p=[0.6, 0.4]),
            "ward": rng.choice(["a", "b", "c"], n, p=[0.3, 0.45, 0.25]),
        }
    )
    treated = rng.random(n) < expit((X.age - 67) / 15)
    labels = np.where(treated, rng.choice(["drug", "mild"][: n_arms - 1], n), "control")
    return X, pd.Series(labels), rng


def with_price(X, arms, y):
    """Return the data for one outcome that matters, and a price that the arm fixes."""
    return X, arms, pd.DataFrame({"y": y, "price": -1.0 * (arms != "control")})


def fit(X, arms, y, model="flexible", sampling=None, **settings):
    price = "flexible" if isinstance(model, fc.Pooled) else model
    rule = fc.LogitRule(EQUAL, outcome_model=[model, price], **settings)
    return rule.fit(*with_price(X, arms, y), **sampling or {})


def model_of(rule):
    return rule._fitted.policy.outcomes.parts[0]


def curves_of(rule):
    return model_of(rule).terms


def knee(X):
    return 0.02 * X.age + 0.2 * (X.age - 71).clip(lower=0)


SHAPES = {
    r"y: rises faster above age (69|7[012])": lambda X, drug: knee(X),
    r"y: falls up to age (5[89]|6[012]).*, and is flatter after that": lambda X, drug: (
        0.2 * (60 - X.age).clip(lower=0)
    ),
    r"y: turns from rising to falling at bmi 2[67]": lambda X, drug: -(X.bmi - 27).abs(),
    r"y: is lowest near bmi 2[567]": lambda X, drug: 0.04 * (X.bmi - 26) ** 2,
    r"y: steps down above age 6[567]": lambda X, drug: 2.0 * (X.age < 67),
    r"y: under 'drug', steps up above age 6[567]": lambda X, drug: 3.0 * (X.age > 66) * drug,
    r"y: with higher age and higher bmi together, is higher than each": lambda X, drug: (
        0.01 * (X.age - 67) * (X.bmi - 27)
    ),
    r"y: with smoker '.*' and ward (other than )?'a' together, is": lambda X, drug: (
        2.0 * (X.smoker == "yes") * (X.ward == "a")
    ),
}


@pytest.mark.parametrize("sentence", SHAPES)
def test_a_curve_is_found_and_put_in_the_users_words(sentence):
    X, arms, rng = patients()
    truth = np.column_stack([SHAPES[sentence](X, drug) for drug in (0, 1)])
    rule = fit(X, arms, np.where(arms == "drug", *truth.T[::-1]) + rng.normal(size=len(X)))
    assert pd.Series(rule.summary().split("\n")).str.strip().str.match(sentence).any()
    assert np.sqrt(np.mean((rule.predict_outcomes(X)[..., 0] - truth) ** 2)) < 0.3


def test_a_sentence_follows_the_users_coding_and_not_the_direction():
    X, arms, rng = patients()
    y = -np.exp(knee(X) / 3) * rng.gamma(20, 1 / 20, len(X))
    rule = fit(X, arms, y, fc.Pooled("log", curves=True), lower_is_better="y")
    assert "y: falls faster above age" in rule.summary()


@pytest.mark.parametrize(
    ("link", "family"),
    [
        ("identity", sm.families.Gaussian()),
        ("logit", sm.families.Binomial()),
        ("log", sm.families.Poisson()),
    ],
)
def test_given_its_terms_the_fit_is_statsmodels(link, family):
    X, arms, rng = patients(20_000)
    means = family.link.inverse(knee(X) / 2 - 2)
    y = rng.random(len(X)) < means if link == "logit" else rng.poisson(means + 2)
    nothing = {("drug", "control"): (0, 0, 0) if link == "identity" else (1, 1, 1)}
    rule = fit(X, arms, 1.0 * y, fc.Pooled(link, nothing, curves=True))
    encoded = rule._designs(X).X.clip(*model_of(rule).limits)
    terms = [term(encoded) for term in model_of(rule).terms]
    design = np.column_stack([np.ones(len(X)), encoded, *terms])
    assert curves_of(rule)
    expected = sm.GLM(1.0 * y, design, family).fit().fittedvalues
    assert_allclose(rule.predict_outcomes(X)[:, 0, 0], expected, rtol=0.005, atol=0.001)


def test_the_robust_test_is_the_jackknife_of_a_regression(monkeypatch):
    seen = []
    statistic = WorkingModel.robust_statistic

    def spy(model, axis):
        y = model.residuals / model.fit.weights
        seen.append((axis.values, y, statistic(model, axis)))
        return seen[-1][-1]

    monkeypatch.setattr(WorkingModel, "robust_statistic", spy)
    X, arms, rng = patients()
    groups = np.arange(len(X)) % 30
    fit(X, arms, knee(X) + rng.normal(size=len(X)), sampling={"groups": groups})
    axis, y, found = seen[0]
    whole, *without = (
        sm.OLS(y[groups != g], axis[groups != g]).fit().params[0] for g in range(-1, 30)
    )
    shares = np.bincount(groups, axis**2)
    dof = shares.sum() ** 2 / np.sum(shares**2) - 1
    t_squared = whole**2 / np.sum((np.array(without) - whole) ** 2)
    assert found == pytest.approx(dof * np.log1p(t_squared / dof), rel=0.01)  # for the priors


def test_where_lines_are_right_it_is_the_pooled_model():
    cohort = anticoagulation(4000)
    flexible, pooled = (
        fc.LogitRule(outcome_model=model).fit(*cohort.data) for model in ("flexible", "pooled")
    )
    assert not flexible._fitted.policy.outcomes.curves().terms
    assert_allclose(flexible.predict_outcomes(cohort.X), pooled.predict_outcomes(cohort.X))
    assert_allclose(flexible.weights_, pooled.weights_)


def test_a_pooled_outcome_keeps_its_numbers_beside_a_flexible_one():
    cohort = anticoagulation(8000, truth="bent")
    mixed, pooled = (
        fc.LogitRule(outcome_model=[first, "pooled"]).fit(*cohort.data)
        for first in ("flexible", "pooled")
    )
    new = 2 * cohort.X
    assert curves_of(mixed)
    assert_allclose(mixed.predict_outcomes(new)[..., 1], pooled.predict_outcomes(new)[..., 1])


def straight(X, arms, rng):
    return 0.05 * X.age + 0.3 * X.bmi + (arms == "drug") + 0.3 * rng.normal(size=len(X))


@pytest.mark.parametrize("wild", [{"y": 40}, {"y": 1e5}, {"bmi": 55}, {"bmi": 999}, {"bmi": 1e8}])
@pytest.mark.parametrize("seed", range(3))
def test_one_wild_row_is_no_curve(wild, seed):
    X, arms, rng = patients(1000, seed)
    table = X.assign(y=straight(X, arms, rng))
    table.loc[0, list(wild)] = list(wild.values())
    assert not curves_of(fit(table[X.columns], arms, table.y))


def test_a_wild_covariate_does_not_flatten_its_line():
    X, arms, rng = patients()
    y = straight(X, arms, rng)
    spoilt = fit(X.assign(bmi=X.bmi.mask(X.index == 0, 9999)), arms, y)
    errors = spoilt.predict_outcomes(X) - fit(X, arms, y).predict_outcomes(X)
    assert np.sqrt(np.mean(errors**2)) < 0.05
    assert re.search(r"bmi above 4\d", " ".join(spoilt.summary().split()))


@pytest.mark.parametrize("seed", range(8))
def test_a_wild_outcome_at_the_end_of_a_long_tail_is_no_curve(seed):
    X, arms, rng = patients(2000, seed)
    y = straight(X, arms, rng).mask(X.crp == X.crp.max(), 200)
    assert not curves_of(fit(X, arms, y))


@pytest.mark.parametrize("seed", range(4))
def test_a_curve_that_levels_off_does_not_rise_again_in_a_long_tail(seed):
    X, arms, rng = patients(5000, seed)
    rule = fit(X, arms, X.crp.clip(upper=3) + rng.normal(size=len(X)))
    in_tail = rule.predict_outcomes(X[X.crp > 8])[..., 0]
    assert np.abs(in_tail - 3).max() < 1


def test_separation_by_a_curve_is_cautioned():
    X, arms, _ = patients()
    rule = fit(X, arms, 1.0 * ((X.age - 65).abs() > 12))
    assert any("'y', mostly by 'age'" in finding.message for finding in rule.findings_)


def test_a_rounded_knot_keeps_the_patients_on_their_sides():
    X, arms, rng = patients()
    X["income"] = np.where(rng.random(len(X)) < 0.3, 0, rng.lognormal(8, 2, len(X)))
    (sentence,) = model_of(fit(X, arms, 2 * (X.income > 0) + rng.normal(size=len(X)))).sentences
    knot = float(sentence.removeprefix("steps up above income "))
    assert 0 < knot < X.income[X.income > 0].quantile(0.01)


def test_what_a_group_shares_is_no_curve():
    X, arms, rng = patients()
    groups = np.arange(len(X)) % 25
    X["beds"] = rng.normal(300, 60, 25)[groups]
    y = straight(X, arms, rng) + rng.normal(size=25)[groups]
    assert curves_of(fit(X, arms, y))
    assert not curves_of(fit(X, arms, y, sampling={"groups": groups}))


def test_a_few_heavy_rows_are_no_curve():
    X, arms, rng = patients()
    heavy = (X.age == 94) & (X.ward == "a")
    y = straight(X, arms, rng) + heavy * rng.normal(0.3, 2, len(X))
    assert not curves_of(fit(X, arms, y, sampling={"sample_weight": np.where(heavy, 60, 1)}))


def test_groups_and_weights_leave_a_true_curve():
    X, arms, rng = patients()
    sampling = {"groups": np.arange(len(X)) % 40, "sample_weight": rng.lognormal(size=len(X))}
    rule = fit(X, arms, knee(X) + rng.normal(size=len(X)), sampling=sampling)
    assert "y: rises faster above age" in rule.summary()


@pytest.mark.parametrize("link", ["identity", "log"])
def test_predictions_stay_level_beyond_the_data(link):
    X, arms, rng = patients()
    y = 5 + knee(X) + (arms == "drug") + rng.random(len(X))
    rule = fit(X, arms, y, fc.Pooled(link, curves=True))
    at_the_ends = X.assign(age=X.age.max(), bmi=X.bmi.min() - X.bmi.std() / 2)
    far_beyond = X.assign(age=1e9, bmi=-1e9)
    assert_allclose(rule.predict_outcomes(far_beyond), rule.predict_outcomes(at_the_ends))
    draws = fc.bootstrap(rule, *with_price(X, arms, y), n_draws=19)
    assert_array_equal(draws.chance_best(far_beyond), draws.chance_best(at_the_ends))


@pytest.mark.parametrize("curve", [0, 1])
def test_an_outcome_without_noise_is_fitted_exactly(curve):
    X, arms, _ = patients()
    y = X.bmi / 3 + (arms == "drug") * X.age / 20 + curve * 2.0 * (X.smoker == "yes") * X.bmi
    rule = fit(X, arms, y, fc.Pooled("identity", curves=True))
    assert bool(curves_of(rule)) == bool(curve)
    assert_allclose(np.where(arms == "drug", *rule.predict_outcomes(X)[:, ::-1, 0].T), y, atol=1e-4)


def test_a_bend_does_not_pass_for_the_log_link():
    X, arms, rng = patients()
    y = 4 + knee(X) + (arms == "drug") + rng.uniform(-1, 1, len(X))
    links = [model_of(fit(X, arms, y, m)).fits[0].response.link for m in ("pooled", "flexible")]
    assert links == ["log", "identity"]


def test_a_tie_that_the_log_link_wins_is_told():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(1500, 2))
    drug = rng.integers(0, 2, 1500)
    y = np.exp(0.45 * X[:, 0] + 0.3 * drug) * rng.gamma(2, 0.5, 1500)
    rule, rival = (
        fit(X, np.where(drug, "drug", "control"), y / 0.35, model)
        for model in ("flexible", fc.Pooled("identity", curves=True))
    )
    changed = np.mean(rule.predict(X) != rival.predict(X))
    (finding,) = rule.findings_
    assert finding.code == "doubtful_link"
    assert "'y'" in finding.message
    assert f"{changed:.0%} of recommendations change" in finding.message


def test_the_log_link_is_kept_where_it_is_right():
    X, arms, rng = patients()
    y = np.exp(0.03 * X.age + 0.1 * X.bmi + 0.4 * (arms == "drug")) * rng.gamma(4, 1, len(X))
    rule = fit(X, arms, y)
    assert model_of(rule).fits[0].response.link == "log"
    assert not curves_of(rule)


def test_a_known_effect_holds_for_every_patient_whatever_the_curves():
    X, arms, rng = patients(n_arms=3)
    y = knee(X) * (1 + (arms == "drug")) + rng.normal(size=len(X))
    rule = fit(X, arms, y, fc.Pooled("identity", {("drug", "control"): (2, 1, 3)}, curves=True))
    assert {term.arms for term in curves_of(rule)} <= {(0, 1, 2), (0, 1), (2,)}
    assert_allclose(rule.predict_contrasts(X)[:, 1, 0], 2)


@given(st.integers(0, 1000), st.sampled_from(["identity", "logit", "log"]), st.integers(2, 3))
def test_units_order_names_and_backend_change_nothing(seed, link, n_arms):
    X, arms, rng = patients(1201, seed, n_arms)
    X["visits"] = rng.poisson(1, len(X))
    X["log_crp"] = np.log(X.crp)
    eta = knee(X) + (X.crp > 3) * (X.ward == "a") * 3.0 + (X.visits > 0) * (arms == "control") * 2
    y = {
        "identity": eta + rng.normal(size=len(X)),
        "logit": 1.0 * (rng.logistic(size=len(X)) < 2 * (eta - 4)),
        "log": np.exp(eta / 4) * rng.gamma(9, 1, len(X)),
    }[link]
    X = X.mask(rng.random(X.shape) < [0.05, 0, 0, 0.1, 0.1, 0, 0])
    model = fc.Pooled(link, curves=True)
    first = fit(X, arms, y, model, missing="fill")
    renamed = {"ward": X.ward.replace("a", "z"), "smoker": X.smoker.replace("no", "zero")}
    other = X.assign(age=2000 - X.age / 12, crp=-7 * X.crp, visits=-X.visits, **renamed)
    other = other.iloc[::-1, ::-1]
    backend = "reference" if seed % 4 == 0 else "compiled"
    second = fc.LogitRule(EQUAL, outcome_model=[model, "flexible"], missing="fill", backend=backend)
    second.fit(other, arms.replace("control", "usual")[::-1], with_price(X, arms, 3 * y)[2][::-1])
    means = np.roll(second.predict_outcomes(other)[::-1, :, 0], 1, axis=1) / 3
    assert curves_of(first)
    assert_allclose(means, first.predict_outcomes(X)[..., 0], rtol=1e-4, atol=1e-5)


@pytest.mark.usefixtures("always_parallel")
def test_threads_change_nothing():
    X, arms, rng = patients()
    y = knee(X) + (X.bmi > 27) * (X.age > 71) + rng.normal(size=len(X))
    serial, parallel = (fit(X, arms, y, n_jobs=jobs).predict_outcomes(X) for jobs in (1, 3))
    assert_array_equal(serial, parallel)


@pytest.fixture(scope="module")
def curved():
    """Two outcomes that curve, one of them in one arm, among the paper's clinicians."""
    cohort = fc.study.logit_clinicians(1200, "paper", 1)
    X = cohort.X
    bends = np.column_stack([8 * np.abs(X[:, 2]), 6 * (X[:, 3] > 0) * cohort.treatment])
    return X, cohort.treatment, cohort.outcomes + bends


@pytest.mark.parametrize("second", ["flexible", "pooled", None, Ridge()], ids=str)
@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_every_function_works(curved, estimator, second):
    X = curved[0]
    rule = estimator("constant", outcome_model=["flexible", second], withhold=False).fit(*curved)
    draws = fc.bootstrap(rule, *curved, n_draws=19)
    with ThreadPoolExecutor(2) as executor:
        elsewhere = fc.bootstrap(rule, *curved, n_draws=19, executor=executor)
    assert_allclose(elsewhere.value, draws.value)
    assert np.mean(draws.chance_best(X).argmax(axis=1) == rule.predict(X)) > 0.95
    tree = fc.simplify(rule, X)
    value = fc.evaluate(rule, *curved, compare={"tree": tree}, cv=2, n_repeats=1)
    assert value.gain[0] > 0
    assert np.isfinite(list(fc.diagnose(rule, *curved).figures.values())).all()


@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_draws_move_the_curves(curved, estimator):
    rule = estimator("constant", outcome_model="flexible").fit(*curved)
    means = fc.bootstrap(rule, *curved, n_draws=39)._intervals.draws.means
    model = model_of(rule)
    design = means.basis.design(
        Designs(read_cohort(read_tables(UserData(*curved), None), "raise", Coding()).X)
    )
    assert_allclose(means.centre @ design.T, model._coefficients @ design.T, atol=1e-4)
    for column, term in enumerate(model.terms, start=model.basis.size):
        assert means.coefficients[:, term.arms[0], term.outcome, column].std() > 1e-3


def test_weights_may_vary(curved):
    rule = fc.LogitRule([0], outcome_model="flexible").fit(*curved)
    assert 0 < fc.heterogeneity_test(rule, *curved, n_draws=19).pvalue <= 1


def test_each_fold_is_searched_anew(curved, monkeypatch):
    rule = fc.LogitRule(outcome_model="flexible").fit(*curved)
    sizes = []
    make_grid = fc._nuisance.outcomes.pooled.flexible.make_grid
    monkeypatch.setattr(
        "fastcomp._nuisance.outcomes.pooled.flexible.make_grid",
        lambda cohort: sizes.append(len(cohort.X)) or make_grid(cohort),
    )
    fc.evaluate(rule, *curved, cv=3, n_repeats=1)
    assert sorted(sizes) == [800, 800, 800, 1200]  # the last is for the propensities


def test_it_is_saved_pickled_and_cloned(tmp_path):
    X, arms, rng = patients()
    y = knee(X) + 3.0 * (X.age > 71) * (X.ward == "a") + rng.normal(size=len(X))
    X = X.mask(rng.random(X.shape) < 0.05)
    rule = fit(X, arms, y, fc.Pooled(curves=True), missing="fill")
    rule.save(tmp_path / "rule.json")
    new = X.assign(bmi=2 * X.bmi)
    refitted = clone(rule).fit(*with_price(X, arms, y))
    for copy in (fc.load(tmp_path / "rule.json"), pickle.loads(pickle.dumps(rule)), refitted):
        assert_array_equal(copy.predict_outcomes(new), rule.predict_outcomes(new))
        assert copy.summary() == rule.summary()


def test_curves_must_be_yes_or_no():
    with pytest.raises(ValueError, match="curves must be True or False, not 'no'"):
        fc.Pooled(curves="no")


def test_constant_columns_leave_nothing_to_search():
    _, arms, rng = patients(200)
    rule = fit(np.ones((200, 2)), arms, rng.normal(size=200))
    assert not rule._fitted.policy.outcomes.curves().terms


def test_too_large_a_search_is_refused_and_the_default_does_without_it(monkeypatch):
    monkeypatch.setattr("fastcomp._runtime.limits.MAX_SEARCH", 1000)
    X, arms, rng = patients(300)
    y = rng.normal(size=300)
    with pytest.raises(ValueError, match="search for curves is too large.*fewer covariates"):
        fit(X, arms, y)
    by_default = fit(X, arms, y, None)
    assert_array_equal(
        by_default.predict_outcomes(X), fit(X, arms, y, "pooled").predict_outcomes(X)
    )
    assert "Outcome model: pooled" in by_default.summary()


def test_a_search_that_runs_out_of_room_says_so(monkeypatch):
    monkeypatch.setattr("fastcomp._runtime.limits.MAX_CURVE_TERMS", 1)
    X, arms, rng = patients()
    rule = fit(X, arms, knee(X) + 2 * (X.bmi > 27) + rng.normal(size=len(X)))
    assert len(curves_of(rule)) == 1
    assert "curves_cut_short" in [finding.code for finding in rule.findings_]


def confounded_by_a_bowl():
    """Return data whose arms do nothing, though both ends of bmi are treated more and do worse."""
    X, _, rng = patients()
    distance = ((X.bmi - 27) / 4) ** 2
    arms = pd.Series(np.where(rng.random(len(X)) < expit(distance - 1), "drug", "control"))
    return with_price(X, arms, rng.normal(size=len(X)) - distance)


def test_following_that_caution_removes_the_bias():
    data = confounded_by_a_bowl()
    errors = {}
    for model in ("pooled", "flexible"):
        rule = fc.LogitRule(EQUAL, outcome_model=model).fit(*data)
        effects = fc.evaluate(rule, *data).effects.to_frame()
        errors[model] = abs(effects.effect[0] / effects.se[0])
    assert errors["flexible"] < 3 < 10 < errors["pooled"]
    assert "missed_curves" not in fc.diagnose(rule, *data).codes


def test_a_flexible_rules_propensities_follow_a_curve_that_no_outcome_shows():
    X, arms, outcomes = confounded_by_a_bowl()
    outcomes["y"] = np.random.default_rng(1).normal(size=len(X))
    X["distance"] = (X.bmi - 27).abs()
    inverse_weighted = {}
    for model in ("pooled", "flexible"):
        data = X.drop(columns="distance"), arms, outcomes
        rule = fc.LogitRule(EQUAL, outcome_model=model).fit(*data)
        assert not curves_of(rule)
        chances = fc.evaluate(rule, *data, n_repeats=1).propensities
        drug = (arms == "drug").to_numpy()
        weights = np.where(drug, 1 / chances[:, 1], -1 / chances[:, 0])
        inverse_weighted[model] = abs(np.mean(weights * (X.distance - X.distance.mean())))
    assert inverse_weighted["flexible"] < inverse_weighted["pooled"] / 4


def test_a_curve_that_changes_nothing_is_not_cautioned():
    X, arms, rng = patients()
    y = 0.02 * (X.bmi - 27) ** 2 + 3 * (arms == "drug") + rng.normal(size=len(X))
    assert curves_of(fit(X, arms, y))
    assert "missed_curves" not in fc.diagnose(fit(X, arms, y, None), *with_price(X, arms, y)).codes

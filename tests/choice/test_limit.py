"""A limit on one outcome, in place of its weight."""

import pickle

import numpy as np
import pandas as pd
import pytest
from findings import message
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from sklearn.base import clone
from sklearn.linear_model import Ridge

import fastcomp as fc
from fastcomp._engine.best_arm import best_arms_of_utilities
from fastcomp._policy.limit import limited_weights

N = 800


def programme(gains, limited, bound, shares, allowed):
    """Each patient's chance of each arm, by SciPy's linear programme. Higher is better."""
    n, n_arms = gains.shape
    solution = linprog(
        -(gains * shares[:, None]).ravel(),
        A_ub=[-(limited * shares[:, None]).ravel()],
        b_ub=[-bound],
        A_eq=np.kron(np.eye(n), np.ones(n_arms)),
        b_eq=np.ones(n),
        bounds=[(0, int(each)) for each in allowed.ravel()],
    )
    return solution.x.reshape(n, n_arms)


@given(st.integers(0, 2**31), st.integers(2, 5), st.floats(0.05, 0.95))
def test_it_equals_the_linear_programme_but_for_the_last_patient(seed, n_arms, strictness):
    stream = np.random.default_rng(seed)
    means = stream.normal(size=(60, n_arms, 2))
    shares = stream.dirichlet(np.ones(60) * 5)
    allowed = stream.random((60, n_arms)) < 0.7
    allowed[np.arange(60), stream.integers(n_arms, size=60)] = True
    bound = strictness * shares @ np.where(allowed, means[..., 1], -np.inf).max(axis=1)
    weights = limited_weights(np.array([1.0, 0]), 1, bound, means, shares, allowed)
    arms = best_arms_of_utilities(means @ weights, allowed)
    chances = programme(means[..., 0], means[..., 1], bound, shares, allowed)
    assert shares @ means[np.arange(60), arms, 1] >= bound
    assert (chances[np.arange(60), arms] > 0).all()
    assert np.sum(chances[np.arange(60), arms] < 1 - 1e-9) <= 1


@pytest.fixture(scope="module")
def data():
    """The drug relieves those at risk and harms the frail. Clinicians give it to about half."""
    stream = np.random.default_rng(0)
    X = pd.DataFrame(stream.normal(size=(N, 2)), columns=["risk", "frailty"])
    drug = 1.0 * (stream.random(N) < 0.45)
    outcomes = pd.DataFrame(
        {
            "relief": drug * (2 + X.risk) + stream.normal(0, 0.5, N),
            "harm": 5 + drug * (1 + 0.3 * X.frailty) + stream.normal(0, 0.3, N),
            "beds": drug,
        }
    )
    return X, np.where(drug, "drug", "none"), outcomes


def fit(data, limit, outcomes=("relief", "harm"), estimator=fc.LogitRule, sampling=(), **settings):
    lower = [name for name in outcomes if name != "relief"]
    rule = estimator(limit, lower_is_better=lower, **settings)
    return rule.fit(*data[:2], data[2][list(outcomes)], *sampling)


def fitted_means(rule, X, weights=None):
    arms = np.searchsorted(rule.arms_, rule.predict(X))
    return np.average(rule.predict_outcomes(X)[np.arange(len(X)), arms], axis=0, weights=weights)


def text(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("model", [None, "pooled", "flexible", Ridge()], ids=str)
@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_the_rule_just_keeps_standard_cares_mean(data, estimator, model):
    rule = fit(data, fc.Limit("harm"), estimator=estimator, outcome_model=model)
    relief, harm = fitted_means(rule, data[0])
    assert data[2].harm.mean() - 3 / N < harm <= data[2].harm.mean()
    assert relief > data[2].relief.mean() + 0.3
    rate = rule.exchange_rate("harm", "relief")
    assert f"{rate:.3g} relief" in text(rule.summary())
    stated = fit(data, {"relief": 1, "harm": rate}, outcome_model=model)
    assert_array_equal(stated.predict(data[0]), rule.predict(data[0]))
    low, high = fc.bootstrap(rule, *data, n_draws=39).exchange_rate("harm", "relief")
    assert 0.7 * rate < low < rate < high < 1.4 * rate


def test_a_capacity_goes_to_those_who_gain_most(data):
    weights = np.random.default_rng(1).uniform(0.5, 2, N)
    sampling = weights, np.arange(N) // 4
    rule = fit(data, fc.Limit("beds", 0.2), ("beds", "relief"), sampling=sampling)
    treated = rule.predict(data[0]) == "drug"
    gains = -rule.predict_contrasts(data[0])[:, 1]
    assert 0.2 - 2 / N < np.average(treated, weights=weights) <= 0.2
    assert gains[treated].min() > gains[~treated].max()
    assert rule.exchange_rate("beds", "relief") == pytest.approx(gains[~treated].max(), rel=1e-5)
    draws = fc.bootstrap(rule, *data, sample_weight=weights, groups=sampling[1], n_draws=39)
    low, high = draws.exchange_rate("beds", "relief")
    assert low <= rule.exchange_rate("beds", "relief") <= high
    assert "e-1" not in text(fc.simplify(rule, data[0], sample_weight=weights))  # rounding error


def test_several_other_outcomes_have_their_own_weights(data):
    names = "relief", "beds", "harm"
    rule = fit(data, fc.Limit("beds", 0.3, {"harm": 2, "relief": 1}), names)
    assert rule.exchange_rate("harm", "relief") == pytest.approx(2)
    assert 0.3 - 2 / N < fitted_means(rule, data[0])[1] <= 0.3 + 1e-9
    for weights in (None, {"harm": 1}, {"harm": 1, "relief": 1, "beds": 1}):
        with pytest.raises(ValueError, match="one for each of 'relief', 'harm' and no other"):
            fit(data, fc.Limit("beds", 0.3, weights), names)


def test_a_limit_that_does_not_bind_changes_nothing(data):
    rule = fit(data, fc.Limit("harm", 100))
    assert rule.exchange_rate("harm", "relief") == 0
    assert_array_equal(rule.weights_, [1, 0])
    assert fc.bootstrap(rule, *data, n_draws=9).exchange_rate("harm", "relief") == (0, 0)
    assert "-used" not in text(rule.summary())


def test_rounding_puts_no_mean_past_the_bound(data):
    summary = text(fit(data, fc.Limit("harm", 5.449)).summary())
    assert "at most 5.449, and the rule's fitted mean is 5.44" in summary


def test_a_limit_that_cannot_be_met_gives_the_best_that_can(data):
    best = fitted_means(fit(data, {"relief": 0, "harm": 1}), data[0])[1]
    with pytest.raises(ValueError, match=f"harm of at most 4.*best that any can do.* {best:.6g}"):
        fit(data, fc.Limit("harm", 4))
    strictest = fit(data, fc.Limit("harm", best))
    assert fitted_means(strictest, data[0])[1] == pytest.approx(best)
    assert np.isfinite(fc.evaluate(strictest, *data, n_repeats=1).value).all()  # folds may fail it
    assert "draws, no rule could meet the limit" in text(fc.bootstrap(strictest, *data, n_draws=9))


@pytest.mark.parametrize("first", ["drug", "none"])
def test_patients_who_tie_stay_inside_the_limit(data, first):
    X = pd.DataFrame({"high": data[0].risk > 0.5})
    rule = fit((X, *data[1:]), fc.Limit("beds", 0.6), ("relief", "beds"), arms=first)
    assert_array_equal(rule.predict(X) == "drug", X.high)
    assert f"{np.sum(~X.high)} patients tie" in text(rule.summary())


def test_units_order_and_direction_change_nothing(data):
    X, arms, outcomes = data
    rule = fit(data, fc.Limit("harm", 5.3))
    turned = pd.DataFrame({"safety": -1e4 * outcomes.harm, "pain": -outcomes.relief / 7})
    other = fc.LogitRule(fc.Limit(0, -53_000), lower_is_better="pain", arms="none")
    other.fit(X[::-1], arms[::-1], turned[::-1])
    assert_array_equal(other.predict(X), rule.predict(X))
    assert "safety of at least -53,000" in text(other.summary())


def test_evaluate_and_trees_say_whether_it_held(data):
    X = data[0]
    rule = fit(data, fc.Limit("harm", 5.7))
    trees = {"deep": fc.simplify(rule, X), "blunt": fc.simplify(rule, X, columns=[])}
    assert (trees["blunt"].predict(X) == "none").all()
    of_some = fc.simplify(rule, X[X.risk < 0])
    assert of_some._fitted.keeps_limit
    assert "800" in message(of_some, "unlike_the_fit")
    policies = {"everybody": np.full(N, "drug"), "nobody": np.full(N, "none")}
    value = fc.evaluate(rule, *data, compare=policies, n_repeats=2)
    _, learned, _, blunt, nobody = map(text, str(value).split("\n\n")[1:6])
    assert "not significantly inside or outside" in learned
    assert f"its mean is {value.outcomes[0, 1]:.3g} (95% interval" in learned
    assert "it broke the limit" in blunt and "it kept the limit" in nobody
    loose = fit(data, fc.Limit("harm", 50))
    value = fc.evaluate(loose, *data, compare={"tree": fc.simplify(loose, X)}, n_repeats=1)
    assert "does not keep" not in text(value)


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize("bound", [5.1, 5.3, 5.55, 5.8])
def test_a_tree_keeps_the_limit_and_wastes_little_of_it(data, bound, depth):
    X = data[0].assign(allergy=np.arange(N) % 9 == 0)
    weights = 1 + (X.risk > 1.0).to_numpy()
    data = X, np.where(X.allergy, "none", data[1]), data[2]
    rule = fit(
        data, fc.Limit("harm", bound), sampling=[weights], contraindications={"drug": "allergy"}
    )
    tree = fc.simplify(rule, X, depth, sample_weight=weights)
    means = rule.predict_outcomes(X)[np.arange(N), np.searchsorted(rule.arms_, tree.predict(X))]
    relief, harm = np.average(means, axis=0, weights=weights)
    assert bound - 0.03 < harm <= bound
    assert relief > 0.85 * fitted_means(rule, X, weights)[0]
    assert not (tree.predict(X) == "drug")[X.allergy].any()


def test_a_tree_of_one_question_is_about_the_best_that_keeps_a_capacity(data):
    X = data[0]
    rule = fit(data, fc.Limit("beds", 0.3), ("relief", "beds"))
    given = fc.simplify(rule, X, 1, "risk").predict(X) == "drug"
    gains = -rule.predict_contrasts(X)[:, 0]  # the drug is the first arm
    assert given.mean() <= 0.3
    assert gains[given].sum() > 0.98 * gains[X.risk.rank(ascending=False) <= 0.3 * N].sum()


@pytest.mark.parametrize("side", [-1, 1])
def test_a_subgroups_tree_is_held_to_the_rules_own_mean_there(data, side):
    rule = fit(data, fc.Limit("harm", 5.4))
    X = data[0][side * data[0].risk > 0.2]
    tree = fc.simplify(rule, X)
    of_rule = fitted_means(rule, X)[1]
    assert abs(of_rule - 5.4) > 0.2
    assert of_rule - 0.05 < tree._fitted.mean_outcome(1) < of_rule + 1e-6


def test_a_limit_that_no_tree_can_keep_is_refused(data):
    X = data[0]
    outcomes = data[2].assign(harm=5 + data[2].beds * X.frailty)
    rule = fit((*data[:2], outcomes), fc.Limit("harm", 4.8))
    with pytest.raises(ValueError, match="No tree of depth 2 on these columns keeps the limit"):
        fc.simplify(rule, X, columns="risk")


def test_it_is_saved_pickled_and_cloned(data, tmp_path):
    limit = fc.Limit(np.str_("beds"), np.float32(0.25), {"harm": 2, "relief": np.int64(1)})
    rule = fit(data, limit, ("relief", "beds", "harm"))
    tree = fc.simplify(rule, data[0])
    for original in (rule, tree):
        original.save(tmp_path / "saved.json")
        for copy in (fc.load(tmp_path / "saved.json"), pickle.loads(pickle.dumps(original))):
            assert str(copy.summary()) == str(original.summary())
    rule.save(tmp_path / "saved.json")
    refitted = clone(fc.load(tmp_path / "saved.json")).fit(*data[:2], data[2][rule.outcome_names_])
    assert_allclose(refitted.weights_, rule.weights_)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((["harm"],), "one outcome's name"),
        (("harm", "4"), "finite number"),
        (("harm", np.nan), "finite number"),
        (("harm", 4, [1]), "dictionary"),
        (("harms",), "unknown column 'harms'"),
        (("harm", 6, {"relief": -1}), "not negative"),
    ],
)
def test_a_bad_limit_is_named(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(data, fc.Limit(*arguments))

"""Between arms that tie on what counts, the other outcomes decide, and their order does not."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastcomp as fc

N = 600
STREAM = np.random.default_rng(0)
X = STREAM.normal(size=(N, 2))
LEVELS = STREAM.integers(3, size=N)
ARMS = np.array(["a", "b", "c"])[LEVELS]
# Each arm is healthier than the one before, and the first two have one price.
OUTCOMES = {
    "health": X[:, 0] + 2 * LEVELS + 0.3 * STREAM.normal(size=N),
    "savings": np.where(ARMS == "c", -3000.1, -1234.56),
}
DATA = X, ARMS, OUTCOMES
SAVINGS_ONLY = {"health": 0, "savings": 1}

every_order = pytest.mark.parametrize("order", ["abc", "bac", "cba", "cab"])
every_model = pytest.mark.parametrize("model", [None, "pooled", "flexible"])


@every_order
@every_model
@pytest.mark.parametrize("utility", [SAVINGS_ONLY, fc.Limit("health", -5)], ids=["zero", "limit"])
def test_of_two_arms_with_one_price_the_rule_and_its_tree_give_the_better(order, model, utility):
    rule = fc.LogitRule(utility, arms=list(order), outcome_model=model).fit(*DATA)
    assert_array_equal(rule.predict(X), "b")
    assert_array_equal(rule.decision_function(X).argmax(axis=1), order.index("b"))
    assert_array_equal(fc.simplify(rule, X).predict(X), "b")
    assert_array_equal(rule.predict_weights(X)[:, 0], 0)


@every_order
@pytest.mark.parametrize("backend", ["compiled", "reference"])
def test_refits_break_the_tie_as_the_rule_does(order, backend):
    rule = fc.LogitRule(SAVINGS_ONLY, arms=list(order), backend=backend).fit(*DATA)
    draws = fc.bootstrap(rule, *DATA, n_draws=39)
    assert_array_equal(draws.agreement, 1)
    assert_array_equal(draws.chance_best(X)[:, order.index("b")], 1)


@pytest.mark.parametrize("order", ["ab", "ba"])
@pytest.mark.parametrize("backend", ["compiled", "reference"])
def test_the_papers_model_breaks_it_too(order, backend):
    kept = ARMS != "c"
    outcomes = {"health": OUTCOMES["health"][kept], "savings": X[kept].sum(axis=1)}
    data = X[kept], ARMS[kept], outcomes
    rule = fc.CompositeRule(SAVINGS_ONLY, arms=list(order), backend=backend).fit(*data)
    assert_array_equal(rule.predict(X), "b")
    assert_array_equal(fc.bootstrap(rule, *data, n_draws=5).agreement, 1)


@every_order
def test_a_limit_outweighs_an_outcome_that_only_breaks_ties(order):
    outcomes = OUTCOMES | {"comfort": np.where(ARMS == "b", 0.0, 1)}
    for bound, share in (-5, 0), (1.5, 0.75):
        limit = fc.Limit("health", bound, weights={"savings": 1, "comfort": 0})
        rule = fc.LogitRule(limit, arms=list(order)).fit(X, ARMS, outcomes)
        assert "c" not in rule.predict(X)
        assert np.mean(rule.predict(X) == "b") == pytest.approx(share, abs=0.05)


@every_order
def test_the_cheapest_policy_is_the_better_of_the_two(order):
    weights = {"health": 1, "savings": 1}
    rule = fc.LogitRule(weights, arms=list(order), outcome_model="pooled").fit(*DATA)
    value = fc.evaluate(rule, *DATA, n_repeats=1)
    health = dict(zip(value.policies, value.outcomes[:, 0], strict=True))
    assert health["savings only"] == health["all b"]
    assert (value.tradeoff.to_frame()["share on a"] == 0).all()


@every_order
@every_model
def test_policies_that_tie_on_price_are_neither_ranked_nor_called_the_same(order, model):
    rule = fc.LogitRule(SAVINGS_ONLY, arms=list(order), outcome_model=model).fit(*DATA)
    value = fc.evaluate(rule, *DATA, compare={"worse": ["a"] * N}, n_repeats=1)
    assert value.difference("worse", "learned rule") == (0, 0, 0)
    shown = " ".join(str(value).split())
    assert "The rule gives everyone 'b', which is the best single arm here" in shown
    assert "It ties with the learned rule" in shown
    assert "It ties with the best single arm, which here is 'b'" in shown


@pytest.mark.parametrize("barred", [None, {"c": 2}], ids=["free", "barred"])
def test_rounding_error_is_not_an_effect(barred):
    flagged = (X[:, 1] > 1) & (ARMS != "c") if barred else X[:, 1] > 1
    data = np.column_stack([X, flagged]), ARMS, OUTCOMES
    rule = fc.LogitRule({"health": 1, "savings": 1}, contraindications=barred).fit(*data)
    effects = fc.evaluate(rule, *data, n_repeats=2).effects.to_frame()
    row = effects.set_index(["outcome", "arms"]).loc["savings", "b against a"]
    assert_array_equal(row[["effect", "low", "high"]], 0)

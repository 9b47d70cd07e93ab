"""Plots of an evaluation and of a tree, and what the others say of awkward data."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fastcomp as fc


def fresh():
    return Figure().subplots()


def labels(ax):
    return [each.get_text() for each in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def three_arms():
    data = fc.study.logit_clinicians(900, n_arms=3).data
    rule = fc.LogitRule({0: 1, 1: 2}, lower_is_better=[1]).fit(*data)
    tree = fc.simplify(rule, data[0])
    return rule, data, tree, fc.evaluate(rule, *data, compare={"tree": tree}, n_repeats=1)


def test_effects_are_benefits_in_standard_deviations(three_arms):
    _, data, _, value = three_arms
    drawn = [each.lines[0].get_xdata() for each in fc.plot.effects(value, ax=fresh()).containers]
    effects = value.effects.to_frame().effect.to_numpy().reshape(3, 2)
    assert_allclose(np.array(drawn, dtype=float).T, effects * [1, -1] / data[2].std(axis=0))


def test_balance_shows_the_worst_pair_and_each_arm_s_overlap(three_arms):
    value = three_arms[3]
    ax = fc.plot.balance(value, ax=fresh())
    assert ax.lines[0].get_xdata().max() == value.balance.to_frame().before.abs().max()
    assert [each.get_data().values.sum().round() for each in ax.child_axes[0].patches] == [
        100,
        -100,
    ] * 3


def test_the_tradeoff_marks_single_arms_and_weights(three_arms):
    rule, data, _, value = three_arms
    ax = fc.plot.tradeoff(rule, *data, evaluation=value, ax=fresh())
    assert {"all arm 0", "all arm 2", "tree"} <= set(labels(ax))
    assert {"0", "1"} < {each.get_text() for each in ax.texts}


def test_the_tree_has_a_box_for_each_leaf(three_arms):
    tree = three_arms[2]
    boxes = [each.get_text() for each in fc.plot.tree(tree, ax=fresh()).texts]
    assert sum(box.startswith("give") for box in boxes) == len(tree.to_frame()) > 1


def test_stated_weights_and_three_arms_are_labelled_for_what_they_are(three_arms):
    rule, data, *_ = three_arms
    for plot in (fc.plot.weights, fc.plot.profile_likelihood):
        assert labels(plot(rule, *data, ax=fresh())) == ["stated weight"]
    assert labels(fc.plot.contrasts(rule, *data, ax=fresh())) == [
        "arm 1",
        "arm 2",
        "as good as arm 0",
    ]


def test_an_unknown_weight_is_drawn_faintly():
    data = fc.study.logit_clinicians(200, noise=100).data
    ax = fc.plot.weights(fc.LogitRule([0]).fit(*data), *data, ax=fresh())
    assert "the data cannot tell this weight" in labels(ax) and ax.lines[0].get_linewidth() < 1


def test_a_ceiling_and_the_counts_are_written_under_the_boxes():
    X, arms, outcomes = fc.study.logit_clinicians(500).data
    data = X, arms, np.minimum(outcomes, -1)
    ax = fc.plot.outcomes_by_arm(fc.LogitRule().fit(*data), *data, ax=fresh())
    share = np.mean(outcomes[arms == 0, 0] >= -1)
    assert ax.texts[0].get_text() == f"{share:.0%} at -1\nn={np.sum(arms == 0)}"

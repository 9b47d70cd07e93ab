"""Plots of an evaluation and of a tree, and what the others say of awkward data."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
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


def test_effects_have_their_labels_sign_and_are_in_standard_deviations(three_arms):
    _, data, _, value = three_arms
    drawn = [each.lines[0].get_xdata() for each in fc.plot.effects(value, ax=fresh()).containers]
    effects = value.effects.to_frame().effect.to_numpy().reshape(3, 2)
    assert_allclose(np.array(drawn, dtype=float).T, effects / data[2].std(axis=0))


def test_balance_shows_the_worst_pair_and_each_arm_s_overlap(three_arms):
    value = three_arms[3]
    ax = fc.plot.balance(value, ax=fresh())
    assert ax.lines[0].get_xdata().max() == value.balance.to_frame().before.abs().max()
    assert [each.get_data().values.sum().round() for each in ax.child_axes[0].patches] == [
        100,
        -100,
    ] * 3


def test_the_tradeoff_marks_single_arms_and_exchange_rates(three_arms):
    rule, data, _, value = three_arms
    ax = fc.plot.tradeoff(rule, *data, evaluation=value, ax=fresh())
    assert {"all arm 0", "all arm 2", "tree"} <= set(labels(ax))
    table = value.tradeoff.to_frame()
    rates = table["weight of y0"] / table["weight of y1"]
    ends = [each.get_text() for each in ax.texts[:2]]
    assert ends == ["y1 only", f"{rates.max():g}"] and len(ax.texts) > 2
    for label in ax.texts[2:]:
        row = np.argmin(np.abs(table[["mean y0", "mean y1"]] - label.xy).sum(axis=1))
        assert float(label.get_text()) == pytest.approx(rates[row], rel=0.01)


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
    ax = fc.plot.weights(fc.LogitRule([0], withhold=False).fit(*data), *data, ax=fresh())
    assert ax.lines[0].get_linewidth() < 1


def test_a_ceiling_and_the_counts_are_written_under_the_boxes():
    X, arms, outcomes = fc.study.logit_clinicians(500).data
    data = X, arms, np.minimum(outcomes, -1)
    ax = fc.plot.outcomes_by_arm(fc.LogitRule().fit(*data), *data, ax=fresh())
    share = np.mean(outcomes[arms == 0, 0] >= -1)
    assert ax.texts[0].get_text() == f"{share:.0%} at -1\nn={np.sum(arms == 0)}"


def drawn(ax):
    ax.figure.draw_without_rendering()
    pyplot.close(ax.figure)
    return ax


def test_the_forest_has_each_subgroup_where_its_label_is(three_arms):
    rule, data, *_ = three_arms
    value = fc.evaluate(rule, *data, subgroups=[1], n_repeats=1)
    ax = fc.plot.subgroups(value, outcome="y1", ax=fresh())
    (points,) = (each.lines[0].get_xydata() for each in ax.containers)
    names = dict(zip(ax.get_yticks(), ax.get_yticklabels(), strict=True))
    of_subgroups = [(names[y].get_text(), x) for x, y in points if names[y].get_text() != "all"]
    table = value.subgroups.to_frame().query("outcome == 'y1'")
    assert [name for name, _ in of_subgroups] == [f"{x} (n=300)" for x in table.subgroup]
    assert_allclose([x for _, x in of_subgroups], table.effect / data[2][:, 1].std())


def test_a_forest_needs_subgroups(three_arms):
    with pytest.raises(ValueError, match="subgroups="):
        fc.plot.subgroups(three_arms[3])


def test_balance_shows_what_is_worst_after_weighting():
    rng = np.random.default_rng(0)
    X = np.hstack([rng.normal(size=(2000, 20)), rng.random((2000, 30)) < 0.005])
    arms = 0.4 * X[:, :20].sum(axis=1) > rng.logistic(size=2000)
    data = X, arms, rng.normal(size=(2000, 2))
    value = fc.evaluate(fc.LogitRule({0: 1, 1: 1}).fit(*data), *data, n_repeats=1)
    table = value.balance.to_frame().set_index("covariate")
    shown = [label.get_text() for label in fc.plot.balance(value, ax=fresh()).get_yticklabels()]
    assert shown[:10] == table.after.abs().nlargest(10).index.tolist()
    assert table.before.abs().idxmax() in shown and len(shown) == 20


@pytest.mark.parametrize("name", ["effects", "subgroups", "balance", "contrasts", "tradeoff"])
def test_long_names_leave_room_for_the_axes_and_the_legend(frames, name):
    X, treatment, outcomes = frames
    names = {
        "drug": "high-intensity statin plus ezetimibe",
        "control": "usual care and some advice",
    }
    data = X, treatment.map(names), outcomes.add_suffix(" at the end of the second year")
    rule = fc.LogitRule().fit(*data)
    value = fc.evaluate(rule, *data, subgroups="site", n_repeats=1)
    arguments = (rule, *data) if name in ("contrasts", "tradeoff") else (value,)
    ax = drawn(getattr(fc.plot, name)(*arguments))
    assert ax.get_position().width > 0.4
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1


def test_the_counts_of_many_levels_do_not_overprint():
    X, arms, outcomes = fc.study.logit_clinicians(3000, n_arms=3).data
    X = pd.DataFrame({"x": X[:, 0], "ward": [f"ward {i % 11}" for i in range(3000)]})
    data = X, arms, np.minimum(outcomes, -1)
    rule = fc.LogitRule({0: 1, 1: 1}).fit(*data)
    ax = drawn(fc.plot.outcomes_by_arm(rule, *data, by="ward"))
    boxes = [each.get_window_extent() for each in ax.texts]
    assert len(boxes) == 33
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("small", [0, 1])
def test_the_smaller_arm_is_drawn_on_top(small):
    X, _, outcomes = fc.study.logit_clinicians(2000).data
    data = X, np.where(np.arange(2000) % 20, 1 - small, small), outcomes
    marks = fc.plot.contrasts(fc.LogitRule({0: 1, 1: 1}).fit(*data), *data, ax=fresh()).collections
    assert marks[small].zorder > marks[1 - small].zorder
    assert marks[small].get_alpha() > marks[1 - small].get_alpha()

"""Each plot draws the numbers that the rule reports."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.stats.proportion import proportion_confint

import fastcomp as fc
from fastcomp import plot


@pytest.fixture
def ax():
    return Figure().subplots()


def standardised(weights, outcomes):
    scaled = weights * outcomes.std(ddof=0).to_numpy()
    return scaled / scaled.sum(axis=-1, keepdims=True)


def test_profile_peaks_at_the_maximum(frames, quick, ax):
    rule = quick(*frames, utility="constant", method="maximum")
    weight, loglik = plot.profile_likelihood(rule, *frames, ax=ax).lines[0].get_data()
    assert max(loglik) == pytest.approx(rule.loglik_)
    assert weight[np.argmax(loglik)] == pytest.approx(
        standardised(rule.weights_, frames[2])[0], abs=0.02
    )
    low, high = fc.bootstrap(rule, *frames, n_draws=99).interval("standardised weights")
    assert_allclose([ax.patches[0].get_x(), ax.patches[0].get_width()], [low[0], high[0] - low[0]])


def test_boundary_is_where_the_decision_is_zero(frames, quick, ax):
    data = *frames[:2], frames[2] * [1, 50]
    rule = quick(*data, utility="constant")
    plot.contrasts(rule, *data, ax=ax)
    assert_allclose(
        ax.collections[1].get_offsets(), rule.predict_contrasts(data[0])[data[1] == "drug"]
    )
    boundary = ax.lines[0]
    assert_allclose([boundary.get_xy1(), boundary.get_xy2()] @ rule.weights_, 0, atol=1e-9)


def test_tradeoff_draws_the_held_out_values(frames, either, ax):
    rule = either(*frames)
    found = fc.evaluate(rule, *frames, n_repeats=1)
    plot.tradeoff(rule, *frames, evaluation=found, ax=ax)
    curve, learned, standard, *singles = (line.get_xydata() for line in ax.lines)
    assert_allclose(curve, found.tradeoff.to_frame()[["mean relief", "mean cost"]])
    assert_allclose([learned[0], standard[0]], found.outcomes[[0, -1]])
    assert_allclose(np.vstack(singles), found.outcomes[-3:-1])
    across = ax.containers[1].lines[2][0].get_segments()[0][:, 0]
    assert_allclose(across, np.array(found.interval("outcomes"))[:, 0, 0])


@pytest.mark.parametrize("along", ["age", "site"])
def test_weights_are_the_predicted_ones(frames, quick, ax, along):
    rule, X = quick(*frames, utility=[along]), frames[0]
    draws = fc.bootstrap(rule, *frames, n_draws=20)
    line = plot.weights(rule, *frames, along=along, outcome="cost", bootstrap=draws, ax=ax).lines[0]
    expected = standardised(rule.predict_weights(X.sort_values(along)), frames[2])[[0, -1], 1]
    assert_allclose(line.get_ydata()[[0, -1]], expected)
    with pytest.raises(ValueError, match="another rule"):
        plot.weights(quick(*frames), *frames, bootstrap=draws, ax=ax)


def test_traces_need_chains(frames, quick, ax):
    assert len(plot.traces(quick(*frames, n_chains=3), ax=ax).lines) == 3
    with pytest.raises(ValueError, match="no traces"):
        plot.traces(quick(*frames, utility="constant"), ax=ax)


def test_boxes_are_by_arm_and_subgroup(frames, quick, ax):
    X, treatment, outcomes = frames
    plot.outcomes_by_arm(quick(*frames), *frames, outcome="cost", by="site", ax=ax)
    quartiles = [np.unique(box.get_path().vertices[:4, 1]) for box in ax.patches]
    assert_allclose(
        quartiles, outcomes.cost.groupby([treatment, X.site]).quantile([0.25, 0.75]).unstack()
    )
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]


def draw(name, rule, data, ax):
    if name in ("acceptability", "balance", "effects", "net_benefit", "subgroups"):
        return getattr(plot, name)(fc.evaluate(rule, *data, n_repeats=1, subgroups=0), ax=ax)
    if name == "tree":
        return plot.tree(fc.simplify(rule, data[0]), ax=ax)
    if name == "curves":
        panels = [ax, *Figure().subplots(len(rule.outcome_names_) - 1, squeeze=False)[:, 0]]
        return plot.curves(rule, data[0], columns=[0], ax=panels)[0]
    return getattr(plot, name)(rule, *(() if name == "traces" else data), ax=ax)


@pytest.mark.parametrize("name", plot.__all__)
def test_three_outcomes_and_awkward_names_render(quick, ax, tmp_path, name):
    X, treatment, outcomes = fc.study.three_outcomes(150).data
    data = X, treatment, dict(zip([r"$\cost$", "_b", "c"], outcomes.T, strict=True))
    rule = quick(*data, lower_is_better=None, chain_length=100)
    assert draw(name, rule, data, ax) is ax
    ax.figure.savefig(tmp_path / "plot.png")


def test_two_values_are_rates_with_intervals(frames, either, ax):
    X, treatment, outcomes = frames
    data = X, 1 * (treatment == "drug"), outcomes.assign(relief=outcomes.relief > 0)
    plot.outcomes_by_arm(either(*data), *data, ax=ax)
    events = data[2].relief[data[1] == 1]
    expected = proportion_confint(events.sum(), len(events), method="wilson")
    assert_allclose(ax.containers[1].lines[2][0].get_segments()[0][:, 1] / 100, expected)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["arm 0", "arm 1"]


@pytest.mark.parametrize("name", sorted(set(plot.__all__) - {"traces", "tree"}))
def test_many_arms_and_numbered_outcomes_render_with_the_legend_outside(ax, name):
    X, treatment, outcomes = fc.study.logit_clinicians(400, n_arms=3).data
    data = X, treatment, {1: outcomes[:, 0], 2: 1e5 * outcomes[:, 1]}
    draw(name, fc.LogitRule([0]).fit(*data), data, ax)
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1
    assert not (ax.xaxis.get_offset_text().get_text() or ax.yaxis.get_offset_text().get_text())

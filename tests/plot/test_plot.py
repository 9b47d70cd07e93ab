"""Each plot draws the numbers that the rule reports."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fastcomp as fc
from fastcomp import plot


@pytest.fixture
def ax():
    return Figure().subplots()


def test_profile_peaks_at_the_maximum(frames, quick, ax):
    rule = quick(*frames, utility="constant", method="maximum")
    weight, loglik = plot.profile_likelihood(rule, *frames, ax=ax).lines[0].get_data()
    assert max(loglik) == pytest.approx(rule.loglik_)
    assert weight[np.argmax(loglik)] == pytest.approx(rule.weights_[0], abs=0.02)


def test_boundary_is_where_the_decision_is_zero(frames, quick, ax):
    data = *frames[:2], frames[2] * [1, 50]
    rule = quick(*data, utility="constant")
    plot.contrasts(rule, *data, ax=ax)
    assert_allclose(
        ax.collections[1].get_offsets(), rule.predict_contrasts(data[0])[data[1] == "drug"]
    )
    boundary = ax.lines[0]
    assert_allclose([boundary.get_xy1(), boundary.get_xy2()] @ rule.weights_, 0, atol=1e-9)


def test_tradeoff_passes_the_rule_and_beats_standard_care(frames, quick, ax):
    plot.tradeoff(quick(*frames, utility="constant"), *frames, ax=ax)
    curve, learned, standard = (line.get_xydata() for line in ax.lines)
    assert np.linalg.norm(curve - learned, axis=1).min() < 0.02
    assert_allclose(standard[0], frames[2].mean())
    assert ((curve[:, 0] > standard[0, 0]) & (curve[:, 1] < standard[0, 1])).any()


@pytest.mark.parametrize("along", ["age", "site"])
def test_weights_are_the_predicted_ones(frames, quick, ax, along):
    rule, X = quick(*frames, utility=[along]), frames[0]
    draws = fc.bootstrap(rule, *frames, n_draws=20)
    line = plot.weights(rule, *frames, along=along, outcome="cost", bootstrap=draws, ax=ax).lines[0]
    expected = rule.predict_weights(X.sort_values(along))[[0, -1], 1]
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


@pytest.mark.parametrize("name", plot.__all__)
def test_three_outcomes_and_awkward_names_render(quick, ax, tmp_path, name):
    X, treatment, outcomes = fc.study.three_outcomes(150).data
    data = X, treatment, dict(zip([r"$\cost$", "_b", "c"], outcomes.T, strict=True))
    rule = quick(*data, lower_is_better=None, chain_length=100)
    assert getattr(plot, name)(rule, *(() if name == "traces" else data), ax=ax) is ax
    ax.figure.savefig(tmp_path / "plot.png")

"""A new table of `evaluate` is a short function of the scores. This one has a ratio of effects."""

import inspect

import numpy as np
from numpy.testing import assert_allclose

import fastcomp as fc
from fastcomp._data.reading import UserData
from fastcomp._report.blocks import Table
from fastcomp._report.result import TableResult
from fastcomp.inference._evaluate.procedure import Options, cross_fitted
from fastcomp.inference._evaluate.run import relearned_rule
from fastcomp.inference._inputs import apply_rule


def ratio_table(scores):
    rows = []
    for pair, label in scores.cohort.schema.pairs.items():
        effects = scores.effect(*pair)
        rows.append([label, *(effects[1] / effects[0]).row()])
    return Table("The second effect over the first", ["arms", "ratio", "se", "low", "high"], rows)


def scores_of(rule, data, **options):
    defaults = inspect.signature(fc.evaluate).parameters
    given = {name: defaults[name].default for name in Options.__annotations__} | options
    return cross_fitted(relearned_rule(apply_rule(rule, data)), Options(**given))[0]


def test_it_needs_no_code_for_clusters_weights_repeats_or_rendering():
    stream = np.random.default_rng(0)
    X, arms = stream.normal(size=(2000, 2)), stream.choice(["none", "<b>"], 2000)
    outcomes = X + np.outer(arms == "<b>", [2, 6]) + stream.normal(size=(2000, 2))
    sampling = {"sample_weight": stream.uniform(1, 2, 2000), "groups": np.arange(2000) // 10}
    rule = fc.LogitRule({0: 1, 1: 1}, arms="none").fit(X, arms, outcomes, **sampling)
    result = TableResult(ratio_table(scores_of(rule, UserData(X, arms, outcomes, **sampling))))

    row = result.to_frame().iloc[0]
    effects = fc.evaluate(rule, X, arms, outcomes, **sampling).effects.to_frame()
    assert_allclose(row.ratio, effects.effect[1] / effects.effect[0])
    assert_allclose(row.se, np.hypot(*effects.se / effects.effect) * row.ratio, rtol=0.1)
    assert row.low < 3 < row.high
    assert "&lt;b&gt; against none" in result._repr_html_()

"""Sample weights, groups, strata and survival times get the care that other columns get."""

import numpy as np
import pandas as pd
import pytest
from findings import codes, message, warns
from numpy.testing import assert_allclose

import fastcomp as fc
from fastcomp.study import logit_clinicians

EQUAL = {0: 1, 1: 1}


def one_large_hospital(seed):
    """It has 60% of the patients, and every hospital has an effect of its own."""
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(41), [600] + [10] * 40)
    X, arms = rng.normal(size=(1000, 2)), rng.integers(0, 2, 1000)
    outcomes = X + rng.normal(0, 0.5, (41, 2))[groups] * arms[:, None] + rng.normal(size=(1000, 2))
    return (X, arms, outcomes), groups


def test_one_large_group_widens_intervals_and_is_announced():
    hits = []
    for seed in range(20):
        data, groups = one_large_hospital(seed)
        rule = fc.LogitRule(EQUAL).fit(*data, groups=groups)
        value = fc.evaluate(rule, *data, groups=groups, n_repeats=1)
        table, (low, high) = (
            value.effects.to_frame(),
            fc.bootstrap(rule, *data, groups=groups, n_draws=39).interval("value"),
        )
        hits += [*((table.low < 0) & (table.high > 0)), low < 0 < high]
    assert np.mean(hits) >= 0.9
    assert "2.7" in message(value, "few_groups")


@pytest.mark.parametrize("analyse", [fc.evaluate, fc.diagnose, fc.heterogeneity_test, fc.bootstrap])
def test_a_zero_weight_leaves_the_guard_on(analyse):
    data, weights = logit_clinicians(300).data, np.arange(300) % 4
    with pytest.raises(ValueError, match="fitted with sample_weight"):
        analyse(fc.LogitRule([0]).fit(*data, weights), *data)


@pytest.mark.parametrize("name", ["sample_weight", "groups"])
def test_other_patients_without_weights_or_groups_get_a_warning(name):
    data = logit_clinicians(300).data
    rule = fc.LogitRule().fit(*data, **{name: 1 + np.arange(300) % 40})
    with warns("unlike_the_fit", name):
        fc.validate(rule, *logit_clinicians(300, random_state=1).data)


def test_groups_and_causes_spelt_two_ways_are_refused():
    labels = [f"{'Clinic' if i % 7 else 'CLINIC'} {i % 20}" for i in range(200)]
    with pytest.raises(ValueError, match="differ only by case"):
        fc.LogitRule().fit(*logit_clinicians(200).data, groups=labels)
    with pytest.raises(ValueError, match="differ only by case"):
        fc.Survival([1, 3, 2], ["alive", "Stroke", "stroke"], 3, "stroke", censored="alive")


@pytest.mark.parametrize("kind", ["float64", "float32"])
def test_a_code_among_weights_times_or_covariates_is_named(kind):
    X, *rest = logit_clinicians(500).data
    values = np.where(
        np.arange(500) < 5, 999.9, np.random.default_rng(0).lognormal(0, 0.7, 500)
    ).astype(kind)
    with warns("wild_value", "'sample_weight' .* in 5 .* 999.9"):
        fc.LogitRule().fit(X, *rest, values)
    with warns("wild_value", "'alive' .* in 5 .* 999.9"):
        fc.LogitRule().fit(
            X, rest[0], {"alive": fc.Survival(values, [1] * 500, 2), "y": X[:, 0] ** 2}
        )
    assert "wild_value" in codes(
        fc.LogitRule().fit(np.column_stack([X.astype(kind), values]), *rest)
    )


def test_weights_are_read_like_other_columns():
    X, arms, outcomes = logit_clinicians(200).data
    with pytest.raises(ValueError, match="'sample_weight'.*'1,003.2'"):
        fc.LogitRule().fit(X, arms, outcomes, ["1,003.2"] + ["950.5"] * 199)
    X[:9] = np.nan
    assert fc.LogitRule(missing="drop").fit(X, arms, outcomes, 0 * X[:, 0] + 2).n_dropped_ == 9


def test_a_table_of_counts_is_noticed():
    rows = np.random.default_rng(0).integers(0, 2, (5000, 6))
    table, counts = np.unique(rows, axis=0, return_counts=True)
    assert "counts_as_weights" in codes(
        fc.LogitRule(EQUAL).fit(table[:, :3], table[:, 3], table[:, 4:], counts)
    )
    assert "counts_as_weights" not in codes(fc.LogitRule().fit(*logit_clinicians(64).data, counts))


def test_a_series_of_stated_weights_is_never_read_as_positions(frames, either):
    rule = either(*frames, utility=pd.Series({"cost": 1, "relief": 2}))
    assert_allclose(rule.exchange_rate("relief", "cost"), 2)
    with pytest.raises(ValueError, match="dictionary to state weights"):
        either(*frames, utility=pd.Series([2, 1]))


def test_a_lost_arm_is_traced_to_the_treatment():
    X, arms, outcomes = logit_clinicians(300, n_arms=3).data
    with warns("dropped_rows", "treatment"):
        fc.LogitRule(missing="drop").fit(X, np.array([None, "drug", "surgery"])[arms], outcomes)

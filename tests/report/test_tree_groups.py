"""Small groups, gaps and absent levels in a tree, and a tree that is made for a subgroup."""

import numpy as np
import pandas as pd
import pytest
from findings import codes, warns

import fastcomp as fc

N = 2000
STAGES = ["I", "IIa", "IIb", "0 to 3", "IV"]


def trial(X, benefit, **settings):
    """A rule for a trial whose drug has this benefit, and the trial's data."""
    stream = np.random.default_rng(5)
    drug = stream.random(len(X)) < 0.5
    relief = drug * np.asarray(benefit, float) + 0.1 * stream.normal(size=len(X))
    outcomes = pd.DataFrame({"relief": relief, "other": stream.normal(size=len(X))})
    data = X, np.where(drug, "drug", "none"), outcomes
    return fc.LogitRule({"relief": 1, "other": 0}, **settings).fit(*data), data


def normal(seed=0):
    return np.random.default_rng(seed).normal(size=N)


@pytest.mark.parametrize("share_missing", [0, 0.2])
@pytest.mark.parametrize("kind", ["Float64", "boolean", "Int8"])
@pytest.mark.parametrize("common", [0, 1])
def test_a_gap_in_a_yes_no_column_goes_with_the_rule(kind, share_missing, common):
    allergic = normal() > 1.6
    column = pd.Series(allergic != common).astype(kind).mask(np.arange(N) < share_missing * N)
    X = pd.DataFrame({"allergy": column, "age": normal(1)})
    rule, _ = trial(X, 1 - 6 * allergic, missing="fill")
    tree = fc.simplify(rule, X, depth=1)
    unknown = {"allergy": [None], "age": [0]}
    assert tree.predict(unknown) == rule.predict(unknown) == "drug"
    assert tree.gain_kept == pytest.approx(1)
    assert "(or is missing): give 'drug'" in str(tree)


@pytest.mark.parametrize("kind", ["flag", "level", "tail"])
def test_min_leaf_keeps_a_small_group(kind):
    spared = np.arange(N) < 18
    columns = {
        "flag": spared,
        "level": np.where(spared, "rare", np.where(normal() > 0, "a", "b")),
        "tail": np.where(spared, 20, np.random.default_rng(0).random(N)),
    }
    X = pd.DataFrame({"marker": columns[kind], "age": normal(1)})
    rule, data = trial(X, 1 - 3 * spared)
    usual = fc.simplify(rule, X)
    assert usual.to_frame().patients.min() >= 20 and "min_leaf" in str(usual)
    tree = fc.simplify(rule, X, min_leaf=10)
    assert ((tree.predict(X) == "none") == spared).all()
    # A fold has only some of the group.
    value = fc.evaluate(
        rule, *data, compare={"tree": fc.simplify(rule, X, min_leaf=2)}, n_repeats=1
    )
    assert value.difference("tree", "learned rule")[0] == pytest.approx(0, abs=1e-12)


def test_min_leaf_can_be_raised_but_not_past_the_patients():
    X = pd.DataFrame({"age": normal()})
    rule, _ = trial(X, X.age + 1.5)
    assert fc.simplify(rule, X, min_leaf=200.0).to_frame().patients.min() >= 200
    for bad in (0, 2.5, N + 1):
        with pytest.raises(ValueError, match="min_leaf"):
            fc.simplify(rule, X, min_leaf=bad)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_ordered_levels_keep_their_order(library):
    ranks = np.arange(N) % 5
    X = pd.DataFrame({"stage": pd.Categorical.from_codes(ranks, STAGES[::-1], ordered=True)})
    X["age"] = normal()
    if library == "polars":
        pl = pytest.importorskip("polars")
        stage = pl.Series(X.stage.tolist(), dtype=pl.Enum(STAGES[::-1]))
        X = pl.DataFrame({"stage": stage, "age": normal()})
    elif library == "pyarrow":
        X = pytest.importorskip("pyarrow").table(X)
    rule, data = trial(X, ranks - 2.5)
    text = str(fc.simplify(rule, X))
    assert "stage is IV, '0 to 3' or IIb" in text or "stage is none of IIa, I:" in text
    assert "stage is IIa or I: give 'drug'" in text
    value = fc.evaluate(rule, *data, subgroups="stage", n_repeats=1)
    assert value.balance.to_frame().covariate[:5].tolist() == [f"stage[{x}]" for x in STAGES[::-1]]


@pytest.mark.parametrize("absent", [STAGES[0], STAGES[-1]])
def test_a_level_that_no_patient_has_goes_with_the_rule(absent):
    ranks = np.arange(N) % 5
    X = pd.DataFrame({"stage": np.array(STAGES)[ranks], "age": normal()})
    rule, _ = trial(X, ranks - 1.5)
    tree = fc.simplify(rule, X[X.stage != absent])
    assert (tree.predict(X) == rule.predict(X)).all()


@pytest.mark.parametrize("share_dropped", [0, 0.3])
def test_a_subgroups_tree_is_grown_on_that_subgroup_or_cautioned(share_dropped):
    X = pd.DataFrame({"risk": normal(), "age": normal(1)})
    _, (_, arms, outcomes) = trial(X, X.risk)
    outcomes.loc[: share_dropped * N - 1, "other"] = np.nan
    rule = fc.LogitRule({"relief": 1, "other": 0}, missing="fill").fit(X, arms, outcomes)
    high = X.risk > 0.2
    tree = fc.simplify(rule, X[high])
    compare = {"tree": tree, "as printed": tree.predict(X)}
    with warns("tree_regrown"):
        fc.evaluate(rule, X, arms, outcomes, compare=compare, n_repeats=1)
    value = fc.evaluate(rule, X, arms, outcomes, compare=compare, population=high, n_repeats=1)
    assert value.difference("tree", "as printed")[0] == 0
    assert "tree_regrown" not in codes(value)
    whole = fc.evaluate(rule, X, arms, outcomes, compare={"t": fc.simplify(rule, X)}, n_repeats=1)
    assert "tree_regrown" not in codes(whole)

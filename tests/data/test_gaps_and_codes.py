"""Neither a gap, a code nor a dropped row silently changes an answer, or raises a false alarm."""

import warnings

import numpy as np
import pandas as pd
import pytest
from findings import codes, message, warns
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import Ridge

import fastcomp as fc

N = 800
EQUAL = {0: 1, 1: 1}
R_NA = -(2**31)
STATED = {"relapse": 10, "days": 1}
MODELS = [None, "pooled", "flexible", Ridge()]


@pytest.fixture
def ward():
    """The drug lengthens the stay and prevents relapses, and sicker patients get it more."""
    stream = np.random.default_rng(3)
    X = pd.DataFrame(
        {
            "score": stream.normal(size=N),
            "pulse": stream.normal(80, 12, N).round(),
            "rating": stream.integers(1, 6, N),
            "lab": stream.lognormal(5, 0.4, N).round(),
            "unit": stream.choice(["east", "west"], N),
        }
    )
    drug = stream.random(N) < expit(0.6 * X.score)
    relapse = stream.random(N) < expit(X.score - 0.5 - 1.2 * drug)
    days = 6 + 2 * drug + stream.normal(size=N)
    return X, np.where(drug, "drug", "none"), pd.DataFrame({"relapse": 1 * relapse, "days": days})


def fit(*data, estimator=fc.LogitRule, **settings):
    settings = {"outcome_model": "pooled", "missing": "fill"} | settings
    return estimator(STATED, lower_is_better=list(STATED), **settings).fit(*data)


def messages(call, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_only_strange_values_warn_at_prediction(ward, estimator, tmp_path):
    fit(*ward, estimator=estimator).save(tmp_path / "rule.json")
    rule = fc.load(tmp_path / "rule.json")
    patient = ward[0][:1]
    strange = {"score": [-999, 99, 1e4], "pulse": [0, -1, 999, 8000], "rating": [9, 8, -1]}
    ordinary = {"score": [-6, 7.5], "pulse": [25, 190], "rating": [2.5, 6], "lab": [20, 1500]}
    for name, values in (strange | {"lab": [999, -9]}).items():
        for value in values:
            with warns("unseen_value", repr(name)):
                rule.predict(patient.assign(**{name: value}))
    for name, values in ordinary.items():
        for value in values:
            assert not messages(rule.predict, patient.assign(**{name: value})), (name, value)


def test_every_function_warns_of_a_code(ward):
    rule = fit(*ward)
    coded = ward[0].assign(score=ward[0].score.mask(ward[0].index == 7, -999))
    calls = [
        *(getattr(rule, name) for name in dir(rule) if name.startswith("predict")),
        rule.decision_function,
        fc.simplify(rule, ward[0]).predict,
        fc.bootstrap(rule, *ward, n_draws=200).chance_best,
        lambda X: fc.simplify(rule, X),
        lambda X: fc.diagnose(rule, X, *ward[1:]),
    ]
    for call in calls:
        with warns("unseen_value", "'score'.* -999 .*1 of 800.*row 7"):
            call(coded)


@pytest.mark.parametrize(("tick", "other"), [(1, 0), (True, False), (2.5, 3)])
def test_a_tick_box_warns_of_any_other_value(ward, tick, other):
    X = ward[0].assign(renal=[tick, None] * (N // 2))
    rule = fit(X, *ward[1:])
    assert not messages(rule.predict, X)
    with warns("unseen_value", "'renal'"):
        rule.predict(X.assign(renal=other))


@pytest.mark.parametrize("kind", [np.int32, np.int64, float, object, "Int32"])
def test_rs_integer_na_is_missing(ward, kind):
    X, *rest = ward
    gaps = X.index % 11 == 0
    from_r = X.assign(pulse=X.pulse.mask(gaps, R_NA).astype(int).astype(kind))
    marked = X.assign(pulse=X.pulse.mask(gaps))
    expected = fit(marked, *rest).predict_outcomes(marked)
    assert_allclose(fit(from_r, *rest).predict_outcomes(from_r), expected)
    with pytest.raises(ValueError, match="'pulse' has 73.*R's integer NA"):
        fc.LogitRule(STATED).fit(from_r, *rest)


def test_counts_may_be_whole_floats(ward):
    results = []
    for kind in (int, float):
        rule = fit(*ward, random_state=kind(4), n_jobs=kind(1))
        draws = fc.bootstrap(rule, *ward, n_draws=kind(5), random_state=kind(1))
        value = fc.evaluate(rule, *ward, cv=kind(2), n_repeats=kind(1))
        tree = fc.simplify(rule, ward[0], depth=kind(1))
        simulated = fc.study.logit_clinicians(kind(50), n_arms=kind(3), random_state=kind(2))
        results.append((draws.value.tolist(), str(value), str(tree), simulated.X.tolist()))
    assert results[0] == results[1]
    with pytest.raises(ValueError, match="n_draws"):
        fc.bootstrap(rule, *ward, n_draws=5.5)


def test_balance_and_messages_use_recorded_values(ward):
    X, arms, outcomes = ward
    X = X.assign(score=X.score.mask(X.index % 3 > 0), unit=X.unit.mask(X.index % 2 > 0))
    value = fc.evaluate(fit(X, arms, outcomes), X, arms, outcomes, n_repeats=1)
    before = value.balance.to_frame().set_index("covariate").before
    recorded = {"score": X.score, "unit[west]": X.unit.map({"east": 0, "west": 1})}
    for name, values in recorded.items():
        by_arm = values.groupby(arms)
        expected = by_arm.mean().diff().iloc[1] / np.sqrt(by_arm.var(ddof=0).mean())
        assert before[name] == pytest.approx(expected)

    X = X.assign(pulse=X.pulse.mask(X.index % 7 == 0).mask(X.index % 7 == 1, -999))
    with warns("wild_value", f" {X.pulse[X.pulse > 0].min():.0f} to"):
        fit(X, arms, outcomes)


@pytest.mark.parametrize("missing", ["drop", "fill"])
@pytest.mark.parametrize(
    "junk", [{"pulse": "bpm"}, {"pulse": 64_000}, {"unit": "Total"}, {"score": np.inf}]
)
def test_a_dropped_row_may_hold_anything(ward, missing, junk):
    X, arms, outcomes = ward
    with_row = X.astype(object)
    with_row.loc[0, list(junk)] = list(junk.values())
    as_text = outcomes.astype(object)
    as_text.loc[0] = [None, "days"]
    no_arm = np.where(np.arange(N) > 0, arms, None)
    weights = np.append(-1, np.ones(N - 1))
    rule = fit(with_row, no_arm, as_text, weights, missing=missing)
    without = fit(X[1:], arms[1:], outcomes[1:], missing=missing)
    assert_allclose(rule.predict_outcomes(X), without.predict_outcomes(X), atol=1e-8)
    tree = fc.simplify(rule, with_row, sample_weight=weights)
    assert_array_equal(tree.predict(X), fc.simplify(without, X[1:]).predict(X))
    assert "1 of 800" in message(tree, "dropped_rows")


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_one_blank_raises_no_alarm_until_it_would_decide_for_others(ward, estimator, model):
    X, *rest = ward
    blank = X.assign(score=X.score.mask(X.index == 4), unit=X.unit.mask(X.index == 9))
    complete = fit(*ward, estimator=estimator, outcome_model=model)
    rule = fit(blank, *rest, estimator=estimator, outcome_model=model)
    assert set(codes(rule)) - set(codes(complete)) == {"filled_values"}
    assert not messages(rule.predict, blank)
    for new in (X[:1].assign(score=np.nan), X.assign(score=np.nan)):
        with warns("unseen_value", "'score'"):
            rule.predict(new)
    assert "Do not trust it where 'score' is missing" in str(fc.simplify(rule, blank))


@pytest.mark.parametrize("missing", ["drop", "fill"])
def test_gaps_that_follow_an_outcome_are_told_from_those_that_follow_risk(ward, missing):
    X, arms, outcomes = ward
    chance = np.random.default_rng(0).random(N)
    late = X.assign(lab=X.lab.mask(chance < 0.1 + 0.5 * outcomes.relapse))
    by_risk = X.assign(lab=X.lab.mask(chance < expit(2 * X.score - 1)))
    with warns("gaps_follow_outcome", "'relapse'.*'lab'"):
        fit(late, arms, outcomes, missing=missing)
    assert "gaps_follow_outcome" not in codes(fit(by_risk, arms, outcomes, missing=missing))


def test_rhcs_late_score_is_noticed(real_data, cohorts):
    (X, arms, outcomes), _ = cohorts["rhc"]
    others = pd.read_csv(real_data / "rhc.csv").loc[X.index, ["adld3p", "urin1", "cat2"]]
    rule = fc.LogitRule(EQUAL, lower_is_better="stay", missing="fill")
    rule.fit(X.join(others), arms, outcomes)
    (message,) = (x.message for x in rule.findings_ if x.code == "gaps_follow_outcome")
    assert "adld3p" in message and "urin1" not in message and "cat2" not in message


@pytest.mark.parametrize("first", ["X", "outcomes", "compare", "propensity", "population"])
@pytest.mark.parametrize("second", ["compare", "propensity", "population"])
def test_every_index_is_checked_against_every_other(ward, first, second):
    if first == second:
        first = "treatment"
    X, arms, outcomes = ward
    indexed = {
        "X": X.drop(columns="unit"),
        "treatment": pd.Series(arms),
        "outcomes": outcomes,
        "compare": pd.Series(np.where(X.score > 0, "drug", "none")),
        "propensity": pd.DataFrame({"drug": np.full(N, 0.5), "none": 0.5}),
        "population": X.pulse > 70,
    }
    given = {role: table.to_numpy() for role, table in indexed.items()}
    given |= {first: indexed[first], second: indexed[second][::-1]}
    data = [given.pop(role) for role in ("X", "treatment", "outcomes")]
    rule = fc.LogitRule(EQUAL).fit(*data)
    with pytest.raises(ValueError, match="pandas index"):
        fc.evaluate(rule, *data, **given | {"compare": {"guideline": given["compare"]}})


@pytest.mark.parametrize("model", ["linear", None])
def test_too_wide_a_table_is_refused_before_its_design_is_built(monkeypatch, model):
    monkeypatch.delattr("fastcomp._nuisance.outcomes.basis.orthonormalise")
    stream = np.random.default_rng(0)
    X, rest = stream.normal(size=(200, 2600)), (np.arange(200) % 2, stream.normal(size=(200, 2)))
    rule = fc.LogitRule(EQUAL, outcome_model=model, missing="fill")
    with pytest.raises(ValueError, match="Too few rows"):
        rule.fit(X, *rest)
    X[0] = np.nan
    with pytest.raises(ValueError, match="5,200 terms"):
        rule.fit(X, *rest)


def test_a_wide_table_of_copies_is_still_fitted():
    X, *rest = fc.study.logit_clinicians(200).data
    rule = fc.LogitRule(EQUAL).fit(np.tile(X, 120), *rest)
    assert_allclose(rule.loglik_, fc.LogitRule(EQUAL).fit(X, *rest).loglik_)

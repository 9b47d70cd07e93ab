"""A barred arm is never given, and leaves every choice set."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from findings import codes, warns
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit, log_softmax, softmax
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import fastcomp as fc
from fastcomp._report.evaluation.values import context_of

N = 900
ARMS = np.array(["drug", "rest", "surgery"])


def clinic(n_arms=2, n_exceptions=0, n=N):
    """The data, the arms that each patient may have, and the true means (n, arms, 2)."""
    stream = np.random.default_rng(n_arms)
    X = pd.DataFrame(stream.normal(size=(n, 3)), columns=["risk", "frailty", "age"])
    X["allergy"] = np.where(stream.random(n) < 0.15 + 0.15 * (X.risk > 0), "Yes", "no")
    X["pregnant"] = stream.random(n) < 0.08
    allowed = np.column_stack([(X.allergy == "no") & ~X.pregnant, np.ones(n), ~X.pregnant]) == 1
    relief = np.column_stack([1 + 2 * X.risk + X.age / 2, X.risk, 1 + X.risk / 2])
    harm = np.column_stack([0.8 + X.frailty, 0 * X.age, 1 + X.age / 2])
    means, allowed = np.stack([relief, harm], axis=2)[:, :n_arms], allowed[:, :n_arms]
    utilities = means @ [1.2, -0.8] + stream.gumbel(size=(n, n_arms))
    arms = np.where(allowed, utilities, -np.inf).argmax(axis=1)
    arms[np.flatnonzero(~allowed[:, 0])[:n_exceptions]] = 0
    outcomes = means[np.arange(n), arms] + stream.normal(0, 0.5, (n, 2))
    return (X, ARMS[arms], pd.DataFrame(outcomes, columns=["relief", "harm"])), allowed, means


def rule_for(n_arms=2, estimator=fc.LogitRule, utility="constant", **settings):
    bars = {"drug": ["allergy", "pregnant"]} | ({"surgery": "pregnant"} if n_arms > 2 else {})
    # These clinicians are not as the paper's model says.
    settings = {"contraindications": bars, "withhold": estimator is fc.LogitRule} | settings
    return estimator(utility, lower_is_better="harm", **settings)


def is_allowed(arms, allowed):
    return allowed[np.arange(len(arms)), np.searchsorted(ARMS, arms)].all()


CASES = {
    "logit": (2, {}),
    "three arms": (3, {"outcome_model": "pooled"}),
    "flexible": (3, {"outcome_model": "flexible", "habit": ["age", "allergy"]}),
    "own model": (3, {"outcome_model": Ridge()}),
    "patient-specific": (3, {"utility": ["age", "allergy"]}),
    "limit": (3, {"utility": fc.Limit("harm"), "missing": "fill"}),
    "composite": (2, {"estimator": fc.CompositeRule}),
    "joint": (2, {"estimator": fc.CompositeRule, "method": "joint", "chain_length": 200}),
    "chains": (2, {"estimator": fc.CompositeRule, "utility": "covariates", "chain_length": 200}),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("case", CASES)
def test_nothing_gives_a_barred_arm(case):
    n_arms, settings = CASES[case]
    data, allowed, _ = clinic(n_arms, n_exceptions=3)
    X = data[0]
    rule = rule_for(n_arms, **settings).fit(*data)
    assert "barred_arm_received" in codes(rule)
    assert not {"one_arm_level", "separation"} & set(codes(rule))
    tree = fc.simplify(rule, X)
    for each in (rule, tree, pickle.loads(pickle.dumps(rule)), pickle.loads(pickle.dumps(tree))):
        assert is_allowed(each.predict(X), allowed)
        assert "drug" in each.predict(X) and "drug" not in each.predict(X.assign(allergy="y"))

    draws = fc.bootstrap(rule, *data, n_draws=20)
    value = fc.evaluate(rule, *data, compare={"tree": tree}, n_repeats=1, cv=2)
    for chances in (rule.predict_proba(X), draws.chance_best(X)):
        assert not chances[~allowed].any()
        assert_allclose(chances.sum(axis=1), 1)
    assert_allclose(value.propensities.sum(axis=1), 1)
    assert 0 < value.propensities[~allowed].mean() < 0.03
    assert (draws.agreement[allowed.sum(axis=1) == 1] == 1).all()
    assert_array_equal(np.isnan(value.scores[..., 0]), ~allowed)
    assert value.population.all()
    assert value.n_clipped < 0.05 * N
    assert "one_arm_level" not in fc.diagnose(rule, *data).codes
    gains = rule.decision_function(X)
    best = gains.argmax(axis=1) if n_arms > 2 else 1 * (gains >= 0)
    assert_array_equal(rule.arms_[best], rule.predict(X))


@pytest.mark.usefixtures("instruction_set", "always_parallel")
@pytest.mark.parametrize("backend", ["compiled", "reference"])
def test_the_weights_maximise_the_likelihood_within_the_choice_sets(backend):
    data, allowed, _ = clinic(3, n_exceptions=4)
    weights = np.random.default_rng(0).uniform(0.5, 2, N)
    rule = rule_for(3, backend=backend).fit(*data, sample_weight=weights)
    attributes = rule.predict_outcomes(data[0]) * [1, -1]
    received = np.arange(N), np.searchsorted(ARMS, data[1])
    counted = allowed[received]

    def loss(coefficients):
        utilities = attributes @ coefficients[:2] + np.append(0, coefficients[2:])
        logs = log_softmax(np.where(allowed, utilities, -np.inf), axis=1)[received]
        return -weights[counted] @ logs[counted] / weights.mean()

    best = minimize(loss, np.zeros(4), tol=1e-9)
    assert rule.loglik_ == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(rule.weights_ * rule.decisiveness_, best.x[:2], atol=1e-5)


@pytest.mark.usefixtures("instruction_set", "always_parallel")
@pytest.mark.parametrize("settings", [{}, {"outcome_model": "pooled"}, {"utility": ["age"]}])
def test_the_compiled_bootstrap_equals_its_twin(settings):
    data, *_ = clinic(3, n_exceptions=4, n=300)
    ours, twin = (
        fc.bootstrap(rule_for(3, backend=backend, **settings).fit(*data), *data, n_draws=3)
        for backend in ("compiled", "reference")
    )
    for name in ("weights", "habit", "accuracy", "value", "agreement"):
        assert_allclose(getattr(ours, name), getattr(twin, name), atol=1e-4)


def test_modecanada_has_the_maximum_likelihood_weights(real_data):
    trips = pd.read_csv(real_data / "modecanada.csv").query("choice != 'bus'")
    modes = ["air", "car", "train"]
    closed = trips[[f"cost_{mode}" for mode in modes]].isna()
    taken = np.arange(len(trips)), np.searchsorted(modes, trips.choice)
    outcomes = {x: trips[[f"{x}_{m}" for m in modes]].to_numpy()[taken] for x in ("time", "cost")}
    X = trips[["dist", "income", "urban"]].join(closed)
    bars = dict(zip(modes, closed, strict=True))
    rule = fc.LogitRule(habit=None, lower_is_better=list(outcomes), contraindications=bars)
    attributes = -rule.fit(X, trips.choice, outcomes).predict_outcomes(X)
    utilities = np.where(closed, -np.inf, attributes @ rule.weights_ * rule.decisiveness_)
    expected = np.einsum("ia,iak->k", softmax(utilities, axis=1), attributes)
    assert_allclose(attributes[taken].sum(axis=0), expected, rtol=1e-7)  # the score is zero
    assert 60 * rule.exchange_rate("time", "cost") == pytest.approx(44.1, abs=0.3)


def test_the_papers_model_counts_only_those_who_had_a_choice():
    data, allowed, _ = clinic(n_exceptions=5)
    rule = rule_for(estimator=fc.CompositeRule, accuracy="constant").fit(*data)
    agree = (rule.predict(data[0]) == data[1])[allowed[:, 0]]
    share = agree.mean()
    assert rule.loglik_ == pytest.approx(np.log(np.where(agree, share, 1 - share)).sum())
    assert_allclose(rule.predict_accuracy(data[0]), np.where(allowed[:, 0], share, 1))


@pytest.mark.parametrize("method", ["dr", "ipw"])
def test_effects_are_for_those_who_could_have_had_both_arms(method):
    data, allowed, _ = clinic(3)
    rule = rule_for(3).fit(*data)
    settings = {"n_repeats": 1, "method": method}
    value = fc.evaluate(rule, *data, **settings)
    eligible = fc.evaluate(rule, *data, population=allowed[:, 0], **settings)
    for table, rows in (("effects", 4), ("calibration", 10), ("balance", 10), ("sensitivity", 5)):
        ours, theirs = (getattr(x, table).to_frame()[1:rows] for x in (value, eligible))
        numbers = ours.select_dtypes("number").columns[:2]
        assert_allclose(ours[numbers], theirs[numbers], atol=1e-9)
    assert f"{allowed[:, 0].sum()} for rest against drug" in " ".join(str(value).split())


def test_one_arm_for_all_is_for_all_who_may_have_it():
    data, allowed, _ = clinic()
    rule = rule_for().fit(*data)
    by_hand = np.where(allowed[:, 0], "drug", "rest")
    for settings in (
        {"propensity_model": LogisticRegression()},
        {"propensity": {"drug": 0.5, "rest": 0.5}},
    ):
        value = fc.evaluate(rule, *data, compare={"by hand": by_hand}, n_repeats=1, **settings)
        assert value.difference("all drug", "by hand") == (0, 0, 0)
        assert_array_equal(value.propensities[~allowed[:, 0]], [[0, 1]] * np.sum(~allowed))
    assert f"the other {np.sum(~allowed)} get 'rest'" in " ".join(str(value).split())
    with pytest.raises(ValueError, match=r"compare\['all'\] gives a barred arm.*allergy or preg"):
        fc.evaluate(rule, *data, compare={"all": np.full(N, "drug")})


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_those_who_had_no_choice_have_no_effect_and_no_gain():
    data, allowed, _ = clinic()
    rule = rule_for().fit(*data)
    rows = fc.evaluate(rule, *data, subgroups="allergy", n_repeats=2).subgroups.to_frame()
    assert_array_equal(rows[rows.subgroup == "yes"].effect, [np.nan, np.nan, 0])
    assert_array_equal(rows[rows.subgroup == "no"].patients[:2], allowed[:, 0].sum())
    value = fc.evaluate(rule, *data, population=~allowed[:, 0], n_repeats=2)
    assert value.effects.to_frame().effect.isna().all()
    assert not value.propensities[~allowed].any()
    assert_allclose(value.gain, 0, atol=1e-12)
    assert "nan" not in str(value).split()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", ["dr", "ipw"])
def test_those_who_kept_to_a_flag_stand_in_for_those_like_them_who_did_not(method):
    n = 12_000
    stream = np.random.default_rng(0)
    X = pd.DataFrame({"risk": stream.normal(size=n), "allergy": stream.random(n) < 0.4})
    drug = stream.random(n) < np.where(X.allergy, expit(1.2 * X.risk - 0.5), 0.5)
    at_rest = 2 * X.allergy * X.risk  # which the outcome models miss
    outcomes = {"relief": at_rest + drug + stream.normal(size=n), "harm": stream.normal(size=n)}
    data = X, np.where(drug, "drug", "rest"), outcomes
    rule = rule_for(utility={"relief": 1, "harm": 1}, contraindications={"drug": "allergy"})
    value = fc.evaluate(rule.fit(*data), *data, n_repeats=1, method=method)
    assert value.outcomes[value.policies.index("all rest"), 0] == pytest.approx(0, abs=0.08)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("n_exceptions", [1, N], ids=["kept to", "ignored"])
def test_a_trial_has_the_chances_that_its_flags_left_it(n_exceptions):
    (X, _, outcomes), allowed, _ = clinic(3)
    possible = allowed | (n_exceptions == N)
    arms = ARMS[(np.random.default_rng(0).random((N, 3)) * possible).argmax(axis=1)]
    arms[allowed[:, 0].argmin()] = "drug"
    rule = rule_for(3, utility={"relief": 1, "harm": 1}).fit(X, arms, outcomes)
    value = fc.evaluate(rule, X, arms, outcomes, propensity=dict.fromkeys(ARMS, 1 / 3), n_repeats=1)
    truth = possible / possible.sum(axis=1, keepdims=True)
    assert np.abs(value.propensities - truth)[~allowed[:, 0]].mean() < 0.03
    assert np.isfinite(value.gain_se).all()
    assert not context_of(value).randomised
    assert context_of(value).stand_ins


def test_the_users_model_also_gives_the_chance_of_a_barred_arm():
    stream = np.random.default_rng(0)
    X = pd.DataFrame({"risk": stream.uniform(-2, 2, 3000), "allergy": stream.random(3000) < 0.4})
    chances = expit(X.risk**2 - 1.2 - X.allergy)
    data = X, np.where(stream.random(3000) < chances, "drug", "rest"), stream.normal(size=(3000, 2))
    rule = fc.LogitRule({0: 1, 1: 1}, contraindications={"drug": "allergy"}).fit(*data)
    model = make_pipeline(PolynomialFeatures(), LogisticRegression())
    value = fc.evaluate(rule, *data, propensity_model=model, n_repeats=1)
    assert np.abs(value.propensities[:, 0] - chances)[X.allergy].mean() < 0.04


def test_there_is_no_verdict_if_all_with_a_flag_had_the_barred_arm():
    data, *_ = clinic(n_exceptions=N)
    with warns("barred_arm_received"):
        rule = rule_for().fit(*data)
    with warns("no_overlap"):
        everyone = fc.evaluate(rule, *data, population="everyone", n_repeats=1)
    assert "no_overlap" in codes(everyone.effects)
    assert "overlap_population" in codes(fc.evaluate(rule, *data, n_repeats=1))


def test_agreement_and_plots_are_for_those_who_had_a_choice():
    data, allowed, _ = clinic(n_exceptions=2)
    rule = rule_for().fit(*data)
    agrees = (rule.predict(data[0]) == data[1])[allowed[:, 0]]
    assert fc.diagnose(rule, *data).figures["agreement"] == pytest.approx(agrees.mean())
    ax, *panels = Figure().subplots(3)
    fc.plot.contrasts(rule, *data, ax=ax)
    assert sum(len(points.get_offsets()) for points in ax.collections) == len(agrees)
    drug, rest = fc.plot.curves(rule, data[0], columns="allergy", ax=panels)[0].lines
    assert np.isnan([drug.get_ydata(), rest.get_ydata()]).tolist() == [[0, 1], [0, 0]]


def test_a_tree_prints_its_exceptions(tmp_path):
    (X, *rest), allowed, _ = clinic(3)
    tree = fc.simplify(rule_for(3).fit(X, *rest), X, depth=1, columns="risk")
    tree.save(tmp_path / "tree.json")
    tree = fc.load(tmp_path / "tree.json")
    low, high, *exceptions = str(tree).split("\n\n")[1].splitlines()
    assert "give 'surgery'" in low and "give 'drug'" in high
    assert exceptions == [
        "Exception: never give 'drug' if allergy or pregnant is yes; give 'surgery', or if that is "
        "barred 'rest' instead.",
        "Exception: never give 'surgery' if pregnant is yes; give 'rest' instead.",
    ]
    by_hand = np.where(X.risk <= float(low.split()[3][:-1]), "surgery", "drug")
    by_hand = np.where(X.pregnant, "rest", np.where(X.allergy == "Yes", "surgery", by_hand))
    assert_array_equal(tree.predict(X[list(tree.columns)]), by_hand)
    n_patients, n_barred = map(int, re.findall(r"(\d+) patients, of whom (\d+) are", high)[0])
    assert n_patients - n_barred == np.sum(by_hand == "drug")


def test_names_order_and_coding_change_nothing(tmp_path):
    (X, arms, outcomes), *_ = clinic(3, n_exceptions=2)
    rule = rule_for(3).fit(X, arms, outcomes)
    other = X.assign(allergy=1.0 * (X.allergy == "Yes"), pregnant=X.pregnant.astype(str))
    bars = {"surgery": 0, "drug": ["pregnant", "allergy"]}
    reordered = rule_for(arms=ARMS[::-1], contraindications=bars)
    reordered.fit(other.iloc[::-1, ::-1], arms[::-1], outcomes[::-1]).save(tmp_path / "rule.json")
    loaded = fc.load(tmp_path / "rule.json")
    assert_allclose(loaded.weights_, rule.weights_)
    assert_array_equal(loaded.predict(X), rule.predict(other))
    assert clone(loaded).contraindications == {"surgery": [0], "drug": ["pregnant", "allergy"]}
    ends = [
        fc.bootstrap(x, X, arms, outcomes, n_draws=2).interval("weights") for x in (rule, loaded)
    ]
    assert_allclose(*ends, atol=1e-5)


def test_a_flag_that_nobody_had_changes_nothing_until_somebody_has_it():
    X, *rest = fc.study.logit_clinicians(500).data
    flagged = np.column_stack([X, np.zeros(500)])
    with warnings.catch_warnings(action="error"):
        rule = fc.LogitRule(contraindications={1: 5}).fit(flagged, *rest)
        assert not rule.predict(np.column_stack([X, np.ones(500)])).any()
    assert_allclose(rule.weights_, fc.LogitRule().fit(X, *rest).weights_)


@pytest.mark.parametrize(
    ("bars", "message"),
    [
        (["allergy"], "must be a dictionary"),
        ({"pill": "allergy"}, "unknown arm 'pill'"),
        ({"drug": "alergy"}, "unknown column 'alergy'"),
        ({"drug": "age"}, "'age' is in contraindications, so it must hold yes and no"),
        ({"drug": "allergy", "rest": "pregnant"}, "Every arm is barred for .* patients"),
    ],
)
def test_bad_settings_are_named(bars, message):
    with pytest.raises(ValueError, match=message):
        rule_for(contraindications=bars).fit(*clinic()[0])


@pytest.mark.parametrize("missing", ["raise", "fill"])
@pytest.mark.parametrize(("flag", "message"), [(None, "is missing for 1"), ("maybe", "'maybe'")])
def test_a_flag_must_be_yes_or_no(missing, flag, message):
    (X, *rest), *_ = clinic()
    rule = rule_for(missing=missing).fit(X, *rest)
    bad = X.assign(allergy=X.allergy.mask(X.index == 3, flag))
    for call in (rule.predict, fc.simplify(rule, X).predict, lambda X: rule.fit(X, *rest)):
        with pytest.raises(ValueError, match=f"'allergy' is in contraindications.*{message}"):
            call(bad)


def test_a_new_patient_with_no_arm_left_is_refused():
    (X, arms, outcomes), *_ = clinic()
    X = X.assign(urgent=(arms == "drug") & (X.age > 1.5))
    rule = rule_for(contraindications={"drug": "allergy", "rest": "urgent"}).fit(X, arms, outcomes)
    draws = fc.bootstrap(rule, X, arms, outcomes, n_draws=2)
    for call in (rule.predict, fc.simplify(rule, X).predict, draws.chance_best):
        with pytest.raises(ValueError, match="Every arm is barred for 1 of 1"):
            call(X[:1].assign(allergy="yes", urgent=True))


def test_the_caution_suggests_a_contraindication_first():
    data, *_ = clinic()
    with warns("one_arm_level", r"contraindications=\{'drug': 'allergy'\}"):
        rule_for(contraindications=None).fit(*data)
    with warns("one_arm_level", "add 'pregnant'.*'drug'"):
        rule_for(contraindications={"drug": "allergy"}).fit(*data)

"""`analyze` gives what the separate functions give, and says it briefly."""

import pickle
import re

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reports import COVARIATES, OUTCOMES, STATED, analyze, page_of, registry

import fastcomp as fc

FRAME = registry()
DATA = FRAME[COVARIATES], FRAME.treatment, FRAME[list(OUTCOMES)]


@pytest.mark.parametrize(("utility", "cv"), [(None, 5), (None, 8), (STATED, 5)])
def test_it_adds_no_statistics_of_its_own(utility, cv):
    report = analyze(FRAME, utility, cv=cv, random_state=3)
    rule = fc.LogitRule(utility or "constant", lower_is_better="cost", random_state=3).fit(*DATA)
    tree = fc.simplify(rule, DATA[0], report.tree._fitted.depth)
    value = fc.evaluate(rule, *DATA, compare={"tree": tree}, cv=cv, n_repeats=2, random_state=3)
    draws = fc.bootstrap(rule, *DATA, n_draws=99, random_state=3)
    assert tree.columns and report.tree.summary() == tree.summary()
    assert report.rule.summary() == rule.summary()
    assert report.draws.to_frame().equals(draws.to_frame())
    assert report.value.policies == value.policies
    assert_allclose(report.value.interval("gain"), value.interval("gain"), atol=1e-9)
    assert_array_equal(report.value.scores, value.scores)
    assert report.value.tradeoff.to_frame().equals(value.tradeoff.to_frame())


def test_the_checks_and_the_evaluation_share_their_folds(monkeypatch):
    from fastcomp._policy.effects import Effects

    sizes, fit = [], Effects.fit
    monkeypatch.setattr(
        Effects, "fit", lambda cohort, x: sizes.append(len(cohort.X)) or fit(cohort, x)
    )
    analyze(FRAME, None)
    assert sum(size < len(FRAME) for size in sizes) == 2 * 5


def test_learned_weights_are_reported_in_the_last_outcomes_units():
    report = analyze(FRAME, None)
    gain = report.value.gain[0] / report.rule.weights_[1]
    assert f"net benefit of {float(f'{gain:.3g}'):,.0f} " in " ".join(str(report).split())


def trial(effect, seed):
    rng = np.random.default_rng(seed)
    X, arms = rng.normal(size=(1000, 5)), rng.integers(2, size=1000)
    y, z = (X[:, :2] + rng.normal(size=(1000, 2))).T
    frame = dict(zip("abcde", X.T, strict=True)) | {
        "treatment": arms,
        "y": y + arms * effect(X),
        "z": z,
    }
    return analyze(frame, {"y": 1, "z": 1}, list("abcde"), dict.fromkeys("yz", "higher"), rates=1)


@pytest.mark.parametrize(
    ("effect", "columns"),
    [
        (lambda X: 0, ()),
        (lambda X: 1, ()),
        (lambda X: 1.5 * np.sign(X[:, 2]), ("c",)),
        (lambda X: 4 * (X[:, 2:4] > 0).all(axis=1) - 2, ("c", "d")),
    ],
    ids=["inert", "one arm best", "one question", "two"],
)
def test_the_tree_is_as_deep_as_the_truth(effect, columns):
    assert [trial(effect, seed).tree.columns for seed in range(3)] == [columns] * 3


def test_one_leaf_is_the_best_single_arm_on_held_out_patients():
    for report in (trial(lambda X: 0, seed) for seed in range(3)):
        value, arm = report.value, report.tree.to_frame().arm[0]
        assert arm == value.value[[value.policies.index(f"all {x}") for x in (0, 1)]].argmax()
        assert value.difference("tree", f"all {arm}") == (0, 0, 0)


def test_withheld_weights_lead_to_the_tradeoff(tmp_path):
    frame = FRAME.assign(treatment=FRAME.treatment.sample(frac=1, random_state=0).to_numpy())
    report = analyze(frame, None)
    assert (report.rule, report.tree, report.draws) == (None, None, None)
    assert np.isnan(report.value.gain).all()
    assert str(report).index("each rate") < str(report).index("Average effects")
    assert re.findall("<h2>(.*)</h2>", page_of(report, tmp_path))[1] == "The trade-off"


def test_a_limit_is_kept_by_the_tree(tmp_path):
    report = analyze(FRAME, fc.Limit("cost"), n_repeats=1)
    leaves = report.tree.to_frame()
    assert leaves.share @ leaves.cost <= FRAME.cost.mean() * 1.001
    assert "keeps the limit" in page_of(report, tmp_path)


def test_many_arms_outcomes_and_cautions_still_print_in_400_words(tmp_path):
    rng = np.random.default_rng(0)
    outcomes = {f"the rather long name of outcome {k}": "lower" for k in range(7)}
    frame = FRAME.assign(
        treatment=rng.choice([f"dose of {k} mg a day" for k in range(5)], len(FRAME)),
        constant=1,
        age=FRAME.age.mask(FRAME.index % 9 == 0),
        weight=FRAME.weight.mask(FRAME.index == 5, 9999),
        **{name: rng.random(len(FRAME)) < 0.02 for name in outcomes},
    )
    for utility in (None, dict.fromkeys(outcomes, 1)):
        covariates = [*COVARIATES, "constant"]
        report = analyze(frame, utility, covariates, outcomes, missing="fill", n_repeats=1)
        assert 200 < len(str(report).split()) <= 400
        assert "These figures are for" in str(report)
        in_full = page_of(report, tmp_path).partition("<h2>Cautions")[2]
        assert in_full.count("Caution:") == len({x.code for x in report.findings})


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, dict])
def test_any_frame_gives_the_same_report(convert):
    assert str(analyze(convert(FRAME[:400]))) == str(analyze(FRAME[:400]))


def test_options_and_survival_take_the_names_of_columns(tmp_path):
    rng = np.random.default_rng(0)
    end = rng.uniform(6, 14, len(FRAME))
    frame = FRAME.assign(
        years=np.minimum(FRAME.life_years, end),
        died=FRAME.life_years < end,
        clinic=rng.integers(60, size=len(FRAME)),
        mass=rng.uniform(1, 2, len(FRAME)),
        old=FRAME.age > 60,
        guideline=np.where(FRAME.severity > 5, "drug", "control"),
    )

    def call(column):
        outcomes = {"life_years": fc.Survival(column("years"), column("died"), 9), "cost": "lower"}
        sampling = {"groups": column("clinic"), "sample_weight": column("mass")}
        others = {"population": column("old"), "compare": {"guideline": column("guideline")}}
        return analyze(frame, outcomes=outcomes, subgroups="sex", **sampling, **others)

    by_name, by_value = call(str), call(frame.get)
    assert by_name.to_frame().equals(by_value.to_frame())
    assert by_name.value.population.sum() == frame.old.sum()
    assert page_of(by_value, tmp_path).count("given for each patient") == 4


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"covariates": ["age", "Severity"]}, "'Severity'.*Did you mean 'severity'"),
        ({"covariates": ["age", "treatment"]}, "'treatment' is the treatment"),
        ({"covariates": ["age", "cost"]}, "'cost' is an outcome"),
        ({"outcomes": {"life_years": "higher", "cost": "less"}}, "'cost' is 'less'"),
        ({"outcomes": {"life_years": "higher", "cost": None}}, "'cost' is None"),
        ({"outcomes": {"life_years": "higher", "bill": "lower"}}, "column 'bill'"),
        ({"outcomes": {"cost": "lower", "treatment": "lower"}}, "'treatment' is also an outcome"),
        ({"outcomes": list(OUTCOMES)}, "'life_years': \"lower\""),
        ({"outcomes": {"t": fc.Survival("age", "died", 5), "cost": "lower"}}, "column 'died'"),
        (
            {"outcomes": {"t": fc.Survival("age", "diabetes", 70), "cost": "lower"}},
            "'age' is the time",
        ),
        ({"groups": "hospital"}, "groups names the column 'hospital'"),
        ({"covariates": ["age", "egfr"], "subgroups": ["sex"]}, "'sex'. Add it to covariates"),
        ({"folds": 3}, "no option 'folds'"),
        ({"lower_is_better": "cost"}, "no lower_is_better"),
        ({"compare": {"tree": "treatment"}}, "called 'tree'"),
    ],
)
def test_a_mistake_is_named(changes, named):
    with pytest.raises((TypeError, ValueError), match=named):
        analyze(FRAME, **changes)


def test_a_survival_of_names_needs_a_frame():
    outcomes = {"alive": fc.Survival("years", "died", 5), "cost": FRAME.cost}
    with pytest.raises(TypeError, match="'alive' has the names of columns"):
        fc.LogitRule().fit(*DATA[:2], outcomes)


def test_there_is_one_progress_bar(capsys):
    analyze(FRAME[:400], None, progress=True)
    assert set(re.findall(r"([a-z, ]+): +\d+%", capsys.readouterr().err)) == {"analysis"}


def test_one_seed_gives_one_page_whatever_the_threads_and_after_a_pickle(tmp_path):
    first, second = (analyze(FRAME[:600], n_jobs=n_jobs) for n_jobs in (1, 2))
    assert page_of(first, tmp_path) == page_of(pickle.loads(pickle.dumps(second)), tmp_path)


def test_where_overlap_fails_the_tree_is_for_those_who_have_it(tmp_path):
    frame = registry(3000).assign(ward=np.arange(3000) % 3).astype({"ward": str})
    frame["ward"] = frame.ward.map({"0": "east", "1": "west", "2": "day case"})
    frame.loc[frame.ward == "day case", "treatment"] = "control"
    frame["life_years"] += (frame.treatment == "drug") * np.where(frame.ward == "east", 1, -1)
    report = analyze(frame, covariates=[*COVARIATES, "ward"])
    members = report.value.population
    assert 1500 < report.tree.to_frame().patients.sum() == members.sum() <= 2000
    assert "Do not use it where ward is 'day case'" in " ".join(str(report).split())
    assert "overlap_population" in [finding.code for finding in report.tree.findings]
    data = frame[[*COVARIATES, "ward"]], frame.treatment, frame[list(OUTCOMES)]
    value = fc.evaluate(
        report.rule, *data, population=members, compare={"tree": report.tree}, n_repeats=2
    )
    assert_allclose(report.value.gain, value.gain)


def test_patient_specific_weights_give_a_gain_in_about_the_last_outcomes_units():
    gains = [analyze(FRAME, x)._study.value.gain[0] for x in (None, ["age"])]
    assert gains[1] == pytest.approx(gains[0], rel=0.3)

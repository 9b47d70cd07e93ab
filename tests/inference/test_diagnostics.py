"""Each finding appears where it should, and not on sound data."""

import numpy as np
import pytest
from findings import message, warns

import fastcomp as fc
from fastcomp import study


def simulate(first, second, choose, n=600):
    """Effects and the chance of treatment, as functions of two covariates."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    treated = rng.random(n) < choose(x, z)
    effects = np.column_stack([first(x, z), second(x, z)])
    return np.column_stack([x, z]), treated, treated[:, None] * effects + rng.normal(0, 0.3, (n, 2))


CASES = {
    ("poor_overlap", "steep"): (
        lambda x, z: x,
        lambda x, z: z,
        lambda x, z: 1 / (1 + np.exp(-4 * x)),
    ),
    ("boundary_weight", "few conflicts"): (
        lambda x, z: x,
        lambda x, z: x,
        lambda x, z: 0.2 + 0.6 * (x > 0),
    ),
    ("boundary_weight", "zero"): (
        lambda x, z: x,
        lambda x, z: z,
        lambda x, z: 0.1 + 0.8 * (x - 0.3 * z > 0),
    ),
    ("weights_unidentified", "guessing"): (
        lambda x, z: x,
        lambda x, z: x + z / 50,
        lambda x, z: 0.5,
    ),
    ("weights_unidentified", "one arm"): (
        lambda x, z: 5 + 0 * x,
        lambda x, z: 5 + 0 * x,
        lambda x, z: 0.7,
    ),
    ("negative_weight", "avoided"): (
        lambda x, z: x,
        lambda x, z: z,
        lambda x, z: 0.8 - 0.6 * (x + z > 0),
    ),
    ("weights_unidentified", "other grounds"): (
        lambda x, z: x,
        lambda x, z: 1 + x,
        lambda x, z: 1 / (1 + np.exp(z)),
    ),
}


@pytest.mark.parametrize("method", ["posterior", "maximum"])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_finding_reaches_diagnosis_and_summary(case, method):
    data, code = simulate(*CASES[case]), case[0]
    rule = fc.CompositeRule("constant", "constant", method=method).fit(*data)
    assert code in fc.diagnose(rule, *data).codes
    assert message(rule, code) in " ".join(rule.summary().split())


def test_the_outcome_that_decides_alone_is_named():
    """The second's effect is so much the larger that it decides at nearly any weights."""
    effects = (lambda x, z: np.sign(z) / 20, lambda x, z: 2 + 0 * x)
    X, arms, outcomes = simulate(*effects, lambda x, z: 0.8)
    rule = fc.CompositeRule("constant", "constant").fit(
        X, arms, dict(zip("ab", outcomes.T, strict=True))
    )
    assert "'b' alone" in message(rule, "boundary_weight")


@pytest.mark.parametrize("order", [("minor", "major", "harm"), ("major", "minor", "harm")])
def test_of_outcomes_that_each_decide_alone_the_heaviest_is_named(order):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.choice([-1.0, 1.0], 4000), rng.uniform(0.2, 1, (4000, 3))])
    effects = {"major": 3 * X[:, 0] * X[:, 1], "minor": X[:, 0] * X[:, 2], "harm": -X[:, 3] / 2}
    treated = rng.random(4000) < 1 / (1 + np.exp(-sum(effects.values())))
    outcomes = {name: treated * effects[name] + rng.normal(0, 0.3, 4000) for name in effects}
    X = np.column_stack([X, X[:, :1] * X[:, 1:3]])
    rule = fc.LogitRule().fit(X, treated, {name: outcomes[name] for name in order})
    assert "'major' alone" in message(rule, "boundary_weight")


@pytest.mark.filterwarnings("error")
def test_sound_data_have_no_findings():
    data = study.variable_accuracy(1000).data
    assert fc.diagnose(fc.CompositeRule().fit(*data), *data).codes == []


@pytest.mark.parametrize("method", ["posterior", "maximum"])
@pytest.mark.parametrize(("rho", "code"), [(1, "separation"), (0.2, "negative_weight")])
def test_one_clear_warning(method, rho, code):
    with pytest.warns(fc.FastcompWarning) as caught:
        rule = fc.CompositeRule("constant", method=method, withhold=False).fit(
            *study.fixed_utility(60, rho=rho).data
        )
    assert [warning.message.code for warning in caught].count(code) == 1
    assert np.isfinite(rule.beta_).all()


def test_short_chains_warn():
    with warns("poor_mixing"):
        fc.CompositeRule(chain_length=30).fit(*study.patient_specific(300).data)


def test_notebooks_get_escaped_names(frames, quick):
    X, treatment, outcomes = frames
    data = X.rename(columns={"age": "<i>"}), "<i>" + treatment, outcomes.add_prefix("<i>")
    rule = quick(*data, utility="constant")
    for shown in (rule.summary(), fc.bootstrap(rule, *data, n_draws=5), fc.evaluate(rule, *data)):
        markup = shown._repr_html_()
        assert "<table>" in markup and "&lt;i&gt;" in markup and "<i>" not in markup


@pytest.mark.parametrize(
    ("clinician", "best", "composite", "logit"),
    [
        ("paper", "paper's model", None, "paper_model_better"),
        ("habit", "logit model", "logit_model_better", None),
        ("other grounds", "plain model", "other_grounds", "other_grounds"),
    ],
)
def test_models_are_compared_on_held_out_patients(clinician, best, composite, logit):
    data = study.logit_clinicians(2000, clinician).data
    for estimator, code in ((fc.CompositeRule, composite), (fc.LogitRule, logit)):
        found = fc.diagnose(estimator("constant").fit(*data), *data)
        held_out = {
            k.split(", ")[1]: v for k, v in found.figures.items() if k.startswith("held-out")
        }
        assert len(held_out) == 3 and max(held_out, key=held_out.get) == best
        assert code in found.codes if code else found.codes == []
        assert found.to_frame().meaning.str.len().min() > 20
        assert found.figures["commonest arm"] == pytest.approx(np.bincount(data[1]).max() / 2000)


def test_imitating_a_propensity_model_warns_at_fit():
    data = simulate(
        lambda x, z: 3 + x, lambda x, z: 3 + z, lambda x, z: 1 / (1 + np.exp(-2 * x - 0.3))
    )
    with warns("model_rejected", 'accuracy="constant"'):
        fc.CompositeRule("constant").fit(*data)

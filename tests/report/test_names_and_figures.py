"""Names stay text, an interval's ends can be told apart, and a trial hears of no clinician."""

import re

import numpy as np
import pandas as pd
import pytest

import fastcomp as fc
from fastcomp._runtime.cautions import with_ends

X, ARMS, OUTCOMES = fc.study.logit_clinicians(600).data


def test_a_line_break_in_a_name_is_printed_as_a_space():
    def printouts(names):
        table = pd.DataFrame(X[:, :2], columns=names[:2])
        data = table, ARMS, pd.DataFrame(OUTCOMES, columns=names[2:])
        rule = fc.LogitRule().fit(*data)
        value = fc.evaluate(rule, *data, subgroups=names[:1], n_repeats=1)
        return str(fc.simplify(rule, table)), str(value.subgroups), str(rule.effects_)

    broken = printouts(["BP\n(mmHg)", "e\tGFR", "life\r\nyears", "savings"])
    assert broken == printouts(["BP (mmHg)", "e GFR", "life years", "savings"])


def test_mathjax_is_told_to_leave_dollars_alone():
    html = fc.LogitRule().fit(X, ARMS, OUTCOMES).summary()._repr_html_()
    assert html.startswith('<div class="tex2jax_ignore mathjax_ignore">')


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((138.9, 138.771, 139.038), "138.9 (138.77 to 139.04)"),
        ((0.99991, 0.99985, 0.99996), "0.99991 (0.99985 to 0.99996)"),
        ((-40_012.3, -40_020.1, -40_004.6), "-40,012 (-40,020 to -40,005)"),
        ((1.234, 0.812, 1.656), "1.23 (0.812 to 1.66)"),
        ((0.1 + 0.2, 0.3, 0.1 + 0.2), "0.3 (0.3 to 0.3)"),
    ],
)
def test_an_intervals_ends_differ(figures, text):
    assert with_ends(*figures) == text


def test_so_do_those_in_the_bootstraps_table():
    data = X, ARMS, OUTCOMES / 1000 + 139
    draws = fc.bootstrap(fc.LogitRule({0: 1, 1: 1}).fit(*data), *data, n_draws=39)
    *_, low, high = re.search(r"value +mean utility.*", str(draws))[0].split()
    assert float(low) < float(high)


def test_a_level_called_missing_stays_beside_the_gaps():
    table = {"x": X[:, 0], "g": ["a", "(missing)", None] * 200}
    rule = fc.LogitRule({0: 1, 1: 1}, missing="fill").fit(table, ARMS, OUTCOMES)
    value = fc.evaluate(rule, table, ARMS, OUTCOMES, subgroups="g", n_repeats=1)
    assert value.subgroups.to_frame().groupby("subgroup").patients.first().tolist() == [200] * 3


def test_the_home_folder_is_expanded(monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    rule = fc.LogitRule().fit(X, ARMS, OUTCOMES)
    rule.save("~/rule.json")
    assert (tmp_path / "rule.json").exists()
    assert fc.load("~/rule.json").loglik_ == rule.loglik_


@pytest.mark.parametrize("utility", ["constant", {0: 1, 1: 1}], ids=["learned", "stated"])
@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_a_trial_gets_no_advice_about_clinicians(estimator, utility):
    stream = np.random.default_rng(0)
    arms = stream.integers(2, size=600)
    data = X, arms, arms[:, None] * X[:, :2] + stream.normal(size=(600, 2))
    rule = estimator(utility).fit(*data)
    value = fc.evaluate(rule, *data, propensity={0: 0.5, 1: 0.5}, n_repeats=1)
    results = rule.summary(), fc.diagnose(rule, *data), fc.bootstrap(rule, *data, n_draws=39), value
    assert not re.findall("linician|habit", " ".join(map(str, results)))


def test_nor_does_one_whose_ratio_differs_by_stratum():
    stream = np.random.default_rng(0)
    chances = np.where(X[:, 2] > 0, 0.75, 0.35)
    arms = 1 * (stream.random(600) < chances)
    data = X, arms, arms[:, None] * X[:, :2] + stream.normal(size=(600, 2))
    known = np.column_stack([1 - chances, chances])
    value = fc.evaluate(fc.LogitRule().fit(*data), *data, propensity=known, n_repeats=1)
    assert [finding.code for finding in value.findings] == ["weights_unidentified"]
    assert not re.findall("linician|habit", str(value))

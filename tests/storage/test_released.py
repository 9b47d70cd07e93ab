"""Everything that a release saved still opens, and predicts as it did."""

import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import released
from findings import codes
from numpy.testing import assert_allclose

import fastcomp as fc
from fastcomp._checks.table import Trait, has_trait

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = sorted(path.parent.name for path in FIXTURES.glob("*/cohorts.json"))
CASES = released.cases()
STORED = [
    f"{release}/{name}{suffix}"
    for release in RELEASES
    for name in CASES
    for suffix in (".pickle", ".json")
    if (FIXTURES / release / f"{name}{suffix}").exists()
]
TREES = [
    f"{release}/{name}{suffix}"
    for release in RELEASES
    for name in released.trees()
    for suffix in (".pickle", ".json")
    if (FIXTURES / release / f"{name}{suffix}").exists()
]


def read(name):
    return json.loads((FIXTURES / name).read_text())


def open_stored(file):
    path = FIXTURES / file
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else fc.load(path)


def case(fit):
    """The data, their sample weights and groups, and what the release computed from them."""
    release, name = fit.split("/")
    cohort = read(f"{release}/cohorts.json")[CASES[name][0]]
    return *released.arguments(cohort), read(f"{fit}.expected.json")


def is_withheld(result):
    """A stored rule predicts as it did, but a new analysis of it has today's checks."""
    return any(has_trait(code, Trait.VOIDS_WEIGHTS) for code in codes(result))


def assert_same(rule, data, expected):
    found = released.predictions(rule, data[0])
    for name, value in expected["rule"].items():
        if name == "predict":
            assert found[name].tolist() == value
        else:
            assert_allclose(found[name], value, atol=1e-9, rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("file", STORED)
def test_a_stored_rule_opens_whole(file, tmp_path):
    path = FIXTURES / file
    data, sampling, expected = case(file.removesuffix(path.suffix))
    rule = open_stored(file)
    assert_same(rule, data, expected)
    assert [finding.code for finding in rule.findings_] == expected["findings"]
    assert all(name in rule.summary() for name in rule.outcome_names_)
    draws = fc.bootstrap(rule, *data, **sampling, n_draws=19)
    low, high = draws.interval("weights")
    is_covered = (low - 1e-9 <= rule.weights_).all() and (rule.weights_ <= high + 1e-9).all()
    assert is_covered or is_withheld(draws)
    again = pickle.loads(pickle.dumps(rule))
    assert_same(again, data, expected)
    if path.suffix == ".pickle":
        assert again.note == "an attribute of the user's own"
    else:
        rule.save(tmp_path / "rule.json")
        assert_same(fc.load(tmp_path / "rule.json"), data, expected)


@pytest.mark.parametrize("file", TREES)
def test_a_stored_tree_opens_whole(file):
    release, name = Path(file).parent.name, Path(file).stem
    rule_name = released.trees()[name][0]
    X = case(f"{release}/{rule_name}")[0][0]
    assert released.tree_contents(open_stored(file), X) == read(f"{release}/{name}.expected.json")


@pytest.mark.parametrize("file", TREES)
def test_a_stored_tree_can_be_compared_with_its_stored_rule(file):
    release, name = Path(file).parent.name, Path(file).stem
    fit = f"{release}/{released.trees()[name][0]}"
    rule, tree = open_stored(f"{fit}.json"), open_stored(file)
    value = fc.evaluate(rule, *case(fit)[0], compare={"tree": tree}, n_repeats=1)
    assert np.isfinite(value.difference("tree", "standard care")).all() != is_withheld(value)


@pytest.mark.parametrize("release", RELEASES)
def test_an_old_pickle_opens_before_fastcomp_is_imported(release):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).n_patients_)"
    line = [sys.executable, "-c", code, FIXTURES / release / "constant.pickle"]
    assert subprocess.check_output(line, text=True) == "150\n"


@pytest.mark.parametrize("release", RELEASES)
def test_an_unfitted_pickle_keeps_its_settings(release):
    rule = pickle.loads((FIXTURES / release / "unfitted.pickle").read_bytes())
    assert (rule.utility, rule.grid) == ("constant", 5)
    assert np.isfinite(rule.fit(*case(f"{release}/grid")[0]).loglik_)


@pytest.mark.parametrize("name", ["patient", "custom"])
def test_a_new_pickle_names_no_private_module(name):
    rule = released.estimator(name).fit(*case(f"9d059c1/{name}")[0])
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(rule)) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("fastcomp.")} == {"fastcomp.rule"}


def test_a_newer_pickle_asks_for_an_upgrade():
    state = fc.CompositeRule().__getstate__() | {"fastcomp version": 99}
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        fc.CompositeRule().__setstate__(state)

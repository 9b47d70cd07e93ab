"""Everything that a release saved or promised still holds."""

import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import released
from numpy.testing import assert_allclose

import fastcomp as fc

FOLDER = Path(__file__).parents[1] / "fixtures" / "cff72be"
CASES = released.cases()
STORED = [
    path.name
    for name in CASES
    for path in (FOLDER / f"{name}.pickle", FOLDER / f"{name}.json")
    if path.exists()
]


def read(name):
    return json.loads((FOLDER / name).read_text())


def case(name):
    return read("cohorts.json")[CASES[name][0]], read(f"{name}.expected.json")


def assert_same(rule, data, expected):
    found = released.predictions(rule, data[0])
    assert found.pop("predict").tolist() == expected["rule"]["predict"]
    for name, value in found.items():
        assert_allclose(value, expected["rule"][name], atol=1e-9, rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("file", STORED)
def test_a_stored_rule_opens_whole(file, tmp_path):
    path = FOLDER / file
    data, expected = case(path.stem)
    rule = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else fc.load(path)
    assert_same(rule, data, expected)
    assert [finding.code for finding in rule.findings_] == expected["findings"]
    assert all(name in rule.summary() for name in rule.outcome_names_)
    draws = fc.bootstrap(rule, *data, n_draws=4)
    for name in released.DRAWS:
        assert_allclose(getattr(draws, name), expected["draws"][name], atol=1e-6, err_msg=name)
    again = pickle.loads(pickle.dumps(rule))
    assert_same(again, data, expected)
    if path.suffix == ".pickle":
        assert again.note == "an attribute of the user's own"
    else:
        rule.save(tmp_path / "rule.json")
        assert_same(fc.load(tmp_path / "rule.json"), data, expected)


@pytest.mark.parametrize("name", CASES)
def test_the_same_settings_and_seed_give_the_released_fit(name):
    data, expected = case(name)
    assert_same(fc.CompositeRule(**CASES[name][1]).fit(*data), data, expected)


def test_an_old_pickle_opens_before_fastcomp_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).n_patients_)"
    line = [sys.executable, "-c", code, FOLDER / "constant.pickle"]
    assert subprocess.check_output(line, text=True) == "150\n"


def test_an_unfitted_pickle_keeps_its_settings():
    rule = pickle.loads((FOLDER / "unfitted.pickle").read_bytes())
    assert (rule.utility, rule.grid) == ("constant", 5)
    assert np.isfinite(rule.fit(*case("grid")[0]).loglik_)


@pytest.mark.parametrize("name", ["patient", "custom"])
def test_a_new_pickle_names_no_private_module(name):
    rule = fc.CompositeRule(**CASES[name][1]).fit(*case(name)[0])
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(rule)) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("fastcomp.")} == {"fastcomp.rule"}


def test_a_newer_pickle_asks_for_an_upgrade():
    state = fc.CompositeRule().__getstate__() | {"fastcomp version": 99}
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        fc.CompositeRule().__setstate__(state)


def test_public_signatures_only_grow():
    current = released.signatures()
    for name, before in read("signatures.json").items():
        assert name in current
        if before is None:
            continue
        now = current[name]
        if name.endswith(".CompositeRule"):  # chains now run to convergence unless given a length
            before = [[*p[:2], "None"] if p[0] == "chain_length" else p for p in before]
        positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert [p for p in before if p not in now] == [], name
        assert all("empty" not in p[2] for p in now if p not in before), name

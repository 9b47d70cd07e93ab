"""The generative models and the study runner, against the paper's tables."""

import re
import subprocess
import sys

import numpy as np
import pytest

from fastcomp import study
from fastcomp.study import _run
from fastcomp.study._catalogue import STUDIES


@pytest.mark.parametrize(
    ("design", "settings", "optimal", "standard_care"),
    [
        (study.fixed_utility, {"omega": 0.25, "rho": 0.8}, 1.90, 1.14),
        (study.variable_accuracy, {"omega": 0.75}, 1.90, 0.57),
        (study.patient_specific, {}, 1.74, 0.50),
        (study.misspecified, {}, 1.86, 0.58),
        (study.misspecified, {"strong": True}, 2.10, 0.67),
        (study.three_outcomes, {"rho": 0.8}, 1.42, 1.01),  # the paper has 1.39 and 0.99
    ],
)
def test_true_values_are_the_published_ones(design, settings, optimal, standard_care):
    cohort = design(400_000, **settings)
    assert cohort.value(cohort.optimal) == pytest.approx(optimal, abs=0.02)
    assert cohort.value(cohort.treatment) == pytest.approx(standard_care, abs=0.02)
    assert cohort.error_rate(cohort.treatment) == pytest.approx(
        1 - cohort.accuracy.mean(), abs=0.003
    )


@pytest.mark.slow
def test_the_papers_method_gives_the_papers_table():
    results = study.run("variable-accuracy", replications=60)
    ours = results.to_frame().query("method != 'default'")
    assert len(ours) == 64
    assert (np.abs(ours["mean"] - ours.published) < 4 * ours.se + 0.015).all()


@pytest.mark.parametrize("name", STUDIES)
def test_a_replication_fills_its_tables(name):
    (figures,) = _run.replicate(name, next(iter(STUDIES[name].cells)), 0, range(1))
    found = figures["default"] | figures.get("both", {})
    assert np.isfinite([found[q] for table in STUDIES[name].tables.values() for q in table]).all()


def test_each_figure_has_its_own_cell_and_a_missed_one_is_starred():
    cells = {}
    for cell in STUDIES["fixed"].cells:
        cells["fixed", cell] = {
            "paper": {"omega": [0.5, 0.1, 100], "rho": [0.62, 0.1, 25], "learned": [1.7, 0.1, 100]},
            "default": {"omega": [0.4, 0.3, 100], "learned": [1.8, 0.1, 100]},
            "both": {"optimal": [1.9, 0.1, 100]},
        }
    results = study.StudyResults(100, cells)
    estimates, values = results._tables()
    assert [row[3:] for row in estimates.rows[:3]] == [
        ["published", "0.29*", "0.62", "0.10", ""],
        ["paper's", "0.500", "0.620", "", ""],
        ["default", "0.400", "", "", ""],
    ]
    assert estimates.rows[-1] == ["standard error", "", "", "", "0.030", "0.020", "", ""]
    assert [row[4:6] for row in values.rows[1:3]] == [["1.900", "1.700"], ["1.900", "1.800"]]
    assert "at least 25 in every cell" in " ".join(results.summary().split())


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    expected, cells, replicate = str(study.run("fixed", replications=2)), [], _run.replicate

    def interrupted_once(*arguments):
        cells.append(arguments[1])
        if len(cells) == 6:
            raise KeyboardInterrupt
        return replicate(*arguments)

    monkeypatch.setattr(_run, "replicate", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        study.run("fixed", replications=2, folder=tmp_path)
    assert str(study.run("fixed", replications=2, folder=tmp_path)) == expected
    assert len(cells) == 16 + 1
    assert str(study.run("fixed", replications=2, folder=tmp_path, random_state=1)) != expected


def test_command_line(tmp_path):
    def command(*arguments):
        line = [sys.executable, "-m", "fastcomp.study", *arguments]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)

    shown = command("fixed", "--replications", "2", "--jobs", "2").stdout
    assert shown == f"{study.run('fixed', replications=2)}\n"
    assert re.search(r"published +0\.29", shown)
    assert "not 'fxed'" in command("fxed").stderr

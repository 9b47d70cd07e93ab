"""The manual's code and the examples run, and its links lead somewhere."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import fastcomp as fc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def example(name, *arguments):
    line = [sys.executable, ROOT / "examples" / name, *arguments]
    return subprocess.run(line, capture_output=True, text=True)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page)), page.name, "exec"), names)
    assert "fc" in names
    printed = capsys.readouterr().out
    for passage in "\n".join(blocks(page, "text")).split("\n\n"):
        assert passage.strip() in printed


_AFTER_THE_EXAMPLE = """
cat("dropped", rule$n_dropped_, "\\n")
attempt <- function(X) cat(tryCatch(rule$predict(X), error = conditionMessage), "\\n")
attempt(X[1:2, ])
attempt(as.list(X[1:2, ]))
options(reticulate.pandas_use_nullable_dtypes = FALSE)
attempt(X[1:2, ])
attempt(transform(X[1:2, ], allergy = as.integer(allergy)))
"""


@pytest.mark.slow
def test_the_example_in_r_finds_the_true_rate_and_never_loses_an_na():
    rscript = shutil.which(os.environ.get("RSCRIPT", "Rscript"))
    is_recent = 'stopifnot(packageVersion("reticulate") >= "1.32")'
    if not rscript or subprocess.run([rscript, "-e", is_recent]).returncode:
        pytest.skip("needs R and reticulate 1.32")
    (code,) = blocks(ROOT / "docs" / "analysis.md", "r")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    code += _AFTER_THE_EXAMPLE
    shown = subprocess.check_output([rscript, "-"], input=code, env=environment, text=True)
    example, after = shown.split("dropped 1 \n")
    low, high = map(float, example.split()[-2:])
    assert "does better than standard care" in example
    assert 5000 < low < 10_000 < high < 20_000
    refusals = re.findall("'allergy' is (in contraindications|a logical from R)", after)
    assert [refusal[0] for refusal in refusals] == list("iaai")


def test_the_citation_has_this_version():
    assert f"\nversion: {fc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_links_lead_somewhere():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links and [link for link in links if not link.exists()] == []


def test_links_to_headings_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text("utf-8")):
            assert anchor in anchors(page.parent / target if target else page), page.name


def test_every_study_has_its_table_in_the_manual(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benches")
    studies = importlib.import_module("measurements").STUDIES
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in studies if manual.count(f"<!-- {name} -->") != 1] == []
    measurements = (ROOT / "docs" / "measurements.md").read_text(encoding="utf-8")
    places = set(re.findall(r"<!-- (\S+) -->", measurements)) - {"end"}
    assert places <= set(studies)
    assert [name for name in studies if f"Study `{name}`, with" not in manual] == []


def test_demo(tmp_path):
    shown = example("demo.py", tmp_path / "page.html").stdout
    assert re.search(r"life_years is worth .* \(95% interval", shown)
    assert "give 'drug'" in shown
    assert "<h2>Results paragraph</h2>" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_case_study_improves_on_standard_care():
    gains = re.findall(
        r"^(?:fixed|variable)-.* (\S+)%", example("case_study.py").stdout, re.MULTILINE
    )
    assert len(gains) == 3 and min(map(float, gains)) > 0


@pytest.mark.slow
def test_rhc(real_data):
    shown = example("rhc.py", real_data / "rhc.csv", "--draws", "9").stdout
    assert shown.count("Composite rule:") == 3 and "5,734" in shown
    assert "95% intervals" in shown and "pvalue" in shown and "standard care" in shown
    assert "lacks age" in example("rhc.py", real_data / "lindner.csv").stderr


@pytest.mark.slow
def test_travel_gives_the_known_answers(real_data):
    shown = example("travel.py", real_data / "modecanada.csv", "--draws", "19").stdout
    assert re.search(r"no habit +50.476 +45.199 .* -2799.821", shown)
    assert re.search(r"constant habit +43.854 +withheld .* -2795.776", shown)
    rows = re.findall(r"(\d+\.\d+) +\d+\.\d+ +(\S+) to (\S+)", shown)
    assert len(rows) == 4 and all(float(low) < float(x) < float(high) for x, low, high in rows)


@pytest.mark.slow
def test_surgery(real_data):
    shown = example("surgery.py", real_data / "vitaldb.csv", "--draws", "19").stdout
    assert "6,229 patients" in shown
    assert "Robotic against Open" in shown
    assert "pvalue" in shown


@pytest.mark.slow
def test_breast_cancer(real_data):
    shown = example("breast_cancer.py", real_data / "rotterdam.csv", "--draws", "19").stdout
    assert (
        "1,518 patients" in shown and "stated weights p-value" in shown and "all hormone" in shown
    )


@pytest.mark.slow
def test_stroke(real_data):
    shown = example("stroke.py", real_data / "ist.csv", "--draws", "19").stdout
    assert "in 466 groups" in shown and "'atrial_fibrillation' has 984" in " ".join(shown.split())
    assert "odds ratio" in shown and "all none" in shown

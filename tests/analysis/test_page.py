"""What the saved page holds, and how a browser shows it."""

import base64
import html
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from reports import COVARIATES, analyze, page_of, registry

import fastcomp as fc
from fastcomp.analysis._methods import SOURCES

FRAME = registry()


@pytest.fixture(scope="module")
def report():
    return analyze(FRAME)


def rows_of(table):
    return {row[0]: row[1:] for row in table.rows}


def test_the_baseline_table_and_the_flow_are_the_frames():
    frame = FRAME.assign(treatment=FRAME.treatment.mask(FRAME.index < 25))
    report = analyze(frame, missing="drop")
    arms, rows = frame.groupby("treatment"), rows_of(report._study.baseline)
    assert rows["age"][:2] == [f"{x.mean():.1f} ({x.std():.1f})" for _, x in arms.age]
    assert rows["diabetes"][:2] == [f"{x.sum()} ({x.mean():.1%})" for _, x in arms.diabetes]
    balance = report.value.balance.to_frame().set_index("covariate")
    assert rows["egfr"][2:] == [f"{abs(balance[x].egfr):.2f}" for x in ("before", "after")]
    assert [row[1] for row in report._study.flow.rows] == ["1,500", "25", "1,475", "1,475"]


def test_nothing_describes_a_handful_of_patients(tmp_path):
    on_drug = np.flatnonzero(FRAME.treatment == "drug")
    on_control = np.flatnonzero(FRAME.treatment == "control")
    frame = FRAME.assign(dose=0.0, ward=np.where(FRAME.index % 2, "east", "west"))
    frame.loc[on_drug[0], "dose"] = 731.5
    frame.loc[[*on_drug[:3], *on_control[:40]], "ward"] = "north"
    frame.loc[on_drug[7], "cost"] = 4_321_987
    report = analyze(frame, covariates=[*COVARIATES, "dose", "ward"], population="everyone")
    rows, page = rows_of(report._study.baseline), page_of(report, tmp_path)
    assert rows["ward[north]"][1:] == ["<10", "", ""]
    assert [rows[f"ward[{x}]"][1] for x in ("east", "west")].count("not shown") == 1
    assert rows["dose"][1] in ("not shown", "0 (0.0%)")
    assert rows_of(report._study.outcomes)["cost"][1].endswith("(not shown)")
    assert on_drug[7] in report.value.influential_rows
    assert not re.search(r"row \d|731\.5|4,?321,?987", page + str(report))


def test_the_page_needs_no_network_and_a_notebook_shows_it(report, tmp_path):
    page = page_of(report, tmp_path)
    assert {x[:5] for x in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:", "#sect"}
    assert "http" not in re.sub('base64,[^"]*|http-equiv', "", page)
    framed = html.unescape(re.search('srcdoc="(.*)"', report._repr_html_(), re.DOTALL)[1])
    assert framed.partition("</nav>")[2] == page.partition("</nav>")[2]


def test_the_sources_are_in_the_bibliography(root):
    listed = (root / "docs" / "bibliography.md").read_text(encoding="utf-8")
    assert [source for source in SOURCES.values() if f"- {source}\n" not in listed] == []


def test_without_matplotlib_save_names_the_extra(tmp_path):
    code = """
import sys
sys.modules["matplotlib"] = None
import fastcomp as fc
outcomes = {"life_years": "higher", "cost": "lower"}
report = fc.analyze(fc.study.registry(300), "treatment", ["severity", "egfr", "weight"], outcomes)
print(report._repr_html_())
report.save("report.html")
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert "<table>" in done.stdout
    assert re.search(r"ImportError: .*\[plot\]", done.stderr.splitlines()[-1])
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    if not path:
        pytest.skip("needs Chromium; set CHROMIUM to its path")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def opened(browser, report, folder, **options):
    report.save(folder / "report.html")
    page = browser.new_page(**options)
    page.goto((folder / "report.html").as_uri())
    return page


@pytest.mark.slow
def test_the_slider_shows_one_rate_and_paper_shows_all(browser, report, tmp_path):
    table = report.value.tradeoff.to_frame()
    page = opened(browser, report, tmp_path)
    shown = page.locator(".panel:visible")
    assert page.locator("output").inner_text() == "40,000"
    assert shown.locator("pre").inner_text().split() == str(report.tree).split("\n\n")[1].split()
    page.locator("input").press("Home")
    for row in table.head(5).to_dict("records"):
        assert page.locator("output").inner_text() == f"{row['exchange rate']:,.0f}"
        assert f"'drug' to {row['share on drug']:.0%}" in shown.inner_text().replace("<1%", "0%")
        page.locator("input").press("ArrowRight")
    page.emulate_media(media="print")
    without_scripts = opened(browser, report, tmp_path, java_script_enabled=False)
    for each in (page, without_scripts):
        assert each.locator(".panel h3:visible").count() == len(table)
        assert not each.locator("input").is_visible()


@pytest.mark.slow
def test_a_users_text_stays_text(browser, tmp_path):
    name, drug = "<b>$a$ {{ 7 * 7 }}</b>", '"></td><script>x</script>&amp;'
    frame = FRAME.rename(columns={"severity": name, "cost": f"{name}!"}).replace("drug", drug)
    outcomes = {"life_years": "higher", f"{name}!": "lower"}
    report = analyze(frame, dict(zip(outcomes, [40_000, 1], strict=True)), [name], outcomes)
    page = opened(browser, report, tmp_path)
    assert (page.locator("b").count(), page.locator("script").count()) == (0, 1)
    assert f"if {name} <=" in page.inner_text("body") and drug in page.inner_text("body")
    assert page.evaluate("[...document.images].every(image => image.naturalWidth)")


_CLIPPED = """[document.documentElement, ...document.querySelectorAll("h1, p, pre, .scroll")]
    .filter(x => x.scrollWidth > x.clientWidth + 1).map(x => x.innerText.slice(0, 80))"""
_COLLIDING = """() => {
    const labels = [...document.querySelectorAll("text")], frame = document.querySelector("svg");
    const box = x => x.getBoundingClientRect(), edge = box(frame);
    const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2
        && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3;
    const isCut = a => a.left < edge.left - 1 || a.right > edge.right + 1;
    return labels.filter(x => isCut(box(x)) || labels.some(y => x != y && meet(box(x), box(y))))
        .map(x => x.textContent);
}"""


def real_report(folder, name):
    frame = pd.read_csv(folder / f"{name}.csv")
    quick = {"n_repeats": 1, "n_draws": 99, "missing": "fill"}
    if name == "lindner":
        outcomes = {"lifepres": "higher", "cardbill": "lower"}
        return fc.analyze(frame, "abcix", list(frame.loc[:, "stent":]), outcomes, **quick)
    if name == "menss":
        roles = "trt", ["u.0", "age", "employment"], {"e": "higher", "c": "lower"}
        return fc.analyze(
            frame, *roles, {"e": 20_000, "c": 1}, propensity={1: 0.5, 2: 0.5}, **quick
        )
    if name == "rotterdam":
        outcomes = {
            "days_alive": fc.Survival("dtime", "death", 1826),
            "days_clear": fc.Survival("rtime", "recur", 1826),
        }
        treated = frame.query("nodes > 0 and arm != 'both'")
        return fc.analyze(treated, "arm", list(frame.loc[:, "year":"er"]), outcomes, **quick)
    if name == "ist":
        events = ["clot_14d", "haemorrhage_14d"]
        roles = "heparin_dose", list(frame.loc[:, "age":"aspirin_before"])
        return fc.analyze(
            frame, *roles, dict.fromkeys(events, "lower"), dict.fromkeys(events, 1), **quick
        )
    covariates = ["age", "cat1", "aps1", "meanbp1", "pafi1", "income", "ninsclas"]
    outcomes = {"t3d30": "higher", "stay": "lower"}
    return fc.analyze(
        frame.eval("stay = dschdte - sadmdte"), "swang1", covariates, outcomes, **quick
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["simulated", "lindner", "menss", "rotterdam", "ist", "rhc"])
def test_nothing_is_cut_off_or_collides(browser, report, tmp_path, request, name):
    if name != "simulated":
        report = real_report(request.getfixturevalue("real_data"), name)
    assert len(str(report).split()) <= 400
    for width in (1280, 375):
        page = opened(browser, report, tmp_path, viewport={"width": width, "height": 800})
        assert page.evaluate(_CLIPPED) == []
    pictures = re.findall('base64,([^"]*)', page.content())
    assert len(pictures) >= 3
    for picture in pictures:
        page = browser.new_page()
        page.set_content(base64.b64decode(picture).decode())
        assert page.evaluate(_COLLIDING) == []
        page.close()

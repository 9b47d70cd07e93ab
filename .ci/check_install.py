"""Fit rules, and run the README's example, with an installed fastcomp and what it requires."""

import io
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

from threadpoolctl import threadpool_info

import fastcomp as fc

assert Path(sys.prefix).resolve() in Path(fc.__file__).resolve().parents, fc.__file__
assert Path(fc.__file__).with_name("py.typed").exists()
config = fc.show_config()
assert config["openmp"] == ("--serial" not in sys.argv), "a wheel must have OpenMP"
if "--libomp" in sys.argv:
    assert "libomp" in [library["prefix"] for library in threadpool_info()]
cohort = fc.study.patient_specific(1000)
rule = fc.CompositeRule().fit(*cohort.data)
assert cohort.error_rate(rule.predict(cohort.X)) < 0.1
assert fc.bootstrap(rule, *cohort.data, n_draws=4).weights.std(axis=0).all()
assert fc.LogitRule().fit(*fc.study.logit_clinicians(1000).data).decisiveness_ > 0.2
assert re.search(r"published +0\.33", str(fc.study.run("variable-accuracy", replications=2)))

readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
example, shown = re.findall(r"```(?:python|text)\n(.*?)```", readme, re.DOTALL)
with redirect_stdout(io.StringIO()) as printed:
    try:
        exec(example, {})
    except ImportError as error:  # its last line saves a page, for which matplotlib is optional
        assert "[plot]" in str(error)
assert "<table>" in rule.summary()._repr_html_()
assert Path(fc.__file__).parent.joinpath("_report", "templates", "page.css").exists()
for passage in shown.split("\n\n"):
    assert passage.strip() in printed.getvalue(), passage

"""Every public name explains itself in numpydoc's form, and its example runs."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpydoc.docscrape import NumpyDocString

import fastcomp as fc

BIBLIOGRAPHY = Path(__file__).parents[1] / "docs" / "bibliography.md"
SUBMODULES = "", ".analysis", ".rule", ".inference", ".kernels", ".plot", ".study", ".study.designs"
MODULES = [import_module(f"fastcomp{name}") for name in SUBMODULES]
PUBLIC = {getattr(module, name): name for module in MODULES for name in module.__all__}
FUNCTIONS = [each for each in PUBLIC if not inspect.isclass(each)]
CLASSES = [each for each in PUBLIC if inspect.isclass(each) and not issubclass(each, Exception)]
ESTIMATORS = [fc.CompositeRule, fc.LogitRule]
METHODS = {
    f"{owner.__name__}.{name}": member
    for owner in CLASSES
    for name, member in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_")
}


def documented(value, section):
    entries = NumpyDocString(inspect.getdoc(value))[section]
    return [name.strip(" *") for entry in entries for name in entry.name.split(",")]


@pytest.mark.parametrize(
    "value", [*FUNCTIONS, *ESTIMATORS, fc.Limit, *METHODS.values()], ids=lambda x: x.__qualname__
)
def test_parameters_and_results_are_described(value):
    signature = inspect.signature(value)
    assert documented(value, "Parameters") == [p for p in signature.parameters if p != "self"]
    if not inspect.isclass(value) and signature.return_annotation != "None":
        assert documented(value, "Returns")


@pytest.mark.parametrize(
    "value",
    [
        *ESTIMATORS,
        fc.Limit,
        fc.Pooled,
        fc.analyze,
        fc.bootstrap,
        fc.diagnose,
        fc.evaluate,
        fc.heterogeneity_test,
        fc.Survival,
        fc.simplify,
        fc.validate,
        fc.inference.Bootstrap.chance_best,
        fc.inference.Evaluation.cost_effectiveness,
        fc.plot.acceptability,
        *(getattr(fc.kernels, name) for name in fc.kernels.__all__),
    ],
    ids=lambda x: x.__qualname__,
)
def test_a_statistical_method_cites_its_sources(value):
    sections = NumpyDocString(inspect.getdoc(value))
    cited = set(re.findall(r"\[(\d+)\]_", str(sections)))
    listed = set(re.findall(r"\.\. \[(\d+)\]", "\n".join(sections["References"])))
    assert listed and cited == listed
    references = " ".join(" ".join(sections["References"]).split())
    for source in re.split(r"\.\. \[\d+\] ", references)[1:]:
        assert f"- {source.strip()}\n" in BIBLIOGRAPHY.read_text(encoding="utf-8")


@pytest.mark.parametrize("owner", [x for x in CLASSES if x is not fc.Limit], ids=PUBLIC.get)
def test_attributes_are_described(owner):
    if owner in ESTIMATORS:
        rule = owner("constant", lower_is_better=[0, 1]).fit(*fc.study.bipolar(200))
        names = [name for name in vars(rule) if name.endswith("_")]
    elif owner is fc.Survival:
        names = [name for name, x in vars(owner).items() if isinstance(x, property)]
    else:
        names = [name for name in owner.__dataclass_fields__ if not name.startswith("_")]
    assert sorted(documented(owner, "Attributes")) == sorted(names)


@pytest.mark.parametrize("value", PUBLIC, ids=PUBLIC.get)
def test_the_example_runs(value, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc(value), {"fc": fc, "np": np}, PUBLIC[value], None, 0
    )
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    pyplot.close("all")
    assert attempted and not failed

"""Learn how clinicians trade outcomes against each other, and the rule that is best for a patient.

`analyze` goes from a data frame to a report in one call. To take its steps one at a time, fit a
`LogitRule` or a `CompositeRule` to covariates, the treatment and two or more outcomes. Then
pass the rule and the same data to `diagnose` (does the model fit?), `bootstrap` (how sure are the
weights?), `heterogeneity_test` (do they differ between patients?) and `evaluate` (would the rule do
better than standard care?). `simplify` turns the rule into a tree for the bedside, and `validate`
judges either on other patients. `Survival` makes an outcome of a censored time. `fastcomp.plot`
draws the results, and `fastcomp.study` simulates cohorts.
"""

import typing as _typing
from importlib import import_module as _import_module

from fastcomp._version import __version__ as __version__

__all__ = [
    "CompositeRule",
    "FastcompWarning",
    "Limit",
    "LogitRule",
    "NotFittedError",
    "Pooled",
    "Survival",
    "Tree",
    "analyze",
    "bootstrap",
    "diagnose",
    "evaluate",
    "heterogeneity_test",
    "load",
    "show_config",
    "simplify",
    "validate",
]

# Everything loads on first use, to keep `import fastcomp` quick.
_SUBMODULES = "analysis", "inference", "kernels", "plot", "reference", "rule", "study"
_HOMES = {
    **dict.fromkeys(("CompositeRule", "LogitRule", "NotFittedError", "load"), "rule"),
    **dict.fromkeys(
        ("bootstrap", "diagnose", "evaluate", "heterogeneity_test", "validate"), "inference"
    ),
    **dict.fromkeys(("Tree", "simplify"), "_simplify"),
    "analyze": "analysis",
    "FastcompWarning": "_runtime.cautions",
    "Limit": "_policy.limit",
    "Pooled": "_nuisance.outcomes.pooled.specification",
    "Survival": "_data.survival",
    "show_config": "_report.config",
}

if _typing.TYPE_CHECKING:
    from fastcomp import analysis, inference, kernels, plot, reference, study  # noqa: F401
    from fastcomp._data.survival import Survival
    from fastcomp._nuisance.outcomes.pooled.specification import Pooled
    from fastcomp._policy.limit import Limit
    from fastcomp._report.config import show_config
    from fastcomp._runtime.cautions import FastcompWarning
    from fastcomp._simplify import Tree, simplify
    from fastcomp.analysis import analyze
    from fastcomp.inference import bootstrap, diagnose, evaluate, heterogeneity_test, validate
    from fastcomp.rule import CompositeRule, LogitRule, NotFittedError, load
else:

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return _import_module(f"fastcomp.{name}")
        if name in _HOMES:
            globals()[name] = getattr(_import_module(f"fastcomp.{_HOMES[name]}"), name)
            return globals()[name]
        raise AttributeError(f"module 'fastcomp' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

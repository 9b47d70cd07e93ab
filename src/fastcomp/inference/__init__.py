"""Intervals, the heterogeneity test, cross-fitted value and diagnostics."""

from fastcomp.inference._bootstrap.result import Bootstrap
from fastcomp.inference._bootstrap.run import bootstrap
from fastcomp.inference._diagnose.result import Diagnosis
from fastcomp.inference._diagnose.run import diagnose
from fastcomp.inference._evaluate.result import Evaluation
from fastcomp.inference._evaluate.run import evaluate
from fastcomp.inference._evaluate.validation import validate
from fastcomp.inference._heterogeneity import HeterogeneityTest, heterogeneity_test

__all__ = [
    "Bootstrap",
    "Diagnosis",
    "Evaluation",
    "HeterogeneityTest",
    "bootstrap",
    "diagnose",
    "evaluate",
    "heterogeneity_test",
    "validate",
]

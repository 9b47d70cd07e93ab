"""Intervals, the heterogeneity test, held-out value and diagnostics."""

from fastcomp.inference._bootstrap import bootstrap
from fastcomp.inference._diagnose import Diagnosis, diagnose
from fastcomp.inference._draws import Bootstrap
from fastcomp.inference._evaluate import evaluate
from fastcomp.inference._evaluation import Evaluation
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
]

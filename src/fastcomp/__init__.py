"""Estimation and optimization of composite outcomes."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from fastcomp._config import show_config
from fastcomp._findings import FastcompWarning
from fastcomp.inference import bootstrap, diagnose, evaluate, heterogeneity_test
from fastcomp.rule import CompositeRule, NotFittedError, load

__version__ = "0.1.0"
__all__ = [
    "CompositeRule",
    "FastcompWarning",
    "NotFittedError",
    "bootstrap",
    "diagnose",
    "evaluate",
    "heterogeneity_test",
    "load",
    "show_config",
]


def __getattr__(name: str) -> _ModuleType:
    """These load on first use, to keep `import fastcomp` quick."""
    if name in ("kernels", "plot", "reference", "study"):
        return _import_module(f"fastcomp.{name}")
    raise AttributeError(f"module 'fastcomp' has no attribute {name!r}")

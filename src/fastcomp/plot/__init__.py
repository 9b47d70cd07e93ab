"""Plots of a fitted rule. Each takes matplotlib axes as `ax`, or makes some, and returns them.

Weights are drawn standardised: as they apply to outcomes measured in standard deviations.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Plots and saved reports need matplotlib, which is in fastcomp's extra 'plot'. Run pip "
        'install ".[plot]" in the clone, or pip install matplotlib.'
    ) from error

from fastcomp.plot._curves import curves
from fastcomp.plot._evaluation import balance, tradeoff
from fastcomp.plot._forest import effects, subgroups
from fastcomp.plot._net_benefit import acceptability, net_benefit
from fastcomp.plot._outcomes import contrasts, outcomes_by_arm
from fastcomp.plot._tree import tree
from fastcomp.plot._weights import profile_likelihood, traces, weights

__all__ = [
    "acceptability",
    "balance",
    "contrasts",
    "curves",
    "effects",
    "net_benefit",
    "outcomes_by_arm",
    "profile_likelihood",
    "subgroups",
    "traces",
    "tradeoff",
    "tree",
    "weights",
]

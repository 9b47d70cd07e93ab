"""The NumPy backend."""

from fastcomp.reference._argmin import absolute_sums, least_deviations
from fastcomp.reference._chain import walk_each
from fastcomp.reference._constant import shortfall, sweep_scores
from fastcomp.reference._guided import continue_chains
from fastcomp.reference._joint import sample_joint
from fastcomp.reference._logit import fit_logit, refit_logit_each
from fastcomp.reference._profile import fit_each
from fastcomp.reference._refit import refit_each
from fastcomp.reference._rule import all_below, mean_weights, recommend_if_below
from fastcomp.reference._search import search

__all__ = [
    "absolute_sums",
    "all_below",
    "continue_chains",
    "fit_each",
    "fit_logit",
    "least_deviations",
    "mean_weights",
    "recommend_if_below",
    "refit_each",
    "refit_logit_each",
    "sample_joint",
    "search",
    "shortfall",
    "sweep_scores",
    "walk_each",
]

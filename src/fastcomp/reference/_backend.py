"""The NumPy backend."""

# ruff: noqa: F401
from fastcomp.reference._core.weights import all_below, mean_weights, recommend_if_below
from fastcomp.reference._logit.newton import fit_logit
from fastcomp.reference._outcomes.pooled import fit_pooled
from fastcomp.reference._paper.argmin import absolute_sums, least_deviations
from fastcomp.reference._paper.literal_chain import walk_each
from fastcomp.reference._threshold.constant import shortfall, sweep_scores
from fastcomp.reference._threshold.guided import continue_chains
from fastcomp.reference._threshold.joint import sample_joint
from fastcomp.reference._threshold.profile import fit_each
from fastcomp.reference._threshold.search import search
from fastcomp.reference._tree.search import search_tree

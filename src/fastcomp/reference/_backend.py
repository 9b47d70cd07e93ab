"""The NumPy backend: the readable account of each compiled kernel.

Each function has its kernel's signature, so it takes `threads` and ignores it. The chains also draw
their random numbers in the kernels' order, so that one seed gives one path in both backends.

There are n patients and K outcomes. The weights depend on d terms, and accuracy on p. "The paper"
is Luckett, Laber, Kim and Kosorok, Journal of Machine Learning Research 22(167), 2021. Its
algorithms are numbered as in its preprint.
"""

# ruff: noqa: F401
from fastcomp.reference._core.weights import all_below, mean_weights, recommend_if_below
from fastcomp.reference._logit.newton import fit_logit
from fastcomp.reference._outcomes.curves import atom_squares, best_atoms, bin_sums
from fastcomp.reference._outcomes.hazards import augmented_payoffs, expected_payoffs
from fastcomp.reference._outcomes.pooled import fit_pooled
from fastcomp.reference._paper.argmin import absolute_sums, least_deviations
from fastcomp.reference._paper.literal_chain import metropolis_each
from fastcomp.reference._threshold.constant import shortfall, sweep_scores
from fastcomp.reference._threshold.guided import continue_chains
from fastcomp.reference._threshold.joint import sample_joint
from fastcomp.reference._threshold.profile import fit_each
from fastcomp.reference._threshold.search import search
from fastcomp.reference._tree.search import search_tree

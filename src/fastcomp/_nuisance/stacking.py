"""The mixture of some models that gives held-out patients the highest log score.

This is stacking (Yao, Vehtari, Simpson and Gelman, "Using stacking to average Bayesian predictive
distributions", Bayesian Analysis 13, 2018).
"""

from __future__ import annotations

import numpy as np

from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.tolerances import TINY

_STACKING_STEPS = 200  # this bounds the time; a mixture of three has only two weights to learn


def best_mixture(likelihoods: Floats, weights: Floats) -> Floats:
    """Return the models' weights, from their likelihoods (models, n) and the sample weights.

    They are found by expectation-maximisation.
    """
    shares = weights / weights.sum()
    mixture = np.full(len(likelihoods), 1 / len(likelihoods))
    for _ in range(_STACKING_STEPS):
        mixture *= likelihoods @ (shares / np.maximum(mixture @ likelihoods, TINY))
    return mixture

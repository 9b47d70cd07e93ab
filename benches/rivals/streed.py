"""The same search in pystreed, which takes one binary feature for each threshold."""

import numpy as np
from pystreed import STreeDInstanceCostSensitiveClassifier

from fastcomp._engine.tree_records import bin_edges


def prepare(X, rewards, depth, max_bins=32):
    """A function that runs the search. Making its inputs is not part of it."""
    features = np.hstack([column[:, None] <= bin_edges(column, max_bins) for column in X.T])
    features, costs = features.astype(np.int32), rewards.max(axis=1, keepdims=True) - rewards

    def search():
        model = STreeDInstanceCostSensitiveClassifier(max_depth=depth, time_limit=1e6)
        return model.fit(features, costs)

    def reward(model):
        return rewards[np.arange(len(X)), model.predict(features)].sum()

    return search, reward

"""The mean outcomes of the best rule at each of a range of constant weights."""

from __future__ import annotations

import itertools

import numpy as np

from fastcomp._engine.weights import exchange_rates, user_weights
from fastcomp._report.blocks import Table
from fastcomp._runtime.arrays import Floats
from fastcomp.inference._scores import OUTCOMES, Scores


def _curve_weights(n_outcomes: int) -> Floats:
    """Return standardised weights along the line between each pair of outcomes."""
    if n_outcomes == 2:
        n_points = 21
    elif n_outcomes < 6:
        n_points = 11
    else:  # the pairs grow as the square of the outcomes
        n_points = 3
    shares = np.linspace(0, 1, n_points)[:, None]
    pairs = itertools.combinations(np.eye(n_outcomes), 2)
    return np.vstack([shares * first + (1 - shares) * second for first, second in pairs])


def tradeoff_table(scores: Scores) -> tuple[Table, Floats]:
    """Return the table, and the skewness (rows, K) of its means."""
    schema = scores.cohort.schema
    rows, skewness = [], []
    for weights in _curve_weights(len(schema.outcomes)):
        arms = scores.best_arms(weights)
        means = scores.within_limits(scores.mean(arms).alone())[OUTCOMES]
        skewness.append(means.skewness)
        on_arms = [np.sum(scores.member_shares * (arms == arm)) for arm in range(len(schema.arms))]
        in_own_units = user_weights(weights, scores.quantities.scales)
        row = [
            weights,
            in_own_units,
            means.value,
            means.error,
            np.divide(on_arms, len(scores.means)),
        ]
        if len(weights) == 2:
            row.append(exchange_rates(in_own_units)[0, 1])
        rows.append(np.hstack(row).tolist())
    kinds = "standardised weight of", "weight of", "mean", "se of"
    headers = [f"{kind} {name}" for kind in kinds for name in schema.outcomes]
    headers += [f"share on {arm}" for arm in schema.arms]
    headers += ["exchange rate"] * (len(schema.outcomes) == 2)
    title = "Cross-fitted means of the best rule at each constant weight"
    return Table(title, headers, rows), np.array(skewness)

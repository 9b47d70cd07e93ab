"""Each policy's increments over standard care, its ratio of cost to effect, and dominance.

The interval for the ratio is Fieller's (JRSS B 16, 1954): the rates at which the net benefit does
not differ significantly from zero. That test allows for skewness, as every interval here does.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcomp._data.encoding import Position
from fastcomp._report.blocks import Table
from fastcomp._report.evaluation.values import STANDARD_CARE, PolicyValues
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.evidence import margins
from fastcomp._runtime.tolerances import ROUNDING, TINY
from fastcomp.inference._estimate import pooled_third
from fastcomp.inference._scores import OUTCOMES, Arms, Scores

_HEADERS = (
    "policy", "effect", "effect low", "effect high", "cost", "cost low", "cost high",
    "icer", "low", "high", "excluded low", "excluded high", "dominance", "dominated by",
)  # fmt: skip
_DIRECTIONS = 720  # in which the net benefit is tested, before the ends are found exactly


class Spread(NamedTuple):
    """How the errors in a policy's increments go together. It has no patient's values."""

    covariance: Floats  # (K, K)
    third_cumulants: Floats  # (R, K, K)
    is_event: Bools  # (K,)


def spreads(scores: Scores, policies: Sequence[Arms]) -> list[Spread]:
    against_care = scores.against([None])
    increments = (against_care(arms)[1][OUTCOMES] for arms in policies)
    return [Spread(x.covariance, x.third_cumulants, x.is_event[0]) for x in increments]


def _fieller(
    increments: Floats, spread: Spread, pair: list[int], dof: float, level: float
) -> tuple[float, ...]:
    """Return the ends for the second increment over the first, and of any range that is excluded.

    Unless the first differs significantly from zero, the ratios that fit reach both infinities.
    """
    from scipy.optimize import brentq

    covariance, thirds = (x[..., pair, :][..., pair] for x in spread[:2])
    if not np.isfinite(covariance).all():
        return -np.inf, np.inf, np.nan, np.nan
    scales = np.hypot(increments, np.sqrt(np.diag(covariance)))
    if not scales.all():  # one of the two cannot differ
        return (0.0, 0.0, np.nan, np.nan) if scales[0] else (-np.inf, np.inf, np.nan, np.nan)
    thirds = thirds * [[1, 3], [3, 1]] * (not spread.is_event[pair].all())

    def excess(angles: Floats) -> Floats:
        """Return how far zero lies outside the net benefit's interval, at the rate tan(angle)."""
        weights = np.stack([np.sin(angles), -np.cos(angles)], axis=-1) / scales
        error = np.sqrt(np.maximum(np.sum(weights @ covariance * weights, axis=-1), 0))
        skewness = pooled_third(np.sum(weights**2 @ thirds * weights, axis=-1)) / (error**3 + TINY)
        below, above = margins(level, dof, error, skewness)
        benefit = weights @ increments
        return np.maximum(benefit - below, -benefit - above) - ROUNDING

    estimate = np.arctan2(*(increments / scales)[::-1])
    upright = np.pi / 2 + np.pi * np.ceil(estimate / np.pi - 0.5)  # where the ratio is infinite
    angles = np.union1d(estimate + np.linspace(0, np.pi, _DIRECTIONS + 1), upright)
    rejected = np.flatnonzero(excess(angles) > 0)
    if not len(rejected):
        return -np.inf, np.inf, np.nan, np.nan
    # Skewness can break up the rates that are rejected. Only one run of them is then ruled out.
    runs = np.split(rejected, np.flatnonzero(np.diff(rejected) > 1) + 1)
    run = max(runs, key=lambda run: (upright in angles[run], len(run)))
    brackets = angles[run[0] - 1 :][:2], angles[run[-1] :][:2]
    high, low = (np.tan(brentq(excess, *x, xtol=TINY)) * scales[1] / scales[0] for x in brackets)
    return (low, high, np.nan, np.nan) if low <= high else (-np.inf, np.inf, high, low)


def _dominance(gained: float, spent: float) -> str:
    if not (gained or spent):
        return "the same"
    if gained >= 0 >= spent:
        return "dominant"
    if gained <= 0 <= spent:
        return "dominated"
    return "more effective, more costly" if gained > 0 else "less effective, less costly"


def _dominated_by(own: Floats, points: dict[str, Floats]) -> str:
    """Return a policy that gains as much for less or more for as little, or else such a mix of two.

    The second is extended dominance.
    """
    better = [name for name, x in points.items() if _dominance(*(x - own)) == "dominant"]
    if better:
        return max(better, key=lambda name: (points[name][0], -points[name][1]))
    for (first, low), (second, high) in itertools.permutations(points.items(), 2):
        if low[0] < own[0] < high[0] and np.interp(own[0], *np.transpose([low, high])) < own[1]:
            return f"a mix of {first} and {second}"
    return ""


def cost_effectiveness_table(
    value: PolicyValues, of_policies: Sequence[Spread], pair: list[int], level: float
) -> Table:
    """`pair` has the positions of the effect and of the cost."""
    context = value._context
    turns = context.signs[pair] * [1, -1]  # so that more is gained, and more is spent
    figures = {
        name: np.array(
            [value.difference(name, STANDARD_CARE, level, outcome=Position(k)) for k in pair]
        )
        for name in value.policies
    }
    points = {name: x[:, 0] * turns for name, x in figures.items() if not np.isnan(x).any()}
    rows = []
    for name, spread in zip(value.policies[:-1], of_policies, strict=True):
        ratio, verdicts = [np.nan] * 5, ["", ""]
        if name in points:
            gained, spent = points[name]
            verdicts = [_dominance(gained, spent), _dominated_by(points[name], points)]
            fieller = _fieller(figures[name][:, 0], spread, pair, context.dof, level)
            ends = np.sort(np.reshape(fieller, (2, 2)) * turns.prod()).ravel().tolist()
            ratio = [float(spent / gained) if gained else np.nan, *ends]
        rows.append([name, *figures[name].ravel().tolist(), *ratio, *verdicts])
    table = Table("", _HEADERS, rows)
    return table.withholding(context.withheld, ["icer"], lambda row: row["policy"] not in points)

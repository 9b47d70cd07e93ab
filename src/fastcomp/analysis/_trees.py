"""Choose a tree's depth on held-out patients, and grow a tree for each exchange rate.

The choice is by the one-standard-error rule (Breiman, Friedman, Olshen and Stone, Classification
and Regression Trees, 1984): the shallowest tree that is within a standard error of the best. The
errors are those of the paired differences in cross-fitted value.

Depth zero is the best single arm. A leaf that was relearned would do worse than chance where the
arms are alike, since a fold that favours one arm leaves the others favouring another. Only under a
limit, which that arm might break, is the leaf relearned.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastcomp._choice.fitted import FittedRule
from fastcomp._policy.tree.growing import Grower
from fastcomp._policy.tree.records import FittedTree
from fastcomp._policy.tree.within_limit import weighing
from fastcomp._report.blocks import Record
from fastcomp._report.evaluation.values import Pricing
from fastcomp._runtime.arrays import Floats
from fastcomp._simplify import LimitNotKept, grow_for_rule
from fastcomp.inference._evaluate.policies import Comparison
from fastcomp.inference._scores import COMPOSITE


class Depth(NamedTuple):
    """How the trees of one depth did on held-out patients."""

    depth: int
    row: int  # among the policies
    gain: Floats  # over standard care, and the ends of its interval
    shortfall: float  # from the best depth, in standard errors


def candidate_trees(
    fitted: FittedRule, grower: Grower, deepest: int, sources: list[int]
) -> dict[int, FittedTree]:
    """Return the rule's tree at each depth, without any that cannot keep its limit."""
    trees = {}
    for depth in range(deepest + 1):
        with suppress(LimitNotKept):
            trees[depth] = grow_for_rule(fitted, grower, depth, sources)._fitted
    return trees


def judge_depths(comparison: Comparison, rows: dict[int, list[int]]) -> list[Depth]:
    """`rows` has each depth's policies in `comparison`, of which the best stands for it."""
    values = comparison.means.value[:, COMPOSITE]
    bests = {depth: max(own, key=values.__getitem__) for depth, own in sorted(rows.items())}
    best = max(bests.values(), key=values.__getitem__)
    depths = []
    for depth, row in bests.items():
        gain, _, *ends = comparison.gains[row].row()
        gap = comparison.differences[best, row, COMPOSITE]
        depths.append(
            Depth(depth, row, np.array([gain, *ends]), float(gap.value / (gap.error or 1)))
        )
    return depths


def chosen_depth(depths: Sequence[Depth]) -> Depth:
    return next(depth for depth in depths if not depth.shortfall > 1)


def giving_everyone(arm: int, leaf: FittedTree, grower: Grower) -> FittedTree:
    """Return a tree of one leaf, with this arm in place of the one that the models prefer."""
    root = grower.leaf(np.ones(len(grower.mass), dtype=bool), arm)
    return replace(leaf, root=root, kept=float(leaf.kept_by_arm[arm]))


def trees_by_rate(
    grower: Grower, pricing: Pricing, rows: Sequence[Record], deepest: int, sources: list[int]
) -> dict[float, FittedTree]:
    """Return a tree for each of the trade-off's rows.

    It gives everyone the best single arm, unless that rate's full rule leads by a standard error.
    """
    trees = {}
    for row in rows:
        weights = pricing.weights(row["exchange rate"]) * grower.predictions.policy.scales
        own = weighing(grower, weights / weights.sum())
        tree = own.grow(deepest if row["lead"] > row["lead se"] else 0, sources)
        if not tree.depth:
            tree = giving_everyone(grower.schema.arms.index(row["best single arm"]), tree, own)
        trees[row["exchange rate"]] = tree.without_other_columns()
    return trees

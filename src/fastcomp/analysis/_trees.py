"""Choose a tree's depth on held-out patients, and grow a tree for each exchange rate.

The choice is by the one-standard-error rule (Breiman, Friedman, Olshen and Stone, Classification and
Regression Trees, 1984): the shallowest tree that is within a standard error of the best. The errors
are those of the paired differences in cross-fitted value.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from fastcomp._choice.fitted import FittedRule
from fastcomp._policy.tree.growing import Grower
from fastcomp._policy.tree.records import FittedTree
from fastcomp._policy.tree.within_limit import weighing
from fastcomp._report.blocks import Record, Table
from fastcomp._report.evaluation.values import Pricing
from fastcomp._runtime.cautions import with_ends
from fastcomp._simplify import LimitNotKept, Tree, grow_for_rule
from fastcomp.inference._evaluate.policies import Comparison
from fastcomp.inference._scores import COMPOSITE


def candidate_trees(
    fitted: FittedRule, grower: Grower, deepest: int, sources: list[int]
) -> dict[int, Tree]:
    """Return the rule's tree at each depth, without any that cannot keep its limit."""
    trees = {}
    for depth in range(deepest + 1):
        with suppress(LimitNotKept):
            trees[depth] = grow_for_rule(fitted, grower, depth, sources)
    return trees


def choose_depth(
    comparison: Comparison, rows: dict[int, int], single_arms: Sequence[int]
) -> tuple[int, Table]:
    """Return the depth, and the figures behind it. `rows` has each depth's place in `comparison`.

    A relearned leaf does worse than chance where the arms are alike, since a fold that favours one
    arm leaves the others favouring another. So the best of any `single_arms` stands in for it.
    """
    values = comparison.means.value[:, COMPOSITE]
    if single_arms:
        rows = rows | {0: max(single_arms, key=values.__getitem__)}
    best = max(rows.values(), key=values.__getitem__)
    shortfalls = {
        depth: comparison.differences[best, row, COMPOSITE] for depth, row in rows.items()
    }
    chosen = min(depth for depth, gap in shortfalls.items() if not gap.value > gap.error)
    lines = []
    for depth, row in rows.items():
        gain, _, *ends = comparison.gains[row].row()
        gap = float(shortfalls[depth].value / (shortfalls[depth].error or 1))
        lines.append((depth, with_ends(gain, *ends), f"{gap:.1f}", "chosen" * (depth == chosen)))
    title = (
        "Each depth's gain over standard care on held-out patients, with its 95% interval. The "
        "shallowest that is within one standard error of the best is chosen."
    )
    return chosen, Table(title, ("depth", "gain", "standard errors from the best", ""), lines)


def trees_by_rate(
    grower: Grower, pricing: Pricing, rows: Sequence[Record], deepest: int, sources: list[int]
) -> dict[float, FittedTree]:
    """Return a tree for each of the trade-off's rows.

    It is one leaf, unless that rate's full rule leads the best single arm by a standard error.
    """
    trees = {}
    for row in rows:
        weights = pricing.weights(row["exchange rate"]) * grower.predictions.policy.scales
        depth = deepest if row["lead"] > row["lead se"] else 0
        tree = weighing(grower, weights / weights.sum()).grow(depth, sources)
        trees[row["exchange rate"]] = tree.without_other_columns()
    return trees

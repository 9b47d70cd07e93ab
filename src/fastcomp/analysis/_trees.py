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
from typing import Any, NamedTuple

import numpy as np

from fastcomp._engine.tree_records import MAX_DEPTH
from fastcomp._nuisance.population import Population
from fastcomp._policy.tree.growing import Grower
from fastcomp._policy.tree.records import FittedTree
from fastcomp._policy.tree.within_limit import weighing
from fastcomp._report.blocks import Record
from fastcomp._report.evaluation.values import Pricing
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.cautions import Finding, listing
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._simplify import LimitNotKept, grow_for_rule, leaf_size
from fastcomp.inference._evaluate.policies import Comparison, policy_names
from fastcomp.inference._evaluate.report import Design
from fastcomp.inference._evaluate.trees import Relearned, grower_of, tree_arms
from fastcomp.inference._inputs import Applied
from fastcomp.inference._scores import COMPOSITE

TREE = "tree"  # its name among the policies
ENTRANT = "tree of depth {}"
RESERVED = {TREE, *map(ENTRANT.format, range(MAX_DEPTH + 1))}
SCOPE = "overlap_population"  # the code of the caution that a tree is not for everyone


class Depth(NamedTuple):
    """How the trees of one depth did on held-out patients."""

    depth: int
    row: int  # among the policies
    gain: Floats  # over standard care, and the ends of its interval
    shortfall: float  # from the best depth, in standard errors


def _judged(comparison: Comparison, rows: dict[int, list[int]]) -> list[Depth]:
    """`rows` has each depth's policies in `comparison`, of which the best stands for it."""
    values = comparison.means.value[:, COMPOSITE]
    bests = {depth: max(own, key=values.__getitem__) for depth, own in rows.items()}
    depths = []
    for depth, row in bests.items():
        gain, _, *ends = comparison.gains[row].row()
        gap = comparison.differences[max(bests.values(), key=values.__getitem__), row, COMPOSITE]
        shortfall = float(gap.value / (gap.error or 1))
        depths.append(Depth(depth, row, np.array([gain, *ends]), shortfall))
    return depths


def _chosen(depths: Sequence[Depth]) -> Depth:
    return next(depth for depth in depths if not depth.shortfall > 1)


def _giving_everyone(arm: int, leaf: FittedTree, grower: Grower) -> FittedTree:
    """Return a tree of one leaf, with this arm in place of the one that the models prefer."""
    root = grower.leaf(np.ones(len(grower.mass), dtype=bool), arm)
    return replace(leaf, root=root, kept=float(leaf.kept_by_arm[arm]))


class Trees:
    """The trees of one analysis, which are for the patients whom its estimates are for."""

    def __init__(self, applied: Applied, deepest: int, sources: list[int], min_leaf: Any) -> None:
        self._applied, self._deepest, self._sources = applied, deepest, sources
        self._min_leaf = leaf_size(min_leaf, len(applied.analysis.cohort.X))

    def _is_relearned(self, depth: int) -> bool:
        return bool(depth or self._applied.fitted.settings.limit)

    def entrants(self, population: Population) -> dict[str, Relearned]:
        """Grow the rule's tree at each depth, without any that cannot keep its limit."""
        applied, members = self._applied, population.members
        analysis = applied.analysis if population.is_everyone else applied.analysis.take(members)
        self._population, self._grower = population, grower_of(analysis, self._min_leaf)
        self._by_depth = {}
        for depth in () if applied.withheld else range(self._deepest + 1):
            with suppress(LimitNotKept):
                tree = grow_for_rule(applied.fitted, self._grower, depth, self._sources)
                self._by_depth[depth] = tree._fitted
        return {
            ENTRANT.format(depth): Relearned(tree, members)
            for depth, tree in self._by_depth.items()
            if self._is_relearned(depth)
        }

    def _depths(self, comparison: Comparison, names: Sequence[str]) -> list[Depth]:
        arms = [names.index(f"all {arm}") for arm in self._grower.schema.arms]
        rows = {
            depth: [names.index(ENTRANT.format(depth))] if self._is_relearned(depth) else arms
            for depth in self._by_depth
        }
        return _judged(comparison, rows)

    def reported(self, comparison: Comparison, names: Sequence[str]) -> list[int]:
        depths = self._depths(comparison, names)
        losers = {x.row for x in depths if self._is_relearned(x.depth) and x is not _chosen(depths)}
        return [row for row in range(len(names)) if row not in losers]

    def _with_scope(self, tree: FittedTree) -> FittedTree:
        """Return it with a caution on whom it is for, unless that is everyone."""
        population = self._population
        if population.is_everyone:
            return tree
        cohort, encoder = population.cohort, population.cohort.schema.encoder
        sentences = [f"This tree is only for patients like {population.name}."]
        for source in tree.used:
            ranks = cohort.recorded(source)[population.members]
            levels = enumerate(encoder.levels[source] or ())
            if rare := [level for rank, level in levels if np.sum(ranks == rank) < SMALLEST_CELL]:
                name = encoder.names[source]
                sentences.append(f"Do not use it where {name} is {listing(rare, 12)}, as few were.")
        return replace(tree, cautions=(*tree.cautions, Finding(SCOPE, " ".join(sentences))))

    def chosen(
        self, comparison: Comparison, design: Design
    ) -> tuple[FittedTree | None, list[Depth], Design]:
        """Return the tree, each depth's figures, and the design with that tree as `TREE`."""
        schema = self._grower.schema
        names = policy_names(schema, design.compared)
        depths = self._depths(comparison, names)
        if not depths:
            return None, [], design
        depth, row, *_ = _chosen(depths)
        tree = self._by_depth[depth]
        policy: FittedTree | Ints = tree
        if self._is_relearned(depth):
            arms = design.compared_arms[names[row]]
        else:
            arm = [f"all {arm}" for arm in schema.arms].index(names[row])
            tree = _giving_everyone(arm, tree, self._grower)
            policy = arms = tree_arms(tree, self._population.cohort)
        design = design._replace(
            compared={TREE: policy} | design.compared,
            compared_arms={TREE: arms} | design.compared_arms,
        )
        return self._with_scope(tree), depths, design

    def by_rate(self, pricing: Pricing, rows: Sequence[Record]) -> dict[float, FittedTree]:
        """Return a tree for each of the trade-off's rows.

        It gives everyone the best single arm, unless that rate's rule leads by a standard error.
        """
        trees = {}
        for row in rows:
            weights = pricing.weights(row["exchange rate"]) * self._grower.predictions.policy.scales
            grower = weighing(self._grower, weights / weights.sum())
            tree = grower.grow(self._deepest if row["lead"] > row["lead se"] else 0, self._sources)
            if not tree.depth:
                arm = grower.schema.arms.index(row["best single arm"])
                tree = _giving_everyone(arm, tree, grower)
            trees[row["exchange rate"]] = self._with_scope(tree.without_other_columns())
        return trees


def without_entrants(design: Design) -> Design:
    kept = [name for name in design.compared if name not in RESERVED - {TREE}]
    return design._replace(
        compared={name: design.compared[name] for name in kept},
        compared_arms={name: design.compared_arms[name] for name in kept},
    )


def scope_of(tree: FittedTree) -> str:
    """Return whom a tree is for, unless that is everyone."""
    return " ".join(finding.message for finding in tree.cautions if finding.code == SCOPE)

"""Find the best shallow tree for a rule's fitted utilities, and make it fit for the bedside."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastcomp._data.cohort import Schema
from fastcomp._data.small_cells import count_kept
from fastcomp._engine.best_arm import best_arms_of_utilities, tie_breaking
from fastcomp._engine.tree_records import TreeProblem
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._policy.policy import Predictions
from fastcomp._policy.settings import Settings
from fastcomp._policy.tree.exceptions import Substitutes, arms_given, choose_substitutes
from fastcomp._policy.tree.questions import Scale, Scales
from fastcomp._policy.tree.records import (
    Branch,
    FittedTree,
    Leaf,
    Question,
    leaves,
    recommend,
    usual_leaf,
    worth_of_a_split,
)
from fastcomp._policy.tree.thresholds import readable_thresholds
from fastcomp._runtime.arrays import Bools, Floats, Ints, pick
from fastcomp._runtime.memo import memoised
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING

WORTH_A_ROUND_NUMBER = 0.25  # of what a split must add

Node = Branch | Leaf


def _rewards(predictions: Predictions, mass: Floats) -> Floats:
    """Return each patient's utilities (n, arms) beyond a random arm's, times the sample weight."""
    gains = np.einsum("iak,ik->ia", predictions.contrasts, tie_breaking(predictions.weights))
    gains = np.pad(gains, ((0, 0), (1, 0)))
    allowed = True if predictions.allowed is None else predictions.allowed
    return (gains - gains.mean(axis=1, keepdims=True, where=allowed)) * mass[:, None]


def asking(node: Branch, **changes: Any) -> Branch:
    return replace(node, question=replace(node.question, **changes))


class _Recorded(dict[str, Floats]):
    """Each column's recorded values by its name, decoded when it is first asked for."""

    def __init__(self, grower: Grower) -> None:
        self.encoder = grower.schema.encoder
        self.X = grower.predictions.designs.X
        self.gaps = grower.gaps

    def __missing__(self, name: str) -> Floats:
        self[name] = self.encoder.recorded(self.X, self.gaps, self.encoder.names.index(name))
        return self[name]


@dataclass(frozen=True)
class Grower:
    """Grows a tree for some patients. Below, `rows` marks those who reach a node."""

    schema: Schema
    predictions: Predictions
    gaps: Bools | None  # (n, the user's columns)
    mass: Floats
    settings: Settings
    min_leaf: int | None
    substitutes: Substitutes = ()  # if they are settled already

    @cached_property
    def _substitutes(self) -> Substitutes:
        if self.substitutes or self.schema.contraindications is None:
            return self.substitutes
        rewards = _rewards(self.predictions, self.mass)
        allowed = self.predictions.allowed
        if allowed is None:
            allowed = np.ones(rewards.shape, dtype=bool)
        return choose_substitutes(rewards, self.mass, allowed)

    def _with_exceptions(self, by_arm: Floats) -> Floats:
        """Return entries (n, arms, ...) with each barred arm's replaced by its substitute's."""
        allowed = self.predictions.allowed
        if allowed is None:
            return by_arm
        return by_arm[np.arange(len(by_arm))[:, None], arms_given(self._substitutes, allowed)]

    @cached_property
    def rewards(self) -> Floats:
        return self._with_exceptions(_rewards(self.predictions, self.mass))

    @cached_property
    def full_gain(self) -> float:
        return float(pick(self.rewards, self.predictions.recommended).sum())

    @cached_property
    def _outcomes(self) -> Floats:
        means = self._with_exceptions(self.predictions.means)
        return means * (self.predictions.policy.scales * self.schema.signs)

    @cached_property
    def recorded(self) -> dict[str, Floats]:
        return _Recorded(self)

    @property
    def smallest_leaf(self) -> int:
        return self.min_leaf or usual_leaf(len(self.mass))

    @property
    def _seeks_small_groups(self) -> bool:
        return self.smallest_leaf < usual_leaf(len(self.mass))

    @property
    def split_price(self) -> float:
        return worth_of_a_split(self.smallest_leaf, len(self.mass)) * self.full_gain

    def answers(self, question: Question) -> Bools:
        return question.answers(self.schema.encoder, self.recorded[question.column])

    def collected(self, node: Node) -> Floats:
        """Return each patient's reward (n,), were they all to start at this node."""
        arms = recommend(node, self.schema.encoder, self.recorded, len(self.mass))
        return self.rewards[np.arange(len(arms)), arms]

    def _reward(self, node: Node, rows: Bools) -> float:
        return float(self.collected(node) @ rows)

    def worth(self, node: Node, rows: Bools) -> float:
        """Its reward, less a price for each split."""
        splits = len(list(leaves(node))) - 1
        return self._reward(node, rows) - splits * self.split_price

    def _sizes(self, node: Node, rows: Bools) -> Ints:
        if isinstance(node, Leaf):
            return np.array([rows.sum()])
        yes = self.answers(node.question)
        return np.append(self._sizes(node.yes, rows & yes), self._sizes(node.no, rows & ~yes))

    def has_whole_leaves(self, node: Node, rows: Bools) -> bool:
        return bool(self._sizes(node, rows).min() >= self.smallest_leaf)

    def is_allowed(self, node: Node, rows: Bools, least_reward: float) -> bool:
        return self._reward(node, rows) >= least_reward and self.has_whole_leaves(node, rows)

    def leaf(self, rows: Bools, arm: int | None = None) -> Leaf:
        """Return the leaf of these patients, with their best arm unless one is given."""
        mass, totals = self.mass * rows, rows @ self.rewards
        outcomes = np.tensordot(mass / mass.sum(), self._outcomes, 1)
        allowed = self.predictions.allowed
        open_to_some = None if allowed is None else np.array([allowed[rows].any(axis=0)])
        if arm is None:
            arm = int(best_arms_of_utilities(totals[None], open_to_some)[0])
        n_barred = 0 if allowed is None else count_kept(np.count_nonzero(~allowed[rows, arm]))
        return Leaf(arm, int(rows.sum()), float(mass.sum() / self.mass.sum()), outcomes, n_barred)

    def _built(self, questions: dict[int, Question], node: int, rows: Bools) -> Node:
        """From the question at each numbered node, without the splits that are not worth it."""
        leaf = self.leaf(rows)
        if node not in questions:
            return leaf
        yes = self.answers(questions[node])
        if not (rows & yes).any() or not (rows & ~yes).any():
            return leaf
        branch = Branch(
            questions[node],
            self._built(questions, 2 * node + 1, rows & yes),
            self._built(questions, 2 * node + 2, rows & ~yes),
        )
        # Whatever it asks, it may only part the gaps from the values.
        column = branch.question.column
        recorded = ~np.isnan(self.recorded[column][rows])
        if (yes[rows] == recorded).all():
            branch = Branch(Question(column), branch.yes, branch.no)
        elif (yes[rows] != recorded).all():
            branch = Branch(Question(column), branch.no, branch.yes)
        return branch if self.worth(branch, rows) > self.worth(leaf, rows) else leaf

    def _at_best_value(self, node: Branch, rows: Bools) -> Branch:
        """Return it with its threshold at the best of all the values, and not only of the edges."""
        values = self.recorded[node.question.column]
        among = rows & ~np.isnan(values)
        distinct, places = np.unique(values[among], return_inverse=True)
        advantages = self.collected(node.yes) - self.collected(node.no)
        gains = np.cumsum(np.bincount(places, advantages[among]))
        below = np.cumsum(np.bincount(places))
        gains[np.minimum(below, among.sum() - below) < self.smallest_leaf] = -np.inf
        moved = asking(node, threshold=float(distinct[gains.argmax()]))
        return moved if self.is_allowed(moved, rows, self._reward(node, rows)) else node

    def _at_round_number(self, node: Branch, rows: Bools) -> Branch:
        """Return it with its threshold at the roundest number nearby that costs next to nothing."""
        values = self.recorded[node.question.column]
        ordered = np.sort(values[~np.isnan(values)])
        # The sides stay as they are, so only those who change sides move the reward.
        advantages = (self.collected(node.yes) - self.collected(node.no)) * rows
        least = advantages @ self.answers(node.question) - WORTH_A_ROUND_NUMBER * self.split_price
        for number in readable_thresholds(node.question.threshold or 0.0, ordered):
            moved = asking(node, threshold=number)
            is_as_good = advantages @ self.answers(moved.question) >= least
            if is_as_good and self.has_whole_leaves(moved, rows):
                return moved
        return node

    @memoised
    def _rewards_given(self, column: str, level: int | None) -> Floats:
        """Return the rewards that the rule would give these patients, if all had a level or gap."""
        encoder = self.schema.encoder
        value = np.nan if level is None else level
        X = encoder.with_value(self.predictions.designs.X, encoder.names.index(column), value)
        supposed = self.predictions.policy.predict(Designs(X), self.settings)
        return self._with_exceptions(_rewards(supposed, self.mass))

    def _preferred(self, same: Branch, other: Branch, rows: Bools, level: int | None) -> Branch:
        """Return the one that the rule would prefer, if all these patients had a level or gap."""
        column = same.question.column
        supposed = _Recorded(self)
        supposed[column] = np.full(len(rows), np.nan if level is None else level)
        rewards = self._rewards_given(column, level)
        by_same, by_other = (
            pick(rewards, recommend(node, self.schema.encoder, supposed, len(rows))) @ rows
            for node in (same, other)
        )
        return other if by_other - by_same > ACCUMULATED_ROUNDING * self.full_gain else same

    def _with_absent_levels_placed(self, node: Branch, rows: Bools) -> Branch:
        """Return it with each level that no patient has sent to the side that the rule prefers."""
        encoder = self.schema.encoder
        column = node.question.column
        levels = range(len(encoder.levels[encoder.names.index(column)] or ()))
        for level in np.setdiff1d(levels, self.recorded[column]).tolist():
            with_level = tuple(sorted({*node.question.levels, level}))
            node = self._preferred(node, asking(node, levels=with_level), rows, level)
        return node

    def _with_gaps_placed(self, node: Branch, rows: Bools) -> Branch:
        """Return it with a missing value sent to the side that the rule prefers.

        If none of its patients lacks the value, the rule is asked what it would do if they all did.
        """
        encoder = self.schema.encoder
        column = node.question.column
        now = bool(node.question.answer_if_missing(encoder))
        same = asking(node, if_missing=now)
        other = asking(node, if_missing=not now)
        if np.isnan(self.recorded[column][rows]).any():
            least = self._reward(same, rows) + ACCUMULATED_ROUNDING * self.full_gain
            return other if self.is_allowed(other, rows, least) else same
        return self._preferred(same, other, rows, None)

    def _polished(self, node: Node, rows: Bools) -> Node:
        """Return it with readable thresholds and a way for gaps, and its leaves worked out anew."""
        if isinstance(node, Leaf):
            return self.leaf(rows)
        if node.question.threshold is not None and not node.question.binary:
            if self._seeks_small_groups:
                node = self._at_best_value(node, rows)
            node = self._at_round_number(node, rows)
        takes_gaps = node.question.answer_if_missing(self.schema.encoder) is not None
        places_gaps = takes_gaps and not node.question.is_about_gaps
        if places_gaps:
            node = self._with_gaps_placed(node, rows)
        yes = self.answers(node.question)
        sides = self._polished(node.yes, rows & yes), self._polished(node.no, rows & ~yes)
        node = Branch(node.question, *sides)
        if node.question.levels:
            node = self._with_absent_levels_placed(node, rows)
        if places_gaps and not np.isnan(self.recorded[node.question.column][rows]).any():
            return self._with_gaps_placed(node, rows)  # its sides may have sent them elsewhere
        return node

    def _contrast(self, line: Scale) -> float:
        """Return how far the rewards differ between the two sides of a scale's middle edge."""
        below = line.values <= line.edges[len(line.edges) // 2]
        return float(np.linalg.norm((below - below.mean()) @ self.rewards))

    @memoised
    def _problem(
        self, sources: tuple[int, ...], gaps_either_side: bool
    ) -> tuple[TreeProblem, list[Scale]]:
        encoder = self.schema.encoder
        small_leaf = self.smallest_leaf if self._seeks_small_groups else None
        scales = Scales(encoder, self.rewards, self.mass, small_leaf, gaps_either_side)
        lines = [x for j in sources for x in scales.of(j, self.recorded[encoder.names[j]])]
        # The search gives a tie to the first, which must not depend on the columns' order.
        lines = sorted((x for x in lines if x.questions), key=self._contrast, reverse=True)
        columns = np.reshape([line.values for line in lines], (-1, len(self.mass)))
        edges = tuple(line.edges for line in lines)
        return TreeProblem(columns, edges, self.rewards, 1, self.smallest_leaf), lines

    @memoised
    def _searched(self, depth: int, sources: tuple[int, ...], gaps_either_side: bool) -> Node:
        """Return the best tree of this depth, once it is pruned."""
        problem, lines = self._problem(sources, gaps_either_side)
        questions = {}
        if lines:
            problem = replace(problem, depth=depth)
            problem.require_feasible()
            splits = self.settings.engine.search_tree(problem, self.settings.threads).tolist()
            questions = {
                k: lines[j].questions[edge] for k, (j, edge) in enumerate(splits) if j >= 0
            }
        return self._built(questions, 0, np.ones(len(self.mass), dtype=bool))

    def grow(self, depth: int, sources: list[int]) -> FittedTree:
        """A shallower tree is tried too, for pruning cannot take away a root that adds little."""
        everyone = np.ones(len(self.mass), dtype=bool)
        trees: list[Node] = [self.leaf(everyone)]
        if depth and self.full_gain > 0:
            is_feasible = replace(self._problem(tuple(sources), True)[0], depth=depth).is_feasible
            # The deepest goes first, so that one which is too large is refused at once.
            deeper = [self._searched(x, tuple(sources), is_feasible) for x in range(depth, 0, -1)]
            trees += deeper[::-1]
        root = self._polished(max(trees, key=lambda tree: self.worth(tree, everyone)), everyone)
        return self.as_tree(root, depth, sources)

    def as_tree(self, root: Node, depth: int, sources: list[int]) -> FittedTree:
        """Return the tree with this root, and with the share of the rule's gain that it keeps."""
        gains = np.append(self.rewards.sum(axis=0), self.collected(root).sum())
        kept = gains / self.full_gain if self.full_gain > 0 else np.ones(len(gains))
        names = tuple(self.schema.encoder.names[source] for source in sources)
        tree = FittedTree(self.schema, root, depth, names, float(kept[-1]), kept[:-1])
        return replace(tree, min_leaf=self.min_leaf, substitutes=self._substitutes)

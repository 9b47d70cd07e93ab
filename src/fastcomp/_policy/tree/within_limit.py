"""Grow a tree that keeps its rule's limit, on the fitted means.

The best tree for the rule's own weights need not, for it treats whole leaves alike. So the limited
outcome's weight is searched for again, by Lagrangian relaxation (Handler and Zang, Networks 10,
1980). One tree keeps the limit and another breaks it. The next is grown for the weight at which
those two tie, and takes the place of one of them, until no better one is found.

Trees are too few for that to land on the limit. So each one's thresholds are also moved up to it,
one at a time. Of all those that keep the limit, the best on the other outcomes is taken.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastcomp._policy.limit import Bound, other_weights
from fastcomp._policy.tree.growing import WORTH_A_ROUND_NUMBER, Grower, Node, asking
from fastcomp._policy.tree.records import Branch, FittedTree, Leaf, leaves
from fastcomp._policy.tree.thresholds import readable_thresholds
from fastcomp._runtime.arrays import Bools, Floats, pick
from fastcomp._runtime.evidence import STRONG, standard_errors_needed
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING

_MOST_STEPS = 8  # each grows a tree; the search usually ends sooner


@dataclass(frozen=True)
class _Candidate:
    """A tree, judged with the substitutes for barred arms that it was grown with."""

    root: Node
    of_others: Grower  # whose rewards are the other outcomes' utility
    of_limited: Grower  # whose rewards are the limited outcome
    bound: Bound

    @cached_property
    def gain(self) -> float:
        return float(self.of_others.collected(self.root).sum())

    @cached_property
    def slack(self) -> float:
        """How far it is within the limit, in the units of the rewards."""
        grower, k = self.of_others, self.bound.outcome
        mean = sum(leaf.share * leaf.outcomes[leaf.arm, k] for _, leaf in leaves(self.root))
        factor = grower.schema.signs[k] / grower.predictions.policy.scales[k]
        margin = factor * (mean - self.bound.value) + ACCUMULATED_ROUNDING / 2
        return float(margin * grower.mass.sum())

    @property
    def worth(self) -> float:
        return self.of_others.worth(self.root, np.ones(len(self.of_others.mass), dtype=bool))

    def _recounted(self, node: Node, rows: Bools) -> Node:
        if isinstance(node, Leaf):
            return self.of_others.leaf(rows, node.arm)
        yes = self.of_others.answers(node.question)
        sides = self._recounted(node.yes, rows & yes), self._recounted(node.no, rows & ~yes)
        return Branch(node.question, *sides)

    def _at_limit(self, node: Branch, rows: Bools) -> Iterator[Branch]:
        """Yield it with its threshold at the round number that gains most within the limit."""
        grower = self.of_others
        values = grower.recorded[node.question.column]
        among = rows & ~np.isnan(values)
        order = np.flatnonzero(among)[np.argsort(values[among])]
        ordered = values[order]
        n_below = np.count_nonzero(grower.answers(node.question)[among])

        def changes(of: Grower) -> Floats:
            """Return what is gained if so many patients answer yes."""
            running = np.cumsum(
                np.append(0, (of.collected(node.yes) - of.collected(node.no))[order])
            )
            return running - running[n_below]

        counts = np.arange(len(order) + 1)
        is_open = np.minimum(counts, counts[::-1]) >= grower.smallest_leaf
        is_open[1:-1] &= np.diff(ordered) > 0
        is_open &= changes(self.of_limited) + self.slack >= 0
        if not is_open.any():
            return
        gains = np.where(is_open, changes(grower), -np.inf)
        least = gains.max() - WORTH_A_ROUND_NUMBER * grower.split_price
        for number in readable_thresholds(float(ordered[gains.argmax() - 1]), ordered):
            moved = asking(node, threshold=number)
            is_as_good = gains[np.count_nonzero(grower.answers(moved.question)[among])] >= least
            if is_as_good and grower.has_whole_leaves(moved, rows):
                yield moved
                return

    def _moved(self, node: Node, rows: Bools) -> Iterator[Node]:
        if isinstance(node, Leaf):
            return
        if node.question.threshold is not None and not node.question.binary:
            yield from self._at_limit(node, rows)
        yes = self.of_others.answers(node.question)
        yield from (replace(node, yes=side) for side in self._moved(node.yes, rows & yes))
        yield from (replace(node, no=side) for side in self._moved(node.no, rows & ~yes))

    def variants(self) -> Iterator[_Candidate]:
        """Yield itself, and then itself with each threshold in turn moved to the limit."""
        yield self
        everyone = np.ones(len(self.of_others.mass), dtype=bool)
        for root in self._moved(self.root, everyone):
            yield replace(self, root=self._recounted(root, everyone))


def weighing(grower: Grower, weights: Floats) -> Grower:
    """Return the grower for the same patients, under other standardised weights (K,)."""
    predictions = grower.predictions
    policy = replace(predictions.policy, constant_weights=weights)
    of_each = np.broadcast_to(weights, predictions.weights.shape)
    return replace(grower, predictions=replace(predictions, policy=policy, weights=of_each))


def bound_for(grower: Grower, bound: Bound, usual_mean: float) -> Bound:
    """Return what a tree must keep for these patients. The rule's own have the `usual_mean`.

    A limit on everyone's mean says nothing of a subgroup's. So where there is strong evidence that
    the rule's mean is another for these patients, their tree must do no worse than that.
    """
    predictions, k = grower.predictions, bound.outcome
    scale = predictions.policy.scales[k]
    values = (
        pick(predictions.means[..., k], predictions.recommended) * scale * grower.schema.signs[k]
    )
    shares = grower.mass / grower.mass.sum()
    mean = float(shares @ values)
    error = np.linalg.norm(shares * (values - mean)) + ACCUMULATED_ROUNDING * scale
    if abs(mean - usual_mean) <= standard_errors_needed(STRONG) * error:
        return bound
    is_slack = not predictions.policy.constant_weights[k]
    if is_slack and bound.is_kept_by(mean, grower.schema, scale):
        return bound
    return Bound(k, mean, of_standard_care=False)


def grow_within(grower: Grower, depth: int, sources: list[int], bound: Bound | None) -> FittedTree:
    """Return the best tree that is found to keep any limit, or else the one that comes nearest."""
    limit, policy = grower.settings.limit, grower.predictions.policy
    if limit is None or bound is None:
        return grower.grow(depth, sources)
    others = other_weights(limit, grower.schema, policy.scales)
    alone = np.eye(len(others))[bound.outcome]
    found = []

    def grown(share: float) -> _Candidate:
        tree = weighing(grower, (1 - share) * others + share * alone).grow(depth, sources)
        settled = replace(grower, substitutes=tree.substitutes)
        judges = weighing(settled, others), weighing(settled, alone)
        found.append(_Candidate(tree.root, *judges, bound))
        return found[-1]

    share = float(policy.constant_weights[bound.outcome])
    first = grown(share)
    if first.slack < 0:
        loose, safe = first, grown(1)
    else:
        loose, safe = grown(0) if share else first, first
    for _ in range(_MOST_STEPS):
        if not (loose.slack < 0 <= safe.slack and loose.gain > safe.gain):
            break
        price = (loose.gain - safe.gain) / (safe.slack - loose.slack)
        between = grown(price / (1 + price))
        if not loose.slack < between.slack < safe.slack:
            break
        loose, safe = (between, safe) if between.slack < 0 else (loose, between)

    if loose.slack < 0:
        found = [variant for candidate in found for variant in candidate.variants()]
    best = max(found, key=lambda each: (min(each.slack, 0), each.worth))
    settled = replace(grower, substitutes=best.of_others.substitutes)
    return settled.as_tree(best.root, depth, sources)

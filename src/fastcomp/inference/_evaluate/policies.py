"""The policies that every evaluation compares, and when their estimates have settled."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort, Schema
from fastcomp._policy.tree.records import FittedTree
from fastcomp._report.evaluation.values import LEARNED_RULE, STANDARD_CARE
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.tolerances import ROUNDING
from fastcomp.inference._estimate import Estimate
from fastcomp.inference._scores import COMPOSITE, Arms, Scores

Compared = dict[str, FittedTree | Ints]  # the user's policies: trees, or each patient's arm

# Repeats stop once another seed would move an estimate by this share of its standard error. That
# adds 2% to the error, which no report would show.
_SEED_SHARE = 0.2


def policy_names(schema: Schema, compared: Compared) -> tuple[str, ...]:
    """Return the names of the policies, in the order in which they are scored."""
    single_outcomes = [f"{name} only" for name in schema.outcomes]
    single_arms = [f"all {arm}" for arm in schema.arms]
    return (LEARNED_RULE, *single_outcomes, *single_arms, *compared, STANDARD_CARE)


def relearned(compared: Compared) -> dict[str, FittedTree]:
    """Return the policies that are relearned in each fold."""
    return {name: each for name, each in compared.items() if isinstance(each, FittedTree)}


def single_arms(cohort: Cohort, otherwise: Ints) -> list[Ints]:
    """Return the policies that give one arm to all who may have it."""
    return [np.where(cohort.could_have(arm), arm, otherwise) for arm in range(cohort.n_arms)]


def policy_arms(scores: Scores, compared: list[Ints]) -> list[Arms]:
    """Return the arms of each policy in `policy_names`."""
    cohort = scores.cohort
    learned = scores.recommended
    alone = [scores.best_arms(only) for only in np.eye(len(cohort.schema.outcomes))]
    return [learned, *alone, *single_arms(cohort, learned), *compared, None]


def need_weights(cohort: Cohort, compared: Compared) -> Bools:
    """Return which policies' arms depend on the weights, as what replaces a barred arm can."""
    for_all = [
        cohort.n_arms > 2 and not cohort.could_have(arm).all() for arm in range(cohort.n_arms)
    ]
    trees = [isinstance(policy, FittedTree) for policy in compared.values()]
    return np.array([True, *[False] * len(cohort.schema.outcomes), *for_all, *trees, False])


class Comparison(NamedTuple):
    """Every policy's means (P, m), and those less each other's (P, P, m)."""

    means: Estimate
    differences: Estimate

    @classmethod
    def repeated(cls, parts: Sequence[tuple[Estimate, Estimate]]) -> Comparison:
        return cls(*map(Estimate.repeated, zip(*parts, strict=True)))

    @property
    def gains(self) -> Estimate:
        """Each policy's composite less that of standard care, which comes last."""
        return self.differences[:, -1, COMPOSITE]

    def has_settled(self, policies: list[int] | slice) -> bool:
        """Return whether another seed would hardly move these policies' means or their gains."""
        return not any(
            (x.seed_error > _SEED_SHARE * x.error + ROUNDING * np.abs(x.value)).any()
            for x in (self.means[policies], self.gains[policies])
        )

    def as_reported(self, scores: Scores) -> Comparison:
        """Return it within the outcomes' limits, and so that equal prices cannot seem to differ."""
        means = scores.within_limits(self.means)
        moves = means.value - self.means.value
        differences = self.differences + (moves[:, None] - moves)
        return Comparison(means, differences.without_noise(scores.quantities.stds))


def gain_percent(scores: Scores, comparison: Comparison) -> Floats:
    """Return each gain as a percentage. It is NaN where terms of both signs could cancel."""
    terms = scores.quantities.weights * scores.cohort.outcomes
    one_sign = (terms >= 0).all() or (terms <= 0).all()
    standard_care = abs(comparison.means.value[-1, COMPOSITE])
    return 100 * comparison.gains.value / (standard_care if one_sign and standard_care else np.nan)


def watched_influences(scores: Scores, with_rule: bool) -> dict[str, Floats]:
    """Return the influences (n,) on each estimate that a reader would report, by its name."""
    schema = scores.cohort.schema
    watched = {}
    if with_rule:
        rule = scores.mean(scores.recommended)
        for k, name in enumerate((*schema.outcomes, "value")):
            watched[f"the learned rule's {name}"] = rule[k]
        watched["the learned rule's gain"] = (rule - scores.mean(None))[COMPOSITE]
    for arm, label in enumerate(schema.arms[1:], start=1):
        effects = scores.effect(arm, 0)
        for k, name in enumerate(schema.outcomes):
            watched[f"the effect of {label!r} on {name}"] = effects[k]
    return {name: estimate.influences.mean(axis=0) for name, estimate in watched.items()}

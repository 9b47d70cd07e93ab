"""Grow a tree again in each fold, for it was learned from the patients who are to judge it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Analysis
from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.population import Population
from fastcomp._policy.tree.growing import Grower
from fastcomp._policy.tree.records import FittedTree
from fastcomp._policy.tree.within_limit import bound_for, grow_within
from fastcomp._runtime.arrays import Bools, Ints
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.evidence import ANOTHER_ANSWER
from fastcomp._runtime.memo import memoised
from fastcomp._runtime.tolerances import SINGLE_ROUNDING
from fastcomp._simplify import Tree


def tree_of_rule(rule: FittedRule, role: str, tree: Tree) -> FittedTree:
    """Return the fitted tree, if it was simplified from this rule."""
    fitted = tree._fitted
    same_rule = len(fitted.source) == len(rule.signature) and np.allclose(
        fitted.source, rule.signature, rtol=SINGLE_ROUNDING, atol=0
    )
    if not same_rule or set(fitted.columns) - set(rule.schema.encoder.names):
        raise ValueError(
            f"{role} was simplified from another rule, so it cannot be relearned from this "
            "one. Evaluate it with its own rule or, if that was fitted on other patients, pass "
            "the tree's predict(X)."
        )
    return fitted


def tree_arms(tree: FittedTree, cohort: Cohort) -> Ints:
    """Return the arm that a tree gives each of these patients."""
    encoder = tree.schema.encoder
    names = [encoder.names[source] for source in tree.used]
    own_names = cohort.schema.encoder.names
    recorded = {name: cohort.recorded(own_names.index(name)) for name in names}
    return tree.arms(recorded, len(cohort.X))


@memoised
def grower_of(analysis: Analysis, min_leaf: int | None) -> Grower:
    """Return the grower that trees of every depth share, with its bins and its searches."""
    cohort = analysis.cohort
    patients = analysis.predictions, cohort.gaps, cohort.sample_weights
    return Grower(cohort.schema, *patients, analysis.settings, min_leaf)


@dataclass(frozen=True)
class Relearned:
    """One of the user's trees, and the patients of the cohort whom it is grown for."""

    tree: FittedTree
    members: Bools

    @classmethod
    def within(cls, tree: FittedTree, analysis: Analysis, population: Population) -> Relearned:
        """It is for the population or for everyone, whichever has nearer its number of patients.

        It may have been made with rows that the fit dropped. If that leaves both possible, it is
        for whichever gives its arms more nearly.
        """
        everyone = np.ones_like(population.members)
        if population.members.all():
            return cls(tree, everyone)
        choices = [cls(tree, everyone), cls(tree, population.members)]
        misfits = [each._misfit(analysis.cohort) for each in choices]
        if misfits[0] != misfits[1]:
            return choices[int(np.argmin(misfits))]
        return min(choices, key=lambda each: each._share_changed(analysis, everyone))

    def _misfit(self, cohort: Cohort) -> int:
        """Return how far the tree's number of patients is from any that the members could be."""
        extra = self.tree.patients - int(self.members.sum())
        return max(-extra, extra - cohort.n_dropped, 0)

    def _share_changed(self, analysis: Analysis, among: Bools) -> float:
        """Return the share who get another arm, once the tree is grown again on all its members."""
        cohort = analysis.cohort
        regrown = self.grow(analysis, np.ones_like(self.members))
        differs = tree_arms(regrown, cohort) != tree_arms(self.tree, cohort)
        return float(np.average(differs, weights=cohort.sample_weights * among))

    def grow(self, trained: Analysis, rows: Bools) -> FittedTree:
        """Return a tree with the same settings, for a rule that has these rows of the cohort."""
        members, bound, tree = self.members[rows], trained.bound, self.tree
        usual_mean = trained.predictions.mean_outcome(bound.outcome, trained.cohort) if bound else 0
        if members.any() and not members.all():
            trained = trained.take(members)
        n = len(trained.cohort.X)
        grower = grower_of(trained, tree.min_leaf and math.ceil(tree.min_leaf * n / tree.patients))
        names, bound = grower.schema.encoder.names, bound and bound_for(grower, bound, usual_mean)
        return grow_within(grower, tree.depth, [names.index(x) for x in tree.columns], bound)

    def findings(self, name: str, analysis: Analysis, population: Population) -> list[Finding]:
        """Return a caution if these patients lead to another tree than the one that was printed."""
        share = self._share_changed(analysis, population.members)
        # Rows that lack only the arm are in the tree, and can move a threshold a little.
        if share <= (0 if self._misfit(analysis.cohort) else ANOTHER_ANSWER):
            return []
        message = (
            f"The figures for {name!r} are not those of the tree that was printed, which was made "
            f"for {self.tree.patients:,} patients. It is grown again on {self.members.sum():,} "
            f"here, and then gives another arm to {100 * share:.3g}% of {population.name}. If it "
            "is for some of these patients, population must be just those. If it was learned from "
            "other patients altogether, pass its predict(X) in compare."
        )
        return [Finding("tree_regrown", message)]

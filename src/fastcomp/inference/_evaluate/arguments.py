"""The policies and the population that the user gave `evaluate`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastcomp._checks.evaluation import refuse_selection_by_outcome
from fastcomp._data.further_tables import (
    PatientInputs,
    read_arms,
    read_members,
    read_received,
    require_allowed,
)
from fastcomp._nuisance.population import Population
from fastcomp._policy.tree.records import FittedTree
from fastcomp._runtime.arrays import Ints
from fastcomp._runtime.cautions import listing
from fastcomp._simplify import Tree
from fastcomp.inference._evaluate.policies import Compared, policy_names


def read_policies(
    compare: Any, inputs: PatientInputs, read_tree: Callable[[str, Tree], FittedTree | Ints]
) -> Compared:
    """Return the policies in `compare`. A tree is either to be relearned, or gives its arms."""
    cohort = inputs.cohort
    if compare is None:
        return {}
    if not isinstance(compare, Mapping):
        raise TypeError('compare must be a dictionary of policies by name, such as {"tree": tree}.')
    for name in compare:
        if not isinstance(name, str) or name in policy_names(cohort.schema, {}):
            raise ValueError(f"compare names a policy {name!r}. Use text that no other policy has.")
    policies: Compared = {}
    for name, policy in compare.items():
        role = f"compare[{name!r}]"
        read = (
            read_tree(role, policy) if isinstance(policy, Tree) else read_arms(role, policy, inputs)
        )
        if not isinstance(read, FittedTree):
            require_allowed(role, read, cohort)
        policies[name] = read
    return policies


def read_population(given: Any, inputs: PatientInputs) -> Population:
    """Return the population. That with overlap is everyone, until the propensities are known."""
    cohort = inputs.cohort
    everyone = np.ones(len(cohort.X), dtype=bool)
    if given is None:
        return Population(cohort, everyone, is_named=False)
    if isinstance(given, str) and given in ("everyone", "overlap"):
        return Population(cohort, everyone, by_overlap=given == "overlap")
    if isinstance(given, Mapping):
        arm = read_received(given, cohort)
        return Population(cohort, cohort.arms == arm, received=arm)
    population = Population(cohort, read_members(given, inputs))
    refuse_selection_by_outcome(population)
    if absent := population.missing_arms(population.members):
        raise ValueError(
            f"Nobody in population received {listing(absent)}, so there is nobody to compare "
            'with. Widen it or, for those who received one arm, pass population={"received": arm}.'
        )
    return population

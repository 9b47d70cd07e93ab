"""The policies and the population that the user gave `evaluate`."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fastcomp._checks.evaluation import refuse_selection_by_outcome
from fastcomp._data.encoding import locate
from fastcomp._data.further_tables import (
    PatientInputs,
    read_arms,
    read_members,
    read_received,
    require_allowed,
)
from fastcomp._nuisance.population import Population
from fastcomp._policy.tree.records import FittedTree
from fastcomp._runtime.arguments import as_list, column_list
from fastcomp._runtime.arrays import Ints
from fastcomp._runtime.cautions import listing
from fastcomp._runtime.limits import check_count
from fastcomp._simplify import Tree
from fastcomp.inference._evaluate.policies import Compared, policy_names
from fastcomp.inference._evaluate.tradeoff import Rates

_MOST_RATES = 1000
_HUGE_RATE = 1e50  # a net benefit's third power must stay finite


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


def read_rates(given: Any, outcomes: Sequence[str]) -> Rates:
    """Return the outcome that is to be priced, and any rates for it."""
    outcome = 0
    if isinstance(given, Mapping):
        if len(given) != 1:
            raise ValueError("rates can vary one outcome's weight at a time. Name just one.")
        ((name, given),) = given.items()
        (outcome,) = locate([name], outcomes, "rates")
    if given is None:
        return Rates(outcome)
    rates = column_list("rates", as_list(given), "numbers")
    check_count(len(rates), _MOST_RATES, "rates")
    wrong = [x for x in rates if not (isinstance(x, numbers.Real) and 0 <= float(x) < _HUGE_RATE)]
    if wrong or not rates:
        raise ValueError(
            f"rates must be finite numbers that are not negative, but it has "
            f"{listing(wrong) or 'none'}. Each is what one {outcomes[outcome]} is worth, whichever "
            "way that is better."
        )
    return Rates(outcome, tuple(dict.fromkeys(map(float, rates))))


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

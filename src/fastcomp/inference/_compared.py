"""Read what the user gave `evaluate` beyond the data: policies, and known chances of each arm."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.columns import Reading
from fastcomp._data.encoding import finite_numbers, level_ranks
from fastcomp._data.reading import check_pairing, require_complete
from fastcomp._data.tables import Columns, find_columns, read_one_column
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.cautions import listing
from fastcomp._simplify import Tree
from fastcomp._tree.records import FittedTree

_STRATA = 50
_ROUNDING = 0.011  # three arms at 0.33 each


def own_policies(cohort: Cohort) -> list[str]:
    """The names of those that come before the user's."""
    schema = cohort.schema
    return [
        "learned rule",
        *(f"{x} only" for x in schema.outcomes),
        *(f"all {x}" for x in schema.arms),
    ]


def _kept_rows(table: Columns, role: str, cohort: Cohort, treatment: Any) -> Columns:
    check_pairing(
        {"treatment": read_one_column(treatment, "treatment", Reading(True)), role: table}
    )
    kept = np.zeros(len(table), dtype=bool)
    kept[cohort.positions] = True
    table = table.take(kept)
    require_complete(table.incomplete, f"Give every patient a value in {role}.")
    return table


def _read_policy(
    name: str, policy: Any, cohort: Cohort, treatment: Any, source: tuple[float, ...]
) -> FittedTree | Ints:
    role, schema = f"compare[{name!r}]", cohort.schema
    if isinstance(policy, Tree):
        tree = policy._fitted
        same = len(tree.source) == len(source) and np.allclose(tree.source, source, 1e-6, 0)
        if not same or set(tree.columns) - set(schema.encoder.names):
            raise ValueError(
                f"{role} was simplified from another rule, so it cannot be relearned from this "
                "one. Evaluate it with its own rule or, if that was fitted on other patients, pass "
                "the tree's predict(X)."
            )
        return tree
    if hasattr(policy, "predict") or not hasattr(policy, "__len__") or isinstance(policy, str):
        raise TypeError(
            f"{role} must be a Tree or an array with each patient's arm, not "
            f"{type(policy).__name__}. For a model that was fitted on other patients, pass its "
            "predict(X)."
        )
    table = read_one_column(policy, role, Reading(True, schema.arms))
    column = _kept_rows(table, role, cohort, treatment).columns[0]
    try:
        return level_ranks(column, schema.arms)
    except ValueError:
        raise ValueError(
            f"{role} has the labels {listing(column.as_labels()[0])}, but the arms are "
            f"{listing(schema.arms, 12)}. Use those."
        ) from None


def read_policies(
    compare: Any, cohort: Cohort, treatment: Any, source: tuple[float, ...]
) -> dict[str, FittedTree | Ints]:
    """`source` is the rule's fingerprint."""
    if compare is None:
        return {}
    if not isinstance(compare, Mapping):
        raise TypeError('compare must be a dictionary of policies by name, such as {"tree": tree}.')
    for name in compare:
        if not isinstance(name, str) or name in (*own_policies(cohort), "standard care"):
            raise ValueError(f"compare names a policy {name!r}. Use text that no other policy has.")
    return {
        name: _read_policy(name, each, cohort, treatment, source) for name, each in compare.items()
    }


def _by_label(given: Mapping[Any, Any], cohort: Cohort) -> list[Any]:
    schema = cohort.schema
    labels = schema.arm_labels(np.arange(cohort.n_arms)).tolist()
    for names in (labels, schema.arms, list(map(str, schema.arms))):
        if set(given) == set(names):
            return [given[name] for name in names]
    raise ValueError(
        f"propensity names {listing(list(given), 12)}, but the arms are {listing(labels, 12)}. "
        "Give each arm's chance."
    )


def read_propensities(propensity: Any, cohort: Cohort, treatment: Any) -> Floats:
    """(n, arms)."""
    if hasattr(propensity, "iloc") and propensity.ndim == 1 and len(propensity) == cohort.n_arms:
        propensity = dict(propensity.items())
    if isinstance(propensity, Mapping) and not any(np.ndim(x) for x in propensity.values()):
        row = find_columns([_by_label(propensity, cohort)], "propensity", "arm ").read()
        chances = np.tile([finite_numbers(column)[0] for column in row.columns], (len(cohort.X), 1))
    else:
        if np.ndim(propensity) == 0 and not hasattr(propensity, "__len__"):
            propensity = [propensity]
        table = find_columns(propensity, "propensity", "arm ").read()
        if len(table.columns) != cohort.n_arms:
            raise ValueError(
                "propensity must be a dictionary with each arm's chance, or an array with a row "
                f"for each patient and a column for each of {listing(cohort.schema.arms, 12)}."
            )
        columns = _kept_rows(table, "propensity", cohort, treatment).columns
        numbered = table.names == list(map(str, range(cohort.n_arms)))
        if table.named and (not numbered or set(table.names) == set(map(str, cohort.schema.arms))):
            columns = _by_label({column.name: column for column in columns}, cohort)
        chances = np.column_stack([finite_numbers(column) for column in columns])
    sums = chances.sum(axis=1)
    if (bad := ~((chances > 0).all(axis=1) & (np.abs(sums - 1) <= _ROUNDING))).any():
        raise ValueError(
            "propensity must give each arm a chance above zero, and these must sum to one, but row "
            f"{cohort.positions[bad.argmax()]} has {listing(chances[bad.argmax()].tolist(), 12)}. "
            "Correct it, or leave out the patients who could not receive every arm."
        )
    return chances / sums[:, None]


def has_few_strata(chances: Floats) -> bool:
    """A trial has a few strata at most, whereas a model gives every patient their own chances."""
    return len(np.unique(chances[:, 0])) <= _STRATA


def allocation_doubts(cohort: Cohort, chances: Floats) -> list[str]:
    """If the arms received are not what those chances would give."""
    received = cohort.arms[:, None] == np.arange(cohort.n_arms)
    surprises = np.hstack(
        [received - chances, (received - chances) * (chances - cohort.mean(chances))]
    )
    errors = np.sqrt(cohort.mean_variance(surprises)) + 1e-12
    if (np.abs(cohort.mean(surprises)) <= 4 * errors).all():
        return []
    shares = ", ".join(
        f"{arm!r} {seen:.0%} against {stated:.0%}"
        for arm, seen, stated in zip(
            cohort.schema.arms, cohort.mean(received), cohort.mean(chances), strict=True
        )
    )
    return [
        f"The arms received do not fit the chances in propensity ({shares}). Check those, and the "
        "order of their columns, or leave propensity out to have them estimated."
    ]

"""Read what comes beside a cohort: a fixed policy, known propensities, or some of its patients."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.columns import Reading
from fastcomp._data.encoding import finite_numbers, level_ranks, locate
from fastcomp._data.reading import find_arm, require_complete
from fastcomp._data.tables import Columns, check_pairing, find_columns, read_one_column
from fastcomp._runtime.arguments import as_list, column_list
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.cautions import listing

_MOST_STRATA = 50  # a trial has a few at most, whereas a model gives every patient their own
_TYPED_ROUNDING = 0.011  # lets three arms be typed as 0.33 each
_POPULATIONS = (
    '"everyone", "overlap", {"received": arm}, or an array with True or False for each patient'
)


class PatientInputs:
    """Checks that each further table with a row for each patient pairs with all the others."""

    def __init__(self, cohort: Cohort, tables: dict[str, Columns]) -> None:
        self.cohort = cohort
        self._tables = dict(tables)

    def kept_rows(self, table: Columns, role: str) -> Columns:
        """Return the rows that the cohort kept, which must be complete."""
        self._tables[role] = table
        check_pairing(self._tables)
        kept = np.zeros(len(table), dtype=bool)
        kept[self.cohort.positions] = True
        table = table.take(kept)
        require_complete(table.incomplete, f"Give every patient a value in {role}.")
        return table


def read_arms(role: str, policy: Any, inputs: PatientInputs) -> Ints:
    """Return the arm that a fixed policy gives each patient."""
    if hasattr(policy, "predict") or not hasattr(policy, "__len__") or isinstance(policy, str):
        raise TypeError(
            f"{role} must be a Tree or an array with each patient's arm, not "
            f"{type(policy).__name__}. For a model that was fitted on other patients, pass its "
            "predict(X)."
        )
    arms = inputs.cohort.schema.arms
    table = read_one_column(policy, role, Reading(True, arms))
    column = inputs.kept_rows(table, role).columns[0]
    try:
        return level_ranks(column, arms)
    except ValueError:
        raise ValueError(
            f"{role} has the labels {listing(column.as_labels()[0])}, but the arms are "
            f"{listing(arms, 12)}. Use those."
        ) from None


def require_allowed(role: str, given: Ints, cohort: Cohort) -> None:
    """Refuse a policy that gives some patient a barred arm."""
    barred = cohort.schema.contraindications
    if barred is None or cohort.allowed is None:
        return
    rows = np.flatnonzero(~cohort.allowed[np.arange(len(given)), given])
    if len(rows):
        arm = given[rows[0]]
        raise ValueError(
            f"{role} gives a barred arm to {len(rows):,} patients. The first, in row "
            f"{cohort.positions[rows[0]]}, gets {cohort.schema.arms[arm]!r} although "
            f"{barred.condition(arm)}. Give those patients another arm."
        )


def _in_order_of_arms(by_label: Mapping[Any, Any], cohort: Cohort) -> list[Any]:
    """Return a mapping's values in the arms' order, however its keys spell the arms."""
    schema = cohort.schema
    labels = schema.arm_labels(np.arange(cohort.n_arms)).tolist()
    for names in (labels, schema.arms, list(map(str, schema.arms))):
        if set(by_label) == set(names):
            return [by_label[name] for name in names]
    raise ValueError(
        f"propensity names {listing(list(by_label), 12)}, but the arms are {listing(labels, 12)}. "
        "Give each arm's chance."
    )


def _shared_propensities(by_label: Mapping[Any, Any], cohort: Cohort) -> Floats:
    """Return the propensities (n, arms), from one figure for each arm."""
    row = find_columns([_in_order_of_arms(by_label, cohort)], "propensity", "arm ").read()
    return np.tile([finite_numbers(column)[0] for column in row.columns], (len(cohort.X), 1))


def _patient_propensities(given: Any, inputs: PatientInputs) -> Floats:
    """Return the propensities (n, arms), from a table with a row for each patient."""
    cohort = inputs.cohort
    if np.ndim(given) == 0 and not hasattr(given, "__len__"):
        given = [given]
    table = find_columns(given, "propensity", "arm ").read()
    arms = cohort.schema.arms
    if len(table.columns) != len(arms):
        raise ValueError(
            "propensity must be a dictionary with each arm's chance, or an array with a row "
            f"for each patient and a column for each of {listing(arms, 12)}."
        )
    columns = inputs.kept_rows(table, "propensity").columns
    numbered = table.names == list(map(str, range(len(arms))))
    named_as_arms = set(table.names) == set(map(str, arms))
    if table.named and (named_as_arms or not numbered):
        columns = _in_order_of_arms({column.name: column for column in columns}, cohort)
    return np.column_stack([finite_numbers(column) for column in columns])


def read_propensities(given: Any, inputs: PatientInputs) -> Floats:
    """Return each patient's known probability of each arm (n, arms)."""
    cohort = inputs.cohort
    if hasattr(given, "iloc") and given.ndim == 1 and len(given) == cohort.n_arms:
        given = dict(given.items())
    if isinstance(given, Mapping) and not any(np.ndim(value) for value in given.values()):
        propensities = _shared_propensities(given, cohort)
    else:
        propensities = _patient_propensities(given, inputs)
    sums = propensities.sum(axis=1)
    possible = propensities > 0
    if cohort.allowed is not None:
        possible |= (propensities == 0) & ~cohort.allowed
    valid = possible.all(axis=1) & (np.abs(sums - 1) <= _TYPED_ROUNDING)
    if not valid.all():
        row = valid.argmin()
        raise ValueError(
            "propensity must give each arm a chance above zero, and these must sum to one, but row "
            f"{cohort.positions[row]} has {listing(propensities[row].tolist(), 12)}. "
            "Correct it, or leave out the patients who could not receive every arm."
        )
    return propensities / sums[:, None]


def has_few_strata(propensities: Floats) -> bool:
    """Return whether known propensities look like a trial's allocation, and not a model's."""
    return len(np.unique(propensities[:, 0])) <= _MOST_STRATA


def read_columns(name: str, given: Any, cohort: Cohort) -> list[int]:
    """Return the positions of the columns of X that an argument names, in the order given."""
    if given is None:
        return []
    wanted = column_list(name, as_list(given))
    names = cohort.schema.encoder.names
    if len(wanted) > len(names) and len(wanted) >= len(cohort.X):
        raise ValueError(
            f"{name} takes the names of columns of X, and not a value for each patient. Add it to "
            "X as a column and refit, or pass one group's patients as population."
        )
    return list(dict.fromkeys(locate([column], names, name)[0] for column in wanted))


def read_received(given: Mapping[Any, Any], cohort: Cohort) -> int:
    """Return the arm in {"received": arm}."""
    if list(given) != ["received"]:
        raise ValueError(
            f"population has the keys {listing(list(given))}, but it must be {_POPULATIONS}. To "
            'choose by a column, pass a comparison such as X["age"] > 65.'
        )
    arms = cohort.schema.arms
    label = given["received"]
    arm = find_arm(label, arms)
    if arm is None:
        raise ValueError(
            f"population names the unknown arm {label!r}. Use one of {listing(arms, 12)}."
        )
    return arm


def read_members(given: Any, inputs: PatientInputs) -> Bools:
    """Return whether each patient is in a population that was given as an array."""
    if isinstance(given, str | set) or not hasattr(given, "__len__"):
        raise ValueError(f"population must be {_POPULATIONS}, not {given!r}.")
    table = read_one_column(given, "population", Reading())
    column = inputs.kept_rows(table, "population").columns[0]
    values = None if column.unusable else column.as_numbers()
    if values is None or not np.isin(values, (0, 1)).all():
        raise ValueError(
            "population must be True or False for each patient, but it has other values. Pass a "
            'comparison, such as X["age"] > 65.'
        )
    if not values.any():
        raise ValueError(
            f"population is empty: it is False for all {len(values):,} patients. Check the "
            f"comparison that made it. {inputs.cohort.dropped_note}".strip()
        )
    return values == 1

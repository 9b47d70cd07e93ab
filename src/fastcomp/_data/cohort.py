"""From the user's covariates, treatment and outcomes to checked arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._data.columns import Column, Columns, Label, label_order, read_columns
from fastcomp._data.encoding import (
    Encoder,
    align,
    locate,
    outcome_numbers,
    reject_variant_spellings,
    require_usable,
)
from fastcomp._runtime.arrays import Bools, Floats, Ints, row_blocks
from fastcomp._runtime.cautions import listing


@dataclass(frozen=True)
class Schema:
    """What the user's columns are called and how they are coded."""

    encoder: Encoder
    arms: tuple[Label, ...]
    outcomes: tuple[str, ...]
    outcomes_named: bool
    signs: Floats  # -1 where lower is better

    def covariates(self, X: Any) -> Floats:
        """Encode patients for prediction."""
        encoder = self.encoder
        if hasattr(X, "iloc") and X.ndim == 1 and set(encoder.names) <= set(map(str, X.index)):
            X = dict(X.items())  # one row of a pandas frame
        table = read_columns(X, "X", "x")
        if not table.named and np.ndim(X) == 1 and len(encoder.names) > 1:
            rows = [list(X)] if len(table) else np.zeros((0, len(encoder.names)))
            table = read_columns(rows, "X", "x")
        table = align(table, encoder.names, encoder.named, "X")
        _require_complete(table.incomplete, "Fill them in, or leave those rows out.")
        return encoder.encode(table)

    def terms(self, columns: tuple[int, ...]) -> list[str]:
        features = self.encoder.features
        return ["intercept", *(features[j] for j in columns)]

    def arm_labels(self, arms: Ints) -> np.ndarray:
        mixed = len({type(arm) for arm in self.arms}) > 1
        return np.array(self.arms, dtype=object if mixed else None)[arms]


@dataclass(frozen=True)
class Cohort:
    schema: Schema
    X: Floats  # encoded
    arms: Ints  # received, as positions in schema.arms
    outcomes: Floats  # in the user's units and direction
    complete: Bools  # which of the user's rows these are

    @property
    def n_dropped(self) -> int:
        return len(self.complete) - len(self.X)

    @property
    def n_arms(self) -> int:
        return len(self.schema.arms)

    def take(self, rows: Bools) -> Cohort:
        return Cohort(self.schema, self.X[rows], self.arms[rows], self.outcomes[rows], rows[rows])

    def moments(self) -> Floats:
        """Means that identify the cohort, whatever the order of its rows."""
        shares = np.array([np.ones(len(self.X)), self.arms]) / len(self.X)
        means = np.hstack([shares @ self.X, shares @ self.outcomes]).T
        return np.append(means, [self.arms.mean(), len(self.X)])


def _require_complete(incomplete: list[Column], remedy: str) -> None:
    gaps = [(column.name, column.missing) for column in incomplete]
    if gaps:
        where = "; ".join(
            f"{name!r} has {rows.sum()}, first in row {rows.argmax()}" for name, rows in gaps[:8]
        )
        raise ValueError(f"There are missing values (NaN, blank or 'n/a'): {where}. {remedy}")


def _check_pairing(tables: dict[str, Columns]) -> None:
    if len({len(table) for table in tables.values()}) > 1:
        lengths = ", ".join(f"{role} has {len(table)}" for role, table in tables.items())
        raise ValueError(
            f"The inputs differ in length: {lengths} rows. Each needs one row for each patient."
        )
    indexes = [(role, index) for role, table in tables.items() for index in table.indexes]
    for role, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise ValueError(
                f"The pandas index of {role} differs from that of {indexes[0][0]}, so their rows "
                "may be different patients. Align them with .loc[index], or pass .to_numpy() "
                "to pair them by position."
            )


def _read_arms(column: Column, known: tuple[Label, ...] | None) -> tuple[tuple[Label, ...], Ints]:
    require_usable(column, "Treatment")
    labels, codes = column.as_labels()
    reject_variant_spellings(column.name, labels)
    if len(labels) != 2:
        raise ValueError(
            f"The treatment {column.name!r} must have exactly two arms, but has {len(labels)}: "
            f"{listing(labels)}. Keep or group patients so that two arms remain."
        )
    arms = tuple(sorted(labels, key=label_order))
    if known is not None and arms != known:
        raise ValueError(
            f"The treatment {column.name!r} has the arms {listing(arms)}, but the rule was fitted "
            f"on {listing(known)}. Use the same labels."
        )
    return arms, np.array([arms.index(label) for label in labels], dtype=np.int64)[codes]


def _check_roles(cohort: Cohort) -> None:
    """Refuse a constant outcome, and a covariate that is the treatment or an outcome."""
    schema, X = cohort.schema, cohort.X
    for name, outcome in zip(schema.outcomes, cohort.outcomes.T, strict=True):
        if np.ptp(outcome) <= 1e-13 * np.abs(outcome).max():
            raise ValueError(f"The outcome {name!r} is constant, so it has no weight. Drop it.")
    targets = np.column_stack([cohort.arms, cohort.outcomes])
    targets -= targets.mean(axis=0)
    targets /= np.linalg.norm(targets, axis=0)
    centre, products, squares = X.mean(axis=0), np.zeros((X.shape[1], targets.shape[1])), 0.0
    for rows in row_blocks(len(X)):
        block = X[rows] - centre
        products += block.T @ targets[rows]
        squares += np.einsum("ij,ij->j", block, block)
    for feature, target in np.argwhere(products**2 > (1 - 1e-10) * np.reshape(squares, (-1, 1))):
        name = schema.encoder.names[schema.encoder.sources[feature]]
        role = f"the outcome {schema.outcomes[target - 1]!r}" if target else "the treatment"
        raise ValueError(f"Column {name!r} of X is {role}. Drop it from X.")


def read_cohort(
    X: Any,
    treatment: Any,
    outcomes: Any,
    missing: str,
    lower_is_better: tuple[Any, ...] = (),
    schema: Schema | None = None,
) -> Cohort:
    """With a `schema`, the data must have the columns and arms that it was learned from."""
    covariates, results = read_columns(X, "X", "x"), read_columns(outcomes, "outcomes", "y")
    arms = read_columns(treatment, "treatment", "treatment")
    if len(arms.columns) != 1:
        raise ValueError(f"treatment must be one column, not {len(arms.columns)}.")
    if not arms.named:
        arms = replace(arms, columns=[replace(arms.columns[0], name="treatment")])
    if schema is not None:
        covariates = align(covariates, schema.encoder.names, schema.encoder.named, "X")
        results = align(results, schema.outcomes, schema.outcomes_named, "outcomes")
    _check_pairing({"X": covariates, "treatment": arms, "outcomes": results})
    if len(results.columns) < 2:
        raise ValueError("outcomes has one column. Pass at least two outcomes to trade off.")
    columns = [*covariates.incomplete, *arms.incomplete, *results.incomplete]
    if missing == "raise":
        _require_complete(columns, 'Fill them in, or pass missing="drop" to leave those rows out.')
    complete = np.ones(len(arms), dtype=bool)
    for column in columns:
        complete &= ~column.missing
    if not complete.any():
        _require_complete(columns, "No row is complete. Drop the emptiest columns.")
        raise ValueError("The data have no rows.")
    if not complete.all():
        covariates, arms, results = (t.take(complete) for t in (covariates, arms, results))
    labels, received = _read_arms(arms.columns[0], schema.arms if schema else None)
    if schema is None:
        signs = np.ones(len(results.columns))
        signs[locate(lower_is_better, results.names, "lower_is_better")] = -1
        encoder = Encoder.learn(covariates)
        schema = Schema(encoder, labels, tuple(results.names), results.named, signs)
    values = np.column_stack([outcome_numbers(column) for column in results.columns])
    cohort = Cohort(schema, schema.encoder.encode(covariates), received, values, complete)
    _check_roles(cohort)
    return cohort


def stratified_folds(arms: Ints, folds: int, stream: np.random.Generator) -> np.ndarray:
    order = stream.permutation(len(arms))
    assigned = np.empty(len(arms), dtype=np.intp)
    assigned[order[np.argsort(arms[order], kind="stable")]] = np.arange(len(arms)) % folds
    return assigned

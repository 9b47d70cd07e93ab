"""Bootstrap draws, and the intervals that they give."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Draws
from fastcomp._choice.intervals import (
    ConstantIntervals,
    SymmetricDraws,
    symmetric,
    upper_quantile,
    weight_ends,
)
from fastcomp._outcomes.basis import Designs
from fastcomp._report.tables import Result, Summary, Table, compose
from fastcomp._runtime.arguments import one_of
from fastcomp._runtime.arrays import Floats, Ints, expit, row_blocks
from fastcomp._runtime.threads import serial_blas


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Result):
    """Draws on the first axis, in the user's units. `rows` are the positions of the patients used.

    `agreement` is, for each of them, the share of draws that recommend what the rule does.
    `value` draws, from refits only, are of the rule's mean utility.
    """

    method: str
    theta: Floats
    beta: Floats
    weights: Floats
    accuracy: Floats
    value: Floats | None
    agreement: Floats
    rows: Ints
    n_dropped: int
    bandwidth: float | None
    notes: tuple[str, ...]
    _fitted: FittedRule
    _draws: Draws

    @classmethod
    def of(cls, method, draws, fitted, rows, n_dropped, notes):
        return cls(
            method,
            *(draws.parameters.get(x) for x in ("theta", "beta", "weights", "accuracy", "value")),
            draws.agreement,
            rows,
            n_dropped,
            draws.bandwidth,
            notes,
            fitted,
            draws,
        )

    @property
    def n_draws(self) -> int:
        return len(self.weights)

    def _estimates(self) -> dict[str, Any]:
        fitted, training = self._fitted, self._fitted.training
        estimates = {"weights": training.weights, "accuracy": training.accuracy}
        if self._draws.value is not None:
            estimates["value"] = self._draws.value
        own = {
            name: each.values for name, each in fitted.choice.coefficients(fitted.schema).items()
        }
        return {**estimates, "theta": fitted.theta, **own}

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """Low and high ends for "weights", "accuracy", "value", "theta" or "beta"."""
        estimate = self._estimates()[one_of("name", name, self._estimates())]
        intervals, scales = self._draws.weight_intervals, self._fitted.policy.scales
        if not isinstance(intervals, ConstantIntervals):
            if name == "weights":
                intervals, scales = SymmetricDraws(estimate, self.weights), np.ones(len(scales))
        if isinstance(intervals, ConstantIntervals):
            ends, own = partial(intervals.ends, level=level), np.eye(len(scales)) / scales
            if name == "weights":
                return tuple(weight_ends(ends, scales))
            if name == "theta":
                return tuple(np.column_stack([ends(a, own[-1]) for a in own[:-1]])[..., None])
            if name == "value" and self._draws.value_parts:
                means, errors = self._draws.value_parts
                means = means * scales
                least, most = means.min(), means.max()
                span = least + (most - least) * expit(
                    ends((means - least) / scales, (most - means) / scales)
                )
                below, above = np.hypot(span - estimate, upper_quantile(np.abs(errors), level))
                return estimate - below, estimate + above
        low, high = symmetric(estimate, getattr(self, name), level)
        return (max(low, 0), min(high, 1)) if name == "accuracy" else (low, high)

    def weight_interval(self, X: Any, level: float = 0.95) -> tuple[Floats, Floats]:
        """Pointwise low and high ends, each (n, K), for the weights of the patients in X."""
        return self._encoded_weight_interval(self._fitted.schema.covariates(X), level)

    @serial_blas()
    def _encoded_weight_interval(self, X: Floats, level: float) -> tuple[Floats, Floats]:
        policy, designs = self._fitted.policy, Designs(X)
        design = designs[policy.utility_basis]
        ends = np.empty((2, len(design), len(policy.scales)))
        if policy.constant:
            ends[:] = np.array(self.interval("weights", level))[:, None]
            return ends[0], ends[1]
        estimate = policy.weights(designs, self._fitted.settings)
        for rows in row_blocks(len(design), 512):
            ends[:, rows] = self._draws.weight_intervals.ends(
                design[rows], estimate[rows], level, policy.scales
            )
        return ends[0], ends[1]

    def _table(self, level: float = 0.95) -> Table:
        fitted = self._fitted
        terms = {
            "weights": fitted.schema.outcomes,
            "accuracy": ["mean"],
            "value": ["mean utility"],
            "theta": fitted.theta_terms,
            **{
                name: each.terms for name, each in fitted.choice.coefficients(fitted.schema).items()
            },
        }
        rows = [
            (name, *row)
            for name, estimate in self._estimates().items()
            for row in zip(
                terms[name],
                *(np.ravel(x).tolist() for x in (estimate, *self.interval(name, level))),
                strict=True,
            )
        ]
        headers = "parameter", "term", "estimate", "low", "high"
        return Table(f"{100 * level:g}% intervals", headers, rows)

    def summary(self, level: float = 0.95) -> Summary:
        """The intervals as a labelled table, with any reason to doubt them."""
        firm = np.mean(self.agreement >= level)
        return compose(
            f"Bootstrap: {self.method}, {self.n_draws:,} draws, {len(self.rows):,} patients",
            [
                self._table(level),
                f"For {firm:.0%} of patients, at least {100 * level:g}% of draws agree with the "
                "recommendation.",
                *(f"Caution: {note}" for note in self.notes),
            ],
        )

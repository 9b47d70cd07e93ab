"""Bootstrap draws, and the intervals that they give."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._basis import Designs
from fastcomp._display import Result, Summary, Table, compose
from fastcomp._fitted import Fitted
from fastcomp._linalg import row_blocks
from fastcomp._model import log_odds, user_weights
from fastcomp._options import one_of
from fastcomp._records import Floats, Ints
from fastcomp._threads import serial_blas
from fastcomp.inference._intervals import Inversion, symmetric, symmetric_weights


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
    _fitted: Fitted
    _value: float
    _weight_draws: Callable[[Floats], Iterator[Floats]]  # from a utility design; standardised
    _inversion: Inversion | None = None

    @property
    def n_draws(self) -> int:
        return len(self.beta)

    def _estimates(self) -> dict[str, Any]:
        fitted = self._fitted
        estimates = {"weights": fitted.weights, "accuracy": fitted.accuracy, "value": self._value}
        if self.value is None:
            del estimates["value"]
        return {**estimates, "theta": fitted.theta, "beta": fitted.beta}

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """Low and high ends for "weights", "accuracy", "value", "theta" or "beta"."""
        estimate = self._estimates()[one_of("name", name, self._estimates())]
        if name == "value" and self._inversion:
            below, above = self._inversion.value_margins(level)
            return estimate - below, estimate + above
        if name in ("weights", "theta") and self._inversion:
            span = self._inversion.span(level)
            span = span if name == "weights" else log_odds(span)
            return span.min(axis=0), span.max(axis=0)
        construct = symmetric_weights if name == "weights" else symmetric
        ends = construct(estimate, getattr(self, name), level)
        low, high = ends.clip(0, 1) if name == "accuracy" else ends
        return low, high

    def weight_interval(self, X: Any, level: float = 0.95) -> tuple[Floats, Floats]:
        """Pointwise low and high ends, each (n, K), for the weights of the patients in X."""
        return self._encoded_weight_interval(self._fitted.schema.covariates(X), level)

    @serial_blas()
    def _encoded_weight_interval(self, X: Floats, level: float) -> tuple[Floats, Floats]:
        model, designs = self._fitted.model, Designs(X)
        design = designs[model.utility_basis]
        ends = np.empty((2, len(design), len(model.scales)))
        if model.constant:
            ends[:] = np.array(self.interval("weights", level))[:, None]
            return ends[0], ends[1]
        estimate = user_weights(model.weights(designs, self._fitted.options), model.scales)
        for rows in row_blocks(len(design), 512):
            draws = user_weights(np.array(list(self._weight_draws(design[rows]))), model.scales)
            ends[:, rows] = symmetric_weights(estimate[rows], draws, level)
        return ends[0], ends[1]

    def _table(self, level: float = 0.95) -> Table:
        fitted = self._fitted
        terms = {
            "weights": fitted.schema.outcomes,
            "accuracy": ["mean"],
            "value": ["mean utility"],
            "theta": fitted.theta_terms,
            "beta": fitted.terms(fitted.model.accuracy_basis.columns),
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

"""Bootstrap draws, and the intervals that they give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fastcomp._choice.certainty import Certainty
from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Coefficients, Draws
from fastcomp._choice.intervals import (
    ConstantIntervals,
    check_level,
    critical_value,
    drawn_ends,
    upper_quantile,
    weight_ends,
)
from fastcomp._choice.patient_intervals import PatientIntervals
from fastcomp._choice.policy import user_theta
from fastcomp._data.encoding import Position, locate_pair
from fastcomp._data.reading import read_covariates
from fastcomp._outcomes.basis import Designs
from fastcomp._outcomes.models import OutcomeModels
from fastcomp._report.summary import estimates
from fastcomp._report.tables import Result, Summary, Table, compose
from fastcomp._report.weights import rate_sentence
from fastcomp._runtime.arguments import one_of
from fastcomp._runtime.arrays import Floats, Ints, expit, row_blocks
from fastcomp._runtime.blas import serial_blas

_RANGES = {"accuracy": (0, 1), "decisiveness": (0, np.inf)}


@dataclass(frozen=True)
class Unpickled:
    """The user's own fitted models, which can hold their patients' rows and so stay behind."""

    models: OutcomeModels | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Unpickled, ()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bootstrap(Result):
    """The result of `bootstrap`. Draws are on the first axis, in the user's units.

    Take intervals from the methods, and not from percentiles of the draws: for weights, those
    would be too narrow when effects are noisy.

    Attributes
    ----------
    method : str
        How the draws were made.
    weights, theta, accuracy : array
        Draws of the rule's attributes of those names.
    beta, habit, decisiveness : array or None
        Likewise, for those that the rule has.
    value : (n_draws,) array or None
        Draws of the mean utility under the rule. The asymptotic method has none.
    agreement : (n,) array
        For each patient, the share of draws that recommend what the rule does.
    rows : (n,) array of int
        The positions of those patients in the data.
    n_dropped : int
        The rows left out for missing values.
    bandwidth : float or None
        The kernel width of the asymptotic method.
    notes : tuple of str
        Reasons to doubt the intervals, the fit's own cautions included.
    """

    method: str
    theta: Floats
    weights: Floats
    accuracy: Floats
    value: Floats | None = None
    beta: Floats | None = None
    habit: Floats | None = None
    decisiveness: Floats | None = None
    agreement: Floats
    rows: Ints
    n_dropped: int
    bandwidth: float | None
    notes: tuple[str, ...]
    _fitted: FittedRule
    _draws: Draws
    _certainty: Certainty | None
    _outcomes: Unpickled
    _optimism: float  # by how much the fitted value may overstate the true one
    _freedom: float

    @property
    def n_draws(self) -> int:
        """The number of draws."""
        return len(self.weights)

    def _widening(self, level: float) -> float:
        """For draws that rest on a few groups, or on unequal weights."""
        if np.isinf(self._freedom):
            return 1.0
        return (
            critical_value(level, self._freedom)
            / critical_value(level)
            * np.sqrt(1 + 1 / self._freedom)
        )

    def _estimates(self) -> dict[str, Coefficients]:
        items = list(estimates(self._fitted).items())
        if self._draws.value is not None:
            items.insert(2, ("value", Coefficients("", ["mean utility"], self._draws.value)))
        return dict(items)

    def _constant_ends(
        self, intervals: ConstantIntervals, name: str, level: float
    ) -> Floats | None:
        ends, scales = partial(intervals.ends, level=level), self._fitted.policy.scales
        if name in ("weights", "standardised weights"):
            return weight_ends(ends, scales if name == "weights" else np.ones(len(scales)))
        if name == "theta":
            *leading, last = np.eye(len(scales)) / scales
            return np.column_stack([ends(own, last) for own in leading])[..., None]
        if name == "value" and self._draws.value_parts:
            # The value is linear in the weights; their error and the outcomes' add in quadrature.
            means, errors = self._draws.value_parts[0] * scales, self._draws.value_parts[1]
            least, most, span = means.min(), means.max(), np.full(2, means[0])
            if most > least:
                span = least + (most - least) * expit(
                    ends((means - least) / scales, (most - means) / scales)
                )
            margins = np.hypot(
                span - self._draws.value,
                upper_quantile(np.abs(errors), level) * self._widening(level),
            )
            return self._draws.value + margins * [-1, 1]
        return None

    def _patient_ends(self, intervals: PatientIntervals, name: str, level: float) -> Floats | None:
        fitted, ones = self._fitted, np.ones(len(self._fitted.policy.scales))
        if name == "weights":
            return intervals.weight_ends(
                fitted.training.weights, intervals.mean_weights, level, ones
            )
        if name == "standardised weights":
            # Medians need not sum to one, so each is set against its own remainder.
            estimate, pairs = (
                np.stack([medians, 1 - medians], axis=-1)
                for medians in (fitted.weight_quartiles[0, 1], intervals.median_weights)
            )
            return intervals.weight_ends(estimate, pairs, level, np.ones(2))[..., 0]
        if name == "theta":
            theta = user_theta(fitted.policy.utility_basis, intervals.theta, fitted.policy.scales)
            return intervals.ends(fitted.theta, theta, level)
        return None

    @serial_blas()
    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """Give a confidence interval for an estimate.

        Parameters
        ----------
        name : str
            One of "weights", "standardised weights", "exchange rates", "theta", "accuracy" and
            "value"; or "beta" for a `CompositeRule`; or "habit" or "decisiveness" for a
            `LogitRule`. With patient-specific weights, "weights" is their mean over patients, and
            the next two are medians.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        low, high : array or float
            The ends, in the estimate's shape. An end that the data do not bound is infinite.
        """
        known, intervals = self._estimates(), self._draws.weight_intervals
        estimate = known[one_of("name", name, known)].values
        level = check_level(self.n_draws, level)
        if name == "exchange rates":
            rates = [
                self.exchange_rate(Position(k), Position(-1), level) for k in range(len(estimate))
            ]
            ends: Floats | None = np.transpose(rates)
        elif isinstance(intervals, ConstantIntervals):
            ends = self._constant_ends(intervals, name, level)
        else:
            ends = self._patient_ends(intervals, name, level)
        if ends is None:
            errors = (getattr(self, name) - estimate) * self._widening(level)
            values = np.concatenate([[estimate], estimate + errors])
            limits = _RANGES.get(name, (-np.inf, np.inf))
            ends = drawn_ends("symmetric", estimate, values, level).clip(*limits)
        if name == "value":
            ends[0] -= self._optimism
        return ends[0], ends[1]

    @serial_blas()
    def exchange_rate(
        self, outcome: str | int, price: str | int, level: float = 0.95
    ) -> tuple[float, float]:
        """Give a confidence interval for how much of one outcome is worth one unit of another.

        Parameters
        ----------
        outcome, price : str or int
            The outcome that is being priced and the one that it is priced in, as for the rule's own
            `exchange_rate`. With patient-specific weights the rate is the median patient's.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        low, high : float
            The ends. Where the data do not bound the rate, they are 0 or infinity.
        """
        fitted, intervals = self._fitted, self._draws.weight_intervals
        k, other = locate_pair(outcome, price, fitted.schema.outcomes)
        scales = fitted.policy.scales
        level, own = check_level(self.n_draws, level), np.eye(len(scales)) / scales
        if isinstance(intervals, ConstantIntervals):
            ends = intervals.ends(own[k], own[other], level)
        else:
            draws = intervals.median_log_ratios[:, k, other] + np.log(scales[other] / scales[k])
            ends = intervals.ends(np.log(fitted.rate_quartiles[1, k, other]), draws, level)
        with np.errstate(over="ignore"):
            return float(np.exp(ends[0])), float(np.exp(ends[1]))

    def weight_interval(self, X: Any, level: float = 0.95) -> tuple[Floats, Floats]:
        """Give a confidence interval for each patient's weights, one patient at a time.

        Parameters
        ----------
        X : array or data frame
            One row for each patient, with the columns that the rule was fitted on.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        low, high : (n, K) array
            The ends, for the outcomes in their own units.
        """
        encoded = read_covariates(X, self._fitted.schema.encoder)
        low, high = self._weight_ends(encoded, level, self._fitted.policy.scales)
        return low, high

    @serial_blas()
    def chance_best(self, X: Any) -> Floats:
        """Say how sure the recommendation is, for any patients.

        It allows for error in the effects and in the weights, and for there being no effect at
        all. Where the data show no effect, the arms have about the same chance.

        Parameters
        ----------
        X : array or data frame
            One row for each patient, with the columns that the rule was fitted on.

        Returns
        -------
        (n, arms) array
            The chance that each arm is the patient's best, in the order of the rule's `arms_`.
        """
        fitted, outcomes = self._fitted, self._outcomes.models or self._fitted.policy.outcomes
        if self._certainty is None:
            raise ValueError('chance_best needs draws of the outcome models. Use method="refit".')
        if not outcomes.parts:
            raise ValueError(
                "chance_best needs your own outcome models, which a pickle of the draws leaves out "
                "because they may hold patients' rows. Run bootstrap again."
            )
        encoded = read_covariates(X, fitted.schema.encoder)
        chances = np.empty((len(encoded), len(fitted.schema.arms)))
        for rows in row_blocks(len(encoded)):
            designs = Designs(encoded[rows])
            means, weights = (
                outcomes.means(designs),
                fitted.policy.weights(designs, fitted.settings),
            )
            chances[rows] = self._certainty.chances(
                designs.X, means, weights, self._drawn_weights(designs.X)
            )
        return chances

    def _drawn_weights(self, X: Floats) -> Iterator[Floats]:
        """(n, K) for each draw, standardised."""
        policy = self._fitted.policy
        covariates = X[:, list(policy.utility_basis.columns)]
        for mean, theta in zip(self.weights, self.theta, strict=True):
            weights = np.broadcast_to(mean, (len(X), len(mean)))
            if not policy.constant:
                scores = np.pad(theta[:, 0] + covariates @ theta[:, 1:].T, ((0, 0), (0, 1)))
                weights = np.exp(scores - scores.max(axis=1, keepdims=True))
            yield weights * policy.scales / (weights @ policy.scales)[:, None]

    @serial_blas()
    def _weight_ends(self, X: Floats, level: float, scales: Floats) -> Floats:
        """(2, n, K), for outcomes with these standard deviations."""
        policy, designs, intervals = self._fitted.policy, Designs(X), self._draws.weight_intervals
        level = check_level(self.n_draws, level)
        if isinstance(intervals, ConstantIntervals):
            return np.repeat(
                weight_ends(partial(intervals.ends, level=level), scales)[:, None], len(X), 1
            )
        estimate = policy.weights(designs, self._fitted.settings)
        return intervals.patient_ends(designs[policy.utility_basis], estimate, level, scales)

    def _table(self, level: float = 0.95) -> Table:
        rows = []
        for name, (_, terms, values, fixed) in self._estimates().items():
            columns = (np.ravel(x).tolist() for x in (values, *self.interval(name, level)))
            rows += [(name, *row) for row in zip(terms, *columns, strict=True)][fixed:]
        headers = "parameter", "term", "estimate", "low", "high"
        return Table(f"{100 * level:g}% intervals", headers, rows)

    def summary(self, level: float = 0.95) -> Summary:
        """Describe the exchange rates and every interval, with any reason to doubt them.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        str
            Text, which a notebook shows as tables.
        """
        table, fitted = self._table(level), self._fitted
        rates = [row[3:] for row in table.rows if row[0] == "exchange rates"]
        # With constant weights, theta only repeats the exchange rates.
        hidden = {"exchange rates", *["theta"] * fitted.policy.constant}
        rows = sorted(
            (row for row in table.rows if row[0] not in hidden),
            key=lambda row: row[0] != "standardised weights",
        )
        title = (
            f"{table.title}. Standardised weights are for outcomes in standard deviations, and "
            "weights for their own units. Accuracy is the chance of getting the recommended arm."
        )
        return compose(
            f"Bootstrap: {self.method}, {self.n_draws:,} draws, {len(self.rows):,} patients",
            [
                " ".join(
                    rate_sentence(fitted, k, (low, high), level)
                    for k, (low, high) in enumerate(rates)
                ),
                *(f"Caution: {note}" for note in self.notes),
                replace(table, title=title, rows=rows),
                f"For {np.mean(self.agreement >= level):.0%} of patients, at least "
                f"{100 * level:g}% of draws agree with the recommendation.",
            ],
        )

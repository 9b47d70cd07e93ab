"""The result of `bootstrap`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastcomp._checks.withholding import masked, unless_withheld
from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Coefficients
from fastcomp._choice.intervals import check_level, draws_needed
from fastcomp._data.encoding import locate_pair
from fastcomp._data.patients import read_covariates
from fastcomp._policy.policy import Policy
from fastcomp._report.blocks import Document, Table
from fastcomp._report.bootstrap import interval_blocks
from fastcomp._report.result import Result, Summary
from fastcomp._report.rule import estimates
from fastcomp._runtime.arguments import one_of
from fastcomp._runtime.arrays import Floats, Ints, row_blocks
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import Finding, warn
from fastcomp._runtime.evidence import CONFIDENCE
from fastcomp.inference._bootstrap.chance_best import share_best
from fastcomp.inference._bootstrap.intervals import Intervals


@dataclass(frozen=True)
class NotPickled:
    """A policy that a pickle leaves behind, for the user's own models can hold patients' rows."""

    policy: Policy | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return NotPickled, ()


def _withheld_ends(ends: Floats, limits: tuple[float, float], reason: Finding | None) -> Floats:
    """Withhold intervals, but for those that are the whole range, which are true in any case."""
    return masked(ends, reason, (ends[0] != limits[0]) | (ends[1] != limits[1]))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bootstrap(Result):
    """The result of `bootstrap`. Draws are on the first axis, in the user's units.

    Take intervals from the methods, and not from percentiles of the draws: for weights, those
    would be too narrow when effects are noisy. The draws of a figure that is withheld are NaN.

    Attributes
    ----------
    method : str
        How the draws were made.
    weights, theta, accuracy : array
        Draws of the rule's attributes of those names.
    beta, habit, decisiveness : array or None
        Likewise, for those that the rule has.
    value : (n_draws,) array or None
        Draws of the mean utility under the rule, on the scale of any stated weights. The asymptotic
        method has none.
    agreement : (n,) array
        For each patient, the share of draws that recommend what the rule does.
    rows : (n,) array of int
        The positions of those patients in the data.
    n_dropped : int
        The rows left out for missing values.
    bandwidth : float or None
        The kernel width of the asymptotic method.
    findings : tuple
        Reasons to doubt the intervals, the fit's included. Each has a `code` and a `message`.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(1000).data
    >>> draws = fc.bootstrap(fc.LogitRule().fit(*data), *data, n_draws=99)
    >>> draws.weights.shape
    (99, 2)
    >>> low, high = draws.exchange_rate(0, 1)
    """

    method: str
    # The choice model's draws fill these, and add an attribute for any other parameter that it has.
    theta: Floats = field(init=False)
    weights: Floats = field(init=False)
    accuracy: Floats = field(init=False)
    value: Floats | None = field(init=False, default=None)
    beta: Floats | None = field(init=False, default=None)
    habit: Floats | None = field(init=False, default=None)
    decisiveness: Floats | None = field(init=False, default=None)
    agreement: Floats
    rows: Ints
    n_dropped: int
    bandwidth: float | None
    findings: tuple[Finding, ...]
    _noisy: Finding | None  # why the choice model's own coefficients have no intervals
    _intervals: Intervals
    _whole_policy: NotPickled
    _seed: int

    def __post_init__(self) -> None:
        for name, draws in self._intervals.draws.parameters.items():
            vars(self)[name] = masked(draws, self._why_withheld(name))

    def _why_withheld(self, name: str) -> Finding | None:
        is_coefficient = name in self._fitted.choice.coefficients(self._fitted.schema)
        return self._fitted.withheld or (self._noisy if is_coefficient else None)

    @property
    def notes(self) -> tuple[str, ...]:
        """The findings as text."""
        return tuple(finding.message for finding in self.findings)

    @property
    def n_draws(self) -> int:
        """The number of draws."""
        return len(self.weights)

    @property
    def _fitted(self) -> FittedRule:
        return self._intervals.fitted

    def _estimates(self) -> dict[str, Coefficients]:
        """Return everything that has an interval, by name, in the order of the table."""
        named = list(estimates(self._fitted).items())
        value = self._intervals.draws.value
        if value is not None:
            named.insert(2, ("value", Coefficients("", ["mean utility"], value)))
        return dict(named)

    @serial_blas()
    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """Give a confidence interval for an estimate.

        `bootstrap` says which method each interval uses, and gives its source.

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
            The ends, in the estimate's shape. An end that the data do not bound is infinite. Both
            are NaN if the interval is withheld.
        """
        known = self._estimates()
        estimate = known[one_of("name", name, known)]
        ends = self._intervals.of(name, estimate, check_level(self.n_draws, level))
        low, high = _withheld_ends(ends, estimate.limits, self._why_withheld(name))
        return low, high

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
            The ends. Where the data do not bound the rate, they are 0 or infinity. Otherwise they
            are NaN if the weights are withheld.
        """
        pair = locate_pair(outcome, price, self._fitted.schema.outcomes)
        ends = self._intervals.exchange_rate(*pair, check_level(self.n_draws, level))
        low, high = _withheld_ends(ends, (0, np.inf), self._fitted.withheld)
        return float(low), float(high)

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
        """Give the share of the draws in which each arm is a patient's best.

        Each draw has its own effects and weights, so the share allows for the error in both. It
        says how sure the data are of which arm is better, and nothing of how much better. Like a
        one-sided p-value, it is spread evenly from 0 to 1 where two arms truly do not differ, so
        some patients then get a high chance by luck. Use `evaluate` to ask whether the rule helps.

        Parameters
        ----------
        X : array or data frame
            One row for each patient, with the columns that the rule was fitted on.

        Returns
        -------
        (n, arms) array
            The chance that each arm is the patient's best, in the order of the rule's `arms_`.
            It is NaN if the weights are withheld.

        Notes
        -----
        For `LogitRule` with the pooled model this is a posterior probability. Otherwise it is a
        bootstrap probability [1]_. Arms that tie on every outcome share a draw. At most the first
        1,000 draws are counted. A draw of your own outcome model is approximated by a line in the
        covariates, plus noise for what that line misses. That is rough for a model with steps, such
        as a tree.

        References
        ----------
        .. [1] Efron and Tibshirani (1998). The problem of regions. Annals of Statistics 26.
        """
        draws = self._intervals.draws
        policy = self._whole_policy.policy or self._fitted.policy
        if draws.means is None:
            raise ValueError('chance_best needs draws of the outcome models. Use method="refit".')
        if not policy.outcomes.parts:
            raise ValueError(
                "chance_best needs your own outcome models, which a pickle of the draws leaves out "
                "because they may hold patients' rows. Run bootstrap again."
            )
        if self.n_draws < (needed := draws_needed(CONFIDENCE)):
            message = (
                f"With {self.n_draws} draws, chance_best is too coarse, and is often 0 or 1 by "
                f"luck. Use at least {needed}, and several hundred for figures to report."
            )
            warn(Finding("few_draws", message))
        encoded = read_covariates(X, self._fitted.schema.encoder)
        replace(self._fitted, policy=policy).designs(encoded)  # for its checks
        shares = np.empty((len(encoded), len(self._fitted.schema.arms)))
        for rows in row_blocks(len(encoded)):
            shares[rows] = share_best(policy, draws, draws.means, encoded[rows], self._seed)
        return unless_withheld(shares, self._fitted.withheld)

    @serial_blas()
    def _weight_ends(self, X: Floats, level: float, scales: Floats) -> Floats:
        """Return the ends (2, n, K) for encoded patients, and outcomes on these scales."""
        ends = self._intervals.each_patients_weights(X, check_level(self.n_draws, level), scales)
        return _withheld_ends(ends, (0, 1), self._fitted.withheld)

    def _table(self, level: float = CONFIDENCE) -> Table:
        rows = []
        for name, estimate in self._estimates().items():
            low, high = self.interval(name, level)
            columns = [np.ravel(each).tolist() for each in (estimate.values, low, high)]
            own = [(name, *row) for row in zip(estimate.terms, *columns, strict=True)]
            rows += own[estimate.fixed :]
        headers = "parameter", "term", "estimate", "low", "high"
        table = Table(f"{100 * level:g}% intervals", headers, rows)
        table = table.withholding(self._fitted.withheld, ["estimate"])
        return table.withholding(self._noisy, ["low", "high"], lambda row: np.isnan(row["low"]))

    def _document(self, level: float = CONFIDENCE) -> Document:
        title = f"Bootstrap: {self.method}, {self.n_draws:,} draws, {len(self.rows):,} patients"
        drawn = self.weights, self.agreement
        return Document(
            title, interval_blocks(self._fitted, self._table(level), level, *drawn, self.findings)
        )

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
        return Summary.of(self._document(level))

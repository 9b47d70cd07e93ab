"""The result of `evaluate`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._choice.intervals import critical_value
from fastcomp._report.tables import Result, Summary, Table, TableResult, compose
from fastcomp._runtime.arguments import one_of
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.cautions import readable

ESTIMATORS = {"dr": "doubly robust", "ipw": "inverse-probability-weighted"}


def _with_error(estimate: float, error: float) -> str:
    """Both to the place of the error's second figure."""
    if not 1e-6 < error < np.inf:
        return f"{estimate:.4g} ({error:.2g})"
    places = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{estimate:,.{places}f} ({error:,.{places}f})"


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Result):
    """The result of `evaluate`. Arrays have a row for each policy.

    Attributes
    ----------
    method : str
        The estimator, "dr" or "ipw".
    policies : tuple of str
        The learned rule, each outcome alone, each arm for everyone, and standard care.
    outcome_names : tuple of str
        The outcomes.
    outcomes, outcomes_se : (policies, K) array
        Each outcome's mean, in its own units and direction, and its standard error.
    value, value_se : (policies,) array
        The mean composite under the rule's weights, of which more is better.
    gain, gain_se : (policies,) array
        That value less standard care's.
    gain_percent : (policies,) array
        The gain as a percentage. It is NaN unless all the composite's terms have one sign.
    tradeoff : table
        The mean outcomes of the best rule at each of a range of constant weights, held out and
        with standard errors. Print it, or call its `to_frame`.
    effects : table
        Each arm's average effect on each outcome against the first arm, with a 95% interval.
    balance : table
        The standardised difference in each covariate between each pair of arms, before and after
        weighting by the propensities.
    n_repeats : int
        How many times the cross-fitting was repeated.
    influential_rows : array of int
        The positions of any patients who dominate an estimate of the learned rule, or an effect.
    n_clipped, n_dropped : int
        The patients whose propensities were clipped in an average repeat, and the rows left out
        for missing values.
    notes : tuple of str
        How the estimates were made, and reasons to doubt them.
    """

    method: str
    policies: tuple[str, ...]
    outcome_names: tuple[str, ...]
    outcomes: Floats
    outcomes_se: Floats
    value: Floats
    value_se: Floats
    gain: Floats
    gain_se: Floats
    gain_percent: Floats
    tradeoff: TableResult
    effects: TableResult
    balance: TableResult
    n_repeats: int
    influential_rows: Ints
    n_clipped: int
    n_dropped: int
    notes: tuple[str, ...]
    _signs: Floats
    _weights: Floats | None  # in the user's units, if they are constant
    _limits: Floats  # (2, K): each outcome's least and greatest value
    _curve: Floats  # (3, points, K): standardised weights, mean outcomes and their errors
    _freedom: float

    def interval(self, name: str = "value", level: float = 0.95) -> tuple[Floats, Floats]:
        """Give confidence intervals for every policy.

        Parameters
        ----------
        name : {"value", "gain", "outcomes"}, default "value"
            The estimates to give them for.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        low, high : array
            The ends. Those of an outcome stay within the range of its observed values.
        """
        estimate = getattr(self, one_of("name", name, ("value", "gain", "outcomes")))
        half = critical_value(level, self._freedom) * getattr(self, f"{name}_se")
        ends = np.array([estimate - half, estimate + half])
        low, high = ends.clip(*self._limits) if name == "outcomes" else ends
        return low, high

    def _table(self) -> Table:
        composite = "value", "value_se", "gain", "gain_se", "gain_percent"
        headers, columns = ["policy"], [list(self.policies)]
        for k, name in enumerate(self.outcome_names):
            taken = {"policy", *composite, *headers} & {name, f"{name}_se"}
            headers += [f"outcome {k}: {name}" if taken else name]
            headers += [f"{headers[-1]}_se"]
            columns += [self.outcomes[:, k].tolist(), self.outcomes_se[:, k].tolist()]
        columns += [getattr(self, name).tolist() for name in composite]
        return Table("", [*headers, *composite], list(zip(*columns, strict=True)))

    def summary(self) -> Summary:
        headers = [
            f"{name} ({'higher' if sign > 0 else 'lower'} is better)"
            for name, sign in zip(self.outcome_names, self._signs, strict=True)
        ]
        estimates = np.column_stack([self.outcomes, self.value, self.gain])
        errors = np.column_stack([self.outcomes_se, self.value_se, self.gain_se])
        rows = [
            (policy, *(_with_error(x, se) for x, se in zip(row, error, strict=True)), percent)
            for policy, row, error, percent in zip(
                self.policies, estimates, errors, self.gain_percent.round(1), strict=True
            )
        ]
        shown = len(rows[0]) - np.isnan(self.gain_percent).all()
        table = Table(
            "Means under each policy, with standard errors. The composite is the weighted sum of "
            "the outcomes, and the gain is over standard care.",
            ["policy", *headers, "composite", "gain", "gain %"][:shown],
            [row[:shown] for row in rows],
        )
        low, high = (end[0] for end in self.interval("gain"))
        verdict = "cannot be told apart from"
        if low > 0 or high < 0:
            verdict = "does better than" if low > 0 else "does worse than"
        lead = (
            f"The learned rule {verdict} standard care: its gain is {self.gain[0]:.3g} "
            f"(95% interval: {low:.3g} to {high:.3g})."
        )
        if self._weights is not None:
            amounts = (
                f"{readable(self.gain[0] / w)} ({readable(low / w)} to {readable(high / w)}) in "
                f"{name}"
                for name, w in zip(self.outcome_names, self._weights, strict=True)
                if w > 0
            )
            lead += f" For each patient, that is worth a benefit of {', or '.join(amounts)}."
        before, after = np.abs([row[2:] for row in self.balance._table().rows] or [(0, 0)]).max(
            axis=0
        )
        balance = (
            f"The largest standardised difference in a covariate between arms is {before:.2f} "
            f"before weighting and {after:.2f} after. The balance attribute lists them all."
        )
        if after > 0.25:
            balance += (
                " Above 0.25, the arms are not alike, and these values lean on the outcome models."
            )
        parts: list[Table | str] = [
            lead,
            *self.notes[1:],
            table,
            self.effects._table(),
            balance,
            self.notes[0],
        ]
        return compose(f"Held-out value: {ESTIMATORS[self.method]}", parts)

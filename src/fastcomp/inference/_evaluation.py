"""The result of `evaluate`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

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


def _with_ends(estimate: float, low: float, high: float) -> str:
    return f"{estimate:.3g} (95% interval: {low:.3g} to {high:.3g})"


def _verdict(low: float, high: float) -> str:
    if low > 0:
        return "does better than"
    return "does worse than" if high < 0 else "cannot be told apart from"


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Result):
    """The result of `evaluate`. Arrays have a row for each policy.

    Attributes
    ----------
    method : str
        The estimator, "dr" or "ipw".
    policies : tuple of str
        The learned rule, each outcome alone, each arm for everyone, those in `compare`, and
        standard care.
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
        Each arm's average effect on each outcome against every earlier arm, with a 95% interval.
    balance : table
        The standardised difference in each covariate between each pair of arms, before and after
        weighting by the propensities.
    sensitivity : table
        For the gain and each effect, the share of the residual variation of both arm and outcome
        that a hidden confounder must explain to erase it, or to bring its interval to zero. Beside
        those is the strongest measured covariate, on the same scale.
    scores : (n, arms, K) array
        Each patient's doubly robust score for each outcome under each arm, in its own units and
        direction. Their mean over any fixed group of patients estimates that group's mean.
    rows : (n,) array of int
        The positions of those patients in the data.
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
    sensitivity: TableResult
    scores: Floats
    rows: Ints
    n_repeats: int
    influential_rows: Ints
    n_clipped: int
    n_dropped: int
    notes: tuple[str, ...]
    _signs: Floats
    _arms: tuple[Any, ...]
    _spreads: Floats  # the outcomes' standard deviations
    _weights: Floats | None  # in the user's units, if they are constant
    _limits: Floats  # (2, K): each outcome's least and greatest value
    _curve: Floats  # (3, points, K): standardised weights, mean outcomes and their errors
    _paired_se: Floats  # (policies, policies): of the differences in value
    _overlap: Floats  # (arms, 2, bins): each arm's chances, for those who received it and the rest
    _randomised: bool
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

    def difference(
        self, first: str, second: str, level: float = 0.95
    ) -> tuple[float, float, float]:
        """Estimate how much better one policy is than another, for the same patients.

        Parameters
        ----------
        first, second : str
            Names from `policies`.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        estimate, low, high : float
            The first's value less the second's, and its interval.
        """
        one, other = (
            self.policies.index(one_of("The policy", x, self.policies)) for x in (first, second)
        )
        estimate = float(self.value[one] - self.value[other])
        half = float(critical_value(level, self._freedom) * self._paired_se[one, other])
        return estimate, estimate - half, estimate + half

    def _against_care(self) -> str:
        gain, low, high = self.difference(self.policies[0], "standard care")
        care = (
            "the allocation in these data (standard care)" if self._randomised else "standard care"
        )
        text = f"The learned rule {_verdict(low, high)} {care}: "
        text += f"its gain is {_with_ends(gain, low, high)}."
        if self._weights is not None:
            amounts = (
                f"{readable(gain / w)} ({readable(low / w)} to {readable(high / w)}) in {name}"
                for name, w in zip(self.outcome_names, self._weights, strict=True)
                if w > 0
            )
            text += f" For each patient, that is worth a benefit of {', or '.join(amounts)}."
        return text

    def _against_best_arm(self, policy: str) -> str:
        """To beat the best arm is to beat each, so the low end needs no allowance. To fall short
        of it is to fall short of any, so the high end has Bonferroni's."""
        singles = self.policies[1 + len(self.outcome_names) :][: len(self._arms)]
        gaps, lows, _ = np.transpose([self.difference(policy, single) for single in singles])
        highs = [self.difference(policy, single, 1 - 0.05 / len(singles))[2] for single in singles]
        arm, low, high = self._arms[int(gaps.argmin())], lows.min(), min(highs)
        if low == high == 0:
            return f"gives everyone {arm!r}, which is the best single arm here."
        return (
            f"{_verdict(low, high)} the best single arm, which here is {arm!r}: the difference is "
            f"{_with_ends(gaps.min(), low, high)}, allowing for that arm having been picked."
        )

    def _verdicts(self) -> list[str]:
        paragraphs = [f"{self._against_care()} It {self._against_best_arm(self.policies[0])}"]
        for name in self.policies[1 + len(self.outcome_names) + len(self._arms) : -1]:
            care, rule = (self.difference(name, x) for x in ("standard care", self.policies[0]))
            against_rule = "gives each patient the same arm as the learned rule does"
            if any(rule):
                against_rule = f"{_verdict(*rule[1:])} the learned rule, "
                against_rule += f"with a difference of {_with_ends(*rule)}"
            paragraphs.append(
                f"The policy {name!r} {_verdict(*care[1:])} standard care, with a gain of "
                f"{_with_ends(*care)}. It {against_rule}. It {self._against_best_arm(name)}"
            )
        return paragraphs

    def _sensitivity_sentence(self) -> str:
        if self._randomised:
            return (
                "If the arms were randomised with the chances given, no hidden confounder can bias "
                "these figures."
            )
        erase, reach, name, strength = self.sensitivity._table().rows[0][3:7]
        text = (
            f"To erase the learned rule's {'gain' if self.gain[0] >= 0 else 'loss'}, a hidden "
            f"confounder would have to explain {erase:.1%} of the residual variation of both arm "
            "and outcome"
        )
        text += f" ({reach:.1%} to bring its interval to zero)" if reach > 0 else ""
        return text + (
            f"; the strongest measured covariate, {name!r}, counts as {strength:.1%}."
            if name
            else "."
        )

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
            *self._verdicts(),
            self._sensitivity_sentence(),
            *self.notes[1:],
            table,
            self.effects._table(),
            balance,
            self.notes[0],
        ]
        return compose(f"Held-out value: {ESTIMATORS[self.method]}", parts)

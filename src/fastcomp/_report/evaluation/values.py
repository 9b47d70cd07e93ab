"""Each policy's figures as the user gets them, and what a summary or a plot says beyond those."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastcomp._data.encoding import locate
from fastcomp._policy.limit import Bound
from fastcomp._report.blocks import Block, Table
from fastcomp._runtime.arguments import one_of
from fastcomp._runtime.arrays import Floats, without_noise
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.evidence import margins

LEARNED_RULE = "learned rule"
STANDARD_CARE = "standard care"
GAIN = "composite", f"{LEARNED_RULE} against {STANDARD_CARE}"  # its outcome and arms, in a table


class Ranking(NamedTuple):
    """The last fifth's gain less the first's, for one pair of arms."""

    arms: str
    predicted: float
    observed: float
    error: float
    pvalue: float  # NaN if the fifths cannot be compared


class Pricing(NamedTuple):
    """What an exchange rate means: one outcome's weight, while the others keep theirs."""

    outcome: int
    others: Floats  # (K,): in the user's units, with zero for that outcome
    own_rate: float | None  # the rule's, if it has one that is not withheld
    stated_rate: float | None  # the same, if the user stated it

    def weights(self, rate: float) -> Floats:
        return np.where(np.arange(len(self.others)) == self.outcome, rate, self.others)


class Benefits(NamedTuple):
    """Net benefits (rates, policies) of each rate's rule, each arm, and the compared policies."""

    rates: Floats
    compared: tuple[str, ...]
    values: Floats
    errors: Floats
    skewness: Floats


class Frontier(NamedTuple):
    """The means (points, K) of the best rule under some weights, which are in the user's units."""

    weights: Floats
    means: Floats
    errors: Floats
    skewness: Floats


class Context(NamedTuple):
    """What is known of an evaluation besides its public figures. It has no patient's values."""

    arms: tuple[Any, ...]
    signs: Floats
    stds: Floats  # (K + 1,): of the outcomes and the composite
    scales: Floats  # (K,): what standardises the outcomes for the trade-off's weights
    limits: Floats  # (2, K): each outcome's floor and ceiling
    weights: Floats | None  # in the user's units, if they are constant and are not withheld
    mean_weights: Floats | None  # over the patients, whether or not they are constant
    has_units: bool  # they were stated or are prices, and so do not merely sum to one
    dof: float
    withheld: Finding | None  # why the composite and the learned rule's figures are NaN
    no_overlap: Finding | None  # why every figure is extrapolated
    of_fit: tuple[Finding, ...]  # all that the rule's own summary has
    among: str  # words for the population, unless it is everyone
    who: str  # a paragraph that describes it
    how: str  # one on how the estimates were made
    barred: str  # one on the contraindications
    stand_ins: str  # a sentence on those who received a barred arm
    unseen: tuple[Block, ...]  # on the outcomes that are censored or missing
    has_lost: bool  # some outcomes are, or some rows were dropped
    is_external: bool  # the rule was fitted to other patients
    randomised: bool
    benchmark_named: bool
    rankings: tuple[Ranking, ...]
    trees: dict[str, bool]  # whether each tree in `compare`, as printed, keeps any limit
    bound: Bound | None  # of the rule's limit
    limit: str  # the same in words
    pricing: Pricing
    rates_named: bool  # by the user
    benefits: Benefits
    frontier: Frontier
    overlap: Floats  # (arms, 2, bins): each arm's chances, for those who received it and the rest


@dataclass(frozen=True, repr=False, eq=False)
class PolicyValues:
    """The part of an `Evaluation` that has a row for each policy."""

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
    _paired_se: Floats  # (policies, policies, K + 1): of the differences between them
    _skewness: Floats  # (policies, K + 1): of the estimates
    _paired_skewness: Floats
    _context: Context

    def interval(self, name: str = "value", level: float = 0.95) -> tuple[Floats, Floats]:
        """Give confidence intervals for every policy.

        Each is a Wald interval: the estimate, give or take its standard error times a quantile of
        the normal, or of Student's t with groups or sample weights. If the estimate is skewed, it
        reaches further towards the longer tail. `evaluate` gives the formulas and their sources.

        Parameters
        ----------
        name : {"value", "gain", "outcomes"}, default "value"
            The estimates to give them for.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        low, high : array
            The ends. Those of an outcome stay within any floor or ceiling that its values have.
        """
        estimate = getattr(self, one_of("name", name, ("value", "gain", "outcomes")))
        skewness = {
            "value": self._skewness[:, -1],
            "gain": self._paired_skewness[:, -1, -1],
            "outcomes": self._skewness[:, :-1],
        }
        error = getattr(self, f"{name}_se")
        below, above = margins(level, self._context.dof, error, skewness[name])
        low, high = estimate - below, estimate + above
        if name == "outcomes":
            return low.clip(*self._context.limits), high.clip(*self._context.limits)
        return low, high

    def difference(
        self, first: str, second: str, level: float = 0.95, *, outcome: str | int | None = None
    ) -> tuple[float, float, float]:
        """Estimate how much better one policy is than another, for the same patients.

        The interval is like `interval`'s, for the paired differences in the two policies' scores.
        `evaluate` gives the formulas and their sources. It is wider than it need be between two
        policies that are both relearned in each fold, such as the rule and its tree.

        Parameters
        ----------
        first, second : str
            Names from `policies`.
        level : float, default 0.95
            The confidence level.
        outcome : str or int, optional
            The name or position of one outcome, to have its difference in place of the composite's.

        Returns
        -------
        estimate, low, high : float
            The first's value less the second's, and its interval. For one outcome it is the
            difference in that outcome's mean, in its own units and direction. All are NaN if they
            rest on weights that are withheld.
        """
        row = self.policies.index(one_of("The policy", first, self.policies))
        column = self.policies.index(one_of("The policy", second, self.policies))
        quantity = -1
        if outcome is not None:
            (quantity,) = locate([outcome], self.outcome_names, "outcome")
        estimate, *spread = map(float, self._paired(row, column, quantity))
        below, above = margins(level, self._context.dof, *spread)
        return estimate, estimate - float(below), estimate + float(above)

    def _paired(self, row: int, columns: int | slice, quantity: int) -> tuple[Any, Any, Any]:
        """Return one policy's mean less others', with their standard errors and skewness."""
        means = np.column_stack([self.outcomes, self.value])[:, quantity]
        gaps = without_noise(means[row] - means[columns], self._context.stds[quantity])
        at = row, columns, quantity
        return gaps, self._paired_se[at], self._paired_skewness[at]

    def _table(self) -> Table:
        of_composite = "value", "value_se", "gain", "gain_se", "gain_percent"
        headers = ["policy"]
        columns = [list(self.policies)]
        for k, name in enumerate(self.outcome_names):
            if {*headers, *of_composite} & {name, f"{name}_se"}:
                name = f"outcome {k}: {name}"
            headers += [name, f"{name}_se"]
            columns += [self.outcomes[:, k].tolist(), self.outcomes_se[:, k].tolist()]
        columns += [getattr(self, name).tolist() for name in of_composite]
        table = Table("", [*headers, *of_composite], list(zip(*columns, strict=True)))
        return table.withholding(self._context.withheld, of_composite)


def context_of(value: PolicyValues) -> Context:
    return value._context

"""The result of `evaluate`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from fastcomp._data.encoding import locate_pair
from fastcomp._report.blocks import Document
from fastcomp._report.evaluation.summary import Tables, describe_evaluation
from fastcomp._report.evaluation.tradeoff import printed_cost_effectiveness
from fastcomp._report.evaluation.values import PolicyValues
from fastcomp._report.result import Result, TableResult
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.cautions import Finding
from fastcomp.inference._evaluate.cost_effectiveness import Spread, cost_effectiveness_table


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(PolicyValues, Result):
    """The result of `evaluate` or `validate`. Arrays have a row for each policy.

    Every estimate is for the patients in `population`, who by default are everyone unless overlap
    fails. The attributes with a row for each patient belong with the data, and are not for sharing.
    If the rule's weights are withheld, every figure that rests on them is NaN.

    Attributes
    ----------
    method : str
        The estimator, "dr" or "ipw".
    policies : tuple of str
        The learned rule, each outcome alone, each arm for all who may have it, those in `compare`,
        and standard care.
    outcome_names : tuple of str
        The outcomes.
    outcomes, outcomes_se : (policies, K) array
        Each outcome's mean, in its own units and direction, and its standard error.
    value, value_se : (policies,) array
        The mean composite under the rule's weights, of which more is better. Stated weights keep
        their scale, and others sum to one.
    gain, gain_se : (policies,) array
        That value less standard care's.
    gain_percent : (policies,) array
        The gain as a percentage. It is NaN unless all the composite's terms have one sign.
    tradeoff : table
        The best rule at each `exchange rate`, relearned in each fold: its mean outcomes, the share
        that it gives each arm, its `net benefit` over standard care from `low` to `high`, and its
        `lead` over the best single arm. `acceptability` is the confidence that the net benefit is
        positive. Print it, or call its `to_frame`.
    effects : table
        Each arm's average effect on each outcome against every earlier arm, with a 95% interval.
        An outcome with two values also has the ratio of the arms' risks of the rarer value, which
        is in `ratio of`. With contraindications, an effect is for those who could have had both.
    by_risk : table
        Each arm's effects against the reference arm, in fifths of each outcome's predicted value
        under that arm. Beside each estimate is what the outcome model predicted.
    subgroups : table or None
        Those effects and the learned rule's gain in each subgroup, if any were asked for. The
        p-value tests that a covariate's subgroups have the same, among those with overlap.
    calibration : table
        For each two arms, the patients in fifths by their predicted gain in the composite, with
        that prediction beside the estimate of their real gain. The p-value is one-sided, and tests
        that the last fifth gains no more than the first.
    balance : table
        The standardised difference in each covariate between each pair of arms, before and after
        weighting by the propensities. It uses recorded values only, and gaps have their own rows.
    sensitivity : table
        For the gain and each effect, the share of the residual variation of both arm and outcome
        that an unmeasured confounder must explain to erase it, or to bring its interval to zero.
        Beside those is the strongest measured covariate, or those in `benchmark`, on the same
        scale. Its shares are those that an equally strong unmeasured one would explain.
    scores : (n, arms, K) array
        Each patient's doubly robust score for each outcome under each arm, in its own units and
        direction. Their mean over any fixed group of patients estimates that group's mean, if the
        covariates define the group and it has overlap. A barred arm's score is NaN.
    propensities : (n, arms) array
        Each patient's chance of each arm: cross-fitted, averaged over the repeats, and not clipped.
    population : (n,) array of bool
        Whether each patient is one of those whom the estimates are for.
    rows : (n,) array of int
        The positions in the data of the n patients who were kept, whether in `population` or not.
    n_repeats : int
        How many times the cross-fitting was repeated.
    influential_rows : array of int
        The positions of any patients who dominate an estimate of the learned rule, or an effect.
    n_clipped, n_dropped : int
        The patients whose propensities were clipped in an average repeat, and the rows left out
        for missing values. If `population` names an arm received, that arm's are not counted.
    findings : tuple
        Reasons to doubt the estimates, the fit's included. Each has a `code` and a `message`.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(1000).data
    >>> value = fc.evaluate(fc.LogitRule().fit(*data), *data)
    >>> value.policies[0], value.policies[-1]
    ('learned rule', 'standard care')
    >>> low, high = value.interval("gain")
    """

    tradeoff: TableResult
    effects: TableResult
    by_risk: TableResult
    subgroups: TableResult | None
    calibration: TableResult
    balance: TableResult
    sensitivity: TableResult
    scores: Floats
    propensities: Floats
    population: Bools
    rows: Ints
    n_repeats: int
    influential_rows: Ints
    n_clipped: int
    n_dropped: int
    findings: tuple[Finding, ...]
    _spreads: Sequence[Spread]  # of each policy's increments

    @property
    def notes(self) -> tuple[str, ...]:
        """How the estimates were made, and then the findings as text."""
        return self._context.how, *(f"Caution: {finding.message}" for finding in self.findings)

    def cost_effectiveness(
        self, effect: str | int, cost: str | int, level: float = 0.95
    ) -> TableResult:
        """Give each policy's incremental cost-effectiveness ratio (ICER) against standard care.

        Parameters
        ----------
        effect, cost : str or int
            The names or positions of two outcomes.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        table
            Print it, or call its `to_frame`. `effect` and `cost` are the increments, in their own
            units and direction. `icer` is the cost of making the effect one unit better, from `low`
            to `high`. Those are infinite if the change in the effect is not significant, and the
            data then rule out only the ratios from `excluded low` to `excluded high`, if any.
            `dominance` is against standard care. `dominated by` names a policy, or a mix of two,
            that is as good on both outcomes and better on one. Both go by the estimates alone.

        Notes
        -----
        The interval is Fieller's [1]_: the exchange rates at which the policy's net benefit [2]_
        does not differ significantly from zero, allowing for its skewness. A negative ratio cannot
        say which policy is better, so read it with `dominance`.

        References
        ----------
        .. [1] Fieller (1954). Some problems in interval estimation. Journal of the Royal
           Statistical Society B 16.
        .. [2] Stinnett and Mullahy (1998). Net health benefits: a new framework for the analysis of
           uncertainty in cost-effectiveness analysis. Medical Decision Making 18.
        """
        pair = list(locate_pair(effect, cost, self.outcome_names))
        table = cost_effectiveness_table(self, self._spreads, pair, level)
        doubts = (*self.effects.findings, *filter(None, [self._context.withheld]))
        shown = printed_cost_effectiveness(self, table, pair, level)
        return TableResult(table, doubts, self.effects._preface, shown)

    def _document(self) -> Document:
        tables = Tables(self.tradeoff, self.effects, self.subgroups, self.sensitivity, self.balance)
        return describe_evaluation(self, tables, self.findings)

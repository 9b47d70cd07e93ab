"""The best rule at each exchange rate, with its net benefit.

At the rate r, one outcome has the weight r, and the others keep weights that do not change. Each
fold's own outcome models give that rate's rule. Its net benefit is the difference that it makes to
the weighted sum of the outcomes (Stinnett and Mullahy, Medical Decision Making 18, 1998).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fastcomp._engine.weights import user_weights
from fastcomp._report.blocks import Table
from fastcomp._report.evaluation.values import Benefits, Frontier, Pricing
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.evidence import confidence_above_zero, ends_of_least
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, SINGLE_ROUNDING
from fastcomp.inference._estimate import Estimate
from fastcomp.inference._evaluate.policies import single_arms
from fastcomp.inference._scores import OUTCOMES, Scores

# The default rates are near these quantiles of the rates at which patients change arm. Further out
# are those whose effect is next to zero, and so whose rate can be anything.
_QUANTILES = np.linspace(0.025, 0.975, 11)
_FEWEST_RATES = 8  # below which they get a second figure


class Rates(NamedTuple):
    """What the user asked for."""

    outcome: int = 0  # whose weight varies
    given: tuple[float, ...] = ()


def pricing_for(scores: Scores, outcome: int, stated: bool, withheld: bool) -> Pricing:
    """Return the weights that the other outcomes keep, and the rule's own rate among them.

    Two or more others keep the rule's weights: as stated, or else with the last of them at one. If
    those are withheld, only the last counts.
    """
    own = np.abs(scores.cohort.mean(scores.quantities.weights))
    own = np.array([float(f"{weight:.12g}") for weight in own])  # as they were typed
    others = np.where(np.arange(len(own)) == outcome, 0, own)
    rate = None
    if withheld or not others.any():
        others = np.eye(len(own))[-2 if outcome == len(own) - 1 else -1]
    else:
        unit = 1 if stated and len(own) > 2 else others[others > 0][-1]
        others, rate = others / unit, float(f"{own[outcome] / unit:.10g}")
    return Pricing(outcome, others, rate, rate if stated else None)


def _switching_rates(scores: Scores, pricing: Pricing) -> Floats:
    """Return the lowest and the highest rate at which each member's best arm changes, if it does.

    An arm's utility is a line in the rate. One that is best at two rates is best between them.
    """
    cohort, members = scores.cohort, scores.population.members
    scales, k = scores.quantities.scales, pricing.outcome
    means = scores.predicted[:, OUTCOMES].mean(axis=0)[..., members]
    means = means * cohort.schema.signs[:, None, None]
    unit = pricing.others @ scales
    lines = means[k] / scales[k], np.tensordot(pricing.others, means, 1) / unit
    allowed = True if cohort.allowed is None else cohort.allowed.T[:, members]

    def first_changes(slopes: Floats, heights: Floats) -> Floats:
        best = np.where(allowed, heights + ACCUMULATED_ROUNDING * slopes, -np.inf).argmax(axis=0)
        steeper, higher = (x - np.take_along_axis(x, best[None], 0) for x in (slopes, heights))
        overtakes = allowed & (steeper > ACCUMULATED_ROUNDING)
        crossings = -higher / np.where(overtakes, steeper, 1)
        rates = crossings.min(axis=0, where=overtakes, initial=np.inf)
        return rates[(rates > SINGLE_ROUNDING) & (rates < 1 / SINGLE_ROUNDING)]

    rates = np.append(first_changes(*lines), 1 / first_changes(*lines[::-1]))
    return (rates if len(rates) else np.ones(1)) * unit / scales[k]


def _rounded(number: float, figures: int, to_whole: Callable[[float], int] = round) -> float:
    exponent = math.floor(math.log10(number)) + 1 - figures
    return float(f"{to_whole(number / 10.0**exponent)}e{exponent}")


def _default_rates(scores: Scores, pricing: Pricing) -> list[float]:
    """Return zero, and round numbers over which about equal shares of the patients change arm."""
    low, *inner, high = np.quantile(_switching_rates(scores, pricing), _QUANTILES).tolist()
    for figures in (1, 2):
        rates = {0.0, _rounded(low, 1, math.floor), _rounded(high, 1, math.ceil)}
        rates |= {_rounded(rate, figures) for rate in inner}
        if len(rates) >= _FEWEST_RATES:
            break
    else:  # the rule changes all at once, or never
        rates |= {_rounded(low / 2, 1), _rounded(2 * high, 1)}
    if stated := pricing.stated_rate:  # and some on either side, to show what hangs on it
        rates |= {stated, _rounded(stated / 2, 1), _rounded(2 * stated, 1)}
    return sorted(rates)


def _frontier(weights: Iterable[Floats], means: Iterable[Estimate]) -> Frontier:
    joined = Estimate.stack(list(means))
    return Frontier(np.array(list(weights)), joined.value, joined.error, joined.skewness)


def _frontier_of_pairs(scores: Scores) -> Frontier:
    """Return the means along the line between each two outcomes, where the rest have no weight."""
    scales = scores.quantities.scales
    shares = np.linspace(0, 1, 11 if len(scales) < 6 else 3)[:, None]  # pairs grow as the square
    pairs = itertools.combinations(np.eye(len(scales)), 2)
    weights = np.vstack([shares * first + (1 - shares) * second for first, second in pairs])
    estimates = scores.against([])
    means = (estimates(scores.best_arms(own))[0].alone()[OUTCOMES] for own in weights)
    return _frontier(user_weights(weights, scales), means)


def _lead(leads: Estimate, dof: float) -> tuple[float, ...]:
    """Return the lead over the best of some arms, its error, and the ends of its interval."""
    ends = ends_of_least(leads.value, dof, leads.error, leads.skewness)
    return *leads[leads.value.argmin()].row()[:2], *ends


def tradeoff(
    scores: Scores, pricing: Pricing, given: tuple[float, ...], compared: dict[str, Ints]
) -> tuple[Table, Benefits, Frontier]:
    """Return the table, and what the plots draw. `compared` has the arms of further policies."""
    cohort, quantities, dof = scores.cohort, scores.quantities, scores.population.dof
    schema, n_repeats = cohort.schema, len(scores.means)
    rates = list(given) or _default_rates(scores, pricing)
    against_care = scores.against([None])
    of_compared = [against_care(arms)[1] for arms in compared.values()]

    def share(patients: np.ndarray) -> float:
        return float(np.sum(scores.member_shares * patients) / n_repeats)

    rows, all_means, benefits, at_ends = [], [], [], []
    of_arms: list[Estimate] = []
    for rate in rates:
        weights = pricing.weights(rate)
        standardised = weights * quantities.scales / (weights @ quantities.scales)
        arms = scores.best_arms(standardised)
        at_ends += [arms] * (rate in (min(rates), max(rates)))
        if not of_arms or cohort.allowed is not None:  # then what replaces a barred arm can change
            singles = single_arms(cohort, arms)
            against_all = scores.against([None, *singles])
            of_arms = [against_care(single)[1] for single in singles]
        means, gain, *leads = against_all(arms)
        std = weights @ quantities.stds[OUTCOMES]
        net, leads_net = (
            Estimate.stack([x.weighted(weights * schema.signs).without_noise(std) for x in own])
            for own in ([gain, *of_arms, *of_compared], leads)
        )
        means = means.alone()[OUTCOMES]
        all_means.append(means)
        benefits.append([net.value, net.error, net.skewness])
        by_outcome = standardised, weights / weights.sum(), means.value, means.error
        ends = np.clip(means.interval(), *quantities.limits)
        rows.append(
            [
                *np.ravel(by_outcome).tolist(),
                *(share(arms == arm) for arm in range(cohort.n_arms)),
                rate,
                *ends.ravel().tolist(),
                *net[0].row(),
                float(confidence_above_zero(net.value, dof, net.error, net.skewness)[0]),
                schema.arms[leads_net.value.argmin()],
                *_lead(leads_net, dof),
            ]
        )
    unchanged = share(at_ends[0] == at_ends[-1])

    def of_outcomes(*kinds: str) -> list[str]:
        return [f"{kind} {name}" for kind in kinds for name in schema.outcomes]

    headers = of_outcomes("standardised weight of", "weight of", "mean", "se of")
    headers += [f"share on {arm}" for arm in schema.arms]
    headers += ["exchange rate", *of_outcomes("low of", "high of")]
    headers += ["net benefit", "net benefit se", "low", "high", "acceptability"]
    headers += ["best single arm", "lead", "lead se", "lead low", "lead high"]
    headers.append("same arm at every rate")
    table = Table("The best rule at each exchange rate", headers, [[*x, unchanged] for x in rows])
    if len(schema.outcomes) == 2:
        frontier = _frontier(map(pricing.weights, rates), all_means)
    else:
        frontier = _frontier_of_pairs(scores)
    return table, Benefits(np.array(rates), tuple(compared), *np.swapaxes(benefits, 0, 1)), frontier

"""The trade-off and the cost-effectiveness table, as a reader wants them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcomp._report.blocks import Record, Table, arm_text
from fastcomp._report.evaluation.values import PolicyValues
from fastcomp._runtime.cautions import readable, series, with_ends
from fastcomp._runtime.tolerances import ROUNDING

_STATED = "the stated units"
_FEW_ARMS = 3  # with more, a brief table gives only the commonest


def rate_text(rate: float) -> str:
    return readable(rate, 6)


def benefit_unit(value: PolicyValues) -> str:
    """Return what rates and net benefits are measured in: an outcome whose weight is one."""
    ones = np.flatnonzero(np.abs(value._context.pricing.others - 1) < ROUNDING)
    return value.outcome_names[ones[-1]] if len(ones) else _STATED


def rate_meaning(value: PolicyValues) -> str:
    """Return what a rate is, and what the other outcomes count for."""
    pricing, names, unit = value._context.pricing, value.outcome_names, benefit_unit(value)
    text = f"A rate is what one {names[pricing.outcome]} is worth in {unit}"
    others = [
        f"{name} has {f'the weight {readable(weight)}' if weight else 'no weight'}"
        for k, (name, weight) in enumerate(zip(names, pricing.others, strict=True))
        if k != pricing.outcome and name != unit
    ]
    if not others:
        return f"{text}."
    warning = " So these rules can do harm, and are no advice until you state the weights."
    return f"{text}, while {series(others)}.{warning * bool(value._context.withheld)}"


def unchanged_sentence(value: PolicyValues, rows: Sequence[Record]) -> str:
    """Return for how many patients the rate makes no difference, if there are several rates."""
    rates = [row["exchange rate"] for row in rows]
    if len(rates) < 2:
        return ""
    priced, unit = value.outcome_names[value._context.pricing.outcome], benefit_unit(value)
    per = f"{unit} per {priced}" if unit != _STATED else f"as the weight of {priced}"
    return (
        f"For {percent(rows[0]['same arm at every rate'])} of patients, the best arm is the same "
        f"at every rate from {rate_text(min(rates))} to {rate_text(max(rates))} {per}."
    )


def percent(share: float) -> str:
    """Return a share that is not rounded to none or to all."""
    if 1e-9 < share < 0.005 or 0.995 < share < 1 - 1e-9:
        return "<1%" if share < 0.5 else ">99%"
    return f"{share:.0%}"


def _share_cells(value: PolicyValues, row: Record, brief: bool) -> dict[str, str]:
    shares = {arm: row[f"share on {arm}"] for arm in value._context.arms}
    if brief and len(shares) > _FEW_ARMS:
        commonest = max(shares, key=shares.__getitem__)
        return {"most get": f"{commonest} ({percent(shares[commonest])})"}
    shown = list(shares)[len(shares) == 2 :]
    return {f"on {x if isinstance(x, str) else arm_text(x)}": percent(shares[x]) for x in shown}


def printed_tradeoff(value: PolicyValues, rows: Sequence[Record], brief: bool = False) -> Table:
    """Return each rate's shares, means and net benefits. A `brief` table has no means."""
    names = () if brief else value.outcome_names
    lines = [
        (
            rate_text(row["exchange rate"]),
            *_share_cells(value, row, brief).values(),
            *(readable(row[f"mean {name}"], 4) for name in names),
            with_ends(row["net benefit"], row["low"], row["high"]),
            with_ends(row["lead"], row["lead low"], row["lead high"]),
            *[str(row["best single arm"])] * (not brief),
        )
        for row in rows
    ]
    headers = ["rate", *_share_cells(value, rows[0], brief), *names, "over standard care"]
    headers += ["over the best arm", *["best arm"] * (not brief)]
    title = (
        f"The best rule at each rate. Its net benefit is in {benefit_unit(value)}, with 95% "
        "intervals."
    )
    return Table(title, headers, lines)


def _ratio_text(row: Record) -> str:
    if np.isnan(row["icer"]):
        return "none"
    if np.isnan(row["excluded low"]):
        return with_ends(row["icer"], row["low"], row["high"])
    excluded = f"{readable(row['excluded low'])} to {readable(row['excluded high'])}"
    return f"{readable(row['icer'])} (unbounded, but not {excluded})"


def printed_cost_effectiveness(
    value: PolicyValues, table: Table, pair: Sequence[int], level: float
) -> Table:
    effect, cost = (value.outcome_names[k] for k in pair)
    lines: list[Any] = []
    for row in table.records:
        if not np.isnan(row["effect"]):
            changes = [
                with_ends(row[x], row[f"{x} low"], row[f"{x} high"]) for x in ("effect", "cost")
            ]
            verdicts = row["dominance"], row["dominated by"]
            lines.append((row["policy"], *changes, _ratio_text(row), *verdicts))
    signs = value._context.signs[list(pair)]
    title = (
        f"Increments over standard care. The ICER is the {'rise' if signs[1] < 0 else 'fall'} in "
        f"{cost} for each {effect} {'gained' if signs[0] > 0 else 'averted'}, with Fieller's "
        f"{100 * level:g}% interval, adjusted for skewness. That is unbounded if the change in "
        f"{effect} is not significant. Dominance is by the estimates alone."
    )
    return Table(
        title, ("policy", effect, cost, "ICER", "against standard care", "dominated by"), lines
    )

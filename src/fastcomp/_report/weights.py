"""Weights as people read them: as exchange rates, and on a common scale."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fastcomp._choice.fitted import FittedRule
from fastcomp._report.blocks import Table
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import figures_for, readable, series


def directions_sentence(names: Sequence[str], signs: Floats) -> str:
    """Return which way each outcome is better."""
    parts = [
        f"{word} is better for {series(own)}"
        for word, sign in (("higher", 1), ("lower", -1))
        if (own := [name for name, x in zip(names, signs, strict=True) if x == sign])
    ]
    text = "; ".join(parts)
    return f"{text[0].upper()}{text[1:]}."


def rate_sentence(
    fitted: FittedRule, k: int, ends: tuple[float, float] | None = None, level: float = 0.95
) -> str:
    """What one of outcome k is worth in the last outcome."""
    names, (lower, rate, upper) = fitted.schema.outcomes, fitted.rate_quartiles[:, k, -1]
    if fitted.training.bound:
        return _implied_rate(fitted, fitted.training.bound.outcome, k, ends, level)
    if np.isnan(rate):
        return f"Neither {names[k]} nor {names[-1]} has any weight."
    if fitted.settings.stated and rate in (0, np.inf):
        return f"As stated, {names[-1] if rate else names[k]} has no weight."
    amount = "more than any amount of" if np.isinf(rate) else readable(rate)
    text = f"ne {names[k]} is worth {amount} {names[-1]}"
    if fitted.policy.constant:
        text = f"O{text}, as stated" if fitted.settings.stated else f"O{text}"
    else:
        text = f"For {fitted.training.typical}, o{text}"
        if ends is None and lower < upper:
            text += f" (quartiles over patients: {readable(lower)} and {readable(upper)})"
    if ends is None or fitted.settings.stated:
        return f"{text}."
    return _with_rate_interval(text, ends, level)


def _with_rate_interval(text: str, ends: tuple[float, float], level: float) -> str:
    (low, high), interval = ends, f"{100 * level:g}% interval"
    if low == 0 and np.isinf(high):
        return f"{text}, but the {interval} is unbounded: this rate is not identified."
    if np.isinf(high):
        return f"{text} ({interval}: from {readable(low)} upward, unbounded)."
    figures = figures_for(ends)
    return f"{text} ({interval}: {readable(low, figures)} to {readable(high, figures)})."


def _implied_rate(
    fitted: FittedRule, limited: int, k: int, ends: tuple[float, float] | None, level: float
) -> str:
    """The same under a limit, where the limited outcome is the one that is priced."""
    names = fitted.schema.outcomes
    last = len(names) - 1
    if limited != last and k != limited:
        return ""  # that rate was stated
    price = k if limited == last else last
    if not fitted.policy.constant_weights[price] and len(names) > 2:
        return ""
    if ends is not None and limited == last:
        ends = (1 / ends[1] if ends[1] else np.inf, 1 / ends[0] if ends[0] else np.inf)
    rate = fitted.rate_quartiles[1, limited, price]
    if rate == 0:
        if ends is None:
            return ""
        text = f"The limit does not bind, so it gives {names[limited]} no price in {names[price]}"
        return _with_rate_interval(text, ends, level) if ends[1] > 0 else f"{text}."
    text = f"The limit implies that one {names[limited]} is worth {readable(rate)} {names[price]}"
    return f"{text}." if ends is None else _with_rate_interval(text, ends, level)


def weights_table(fitted: FittedRule) -> Table:
    schema, (standardised, own) = fitted.schema, fitted.weight_quartiles
    title = (
        "Weights. Standardised ones apply to outcomes measured in standard deviations, so they "
        "can be compared with each other."
    )
    headers = ["outcome", "better", "standardised", "in own units"]
    better = ["higher" if sign > 0 else "lower" for sign in schema.signs]
    columns = [schema.outcomes, better, [f"{x:.3f}" for x in standardised[1]], list(own[1])]
    if not fitted.policy.constant:
        title += f" These are for {fitted.training.typical}."
    if np.ptp(standardised, axis=0).any():
        headers.insert(3, "its quartiles")
        columns.insert(3, [f"{low:.3f} to {high:.3f}" for low, high in standardised[::2].T])
    return Table(title, headers, list(zip(*columns, strict=True)))


def rate_terms(fitted: FittedRule) -> list[str]:
    *leading, last = fitted.schema.outcomes
    return [f"{last} per {name}" for name in leading]


def reported(values: Floats) -> list[float]:
    """Flattened. Theta holds a weight of zero as a log-odds near 690, which is no estimate."""
    flat = np.ravel(values)
    return np.where(np.abs(flat) > 600, np.copysign(np.inf, flat), flat).tolist()

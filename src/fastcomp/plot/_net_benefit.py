"""Plots of the trade-off against the exchange rate: net benefit, and acceptability."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from fastcomp._data.columns import is_number
from fastcomp._report.evaluation.tradeoff import benefit_unit, rate_text
from fastcomp._report.evaluation.values import Benefits, context_of
from fastcomp._runtime.cautions import readable
from fastcomp._runtime.evidence import confidence_above_zero, margins
from fastcomp.inference import Evaluation
from fastcomp.plot._evaluation import note_on, require_evaluation
from fastcomp.plot._style import axes, colour, finish, room_of, text

_WIDE_RANGE = 30  # rates that span a greater ratio are spaced by their logarithms
_OUTLYING = 8  # times the usual size, above which net benefits are spaced like that too
_DASHES = "--", ":", "-."


def _in_order(value: Evaluation) -> Benefits:
    require_evaluation(value)
    rates, compared, *figures = context_of(value).benefits
    order = rates.argsort()
    return Benefits(rates[order], compared, *(x[order] for x in figures))


def _styles(value: Evaluation, benefits: Benefits) -> Iterator[dict[str, Any]]:
    """Yield how to draw each policy. Dashes tell them apart in print."""
    yield {"label": "best rule", "color": colour(0), "marker": "o", "markersize": 4}
    arms = (f"all arm {x}" if is_number(x) else f"all {x}" for x in context_of(value).arms)
    marker = "_" if len(benefits.rates) == 1 else ""
    for j, name in enumerate([*arms, *benefits.compared]):
        dashes = _DASHES[j % len(_DASHES)]
        yield {"label": text(name), "color": colour(1 + j % 6), "ls": dashes, "marker": marker}


def _label_rates(ax: Axes, rates: np.ndarray) -> None:
    """Put ticks at as many of the rates as have room, on a scale that keeps them apart."""
    positive = rates[rates > 0]
    if not len(positive) or positive[-1] < _WIDE_RANGE * positive[0]:
        return
    ax.set_xscale("symlog", linthresh=positive[0], linscale=0.4)
    ax.xaxis.set_minor_locator(NullLocator())
    places = ax.xaxis.get_transform().transform(rates)
    places = places / np.ptp(places) * 0.7 * room_of(ax)
    ticks, edge = [], -np.inf
    for rate, place in zip(rates, places, strict=True):
        half = len(rate_text(rate)) / 2 + 1
        if place - half >= edge:
            ticks.append(rate)
            edge = place + half
    ax.set_xticks(ticks, map(rate_text, ticks))
    ax.set_xlim(rates[0] - 0.2 * positive[0], 1.2 * rates[-1])


def _finish(ax: Axes, value: Evaluation, rates: np.ndarray, ylabel: str, title: str) -> Axes:
    pricing = context_of(value).pricing
    if pricing.own_rate is not None and rates[0] <= pricing.own_rate <= rates[-1]:
        label = "stated rate" if pricing.stated_rate is not None else "the rule's rate"
        ax.axvline(pricing.own_rate, color="0.6", linewidth=0.8, label=label, zorder=0)
    _label_rates(ax, rates)
    priced = value.outcome_names[pricing.outcome]
    xlabel = text(f"what one {priced} is worth in {benefit_unit(value)}")
    return finish(ax, xlabel, ylabel, title, 3, room_of(ax), note_on(value))


def net_benefit(value: Evaluation, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw the net benefit over standard care against the exchange rate.

    The band is for the best rule at each rate. The other lines are for each single arm, and for the
    policies in `compare`. The rates are those of `value.tradeoff`.

    Parameters
    ----------
    value : Evaluation
        The result of `evaluate` or `validate`.
    level : float, default 0.95
        The confidence level of the band, at each rate by itself.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(500).data
    >>> value = fc.evaluate(fc.LogitRule().fit(*data), *data, rates=[0, 0.5, 1, 2])
    >>> fc.plot.net_benefit(value).get_xlabel()
    'what one y0 is worth in y1'
    """
    benefits, ax = _in_order(value), axes(ax)
    rates, _, values, errors, skewness = benefits
    for own, style in zip(values.T, _styles(value, benefits), strict=True):
        ax.plot(rates, own, **style)
    below, above = margins(level, context_of(value).dof, errors[:, 0], skewness[:, 0])
    ends = values[:, 0] - below, values[:, 0] + above
    ax.fill_between(rates, *ends, color=colour(0), alpha=0.18, linewidth=4 * (len(rates) == 1))
    ax.axhline(0, color="0.3", linewidth=0.8, zorder=0)
    ylabel, sizes = f"net benefit, in {benefit_unit(value)}", np.abs(values).max(axis=1)
    title = f"against standard care, with a {100 * level:g}% band for the rule"
    usual = np.median(sizes)
    if sizes.max() > _OUTLYING * usual > 0:  # the highest rates would flatten all the others
        linear = 10 ** np.round(np.log10(usual))
        ax.set_yscale("symlog", linthresh=linear, linscale=1.5)
        ax.yaxis.set_major_formatter(lambda number, _: readable(number))
        title += f", on a log scale beyond {readable(linear)}"
    return _finish(ax, value, rates, text(ylabel), title)


def acceptability(value: Evaluation, *, ax: Axes | None = None) -> Axes:
    """Draw the confidence that each policy beats standard care, against the exchange rate.

    These are cost-effectiveness acceptability curves [1]_. Each is one less the one-sided p-value
    of the net benefit, so it passes 97.5% where the 95% interval leaves zero behind. It says how
    sure the data are of a gain, and nothing of its size.

    Parameters
    ----------
    value : Evaluation
        The result of `evaluate` or `validate`.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    References
    ----------
    .. [1] van Hout, Al, Gordon and Rutten (1994). Costs, effects and C/E-ratios alongside a
       clinical trial. Health Economics 3.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(500).data
    >>> value = fc.evaluate(fc.LogitRule().fit(*data), *data)
    >>> fc.plot.acceptability(value).get_ylabel()
    'confidence, %'
    """
    benefits, ax = _in_order(value), axes(ax)
    rates, _, values, errors, skewness = benefits
    confidence = confidence_above_zero(values, context_of(value).dof, errors, skewness)
    for own, style in zip(confidence.T, _styles(value, benefits), strict=True):
        ax.plot(rates, 100 * own, **style)
    ax.set_ylim(-3, 103)
    return _finish(ax, value, rates, "confidence, %", "that the policy beats standard care")

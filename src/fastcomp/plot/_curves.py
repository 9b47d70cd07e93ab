"""The plot of each outcome's fitted curves."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fastcomp._choice.fitted import FittedRule
from fastcomp._data.encoding import locate
from fastcomp._data.patients import Patients, read_patients
from fastcomp._estimator import Rule, fitted_state
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._runtime.arguments import as_list, column_list
from fastcomp._runtime.blas import serial_blas
from fastcomp.plot._style import (
    NOTE_COLOUR,
    arm_name,
    axes,
    colour,
    legend_entries,
    name_ticks,
    only_words,
    overlap_note,
    plain_numbers,
    text,
    wrapped,
)

_MOST_PATIENTS = 1000  # that a curve is averaged over
_POINTS = 97  # along a number
_FEW_VALUES = 8  # a number with no more is drawn at its own values
_TAIL = 0.005  # of the patients at each end, who would stretch the axis
_PANELS_IN_A_ROW = 3
_PANEL_INCHES = 3.6, 2.8


def _panels(fitted: FittedRule, columns: Any) -> list[tuple[int, int]]:
    """Return the outcome and the column of each panel."""
    encoder = fitted.schema.encoder
    if columns is None:
        terms = fitted.policy.outcomes.curves().terms
        return sorted({(term.outcome, j) for term in terms for j in term.sources(encoder)})
    wanted = column_list("columns", as_list(columns))
    sources = locate(wanted, encoder.names, "columns")
    return [(k, source) for k in range(len(fitted.schema.outcomes)) for source in sources]


def _draw(ax: Axes, fitted: FittedRule, patients: Patients, k: int, source: int) -> None:
    """Draw one outcome along one column, under each arm."""
    schema = fitted.schema
    encoder = schema.encoder
    levels = encoder.levels[source]
    X = patients.X
    values = encoder.recorded(X, patients.gaps, source)
    recorded = values[~np.isnan(values)]
    if not len(recorded):
        raise ValueError(f"Column {encoder.names[source]!r} is missing in every row of X.")
    places = np.unique(recorded)
    if levels:
        places = np.array([rank for rank in encoder.ranks_in_order(source) if rank in places])
    is_smooth = levels is None and len(places) > _FEW_VALUES
    if is_smooth:
        low, high = np.quantile(recorded[recorded != np.median(recorded)], [_TAIL, 1 - _TAIL])
        low, high = min(low, np.median(recorded)), max(high, np.median(recorded))
        places = np.linspace(low, high, _POINTS)

    some = X[:: math.ceil(len(X) / _MOST_PATIENTS)]
    model = fitted.policy.outcomes
    means = [model.means(Designs(encoder.with_value(some, source, x))) for x in places]
    heights = np.mean(means, axis=1)[..., k] * fitted.policy.scales[k] * schema.signs[k]
    positions = places if levels is None else np.arange(len(places))
    style = "-" if is_smooth else "o" if levels else "o-"
    barred = schema.contraindications
    for arm, own in enumerate(heights.T):
        if barred and encoder.names[source] in barred.names[arm]:
            own[places == 1] = np.nan
        ax.plot(positions, own, style, color=colour(arm), label=arm_name(schema, arm))

    plain_numbers(ax)
    if is_smooth:
        deciles = np.quantile(recorded, np.arange(1, 10) / 10)
        ax.vlines(deciles, 0, 0.04, "0.4", lw=0.8, transform=ax.get_xaxis_transform())
    elif levels:
        name_ticks(ax, [text(levels[int(rank)]) for rank in places], room=24)
        ax.set_xlim(-0.5, len(places) - 0.5)
    elif (places == places.round()).all():
        ax.xaxis.set_major_locator(MaxNLocator(_FEW_VALUES, integer=True))
    ax.set_xlabel(textwrap.fill(text(encoder.names[source]), 36))
    ax.set_ylabel(textwrap.fill(f"mean {text(schema.outcomes[k])}", 28))


def _new_axes(count: int) -> list[Axes]:
    """Return so many axes, in the rows of a new figure."""
    from matplotlib import pyplot

    across = min(count, _PANELS_IN_A_ROW)
    down = math.ceil(count / across)
    width, height = _PANEL_INCHES
    figure = pyplot.figure(figsize=(max(6.4, width * across), 0.8 + height * down))
    figure.set_layout_engine("constrained")
    return [figure.add_subplot(down, across, 1 + j) for j in range(count)]


@serial_blas()
def curves(
    rule: Rule, X: Any, *, columns: Any = None, ax: Axes | Sequence[Axes] | None = None
) -> np.ndarray:
    """Draw each outcome's fitted mean under each arm, along the columns that bend.

    Each is a partial dependence plot [1]_. The column is set to one value for all the patients, and
    their fitted means are averaged, with no sample weights. Marks on the axis show the column's
    deciles. A curve describes the model: it has no interval, and is not the effect of changing that
    column.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X : table
        The patients to average over. At most a thousand, spread through the rows, are used.
    columns : list of names or positions, optional
        The columns to draw every outcome along, under any outcome model. By default each outcome
        is drawn along those in which the flexible model found a curve.
    ax : matplotlib Axes, or a list of them, optional
        Where to draw, with one for each panel. By default a new figure is made.

    Returns
    -------
    array of matplotlib Axes
        The panels, by outcome and then by column. If there is no curve, one panel says so.

    References
    ----------
    .. [1] Friedman (2001). Greedy function approximation: a gradient boosting machine. The Annals
       of Statistics 29.

    Examples
    --------
    >>> cohort = fc.study.anticoagulation(20_000, truth="bent")
    >>> rule = fc.LogitRule().fit(*cohort.data)
    >>> [ax.get_xlabel() for ax in fc.plot.curves(rule, cohort.X)]
    ['x0', 'x1', 'x3', 'x4']
    """
    fitted = fitted_state(rule)
    training = fitted.training
    patients = read_patients(
        X, None, fitted.schema.encoder, fitted.settings.missing, training.n, training.n_dropped
    )
    panels = _panels(fitted, columns)
    given = None if ax is None else np.ravel(np.array(ax, dtype=object)).tolist()
    if not panels:
        blank = axes(given[0] if given else None, height=1.6)
        message = (
            "This rule has no curves: only the flexible outcome model looks for them,\n"
            "and it may find none. Name columns to draw their straight lines."
        )
        return np.array([only_words(blank, message)])
    if given is not None and len(given) < len(panels):
        raise ValueError(
            f"There are {len(panels)} panels, but ax has {len(given)}. Give as many axes, name "
            "fewer columns, or leave ax out."
        )

    drawn = _new_axes(len(panels)) if given is None else given[: len(panels)]
    for panel, (k, source) in zip(drawn, panels, strict=True):
        _draw(panel, fitted, patients, k, source)
    legend: dict[str, Any] = {"frameon": False, "fontsize": "small"}
    legend |= legend_entries(drawn[0], columns=4)
    if given is None:
        drawn[0].figure.legend(loc="outside upper left", **legend)
    else:
        drawn[0].legend(loc="lower left", bbox_to_anchor=(0, 1), **legend)
    if note := overlap_note(fitted):
        drawn[-1].set_title(wrapped(note, 36), size="small", color=NOTE_COLOUR)
    return np.array(drawn)

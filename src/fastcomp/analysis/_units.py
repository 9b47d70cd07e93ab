"""Put a composite in a reader's units.

Learned weights sum to one, so a gain in them means little. The report instead gives the last
outcome that counts a mean weight of one, as it has in the trade-off.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastcomp._report.blocks import Record, Table
from fastcomp._report.evaluation.tables import printed_calibration, printed_subgroups
from fastcomp._report.evaluation.values import GAIN, context_of
from fastcomp._report.result import TableResult
from fastcomp.inference import Evaluation


def unit_factor(value: Evaluation) -> float:
    context = context_of(value)
    if context.has_units or context.mean_weights is None:
        return 1.0
    return float(1 / context.mean_weights[context.mean_weights > 0][-1])


def _scaled(result: TableResult, factor: float, is_composite: Callable[[Record], bool]) -> Table:
    table, figures = result._table(), ("predicted", "effect", "se", "low", "high")
    rows = [
        [factor * x if name in figures and is_composite(row) else x for name, x in row.items()]
        for row in table.records
    ]
    return replace(table, rows=rows)


def in_units(value: Evaluation) -> Evaluation:
    """Return the evaluation with every figure that the report shows of the composite rescaled."""
    context, factor = context_of(value), unit_factor(value)
    if context.has_units or context.mean_weights is None:
        return value
    factors = np.append(np.ones(len(value.outcome_names)), factor)
    rankings = [
        x._replace(**{k: factor * getattr(x, k) for k in ("predicted", "observed", "error")})
        for x in context.rankings
    ]
    fifths, subgroups = _scaled(value.calibration, factor, lambda _: True), value.subgroups
    if subgroups:
        table = _scaled(subgroups, factor, lambda row: (row["outcome"], row["arms"]) == GAIN)
        subgroups = replace(subgroups, _content=table, _printed=printed_subgroups(table, True))
    return replace(
        value,
        **{
            name: factor * getattr(value, name) for name in ("value", "value_se", "gain", "gain_se")
        },
        calibration=TableResult(fifths, _printed=printed_calibration(fifths)),
        subgroups=subgroups,
        _paired_se=value._paired_se * factors,
        _context=context._replace(
            weights=None if context.weights is None else factor * context.weights,
            has_units=True,
            stds=context.stds * factors,
            rankings=tuple(rankings),
        ),
    )

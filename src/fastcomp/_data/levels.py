"""The covariates as a reader sees them: with every level, and with only the recorded values."""

from __future__ import annotations

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._runtime.arrays import Floats


def every_level(cohort: Cohort) -> tuple[list[str], Floats, list[int]]:
    """Return the names and values of the features, with each first level, which has no indicator.

    Levels are in their own order. A value that was not recorded is NaN. Last comes the position of
    the user's column that each is from.
    """
    encoder = cohort.schema.encoder
    names = encoder.features
    columns = [cohort.recorded_features]
    order: list[int] = []
    sources: list[int] = []
    for source, levels in enumerate(encoder.levels):
        own = encoder.own_features(source)
        places = list(range(own.start, own.stop))
        if levels and len(levels) > 2:
            by_rank = [len(names), *places]
            places = [by_rank[rank] for rank in encoder.ranks_in_order(source)]
            names.append(f"{encoder.names[source]}[{levels[0]}]")
            ranks = cohort.recorded(source)
            columns.append(np.where(np.isnan(ranks), np.nan, ranks == 0)[:, None])
        order += places + [own.stop] * (source in encoder.flagged)
        sources += [source] * (len(order) - len(sources))
    return [names[j] for j in order], np.hstack(columns)[:, order], sources


def recorded_means(values: Floats, weights: Floats) -> Floats:
    """Return each column's weighted mean without its NaNs, or NaN if it has nothing else."""
    means = weights @ values / weights.sum()
    gappy = np.isnan(means)
    recorded = ~np.isnan(values[:, gappy])
    with np.errstate(invalid="ignore"):
        means[gappy] = weights @ np.where(recorded, values[:, gappy], 0) / (weights @ recorded)
    return means

"""Survival and incidence curves, as they were observed."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.axes import Axes

from fastcomp._data.cohort import Cohort
from fastcomp._data.subgroups import Split
from fastcomp.plot._style import arm_name, colour, finish, text

_LINE_STYLES = "-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 4))


def draw_curves(ax: Axes, cohort: Cohort, k: int, split: Split, observed: str) -> Axes:
    """Draw the Kaplan-Meier curve of each arm and subgroup, or the Aalen-Johansen curve."""
    schema, follow_up, endpoint = cohort.schema, cohort.follow_up(k), cohort.schema.endpoint(k)
    assert follow_up is not None and endpoint is not None
    if len(split.subgroups) > len(_LINE_STYLES):
        raise ValueError(
            f"{split.column!r} has {len(split.subgroups)} subgroups, and curves can tell at most "
            f"{len(_LINE_STYLES)} apart. Merge some, or leave by out."
        )
    styled = zip(split.subgroups.items(), _LINE_STYLES, strict=False)
    for ((subgroup, rows), style), arm in itertools.product(styled, range(cohort.n_arms)):
        own = follow_up.take(rows & (cohort.arms == arm) & follow_up.is_recorded)
        if not len(own.time):
            continue
        steps = own.steps(np.ones(len(own.time)))
        heights = np.append(0, steps.incidence) if endpoint.rises_with_event else steps.surviving
        who = f", {text(split.column)}: {text(subgroup)}" if split.column else ""
        counts = f"n={len(own.time):,}, {own.censored.mean():.0%} censored"
        label = f"{arm_name(schema, arm)}{who} ({counts})"
        times = np.append(0, steps.times) * endpoint.horizon
        ax.step(times, 100 * heights, where="post", color=colour(arm), linestyle=style, label=label)
    ax.set_xlim(0, endpoint.horizon)
    ax.set_ylim(0, None if endpoint.rises_with_event else 102)
    event = "the event" if endpoint.cause is None else f"cause {text(endpoint.cause)}"
    height = f"% who have had {event}" if endpoint.rises_with_event else "% free of the event"
    method = "Kaplan-Meier" if endpoint.cause is None else "Aalen-Johansen"
    title = f"{observed} ({method})"
    return finish(ax, "time, up to the horizon", f"{text(schema.outcomes[k])}: {height}", title, 2)

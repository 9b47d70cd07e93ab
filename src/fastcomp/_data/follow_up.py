"""A time-to-event outcome: what it measures, and how long each patient was followed for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastcomp._data.columns import Label
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, SINGLE_ROUNDING, TINY

NO_EVENT, OWN_CAUSE, OTHER_CAUSE = range(3)
# Times are compared as multiples of this share of the horizon, so that rounding splits no tie.
TICK = 2.0**-20
# These are round conventions, and decide only whether the data are refused.
_RUN_IN = 0.05  # of the horizon, which an arm may take to gather its first patients
_FEW_SURVIVE = 0.05
_UNSETTLED = 0.02  # of the mean time alive: the most that those few could add to it


@dataclass(frozen=True)
class Endpoint:
    """What a `Survival` measures."""

    horizon: float
    cause: Label | None
    scale: str
    good: bool = False  # the event is

    @property
    def rises_with_event(self) -> bool:
        return self.cause is not None or self.scale == "risk"

    @property
    def lower_is_better(self) -> bool:
        return self.rises_with_event != self.good

    @property
    def without_event(self) -> float:
        """The outcome of a patient who does not have the event by the horizon."""
        return 0.0 if self.rises_with_event else self.horizon

    def payoffs(self, times: Floats) -> Floats:
        """Return what an event at each of these times adds to that."""
        if self.scale == "risk":
            return np.ones_like(times)
        lost = np.maximum(self.horizon - times, 0)
        return lost if self.rises_with_event else -lost

    @property
    def text(self) -> str:
        event = "the event" if self.cause is None else f"cause {self.cause!r}"
        if self.scale == "risk":
            return f"{'chance' if self.good else 'risk'} of {event} by {self.horizon:g}"
        before, after = ("before", "after") if self.good else ("free of", "lost to")
        kept = after if self.rises_with_event else before
        return f"mean time {kept} {event}, up to {self.horizon:g}"


def in_ticks(times: Floats, horizon: float) -> Floats:
    """Return times as shares of the horizon, rounded to a tick."""
    return np.round(times / horizon / TICK) * TICK


class Steps(NamedTuple):
    """The product-limit estimates (Kaplan and Meier 1958; Aalen and Johansen 1978)."""

    times: Floats  # at which anyone left, as shares of the horizon
    at_risk: Floats  # the rows at risk then
    surviving: Floats  # the share without any event, just before and then after each time
    incidence: Floats  # the share who have had the outcome's own event, after each time
    own_hazards: Floats  # of that event, at each time


@dataclass(frozen=True)
class FollowUp:
    """A patient whose time or event is missing was lost before the start, at a negative time."""

    horizon: float
    time: Floats
    status: Ints  # the kind of event at that time
    entry: Floats | None

    def take(self, rows: Bools | Ints) -> FollowUp:
        entry = None if self.entry is None else self.entry[rows]
        return replace(self, time=self.time[rows], status=self.status[rows], entry=entry)

    @cached_property
    def event(self) -> Ints:
        """Each patient's kind of event, if it came by the horizon."""
        return np.where(in_ticks(self.time, self.horizon) > 1, NO_EVENT, self.status)

    @property
    def had_event(self) -> Bools:
        """Who had the outcome's own event by the horizon."""
        return self.event == OWN_CAUSE

    @property
    def is_recorded(self) -> Bools:
        """Whose time, event and entry are all known."""
        return self.time >= 0

    @cached_property
    def exits(self) -> Floats:
        """When each patient left, as a share of the horizon, which is at most one."""
        return np.minimum(in_ticks(self.time, self.horizon), 1)

    @cached_property
    def entries(self) -> Floats:
        """When each came under observation, likewise. It is negative for those there at zero."""
        if self.entry is None:
            return np.full(len(self.time), -np.inf)
        entries = np.minimum(
            in_ticks(self.entry, self.horizon), in_ticks(self.time, self.horizon) - TICK
        )
        return np.where(entries > 0, np.minimum(entries, 1), -np.inf)

    @property
    def censored(self) -> Bools:
        """Who was lost before the horizon."""
        return (self.event == NO_EVENT) & (self.exits < 1)

    def competes_with(self, other: FollowUp) -> bool:
        """Return whether the two differ only in which cause is their own, if at all."""
        own, others = self.had_event, other.had_event
        return (
            self.horizon == other.horizon
            and np.array_equal(self.exits, other.exits)
            and np.array_equal(self.entries, other.entries)
            and np.array_equal(self.event == NO_EVENT, other.event == NO_EVENT)
            and (np.array_equal(own, others) or not (own & others).any())
        )

    def steps(self, weights: Floats) -> Steps:
        """Return the curves of these patients. One who is censored at an event was at risk."""
        times, places = np.unique(self.exits, return_inverse=True)
        first_places = np.searchsorted(times, self.entries, side="right")

        def at_risk(values: Floats) -> Floats:
            joining = np.bincount(first_places, values, len(times) + 1)[:-1]
            leaving = np.bincount(places, values)
            return np.cumsum(joining - leaving) + leaving

        totals = np.maximum(at_risk(weights), TINY)
        hazards = np.bincount(places, weights * (self.event != NO_EVENT)) / totals
        surviving = np.append(1, np.cumprod(np.maximum(1 - hazards, 0)))
        own_hazards = np.bincount(places, weights * self.had_event) / totals
        incidence = np.cumsum(surviving[:-1] * own_hazards)
        return Steps(times, at_risk(np.ones(len(places))), surviving, incidence, own_hazards)

    def expected_events(self, weights: Floats) -> Floats:
        """Return each patient's, were they all alike, as the log-rank test has them."""
        steps = self.steps(weights)
        cumulative = np.append(0, np.cumsum(steps.own_hazards))
        start, stop = (steps.times.searchsorted(x, "right") for x in (self.entries, self.exits))
        return cumulative[stop] - cumulative[start]

    def longest_supported(self, endpoint: Endpoint, weights: Floats) -> float:
        """Return how far enough patients would have stayed in view, had they lived.

        That number is those at risk over the share who survive, which no event lowers. It does
        not matter once so few survive that their fate could hardly move the outcome.
        """
        steps = self.steps(weights)
        at_risk = np.append(steps.at_risk, SMALLEST_CELL * (steps.times[-1] == 1))
        too_few = at_risk < SMALLEST_CELL * (steps.surviving - ACCUMULATED_ROUNDING)
        too_few[:-1] &= steps.times > (_RUN_IN if self.entry is not None else -TICK)
        if not too_few.any():
            return np.inf
        first = too_few.argmax()
        last = self.time.max(where=self.exits <= np.append(-np.inf, steps.times)[first], initial=0)
        area = np.diff(steps.times[:first].clip(0), prepend=0) @ steps.surviving[:first]
        then, at_start = endpoint.payoffs(np.array([last, 0]))
        left = steps.surviving[first]
        is_settled = left <= _FEW_SURVIVE and left * then / at_start <= _UNSETTLED * area
        return np.inf if is_settled else float(last)


def _rounded_down(time: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(time)) - 2)
    return math.floor(time * (1 + SINGLE_ROUNDING / 4) / unit) * unit


def require_support(
    name: str,
    endpoint: Endpoint,
    follow_up: FollowUp,
    labels: Sequence[Label],
    arms: Ints,
    weights: Floats,
) -> None:
    """Refuse a stretch of time, before the horizon, about which some arm says next to nothing."""
    longest = []
    for arm, label in enumerate(labels):
        own = follow_up.take(arms == arm)
        gathered = np.sort(own.entries[own.is_recorded])[:SMALLEST_CELL].max(initial=0)
        if gathered > _RUN_IN:
            raise ValueError(
                f"The outcome {name!r} counts from time zero, but arm {label!r} has under "
                f"{SMALLEST_CELL} patients until about {gathered * own.horizon:.3g}. Count from a "
                "later time: keep those who left after it, and subtract it from time and from "
                "entry, with no entry below zero."
            )
        longest.append(own.longest_supported(endpoint, weights[arms == arm]))
    if np.isinf(supported := min(longest)):
        return
    remedy = "Merge or leave out that arm."
    if supported > 0:
        remedy = f"Use a horizon of {_rounded_down(supported):g} or less."
    raise ValueError(
        f"The horizon {follow_up.horizon:g} of {name!r} is beyond the follow-up of arm "
        f"{labels[int(np.argmin(longest))]!r}: censoring leaves under {SMALLEST_CELL} of its "
        f"patients to say what happens by then. {remedy}"
    )

"""Read a censored time and its event as one outcome."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._data.columns import Column, Label, Reading, is_number, require_usable
from fastcomp._data.encoding import (
    YES_NO,
    finite_numbers,
    reject_variant_spellings,
)
from fastcomp._data.follow_up import (
    NO_EVENT,
    OTHER_CAUSE,
    OWN_CAUSE,
    Endpoint,
    FollowUp,
    in_ticks,
)
from fastcomp._data.tables import Columns, DerivedOutcome, check_pairing, read_one_column
from fastcomp._runtime.arguments import number_between, one_of, true_or_false
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.cautions import listing
from fastcomp._runtime.evidence import STRONG, standard_errors_needed
from fastcomp._runtime.limits import SMALLEST_CELL

_CENSORING_NAME = re.compile(
    r"(?<!un)(?<!not[_ ])(cnsr|censor|(?<![a-z])(cens|alive|survived)(?![a-z]))", re.IGNORECASE
)


@dataclass(frozen=True, kw_only=True)
class SurvivalColumn(Column):
    """Its values are what each outcome would be, if nobody who was censored had the event."""

    endpoint: Endpoint
    follow_up: FollowUp

    def take(self, rows: Bools) -> SurvivalColumn:
        return replace(self, values=self.values[rows], follow_up=self.follow_up.take(rows))


def _times(column: Column) -> Floats:
    require_usable(column, "The time")
    times = finite_numbers(column)
    if (negative := times < 0).any():
        raise ValueError(
            f"Column {column.name!r} has the negative time {times[negative][0]:g} in row "
            f"{negative.argmax()}. Correct it, or leave that row out."
        )
    return times


def _code(label: Any) -> Label:
    """Return an event's code in one form, however it was typed or stored."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, str) and not is_number(label := " ".join(label.split())):
        return YES_NO.get(label.casefold(), label)
    if not isinstance(label, str | int | float):
        raise TypeError(f"cause and censored must each be one code, not {label!r}.")
    return int(number) if (number := float(label)).is_integer() else number


def _check_codes(name: str, codes: list[Label], cause: Label | None, censored: Label) -> None:
    has = f"Column {name!r} has the event codes {listing(codes, 12)}"
    are_numbers = not any(isinstance(code, str) for code in codes)
    if censored == 0 and are_numbers and _CENSORING_NAME.search(name):
        raise ValueError(
            f"Column {name!r} is named as if 1 meant censored, but the code for that is 0. If 1 "
            "does mean censored, pass censored=1. If it means the event, rename the column."
        )
    if censored not in codes and len(codes) > 1 and (censored != 0 or not are_numbers):
        raise ValueError(
            f"{has}, and not censored={censored!r}. Pass the code for no event as censored. If "
            "everyone had an event, number the causes from 1."
        )
    causes = [code for code in codes if code != censored]
    if cause is None and set(causes) == {1, 2} == set(codes):
        raise ValueError(
            f"{has}. If 1 means censored, as it can in R, pass censored=1. If both are events, "
            "name one as cause."
        )
    if cause is None and len(causes) > 1:
        raise ValueError(
            f"{has}, of which only {censored!r} means censored. Name one as cause, or pass the "
            "code for no event as censored. For the time free of all of them, pass a yes/no column."
        )
    if cause is not None and cause not in causes:
        raise ValueError(
            f"{has}, of which {censored!r} means censored. So cause must be one of "
            f"{listing(causes, 12)}, not {cause!r}."
        )


def _events(column: Column, cause: Label | None, censored: Label) -> Ints:
    """Return each patient's kind of event. One that is missing counts as none."""
    require_usable(column, "The event")
    labels, places = column.observed.as_labels()
    if column.labels is not None:
        reject_variant_spellings(column.name, [x for x in labels if isinstance(_code(x), str)])
    codes = [_code(label) for label in labels]
    _check_codes(column.name, list(dict.fromkeys(codes)), cause, censored)
    kinds = [
        NO_EVENT if code == censored else OWN_CAUSE if cause in (None, code) else OTHER_CAUSE
        for code in codes
    ]
    events = np.full(len(column.values), NO_EVENT, dtype=np.int64)
    events[~column.missing] = np.array(kinds, dtype=np.int64)[places]
    return events


def _entries(column: Column, times: Floats, horizon: float) -> Floats:
    entries = _times(column)
    if (late := in_ticks(entries - times, horizon) > 0).any():
        row = late.argmax()
        raise ValueError(
            f"Column {column.name!r} has the entry {entries[row]:g} in row {row}, after that "
            f"patient's exit at {times[row]:g}. Count both from the same origin, or leave that row "
            "out."
        )
    return entries


def _refuse_telling_gaps(columns: dict[str, Column], had_event: Bools, times: Floats) -> None:
    """Refuse gaps that follow the events or the times, by a test of correlation.

    A patient with any gap counts as never seen, which is right only if they are like the rest.
    """
    remedy = (
        "Fill it in: a patient without the event has the time of their last follow-up, and the "
        "code for no event."
    )
    event = columns["event"]
    if np.sum(event.missing & ~np.isnan(times)) >= SMALLEST_CELL and np.all(
        had_event | event.missing
    ):
        raise ValueError(f"Column {event.name!r} is missing for all who had no event. {remedy}")
    for role, known in (("event", 1.0 * had_event), ("time", times)):
        recorded = ~columns[role].missing
        for column in columns.values():
            gaps, values = column.missing[recorded], known[recorded]
            if gaps.sum() < SMALLEST_CELL or gaps.all() or not np.ptp(values):
                continue
            z = np.corrcoef(gaps, values)[0, 1] * np.sqrt(len(gaps))
            if abs(z) > standard_errors_needed(STRONG):
                raise ValueError(
                    f"Column {column.name!r} is missing for {gaps.sum():,} patients, and that "
                    f"follows their {columns[role].name!r}, so it is not at random. {remedy}"
                )


class Survival(DerivedOutcome):
    """A censored time to an event, as one entry of a dictionary of `outcomes`.

    It is the mean time alive up to a horizon (the restricted mean), the mean time lost to one
    cause [1]_, or the risk by the horizon. More time alive is better, and less of the others, with
    no need for `lower_is_better`.

    Parameters
    ----------
    time : (n,) array or series
        The time of the event or of the last follow-up, counted from when the arm was chosen. For
        `analyze`, this, `event` and `entry` may be the names of columns.
    event : (n,) array or series
        Whether the event was seen: 1 and 0, booleans, or yes and no. With competing causes, it is
        each patient's code.
    horizon : float
        The time up to which events count, in the units of `time`. In each arm, censoring must leave
        at least 10 patients who would be followed that long if they lived.
    cause : label, optional
        The code of the cause that counts. The other causes compete with it: they end follow-up, and
        are not censoring.
    censored : label, default 0
        The code for no event.
    scale : {"time", "risk"}, default "time"
        Whether the outcome is a time, or the risk of the event by the horizon.
    entry : (n,) array or series, optional
        When each patient came under observation, if that was after time zero.
    good : bool, default False
        Whether the event is good, as recovery is. The other direction is then the better one.

    Attributes
    ----------
    horizon, cause, scale
        As they were given.

    Notes
    -----
    The outcome model is `Pooled`, as Cox's model [2]_ of each cause's hazard over at most 50 bins
    of time. If a score test [3]_ finds that an arm's hazard ratio changes with time, each arm gets
    a baseline of its own. Outcomes with the same times and horizon share their hazards. For a known
    hazard ratio, give the outcome ``Pooled("log", known, curves=True)``.

    `evaluate` and the intervals for the weights also model censoring, on the arm and covariates,
    and are right if either model is [4]_. Both assume that censoring and entry say nothing more
    about the event, given the arm and covariates.

    References
    ----------
    .. [1] Andersen (2013). Decomposition of number of life years lost according to causes of death.
       Statistics in Medicine 32.
    .. [2] Cox (1972). Regression models and life-tables. Journal of the Royal Statistical Society
       B 34.
    .. [3] Grambsch and Therneau (1994). Proportional hazards tests and diagnostics based on
       weighted residuals. Biometrika 81.
    .. [4] Rubin and van der Laan (2007). A doubly robust censoring unbiased transformation. The
       International Journal of Biostatistics 3.

    Examples
    --------
    >>> stream = np.random.default_rng(0)
    >>> X, drug = stream.normal(size=(2000, 3)), stream.integers(2, size=2000)
    >>> death = stream.exponential(8 * np.exp(0.5 * drug - X[:, 0]))
    >>> end = stream.uniform(0, 10, 2000)
    >>> outcomes = {"years": fc.Survival(np.minimum(death, end), death < end, 5), "cost": drug}
    >>> rule = fc.LogitRule({"years": 3, "cost": 1}, lower_is_better="cost").fit(X, drug, outcomes)
    >>> rule.predict([[-2, 0, 0], [1, 0, 0]])
    array([0, 1])
    """

    def __init__(
        self,
        time: Any,
        event: Any,
        horizon: float,
        cause: Any = None,
        *,
        censored: Any = 0,
        scale: str = "time",
        entry: Any = None,
        good: bool = False,
    ) -> None:
        horizon = number_between("horizon", horizon, 0, np.inf)
        cause = None if cause is None else _code(cause)
        good = true_or_false("good", good)
        self._endpoint = Endpoint(horizon, cause, one_of("scale", scale, ("time", "risk")), good)
        self._censored = _code(censored)
        given = {"time": time, "event": event} | ({} if entry is None else {"entry": entry})
        self._by_name = given if any(isinstance(x, str) for x in given.values()) else {}
        if not self._by_name:
            self._read(given)

    def _in_frame(self, column: Callable[[str, str], Any]) -> Survival:
        """Return it with its names replaced by `column(role, name)`."""
        if not self._by_name:
            return self
        own = copy.copy(self)
        own._by_name = {}
        own._read({k: column(k, x) if isinstance(x, str) else x for k, x in self._by_name.items()})
        return own

    def _read(self, given: dict[str, Any]) -> None:
        horizon, cause = self.horizon, self.cause
        tables = {role: read_one_column(data, role, Reading()) for role, data in given.items()}
        check_pairing(tables)
        columns = {role: table.columns[0] for role, table in tables.items()}
        missing = np.any([column.missing for column in columns.values()], axis=0)
        times = _times(columns["time"])
        entries = _entries(columns["entry"], times, horizon) if "entry" in columns else None

        events = _events(columns["event"], cause, self._censored)
        _refuse_telling_gaps(columns, events != NO_EVENT, np.minimum(times, horizon))
        follow_up = FollowUp(
            horizon,
            time=np.where(missing, -horizon, times),
            status=np.where(missing, NO_EVENT, events),
            entry=None if entries is None else np.where(missing, 0, entries),
        )
        payoffs = self._endpoint.payoffs(times) * follow_up.had_event
        values = np.where(missing, np.nan, self._endpoint.without_event + payoffs)
        column = SurvivalColumn("", values, endpoint=self._endpoint, follow_up=follow_up)
        self._table = Columns(
            [column], False, [x for each in tables.values() for x in each.indexes]
        )

    @property
    def horizon(self) -> float:
        return self._endpoint.horizon

    @property
    def cause(self) -> Label | None:
        return self._endpoint.cause

    @property
    def scale(self) -> str:
        return self._endpoint.scale

    def __repr__(self) -> str:
        names = [x for x in self._by_name.values() if isinstance(x, str)]
        source = listing(names) if names else f"{len(self._table):,} patients"
        return f"<Survival of {source}: {self._endpoint.text}>"


Survival.__module__ = "fastcomp"  # so that pickles name no private module

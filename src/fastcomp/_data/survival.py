"""Turn a censored survival time into an outcome that can be averaged."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from fastcomp._data.columns import Reading
from fastcomp._data.encoding import outcome_numbers, reject_variant_spellings, require_usable
from fastcomp._data.outliers import outlier_findings
from fastcomp._data.reading import check_pairing, require_complete
from fastcomp._data.tables import read_one_column
from fastcomp._runtime.arguments import number_between
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.cautions import Finding, listing, warn

_LARGE_DROP = 0.02  # of the survival curve; decides only whether a caution is shown
_CENSORING_NAME = re.compile(
    r"(?<!un)(?<!not[_ ])(cnsr|censor|(?<![a-z])cens(?![a-z]))", re.IGNORECASE
)


def _pseudo_observations(time: Floats, died: Bools, horizon: float) -> Floats:
    """Return each patient's jackknife pseudo-observation of the Kaplan-Meier restricted mean.

    Leaving a patient out lowers the risk sets up to their time by one, and changes nothing later.
    So every leave-one-out curve is one shared early part joined to one shared late part.
    """
    n = len(time)
    times, place = np.unique(np.minimum(time, horizon), return_inverse=True)
    deaths, leaving = np.bincount(place, died), np.bincount(place)
    at_risk, widths = n - np.cumsum(leaving) + leaving, np.diff(times, append=horizon)
    survival = np.cumprod(1 - deaths / at_risk)
    # The area after each time, for someone who has survived it. The curve can only end at zero.
    tail = np.cumsum((survival * widths)[::-1])[::-1]
    ahead = np.append(tail[:-1] / survival[:-1], widths[-1])
    others = np.maximum(at_risk - 1, 1)
    reaching = np.append(1, np.cumprod(1 - deaths / others)[:-1])
    before = np.cumsum(reaching * np.diff(times, prepend=0))
    surviving = reaching[place] * (1 - (deaths[place] - died) / others[place])
    return n * (times[0] + tail[0]) - (n - 1) * (before[place] + surviving * ahead[place])


def _last_drop(time: Floats, died: Floats) -> float:
    """Return the share alive before the last time if censoring explains much of it, or zero."""
    place = np.unique(time, return_inverse=True)[1]
    deaths, leaving = np.bincount(place, died), np.bincount(place)
    at_risk = len(time) - np.cumsum(leaving) + leaving
    alive = float(np.prod(1 - deaths[:-1] / at_risk[:-1]))
    return alive if alive - deaths[-1] / len(time) > _LARGE_DROP else 0.0


def restricted_mean(time: Any, event: Any, horizon: float, strata: Any = None) -> Floats:
    """Give each patient a survival time up to a horizon that allows for censoring.

    These are the leave-one-out pseudo-observations of the Kaplan-Meier restricted mean. Without
    censoring they are ``min(time, horizon)``. Their mean in any subgroup estimates that subgroup's
    restricted mean survival, so they can be used as an outcome; a single one may lie outside the
    range from zero to the horizon. Censoring must be unrelated to survival, the treatment and the
    covariates, except through `strata`.

    A competing event is not censoring. For the time free of recurrence, count a death as an event.

    Parameters
    ----------
    time : (n,) array or series
        The time of the event, or of the last follow-up.
    event : (n,) array or series
        Whether the event was seen: 1 and 0, booleans, or yes and no.
    horizon : float
        The time up to which survival counts. Follow-up must reach it in every stratum, unless
        the survival curve has fallen to zero before.
    strata : (n,) array or series, optional
        Labels within which the curve is estimated separately. Use them for whatever censoring
        depends on, such as the arm or the year of entry.

    Returns
    -------
    (n,) array
        The pseudo-observations, in the units of `time`.

    Notes
    -----
    Let m be the area under the Kaplan-Meier curve [1]_ up to the horizon, in a stratum of n
    patients, and m_i the same without patient i. The jackknife pseudo-observation [2]_ [3]_ is::

        n * m - (n - 1) * m_i

    Someone who is censored at the time of an event counts as at risk of it. If leaving a patient
    out ends a curve early, it is carried on level.

    References
    ----------
    .. [1] Kaplan and Meier (1958). Nonparametric estimation from incomplete observations. Journal
       of the American Statistical Association 53.
    .. [2] Andersen, Hansen and Klein (2004). Regression analysis of restricted mean survival time
       based on pseudo-observations. Lifetime Data Analysis 10.
    .. [3] Andersen and Pohar Perme (2010). Pseudo-observations in survival analysis. Statistical
       Methods in Medical Research 19.

    Examples
    --------
    >>> fc.restricted_mean([1, 2, 3, 5], [1, 0, 1, 1], horizon=4).round(2)
    array([1. , 3.5, 2.5, 4.5])
    """
    horizon, given = number_between("horizon", horizon, 0, np.inf), {"time": time, "event": event}
    given |= {} if strata is None else {"strata": strata}
    tables = {
        role: read_one_column(data, role, Reading(role == "strata")) for role, data in given.items()
    }
    check_pairing(tables)
    require_complete(
        [c for table in tables.values() for c in table.incomplete], "Leave those rows out."
    )
    followed, seen, *labels = (table.columns[0] for table in tables.values())
    times, events = outcome_numbers(followed), outcome_numbers(seen)
    if not len(times):
        raise ValueError("The data have no rows.")
    if times.min() < 0:
        raise ValueError(
            f"Column {followed.name!r} has the negative time {times.min():g} in row "
            f"{times.argmin()}. Correct it, or leave that row out."
        )
    if not np.isin(events, (0, 1)).all():
        raise ValueError(
            f"Column {seen.name!r} has the event codes {listing(np.unique(events).tolist())}. "
            "Code it as 1 or yes where the event was seen, and 0 or no where follow-up ended "
            "first."
        )
    for column in labels:
        require_usable(column, "The strata")
        if column.labels is not None:
            reject_variant_spellings(column.name, column.as_labels()[0])
    for finding in outlier_findings(times[:, None], [followed.name], np.arange(len(times))):
        warn(finding)
    if _CENSORING_NAME.search(seen.name):
        message = (
            f"Column {seen.name!r} is named as if 1 meant censored, but event takes 1 to mean that "
            "the event was seen. If it flags censoring, pass 1 minus it, under another name."
        )
        warn(Finding("censoring_flag", message))
    names, codes = labels[0].as_labels() if labels else ([""], np.zeros(len(times), dtype=np.intp))
    order, result = np.argsort(codes, kind="stable"), np.empty(len(times))
    for name, rows in zip(names, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True):
        longest = times[rows].max()
        if longest < horizon and not events[rows][times[rows] == longest].all():
            where, remedy = (f" in stratum {name!r}", ", or merge strata") if labels else ("", "")
            raise ValueError(
                f"The horizon {horizon:g} is beyond the longest follow-up{where}, which is "
                f"{longest:g}. Lower it{remedy}."
            )
        if longest < horizon and (alive := _last_drop(times[rows], events[rows])):
            message = (
                f"The survival curve{f' in stratum {name!r}' if labels else ''} falls from "
                f"{alive:.0%} to zero at the longest follow-up, {longest:g}, only because the "
                "others were censored. Survival beyond that is taken as zero, so the means are "
                "too low. Lower the horizon."
            )
            warn(Finding("curve_ends_early", message))
        result[rows] = _pseudo_observations(times[rows], events[rows] == 1, min(horizon, longest))
    return result

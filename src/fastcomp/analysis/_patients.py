"""Who the patients are: their flow, their covariates and their outcomes, by arm.

Nothing here describes fewer than `SMALLEST_CELL` of them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.follow_up import OTHER_CAUSE
from fastcomp._data.levels import every_level
from fastcomp._data.small_cells import usual_value
from fastcomp._nuisance.population import Population
from fastcomp._report.blocks import Record, Table
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.cautions import readable
from fastcomp._runtime.limits import SMALLEST_CELL

_MOST_LEVELS = 20  # a column with more, such as the hospital, gets one line
_HIDDEN = "not shown"
_DOMINANT = 0.9  # of a variance: that of one patient, whose value it would then give to within 5%


def _is_small(count: int | np.integer) -> bool:
    return bool(0 < count < SMALLEST_CELL)


def _by_arm(cohort: Cohort, rows: Bools) -> list[Bools]:
    return [rows & (cohort.arms == arm) for arm in range(cohort.n_arms)]


def flow_table(population: Population, n_rows: int) -> Table:
    """`n_rows` is the length of the user's frame."""
    cohort = population.cohort

    def total(label: str, count: int) -> list[str]:
        return [label, f"{count:,}", *[""] * cohort.n_arms]

    def by_arm(label: str, rows: Bools) -> list[str]:
        return [label, *(f"{np.count_nonzero(x):,}" for x in (rows, *_by_arm(cohort, rows)))]

    lines = [total("Rows in the data", n_rows)]
    lines.append(total("Left out, for a missing treatment or covariate", cohort.n_dropped))
    if weightless := n_rows - cohort.n_dropped - len(cohort.X):
        lines.append(total("Left out, for a sample weight of zero", weightless))
    lines.append(by_arm("Used to learn the models", np.ones_like(population.members)))
    if not population.is_everyone:
        lines.append(by_arm("Outside the population", ~population.members))
    lines.append(by_arm("In the population that the estimates are for", population.members))
    return Table("The flow of patients.", ("", "all", *map(str, cohort.schema.arms)), lines)


def _count(yes: Bools, weights: Floats) -> str:
    """Return how many of some patients have a mark, and their share."""
    count = np.count_nonzero(yes)
    if _is_small(count):
        return f"<{SMALLEST_CELL}"
    if len(yes) < SMALLEST_CELL or _is_small(len(yes) - count):
        return _HIDDEN
    return f"{count:,} ({np.average(yes, weights=weights):.1%})"


def _mean(values: Floats, weights: Floats, style: str) -> str:
    """Return a mean and a standard deviation, unless a few patients' values would show in them."""
    if len(values) < SMALLEST_CELL or usual_value(np.sort(values)) is not None:
        return _HIDDEN
    mean = np.average(values, weights=weights)
    squares = weights * (values - mean) ** 2
    if squares.max() > _DOMINANT * squares.sum():
        return f"{mean:{style}} ({_HIDDEN})"
    return f"{mean:{style}} ({np.sqrt(np.cov(values, aweights=weights)):{style}})"


def _described(name: str, values: Floats, weights: Floats, arms: list[Bools]) -> list[str]:
    """Return a label and each arm's cell, for values that have NaN where none was recorded."""
    recorded = ~np.isnan(values)
    distinct = np.unique(values[recorded])
    own = [(values[rows & recorded], weights[rows & recorded]) for rows in arms]
    if np.isin(distinct, (0, 1)).all():
        return [name, *(_count(x == 1, mass) for x, mass in own)]
    if len(distinct) == 2 and usual_value(np.sort(values[recorded])) is None:
        rarer = min(distinct, key=lambda value: np.sum(values == value))
        return [f"{name} = {rarer:g}", *(_count(x == rarer, mass) for x, mass in own)]
    spread = values[recorded].std() if len(distinct) > 1 else 1
    places = int(np.clip(2.5 - np.log10(spread), 0, 8))  # two or three figures of it
    comma = "," if np.abs(distinct).max() >= 10_000 else ""  # a year has none
    return [name, *(_mean(*each, f"z{comma}.{places}f") for each in own)]


def _is_hidden(cell: str) -> bool:
    return cell == _HIDDEN or cell.startswith("<")


def _hide_complements(lines: list[list[str]]) -> None:
    """Hide a second level wherever one hidden count would follow from the others and the total."""
    for arm in range(1, len(lines[0])):
        shown = [line for line in lines if not _is_hidden(line[arm]) and line[arm][0] != "0"]
        if shown and sum(_is_hidden(line[arm]) for line in lines) == 1:
            min(shown, key=lambda line: int(line[arm].split()[0].replace(",", "")))[arm] = _HIDDEN


def _differences(gaps: Floats) -> list[str]:
    """Return the largest of some standardised differences (..., 2), before and after weighting."""
    largest = np.fmax.reduce(np.abs(gaps).reshape(-1, 2))
    return ["" if np.isnan(x) else f"{x:.2f}" for x in largest]


def baseline_table(population: Population, balance: list[Record]) -> Table:
    """`balance` has the rows of an evaluation's table, whose patients these are."""
    cohort = population.cohort
    encoder, arms = cohort.schema.encoder, _by_arm(cohort, population.used)
    names, X, sources = every_level(cohort)
    gaps = np.reshape([[row["before"], row["after"]] for row in balance], (-1, len(names), 2))
    lines: list[Any] = [["patients", *(f"{np.count_nonzero(x):,}" for x in arms), "", ""]]
    for source, group in itertools.groupby(range(len(names)), sources.__getitem__):
        own, n_levels = list(group), len(encoder.levels[source] or ())
        if n_levels > _MOST_LEVELS:
            label = f"{encoder.names[source]} ({n_levels:,} levels)"
            lines.append([label, *[""] * len(arms), *_differences(gaps[:, own])])
            continue
        described = [_described(names[j], X[:, j], cohort.sample_weights, arms) for j in own]
        if n_levels > 2:
            _hide_complements(described[:n_levels])
        for j, line in zip(own, described, strict=True):
            is_shown = not any(map(_is_hidden, line[1:]))
            lines.append([*line, *(_differences(gaps[:, j]) if is_shown else ["", ""])])
    sentences = [
        "Covariates by arm, as mean (SD) or number (%) of the recorded values.",
        f"SMD is the{' largest' * (len(arms) > 2)} absolute standardised difference between arms, "
        "before and after weighting by the propensities.",
        f"Nothing is shown that describes under {SMALLEST_CELL} patients.",
        *["Means and shares use the sample weights."] * (cohort.weights is not None),
        *["Wild values count as being at their bounds."] * bool(encoder.caps),
    ]
    headers = "", *map(str, cohort.schema.arms), "SMD before", "SMD after"
    return Table(" ".join(sentences), headers, lines)


def _outcome_lines(cohort: Cohort, k: int, arms: list[Bools]) -> Iterator[list[str]]:
    name, weights = cohort.schema.outcomes[k], cohort.sample_weights
    if follow_up := cohort.follow_up(k):
        marks = {"event by the horizon": follow_up.had_event, "censored": follow_up.censored}
        if (competing := follow_up.event == OTHER_CAUSE).any():
            marks["competing event"] = competing
        times = np.where(follow_up.is_recorded, follow_up.time.clip(max=follow_up.horizon), np.nan)
        label = f"{name}: time followed, up to {readable(follow_up.horizon, 6)}"
        yield _described(label, times, weights, arms)
    else:
        recorded = cohort.has_outcome(k)
        marks = {} if recorded.all() else {"missing": ~recorded}
        yield _described(name, np.where(recorded, cohort.outcomes[:, k], np.nan), weights, arms)
    for label, marked in marks.items():
        yield _described(f"{name}: {label}", marked.astype(float), weights, arms)


def outcomes_table(population: Population) -> Table:
    cohort = population.cohort
    arms, outcomes = _by_arm(cohort, population.used), range(len(cohort.schema.outcomes))
    lines = [line for k in outcomes for line in _outcome_lines(cohort, k, arms)]
    title = "Outcomes as they were observed, without adjustment, as mean (SD) or number (%)."
    return Table(title, ("", *map(str, cohort.schema.arms)), lines)

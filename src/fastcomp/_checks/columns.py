"""Reasons to doubt the data, whatever is fitted to them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.columns import is_number
from fastcomp._data.gaps import filled_findings, telling_gap_findings
from fastcomp._data.identifiers import is_named_like_an_id, may_be_labels
from fastcomp._data.outcome_values import rare_events
from fastcomp._data.outliers import outlier_findings
from fastcomp._data.small_cells import OTHER
from fastcomp._runtime.arrays import Floats, Ints, row_blocks
from fastcomp._runtime.cautions import Finding, listing
from fastcomp._runtime.evidence import STRONG
from fastcomp._runtime.limits import SMALLEST_CELL

LEAST_EVENTS = 10
FEW_GROUPS = 30
_GLANCE = 128  # rows that usually settle a question about a column


def _fixed_in_some_arm(column: Floats, arms: Ints, n_arms: int) -> bool:
    by_arm = (column[arms == arm] for arm in range(n_arms))
    return not all(len(values) and np.ptp(values) for values in by_arm) and bool(np.ptp(column))


def _looks_like_id(name: str, column: Floats, rows: int) -> bool:
    whole = len(column) > 50 and not (column[0] % 1 or (column[:_GLANCE] % 1).any())
    suspect = is_named_like_an_id(name) or (whole and np.ptp(column) == rows - 1)
    return bool(suspect) and len(np.unique(column)) == len(column)


def _gaps_avoid_an_arm(cohort: Cohort, source: int) -> bool:
    """Return whether some arm has no gaps, or no values, and chance does not explain that."""
    missing = cohort.missing(source)
    arm_shares = np.bincount(cohort.arms, minlength=cohort.n_arms) / len(cohort.arms)
    for rows, must_be_seen in ((missing, False), (~missing, True)):
        counts = np.bincount(cohort.arms[rows], minlength=cohort.n_arms)
        chances = (1 - arm_shares[counts == 0]) ** counts.sum()
        if rows.any() and len(chances) and (must_be_seen or chances.min() < STRONG):
            return True
    return False


def _terms_missing_an_allowed_arm(cohort: Cohort) -> list[str]:
    """Return those terms, judging each arm against the rest among those who could have had it."""
    schema = replace(cohort.schema, arms=("another", "this"), contraindications=None)
    flags = {schema.encoder.names[source] for source in schema.encoder.yes_no}
    terms = []
    for arm in range(cohort.n_arms):
        own = cohort.take(cohort.could_have(arm) & cohort.had_choice)
        against_rest = replace(own, schema=schema, arms=(own.arms == arm).astype(np.int64))
        if np.ptp(against_rest.arms):
            constant = np.ptp(own.X, axis=0) == 0
            unvaried = {schema.encoder.features[j] for j in np.flatnonzero(constant)}
            terms += [x for x in terms_missing_an_arm(against_rest) if x not in flags | unvaried]
    return list(dict.fromkeys(terms))


def terms_missing_an_arm(cohort: Cohort) -> list[str]:
    """Levels that some arm never has, and numbers that do not vary within some arm."""
    if cohort.allowed is not None:
        return _terms_missing_an_allowed_arm(cohort)
    encoder, terms = cohort.schema.encoder, []
    first = [cohort.X[:_GLANCE][cohort.arms[:_GLANCE] == arm] for arm in range(cohort.n_arms)]
    varies = np.all([(rows != rows[:1]).any(axis=0) for rows in first], axis=0)
    for source, (name, levels) in enumerate(zip(encoder.names, encoder.levels, strict=True)):
        recorded = ~cohort.missing(source)
        if levels is None and varies[encoder.own_features(source).start] and recorded.all():
            continue
        values = encoder.column(cohort.X, source)[recorded]
        arms = cohort.arms[recorded]
        if levels is not None:
            seen = np.zeros((len(levels), cohort.n_arms), dtype=int)
            seen[values.astype(np.intp), arms] = 1
            terms += [f"{name}[{levels[r]}]" for r in np.flatnonzero(np.ptp(seen, axis=1))]
        elif len(values) and _fixed_in_some_arm(values, arms, cohort.n_arms):
            terms.append(name)
    for source, j in zip(encoder.flagged, encoder.flags, strict=True):
        if _gaps_avoid_an_arm(cohort, source):
            terms.append(encoder.features[j])
    ignored = {encoder.features[j] for j in encoder.ignored}
    return [term for term in terms if term not in ignored]


def _few_events(cohort: Cohort) -> Iterator[Finding]:
    for k, name in enumerate(cohort.schema.outcomes):
        events = rare_events(cohort.outcomes[:, k], cohort.arms)
        if follow_up := cohort.follow_up(k):
            events = follow_up.had_event
        if events is not None:
            counts = np.bincount(cohort.arms[events], minlength=cohort.n_arms)
            if counts.min() < LEAST_EVENTS:
                yield Finding(
                    "few_events",
                    f"Too few events: arm {cohort.schema.arms[counts.argmin()]!r} has "
                    f"{counts.min()} of {name!r}. Its effect, its weight and their intervals are "
                    "unreliable. Use a broader outcome, or more patients.",
                )


def _row_keys(table: Floats) -> np.ndarray:
    """A hash of each row."""
    keys = np.empty(len(table), dtype=np.uint64)
    factors = np.arange(1, 2 * table.shape[1], 2, dtype=np.uint64) ** np.uint64(41)
    for rows in row_blocks(len(table)):
        bits = (table[rows] + 0.0).view(np.uint64)  # so that -0.0 is 0.0
        keys[rows] = (bits ^ bits >> np.uint64(31)) @ factors
    return keys


def _count_repeats(keys: np.ndarray) -> int:
    ordered = np.sort(keys)
    return int(np.count_nonzero(ordered[1:] == ordered[:-1]))


def _repeated_rows(cohort: Cohort) -> Iterator[Finding]:
    n = len(cohort.X)
    least = max(5, n // 50)
    if cohort.groups is not None or _count_repeats(cohort.outcomes[:, 0]) < least:
        return
    covariates = _row_keys(cohort.X) * np.uint64(0x9E3779B97F4A7C15)
    results = _row_keys(np.column_stack([cohort.arms, cohort.outcomes]))
    repeats = _count_repeats(covariates + results)
    # Coarse columns repeat by chance, as often as when results are dealt to other patients.
    if repeats >= least and repeats >= least + 3 * _count_repeats(
        covariates + np.random.default_rng(0).permutation(results)
    ):
        yield Finding(
            "repeated_rows",
            f"{repeats} of {n} rows repeat an earlier row exactly, as after a one-to-many merge. "
            "They count as new patients, which makes intervals too narrow. Drop the copies, or "
            "use LogitRule with groups= to say which rows are one patient.",
        )


def _table_of_counts(cohort: Cohort) -> Iterator[Finding]:
    if not cohort.whole_weights:
        return
    n, covariates = len(cohort.X), _row_keys(cohort.X)
    results = _row_keys(np.column_stack([cohort.arms, cohort.outcomes]))
    distinct = not _count_repeats(covariates * np.uint64(0x9E3779B97F4A7C15) + results)
    few_values = all(len(np.unique(outcome)) <= n // 2 for outcome in cohort.outcomes.T)
    if distinct and few_values and _count_repeats(covariates) >= n / 2:
        yield Finding(
            "counts_as_weights",
            f"These {n} rows look like a table of counts, but sample_weight takes each as one "
            "sampled patient. Intervals are then too wide, and any shrinkage too strong. If they "
            "are counts, repeat each row that many times instead.",
        )


def _numbers_as_levels(cohort: Cohort) -> Iterator[Finding]:
    encoder = cohort.schema.encoder
    for name, levels in zip(encoder.names, encoder.levels, strict=True):
        numbers = [float(level) for level in levels or () if is_number(level)]
        words = [level for level in levels or () if not is_number(level) and level != OTHER]
        measured = any(number % 1 for number in numbers)
        if len(numbers) > 2 and (words or measured):
            cause = f"it also holds {listing(words, 3)}" if words else "it is categorical"
            yield Finding(
                "numbers_as_levels",
                f"Column {name!r} has {len(numbers)} different numbers, but {cause}, so each "
                "became a level with its own indicator. Convert it to numbers, or name its levels "
                "in words.",
            )


def _small_cells(cohort: Cohort) -> Iterator[Finding]:
    """Yield a caution that names the columns. That of the filled values speaks for their flags."""
    encoder = cohort.schema.encoder
    features = encoder.features
    cases = []
    if pooled := [x for j, x in enumerate(encoder.names) if encoder.pooled_rank(j) is not None]:
        cases.append(
            f"The rare levels of {listing(pooled, 20)} count as one level, or as the commonest if "
            "together they are still too few. Merge them yourself to choose which they join."
        )
    named = {encoder.own_features(source).start for source in encoder.yes_no}
    if ignored := [features[j] for j in encoder.ignored if j not in {*encoder.flags, *named}]:
        cases.append(
            f"The models leave out {listing(ignored, 20)}, which would set so few apart, alone or "
            "beside other columns."
        )
    if cases:
        yield Finding(
            "small_cells",
            f"Nothing is learned about fewer than {SMALLEST_CELL} patients, so that a saved rule "
            f"cannot give their values away. {' '.join(cases)} If some of them must not have an "
            "arm, say so in contraindications.",
        )


def _few_units(cohort: Cohort) -> Iterator[Finding]:
    count, largest = cohort.effective_units, cohort.unit_shares.max()
    if count >= FEW_GROUPS:
        return
    if cohort.groups is not None:
        said = f"With only {cohort.n_units} clusters in groups"
        if count < 0.9 * cohort.n_units:
            said = (
                f"The {cohort.n_units} clusters in groups count as only {count:.2g} equal ones, "
                f"for the largest is {largest:.0%} of the cohort. With so few"
            )
        yield Finding(
            "few_groups",
            f"{said}, intervals and tests are wide, and may still be too confident. If they are "
            "sites, consider putting the site in X and in habit instead.",
        )
    elif count < 0.5 * cohort.n_units:
        yield Finding(
            "uneven_weights",
            f"The sample_weight makes these {cohort.n_units} rows count as only {count:.2g} equal "
            f"ones, and one row is {largest:.0%} of the cohort. Check the largest weights, and "
            "consider trimming them.",
        )


def _number_findings(cohort: Cohort) -> Iterator[Finding]:
    """Yield the cautions for IDs, codes and wild values, among the values that were recorded."""
    encoder = cohort.schema.encoder
    n = len(cohort.X)
    X = cohort.X if cohort.uncapped is None else cohort.uncapped
    numbers = [source for source, levels in enumerate(encoder.levels) if levels is None]
    for source in numbers:
        name = encoder.names[source]
        values = X[:, encoder.own_features(source).start]
        if cohort.gaps is not None:
            values = values[~cohort.missing(source)]
        if len(values) > 1 and _looks_like_id(name, values, n + cohort.n_dropped):
            yield Finding(
                "id_column",
                f"Column {name!r} looks like an ID, and is used as a number. Drop it from X.",
            )
        elif may_be_labels(name, values):
            yield Finding(
                "id_column",
                f"Column {name!r} is used as a number. If it labels hospitals or the like, that "
                "adjusts for nothing: make it categorical.",
            )
    if cohort.gaps is None:  # the whole table at once is quicker
        yield from outlier_findings(X, encoder.features, cohort.positions)
        return
    for source in numbers:
        rows = ~cohort.missing(source)
        values = X[rows, encoder.own_features(source)]
        yield from outlier_findings(values, [encoder.names[source]], cohort.positions[rows], n)


def _outcome_outliers(cohort: Cohort) -> Iterator[Finding]:
    """Yield the cautions for codes and wild values, among the outcomes or times that are known."""
    for k, name in enumerate(cohort.schema.outcomes):
        values, rows = cohort.outcomes[:, k], cohort.has_outcome(k)
        if follow_up := cohort.follow_up(k):
            values, rows = follow_up.time, follow_up.is_recorded
        yield from outlier_findings(values[rows, None], [name], cohort.positions[rows], len(rows))


def column_findings(cohort: Cohort) -> Iterator[Finding]:
    if cohort.n_dropped:
        yield Finding("dropped_rows", cohort.dropped_note)
    yield from filled_findings(cohort)
    yield from telling_gap_findings(cohort)
    yield from _number_findings(cohort)
    yield from _outcome_outliers(cohort)
    yield from cohort.findings
    yield from _numbers_as_levels(cohort)
    yield from _small_cells(cohort)
    yield from _repeated_rows(cohort)
    yield from _table_of_counts(cohort)
    yield from _few_events(cohort)
    yield from _few_units(cohort)

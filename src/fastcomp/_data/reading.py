"""From the user's covariates, treatment and outcomes to a checked cohort."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort, Schema
from fastcomp._data.columns import (
    R_INTEGER_NA,
    Column,
    Label,
    Reading,
    from_objects,
    label_order,
    require_usable,
)
from fastcomp._data.contraindications import Contraindications, Named
from fastcomp._data.encoding import (
    FEW_GAPS,
    Encoder,
    finite_numbers,
    level_ranks,
    locate,
    reject_variant_spellings,
)
from fastcomp._data.filled_confounders import unfillable_columns
from fastcomp._data.fingerprint import hash_rows
from fastcomp._data.follow_up import NO_EVENT
from fastcomp._data.gaps import telling_gap_findings
from fastcomp._data.new_values import (
    learn_ignored,
    learn_numbers,
    unseen_level_findings,
    unseen_value_findings,
)
from fastcomp._data.outcomes import (
    endpoints_of,
    filled_numbers,
    require_fitted_endpoints,
    with_what_was_seen,
)
from fastcomp._data.outliers import outlier_findings
from fastcomp._data.size import Size
from fastcomp._data.tables import Columns, Source, check_pairing, find_columns, read_one_column
from fastcomp._data.yes_no import with_yes_no
from fastcomp._runtime.arrays import Bools, Floats, Ints, row_blocks
from fastcomp._runtime.cautions import Finding, listing, warn
from fastcomp._runtime.limits import MAX_ARMS, MAX_OUTCOMES, MAX_TERMS, check_count

LEAST_GROUPS = 10
_FILLED = "are taken to be the mean, or the commonest level"
_FOR_COVARIATES = (
    'Fill them in, fit with missing="fill" to have covariates filled in and flagged, or fit with '
    'missing="drop" to leave those rows out.'
)
_FOR_OUTCOMES = (
    'Do not drop a patient for lack of an outcome. With missing="fill" or missing="drop" they are '
    "kept, and the estimates allow for each patient's chance of having it recorded."
)


class UserData(NamedTuple):
    X: Any
    treatment: Any
    outcomes: Any
    sample_weight: Any = None
    groups: Any = None


class Coding(NamedTuple):
    """What the user's settings say of data whose schema is yet to be learned."""

    lower_is_better: tuple[Any, ...] = ()
    arm_order: tuple[Any, ...] = ()
    contraindications: Named = ()
    caps_wild_values: bool = False
    known_arms: tuple[Label, ...] | None = None  # if the treatment must have just these
    check_size: Callable[[Schema, Size], None] | None = None  # refuses what is too large to fit
    required: tuple[int, ...] = ()  # the columns whose gaps are dropped, though others are filled


def fitted_columns(source: Source, names: tuple[str, ...], named: bool) -> Source:
    selected = source.select(names, named)
    numbered = names == tuple(map(str, range(len(names))))
    if named and not (source.named or numbered or len(names) == 1):
        message = (
            f"{source.role} has no column names, but the rule was fitted on named columns. They "
            f"are taken to be {listing(names, 20)}, in that order. Pass a data frame to be sure."
        )
        warn(Finding("unlike_the_fit", message))
    return selected


def dropped_note(kept: Bools, gaps: list[Column]) -> str:
    dropped = len(kept) - int(kept.sum())
    columns = _describe_gaps(gaps, rows=False)
    return f"Dropped {dropped} of {len(kept)} rows with missing values: {columns}."


def _new_gap_findings(encoder: Encoder, table: Columns, for_tree: bool) -> Iterator[Finding]:
    """Yield a caution for gaps in columns where the fit had none, or too few to learn from."""
    flagged = {encoder.names[source] for source in encoder.flagged}
    if encoder.fills and (new := [x for x in table.incomplete if x.name not in flagged]):
        fate = 'go where the tree says "or is missing"' if for_tree else _FILLED
        yield Finding(
            "unseen_value",
            f"Values are missing in columns that were complete when the rule was fitted: "
            f"{_describe_gaps(new)}. They {fate}.",
        )
    if not any(encoder.few_gaps):
        return
    # The fit's own gaps were reported then.
    used, given = encoder.n_rows
    can_be_own = used <= len(table) <= given
    unlearned = [
        column
        for column, count in zip(table.columns, encoder.few_gaps, strict=True)
        if count and column.missing.sum() > (count + len(table) - used if can_be_own else 0)
    ]
    if unlearned:
        yield Finding(
            "unseen_value",
            f"Values are missing in columns that had under {FEW_GAPS} gaps when the rule was "
            f"fitted: {_describe_gaps(unlearned)}. It could learn little or nothing of such "
            "patients, so do not trust its advice for them. Supply the values, or fill in those "
            "few gaps yourself and refit.",
        )


def encode_later(
    encoder: Encoder, table: Columns, rows: Ints | None = None, for_tree: bool = False
) -> tuple[Floats, list[Finding]]:
    """Encode patients after the fit, with a caution for any gap or value that is new to it."""
    X = encoder.encode(table)
    return X, [
        *_new_gap_findings(encoder, table, for_tree),
        *unseen_level_findings(encoder, table),
        # A rule can interpolate between a column's two codes, but a tree cannot.
        *unseen_value_findings(encoder, X, table.gaps, rows, between_too=for_tree),
    ]


def _describe_gaps(incomplete: list[Column], rows: bool = True) -> str:
    """The emptiest columns first. What may be saved must name no `rows`."""

    def describe(column: Column) -> str:
        text = f"{column.name!r} has {column.missing.sum()}"
        if rows:
            text += f", first in row {column.missing.argmax()}"
        if column.missing_words:
            text += f", counting the text {listing(column.missing_words)}"
        if column.has_r_na:
            text += f", counting R's integer NA, which arrives as {R_INTEGER_NA}"
        return text

    ordered = sorted(incomplete, key=lambda column: -column.missing.sum())
    others = f"; and {len(ordered) - 8} more columns" if len(ordered) > 8 else ""
    return "; ".join(map(describe, ordered[:8])) + others


@contextmanager
def mentioning(dropped_note: str) -> Iterator[None]:
    """Dropping rows may be what caused an error within, so its message says that some were."""
    try:
        yield
    except ValueError as error:
        if dropped_note and type(error) is ValueError and dropped_note not in str(error):
            error.args = (f"{error} {dropped_note}",)
        raise


def require_complete(incomplete: list[Column], remedy: str) -> None:
    if incomplete:
        if any(column.missing_words for column in incomplete):
            remedy += " If that text is a real level, rename it or make the column categorical."
        raise ValueError(f"There are missing values: {_describe_gaps(incomplete)}. {remedy}")


def find_arm(label: Any, arms: tuple[Label, ...]) -> int | None:
    """Return the position of the arm that a label names, as it would be read in the treatment."""
    if not np.isscalar(label):
        return None
    column = from_objects("arm", [label], Reading(True, arms))
    if column.unusable or column.missing.any():
        return None
    try:
        return int(level_ranks(column, arms)[0])
    except ValueError:
        return None


def _in_order(arms: tuple[Label, ...], order: tuple[Any, ...]) -> tuple[Label, ...]:
    """Return the arms in the order of the setting `arms`, which may name the first alone."""
    ordered: list[Label] = []
    for label in order:
        arm = find_arm(label, arms)
        if arm is None:
            raise ValueError(
                f"arms names {label!r}, but the treatment has the arms {listing(arms, 12)}. Use "
                "those."
            )
        if arms[arm] in ordered:
            raise ValueError(f"arms names {label!r} twice. Name each arm once.")
        ordered.append(arms[arm])
    others = [arm for arm in arms if arm not in ordered]
    if others and len(ordered) > 1:
        raise ValueError(
            f"arms leaves out {listing(others, 12)}. Name every arm, or only the reference. To "
            "leave an arm out of the analysis, drop its rows."
        )
    return (*ordered, *others)


def _read_arms(
    column: Column, known: tuple[Label, ...] | None, order: tuple[Any, ...]
) -> tuple[tuple[Label, ...], Ints]:
    require_usable(column, "Treatment")
    labels, codes = column.as_labels()
    if not 2 <= len(labels) <= MAX_ARMS:
        raise ValueError(
            f"The treatment {column.name!r} must have from two to {MAX_ARMS} arms, but has "
            f"{len(labels)}: {listing(labels)}. Pass the column that says which arm each received."
        )
    reject_variant_spellings(column.name, labels)
    declared = [label for label in column.order if label in labels]
    arms = _in_order(tuple(declared or sorted(labels, key=label_order)), order)
    if known is not None:
        if set(arms) != set(known):
            raise ValueError(
                f"The treatment {column.name!r} has the arms {listing(arms)}, but the rule was "
                f"fitted on {listing(known)}. Use the same labels."
            )
        arms = known
    return arms, np.array([arms.index(label) for label in labels], dtype=np.int64)[codes]


def _refuse_copies(encoder: Encoder, X: Floats, roles: dict[str, np.ndarray]) -> None:
    """Refuse a covariate that is one of these columns, but for its units."""
    # A copy shows in any rows, so a few clear nearly every column.
    for rows in (slice(None, None, 1 + len(X) // 256), slice(None)):
        targets = np.array([values[rows] for values in roles.values()], dtype=np.float64)
        targets -= targets.mean(axis=1, keepdims=True)
        centre = X[rows].mean(axis=0)
        products = np.zeros((X.shape[1], len(targets)))
        squares = np.zeros(X.shape[1])
        for part in row_blocks(targets.shape[1]):
            block = X[rows][part] - centre
            products += (targets[:, part] @ block).T
            squares += np.einsum("ij,ij->j", block, block)
        bound = np.outer(squares, np.einsum("ij,ij->i", targets, targets))
        if (products**2 < (1 - 1e-6) * bound).all():
            return
    for feature, target in np.argwhere(products**2 > (1 - 1e-10) * bound):
        name, role = encoder.names[encoder.sources[feature]], list(roles)[target]
        if feature in encoder.flags:
            raise ValueError(
                f"Whether column {name!r} of X is missing tells {role}. Drop it from X."
            )
        raise ValueError(f"Column {name!r} of X is {role}. Drop it from X.")


def _check_roles(cohort: Cohort) -> None:
    """Refuse a constant outcome, and a covariate that is the treatment or an outcome."""
    encoder = cohort.schema.encoder
    of_everyone: dict[str, np.ndarray] = {"the treatment": cohort.arms}
    for k, (name, outcome) in enumerate(
        zip(cohort.schema.outcomes, cohort.outcomes.T, strict=True)
    ):
        if np.ptp(outcome) <= 1e-13 * np.abs(outcome).max():
            raise ValueError(f"The outcome {name!r} is constant, so it has no weight. Drop it.")
        roles = {f"the outcome {name!r}": outcome}
        recorded = cohort.has_outcome(k)
        if follow_up := cohort.follow_up(k):
            roles[f"the time of {name!r}"] = follow_up.time
            roles[f"the event of {name!r}"] = 1.0 * (follow_up.status != NO_EVENT)
            recorded = follow_up.is_recorded
        if recorded.all():
            of_everyone |= roles
        else:
            _refuse_copies(encoder, cohort.X[recorded], {x: roles[x][recorded] for x in roles})
    _refuse_copies(encoder, cohort.X, of_everyone)


def _require_values(column: Column, kept: Bools, role: str, remedy: str) -> Column:
    """Return the rows that are kept, which must be usable and complete. The others may be junk."""
    own = column.take(kept)
    require_usable(own, role)
    if own.missing.any():  # so that the message counts rows as the user does
        require_complete([replace(column, values=np.where(kept, column.values, 0))], remedy)
    return own


def read_weights(column: Column, kept: Bools) -> Floats:
    """Return every row's sample weight, which is zero if it is not kept."""
    remedy = "Give every row a sample_weight, or zero to leave it out."
    own = _require_values(column, kept, "The sample_weight", remedy)
    numbers = own.as_numbers()
    weights = np.zeros(len(kept))
    weights[kept] = finite_numbers(own) if numbers is None else numbers
    finite_numbers(Column(column.name, weights))
    if (bad := weights < 0).any():
        raise ValueError(
            f"sample_weight must be finite and not negative, but row {bad.argmax()} has "
            f"{weights[bad][0]:g}. Correct it, or give zero to leave the row out."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for every row. Give some rows a positive weight.")
    return weights


def _read_groups(column: Column, kept: Bools) -> Ints:
    remedy = "Give each such row a label of its own in groups."
    column = _require_values(column, kept, "The groups", remedy)
    if column.labels is not None:
        reject_variant_spellings(column.name, column.as_labels()[0])
    elif np.isinf(column.values).any():
        raise ValueError(
            f"Column {column.name!r} of groups has infinite values. Give each such row a label."
        )
    groups = np.unique(column.values, return_inverse=True)[1]
    if groups.max() + 1 < LEAST_GROUPS:
        raise ValueError(
            f"Too few groups: {column.name!r} has {groups.max() + 1}, and errors between groups "
            f"need at least {LEAST_GROUPS}. For a few sites, put the site in X (and in habit) "
            "instead."
        )
    return groups


def read_tables(data: UserData, schema: Schema | None) -> dict[str, Columns]:
    """Return each input's columns by its role, once their rows are known to pair."""
    covariates = find_columns(data.X, "X", "x")
    results = find_columns(data.outcomes, "outcomes", "y")
    if schema is not None:
        covariates = fitted_columns(covariates, schema.encoder.names, schema.encoder.named)
        results = fitted_columns(results, schema.outcomes, schema.outcomes_named)
    check_count(len(covariates.names), MAX_TERMS, "columns in X")
    check_count(len(results.names), MAX_OUTCOMES, "outcomes")
    tables = {
        "X": covariates.read(schema.encoder.readings if schema else None),
        "treatment": read_one_column(
            data.treatment, "treatment", Reading(True, schema.arms if schema else ())
        ),
        "outcomes": results.read(),
    }
    for role, given in (("sample_weight", data.sample_weight), ("groups", data.groups)):
        if given is not None:
            tables[role] = read_one_column(given, role, Reading(role == "groups"))
    check_pairing(tables)
    if schema is not None:
        require_fitted_endpoints(tables["outcomes"], schema)
    if len(results.names) < 2:
        raise ValueError(
            f"outcomes has one column, {results.names[0]!r}, but a trade-off needs at least two "
            "outcomes. To study it alone, add an outcome 'burden' that is 1 for the treated and 0 "
            f"for the rest, and state weights: utility={{{results.names[0]!r}: 1, 'burden': 0}}. "
            "If less of it is better, name it in lower_is_better too."
        )
    return tables


def _learn_schema(
    covariates: Columns,
    treatment: Column,
    arms: tuple[Label, ...],
    results: Columns,
    lower_is_better: tuple[Any, ...],
) -> Schema:
    if empty := [column.name for column in covariates.incomplete if column.missing.all()]:
        raise ValueError(f"Every value of {listing(empty)} in X is missing. Drop it from X.")
    endpoints = endpoints_of(results)
    signs = np.ones(len(results.columns))
    signs[[k for k, each in enumerate(endpoints) if each and each.lower_is_better]] = -1
    signs[locate(lower_is_better, results.names, "lower_is_better")] = -1
    encoder, originals = Encoder.learn(covariates), tuple(map(treatment.original, arms))
    terms = "terms in X, once its levels are indicators and its gaps have flags"
    check_count(len(encoder.sources) + len(covariates.incomplete), MAX_TERMS, terms)
    return Schema(
        encoder, arms, tuple(results.names), results.named, signs, originals, None, endpoints
    )


def _learn_contraindications(
    named: Named, bars: list[list[int]], encoder: Encoder, arms: tuple[Label, ...]
) -> Contraindications | None:
    """Return the flags of each arm. `bars` has the positions of the columns that are named."""
    if not named:
        return None
    by_arm: list[list[int]] = [[] for _ in arms]
    for (label, _), sources in zip(named, bars, strict=True):
        arm = find_arm(label, arms)
        if arm is None:
            raise ValueError(
                f"contraindications names the unknown arm {label!r}. Its keys must be among "
                f"{listing(arms, 12)}, and its values columns of X."
            )
        by_arm[arm] += sources
    names = tuple(tuple(encoder.names[j] for j in own) for own in by_arm)
    return Contraindications.of(names, encoder)


def _check_choices(cohort: Cohort) -> None:
    """Refuse a patient who may have no arm, and an arm that nobody could be seen to choose."""
    if cohort.schema.contraindications is None:
        return
    cohort.schema.contraindications.require_an_arm(cohort.allowed, cohort.positions)
    counts = np.bincount(cohort.arms[cohort.choosers], minlength=cohort.n_arms)
    if not counts.all():
        raise ValueError(
            f"Nobody who had a choice of arms received {cohort.schema.arms[counts.argmin()]!r}, so "
            "it cannot be compared with another. Check that each column in contraindications is "
            "yes where its arm is barred, and not where it is allowed."
        )


def identify_rows(outcomes: Iterable[Floats]) -> tuple[float, ...]:
    return tuple(x for outcome in outcomes for x in (len(outcome), float(np.abs(outcome).mean())))


def read_cohort(tables: dict[str, Columns], missing: str, coding: Coding | Schema) -> Cohort:
    """Return the cohort of `assemble`, with any doubt about the rows that it dropped."""
    cohort = assemble(tables, missing, coding)
    while isinstance(coding, Coding) and (unfillable := unfillable_columns(cohort)):
        coding = coding._replace(required=(*coding.required, *unfillable))
        cohort = assemble(tables, missing, coding)
    if missing == "drop" and tables["X"].incomplete:
        with suppress(ValueError):  # the rows that were dropped may hold anything
            filled = assemble(tables, "fill", Coding())
            findings = (*cohort.findings, *telling_gap_findings(filled, dropped=True))
            cohort = replace(cohort, findings=findings)
    return cohort


def assemble(tables: dict[str, Columns], missing: str, coding: Coding | Schema) -> Cohort:
    """Return the cohort of the rows that `missing` and the sample weights keep."""
    schema = None
    if isinstance(coding, Schema):
        schema, coding = coding, Coding(known_arms=coding.arms, required=coding.encoder.required)
    lower_is_better, arm_order, contraindications, caps_wild_values, known_arms, *_ = coding
    covariates, arms, results = main = [tables[role] for role in ("X", "treatment", "outcomes")]
    required = [x for j in coding.required if (x := covariates.columns[j]).missing.any()]
    gaps = [*(required if missing == "fill" else covariates.incomplete), *arms.incomplete]
    if empty := [x.name for x in (*gaps, *results.incomplete) if x.missing.all()]:
        raise ValueError(
            f"Every value of {listing(empty)} is missing, so no row is complete. Drop it, or check "
            "how it was read."
        )
    bars = [locate(own, covariates.names, "contraindications") for _, own in contraindications]
    yes_no = schema.encoder.yes_no if schema else tuple(sorted({j for own in bars for j in own}))
    if missing == "raise":
        # A flag's own error comes first, because filling it is no remedy.
        with_yes_no(covariates, [j for j in yes_no if covariates.columns[j].missing.any()])
        remedies = [_FOR_COVARIATES] * bool(gaps) + [_FOR_OUTCOMES] * bool(results.incomplete)
        require_complete([*gaps, *results.incomplete], " ".join(remedies))
    kept = np.ones(len(arms), dtype=bool)
    for column in gaps:
        kept &= ~column.missing
    complete = kept.copy()
    n_dropped, weights, groups = len(kept) - int(kept.sum()), None, None
    whole = False
    findings: tuple[Finding, ...] = ()
    as_given: tuple[float, ...] = ()
    if "sample_weight" in tables and kept.any():
        weights = read_weights(tables["sample_weight"].columns[0], kept)
        if not weights[kept].all():
            with suppress(ValueError):  # a row without weight may hold anything
                as_given = identify_rows([filled_numbers(x.take(kept)) for x in results.columns])
        kept &= weights > 0
        findings = tuple(
            outlier_findings(weights[kept, None], ["sample_weight"], np.flatnonzero(kept))
        )
        whole = bool(weights.max() > 1 and not (weights % 1).any())
        weights = weights[kept] / weights[kept].mean()
    if not kept.any():
        require_complete(
            gaps, 'No row is complete. Drop the emptiest columns, or use missing="fill".'
        )
        raise ValueError("The data have no rows.")
    note = ""
    if n_dropped:
        note = dropped_note(complete, gaps)
        if arms.incomplete:
            note += (
                " Some gaps are in the treatment: if an arm is called None or NA, check that it "
                "was not read as missing."
            )
        fillable = (x.missing.any() for j, x in enumerate(covariates.columns) if j not in yes_no)
        if missing == "drop" and any(fillable):
            note += ' With missing="fill", a row that lacks only covariates can be kept.'
        if required:
            note += (
                f" The gaps in {listing([x.name for x in required])} were not filled in, because "
                "that may leave confounding behind. The results are for the other patients. If "
                "nobody knew those values when the arm was chosen, fill and flag them yourself."
            )
    with mentioning(note):
        if "groups" in tables:
            groups = _read_groups(tables["groups"].columns[0], kept)
        if not kept.all():
            covariates, arms, results = (table.take(kept) for table in main)
        labels, received = _read_arms(arms.columns[0], known_arms, arm_order)
        rows = None if kept.all() else np.flatnonzero(kept)
        as_written, covariates = covariates, with_yes_no(covariates, yes_no)
        novelties: list[Finding] = []
        hashes = None
        if schema is None:
            schema = _learn_schema(covariates, arms.columns[0], labels, results, lower_is_better)
            encoder = schema.encoder.with_answers(as_written, yes_no)
            encoder = learn_numbers(encoder, covariates, caps_wild_values)
            if missing == "fill":
                encoder = encoder.filling(covariates, weights, len(kept))
                encoder = replace(encoder, required=coding.required)
            size = Size.of(encoder, covariates, len(labels))
            if coding.check_size:
                coding.check_size(schema, size)
            X = encoder.encode(covariates)
            fills, encoder = encoder.fills, learn_ignored(encoder, encoder.capped(X))
            if encoder.fills != fills:
                X = encoder.encode(covariates)
            barred = _learn_contraindications(contraindications, bars, encoder, labels)
            schema = replace(schema, encoder=encoder, contraindications=barred)
            hashes = hash_rows(covariates.columns, [*arms.columns, *results.columns])
        else:
            size = Size.of(schema.encoder, covariates, len(labels))
            X, novelties = encode_later(schema.encoder, covariates, rows)
        cohort = Cohort(
            schema,
            schema.encoder.capped(X),
            received,
            np.array([filled_numbers(column) for column in results.columns]).T,
            size=size,
            rows=rows,
            gaps=covariates.gaps,
            uncapped=X if schema.encoder.caps else None,
            novelties=tuple(novelties),
            hashes=hashes,
            n_dropped=n_dropped,
            dropped_note=note,
            weights=weights,
            whole_weights=whole,
            findings=findings,
            as_given=as_given,
            groups=groups,
        )
        cohort = with_what_was_seen(cohort, results)
        _check_roles(cohort)
        _check_choices(cohort)
    return cohort

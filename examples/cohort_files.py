"""Read a cohort's CSV file, as people save it, with the standard library alone."""

import argparse
import csv
import io
from collections.abc import Callable, Sequence
from pathlib import Path

Table = dict[str, list[str]]


def read_columns(path: Path, needed: Sequence[str]) -> Table:
    """As text: fastcomp tells numbers from labels, and names any column that is neither."""
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    header, *body = [row for row in rows if any(cell.strip() for cell in row)] or [[]]
    header = [name.strip().lower() for name in header]
    if absent := [name for name in needed if name not in header]:
        raise ValueError(f"The first line must name the columns, and lacks {', '.join(absent)}.")
    for number, row in enumerate(body, 1):
        if len(row) != len(header):
            raise ValueError(f"Row {number} has {len(row)} fields, not {len(header)}. Correct it.")
    return {name: [row[header.index(name)] for row in body] for name in header}


def numbers(table: Table, name: str) -> list[float]:
    try:
        return [float("nan" if x.strip() in ("", "NA") else x) for x in table[name]]
    except ValueError as error:
        raise ValueError(f"Column {name!r} must hold numbers: {error}.") from error


def keep_rows(table: Table, kept: Sequence[bool]) -> Table:
    return {
        name: [x for x, keep in zip(column, kept, strict=True) if keep]
        for name, column in table.items()
    }


def run(
    analyse: Callable[[Table, int], None], needed: Sequence[str], about: str | None, draws: int
) -> None:
    """Take a file's path from the command line, and analyse it."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("path", type=Path, help="the cohort's CSV file")
    parser.add_argument("--draws", type=int, default=draws, help="for intervals and tests")
    given = parser.parse_args()
    try:
        analyse(read_columns(given.path, needed), given.draws)
    except (OSError, ValueError, csv.Error) as error:
        parser.error(f"{given.path}: {error}")

"""Survival against length of stay, for right heart catheterisation in intensive care.

The data are from the SUPPORT study (Connors et al., JAMA 1996), distributed as rhc.csv by
Vanderbilt Biostatistics at hbiostat.org/data. This is a software check, not a clinical finding:
an early death also shortens the stay.
"""

import argparse
import csv
import io
from pathlib import Path

import fastcomp as fc

COVARIATES = ["age", "sex", "aps1", "meanbp1", "pafi1", "crea1", "dnr1", "cat1"]
NEEDED = [*COVARIATES, "swang1", "t3d30", "sadmdte", "dschdte"]


def read_columns(path: Path) -> dict[str, list[str]]:
    """As text: fastcomp tells numbers from labels, and names any column that is neither."""
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    header, *body = [row for row in rows if any(cell.strip() for cell in row)] or [[]]
    header = [name.strip().lower() for name in header]
    if absent := [name for name in NEEDED if name not in header]:
        raise ValueError(f"The first line must name the columns, and lacks {', '.join(absent)}.")
    for number, row in enumerate(body, 1):
        if len(row) != len(header):
            raise ValueError(f"Row {number} has {len(row)} fields, not {len(header)}. Correct it.")
    return {name: [row[header.index(name)] for row in body] for name in NEEDED}


def day_numbers(columns: dict[str, list[str]], name: str) -> list[float]:
    try:
        return [float("nan" if x.strip() in ("", "NA") else x) for x in columns[name]]
    except ValueError as error:
        raise ValueError(f"Column {name!r} must hold day numbers: {error}.") from error


def analyse(columns: dict[str, list[str]], draws: int) -> None:
    days = zip(day_numbers(columns, "sadmdte"), day_numbers(columns, "dschdte"), strict=True)
    outcomes = {"days_alive": columns["t3d30"], "stay": [left - came for came, left in days]}
    data = {name: columns[name] for name in COVARIATES}, columns["swang1"], outcomes
    rules = []
    for model in (
        ("constant", "constant"),
        ("constant", "covariates"),
        ("covariates", "covariates"),
    ):
        rules.append(fc.CompositeRule(*model, lower_is_better=["stay"], missing="drop").fit(*data))
        print(rules[-1].summary(), end="\n\n")
    print("Intervals and values are for the second model; the test sets it against the third.\n")
    print(fc.bootstrap(rules[1], *data, n_draws=draws), end="\n\n")
    print(fc.heterogeneity_test(rules[2], *data, n_draws=draws), end="\n\n")
    print(fc.evaluate(rules[1], *data))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="rhc.csv")
    parser.add_argument("--draws", type=int, default=99, help="for intervals and the test")
    given = parser.parse_args()
    fc.show_config()
    print()
    try:
        analyse(read_columns(given.path), given.draws)
    except (OSError, ValueError, csv.Error) as error:
        parser.error(f"{given.path}: {error}")


if __name__ == "__main__":
    main()

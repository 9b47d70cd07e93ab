"""Analyse a simulated cohort in one call, print the answer, and save the report as a page."""

import argparse
from pathlib import Path

import fastcomp as fc

BUILD = Path(__file__).resolve().parents[1] / "build"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", nargs="?", type=Path, default=BUILD / "report.html")
    page = parser.parse_args().page
    print("A simulated cohort, whose prescribers treat a year of life as worth 40,000.\n")
    report = fc.analyze(
        fc.study.registry(4000),
        treatment="treatment",
        covariates=["age", "sex", "weight", "severity", "egfr", "diabetes"],
        outcomes={"life_years": "higher", "cost": "lower"},
    )
    print(report)
    BUILD.mkdir(exist_ok=True)
    report.save(page)
    print(f"\nOpen {page.resolve()}")


if __name__ == "__main__":
    main()

"""Run simulation studies at full length, and write their tables into the manual.

    python3 run.py python benches/measurements.py [STUDY ...]

Each table is written as its study ends, in docs/measurements.md or docs/reproduction.md.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pages

import fastcomp as fc
from fastcomp.study._catalogue import STUDIES

USUAL_REPLICATIONS = 500
REPLICATIONS = {
    100: (
        "flexible-composite-large",
        "flexible-large",
        "flexible-logit-large",
        "intervals-composite",
        "policies-composite",
        "pooled-large",
        "pooled-linear",
    ),
    150: ("populations-models",),
    200: (
        "intervals-logit",
        "patient-coverage",
        "policies-logit",
        "power",
        "size",
        "variants-composite",
        "verdicts",
    ),
    300: (
        "flexible",
        "flexible-composite",
        "flexible-designs",
        "flexible-logit",
        "populations-composite",
        "populations-logit",
        "variants-logit",
    ),
    400: ("contraindications", "limit", "limit-intervals"),
    600: ("subgroup-tests-composite", "subgroup-tests-logit"),
}
# The manual's words for the studies' short names.
HEADERS = {
    "beta": "β",
    "beta error": "error of β",
    "covers": "coverage",
    "covers, pooled": "coverage, pooled",
    "heterogeneity": "heterogeneity test",
    "odds ratios cover": "odds ratios",
    "omega": "weight",
    "omega 1": "first weight",
    "omega 2": "second weight",
    "omega(x)": "weights",
    "other grounds": "other-grounds test",
    "rho": "accuracy",
    "says that it falls short": "warns",
    "theta": "θ",
    "theta error": "error of θ",
    "weight": "mean weight",
}


def replications(name):
    counts = (count for count, names in REPLICATIONS.items() if name in names)
    return next(counts, USUAL_REPLICATIONS)


def markdown(name, results):
    caption = f"Study `{name}`, with {results.replications} replications."
    if (fewest := results._fewest_accepted()) < results.replications:
        caption += f" The paper's method gave a result in at least {fewest} in each row."
    parts = [caption]
    tables = list(results._tables())
    for table in tables:
        title = table.title.removeprefix(f"{name}: ")
        if len(tables) > 1:
            parts.append(f"*{title.capitalize()}*")
        names = [header.removesuffix(f", {title}") for header in table.headers]
        n_factors = len(STUDIES[name].factors)
        headers = [HEADERS.get(each, each) for each in names]
        for j in range(n_factors):
            if names[j] in ("omega", "rho", "theta"):  # the estimates have the same names
                headers[j] = f"true {headers[j]}"
        rows = [[cell.replace("*", r"\*") for cell in row] for row in table.rows]
        parts.append(pages.table(headers, rows))
    return "\n\n".join(parts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help="default: all")
    parser.add_argument("--folder", help="keeps finished cells; empty it when a method changes")
    given = parser.parse_args()
    if unknown := set(given.studies) - set(STUDIES):
        parser.error(f"Unknown study {unknown.pop()!r}. Use any of {', '.join(STUDIES)}.")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in given.studies:
            count = replications(name)
            results = fc.study.run(name, replications=count, folder=given.folder, executor=pool)
            pages.write(name, markdown(name, results))
            print(f"Wrote {name}", flush=True)


if __name__ == "__main__":
    main()

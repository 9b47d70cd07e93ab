"""The paper's tables from `fastcomp.study`, and the coverage of its own intervals."""

from typing import NamedTuple

import numpy as np
import pages

import fastcomp as fc
from fastcomp.study import _catalogue
from fastcomp.study._estimation import PAPER_CHAIN, PAPER_GRID, padded, seeded_rule
from studies.common import DRAWS, covered
from studies.replications import Study

# The manual's words for the studies' short names.
HEADERS = {
    "beta error": "error of β",
    "omega": "weight",
    "omega 1": "first weight",
    "omega 2": "second weight",
    "rho": "accuracy",
    "theta error": "error of θ",
}


def _markdown(name, results):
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
        n_factors = len(_catalogue.STUDIES[name].factors)
        headers = [HEADERS.get(each, each) for each in names]
        for j in range(n_factors):
            if names[j] in ("omega", "rho"):  # the estimates have the same names
                headers[j] = f"true {headers[j]}"
        rows = [[cell.replace("*", r"\*") for cell in row] for row in table.rows]
        parts.append(pages.table(headers, rows))
    return "\n\n".join(parts)


class PaperTable(NamedTuple):
    replications: int

    def markdown(self, name, executor):
        return _markdown(
            name, fc.study.run(name, replications=self.replications, executor=executor)
        )


def asymptotic(stream, design):
    kind, n = design
    cohort = getattr(fc.study, kind)(n, random_state=stream)
    is_constant = kind == "fixed_utility"
    settings = (
        {"utility": "constant", "accuracy": "constant", **PAPER_GRID}
        if is_constant
        else PAPER_CHAIN
    )
    rule = seeded_rule(stream, **settings).fit(*cohort.data)
    try:
        draws = fc.bootstrap(rule, *cohort.data, method="asymptotic", n_draws=DRAWS)
    except ValueError as error:
        if "degenerate" not in str(error):
            raise
        return {"refused": True}
    low, high = draws.weight_interval(cohort.X)
    return {
        "refused": False,
        "weights": covered((low, high), cohort.weights),
        "width": np.mean(high - low),
        "beta": covered(draws.interval("beta"), np.log(4) if is_constant else padded((0.5, 1))),
    }


ASYMPTOTIC = [(kind, n) for kind in ("fixed_utility", "patient_specific") for n in (200, 500)]
STUDIES = {
    "asymptotic": Study(asymptotic, ASYMPTOTIC, 200),
    **{name: PaperTable(200 if name == "power" else 500) for name in _catalogue.STUDIES},
}

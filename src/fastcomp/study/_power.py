"""One replication of the paper's table of the heterogeneity test's size and power."""

from __future__ import annotations

import numpy as np

from fastcomp.inference import heterogeneity_test
from fastcomp.rule import CompositeRule
from fastcomp.study import designs
from fastcomp.study._estimation import (
    PAPER_CHAIN,
    Figures,
    Stream,
    seeded_rule,
)
from fastcomp.study.designs import Simulation

LEVEL = 0.05
TEST_DRAWS = 99


def _paper_rejects(rule: CompositeRule, cohort: Simulation) -> float:
    """Return whether the paper's test rejects, or NaN if it refuses a degenerate boundary."""
    options = {"n_draws": TEST_DRAWS, "random_state": rule.random_state}
    try:
        test = heterogeneity_test(rule, *cohort.data, method="asymptotic", **options)
    except ValueError as error:
        if "degenerate" not in str(error):
            raise
        return np.nan
    return test.pvalue <= LEVEL


def _rejections(stream: Stream, cohort: Simulation) -> tuple[float, float]:
    """Return whether the paper's test rejects, and whether the default one does."""
    by_paper = _paper_rejects(seeded_rule(stream, **PAPER_CHAIN).fit(*cohort.data), cohort)
    # The default test reads only a rule's settings, so one chain will do.
    rule = seeded_rule(stream, n_chains=1, chain_length=10_000).fit(*cohort.data)
    for draws in (19, TEST_DRAWS):  # the first draws often settle that the rest cannot reject
        test = heterogeneity_test(
            rule, *cohort.data, n_draws=draws, random_state=rule.random_state, progress=False
        )
        if round(test.pvalue * (1 + draws)) > LEVEL * (1 + TEST_DRAWS):
            break
    return by_paper, test.pvalue <= LEVEL


def power(stream: Stream, n: int) -> Figures:
    thetas = {"type I error": (1, 0, 0), "power, H1": (1, 4, 3), "power, H2": (1, 6, 6)}
    cohorts = {name: designs.heterogeneity(n, theta, stream) for name, theta in thetas.items()}
    pairs = {name: _rejections(stream, cohort) for name, cohort in cohorts.items()}
    return {
        method: {name: pair[j] for name, pair in pairs.items()}
        for j, method in enumerate(("paper", "default"))
    }

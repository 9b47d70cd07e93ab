"""One replication of each estimation and value table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fastcomp._runtime.arrays import Floats
from fastcomp.rule import CompositeRule
from fastcomp.study import designs
from fastcomp.study.designs import Simulation

# Method, then quantity. "paper" is the paper's method; "both" does not depend on the method.
Figures = dict[str, dict[str, float]]
Stream = np.random.Generator

TEST_PATIENTS = 500
PAPER_GRID = {"method": "maximum", "grid": 101}
PAPER_CHAIN = {"method": "maximum", "step_size": 0.01}
OWN_CHAIN: dict[str, Any] = {"chain_length": 10_000}  # as many steps as the paper gives its chain
DEFAULT = OWN_CHAIN | {"outcome_model": None}
THETA = (1, -0.5)


def seeded_rule(stream: Stream, **settings: Any) -> CompositeRule:
    """It has the paper's outcome model unless said, and one thread, for replications share them."""
    settings = {"outcome_model": "linear", "withhold": False, **settings}
    return CompositeRule(n_jobs=1, random_state=int(stream.integers(2**63)), **settings)


def padded(coefficients: Sequence[float], size: int = 6) -> Floats:
    return np.pad(np.array(coefficients, dtype=float), (0, size - len(coefficients)))


def _distance(estimate: Floats, truth: Sequence[float]) -> float:
    return float(np.linalg.norm(estimate - padded(truth)))


def _compare(
    draw: Callable[..., Simulation],
    n: int,
    stream: Stream,
    model: dict[str, Any],
    paper: dict[str, Any],
    estimates: Callable[[CompositeRule], dict[str, float]],
    outcomes: Sequence[str] = ("Y", "Z"),
) -> Figures:
    train, test = draw(n, random_state=stream), draw(TEST_PATIENTS, random_state=stream)
    figures = {}
    for method, settings in (("paper", paper), ("default", DEFAULT)):
        rule = seeded_rule(stream, **model, **settings).fit(*train.data)
        arms = rule.predict(test.X)
        judged = {"error rate": test.error_rate(arms), "learned": test.value(arms)}
        figures[method] = estimates(rule) | judged
    rule = seeded_rule(stream, **model, **OWN_CHAIN).fit(*train.data)
    with_least_squares = test.error_rate(rule.predict(test.X))
    figures["default"]["above least squares"] = judged["error rate"] - with_least_squares
    alone = np.where(rule.predict_contrasts(test.X) >= 0, 1, -1).T
    figures["both"] = {
        "optimal": test.value(test.optimal),
        **{f"{name} only": test.value(arms) for name, arms in zip(outcomes, alone, strict=True)},
        "standard care": train.value(train.treatment),
    }
    return figures


def fixed(stream: Stream, n: int, omega: float, rho: float) -> Figures:
    return _compare(
        partial(designs.fixed_utility, omega=omega, rho=rho),
        n,
        stream,
        {"utility": "constant", "accuracy": "constant"},
        PAPER_GRID,
        lambda rule: {"omega": rule.weights_[0], "rho": rule.accuracy_},
    )


def variable_accuracy(stream: Stream, n: int, omega: float) -> Figures:
    return _compare(
        partial(designs.variable_accuracy, omega=omega),
        n,
        stream,
        {"utility": "constant"},
        PAPER_GRID,
        lambda rule: {"omega": rule.weights_[0], "beta error": _distance(rule.beta_, (0.5, 1))},
    )


def patient_specific(stream: Stream, n: int) -> Figures:
    return _compare(
        partial(designs.patient_specific, theta=THETA),
        n,
        stream,
        {},
        PAPER_CHAIN,
        lambda rule: {
            "theta error": _distance(rule.theta_, THETA),
            "beta error": _distance(rule.beta_, (0.5, 1)),
        },
    )


def three_outcomes(stream: Stream, n: int, rho: float) -> Figures:
    return _compare(
        partial(designs.three_outcomes, rho=rho),
        n,
        stream,
        {"utility": "constant", "accuracy": "constant"},
        PAPER_GRID,
        lambda rule: {
            "omega 1": rule.weights_[0],
            "omega 2": rule.weights_[1],
            "rho": rule.accuracy_,
        },
        ("Y1", "Y2", "Y3"),
    )


def misspecified(stream: Stream, n: int, strong: bool = False) -> Figures:
    train, test = (designs.misspecified(size, strong, stream) for size in (n, TEST_PATIENTS))
    figures = {
        "both": {"optimal": test.value(test.optimal), "standard care": train.value(train.treatment)}
    }
    for method, settings in (("paper", PAPER_CHAIN), ("default", DEFAULT)):
        figures[method] = {}
        for name, utility_terms, columns in (("correct", 6, 6), ("misspecified", 4, 5)):
            X, new = (np.column_stack([s.X, s.X[:, 0] ** 2])[:, :columns] for s in (train, test))
            rule = seeded_rule(stream, utility=range(utility_terms), accuracy=range(5), **settings)
            figures[method][name] = test.value(rule.fit(X, *train.data[1:]).predict(new))
    return figures

"""The paper's tables: their cells, what one replication does, and how its figures are grouped."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from fastcomp.study import _estimation, _power


@dataclass(frozen=True)
class Study:
    replicate: Callable[..., _estimation.Figures]  # from a stream and one value of each factor
    factors: dict[str, Sequence[Any]]
    tables: dict[str, Sequence[str]]  # titles, and their quantities

    @property
    def cells(self) -> dict[str, dict[str, Any]]:
        combinations = itertools.product(*self.factors.values())
        cells = [dict(zip(self.factors, values, strict=True)) for values in combinations]
        return {" ".join(f"{k}={v}" for k, v in cell.items()): cell for cell in cells}


_SIZES, _OMEGAS, _RHOS = (100, 200, 300, 500), (0.25, 0.75), (0.6, 0.8)
_ERROR_RATES = "error rate", "above least squares"
_VALUES = ("optimal", "learned", "Y only", "Z only", "standard care")
_MISSPECIFIED: dict[str, Sequence[str]] = {
    "value": ("optimal", "correct", "misspecified", "standard care")
}

STUDIES = {
    "fixed": Study(
        _estimation.fixed,
        {"n": _SIZES, "omega": _OMEGAS, "rho": _RHOS},
        {"estimates": ("omega", "rho", *_ERROR_RATES), "value": _VALUES},
    ),
    "variable-accuracy": Study(
        _estimation.variable_accuracy,
        {"n": _SIZES, "omega": _OMEGAS},
        {"estimates": ("omega", "beta error", *_ERROR_RATES), "value": _VALUES},
    ),
    "patient-specific": Study(
        _estimation.patient_specific,
        {"n": _SIZES},
        {"estimates": ("theta error", "beta error", *_ERROR_RATES), "value": _VALUES},
    ),
    "three-outcomes": Study(
        _estimation.three_outcomes,
        {"n": _SIZES, "rho": _RHOS},
        {
            "estimates": ("omega 1", "omega 2", "rho", *_ERROR_RATES),
            "value": ("optimal", "learned", "Y1 only", "Y2 only", "Y3 only", "standard care"),
        },
    ),
    "misspecified-weak": Study(_estimation.misspecified, {"n": _SIZES}, _MISSPECIFIED),
    "misspecified-strong": Study(
        partial(_estimation.misspecified, strong=True), {"n": _SIZES}, _MISSPECIFIED
    ),
    "power": Study(
        _power.power,
        {"n": _SIZES},
        {"rejections": ("type I error", "power, H1", "power, H2")},
    ),
}
_ESTIMATION = (
    "fixed",
    "variable-accuracy",
    "patient-specific",
    "three-outcomes",
    "misspecified-weak",
    "misspecified-strong",
)
GROUPS = {
    "estimation": _ESTIMATION,
    "misspecified": _ESTIMATION[-2:],
    "paper": (*_ESTIMATION, "power"),
    "all": tuple(STUDIES),
}

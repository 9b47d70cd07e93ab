"""The best rule whose mean of one outcome is no worse than a bound.

Let G_i(a) be patient i's fitted utility under arm a without the limited outcome, L_i(a) that
outcome with higher being better, and s_i the patient's share. The problem is

    maximise sum_i s_i G_i(d_i)   subject to   sum_i s_i L_i(d_i) >= bound.

For a Lagrange multiplier m, give each patient the arm that maximises G + m L. That rule is the best
of all that do as well on L (Everett, Operations Research 11, 1963), and it is the rule of constant
weights. Its mean of L rises in steps with m, one wherever some patient's arm changes. So the steps
are sorted, and the least m that meets the bound is taken. A linear programme would differ only by
splitting the patients at the last step between two arms. Here they all take the safer one.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._data.cohort import Schema
from fastcomp._data.encoding import locate
from fastcomp._engine.best_arm import best_arms, tie_breaking
from fastcomp._nuisance.outcomes.interface import OutcomeData, contrasts_of
from fastcomp._runtime.arguments import column_list
from fastcomp._runtime.arrays import Bools, Floats, Ints, pick
from fastcomp._runtime.cautions import listing, readable
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, SINGLE_ROUNDING, TINY_SCALE


@dataclass(frozen=True, repr=False)
class Limit:
    """A limit on one outcome's mean, to pass as `utility` in place of weights.

    The rule then does as well as it can on the other outcomes, and keeps this one's fitted mean
    within the limit. Its summary gives the exchange rate that the limit implies.

    Parameters
    ----------
    outcome : name or position
        The outcome to limit. `lower_is_better` says in which direction.
    bound : float, optional
        The worst mean that is allowed, for each patient and in the outcome's own units. The default
        is its mean in the data, which is standard care's. For a capacity, limit an outcome that is
        1 under the scarce arm and 0 otherwise, and give the share of patients who can have it.
    weights : dict, optional
        The weights of the other outcomes, in their own units. They are needed if there are several.

    Notes
    -----
    The rule is that of constant weights, with the limit's Lagrange multiplier as this outcome's
    weight [1]_. The limit holds on the fitted means of the patients in the fit. Those favour the
    arms that the rule picks, so the true mean tends to be a little worse. `evaluate` says whether
    the limit held for other patients, and `bootstrap` gives the exchange rate an interval.

    References
    ----------
    .. [1] Wang, Fu and Zeng (2018). Learning optimal personalized treatment rules in consideration
       of benefit and risk. Journal of the American Statistical Association 113.

    Examples
    --------
    >>> X, arms, events = fc.study.anticoagulation(4000).data
    >>> rule = fc.LogitRule(fc.Limit(1), outcome_model="pooled").fit(X, arms, events)
    >>> fitted = rule.predict_outcomes(X)[np.arange(4000), rule.predict(X), 1]
    >>> bool(fitted.mean() >= events[:, 1].mean())
    True
    """

    __module__ = "fastcomp"  # so that a pickle names nothing private

    outcome: Any
    bound: float | None = None
    weights: Mapping[Any, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.outcome, str | numbers.Integral):
            raise ValueError(f"A Limit takes one outcome's name or position, not {self.outcome!r}.")
        is_number = isinstance(self.bound, numbers.Real) and math.isfinite(self.bound)
        if self.bound is not None and not is_number:
            raise ValueError(
                f"A Limit's bound must be a finite number, or None for standard care's mean, not "
                f"{self.bound!r}."
            )
        if self.weights is not None and not hasattr(self.weights, "items"):
            raise ValueError(
                f"A Limit's weights must be a dictionary by outcome, not {self.weights!r}."
            )

    def __repr__(self) -> str:
        parts = [repr(self.outcome)]
        if self.bound is not None:
            parts.append(repr(self.bound))
        if self.weights is not None:
            parts.append(f"weights={self.weights!r}")
        return f"Limit({', '.join(parts)})"


def frozen(limit: Limit) -> Limit:
    """Return a checked copy in plain types, which can be saved and which the user cannot change."""
    (outcome,) = column_list("Limit", [limit.outcome])
    bound = None if limit.bound is None else float(limit.bound)
    if limit.weights is None:
        return Limit(outcome, bound)
    return Limit(outcome, bound, dict(stated_weights("Limit", dict(limit.weights.items()))))


def stated_weights(option: str, given: Mapping[Any, Any]) -> tuple[tuple[Any, float], ...]:
    """Return each outcome's name with the weight that the user gave it, once those are checked."""
    for name, weight in given.items():
        if not isinstance(weight, numbers.Real) or not 0 <= float(weight) < 1 / TINY_SCALE:
            raise ValueError(
                f"{option} gives {name!r} the weight {weight!r}. Stated weights must be finite and "
                "not negative; name an outcome in lower_is_better to turn its direction."
            )
    if not any(given.values()):
        raise ValueError(f"{option} must give at least one outcome a weight above zero.")
    names = column_list(option, list(given))
    return tuple(zip(names, map(float, given.values()), strict=True))


@dataclass(frozen=True)
class Bound:
    """A limit as it stands for some patients, in the outcome's own units and direction."""

    outcome: int
    value: float
    of_standard_care: bool

    @classmethod
    def of(cls, limit: Limit, data: OutcomeData, means: Floats) -> Bound:
        """Return it for patients with these standardised fitted means (n, arms, K)."""
        (k,) = locate([limit.outcome], data.cohort.schema.outcomes, "Limit")
        if limit.bound is None:
            return cls.at_standard_care(k, data, means)
        return cls(k, limit.bound, False)

    @classmethod
    def at_standard_care(cls, k: int, data: OutcomeData, means: Floats) -> Bound:
        """Return an outcome's mean as observed or, if some patients lack it, as fitted."""
        cohort = data.cohort
        values = cohort.outcomes[:, k]
        if not cohort.is_complete(k):
            values = pick(means[..., k], cohort.arms) / data.factors[k]
        return cls(k, float(cohort.mean(values)), True)

    def is_kept_by(self, mean: float, schema: Schema, scale: float) -> bool:
        """Return whether a mean is no worse, for an outcome with this standard deviation."""
        margin = schema.signs[self.outcome] * (mean - self.value)
        return bool(margin >= -ACCUMULATED_ROUNDING * scale)

    @property
    def figures(self) -> int:
        """How many significant figures to print, so that rounding puts no mean past the bound."""
        exact = (count for count in range(3, 6) if float(f"{self.value:.{count}g}") == self.value)
        return 3 if self.of_standard_care else next(exact, 6)

    def text(self, schema: Schema) -> str:
        """Return words such as "a mean bleed of at most 0.092 (standard care's)"."""
        side = "at least" if schema.signs[self.outcome] > 0 else "at most"
        whose = " (standard care's)" if self.of_standard_care else ""
        value = readable(self.value, self.figures)
        return f"a mean {schema.outcomes[self.outcome]} of {side} {value}{whose}"


def other_weights(limit: Limit, schema: Schema, scales: Floats) -> Floats:
    """Return the standardised weights (K,) of what is maximised. The limited one's is zero."""
    names = schema.outcomes
    (limited,) = locate([limit.outcome], names, "Limit")
    others = [k for k in range(len(names)) if k != limited]
    if limit.weights is None and len(others) == 1:
        return np.eye(len(names))[others[0]]
    stated = limit.weights or {}
    given = {locate([key], names, "Limit")[0]: weight for key, weight in stated.items()}
    if sorted(given) != others or len(stated) != len(others):
        raise ValueError(
            f"A Limit on {names[limited]!r} needs weights, with one for each of "
            f"{listing([names[k] for k in others], 20)} and no other. Give zero to an outcome that "
            "should not count."
        )
    weights = np.array([given.get(k, 0.0) for k in range(len(names))]) * scales
    return weights / weights.sum()


def _steps(
    gains: Floats, limited: Floats, arms: Ints, allowed: Bools | None
) -> tuple[Floats, Floats, Ints]:
    """Return each multiplier at which a patient changes arm, what that adds to L, and the patient.

    `gains` and `limited` are G and L (n, arms), and `arms` are the best at a multiplier of zero.
    """
    patients = np.arange(len(arms))
    steps = []
    for _ in range(gains.shape[1] - 1):
        own = np.arange(len(patients)), arms
        rises = limited[patients] - limited[patients][own][:, None]
        costs = gains[patients][own][:, None] - gains[patients]
        is_safer = rises > 0 if allowed is None else (rises > 0) & allowed[patients]
        prices = np.divide(costs, rises, out=np.full_like(rises, np.inf), where=is_safer)
        moves = np.flatnonzero(is_safer.any(axis=1))
        arms = prices[moves].argmin(axis=1)
        patients = patients[moves]
        steps.append((prices[moves, arms], rises[moves, arms], patients))
    multipliers, added, changed = map(np.concatenate, zip(*steps, strict=True))
    return multipliers, added, changed


def loosened(weights: Floats, k: int) -> Floats:
    """Return weights just short of the last step that `limited_weights` took for outcome k."""
    looser = weights.copy()
    looser[k] *= 1 - 2 * SINGLE_ROUNDING
    return looser


def limited_weights(
    others: Floats, k: int, bound: float, means: Floats, shares: Floats, allowed: Bools | None
) -> Floats:
    """Return the standardised weights (K,) of the best rule that keeps outcome k above a bound.

    The bound and the `means` (n, arms, K) are standardised, and higher is better. If no rule can
    keep it, outcome k gets all the weight.
    """
    contrasts = contrasts_of(means)
    arms = best_arms(others, contrasts, allowed)
    shortfall = bound - shares @ pick(means[..., k], arms) - ACCUMULATED_ROUNDING / 2
    if shortfall <= 0:
        return others
    against_first = np.pad(contrasts, ((0, 0), (1, 0), (0, 0)))
    alone = np.eye(len(others))[k]
    gains = against_first @ (tie_breaking(others) * (1 - alone))
    multipliers, added, patients = _steps(gains, against_first[..., k], arms, allowed)
    order = np.argsort(multipliers)
    last = np.searchsorted(np.cumsum((added * shares[patients])[order]), shortfall)
    if last == len(order):
        return alone
    # Just past the step, so that rounding cannot put its patients back on the wrong side.
    multiplier = float(multipliers[order[last]]) * (1 + SINGLE_ROUNDING)
    return (others + multiplier * alone) / (1 + multiplier)

"""What counts as evidence. Every verdict and caution that rests on a test takes its bar from here.

A finding is *significant* if a two-sided test rejects its absence at the 5% level, so that the 95%
interval leaves zero out. Where several tests are tried, each is held to Bonferroni's share of that.

A few decisions set aside a caution, contradict what the user said about the study's design, or
fault clinicians for their habit. One false alarm in twenty would be too many there, so they ask for
*strong* evidence: p < 0.001.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fastcomp._runtime.arguments import number_between
from fastcomp._runtime.tolerances import SINGLE_ROUNDING, TINY_SCALE

SIGNIFICANT = 0.05  # the conventional significance level
STRONG = 0.001  # the smallest level that is conventionally reported
CONFIDENCE = 1 - SIGNIFICANT  # the level of an interval that the user did not choose
# Two models give different answers if they differ by more than this, as a share of the
# recommendations or in a standardised weight. It is a round convention, and moves no estimate.
ANOTHER_ANSWER = 0.1
NEARLY_EVERYONE = 0.95  # a rule that gives this share one arm hardly tells patients apart


def critical_value(level: float, dof: float = np.inf) -> float:
    """Return the quantile of Student's t, or of the normal, that makes a two-sided interval."""
    from scipy.special import ndtri, stdtrit

    quantile = 0.5 + number_between("level", level, 0, 1) / 2
    if np.isfinite(dof):
        return float(stdtrit(dof, quantile))
    return float(ndtri(quantile))


def margins(level: float, dof: float, error: Any, skewness: Any) -> tuple[Any, Any]:
    """Return how far an interval reaches below an estimate, and above it.

    Towards its longer tail that is by Hall's transformation (JRSS B 54, 1992). With the estimate's
    skewness s, the cubic t + s t ** 2 / 3 + s ** 2 t ** 3 / 27 + s / 6 of its t statistic is nearly
    normal. Hall would also pull the other end in, but we leave it at Wald's. A difference between
    two skewed arms often seems skewed only by its own error, and that end then misses the truth.
    """
    critical, size = critical_value(level, dof), np.maximum(np.abs(skewness), SINGLE_ROUNDING)
    longer = np.maximum(3 / size * (1 - np.cbrt(1 - size * (critical + size / 6))), critical)
    below, above = (np.where(side * skewness > 0, longer, critical) for side in (-1, 1))
    return below * error, above * error


def confidence_above_zero(value: Any, dof: float, error: Any, skewness: Any) -> Any:
    """Return one less the one-sided p-value, which is 0.975 where `margins` just reach zero."""
    from scipy.special import ndtr, stdtr

    distance, size = np.abs(value) / (error + TINY_SCALE), np.abs(skewness)
    cubic = distance * (1 - size * distance / 3 + (size * distance) ** 2 / 27) - size / 6
    z = np.sign(value) * np.where(value * skewness < 0, cubic.clip(0, distance), distance)
    return stdtr(dof, z) if np.isfinite(dof) else ndtr(z)


def ends_of_least(values: Any, dof: float, errors: Any, skewness: Any) -> tuple[float, float]:
    """Return the 95% interval for the least of some differences, as is a lead over the best arm.

    To beat the best is to beat each, so the low end needs no allowance: it is an intersection-union
    test (Berger, Technometrics 24, 1982). To fall short of it is to fall short of any, so the high
    end has Bonferroni's.
    """
    below, _ = margins(CONFIDENCE, dof, errors, skewness)
    _, above = margins(1 - SIGNIFICANT / len(values), dof, errors, skewness)
    return float(np.min(values - below)), float(np.min(values + above))


def standard_errors_needed(significance: float, dof: float = np.inf, n_tests: int = 1) -> float:
    """Return how many standard errors from zero an estimate must lie to be significant."""
    return critical_value(1 - significance / n_tests, dof)


def wald_pvalue(statistic: float, n_restrictions: int, dof: float) -> float:
    """Return a Wald statistic's p-value, when its covariance has these degrees of freedom.

    It is treated as Hotelling's T ** 2, which is chi-square if they are infinite.
    """
    from scipy.special import chdtrc, fdtrc

    if np.isinf(dof):
        return float(chdtrc(n_restrictions, statistic))
    left = dof - n_restrictions + 1
    return float(fdtrc(n_restrictions, left, statistic * left / (n_restrictions * dof)))


def loglik_needed(significance: float, n_parameters: int = 1) -> float:
    """Return the gain in log-likelihood at which a likelihood-ratio test is significant."""
    from scipy.special import chdtri

    return float(chdtri(n_parameters, significance)) / 2

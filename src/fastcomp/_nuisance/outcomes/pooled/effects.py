"""Each arm's relative effect under the pooled model, as people read it.

The design is centred, so the effect for a patient with average covariates is the difference between
two arms' intercepts. It has a Wald interval on the link's scale, from the covariance in `error`,
with Student's t on one degree of freedom fewer than the effective number of independent units.
A ratio against an arm without events has the interval of `no_events` instead.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.extremes import NO_BOUND
from fastcomp._nuisance.outcomes.curves.terms import Terms
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.pooled.error import PooledError
from fastcomp._nuisance.outcomes.pooled.known import known_effects
from fastcomp._nuisance.outcomes.pooled.no_events import one_sided_ends
from fastcomp._nuisance.outcomes.pooled.response import Response, unvarying_arms
from fastcomp._nuisance.outcomes.pooled.specification import as_pooled
from fastcomp._runtime.arrays import Floats, chi_squares_pvalue
from fastcomp._runtime.evidence import CONFIDENCE, critical_value
from fastcomp._runtime.tolerances import LARGEST_EXPONENT, ROUNDING

_NO_VARIANCE = 1e-20  # slopes with less sampling variance have only rounding error, and no test


class BorrowedEffect(NamedTuple):
    """An effect that the user took from elsewhere, beside these patients' own."""

    label: str
    stated: Sequence[float]  # the estimate, and its 95% interval
    own: Sequence[float]  # likewise
    pvalue: float  # for the hypothesis that both estimate one effect


@dataclass(frozen=True)
class RelativeEffect:
    """The effect of one arm against the first, for a patient with average covariates."""

    values: tuple[float, ...]  # the estimate and its 95% interval, as a ratio or a difference
    known: bool
    pvalue: float | None  # for the hypothesis that it is the same for every patient

    @property
    def figures(self) -> tuple[float, ...]:
        return tuple(np.inf if value == NO_BOUND else value for value in self.values)


def _main_effect(
    cohort: Cohort, error: PooledError, k: int, contrast: Floats
) -> tuple[float, float]:
    """Return a contrast of the arms on the link's scale, and its standard error.

    It is for the average patient who could have had those arms.
    """
    coefficients = error.fits[k].coefficients
    q = coefficients.shape[1]
    patient = np.eye(q)[0]
    eligible = cohort.could_have(*np.flatnonzero(contrast))
    if eligible.any() and not eligible.all():
        patient = np.average(error.design, axis=0, weights=cohort.sample_weights * eligible)
    along = np.kron(contrast, patient)
    variance = float(along @ error.covariance[k, k] @ along)
    return float(contrast @ (coefficients @ patient)), float(np.sqrt(max(variance, 0)))


def _with_interval(
    response: Response, effect: float, standard_error: float, dof: float
) -> tuple[float, ...]:
    """Return an effect and its interval's ends, as ratios or in the outcome's own units."""
    margin = critical_value(CONFIDENCE, dof) * standard_error
    values = np.array([effect, effect - margin, effect + margin])
    if response.link == "identity":
        return tuple((values * response.unit).tolist())
    return tuple(np.exp(values.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT)).tolist())


def _own_effect(
    data: OutcomeData, error: PooledError, k: int, contrast: Floats
) -> tuple[float, ...]:
    """Return an effect that the cohort estimates, and its interval's ends."""
    cohort = data.cohort
    fit = error.fits[k]
    effect, standard_error = _main_effect(cohort, error, k, contrast)
    values = _with_interval(fit.response, effect, standard_error, cohort.effective_units - 1)
    predictors = fit.coefficients @ error.design.T + error.log_exposures[:, k]
    ends = one_sided_ends(cohort, k, fit.response, contrast, predictors)
    if ends is None:
        return values
    low, high = ends
    return min(max(values[0], low), high), low, high


def _slopes_pvalue(error: PooledError, k: int, contrast: Floats) -> float | None:
    """Return the p-value for an effect that is the same for all patients on the link's scale.

    The statistic is the sum of the effect's squared slopes. If they are truly zero, it is a sum of
    chi-squares, weighted by the eigenvalues of their sampling covariance. That is like the global
    test of Goeman, van de Geer and van Houwelingen (JRSS B 68, 2006), with shrunken slopes in place
    of their scores. It takes the shrinkage as fixed, although the same data chose it.
    """
    q = error.fits[k].coefficients.shape[1]
    to_slopes = np.kron(contrast, np.eye(q)[1:])
    eigenvalues = np.linalg.eigvalsh(to_slopes @ error.shared_sampling_covariance[k] @ to_slopes.T)
    if eigenvalues.max(initial=0) < _NO_VARIANCE:
        return None
    slopes = to_slopes @ error.shared_coefficients[k]
    return chi_squares_pvalue(float(np.sum(slopes**2)), eigenvalues)


def _variation_pvalue(shared: PooledError, terms: Terms | None, k: int, arm: int) -> float | None:
    """Return the p-value for an effect against the first arm that is the same for all patients.

    `shared` is the fit without any term for only some arms, and gives the test of the slopes. If
    there was a search, its `terms` give a second test, from the strongest that tells the two arms
    apart. The lesser p-value is doubled, which is Bonferroni's correction.
    """
    arms = np.eye(len(shared.fits[k].coefficients))
    of_slopes = _slopes_pvalue(shared, k, arms[arm] - arms[0])
    if terms is None or of_slopes is None:
        return of_slopes
    of_terms = [x.pvalue for x in terms if x.outcome == k and (0 in x.arms) != (arm in x.arms)]
    return min(1.0, 2 * min([of_slopes, *of_terms]))


def _stated_values(data: OutcomeData, k: int) -> list[tuple[float, ...]]:
    """Return each known effect on outcome k and its interval, just as the user gave them."""
    known = as_pooled(data.specifications[k]).known or {}
    return [tuple(map(float, values)) for values in known.values()]


def relative_effects(
    data: OutcomeData, error: PooledError, shared: PooledError, terms: Terms | None, k: int
) -> tuple[RelativeEffect, ...]:
    """Return each later arm's effect on outcome k, against the first arm.

    `shared` and `terms` are as `_variation_pvalue` takes them.
    """
    response = error.fits[k].response
    known = known_effects(data, k, unit=1)
    stated = dict(zip(map(tuple, known.contrasts), _stated_values(data, k), strict=True))
    unvarying = unvarying_arms(data, k)
    first_arm, *later_arms = np.eye(data.cohort.n_arms)
    effects = []
    for arm, indicator in enumerate(later_arms, start=1):
        contrast = indicator - first_arm
        # It is also known if it follows from a chain of known effects.
        is_known = bool(np.allclose(contrast @ known.coding, 0))
        if tuple(contrast) in stated:
            values = stated[tuple(contrast)]
        elif is_known:
            values = _with_interval(
                response, *_main_effect(data.cohort, error, k, contrast), dof=np.inf
            )
        else:
            values = tuple(min(x, NO_BOUND) for x in _own_effect(data, error, k, contrast))
        # A ratio against an arm without events rests on the prior.
        lacks_events = response.link != "identity" and unvarying[contrast != 0].any()
        pvalue = None if is_known or lacks_events else _variation_pvalue(shared, terms, k, arm)
        effects.append(RelativeEffect(values, is_known, pvalue))
    return tuple(effects)


def compare_known(data: OutcomeData, own: PooledError, k: int) -> Iterator[BorrowedEffect]:
    """Yield each known effect on outcome k beside that in `own`, the fit without known effects.

    The p-value is from the two-sided z test for a difference between independent estimates.
    """
    from scipy.special import ndtr

    schema = data.cohort.schema
    response = own.fits[k].response
    known = known_effects(data, k, response.unit)
    for j, stated in enumerate(_stated_values(data, k)):
        contrast = known.contrasts[j]
        effect, standard_error = _main_effect(data.cohort, own, k, contrast)
        error_of_difference = np.hypot(standard_error, known.standard_errors[j]) + ROUNDING
        z = abs(effect - known.effects[j]) / error_of_difference
        pair = f"{schema.arms[contrast.argmax()]} against {schema.arms[contrast.argmin()]}"
        yield BorrowedEffect(
            label=f"{response.measure} of {schema.outcomes[k]}, {pair}",
            stated=stated,
            own=_own_effect(data, own, k, contrast),
            pvalue=float(2 * ndtr(-z)),
        )


def _has_event(response: Response) -> bool:
    return response.link == "logit" and not response.dispersed


def direction(response: Response) -> float:
    """Return 1 if what `outcome_text` names rises with the linear predictor, and otherwise -1."""
    return 1.0 if _has_event(response) or response.unit > 0 else -1.0


def outcome_text(name: str, response: Response) -> str:
    """Return the outcome's name, with the event's value if two values are not coded 0 and 1."""
    if _has_event(response) and (response.origin, response.unit) != (0, 1):
        return f"{name} = {response.origin + response.unit:g}"
    return name

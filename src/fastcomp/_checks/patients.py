"""Whether some patients, with their sample weights and groups, are those of a fit."""

from __future__ import annotations

import numpy as np

from fastcomp._choice.fitted import FittedRule
from fastcomp._data.cohort import Cohort
from fastcomp._data.reading import identify_rows
from fastcomp._runtime.cautions import Finding, warn
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, SINGLE_ROUNDING

_SAMPLING = "sample_weight", "groups"
_SAME_SAMPLING = 1e-7  # relative; one patient's weight or group in a million moves a moment by more


def same_patients(fitted: FittedRule, cohort: Cohort) -> bool:
    """Return whether the cohort has the moments of the one that was fitted."""
    magnitudes = [np.abs(column).mean() for column in (*cohort.X.T, *cohort.outcomes.T)]
    # Each column has two moments. The mean arm and the number of rows come last.
    allowed = SINGLE_ROUNDING * np.append(np.repeat(magnitudes, 2), [1, 1])
    return bool((np.abs(cohort.moments() - fitted.training.moments) <= allowed).all())


def _same_rows_as_given(fitted: FittedRule, cohort: Cohort) -> bool:
    """Return whether the rows are the fit's, counting those that had a weight of zero."""
    if not fitted.training.as_given:
        return False
    now = cohort.as_given or identify_rows(cohort.outcomes.T)
    return np.allclose(fitted.training.as_given, now, rtol=ACCUMULATED_ROUNDING, atol=0)


def guard_sampling(fitted: FittedRule, cohort: Cohort) -> None:
    """Require the fit's weights and groups for the same rows, and warn if other rows lack them."""
    if not any(fitted.training.sampling):
        return
    if same_patients(fitted, cohort) or _same_rows_as_given(fitted, cohort):
        _require_same_sampling(fitted, cohort, allow_new=True)
    warn_of_sampling_left_out(fitted, cohort)


def warn_of_sampling_left_out(fitted: FittedRule, cohort: Cohort) -> None:
    given = cohort.weights, cohort.groups
    for name, fitted_with, values in zip(_SAMPLING, fitted.training.sampling, given, strict=True):
        if fitted_with and values is None:
            message = (
                f"The rule was fitted with {name}, but these data come without. Their rows are "
                f"taken as independent and of equal weight unless you pass {name} too."
            )
            warn(Finding("unlike_the_fit", message))


def _comparable(name: str, moments: tuple[float, ...]) -> tuple[float, ...]:
    """Return the moments in a form that does not depend on the scale of sample weights."""
    if moments and name == "sample_weight":
        return (moments[0] ** 2 / moments[1],)
    return moments


def _require_same_sampling(fitted: FittedRule, cohort: Cohort, allow_new: bool = False) -> None:
    """Refuse other weights or groups than the fit's. `allow_new` accepts them where it had none."""
    moments = zip(_SAMPLING, fitted.training.sampling, cohort.sampling_moments(), strict=True)
    for name, of_fit, of_cohort in moments:
        then = _comparable(name, of_fit)
        now = _comparable(name, of_cohort)
        if allow_new and not then:
            continue
        if len(then) == len(now) and np.allclose(then, now, rtol=_SAME_SAMPLING):
            continue
        if not then:
            state = "without"
        elif now:
            state = "with other"
        else:
            state = "with"
        raise ValueError(
            f"The rule was fitted {state} {name}. Pass the same here as to fit, or refit."
        )


def require_training_data(fitted: FittedRule, cohort: Cohort) -> None:
    """Refuse any patients, weights or groups but those that the rule was fitted on."""
    if not same_patients(fitted, cohort):
        raise ValueError(
            f"These {len(cohort.X)} patients are not the {fitted.training.n} that the rule was "
            "fitted on, or their values have changed. Pass the training data, or refit the rule."
        )
    _require_same_sampling(fitted, cohort)

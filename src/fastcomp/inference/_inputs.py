"""Bring a fitted rule together with data, and check what was asked for."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastcomp._choice.findings import SEARCH_CODES, check_all
from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Analysis
from fastcomp._choice.resampling import Resampling
from fastcomp._data.cohort import Cohort
from fastcomp._data.reading import UserData, identify_rows, read_cohort
from fastcomp._estimator import Rule, fitted_state, refuse_sampling
from fastcomp._outcomes.basis import Designs
from fastcomp._runtime.arguments import one_of, whole_number
from fastcomp._runtime.cautions import warn
from fastcomp._runtime.limits import MAX_DRAWS
from fastcomp._runtime.seeds import resolve_seed
from fastcomp._runtime.sharing import require_executor

if TYPE_CHECKING:
    from concurrent.futures import Executor

_SAMPLING = "sample_weight", "groups"


def apply_rule(
    rule: Rule, data: UserData, n_jobs: int | None = None, sampling_matters: bool = True
) -> Analysis:
    """The rule's view of these patients, who may be new ones."""
    fitted = fitted_state(rule)
    refuse_sampling(type(fitted.choice), data.sample_weight, None)
    settings = replace(fitted.settings, n_jobs=rule.n_jobs if n_jobs is None else n_jobs)
    cohort = read_cohort(data, settings.missing, schema=fitted.schema)
    if sampling_matters:
        _guard_sampling(fitted, cohort)
    predictions = fitted.policy.predict(Designs(cohort.X, cohort.weights), settings)
    searched = tuple(finding for finding in fitted.findings if finding.code in SEARCH_CODES)
    return Analysis(cohort, settings, predictions, fitted.choice, searched)


def cautions(fitted: FittedRule, analysis: Analysis) -> list[str]:
    """The fit's own, unless these are other patients or it is from before today's checks."""
    cohort, findings = analysis.cohort, list(fitted.findings)
    same = cohort.n_dropped == fitted.training.n_dropped and (
        cohort.groups is None or fitted.training.sampling[1]
    )
    if fitted.training.received is None or not (same and _same_patients(fitted, cohort)):
        findings = check_all(analysis).findings
    return [finding.message for finding in findings]


def _same_patients(fitted: FittedRule, cohort: Cohort) -> bool:
    sizes = np.repeat([np.abs(c).mean() for c in (*cohort.X.T, *cohort.outcomes.T)], 2)
    gaps = np.abs(cohort.moments() - fitted.training.moments)
    return bool((gaps <= 1e-6 * np.append(sizes, [1, 1])).all())


def _guard_sampling(fitted: FittedRule, cohort: Cohort) -> None:
    """The same rows need the same weights and groups. Other rows probably need some too."""
    if not any(fitted.training.sampling):
        return
    then, now = fitted.training.as_given, cohort.as_given or identify_rows(cohort.outcomes.T)
    if _same_patients(fitted, cohort) or (then and np.allclose(then, now, 1e-9, 0)):
        _require_same_sampling(fitted, cohort, allow_new=True)
    for name, had, has in zip(
        _SAMPLING, fitted.training.sampling, (cohort.weights, cohort.groups), strict=True
    ):
        if had and has is None:
            warn(
                f"The rule was fitted with {name}, but these data come without. Their rows are "
                f"taken as independent and of equal weight unless you pass {name} too."
            )


def _comparable(name: str, moments: tuple[float, ...]) -> tuple[float, ...]:
    """The scale of sample weights does not count."""
    return (moments[0] ** 2 / moments[1],) if moments and name == "sample_weight" else moments


def _require_same_sampling(fitted: FittedRule, cohort: Cohort, allow_new: bool = False) -> None:
    both = zip(fitted.training.sampling, cohort.sampling_moments(), strict=True)
    for name, (then, now) in zip(_SAMPLING, both, strict=True):
        then, now = _comparable(name, then), _comparable(name, now)
        if (then or not allow_new) and (len(then) != len(now) or not np.allclose(then, now, 1e-7)):
            state = "without" if not then else "with other" if now else "with"
            raise ValueError(
                f"The rule was fitted {state} {name}. Pass the same here as to fit, or refit."
            )


def require_training_data(fitted: FittedRule, cohort: Cohort) -> None:
    if not _same_patients(fitted, cohort):
        raise ValueError(
            f"These {len(cohort.X)} patients are not the {fitted.training.n} that the rule was "
            "fitted on, or their values have changed. Pass the training data, or refit the rule."
        )
    _require_same_sampling(fitted, cohort)


def check_resampling(
    method: str,
    n_draws: int,
    random_state: Any,
    bandwidth: float | None,
    executor: Executor | None,
    progress: bool | None,
) -> Resampling:
    one_of("method", method, ("refit", "asymptotic"))
    if method == "asymptotic" and executor is not None:
        raise ValueError("executor is for refits. The asymptotic method runs locally: drop it.")
    if method != "asymptotic" and bandwidth is not None:
        raise ValueError('bandwidth is for method="asymptotic". Drop one of the two.')
    require_executor(executor)
    n_draws, seed = whole_number("n_draws", n_draws, 1, MAX_DRAWS), resolve_seed(random_state)
    return Resampling(method, n_draws, seed, bandwidth, executor, progress)

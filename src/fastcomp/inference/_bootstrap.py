"""Uncertainty in the weights, accuracy, coefficients and recommendations."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fastcomp._choice.certainty import Certainty
from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Draws
from fastcomp._choice.optimism import Optimism, optimism
from fastcomp._data.reading import UserData
from fastcomp._estimator import Rule, refuse_sampling
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.limits import check_covariance
from fastcomp._runtime.tasks import default_progress
from fastcomp.inference._draws import Bootstrap, Unpickled
from fastcomp.inference._inputs import apply_rule, cautions, check_resampling, require_training_data

if TYPE_CHECKING:
    from concurrent.futures import Executor

_NOISY = 0.1


def _noise_notes(fitted: FittedRule, draws: Draws, share: float) -> list[str]:
    """Noise in the effects makes clinicians look less responsive, and no refit sees that."""
    names, noisy = list(fitted.choice.coefficients(fitted.schema)), share > _NOISY
    if (kappa := draws.parameters.get("decisiveness")) is not None:
        noisy |= share * kappa.mean() > kappa.std()  # in a large cohort a small bias matters
    note = (
        f"Noise makes up about {min(share, 1):.0%} of how the estimated gains differ between "
        f"patients. The intervals for {' and '.join(names)} take those gains as true, so they "
        "cover too seldom. Report the exchange rates, whose intervals allow for the noise, and the "
        "gain from evaluate."
    )
    return [note] if noisy else []


def _without_models(fitted: FittedRule) -> FittedRule:
    """The user's own models can hold their patients' rows, and a pickled result must not."""
    outcomes = fitted.policy.outcomes
    if not outcomes.holds_code:
        return fitted
    policy = replace(fitted.policy, outcomes=replace(outcomes, parts=(), columns=()))
    return replace(fitted, policy=policy, settings=replace(fitted.settings, outcome_model=None))


def bootstrap(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    method: str = "refit",
    n_draws: int = 999,
    random_state: Any = 0,
    bandwidth: float | None = None,
    executor: Executor | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Find how uncertain the weights, the other estimates and the recommendations are.

    Intervals allow for the error in the outcome models. Where the data cannot bound a weight or an
    exchange rate, its interval says so.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The data that the rule was fitted on.
    sample_weight, groups : (n,) array, optional
        As they were given to `LogitRule.fit`.
    method : {"refit", "asymptotic"}, default "refit"
        "refit" redraws the data and fits everything again. "asymptotic" is the paper's parametric
        bootstrap for `CompositeRule`, whose intervals for weights are unreliable.
    n_draws : int, default 999
        The number of draws.
    random_state : int, Generator or None, default 0
        The seed.
    bandwidth : float, optional
        The asymptotic method's kernel width, in the units of `decision_function`.
    executor : concurrent.futures.Executor, optional
        Runs the refits elsewhere, such as on a Dask cluster. It never changes the result.
    n_jobs : int, optional
        The number of threads, which never changes the result. The default is the rule's.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal or in a
        notebook.

    Returns
    -------
    Bootstrap
        The draws. Print it, or use `exchange_rate`, `interval` and `to_frame`.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(5000).data
    >>> draws = fc.bootstrap(fc.LogitRule().fit(*data), *data, n_draws=99)
    >>> low, high = draws.interval("weights")
    >>> bool(low[0] < 0.3 < high[0])
    True
    """
    resampling = check_resampling(method, n_draws, random_state, bandwidth, executor, progress)
    with serial_blas(), default_progress(progress):
        analysis = apply_rule(rule, UserData(X, treatment, outcomes, sample_weight, groups), n_jobs)
        refuse_sampling(type(analysis.choice), sample_weight, groups)
        fitted, cohort = rule._fitted, analysis.cohort
        require_training_data(fitted, cohort)
        if method == "refit" and not analysis.settings.stated:
            check_covariance(*analysis.model_size)
        draws = fitted.choice.resample(analysis, resampling)
        excess = optimism(analysis, draws.means, resampling.seed) if draws.means else Optimism(0, 0)
        certainty = Certainty.of(analysis, draws.means, resampling.seed) if draws.means else None
        notes = (
            *draws.notes,
            *_noise_notes(fitted, draws, excess.noise_share),
            *cautions(fitted, analysis),
        )
    return Bootstrap(
        method=method,
        agreement=draws.agreement,
        rows=cohort.positions,
        n_dropped=cohort.n_dropped,
        bandwidth=draws.bandwidth,
        notes=notes,
        _fitted=_without_models(fitted),
        _certainty=certainty,
        _outcomes=Unpickled(fitted.policy.outcomes),
        _optimism=excess.value,
        _freedom=cohort.freedom,
        _draws=draws,
        **draws.parameters,
    )

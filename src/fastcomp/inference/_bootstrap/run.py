"""Draw, refit, and gather the reasons to doubt the intervals."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastcomp._checks.patients import require_training_data
from fastcomp._checks.table import Trait
from fastcomp._checks.withholding import masked, reason_to_withhold
from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Draws, ValueParts
from fastcomp._choice.intervals import draws_needed
from fastcomp._choice.resampling import Resampling
from fastcomp._data.reading import UserData
from fastcomp._estimator import Rule, refuse_sampling
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import Finding, merged, series
from fastcomp._runtime.evidence import CONFIDENCE
from fastcomp._runtime.limits import check_covariance
from fastcomp._runtime.tasks import default_progress
from fastcomp.inference._bootstrap.censored_value import with_value_augmented
from fastcomp.inference._bootstrap.intervals import Intervals
from fastcomp.inference._bootstrap.limit import with_limit_solved
from fastcomp.inference._bootstrap.optimism import UtilityErrors
from fastcomp.inference._bootstrap.result import Bootstrap, NotPickled
from fastcomp.inference._inputs import Applied, apply_rule, check_resampling

if TYPE_CHECKING:
    from concurrent.futures import Executor

# Noise in a regressor attenuates its coefficient by the noise's share of its variance. A bias of a
# tenth is a round convention, which moves no estimate.
_NOISY_SHARE = 0.1


def _with_value_scaled(draws: Draws, factor: float) -> Draws:
    """Return the draws with the value for weights that sum to this, and not to one."""
    if draws.value is None:
        return draws
    parts = draws.value_parts and ValueParts(*(factor * x for x in draws.value_parts))
    parameters = draws.parameters | {"value": factor * draws.parameters["value"]}
    return replace(draws, parameters=parameters, value=factor * draws.value, value_parts=parts)


def _noise_findings(fitted: FittedRule, draws: Draws, share: float) -> list[Finding]:
    """Return a caution if noise in the effects biases the choice model's own coefficients.

    That noise makes clinicians look less responsive than they are. In a large cohort even a little
    can exceed the standard error, and then shows as the bootstrap's estimate of bias.
    """
    coefficients = fitted.choice.coefficients(fitted.schema)
    is_biased = False
    for name, estimate in coefficients.items():
        errors = draws.parameters[name] - estimate.values
        if len(errors) >= draws_needed(CONFIDENCE):
            is_biased |= bool((np.abs(errors.mean(axis=0)) > errors.std(axis=0)).any())
    if not (share > _NOISY_SHARE or is_biased):
        return []
    message = (
        f"Noise makes up about {min(share, 1):.0%} of how the estimated gains differ between "
        f"patients. That biases {series(list(coefficients))} too much for an interval. Those for "
        "learned weights, and the gain from evaluate, do allow for it."
    )
    return [Finding("noisy_coefficients", message)]


def _without_user_models(fitted: FittedRule) -> FittedRule:
    """Return the rule without the user's own models, which can hold their patients' rows."""
    outcomes = fitted.policy.outcomes
    if not outcomes.holds_code:
        return fitted
    policy = replace(fitted.policy, outcomes=replace(outcomes, parts=(), columns=()))
    return replace(fitted, policy=policy, settings=replace(fitted.settings, outcome_model=None))


def draw_intervals(applied: Applied, resampling: Resampling) -> Bootstrap:
    """Return `bootstrap`'s result, for data that have been read."""
    fitted, analysis, cohort = applied.fitted, applied.analysis, applied.analysis.cohort
    require_training_data(fitted, cohort)
    if resampling.method == "refit" and analysis.settings.learns_weights:
        check_covariance(*analysis.model_size)
    draws = fitted.choice.resample(analysis, resampling)
    if analysis.settings.limit and draws.means is not None:
        draws = with_limit_solved(analysis, draws, draws.means, resampling.seed)
    draws = with_value_augmented(analysis, draws, resampling.seed)
    total = fitted.settings.total_weight
    draws = _with_value_scaled(draws, total)
    findings = list(draws.findings)
    optimism = 0.0
    if draws.means is not None:
        errors = UtilityErrors.of(analysis, draws.means, resampling.seed)
        optimism = total * errors.optimism()
        findings += _noise_findings(fitted, draws, errors.noise_share())
    findings += [*applied.findings, *filter(None, [applied.withheld])]
    fitted = replace(fitted, withheld=applied.withheld)
    return Bootstrap(
        method=resampling.method,
        agreement=masked(draws.agreement, fitted.withheld),
        rows=cohort.positions,
        n_dropped=cohort.n_dropped,
        bandwidth=draws.bandwidth,
        findings=tuple(merged(findings)),
        _noisy=reason_to_withhold(findings, fitted.settings, Trait.VOIDS_COEFFICIENT_INTERVALS),
        _intervals=Intervals(_without_user_models(fitted), draws, optimism, cohort.dof),
        _whole_policy=NotPickled(fitted.policy),
        _seed=resampling.seed,
    )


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

    The intervals for the weights allow for the error in the outcome models. Where the data cannot
    bound a weight or an exchange rate, its interval says so. Those for the decisiveness, the habit
    and beta are withheld unless the effects are precise.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The data that the rule was fitted on.
    sample_weight, groups : (n,) array, optional
        As they were given to `LogitRule.fit`.
    method : {"refit", "asymptotic"}, default "refit"
        "refit" redraws the data and refits the rule, as the notes describe. "asymptotic" is the
        paper's bootstrap for `CompositeRule`, whose intervals for weights are unreliable.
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

    Notes
    -----
    `LogitRule` uses the Bayesian bootstrap [1]_, which gives each patient or group a random weight.
    The pooled outcome model is drawn from its posterior, and not refitted. The interval for
    constant weights inverts a test that allows for the noise in the effects, in the manner of
    Anderson and Rubin [2]_ [3]_. It treats habits that the model leaves out as random effects [8]_.

    `CompositeRule` draws arms from the fitted model, and outcomes by the wild bootstrap [4]_. Its
    interval for constant weights is Fieller's [5]_, averaged over the posterior of the boundary
    between the arms. With your own outcome model or a known effect it is the union of a symmetric
    interval and a likelihood-ratio one. Patient-specific weights take their intervals from the
    posterior samples of 16 to 100 further refits, which redraw only the outcomes. Unless the rule
    has `chain_length` or method="maximum", a pilot of 16 to 50 cohorts first tunes the chains.

    Under a `Limit`, each draw solves for the limit again, and the weights have percentile
    intervals. The choice model's own draws take the fitted weights as stated.

    Patient-specific weights have percentile intervals. Other estimates have symmetric ones [6]_:
    the estimate, give or take a quantile of how far the draws fall from it. The low end for the
    value also allows for having picked the arms that happened to look best [7]_.

    References
    ----------
    .. [1] Rubin (1981). The Bayesian bootstrap. Annals of Statistics 9.
    .. [2] Anderson and Rubin (1949). Estimation of the parameters of a single equation in a
       complete system of stochastic equations. Annals of Mathematical Statistics 20.
    .. [3] Stock and Wright (2000). GMM with weak identification. Econometrica 68.
    .. [4] Davidson and Flachaire (2008). The wild bootstrap, tamed at last. Journal of
       Econometrics 146.
    .. [5] Fieller (1954). Some problems in interval estimation. Journal of the Royal Statistical
       Society B 16.
    .. [6] Hall (1988). On symmetric bootstrap confidence intervals. Journal of the Royal
       Statistical Society B 50.
    .. [7] Laber and Murphy (2011). Adaptive confidence intervals for the test error in
       classification. Journal of the American Statistical Association 106.
    .. [8] Paule and Mandel (1982). Consensus values and weighting factors. Journal of Research of
       the National Bureau of Standards 87.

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
        applied = apply_rule(rule, UserData(X, treatment, outcomes, sample_weight, groups), n_jobs)
        refuse_sampling(type(applied.analysis.choice), sample_weight, groups)
        return draw_intervals(applied, resampling)

"""Do the weights differ between patients?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fastcomp._checks.patients import require_training_data
from fastcomp._checks.table import Trait
from fastcomp._checks.withholding import masked, reason_to_withhold
from fastcomp._data.reading import UserData
from fastcomp._estimator import Rule, refuse_sampling
from fastcomp._report.blocks import Block, Document, Table, caution_blocks
from fastcomp._report.result import Result
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import Finding, merged
from fastcomp._runtime.evidence import SIGNIFICANT
from fastcomp._runtime.tasks import default_progress
from fastcomp.inference._inputs import apply_rule, check_resampling

if TYPE_CHECKING:
    from concurrent.futures import Executor

_TIED = 1e-7  # a likelihood ratio is often exactly zero, and a search finds that only to rounding
_NO_POWER = Finding(
    "weights_unidentified",
    "Not even constant weights are identified, so this test has next to no power. A large p-value "
    "does not mean that patients share their weights.",
)


@dataclass(frozen=True, repr=False, eq=False)
class HeterogeneityTest(Result):
    """The result of `heterogeneity_test`.

    Attributes
    ----------
    method : str
        The `method` that was asked for. `LogitRule` always uses its score test.
    pvalue : float
        A small value is evidence that the weights differ between patients. It is NaN, like the
        statistic, if the choice model is rejected, for the test would then mislead.
    statistic : float
        Large if patient-specific weights fit better. Judge it only against the draws.
    draws : (n_draws,) array
        The statistic's values were the weights constant.
    n_dropped : int
        The rows left out for missing values.
    findings : tuple
        Reasons to doubt the test, the fit's included. Each has a `code` and a `message`.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(1000).data
    >>> test = fc.heterogeneity_test(fc.LogitRule([0]).fit(*data), *data)
    >>> test.draws.shape, test.pvalue < 0.05
    ((999,), False)
    """

    method: str
    pvalue: float
    statistic: float
    draws: Floats
    n_dropped: int
    findings: tuple[Finding, ...]
    _withheld: Finding | None
    _remarks: tuple[Block, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        """The findings as text."""
        return tuple(finding.message for finding in self.findings)

    def _table(self) -> Table:
        row = self.method, self.statistic, self.pvalue, len(self.draws)
        table = Table("", ("method", "statistic", "pvalue", "draws"), [row])
        return table.withholding(self._withheld, ("statistic", "pvalue"))

    def _document(self) -> Document:
        result = ["The p-value is withheld.", self._withheld] if self._withheld else [self._table()]
        return Document(
            "Test that all patients share one set of weights", [*result, *self._remarks]
        )


def heterogeneity_test(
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
) -> HeterogeneityTest:
    """Test whether all patients share one set of weights.

    The alternative is that the weights depend on the rule's `utility` covariates. `CompositeRule`
    uses a likelihood ratio, calibrated by refitting under constant weights. `LogitRule` uses a
    score test, whose draws need no refits.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule with patient-specific weights.
    X, treatment, outcomes
        The patients to test on.
    sample_weight, groups : (n,) array, optional
        As they were given to `LogitRule.fit`.
    method : {"refit", "asymptotic"}, default "refit"
        "asymptotic" is the paper's test for `CompositeRule`, which rejects far too often.
    n_draws : int, default 999
        The number of draws under constant weights.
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
    HeterogeneityTest
        The statistic, its draws and the p-value.

    Notes
    -----
    Both are Monte Carlo tests [1]_: the p-value is (1 + draws at least as large) / (1 + draws).

    `CompositeRule`'s statistic is the highest log-likelihood over theta, under a weak prior, less
    the highest over constant weights. Its draws are a parametric bootstrap [1]_ under constant
    weights. The asymptotic method takes its draws from the limit in [2]_.

    `LogitRule`'s is Rao's score test [3]_ for adding the products of covariates and effects to a
    plain logit of the arm. With groups, sample weights or a logit that is not quite right, that
    statistic is a weighted sum of chi-squares [4]_, and the draws are of that sum. Effects that
    are straight lines are assumed to be right, so under any model but the flexible one, a curve
    that it misses can pass for weights that vary. If the fitted effects curve, the score is
    corrected for their error with the outcomes' residuals, which costs much power when events are
    rare. The residuals of your own model come from random folds, which the rule's `random_state`
    draws.

    References
    ----------
    .. [1] Davison and Hinkley (1997). Bootstrap Methods and Their Application, chapter 4.
    .. [2] Luckett, Laber, Kim and Kosorok (2021). Estimation and optimization of composite
       outcomes. Journal of Machine Learning Research 22(167).
    .. [3] Rao (1948). Large sample tests of statistical hypotheses concerning several parameters
       with applications to problems of estimation. Proceedings of the Cambridge Philosophical
       Society 44.
    .. [4] Kent (1982). Robust properties of likelihood ratio tests. Biometrika 69.

    Examples
    --------
    >>> data = fc.study.heterogeneity(300, theta=(1, 4, 3)).data
    >>> fc.heterogeneity_test(fc.CompositeRule().fit(*data), *data, n_draws=99).pvalue
    0.01
    """
    resampling = check_resampling(method, n_draws, random_state, bandwidth, executor, progress)
    with serial_blas(), default_progress(progress):
        applied = apply_rule(rule, UserData(X, treatment, outcomes, sample_weight, groups), n_jobs)
        analysis, fitted, cohort = applied.analysis, applied.fitted, applied.analysis.cohort
        refuse_sampling(type(analysis.choice), sample_weight, groups)
        if fitted.policy.constant:
            raise ValueError(
                "This rule's weights are constant, so there is no alternative to test. "
                'Fit it with utility="covariates", or with a list of columns.'
            )
        if method == "asymptotic":
            require_training_data(fitted, cohort)
        null = fitted.choice.test_heterogeneity(analysis, resampling)
        findings = [*null.findings, *applied.findings]
    pvalue = (1 + np.count_nonzero(null.draws >= null.statistic - _TIED)) / (1 + len(null.draws))
    if pvalue >= SIGNIFICANT and any(finding.code == _NO_POWER.code for finding in findings):
        findings.insert(0, _NO_POWER)
    withheld = reason_to_withhold(findings, fitted.settings, Trait.VOIDS_HETEROGENEITY_TEST)
    others = [finding for finding in findings if finding != withheld]
    return HeterogeneityTest(
        method=method,
        pvalue=masked(float(pvalue), withheld),
        statistic=masked(float(null.statistic), withheld),
        draws=null.draws,
        n_dropped=cohort.n_dropped,
        findings=tuple(merged(findings)),
        _withheld=withheld,
        _remarks=(null.description, *caution_blocks(others, fitted.findings)),
    )

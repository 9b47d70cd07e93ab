"""The cross-fitted value of the learned rule, and of simpler policies."""

from __future__ import annotations

from functools import partial
from typing import Any

from fastcomp._data.reading import UserData
from fastcomp._estimator import Rule
from fastcomp._runtime.blas import serial_blas
from fastcomp._simplify import Tree
from fastcomp.inference._evaluate.procedure import Options, Subject, estimate_values
from fastcomp.inference._evaluate.report import Doubts
from fastcomp.inference._evaluate.result import Evaluation
from fastcomp.inference._evaluate.trees import tree_of_rule
from fastcomp.inference._inputs import Applied, apply_rule


def relearned_rule(applied: Applied) -> Subject:
    """Return the rule with the patients that it was fitted on, and refuse any others."""
    fitted, cohort = applied.fitted, applied.analysis.cohort
    if not applied.is_own:
        raise ValueError(
            f"These {len(cohort.X):,} patients are not the {fitted.training.n:,} that the rule was "
            "fitted on, or their values have changed. evaluate relearns the rule from the patients "
            "that it is given, so it would judge another rule. To judge this one on other "
            "patients, use fastcomp.validate. For some of its own, pass them all, and population."
        )
    return Subject(
        tables=applied.tables,
        analysis=applied.analysis,
        doubts=Doubts(applied.findings, fitted.findings, applied.withheld),
        bound=applied.analysis.bound,
        read_tree=partial(tree_of_rule, fitted),
        stated=bool(fitted.settings.stated),
    )


def evaluate(
    rule: Rule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    population: Any = None,
    subgroups: Any = None,
    benchmark: Any = None,
    compare: Any = None,
    rates: Any = None,
    propensity: Any = None,
    cv: int = 5,
    n_repeats: int | None = None,
    method: str = "dr",
    propensity_model: Any = None,
    clip: float = 0.01,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Estimate how patients would fare under the rule, and under simpler policies.

    The rule is relearned without each fold of the patients, and judged on that fold. Every policy's
    composite uses the weights of `rule`, and takes them as known. For patients whom the rule was
    not fitted on, use `validate`.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X, treatment, outcomes
        The data that the rule was fitted on.
    sample_weight : (n,) array, optional
        As it was given to `LogitRule.fit`.
    groups : (n,) array, optional
        Rows that share a label stay in one fold, and count as one unit in standard errors. Either
        estimator takes them here.
    population : "everyone", "overlap", dict or (n,) array of bool, optional
        Whom the estimates are for. "overlap" is those who had a fair chance of every arm, and
        ``{"received": arm}`` those who received that arm. An array picks the patients, and must
        depend only on their covariates: one that an outcome alone tells apart is refused.
        The rule is still learned from all. The default is
        everyone or, where overlap fails for them, "overlap". It is an error if too few have that.
    subgroups : list of columns, optional
        Columns of X. The effects and the gain are estimated at each of a column's levels, or in
        each third of a number with more than six values.
    benchmark : list of columns, optional
        Columns of X, whose strength together is set beside that of an unmeasured confounder. The
        default is the strongest column, along with any that are closely correlated with it.
    compare : dict, optional
        More policies, by name. A `Tree` of this rule is relearned within each fold, with its own
        settings. That is on everyone, or on `population` if the tree was made for those patients.
        An array of each patient's arm, such as a guideline's, is taken as fixed, so it must not
        have been learned from these patients. It may not give a barred arm.
    rates : list of numbers or dict, optional
        The exchange rates of `tradeoff`: what one unit of the first outcome is worth in the second.
        With more outcomes, a rate is the first one's weight, and the others keep theirs.
        ``{outcome: rates}`` prices another outcome. By default they are round numbers that span the
        range over which the rule changes, with zero and a few around any that was stated.
    propensity : dict or (n, arms) array, optional
        The known chances of each arm, as in a randomised trial: by arm, or with a column for each
        in the order of `rule.arms_`. They are not clipped. A barred arm's chance is shared out
        among the others. If some patients received one all the same, that chance is estimated.
    cv : int, default 5
        The number of folds.
    n_repeats : int, optional
        How many times to draw new folds and average. By default it is from 4 to 30: enough that
        another seed would move each estimate by about a fifth of its standard error at most.
    method : {"dr", "ipw"}, default "dr"
        Doubly robust estimation, or inverse probability weighting alone.
    propensity_model : classifier, optional
        A model of the arm received. The default is a mixture of logistic models. If the rule's
        outcome model is flexible, they are searched for curves too.
    clip : float, default 0.01
        Propensities are kept between this and one minus this. A higher clip narrows the intervals
        only by leaning on the outcome models.
    random_state : int, Generator or None, default 0
        The seed.
    n_jobs : int, optional
        The number of threads, which never changes the result. The default is the rule's.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal or in a
        notebook.

    Returns
    -------
    Evaluation
        Each policy's mean outcomes and gain, paired differences, the trade-off, average
        effects, subgroups, calibration, balance, and sensitivity to an unmeasured confounder. If
        the rule's weights are withheld, its own figures and every composite are NaN.

    Warns
    -----
    FastcompWarning
        If overlap fails. Unless you named the population, the estimates are then for those with
        overlap. Otherwise they are extrapolated, and the summary gives no verdict.

    Notes
    -----
    The estimator is cross-fitted augmented inverse probability weighting [1]_ [2]_ [3]_, with
    normalised weights. Policy d gives patient i the arm d_i, and the patient received A_i. With the
    outcome model m and the propensity e, both fitted without that patient's fold::

        w_i     = 1(A_i = d_i) / e(X_i, A_i), scaled to a mean of one
        r_i     = Y_i - m(X_i, A_i)
        c       = mean(w * r)
        score_i = m(X_i, d_i) + c + w_i * (r_i - c)

    A policy's mean is ``mean(score)``, and its variance is the scores' sample variance over n. An
    effect, a gain or a difference is the same for the difference between two policies' scores;
    those of standard care are the outcomes themselves. Sample weights weight every mean. With
    groups, the variance is the jackknife's, which leaves out one group at a time [4]_. For a rare
    event, it allows for two more events than were seen [5]_. Over repeats the estimates are
    averaged, and their variance is added to the mean of the variances [3]_. `sensitivity` holds
    robustness values [6]_.

    Intervals are Wald's, but reach as far towards an estimate's longer tail as Hall's
    transformation gives [13]_. Whether subgroups differ is tested by an analysis of variance for
    unequal variances [14]_.

    An outcome that is censored or missing is first replaced by its doubly robust value, from
    models of who was seen that are fitted in each fold too. `Survival` gives the sources.

    For any other population than everyone, and for subgroups, w is not scaled and c is zero: the
    estimate is the mean of the usual scores over those patients [7]_. For those who received arm t,
    every patient's w is multiplied by e(X_i, t) [8]_. "overlap" keeps the patients whose average
    effects can be estimated most precisely [9]_ [10]_. A risk ratio's interval is by the delta
    method on its logarithm. `calibration` holds sorted group average treatment effects [11]_, with
    variances that allow for the folds having been trained on each other [12]_.

    References
    ----------
    .. [1] Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some
       regressors are not always observed. Journal of the American Statistical Association 89.
    .. [2] Zhang, Tsiatis, Laber and Davidian (2012). A robust method for estimating optimal
       treatment regimes. Biometrics 68.
    .. [3] Chernozhukov, Chetverikov, Demirer, Duflo, Hansen, Newey and Robins (2018).
       Double/debiased machine learning for treatment and structural parameters. The Econometrics
       Journal 21.
    .. [4] MacKinnon, Nielsen and Webb (2023). Fast and reliable jackknife and bootstrap methods for
       cluster-robust inference. Journal of Applied Econometrics 38.
    .. [5] Agresti and Coull (1998). Approximate is better than "exact" for interval estimation of
       binomial proportions. The American Statistician 52.
    .. [6] Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022). Long story short: omitted
       variable bias in causal machine learning. NBER working paper 30302.
    .. [7] Semenova and Chernozhukov (2021). Debiased machine learning of conditional average
       treatment effects and other causal functions. The Econometrics Journal 24.
    .. [8] Hahn (1998). On the role of the propensity score in efficient semiparametric estimation
       of average treatment effects. Econometrica 66.
    .. [9] Crump, Hotz, Imbens and Mitnik (2009). Dealing with limited overlap in estimation of
       average treatment effects. Biometrika 96.
    .. [10] Yang, Imbens, Cui, Faries and Kadziola (2016). Propensity score matching and
       subclassification in observational studies with multi-level treatments. Biometrics 72.
    .. [11] Chernozhukov, Demirer, Duflo and Fernández-Val (2018). Generic machine learning
       inference on heterogeneous treatment effects in randomized experiments. NBER working paper
       24678.
    .. [12] Nadeau and Bengio (2003). Inference for the generalization error. Machine Learning 52.
    .. [13] Hall (1992). On the removal of skewness by transformation. Journal of the Royal
       Statistical Society B 54.
    .. [14] Brunner, Dette and Munk (1997). Box-type approximations in nonparametric factorial
       designs. Journal of the American Statistical Association 92.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(1000).data
    >>> value = fc.evaluate(fc.LogitRule().fit(*data), *data)
    >>> value.policies[0], bool(value.interval("gain")[0][0] > 0)
    ('learned rule', True)
    """
    options = Options(
        population=population,
        subgroups=subgroups,
        benchmark=benchmark,
        compare=compare,
        rates=rates,
        propensity=propensity,
        cv=cv,
        n_repeats=n_repeats,
        method=method,
        propensity_model=propensity_model,
        clip=clip,
        random_state=random_state,
        progress=progress,
    )
    data = UserData(X, treatment, outcomes, sample_weight, groups)
    if isinstance(rule, Tree):
        raise TypeError(
            'evaluate takes a rule. Pass its tree in compare={"tree": tree} or, to judge the tree '
            "on other patients, use fastcomp.validate."
        )
    with serial_blas():
        return estimate_values(relearned_rule(apply_rule(rule, data, n_jobs)), options)

"""The estimators."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from fastcomp._checks.withholding import unless_withheld
from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.logit.model import LogitChoice
from fastcomp._choice.threshold.model import ThresholdChoice
from fastcomp._data.reading import UserData
from fastcomp._estimator import NotFittedError, Rule
from fastcomp._policy.limit import Limit
from fastcomp._policy.tree.records import FittedTree
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.tasks import default_progress
from fastcomp._simplify import Tree
from fastcomp._storage import files

__all__ = ["CompositeRule", "LogitRule", "NotFittedError", "load"]


class CompositeRule(Rule):
    """Learn the weights of clinicians who pick the better of two arms with some accuracy.

    This is the model of Luckett, Laber, Kim and Kosorok (JMLR 22(167), 2021). A patient's utility
    is a weighted sum of the outcomes, and the rule gives the arm with the higher one. Clinicians
    follow it with probability expit(x @ beta), as often in a close call as in a clear one, and
    favour neither arm. `LogitRule` is for clinicians who hesitate or have habits, and `diagnose`
    tells which fits.

    Parameters
    ----------
    utility : "covariates", "constant", list of columns, dict or Limit, default "covariates"
        What the weights depend on. A dict states them instead, by outcome and in the outcomes' own
        units, as in ``{"life_years": 50_000, "cost": 1}``; nothing is then learned about them.
        A `Limit` on one outcome takes the place of its weight.
    accuracy : "covariates", "constant" or list of columns, default "covariates"
        What the chance of choosing the best arm depends on.
    lower_is_better : name, position or list of them, optional
        The outcomes of which less is better. For the others, more is.
    method : {"posterior", "maximum", "joint"}, default "posterior"
        Average the weights over the likelihood, or maximise it as the paper does, which withholds
        nothing. "joint" also lets the choices sharpen the outcome models; it needs constant
        weights, and trusts that clinicians are as this model says.
    grid : int, optional
        Search this many points on each axis, in the outcomes' own units, as the paper's
        Algorithm 1 does. It needs constant weights.
    chain_length : int, optional
        The steps in each Markov chain. By default a posterior's chains run until they agree,
        within a budget of work, and a search for a maximum takes 10,000 steps. With a length,
        each of `bootstrap`'s refits also takes that many steps, and learns nothing from the fit.
    n_chains : int, optional
        The number of chains. The default is four, or one with `step_size`.
    step_size : float, optional
        Run the paper's Algorithm 2 as printed, with this step on theta. It needs
        method="maximum".
    start : array like `theta_`, optional
        Where chains start. The default is the constant fit, or zero with `step_size`. The refits
        of a patient-specific posterior start at the fit instead, unless `chain_length` is set.
    arms : list of labels or one label, optional
        The order of the arms, or only the first. That is the reference, which effects are set
        against. By default they are sorted, unless the treatment is an ordered categorical.
    contraindications : dict, optional
        For an arm, the yes/no column or columns of X that bar it, as in ``{"drug": ["allergy"]}``.
        It is then never recommended to a patient with a yes, and is left out of their choices.
    outcome_model : str, Pooled, estimator, or list or dict by outcome, optional
        "flexible" and "pooled" are described under `Pooled`. "linear" is the paper's least squares
        within each arm, and a scikit-learn regressor or classifier is fitted within each arm too.
        The default is "flexible", or "pooled" where a search for curves would be too large. With
        `grid`, `step_size` or method="joint", which are defined on least squares, it is "linear".
    missing : {"raise", "drop", "fill"}, default "raise"
        Whether a missing covariate is an error, or its row is left out with a warning, or it is
        filled in and flagged, at prediction too. Under "drop" and "fill", a row without its arm is
        left out. One without an outcome is kept, and that is taken to be missing at random. "fill"
        also leaves out, with a warning, those who lack a confounder that it cannot stand in for.
    withhold : bool, default True
        Whether a figure that the data cannot support is NaN, with the reason in the findings. A
        rule whose weights are withheld recommends no arm that depends on them. Turn it off only for
        simulations.
    backend : {"compiled", "reference"}, default "compiled"
        The reference is plain NumPy. It is slow, and exists to check the compiled code.
    n_jobs : int, optional
        The number of threads, which never changes the result. The default is every core.
    random_state : int, Generator or None, default 0
        The seed. It also reaches any part of `outcome_model` that has none of its own.

    Attributes
    ----------
    weights_ : (K,) array
        The weights for the outcomes in their own units, averaged over patients. `exchange_rate`
        is easier to read.
    theta_, theta_names_ : (K - 1, d) array, list of str
        The log-odds of each weight against the last outcome's, and the terms, intercept first.
    accuracy_ : float
        The mean chance that a patient receives the arm that the rule recommends.
    loglik_ : float
        The log-likelihood of the arms received.
    arms_ : array
        The arms' labels, with the reference first.
    outcome_names_ : list of str
        The outcomes, in the order given.
    n_features_in_, feature_names_in_ : int, array of str
        The number of columns of X, and their names if it had any.
    n_patients_, n_dropped_ : int
        The rows used, and those left out for missing values.
    effects_ : table or None
        The odds ratios, hazard ratios, ratios of means or differences of the pooled and the
        flexible model, with 95% intervals. Print it, or call its `to_frame`.
    findings_ : tuple
        Reasons to doubt the fit. Each has a `code` and a `message`.
    beta_, beta_names_ : (p,) array, list of str
        The log-odds of choosing the best arm, and the terms.
    weight_interval_ : (float, float) or None
        After an exact maximum, the first outcome's equally good weights. It is not a confidence
        interval.
    acceptance_, rhat_, ess_ : float or None
        If chains ran: the share of steps accepted, the largest R-hat, and the smallest effective
        sample size.

    Notes
    -----
    The outcome models give each outcome's contrast R_k(x), the second arm's mean less the first's.
    The rule gives the second arm where ``sum_k w_k(x) R_k(x) >= 0``, with the weights
    ``w(x) = softmax(theta @ x, 0)``. Let I_i be one if patient i received the rule's arm. The
    profile log pseudo-likelihood [1]_ is::

        l(theta) = max over beta of sum_i (I_i * x_i @ beta - log(1 + exp(x_i @ beta)))

    "maximum" maximises it, and is the estimator of [1]_. The other two methods are not in that
    paper. "posterior" treats it as a log-likelihood, under weak priors, and gives each patient the
    posterior mean of their weights. If theta has slopes, the likelihood is raised to the power 0.8,
    because it takes the contrasts as known. For two constant weights the mean is an exact sum.
    Otherwise it comes from adaptive Metropolis chains [2]_, which are judged by rank-normalised
    R-hat and the effective sample size [3]_.

    Those are taken for the weights of the average patient, and of patients one standard deviation
    away along each covariate. For n patients and m coefficients in theta, each chain's budget is
    ``2e11 / (m * (n + 50 * m))`` steps, but at least 20,000 and at most a million. With
    `chain_length`, the first 30% of the steps are warm-up, and the fit warns only if R-hat is above
    1.2 or the effective sample size is below 20.

    References
    ----------
    .. [1] Luckett, Laber, Kim and Kosorok (2021). Estimation and optimization of composite
       outcomes. Journal of Machine Learning Research 22(167).
    .. [2] Haario, Saksman and Tamminen (2001). An adaptive Metropolis algorithm. Bernoulli 7.
    .. [3] Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and
       localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16.

    Examples
    --------
    >>> cohort = fc.study.fixed_utility(2000, omega=0.25)
    >>> rule = fc.CompositeRule(utility="constant").fit(*cohort.data)
    >>> rule.weights_.round(2)
    array([0.25, 0.75])
    """

    _model = ThresholdChoice
    beta_: Floats

    def __init__(
        self,
        utility: str | Sequence[str | int] | Mapping[Any, float] | Limit = "covariates",
        accuracy: str | Sequence[str | int] = "covariates",
        lower_is_better: str | int | Sequence[str | int] | None = None,
        *,
        method: str = "posterior",
        grid: int | None = None,
        chain_length: int | None = None,
        n_chains: int | None = None,
        step_size: float | None = None,
        start: ArrayLike | None = None,
        arms: Any = None,
        contraindications: Mapping[Any, Any] | None = None,
        outcome_model: Any = None,
        missing: str = "raise",
        withhold: bool = True,
        backend: str = "compiled",
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.utility = utility
        self.accuracy = accuracy
        self.lower_is_better = lower_is_better
        self.method = method
        self.grid = grid
        self.chain_length = chain_length
        self.n_chains = n_chains
        self.step_size = step_size
        self.start = start
        self.arms = arms
        self.contraindications = contraindications
        self.outcome_model = outcome_model
        self.missing = missing
        self.withhold = withhold
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        treatment: Any,
        outcomes: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        progress: bool | None = None,
    ) -> Self:
        """Learn the weights, clinicians' accuracy and the rule.

        Parameters
        ----------
        X : array or data frame
            The covariates, with one row for each patient and no intercept. Include every
            confounder.
        treatment : (n,) array or series
            The arm that each patient received, in any labels.
        outcomes : array, data frame or dict
            Two or more columns of numbers, or of yes and no. In a dict, any may be a `Survival`.
        sample_weight, groups : None
            This model cannot use them. Passing either raises an error that points to `LogitRule`.
        progress : bool, optional
            Whether to show a progress bar while chains converge. By default a long run shows one on
            a terminal or in a notebook.

        Returns
        -------
        self
            This rule, fitted.
        """
        with default_progress(progress):
            return self._fit(UserData(X, treatment, outcomes, sample_weight, groups))

    def _attributes(self, fitted: FittedRule) -> dict[str, Any]:
        choice = cast(ThresholdChoice, fitted.choice)
        return super()._attributes(fitted) | {
            "beta_names_": fitted.schema.terms(choice.accuracy_basis.columns),
            "weight_interval_": choice.weight_interval,
            "acceptance_": choice.acceptance and float(np.mean(choice.acceptance)),
            "rhat_": choice.rhat,
            "ess_": choice.ess,
        }

    @serial_blas()
    def predict_accuracy(self, X: Any) -> Floats:
        """Estimate the chance that a clinician gives each patient the best arm.

        Parameters
        ----------
        X : array or data frame
            One row for each patient, with the columns that the rule was fitted on.

        Returns
        -------
        (n,) array
            The probabilities, which are NaN if the weights are withheld.
        """
        designs = self._designs(X)
        allowed = self._fitted.policy.allowed(designs.X)
        accuracy = cast(ThresholdChoice, self._fitted.choice).accuracy(designs, allowed)
        return unless_withheld(accuracy, self._fitted.withheld)


class LogitRule(Rule):
    """Learn the weights of clinicians who hesitate and have habits, with any number of arms.

    A patient's utility is a weighted sum of the outcomes. Clinicians give an arm with probability
    proportional to ``exp(habit + decisiveness * utility)``, so they err most in close calls, and
    may like an arm for reasons of their own. The rule gives the arm of highest utility, and leaves
    the habit out.

    Parameters
    ----------
    utility : "covariates", "constant", list of columns, dict or Limit, default "constant"
        What the weights depend on. A dict states them instead, by outcome and in the outcomes' own
        units, as in ``{"life_years": 50_000, "cost": 1}``; nothing is then learned about them.
        A `Limit` on one outcome takes the place of its weight.
    habit : "constant", list of columns or None, default "constant"
        Clinicians' liking for each arm: the same for every patient, depending on these columns
        (such as site or year), or none. Weights are learned only from how the effects vary along
        the other columns.
    lower_is_better : name, position or list of them, optional
        The outcomes of which less is better. For the others, more is.
    arms : list of labels or one label, optional
        The order of the arms, or only the first. That is the reference, which effects are set
        against. By default they are sorted, unless the treatment is an ordered categorical.
    contraindications : dict, optional
        For an arm, the yes/no column or columns of X that bar it, as in ``{"drug": ["allergy"]}``.
        It is then never recommended to a patient with a yes, and is left out of their choices.
    outcome_model : str, Pooled, estimator, or list or dict by outcome, optional
        "flexible" and "pooled" are described under `Pooled`. "linear" is the paper's least squares
        within each arm, and a scikit-learn regressor or classifier is fitted within each arm too.
        The default is "flexible", or "pooled" where a search for curves would be too large.
    missing : {"raise", "drop", "fill"}, default "raise"
        Whether a missing covariate is an error, or its row is left out with a warning, or it is
        filled in and flagged, at prediction too. Under "drop" and "fill", a row without its arm is
        left out. One without an outcome is kept, and that is taken to be missing at random. "fill"
        also leaves out, with a warning, those who lack a confounder that it cannot stand in for.
    withhold : bool, default True
        Whether a figure that the data cannot support is NaN, with the reason in the findings. A
        rule whose weights are withheld recommends no arm that depends on them. Turn it off only for
        simulations.
    backend : {"compiled", "reference"}, default "compiled"
        The reference is plain NumPy. It is slow, and exists to check the compiled code.
    n_jobs : int, optional
        The number of threads, which never changes the result. The default is every core.
    random_state : int, Generator or None, default 0
        The seed. It also reaches any part of `outcome_model` that has none of its own.

    Attributes
    ----------
    weights_ : (K,) array
        The weights for the outcomes in their own units, averaged over patients. `exchange_rate`
        is easier to read.
    theta_, theta_names_ : (K - 1, d) array, list of str
        The log-odds of each weight against the last outcome's, and the terms, intercept first.
    accuracy_ : float
        The mean chance that a patient receives the arm that the rule recommends.
    loglik_ : float
        The log-likelihood of the arms received.
    arms_ : array
        The arms' labels, with the reference first.
    outcome_names_ : list of str
        The outcomes, in the order given.
    n_features_in_, feature_names_in_ : int, array of str
        The number of columns of X, and their names if it had any.
    n_patients_, n_dropped_ : int
        The rows used, and those left out for missing values.
    effects_ : table or None
        The odds ratios, hazard ratios, ratios of means or differences of the pooled and the
        flexible model, with 95% intervals. Print it, or call its `to_frame`.
    findings_ : tuple
        Reasons to doubt the fit. Each has a `code` and a `message`.
    habit_, habit_names_ : (arms, terms) array, list of str
        The log-odds of each arm against the first, whatever the outcomes, and the terms.
    decisiveness_ : float
        The log-odds of an arm for each unit of utility that it gains, under `weights_`.

    Notes
    -----
    This is a conditional logit [1]_ whose attributes are the outcome models' fitted means
    Q_k(x, a). With the habit h and the decisiveness kappa::

        P(arm a | x) is proportional to exp(h_a(x) + kappa * sum_k w_k(x) Q_k(x, a))

    Constant weights are fitted by maximum likelihood, in the coefficients ``kappa * w``, which may
    not be negative. The fit takes Q as known, and `bootstrap` allows for its error.
    Patient-specific weights are ``softmax(theta @ x, 0)``, at the posterior mode under a normal
    prior. The slopes' prior standard deviation is chosen by Laplace's approximation to the marginal
    likelihood [2]_.

    Learning weights from clinicians' choices is the idea of [3]_, whose own model of those choices
    is `CompositeRule`.

    References
    ----------
    .. [1] McFadden (1974). Conditional logit analysis of qualitative choice behavior. In Frontiers
       in Econometrics, edited by Zarembka.
    .. [2] Tierney and Kadane (1986). Accurate approximations for posterior moments and marginal
       densities. Journal of the American Statistical Association 81.
    .. [3] Luckett, Laber, Kim and Kosorok (2021). Estimation and optimization of composite
       outcomes. Journal of Machine Learning Research 22(167).

    Examples
    --------
    >>> cohort = fc.study.logit_clinicians(20_000, "habit")
    >>> rule = fc.LogitRule().fit(*cohort.data)
    >>> rule.weights_.round(1), rule.habit_[1].round(0)
    (array([0.3, 0.7]), array([1.]))
    """

    _model = LogitChoice
    habit_: Floats
    decisiveness_: float

    def __init__(
        self,
        utility: str | Sequence[str | int] | Mapping[Any, float] | Limit = "constant",
        habit: str | Sequence[str | int] | None = "constant",
        lower_is_better: str | int | Sequence[str | int] | None = None,
        *,
        arms: Any = None,
        contraindications: Mapping[Any, Any] | None = None,
        outcome_model: Any = None,
        missing: str = "raise",
        withhold: bool = True,
        backend: str = "compiled",
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.utility = utility
        self.habit = habit
        self.lower_is_better = lower_is_better
        self.arms = arms
        self.contraindications = contraindications
        self.outcome_model = outcome_model
        self.missing = missing
        self.withhold = withhold
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(
        self, X: Any, treatment: Any, outcomes: Any, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Learn the weights, clinicians' habit and decisiveness, and the rule.

        Parameters
        ----------
        X : array or data frame
            The covariates, with one row for each patient and no intercept. Include every
            confounder.
        treatment : (n,) array or series
            The arm that each patient received, in any labels.
        outcomes : array, data frame or dict
            Two or more columns of numbers, or of yes and no. In a dict, any may be a `Survival`.
        sample_weight : (n,) array, optional
            Sampling weights: how much each row counts, relative to the others. Their scale never
            changes a result, and each row is one sampled patient however heavy it is. If a row
            stands for several identical patients, repeat it instead. In a case-control or
            case-cohort sample, give each row one over its chance of having been sampled.
        groups : (n,) array, optional
            A label that related rows share, such as a patient or a hospital. Intervals and tests
            take only different groups as independent.

        Returns
        -------
        self
            This rule, fitted.
        """
        return self._fit(UserData(X, treatment, outcomes, sample_weight, groups))

    def _attributes(self, fitted: FittedRule) -> dict[str, Any]:
        terms = cast(LogitChoice, fitted.choice).habit_terms(fitted.schema)
        return super()._attributes(fitted) | {"habit_names_": terms}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a rule or a tree that `save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The saved file.

    Returns
    -------
    CompositeRule, LogitRule or Tree
        What was saved, ready to predict.

    Examples
    --------
    >>> rule = fc.LogitRule().fit(*fc.study.logit_clinicians(500).data)
    >>> rule.save("rule.json")
    >>> fc.load("rule.json").summary() == rule.summary()
    True
    """
    fitted = files.read(path)
    if isinstance(fitted, FittedTree):
        return Tree(fitted)
    estimator = next(each for each in Rule.__subclasses__() if each._model is type(fitted.choice))
    return estimator(**fitted.settings.arguments())._adopt(fitted)

"""How the user asks for the pooled model, and for effects that are known from elsewhere."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fastcomp._engine.pooled_records import LINKS
from fastcomp._runtime.arguments import one_of

MEASURES = {"identity": "difference", "logit": "odds ratio", "log": "ratio"}
NORMAL_95 = 1.959963984540054  # the standard normal's 97.5th percentile
_LARGEST_EFFECT = 1e100  # a larger one counts as infinite, so that squares cannot overflow
_EXAMPLE = 'known={("drug", "none"): (0.40, 0.30, 0.53)}'


@dataclass
class Pooled:
    """Model an outcome with one regression for all the arms. Pass it as `outcome_model`.

    Each arm has one effect on the link's scale, such as one odds ratio, so that patients at higher
    risk gain or lose more. Further differences between patients are shrunk as far as the data say.
    ``outcome_model="pooled"`` is the same as ``Pooled()``, and ``outcome_model="flexible"`` as
    ``Pooled(curves=True)``, which is the estimators' default.

    Parameters
    ----------
    link : {"auto", "identity", "logit", "log"}, default "auto"
        The scale on which effects add. "auto" takes the logit for an outcome with two values. For
        any other it takes the identity, unless the log is significantly better.
        If the identity needs `curves`, a closer contest goes to the link with fewer terms, and
        then to the one that predicts better. The fit cautions where a close contest matters.
    known : dict, optional
        Effects from a trial, which replace the cohort's own. Each key is a pair of arms. Its value
        is the effect of the first against the second, and the two ends of its 95% interval: an
        odds ratio under "logit", a ratio under "log", or a difference under "identity". It is of
        the outcome as you coded it, whatever `lower_is_better` says. Of an outcome's two values,
        the event is the one further from zero. For a `Survival` it is the hazard ratio of the
        event, under "log".
    curves : bool, default False
        Whether to search for bends, steps and products of two covariates, in all the arms or in
        one. Straight lines leave confounding behind where risks curve, so keep it for observational
        cohorts. Beyond the fitted range of a covariate, predictions then stay level. A wild value
        counts as that range's end.

    Attributes
    ----------
    link, known, curves
        As they were given.

    Notes
    -----
    It is a hierarchical generalised linear model, fitted by quasi-likelihood [1]_. In arm a,
    ``link(mean) = b0 + x'b + t_a + x'g_a``. On a standardised scale, b and t have normal priors
    with variances of 1 and 10. Skewness never decides the link, for a wrong one invents effects.
    The interactions g share a normal prior about zero [2]_, whose spread is averaged over 12 values
    by marginal likelihood. Five rounds of the EM algorithm for a Student's t prior [3]_ then give
    each column a variance of its own. Standard errors add what the prior leaves open to a sandwich
    estimate of the sampling error [4]_, which is clustered if there are groups [5]_.

    Curves are further terms, which a forward search finds in the manner of MARS [6]_. Each must
    lower the deviance by twice the log of the number of candidates [7]_, and pass a jackknife test
    that allows for groups, sample weights and wild rows. Knots divide the patients into 24 equal
    parts, of which any one value takes at most one. Each level or flag for gaps can be a step. A
    term joins at most two columns, needs 20 patients, and gets the prior of b. One for some arms
    enters only beside the same for all [8]_, and arms that a known effect joins count as one.
    Standard errors take the terms as given.

    References
    ----------
    .. [1] Wedderburn (1974). Quasi-likelihood functions, generalized linear models, and the
       Gauss-Newton method. Biometrika 61.
    .. [2] Dixon and Simon (1991). Bayesian subset analysis. Biometrics 47.
    .. [3] Gelman, Jakulin, Pittau and Su (2008). A weakly informative default prior distribution
       for logistic and other regression models. The Annals of Applied Statistics 2.
    .. [4] White (1980). A heteroskedasticity-consistent covariance matrix estimator and a direct
       test for heteroskedasticity. Econometrica 48.
    .. [5] Liang and Zeger (1986). Longitudinal data analysis using generalized linear models.
       Biometrika 73.
    .. [6] Friedman (1991). Multivariate adaptive regression splines. The Annals of Statistics 19.
    .. [7] Foster and George (1994). The risk inflation criterion for multiple regression. The
       Annals of Statistics 22.
    .. [8] Chipman (1996). Bayesian variable selection with related predictors. Canadian Journal of
       Statistics 24.

    Examples
    --------
    >>> cohort = fc.study.anticoagulation(20_000)
    >>> trial = fc.Pooled("logit", known={(1, 0): (0.40, 0.30, 0.53)})
    >>> rule = fc.LogitRule(outcome_model=[trial, "pooled"]).fit(*cohort.data)
    >>> rule.weights_.round(1)
    array([0.7, 0.3])
    """

    link: str = "auto"
    known: Mapping[tuple[Any, Any], Sequence[float]] | None = None
    curves: bool = False

    def __post_init__(self) -> None:
        one_of("link", self.link, ("auto", *LINKS))
        if not isinstance(self.curves, bool | np.bool_):
            raise ValueError(f"curves must be True or False, not {self.curves!r}.")
        if self.known is not None and not isinstance(self.known, Mapping):
            raise ValueError(f"known must be a dictionary, as in {_EXAMPLE}, not {self.known!r}.")
        if self.known and self.link == "auto":
            raise ValueError(
                'known needs a link, which says what kind of effect it is: link="logit" for an '
                'odds ratio, "log" for a ratio or a hazard ratio, or "identity" for a difference.'
            )
        for pair, values in (self.known or {}).items():
            _check_known(pair, values, self.link)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the settings, as scikit-learn's estimators do.

        Parameters
        ----------
        deep : bool, default True
            It has no effect here.

        Returns
        -------
        dict
            Each setting by name.
        """
        return {"link": self.link, "known": self.known, "curves": self.curves}

    def set_params(self, **params: Any) -> Self:
        """Change settings.

        Parameters
        ----------
        **params
            New values by name.

        Returns
        -------
        self
            This model.
        """
        for name in params:
            one_of("A setting of Pooled", name, self.get_params())
        checked = Pooled(**self.get_params() | params)
        vars(self).update(vars(checked))
        return self


Pooled.__module__ = "fastcomp"  # so that pickles name no private module


def _is_three_finite_numbers(values: Any) -> bool:
    """Return whether it is a list, a tuple or a vector of three finite numbers."""
    is_vector = isinstance(values, np.ndarray) and values.ndim == 1
    if not (is_vector or isinstance(values, list | tuple)) or len(values) != 3:
        return False
    return all(isinstance(x, numbers.Real) and abs(float(x)) < _LARGEST_EFFECT for x in values)


def _check_known(pair: Any, values: Any, link: str) -> None:
    """Refuse an entry of `known` that is not two arms, and an effect within its interval."""
    if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]):
        raise ValueError(
            f"Each key of known must be two different arms, as in {_EXAMPLE}, not {pair!r}."
        )
    if not _is_three_finite_numbers(values):
        raise ValueError(
            f"known must give {pair!r} three finite numbers, the effect and the ends of its 95% "
            f"interval, as in {_EXAMPLE}, not {values!r}."
        )
    estimate, low, high = values
    if not low <= estimate <= high:
        fault = "is reversed" if low > high else f"does not hold the effect, {estimate:g}"
        raise ValueError(
            f"In known, the interval of {pair!r} from {low:g} to {high:g} {fault}. Give the "
            "effect, then the low end, then the high end."
        )
    if link != "identity" and low <= 0:
        raise ValueError(
            f"In known, the {MEASURES[link]} of {pair!r} and its interval must be above zero, but "
            f"they start at {low:g}. Give them as they are, and not their logarithms."
        )


def spelled(link: str, curves: bool) -> str:
    """Return how a user asks for this link, for a message."""
    return f'Pooled("{link}", curves=True)' if curves else f'Pooled("{link}")'


def as_pooled(specification: Any) -> Pooled:
    """Return a `Pooled` for it, checked again because the user may have changed it since."""
    if isinstance(specification, Pooled):
        return Pooled(**specification.get_params())
    return Pooled(curves=specification == "flexible")

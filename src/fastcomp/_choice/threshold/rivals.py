"""Whether the logit model, or the propensity model, fits the arms better than the paper's.

A rival must have the better AIC (Akaike, IEEE Transactions on Automatic Control 19, 1974), counting
each entry of beta and theta as one parameter. The test is then the likelihood ratio against a model
that has the terms of both (Atkinson, JRSS B 32, 1970).

Noisy effects misplace the boundary, and near it even the paper's clinicians then seem to hesitate.
So a rival that wins is tried again. If most patients' best arm is beyond doubt, only they count.
Otherwise it must still have the better AIC once the boundary is where the joint posterior has it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.threshold.joint import JointModel
from fastcomp._choice.threshold.noise import effect_noise
from fastcomp._choice.threshold.planning import CHAINS
from fastcomp._choice.threshold.stand_in import can_stand_in, with_least_squares
from fastcomp._engine.logit_records import LogitProblem, LogitSolution
from fastcomp._nuisance.plain import fit_plain
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.cautions import STATE_THEM, Finding, p_is
from fastcomp._runtime.evidence import SIGNIFICANT, STRONG
from fastcomp._runtime.limits import covariance_fits
from fastcomp._runtime.memo import memoised
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.tasks import default_progress

_MOST = 0.5  # of the patients
# AIC counts a change point as three parameters (Ninomiya, Annals of the Institute of Statistical
# Mathematics 67, 2015), and each direction in which a boundary can move is one.
_PER_DIRECTION = 3


class _Own(NamedTuple):
    """The paper's model with one boundary."""

    terms: Floats  # (n, 1, p): the accuracy's, negated where the first arm is recommended
    loglik: float
    n_parameters: int

    @classmethod
    def best_of(cls, analysis: Analysis, treats: Bools, n_free: int = 0) -> _Own:
        """Return it for the best fitting of some rules (rules, n), with so many more parameters."""
        design = analysis.predictions.designs[analysis.choice.accuracy_basis]
        settings, agree = analysis.settings, treats == analysis.cohort.arms
        no_ridge = np.zeros(design.shape[1])
        logliks = settings.engine.fit_each(design, agree, no_ridge, settings.threads).loglik
        signs = 2.0 * treats[logliks.argmax()] - 1
        n_parameters = design.shape[1] + analysis.predictions.policy.theta.size + n_free
        return cls((signs[:, None] * design)[:, None], logliks.max(), n_parameters)

    @classmethod
    def as_fitted(cls, analysis: Analysis) -> _Own:
        return cls.best_of(analysis, analysis.predictions.recommended[None] == 1)

    @classmethod
    def jointly(cls, analysis: Analysis) -> _Own:
        """Return it at the joint posterior's mean boundary or a chain's last, whichever is best."""
        stand_in = with_least_squares(analysis)
        chain_streams = streams(analysis.settings.random_state, "joint", CHAINS)
        with default_progress(False):
            samples = JointModel.of(stand_in).sample(chain_streams).samples.boundaries
        boundaries = np.vstack([samples.mean(axis=(0, 1)), samples[:, -1]])
        n_free = _PER_DIRECTION * (boundaries.shape[1] - 1)
        return cls.best_of(analysis, boundaries @ stand_in.design.T >= 0, n_free)


class _Rival(NamedTuple):
    """A logit of the arm."""

    fit: LogitSolution
    design: Floats
    terms: Floats  # (n, 1, t)

    def beats(self, own: _Own) -> bool:
        return self.fit.loglik - len(self.fit.coefficients) > own.loglik - own.n_parameters

    def pvalue(self, analysis: Analysis, own: _Own) -> float:
        """Return the p-value of the paper's model against it, or one if that has the better AIC."""
        from scipy.special import chdtrc

        if not self.beats(own):
            return 1.0
        with_own = np.concatenate([own.terms, self.terms], axis=2)
        both = fit_plain(analysis.cohort, self.design, analysis.settings, with_own)
        return float(chdtrc(len(self.fit.coefficients), 2 * max(both.loglik - own.loglik, 0)))


@memoised
def _rivals(analysis: Analysis) -> tuple[_Rival, _Rival]:
    """Return the logit model and the propensity model."""
    cohort, contrasts = analysis.cohort, analysis.predictions.contrasts
    habit = np.ones((len(cohort.X), 1))
    problem = LogitProblem(cohort.n_arms, contrasts, habit, cohort.arms, bounded=True)
    logit = analysis.settings.engine.fit_logit(problem, np.zeros(problem.size), None, 1)
    plain = _Rival(analysis.plain, analysis.design, contrasts[..., :0])
    return _Rival(logit, habit, contrasts), plain


def _pvalues(analysis: Analysis) -> Floats:
    own = _Own.as_fitted(analysis)
    return np.array([rival.pvalue(analysis, own) for rival in _rivals(analysis)])


def _allowing_for_noise(analysis: Analysis, pvalues: Floats) -> Floats:
    noise = effect_noise(analysis)
    if noise is not None and (is_sure := noise.is_sure(analysis)).mean() >= _MOST:
        return np.maximum(pvalues, _pvalues(analysis.take(is_sure)))
    is_papers = analysis.settings.method == "maximum"  # which takes the effects as known
    if is_papers or not (can_stand_in(analysis) and covariance_fits(*analysis.model_size)):
        return pvalues
    moved = _Own.jointly(analysis)
    return np.where([rival.beats(moved) for rival in _rivals(analysis)], pvalues, 1)


def better_model(analysis: Analysis) -> Finding | None:
    """Return a caution if a rival fits better, and not merely because noise blurs the boundary."""
    of_logit, of_plain = pvalues = _pvalues(analysis)
    if of_logit < SIGNIFICANT or of_plain < STRONG:
        of_logit, of_plain = _allowing_for_noise(analysis, pvalues)
    if of_plain < STRONG <= of_logit:
        return Finding(
            "model_rejected",
            "A propensity model without the outcomes fits clinicians' choices better than this "
            f"one ({p_is(of_plain)}). They may have habits, or choose on other grounds. Run "
            f"diagnose to see whether LogitRule fits. Otherwise {STATE_THEM}.",
        )
    if of_logit >= SIGNIFICANT:
        return None
    return Finding(
        "model_rejected" if of_logit < STRONG else "logit_model_better",
        "The logit model, in which clinicians find close calls harder and may favour an arm, fits "
        f"better than this one ({p_is(of_logit)}). That can bias the weights, their intervals and "
        "the heterogeneity test. Use LogitRule, unless diagnose says that no model fits.",
    )

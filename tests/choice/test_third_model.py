"""A new model of how clinicians choose needs its own classes, and one entry in a list."""

from dataclasses import dataclass

import numpy as np
import pytest

import fastcomp as fc
from fastcomp._choice.interface import Analysis, ChoiceModel, Coefficients, Draws, Figure
from fastcomp._choice.intervals import DrawnIntervals
from fastcomp._choice.models import CHOICE_MODELS
from fastcomp._data.reading import UserData
from fastcomp._estimator import Rule
from fastcomp._policy.policy import user_theta
from fastcomp._policy.settings import Settings


@dataclass(frozen=True)
class Lapsing(ChoiceModel):
    """Clinicians give the best of two arms under stated weights, but for an occasional lapse."""

    title = "Lapsing rule"
    label = "lapsing model"
    estimator = "LapsingRule"
    code = "lapsing_model_better"
    settings_type = Settings
    takes_sampling = False

    lapse: float
    loglik: float

    @classmethod
    def fit(cls, cohort, effects, settings):
        no_theta = np.zeros((1, 1, 1))
        predictions = effects.predictions(effects.utility_basis, no_theta, effects.stated, settings)
        lapsed = predictions.recommended != cohort.arms
        loglik = np.log(np.where(lapsed, lapsed.mean(), 1 - lapsed.mean())).sum()
        return Analysis(cohort, settings, predictions, cls(lapsed.mean(), loglik))

    def probabilities(self, predictions):
        return np.where(np.eye(2)[predictions.recommended], 1 - self.lapse, self.lapse)

    def propensity_terms(self, predictions):
        return (2.0 * predictions.recommended - 1)[:, None, None]

    def findings(self, analysis):
        return []

    def figures(self, analysis):
        return {"lapse rate": Figure(self.lapse, "share given the worse arm")}

    def resample(self, analysis, resampling):
        policy = analysis.predictions.policy
        n = len(analysis.cohort.X)
        lapses = np.random.default_rng(0).binomial(n, self.lapse, resampling.n_draws) / n
        theta = user_theta(policy.utility_basis, policy.theta, policy.scales)
        parameters = {
            "theta": np.array([theta] * len(lapses)),
            "weights": np.tile(analysis.predictions.user_weights[0], (len(lapses), 1)),
            "accuracy": 1 - lapses,
            "lapse": lapses,
        }
        intervals = DrawnIntervals(policy.constant_weights, policy.constant_weights[None])
        return Draws(parameters, np.ones(n), intervals, [])

    def coefficients(self, schema):
        return {"lapse": Coefficients("Lapses", ["rate"], self.lapse, limits=(0, 1))}

    def facts(self, settings):
        return []

    def stated_pvalue(self, analysis):
        return 1.0

    test_heterogeneity = profile = None  # stated weights need neither


class LapsingRule(Rule):
    _model = Lapsing

    def __init__(
        self,
        utility=None,
        lower_is_better=None,
        outcome_model=None,
        missing="raise",
        backend="compiled",
        n_jobs=None,
        random_state=0,
    ):
        vars(self).update({name: value for name, value in locals().items() if name != "self"})


@pytest.fixture
def analysis(monkeypatch):
    monkeypatch.setitem(CHOICE_MODELS, "lapsing", Lapsing)
    data = fc.study.logit_clinicians(600, "paper").data
    return LapsingRule({0: 0.3, 1: 0.7})._fit(UserData(*data)), *data


def test_its_parameter_has_draws_and_an_interval(analysis):
    draws = fc.bootstrap(*analysis, n_draws=99)
    low, high = draws.interval("lapse")
    assert draws.lapse.shape == (99,) and draws.beta is None
    assert low < 0.25 < high < low + 0.1
    assert "lapse" in set(draws.to_frame().parameter)


def test_its_figure_is_explained_and_it_joins_the_comparison(analysis):
    diagnosis = fc.diagnose(*analysis)
    assert diagnosis.figures["lapse rate"] == pytest.approx(0.25, abs=0.05)
    assert "held-out log-likelihood, lapsing model" in diagnosis.figures


def test_its_rule_can_be_evaluated(analysis):
    assert fc.evaluate(*analysis, n_repeats=1).gain[0] > 0

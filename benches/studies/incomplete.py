"""Rules and intervals where outcomes are censored or missing."""

from unittest import mock

import numpy as np
from rivals.grf import survival_forest
from scipy.special import expit

import fastcomp as fc
from studies.common import DRAWS, EQUAL, NEW_PATIENTS, column_ends, covered, is_withheld, of_rule
from studies.replications import Study
from studies.survival_designs import competing, cui

_FORESTS = 25  # cohorts that grf is run on, for each takes it several seconds
_POOLED = "fastcomp._nuisance.outcomes.pooled"


def _regret(arms, lost):
    return 1000 * np.mean(lost[np.arange(len(lost)), arms] - lost.min(axis=1))


def rule_regret(stream, design):
    """Plain Cox models have no modifiers, curves or baselines for each arm."""
    name, n = design
    data, new = competing(stream, n, name).data, competing(stream, NEW_PATIENTS, name)
    lost = new.means.sum(axis=2)
    default = fc.LogitRule(EQUAL, n_jobs=1).fit(*data)
    with (
        mock.patch(f"{_POOLED}.regression._TAUS", np.array([1e-6])),
        mock.patch(f"{_POOLED}.link_choice.ratios_change", return_value=False),
    ):
        plain = fc.LogitRule(EQUAL, outcome_model="pooled", n_jobs=1).fit(*data)
    return {
        "the better arm for all": _regret(lost.mean(axis=0).argmin(), lost),
        "default": _regret(default.predict(new.X), lost),
        "plain Cox models": _regret(plain.predict(new.X), lost),
    }


def effect_error(stream, setting):
    has_forest = stream.bit_generator.seed_seq.entropy < _FORESTS
    cohort, horizon = cui(stream, 2000, setting)
    outcomes = {"alive": fc.Survival(cohort.time, cohort.status, horizon), "burden": cohort.arms}
    rule = fc.LogitRule({"alive": 1, "burden": 0}, n_jobs=1).fit(cohort.X, cohort.arms, outcomes)
    truth = cohort.means[:, 1, 0] - cohort.means[:, 0, 0]
    figures = {"fastcomp": 100 * np.mean((rule.predict_contrasts(cohort.X)[:, 0] - truth) ** 2)}
    if has_forest:
        _, effects = survival_forest(*cohort[:4], horizon)
        figures["grf"] = 100 * np.mean((effects - truth) ** 2)
        figures["fastcomp less grf"] = figures["fastcomp"] - figures["grf"]
    return figures


def _coverages(data, weights, new_X, new_arms, new_means, estimator=fc.LogitRule, **settings):
    """`new_means` are in the user's direction. The true gain is that of the whole cohort's rule."""
    rule = estimator("constant", n_jobs=1, **settings).fit(*data)
    held = fc.evaluate(rule, *data, n_repeats=1, population="everyone")
    effects = np.mean(new_means[:, 1] - new_means[:, 0], axis=0)
    figures = {
        "first effect's bias": held.effects.to_frame().effect[0] - effects[0],
        "effects": covered(column_ends(held.effects), effects),
        "withheld": is_withheld(rule),
    }
    if not is_withheld(rule):
        patients = np.arange(len(new_X))
        utilities = new_means @ (rule.weights_ * rule._state.schema.signs)
        value = utilities[patients, rule.predict(new_X)].mean()
        draws = fc.bootstrap(rule, *data, n_draws=DRAWS)
        figures |= {
            "gain": covered(of_rule(held, "gain"), value - utilities[patients, new_arms].mean()),
            "weights": covered(draws.interval("weights"), weights),
            "bootstrap's value": covered(draws.interval("value"), value),
        }
    return rule, figures


def censored(stream, design):
    name, n = design
    data = competing(stream, n, name).data
    new = competing(np.random.default_rng(10**6), NEW_PATIENTS * 2, name)
    rule, figures = _coverages(data, [0.5, 0.5], new.X, new.arms, new.means)
    if name not in ("wrong hazards", "early harm"):
        figures["hazard ratios"] = covered(column_ends(rule.effects_), [0.6, 1.6])
    return figures


def _with_gaps(stream, n, design):
    """Return a cohort whose first outcome is often missing, and its true means."""
    X = stream.normal(size=(n, 4))
    effects = X[:, :2] + [0.3, -0.4]
    arms = 1 * (stream.random(n) < expit(1.5 * effects @ [0.6, 0.4] + 0.3))
    if design == "paper's clinicians":
        arms = 1 * ((effects @ [0.6, 0.4] >= 0) == (stream.random(n) < 0.8))
    means = X[:, None, 2:] + np.multiply.outer(effects, [0, 1]).swapaxes(1, 2)
    noise = stream.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n)
    if design == "wrong outcome model":
        means[..., 0] += np.sin(2 * X[:, 2] * X[:, 3])[:, None] + np.abs(X[:, 1:].sum(1))[:, None]
    outcomes = means[np.arange(n), arms] + noise
    chances = expit(1 - 1.5 * X[:, 0])
    if design != "by a covariate":
        chances = expit(1 + 0.7 * arms - 0.5 * X[:, 0] - 0.8 * outcomes[:, 1])
    if design == "wrong chances":
        chances = np.where(outcomes[:, 1] + arms * X[:, 0] > X[:, 2], 0.35, 0.9)
    outcomes[stream.random(n) > chances, 0] = np.nan
    return X, arms, outcomes, means


def missing(stream, design):
    *data, _ = _with_gaps(stream, 2000, design)
    X, arms, _, means = _with_gaps(np.random.default_rng(10**6), NEW_PATIENTS * 2, design)
    estimator = fc.CompositeRule if design == "paper's clinicians" else fc.LogitRule
    return _coverages(data, [0.6, 0.4], X, arms, means, estimator, missing="drop")[1]


def bin_error(stream, design):
    cohort = competing(stream, 10_000, design)
    means = fc.LogitRule(EQUAL, n_jobs=1).fit(*cohort.data).predict_outcomes(cohort.X)
    errors = np.diff(means - cohort.means, axis=1)
    return {"bias in years lost": np.mean(means - cohort.means), "error in effects": errors.std()}


_REGRETS = (
    ("proportional", 10_000),
    *((x, 2000) for x in ("proportional", "early harm", "wrong hazards")),
)
_HARD = "proportional", "wrong hazards", "wrong censoring"
_CENSORED = (
    *((name, 3000) for name in (*_HARD, "early harm", "delayed entry", "by date of entry")),
    *((name, 10_000) for name in _HARD),
)
_MISSING = (
    "by a covariate",
    "by the other outcome",
    "wrong outcome model",
    "wrong chances",
    "paper's clinicians",
)
_BINS = "fastcomp._nuisance.outcomes.hazards.bins._MOST_BINS"
STUDIES = {
    "survival-regret": Study(rule_regret, _REGRETS, 300),
    "survival-cui": Study(effect_error, (1, 2, 3, 4), 300),
    "survival-coverage": Study(censored, _CENSORED, 300),
    "missing-outcomes": Study(missing, _MISSING, 300),
    "survival-bins": Study(bin_error, ("proportional",), 60, _BINS, (10, 50, 250)),
}

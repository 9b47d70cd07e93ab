"""The default outcome model, on cohorts that mislead simpler ones. No weight is withheld here."""

from functools import cache

import numpy as np
import real_cohorts
from scipy.special import expit

import fastcomp as fc
from fastcomp.study.harder_designs import NOISY_KINDS
from studies.common import EQUAL, NEW_PATIENTS, column_ends, covered, regret
from studies.replications import Study

WEIGHTS = np.array([0.7, 0.3])
REGARDLESS = {"n_jobs": 1, "withhold": False}


def unmodelled_habits(stream, design):
    n_covariates, n, spread = design
    X = stream.normal(size=(n, n_covariates))
    slopes, habits = np.hsplit(stream.normal(size=(n_covariates, 3)) / np.sqrt(n_covariates), [2])
    effects = X @ slopes
    arms = stream.logistic(size=n) < 1.5 * effects @ WEIGHTS + spread * X @ habits[:, 0]
    data = X, arms, arms[:, None] * effects + stream.normal(size=(n, 2))
    draws = fc.bootstrap(fc.LogitRule(**REGARDLESS).fit(*data), *data, n_draws=2)
    low, high = draws.interval("weights")
    stated = fc.LogitRule(dict(enumerate(WEIGHTS)), n_jobs=1).fit(*data)
    return {
        "coverage": covered((low, high), WEIGHTS),
        "width": high[0] - low[0],
        "test of stated weights": fc.diagnose(stated, *data).figures["stated weights p-value"]
        < 0.05,
    }


@cache
def real_patients(name):
    if name in real_cohorts.TRIALS:
        trial = real_cohorts.trial(name)
        return trial.X, trial.outcomes
    X, _, outcomes = getattr(real_cohorts, name)()
    return X, outcomes


def coin_for_an_arm(stream, design):
    name, share = design
    X, outcomes = real_patients(name)
    rule = fc.LogitRule(EQUAL, n_jobs=1).fit(X, stream.random(len(X)) < share, outcomes)
    first, second = rule.effects_.to_frame().pvalue_same_for_all < 0.05
    return {"first outcome": first, "second outcome": second}


def confounded(stream, design):
    """The drug does nothing to the first outcome, and one recorded covariate confounds it."""
    X = stream.normal(size=(2000, 3))
    severity = X[:, 0]
    log_odds, level = {
        "U shape": (np.abs(severity) - 0.8, 1.5 * np.abs(severity)),
        "step": (2.0 * (severity > 0.5) - 1, 2.0 * (severity > 0.5)),
        "little overlap": (4 * severity, np.exp(0.8 * severity)),
    }[design]
    arms = stream.random(len(X)) < expit(log_odds)
    data = X, arms, np.column_stack([level, arms * X[:, 1]]) + stream.normal(size=(len(X), 2))
    value = fc.evaluate(fc.LogitRule(EQUAL, n_jobs=1).fit(*data), *data)
    effect = value.effects.to_frame().iloc[0]
    return {
        "effect": effect.effect,
        "coverage": effect.low <= 0 <= effect.high,
        "share reported on": value.population.mean(),
    }


def rare_events(stream, design):
    cohort, new = (
        fc.study.anticoagulation(
            n, random_state=stream, **({"truth": "bent"} if design == "bent" else {})
        )
        for n in (4000, NEW_PATIENTS)
    )
    constant, varying = (
        fc.LogitRule(x, **REGARDLESS).fit(*cohort.data) for x in ("constant", [0, 1])
    )
    return {
        "regret": regret(constant.predict(new.X), new),
        "regret of the drug for all": regret(np.ones(NEW_PATIENTS, dtype=int), new),
        "heterogeneity test": fc.heterogeneity_test(varying, *cohort.data).pvalue < 0.05,
    }


def paper_clinicians(stream, design):
    if design in NOISY_KINDS:
        cohort = fc.study.noisy_outcome(600, design, stream)
    elif design == "the paper's":
        cohort = fc.study.fixed_utility(300, random_state=stream)
    else:
        cohort = fc.study.anticoagulation(2000, random_state=stream, clinician="paper")
    data = cohort.data
    constant = fc.CompositeRule("constant", "constant", **REGARDLESS).fit(*data)
    ends = fc.bootstrap(constant, *data, n_draws=2).interval("weights")
    varying = fc.CompositeRule([0, 1], "constant", chain_length=1000, **REGARDLESS).fit(*data)
    test = fc.heterogeneity_test(varying, *data, n_draws=19, random_state=stream)
    return {"coverage": covered(ends, cohort.weights[0]), "heterogeneity test": test.pvalue <= 0.05}


def other_patients(stream, design):
    """The rule is learned where the drug works as usual, and judged where it may not."""
    kind, elsewhere = design

    def draw(n):
        return fc.study.logit_clinicians(n, noise=3, random_state=stream)

    home, away, everyone = draw(1000), draw(1000), draw(NEW_PATIENTS)
    subject = fc.LogitRule(**REGARDLESS).fit(*home.data)
    weights = subject.weights_
    if kind == "tree":
        subject = fc.simplify(subject, home.X)
    sign = -1 if elsewhere == "reversed" else 1
    value = fc.validate(
        subject, away.X, away.treatment, sign * away.outcomes, population="everyone", n_jobs=1
    )
    rows, means = np.arange(NEW_PATIENTS), sign * everyone.means
    under_rule, under_care = (
        means[rows, arms].mean(axis=0) @ weights
        for arms in (subject.predict(everyone.X), everyone.treatment)
    )
    return {
        "value": covered([end[0] for end in value.interval("value")], under_rule),
        "gain": covered([end[0] for end in value.interval("gain")], under_rule - under_care),
        "effects": covered(column_ends(value.effects), (means[:, 1] - means[:, 0]).mean(axis=0)),
    }


def reused_patients(stream, design):
    """Some patients are fitted, and a share of them come again. With no share, all are new."""
    kind, n, share = design
    X = stream.normal(size=(2 * n, 12))
    data = (X > 0 if kind == "yes/no" else X)[:, 3:], X[:, 0] > 0, X[:, 1:3] > 0
    rule = fc.LogitRule(EQUAL, outcome_model="linear", n_jobs=1).fit(*(x[:n] for x in data))
    rows = slice(round(share * n)) if share else slice(n, None)
    try:
        fc.validate(rule, *(x[rows] for x in data), cv=2, n_repeats=1, n_jobs=1)
    except ValueError as error:
        if "learned from" not in str(error):
            raise
        return {"refused": True}
    return {"refused": False}


REUSES = [
    *((kind, 1000, share) for kind in ("numbers", "yes/no") for share in (0, 0.2, 0.3, 0.5, 1)),
    ("numbers", 5000, 0.1),
]
HABITS = (12, 5000, 0), (12, 5000, 0.2), (12, 5000, 0.5), (5, 5000, 0), (5, 5000, 0.3)
COINS = [
    (name, share) for name in ("ist", "rhc", "lindner", "actg175") for share in (0.1, 0.3, 0.5)
]
STUDIES = {
    "default-habits": Study(unmodelled_habits, HABITS, 300),
    "default-coin": Study(coin_for_an_arm, COINS, 300),
    "default-confounding": Study(confounded, ("U shape", "step", "little overlap"), 300),
    "default-events": Study(rare_events, ("straight", "bent"), 300),
    "default-composite": Study(
        paper_clinicians,
        ("the paper's", "noisy normal", "lognormal cost", "5% event", "rare events"),
        300,
    ),
    "default-validation": Study(
        other_patients, [(x, y) for x in ("rule", "tree") for y in ("alike", "reversed")], 300
    ),
    "default-reuse": Study(reused_patients, REUSES, 300),
}

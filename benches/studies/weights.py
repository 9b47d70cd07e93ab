"""When weights are withheld, and how the intervals and tests that are given behave."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit

import fastcomp as fc
from fastcomp.study import anticoagulation, logit_clinicians
from fastcomp.study.clinical_designs import (
    BLEED_ODDS_RATIOS,
    DECISIVENESS,
    HABIT,
    STROKE_ODDS_RATIOS,
)
from studies.common import (
    DRAWS,
    EQUAL,
    NEW_PATIENTS,
    Line,
    column_ends,
    covered,
    fit,
    has,
    is_withheld,
)
from studies.replications import Study

CONTINUOUS = partial(logit_clinicians, noise=3)
# Each design's patients, their number, and the rule's settings.
LOGIT = {
    "precise": (logit_clinicians, 1000, {}),
    "usual": (CONTINUOUS, 1000, {}),
    "noisy": (partial(logit_clinicians, noise=10), 1000, {}),
    "no habit": (partial(CONTINUOUS, clinician="hesitant"), 1000, {}),
    "20 covariates": (partial(CONTINUOUS, n_covariates=20), 1000, {}),
    "three arms": (partial(CONTINUOUS, n_arms=3), 1000, {}),
    "three outcomes": (partial(CONTINUOUS, n_outcomes=3), 1000, {}),
    "clusters of ten": (partial(CONTINUOUS, cluster_size=10), 1000, {}),
    "sample weights": (CONTINUOUS, 1000, {}),
    "own model": (CONTINUOUS, 1000, {"outcome_model": Line()}),
    "rare events": (anticoagulation, 4000, {}),
    "rare events, bent": (partial(anticoagulation, truth="bent"), 4000, {}),
    "rare events, bent, 20,000": (partial(anticoagulation, truth="bent"), 20_000, {}),
    "rare events, modifiers": (partial(anticoagulation, modifiers=0.4), 4000, {}),
    "rare events, skewed cost": (partial(anticoagulation, harm="cost"), 4000, {}),
    "rare events, gaps": (anticoagulation, 4000, {"missing": "fill"}),
}
COMPOSITE = {
    name: LOGIT[name]
    for name in (
        "usual",
        "noisy",
        "three outcomes",
        "own model",
        "rare events, bent",
        "rare events, bent, 20,000",
    )
} | {"joint": (CONTINUOUS, 1000, {"method": "joint"})}
SLOPES = {"none": (), "weak": (0, 0, 2), "strong": (4, 3)}


def withholding(stream, design):
    estimator, clinicians, n = design
    if clinicians in ("fixed_utility", "patient_specific"):
        cohort = getattr(fc.study, clinicians)(n, random_state=stream)
    else:
        cohort = logit_clinicians(n, "habit" if clinicians == "a coin" else clinicians, 0.5, stream)
    X, arms, outcomes = cohort.data
    if clinicians == "a coin":
        arms = stream.integers(2, size=n)
        outcomes = cohort.means[np.arange(n), arms] + stream.normal(0, 0.5, (n, 2))
    return {"withheld": is_withheld(getattr(fc, estimator)(n_jobs=1).fit(X, arms, outcomes))}


def _choice_parameters(estimator, design):
    """Return the truth for the choice model's own parameters."""
    if estimator is fc.CompositeRule:
        return {"beta": np.log(3)}
    if "skewed" in design:  # its utility has other units
        return {"habit": HABIT}
    if "rare" in design:
        return {"decisiveness": DECISIVENESS, "habit": HABIT}
    return {"decisiveness": 0.35, "habit": 0 if design == "no habit" else 1}


def _intervals(rule, draws, new, truths):
    """Return the coverage of the intervals that constant and patient-specific weights share."""
    arms = rule.predict(new.X)
    utilities = np.einsum("iak,ik->ia", new.means, new.weights)[np.arange(len(arms)), arms]
    truths = {"accuracy": np.mean(arms == new.treatment), "value": utilities.mean()} | truths
    figures = {"wrong arm": new.error_rate(arms)}
    for name, truth in truths.items():
        ends = np.array(draws.interval(name))
        figures[name] = covered(ends[:, 1] if name == "habit" else ends, truth)
    return figures | {"noisy": has(draws, "noisy_coefficients")}


def _model_effects(rule, cohort, design):
    """Return the coverage of the second arm's effects in `effects_`, where they have one truth."""
    if rule.effects_ is None or "modifiers" in design or "skewed" in design:
        return np.nan
    ends = column_ends(rule.effects_)[:, :: cohort.means.shape[1] - 1]
    if "rare" in design:
        return covered(ends, [STROKE_ODDS_RATIOS[1], BLEED_ODDS_RATIOS[1]])
    return covered(ends, (cohort.means[:, 1] - cohort.means[:, 0]).mean(axis=0))


def constant_weights(estimator, stream, design):
    draw, n, settings = (LOGIT if estimator is fc.LogitRule else COMPOSITE)[design]
    if estimator is fc.CompositeRule:
        draw, settings = partial(draw, clinician="paper"), settings | {"accuracy": "constant"}
    cohort, new = (draw(size, random_state=stream) for size in (n, NEW_PATIENTS))
    if "gaps" in design:
        for patients in (cohort, new):
            patients.X[stream.random(patients.X.shape) < 0.1] = np.nan
    sample_weight = stream.lognormal(0, 0.7, n) if design == "sample weights" else None
    rule, sampling = fit(estimator, cohort, "constant", sample_weight=sample_weight, **settings)
    figures = {"withheld": is_withheld(rule), "effects_": _model_effects(rule, cohort, design)}
    if figures["withheld"]:
        return figures
    draws = fc.bootstrap(rule, *cohort.data, n_draws=DRAWS, random_state=stream, **sampling)
    figures["weights"] = covered(draws.interval("weights"), cohort.weights[0])
    figures["width"] = np.ptp(draws.interval("standardised weights"), axis=0).mean()
    return figures | _intervals(rule, draws, new, _choice_parameters(estimator, design))


def varying_events(stream, n, slope, **design):
    """Return an `anticoagulation` cohort in which a stroke's weight follows the first covariate."""
    cohort = anticoagulation(n, random_state=stream, **design)
    first = expit(np.log(0.7 / 0.3) + slope * cohort.X[:, 0])
    weights = np.column_stack([first, 1 - first])
    gains = np.sum((cohort.means[:, 1] - cohort.means[:, 0]) * weights, axis=1)
    arms = 1 * (stream.logistic(size=n) < DECISIVENESS * gains + HABIT)
    events = stream.random((n, 2)) < -cohort.means[np.arange(n), arms]
    return replace(cohort, treatment=arms, outcomes=np.where(events, -1.0, 0.0), weights=weights)


def u_shaped(stream, n, slope):
    """Return a cohort with continuous outcomes, and one effect that is U-shaped in a covariate."""
    X = stream.standard_normal((n, 4))
    effects = np.column_stack([X[:, 0] + X[:, 1] + (X[:, 0] ** 2 - 1) / 2, X[:, 2] - X[:, 0]])
    means = np.stack([X[:, 2:], X[:, 2:] + effects], axis=1)
    weights = expit(slope * X[:, :1] * [1, -1])
    arms = 1 * (stream.logistic(size=n) < 1.5 * np.sum(effects * weights, axis=1))
    outcomes = means[np.arange(n), arms] + stream.standard_normal((n, 2))
    return fc.study.ArmsSimulation(X, arms, outcomes, weights, means)


def varying_weights(stream, design):
    estimator, slopes = getattr(fc, design[0]), design[1]
    is_logit = estimator is fc.LogitRule
    if slopes == "rare events":
        cohort, new = (varying_events(stream, n, 1) for n in (4000, NEW_PATIENTS))
        theta = np.log(7 / 3), 1
    else:
        draw = partial(
            CONTINUOUS, clinician="habit" if is_logit else "paper", slopes=SLOPES[slopes]
        )
        cohort, new = (draw(n, random_state=stream) for n in (1000, NEW_PATIENTS))
        theta = np.log(3 / 7), *SLOPES[slopes]
    rule, _ = fit(estimator, cohort, [0, 1, 2], **({} if is_logit else {"accuracy": "constant"}))
    if is_withheld(rule):
        return {"withheld": True}
    draws = fc.bootstrap(rule, *cohort.data, n_draws=DRAWS if is_logit else 39, random_state=stream)
    low, high = draws.weight_interval(new.X[:200])
    figures = {
        "withheld": False,
        "each patient's": covered((low, high), new.weights[:200]),
        "width": np.mean(high - low),
    }
    truths = {
        "weights": new.weights.mean(axis=0),
        "exchange rates": np.median(new.weights[:, 0] / new.weights[:, 1]),
        "theta": np.pad(theta, (0, 4 - len(theta))),
    }
    return figures | _intervals(rule, draws, new, truths | _choice_parameters(estimator, slopes))


def heterogeneity(stream, design):
    def draw(varies):
        if design == "U shape":
            return u_shaped(stream, 1000, varies)
        if "rare events" in design:
            return varying_events(
                stream, 4000, varies, truth="bent" if "bent" in design else "logistic"
            )
        clinician = "paper" if "paper" in design else "habit"
        size = 10 if "clusters" in design else 1
        slopes = SLOPES["weak"][::-1] * varies
        return CONTINUOUS(1000, clinician, random_state=stream, slopes=slopes, cluster_size=size)

    figures = {}
    for name, varies in ("size", 0), ("power", 1):
        cohort = draw(varies)
        rule, sampling = fit(fc.LogitRule, cohort, [0, 1])
        try:
            pvalue = fc.heterogeneity_test(rule, *cohort.data, **sampling).pvalue
        except ValueError as error:  # a test that is refused does not reject
            if "cannot be tested" not in str(error):
                raise
            pvalue = 1
        figures[name] = np.nan if np.isnan(pvalue) else pvalue < 0.05
    return figures


def verdicts(stream, design):
    clinician, kind = design
    draw, n, _ = LOGIT[kind]
    rule, _ = fit(fc.LogitRule, draw(n, clinician=clinician, random_state=stream))
    return {"gives a verdict": "-used" in rule.summary()}


def few_events(stream, ratio):
    """Those at high risk are treated more often, and the controls have about six events."""
    X = stream.normal(size=(1000, 2))
    treated = stream.logistic(size=1000) < 0.5 * X[:, 0]
    events = np.zeros(1000, dtype=bool)
    while not events.any():  # a constant outcome is refused
        events = stream.logistic(size=1000) < X[:, 0] + np.log(ratio) * treated - 4.7
    outcomes = np.column_stack([events, stream.normal(size=1000)])
    rule = fc.LogitRule(EQUAL, n_jobs=1).fit(X, treated, outcomes)
    return {
        "coverage": covered(column_ends(rule.effects_)[:, 0], ratio),
        "an arm has no events": not (events[treated].any() and events[~treated].any()),
    }


def known_effect(stream, effect):
    """The trial's error is that of an odds ratio of 0.40 (0.30 to 0.53)."""
    cohort = anticoagulation(8000, random_state=stream, hidden=True)
    values = STROKE_ODDS_RATIOS[1] * np.exp(0.145 * (stream.normal() + np.array([0, -1.96, 1.96])))
    model = fc.Pooled("logit", {(1, 0): values}) if effect == "a trial's" else None
    rule, _ = fit(fc.LogitRule, cohort, outcome_model=[model, None])
    ends = fc.bootstrap(rule, *cohort.data, n_draws=2).interval("weights")
    return {"mean weight": rule.weights_[0], "coverage": covered(ends, cohort.weights[0])}


def survival(stream, clinician):
    """Those who die do so evenly over five years, and 40% are censored before death or the end."""
    X, weights = stream.uniform(-1, 1, (1000, 3)), np.array([0.4, 0.6])
    effects = X[:, :2] @ [[1.5, 0], [0.3, -1.5]]
    arms = stream.logistic(size=1000) < 0.5 + 2 * effects @ weights
    if clinician == "paper":
        arms = (effects @ weights >= 0) == (stream.random(1000) < 0.8)
    years, benefit = ((arms[:, None] - 0.5) * effects + [3.75, 0]).T
    death = np.where(stream.random(1000) < (5 - years) / 2.5, stream.uniform(0, 5, 1000), 5)
    censoring = stream.exponential(6.9, 1000)
    alive = fc.Survival(np.minimum(death, censoring), death < np.minimum(censoring, 5), 5)
    data = X, arms, {"alive": alive, "benefit": stream.normal(benefit, 0.5)}
    estimator = fc.CompositeRule if clinician == "paper" else fc.LogitRule
    rule = estimator("constant", n_jobs=1).fit(*data)
    if is_withheld(rule):
        return {"withheld": True}
    ends = fc.bootstrap(rule, *data, n_draws=2).interval("weights")
    return {"withheld": False, "mean weight": rule.weights_[0], "coverage": covered(ends, weights)}


WITHHOLDING = (
    ("CompositeRule", "fixed_utility", 500),
    ("CompositeRule", "patient_specific", 500),
    ("LogitRule", "habit", 2000),
    ("LogitRule", "paper", 1000),
    *(("CompositeRule", clinicians, 1000) for clinicians in ("hesitant", "habit", "site")),
    *((x, y, 1000) for x in ("CompositeRule", "LogitRule") for y in ("other grounds", "a coin")),
)
VARYING = (
    *(("LogitRule", x) for x in (*SLOPES, "rare events")),
    ("CompositeRule", "weak"),
    ("CompositeRule", "strong"),
)
CURVED = (
    "usual",
    "clusters of ten",
    "U shape",
    "rare events",
    "rare events, bent",
    "paper's clinicians",
)
VERDICTS = [(x, y) for x in ("hesitant", "habit") for y in ("usual", "noisy", "three arms")]
STUDIES = {
    "withholding": Study(withholding, WITHHOLDING, 200),
    "logit": Study(partial(constant_weights, fc.LogitRule), tuple(LOGIT), 200),
    "composite": Study(partial(constant_weights, fc.CompositeRule), tuple(COMPOSITE), 150),
    "varying-weights": Study(varying_weights, VARYING, 150),
    "heterogeneity": Study(heterogeneity, CURVED, 300),
    "verdicts": Study(verdicts, VERDICTS, 300),
    "few-events": Study(few_events, (0.05, 0.2, 0.5, 1), 500),
    "known-effect": Study(known_effect, ("the cohort's", "a trial's"), 200),
    "survival": Study(survival, ("paper", "habit"), 300),
}

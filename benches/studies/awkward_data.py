"""Samples that were drawn by their outcomes, gaps in a confounder, skewed costs and hospitals."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from lifelines import CoxPHFitter
from scipy.special import expit, ndtr

import fastcomp as fc
from studies.common import EQUAL, column_ends, covered, of_rule
from studies.replications import Study

_POPULATION = 400_000
_HORIZON = 5


def _population(stream):
    """Return a covariate that raises the risk, and the arm, which follows it."""
    risk = stream.normal(size=_POPULATION)
    return risk, 1 * (stream.random(_POPULATION) < expit(0.8 * risk))


def _analysed(stream, risk, arms, outcome, weights, price):
    """Return the rule and its evaluation. The drug is worth its cost to about half the patients."""
    data = {"risk": risk}, arms, {"event": outcome, "cost": arms + stream.normal(size=len(arms))}
    rule = fc.LogitRule({"event": price, "cost": 1}, lower_is_better=["event", "cost"], n_jobs=1)
    rule.fit(*data, sample_weight=weights)
    return rule, fc.evaluate(rule, *data, sample_weight=weights, n_repeats=1)


def _log_width(ends):
    return np.log(ends[1] / ends[0]) if ends[0] else np.inf


def case_control(stream, design):
    """The drug halves the odds. The rival is a weighted logistic regression with a sandwich."""
    incidence, n_cases, n_controls = design
    risk, arms = _population(stream)
    chances = expit(np.log(incidence) + 0.8 * risk[:, None] + np.log([1, 0.5]))
    own = chances[np.arange(_POPULATION), arms]
    strata = (own, n_cases), (1 - own, n_controls)
    rows = np.concatenate([stream.choice(_POPULATION, n, p=x / x.sum()) for x, n in strata])
    event = np.repeat([1.0, 0], [n_cases, n_controls])
    weights = np.repeat([x.sum() / n for x, n in strata], [n_cases, n_controls])
    rule, held = _analysed(stream, risk[rows], arms[rows], event, weights, 2 / incidence)
    terms = np.column_stack([np.ones(len(rows)), arms[rows], risk[rows]])
    rival = sm.GLM(event, terms, sm.families.Binomial(), var_weights=weights).fit(cov_type="HC0")
    width = np.ptp(rival.conf_int()[1])
    ratio, risk_ratio = column_ends(rule.effects_)[:, 0], column_ends(held.effects, "ratio ")[:, 0]
    risks = chances.mean(axis=0)
    figures = {
        "ratio": covered(ratio, 0.5),
        "width of ratio": _log_width(ratio) / width,
        "no risk ratio": np.isinf(risk_ratio[1]),
        "risk ratio": covered(risk_ratio, risks[1] / risks[0]),
        "width of risk ratio": _log_width(risk_ratio) / width,
        "effect": covered(column_ends(held.effects)[:, 0], risks[1] - risks[0]),
        "wrong arm": np.mean(
            rule.predict({"risk": risk}) != (np.ptp(chances, axis=1) > incidence / 2)
        ),
    }
    if figures["no risk ratio"]:
        del figures["risk ratio"], figures["width of risk ratio"]
    return figures


def case_cohort(stream, design):
    """Every death is kept, with a random subcohort. The rival is a weighted Cox model."""
    rate, share = design
    risk, arms = _population(stream)
    hazards = rate * np.exp(0.6 * risk)[:, None] * [1, 0.5]
    death = stream.exponential(1 / hazards[np.arange(_POPULATION), arms])
    end = stream.uniform(0, 3 * _HORIZON, _POPULATION).clip(max=_HORIZON)
    kept = (death <= end) | (stream.random(_POPULATION) < share)
    time, died = np.minimum(death, end)[kept], (death <= end)[kept]
    weights = np.where(died, 1, 1 / share)
    outcome = fc.Survival(time, died, _HORIZON, scale="risk")
    rule, held = _analysed(stream, risk[kept], arms[kept], outcome, weights, 0.4 / rate)
    frame = pd.DataFrame(
        {"arm": arms[kept], "risk": risk[kept], "t": time, "d": died, "w": weights}
    )
    rival = CoxPHFitter().fit(frame, "t", "d", weights_col="w", robust=True)
    ratio = column_ends(rule.effects_)[:, 0]
    risks = -np.expm1(-_HORIZON * hazards).mean(axis=0)
    return {
        "ratio": covered(ratio, 0.5),
        "width of ratio": _log_width(ratio) / np.ptp(rival.confidence_intervals_.loc["arm"]),
        "effect": covered(column_ends(held.effects)[:, 0], risks[1] - risks[0]),
        "means": covered([end[3:5, 0] for end in held.interval("outcomes")], risks),
    }


def filled(stream, design):
    """The drug does nothing to the first outcome. A value is lost by chance, or was never known."""
    how, share, strength, n = design
    X, gaps = stream.normal(size=(n, 2)), stream.random(n) < share
    if how == "lost by age":
        gaps = stream.random(n) < expit(np.log(share / (1 - share)) + X[:, 1])
    known = X[:, 0] * (~gaps if how == "never known" else how != "trial")
    arms = 1 * (stream.random(n) < expit(known))
    outcomes = np.c_[-strength * X[:, 0], arms * X[:, 1]] + stream.normal(size=(n, 2))
    X[gaps, 0] = np.nan
    try:
        rule = fc.LogitRule(EQUAL, missing="fill", n_jobs=1).fit(X, arms, outcomes)
    except ValueError:
        return {"refused": True}
    held = fc.evaluate(rule, X, arms, outcomes, n_repeats=1)
    return {
        "refused": False,
        "rows dropped": rule.n_dropped_ > 0,
        "bias": held.effects.to_frame().effect[0],
        "effect": covered(column_ends(held.effects)[:, 0], 0),
        "rule's own effect": covered(column_ends(rule.effects_)[:, 0], 0),
    }


def skewed_cost(stream, design):
    """The cost is lognormal with this spread and a mean of 5,000, whatever the arm."""
    spread, treated, n = design
    X = stream.normal(size=(n, 2))
    arms = 1 * (stream.random(n) < expit(0.5 * X[:, 0] + np.log(treated / (1 - treated))))
    cost = 5000 * stream.lognormal(-(spread**2) / 2, spread, n)
    data = X, arms, np.c_[arms * X[:, 1] + stream.normal(size=n), cost]
    rule = fc.LogitRule({0: 5000, 1: 1}, lower_is_better=1, n_jobs=1).fit(*data)
    held = fc.evaluate(rule, *data, n_repeats=1)
    new = stream.normal(size=(20_000, 2))
    gain = np.mean(rule.predict(new) * new[:, 1]) * 5000
    return {
        "mean cost": covered([end[1] for end in of_rule(held, "outcomes")], 5000),
        "effect on cost": covered(column_ends(held.effects)[:, 1], 0),
        "gain": covered(of_rule(held, "gain"), gain),
    }


def many_subgroups(stream, design):
    """The drug does the same for everyone, in a trial of 600 at thirty hospitals."""
    X = pd.DataFrame(stream.normal(size=(600, 2)), columns=["a", "b"])
    sizes = np.geomspace(1, 8 if design == "unequal hospitals" else 1, 30)
    X["hospital"] = pd.Categorical(stream.choice(30, 600, p=sizes / sizes.sum()))
    arms = stream.integers(2, size=600)
    noise = stream.normal(size=(600, 2))
    outcomes = X[["a"]].to_numpy() + 0.3 * arms[:, None] + noise
    if design == "events":
        outcomes = 1.0 * (outcomes > 1.3)
    if design == "lognormal":
        outcomes += np.exp(noise) - noise
    truth = np.ptp(ndtr(np.array([1, 1.3]) / np.sqrt(2))) if design == "events" else 0.3
    if design == "three that differ":
        X["hospital"] = hospital = pd.Categorical(np.arange(600) % 3)
        outcomes += 8 * noise * (hospital == 2)[:, None] + 0.8 * (arms * (hospital == 0))[:, None]
        truth = np.tile([1.1, 0.3, 0.3], 2)
    rule = fc.LogitRule(EQUAL, n_jobs=1).fit(X, arms, outcomes)
    chances = {0: 0.5, 1: 0.5}
    held = fc.evaluate(
        rule, X, arms, outcomes, subgroups="hospital", propensity=chances, n_repeats=1
    )
    table = held.subgroups.to_frame().query("outcome != 'composite'")
    return {
        "test": table.groupby("outcome")["p-value"].first().lt(0.05).mean(),
        "summary says they differ": "subgroups differ significantly in"
        in " ".join(str(held).split()),
        "subgroups": covered((table.low, table.high), truth),
    }


def hospitals(stream, design):
    """Good hospitals give the drug more often, and it does nothing on average."""
    count, n = design
    hospital, X = stream.integers(count, size=n), stream.normal(size=(n, 2))
    quality = stream.normal(size=count)[hospital]
    arms = 1 * (stream.random(n) < expit(0.7 * quality + X @ [1, 0.6]))
    outcomes = 0.6 * quality[:, None] + 0.8 * arms[:, None] * X + stream.normal(size=(n, 2))
    table = {"a": X[:, 0], "b": X[:, 1], "hospital": pd.Categorical(hospital)}
    rule = fc.LogitRule(EQUAL, n_jobs=1).fit(table, arms, outcomes)
    held = fc.evaluate(rule, table, arms, outcomes, n_repeats=1)
    effects = 0.8 * X[held.population].mean(axis=0) * (not held.population.all())
    return {
        "bias": np.mean(held.effects.to_frame().effect - effects),
        "effects": covered(column_ends(held.effects), effects),
        "rule's own effects": covered(column_ends(rule.effects_), 0),
        "share with overlap": held.population.mean(),
    }


CASE_CONTROL = (0.005, 900, 1500), (0.0002, 900, 1500), (0.005, 150, 600), (0.005, 400, 400)
FILLED = (
    *(("lost", 0.3, strength, 2000) for strength in (1, 0.5, 0.25, 0.1)),
    ("lost", 0.1, 1, 500),
    ("lost", 0.6, 0.5, 2000),
    ("lost by age", 0.3, 1, 2000),
    ("lost by age", 0.3, 0.25, 2000),
    ("never known", 0.3, 1, 2000),
    ("never known", 0.3, 0.25, 2000),
    ("trial", 0.3, 1, 2000),
)
SKEWED = (1, 0.5, 400), (1.5, 0.5, 400), (1.5, 0.2, 400), (1.5, 0.5, 4000), (2, 0.5, 400)
SUBGROUPS = "normal", "unequal hospitals", "events", "lognormal", "three that differ"
_SHRINKAGE = "fastcomp.inference._evaluate.subgroups._SHRINKAGE_DOF"
STUDIES = {
    "case-control": Study(case_control, CASE_CONTROL, 300),
    "case-cohort": Study(case_cohort, ((0.0005, 0.005), (0.0001, 0.002)), 300),
    "hospitals": Study(hospitals, ((20, 1000), (50, 1000), (100, 2000)), 150),
    "filled": Study(filled, FILLED, 300),
    "skewed-cost": Study(skewed_cost, SKEWED, 300),
    "many-subgroups": Study(many_subgroups, SUBGROUPS, 300, _SHRINKAGE, (0, 30, np.inf)),
}

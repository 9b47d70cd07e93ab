"""Simulated cohorts like real ones: rare events, skewed costs and many covariates."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastcomp._runtime.arguments import number_between, one_of, whole_number
from fastcomp._runtime.arrays import Floats, arm_probabilities, expit
from fastcomp._runtime.seeds import generator
from fastcomp.study.harder_designs import ArmsSimulation

STROKE_ODDS_RATIOS = 1, 0.4, 0.6  # by arm
BLEED_ODDS_RATIOS = 1, 2.2, 1.3
COST_RATIOS = 1, 1.5, 1.2
DECISIVENESS = 25  # for each unit of weighted risk
HABIT = -0.3  # the log-odds of a drug that gains nothing
COST_OF_A_BLEED = 60_000
WORTH_OF_A_YEAR = 40_000


def _untreated_log_odds(X: Floats, truth: str) -> tuple[Floats, Floats]:
    """Return each patient's log-odds of a stroke, and of a bleed, without the drug."""
    if truth != "bent":
        stroke = -2.8 + X[:, [0, 1, 2, 10, 11]] @ [0.55, 0.35, 0.2, 0.45, 0.2]
        bleed = -3.0 + X[:, [0, 3, 4, 12, 11]] @ [0.3, 0.5, 0.3, 0.5, 0.2]
        return stroke, bleed
    rising_knee = X[:, 0].clip(min=0)
    bowl = X[:, 1] ** 2
    step = X[:, 3] < -0.8
    falling_knee = -X[:, 4].clip(max=0)
    stroke = -3.6 + 1.1 * rising_knee + 0.35 * bowl + 0.2 * X[:, 2] + 0.45 * X[:, 10]
    bleed = -3.5 + 1.2 * step + 0.7 * falling_knee + 0.2 * X[:, 0] + 0.5 * X[:, 12]
    return stroke, bleed


def _risks(X: Floats, n_arms: int, modifiers: float, frailty: Any, truth: str) -> Floats:
    """(n, arms, 2): of a stroke, and of a bleed."""
    stroke, bleed = _untreated_log_odds(X, truth)
    stroke = stroke + 0.7 * frailty
    ratios = np.array([STROKE_ODDS_RATIOS, BLEED_ODDS_RATIOS]).T[:n_arms]
    log_odds = np.column_stack([stroke, bleed])[:, None] + np.log(ratios)
    log_odds[:, 1, 0] += modifiers * (X[:, 1] - X[:, 4])
    if truth != "linear":
        return expit(log_odds)
    # Each arm adds a line of its own, which owes nothing to the patient's baseline risk.
    baseline = 0.25 + 0.03 * (log_odds[:, :1] + [2.8, 3.0])
    lines = np.log(ratios) * (0.05 + 0.06 * X[:, None, [5, 6]])
    return (baseline + lines).clip(0.001, 0.999)


def anticoagulation(
    n: int,
    modifiers: float = 0.0,
    random_state: Any = 0,
    *,
    hidden: bool = False,
    clinician: str = "habit",
    harm: str = "bleed",
    truth: str = "logistic",
    n_arms: int = 2,
    cluster_size: int = 1,
) -> ArmsSimulation:
    """Simulate a drug that prevents strokes (odds ratio 0.4) and causes bleeds (2.2).

    There are ten normal covariates and ten binary ones. Both outcomes are negated, so that higher
    is better: an event is -1. Clinicians weigh a stroke against a bleed as 0.7 to 0.3.

    Parameters
    ----------
    n : int
        The number of patients.
    modifiers : float, default 0
        How far two of the covariates change the log of the first odds ratio.
    random_state : int or Generator, default 0
        The seed.
    hidden : bool, default False
        Whether a frailty that is not recorded raises both strokes and prescribing.
    clinician : {"habit", "paper", "other grounds"}, default "habit"
        The first hesitates, and leans against treating. The paper's gives the best arm three times
        in four. The last treats by the first covariate, and ignores the outcomes.
    harm : {"bleed", "cost"}, default "bleed"
        The second outcome. The cost is skewed, the drug multiplies it by 1.5, and clinicians count
        60,000 as one bleed.
    truth : {"logistic", "linear", "bent"}, default "logistic"
        Under "linear", risks and effects are instead linear in the covariates. Under "bent", the
        log-odds of a stroke have a knee and a U, and those of a bleed a step and a knee.
    n_arms : int, default 2
        A third arm is a milder drug.
    cluster_size : int, default 1
        The patients of one hospital share part of their covariates, and of their luck in both
        the arm and the outcomes.

    Returns
    -------
    ArmsSimulation
        The cohort, with the truth.

    Examples
    --------
    >>> cohort = fc.study.anticoagulation(20_000)
    >>> fc.LogitRule(outcome_model="pooled").fit(*cohort.data).weights_.round(1)
    array([0.7, 0.3])
    """
    one_of("clinician", clinician, ("habit", "paper", "other grounds"))
    one_of("harm", harm, ("bleed", "cost"))
    one_of("truth", truth, ("logistic", "linear", "bent"))
    number_between("modifiers", modifiers, -np.inf, np.inf)
    n_arms, stream = whole_number("n_arms", n_arms, 2, 3), generator(random_state)
    n = whole_number("n", n, 1)
    groups = np.arange(n) // whole_number("cluster_size", cluster_size, 1)
    X = np.hstack([stream.normal(size=(n, 10)), 2.3 * (stream.random((n, 10)) < 0.25) - 0.575])
    frailty = stream.normal(size=n) if hidden else np.zeros(n)
    if cluster_size > 1:
        X[:, :10] = 0.8 * X[:, :10] + 0.6 * stream.normal(size=(groups[-1] + 1, 10))[groups]
    frailties = np.quantile(frailty, (np.arange(15) + 0.5) / 15) if hidden else [0]
    harms = np.mean([_risks(X, n_arms, modifiers, each, truth) for each in frailties], axis=0)
    weights = np.array([0.7, 0.3])
    if harm == "cost":
        baseline = 4000 * np.exp(X[:, [0, 3, 4, 12]] @ [0.2, 0.4, 0.25, 0.3])
        harms[..., 1], weights[1] = np.outer(baseline, COST_RATIOS[:n_arms]), 0.3 / COST_OF_A_BLEED
    gains = (harms[:, :1] - harms) @ weights
    log_odds = DECISIVENESS * gains[:, 1:] + HABIT + frailty[:, None]
    if clinician == "other grounds":
        log_odds = np.tile(0.8 * X[:, :1] - 0.3, n_arms - 1)
    chances = arm_probabilities(log_odds)
    if clinician == "paper":
        chances = np.where(gains == gains.max(axis=1, keepdims=True), 0.75, 0.25 / (n_arms - 1))
    luck = stream.random((n, 3))
    if cluster_size > 1:
        shared = stream.random((groups[-1] + 1, n_arms, 3))[groups]
        luck[:, 0] = np.where(stream.random(n) < 0.3, shared[:, 0, 0], luck[:, 0])
    arms = (luck[:, :1] > np.cumsum(chances, axis=1)[:, :-1]).sum(axis=1)
    received = np.arange(n), arms
    if cluster_size > 1:
        luck[:, 1:] = np.where(stream.random((n, 1)) < 0.3, shared[received][:, 1:], luck[:, 1:])
    outcomes = 1.0 * (luck[:, 1:] < _risks(X, n_arms, modifiers, frailty, truth)[received])
    if harm == "cost":
        outcomes[:, 1] = harms[received][:, 1] * stream.lognormal(-0.5, 1, n)
    clusters = groups if cluster_size > 1 else None
    weights = np.tile(weights / weights.sum(), (n, 1))
    return ArmsSimulation(X, arms, 0.0 - outcomes, weights, -harms, clusters)


def registry(n: int, random_state: Any = 0) -> dict[str, np.ndarray]:
    """Simulate a registry with named columns, in which a drug adds years of life and costs money.

    It adds most for the severely ill, and little if the kidneys are poor. It costs more for heavier
    patients, and saves admissions in diabetes. Prescribers treat a year as worth 40,000.

    Parameters
    ----------
    n : int
        The number of patients.
    random_state : int or Generator, default 0
        The seed.

    Returns
    -------
    dict of arrays
        The covariates `age`, `sex`, `weight`, `severity`, `egfr` and `diabetes`, the `treatment`,
        and the outcomes `life_years` and `cost`, which is skewed.

    Examples
    --------
    >>> sorted(set(fc.study.registry(100)["treatment"].tolist()))
    ['control', 'drug']
    """
    n, stream = whole_number("n", n, 1), generator(random_state)
    age = stream.normal(66, 10, n).round()
    weight = stream.normal(80, 14, n).round()
    severity = stream.binomial(10, expit((age - 66) / 30 + stream.normal(0, 0.6, n)))
    egfr = (stream.normal(70, 16, n) - 0.5 * (age - 66)).round()
    diabetes = stream.random(n) < 0.3
    years_gained = 0.2 + 0.08 * (severity - 5) + 0.008 * (egfr - 70)
    extra_cost = 10_000 + 150 * (weight - 80) - 7000 * diabetes
    treated = stream.random(n) < expit((WORTH_OF_A_YEAR * years_gained - extra_cost) / 12_000)
    years = 9 - 0.08 * (age - 66) - 0.3 * (severity - 5) - 0.5 * diabetes
    usual_cost = (14_000 + 1200 * severity + 8000 * diabetes) * stream.gamma(16, 1 / 16, n)
    return {
        "age": age,
        "sex": stream.choice(["female", "male"], n),
        "weight": weight,
        "severity": severity,
        "egfr": egfr,
        "diabetes": diabetes,
        "treatment": np.where(treated, "drug", "control"),
        "life_years": (years + treated * years_gained + stream.normal(0, 0.4, n)).round(2),
        "cost": (usual_cost + treated * extra_cost).round(),
    }

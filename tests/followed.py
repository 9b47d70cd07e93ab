"""A simulated cohort with two competing causes, for the tests of censored outcomes."""

import numpy as np
import pandas as pd
from scipy.special import expit

import fastcomp as fc

EQUAL = {"cancer": 1, "cardiac": 1}


def followed(n=1500, seed=0, n_arms=2):
    """Return a frame, and the true years lost within five (n, arms, causes).

    Frail and treated patients are lost sooner.
    """
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["frailty", "stage", "pressure"])
    log_rates = frame.to_numpy() @ [[0.5, 0.3], [0.9, 0], [0, 0.9]] + np.log([0.1, 0.06])
    rates = np.exp(log_rates[:, None] + np.outer(np.arange(n_arms), [-0.8, 0.7]))
    totals = rates.sum(axis=2, keepdims=True)
    lost = rates / totals * (5 + np.expm1(-5 * totals) / totals)
    arms = np.argmax(rng.gumbel(size=(n, n_arms)) - 1.5 * lost.sum(axis=2), axis=1)
    deaths = rng.exponential(1 / rates[np.arange(n), arms])
    times = np.column_stack([rng.exponential(4 / expit(frame.frailty + arms - 1)), deaths])
    return frame.assign(arm=arms, years=times.min(axis=1), status=times.argmin(axis=1)), lost


def as_data(frame, horizon=5, **options):
    outcomes = {
        name: fc.Survival(frame.years, frame.status, horizon, cause, **options)
        for cause, name in enumerate(EQUAL, start=1)
    }
    return frame[["frailty", "stage", "pressure"]], frame.arm, outcomes


def effect(value, row=0):
    return value.effects.to_frame().iloc[row]

"""The chance that each arm is a patient's best.

Counting the draws that agree would be sure of many patients where there is no effect at all. So the
average effects, and how effects vary between patients, each have an even prior chance of being
zero, and are shrunk by how far they stand above their own noise. The error in how effects vary is
never shrunk, for failing to detect a modifier does not show that nobody is harmed.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.optimism import some_patients
from fastcomp._outcomes.mean_draws import MeanDraws
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.seeds import streams

_PATIENTS = 1000
_DRAWS = 400
_SIGNALS = np.geomspace(0.1, 1e6, 57)  # variances of the effects' variation, over their noise's


def _centred(utilities: Floats) -> Floats:
    """Over the arms, which are on the first axis."""
    return utilities - utilities.mean(axis=0)


def _kept_shares(statistic: float, freedom: float, signals: Floats, places: Floats) -> Floats:
    """Quantiles of the posterior of the share that is signal, from a chi-squared statistic."""
    signals = np.append(0, signals)
    logs = -freedom / 2 * np.log1p(signals) - statistic / (2 * (1 + signals))
    logs[1:] -= np.log(len(signals) - 1)
    chances = np.exp(logs - logs.max())
    drawn = signals[np.searchsorted(np.cumsum(chances / chances.sum())[:-1], places)]
    return drawn / (1 + drawn)


@dataclass(frozen=True)
class Certainty:
    """It holds no patient rows. Outcomes are standardised."""

    draws: MeanDraws
    seed: int
    mean_outcomes: Floats  # (arms, K)
    mean_errors: Floats  # (draws, arms): of the average utility
    kept: Floats  # (draws, 2): the shares of the average and of the variation that are signal

    @classmethod
    def of(cls, analysis: Analysis, draws: MeanDraws, seed: int) -> Certainty:
        predictions, cohort = analysis.predictions, analysis.cohort
        rows, shares = some_patients(cohort.shares, _PATIENTS)
        weights, means = predictions.weights[rows], predictions.means
        utilities = _centred(np.einsum("iak,ik->ai", means[rows], weights))
        mean_outcomes = np.tensordot(cohort.shares, means, 1)
        average = _centred(mean_outcomes @ cohort.mean(predictions.weights))
        stream, averages, noises = streams(seed, "means", 1)[0], [], []
        for errors in draws.errors(analysis.design[rows], weights, _DRAWS, stream):
            errors = _centred(errors)
            averages.append(errors @ shares)
            noises.append(np.sum((errors - averages[-1][:, None]) ** 2 @ shares))
        covariance = np.transpose(averages) @ np.array(averages) / len(averages)
        distance = (
            average @ np.linalg.pinv(covariance + 1e-24 * np.eye(len(average)), 1e-10) @ average
        )
        noise = np.mean(noises) + 1e-24
        freedom = float(np.clip(2 * noise**2 / (np.var(noises) + 1e-300), 1, draws.centre.size))
        variation = np.sum((utilities - utilities @ shares[:, None]) ** 2 @ shares)
        places = (np.arange(len(averages)) + 0.5) / len(averages)
        # An average effect, if there is one, may be as large as one patient's noise.
        one_patient = np.array([cohort.effective_units])
        shrunk = predictions.policy.outcomes.shrinks  # its variation is then the signal's alone
        statistic = freedom * (variation / noise + shrunk)
        kept = (
            _kept_shares(float(distance), cohort.n_arms - 1, one_patient, places),
            _kept_shares(statistic, freedom, _SIGNALS, stream.permutation(places)),
        )
        signal = np.column_stack(kept)
        if shrunk:  # wherever there is an effect at all, the model has said how much it varies
            signal[:, 1] = signal.any(axis=1)
        return cls(draws, seed, mean_outcomes, np.array(averages), signal)

    def chances(self, X: Floats, means: Floats, weights: Floats, drawn: Iterable[Floats]) -> Floats:
        """(n, arms), from the patients' fitted means and weights, and draws of those weights."""
        errors = self.draws.errors(
            self.draws.basis.design(X), weights, _DRAWS, streams(self.seed, "means", 1)[0]
        )
        deviations, wins = (
            (means - self.mean_outcomes).transpose(2, 1, 0),
            np.zeros(means.shape[1::-1]),
        )
        for error, mean_error, (average, varying), own in zip(
            errors, self.mean_errors, self.kept, drawn, strict=False
        ):
            utilities = (
                average * (self.mean_outcomes @ own.T) + np.sqrt(average) * mean_error[:, None]
            )
            utilities += varying * np.einsum("kai,ik->ai", deviations, own)
            utilities += error - mean_error[:, None]
            best = utilities >= utilities.max(axis=0) - 1e-12  # arms that tie share the draw
            wins += best / best.sum(axis=0)
        return (wins / len(self.kept)).T

"""How much of a rule's fitted value comes from picking the arms that happened to look best."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._engine.pooled_records import LinkedMeans
from fastcomp._engine.threshold_records import RefitRecord
from fastcomp._outcomes.interface import NormalDraws
from fastcomp._outcomes.mean_draws import LineFitter, MeanDraws
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.seeds import streams

_MOST_LINES = 1000
_LINE_NUMBERS = 10_000_000
_DRAWS = 100
_PATIENTS = 4000
# A draw starts from fitted effects, whose own noise already decides most arms. Only an error that
# is exaggerated picks its own winners as freely as the real error did where there is no effect.
_EXAGGERATION = 3.0


def kept_lines(analysis: Analysis, n_draws: int) -> int:
    """How many draws' outcome models are kept."""
    return min(
        n_draws, _MOST_LINES, max(_DRAWS, _LINE_NUMBERS // int(np.prod(analysis.model_size)))
    )


def mean_draws(
    analysis: Analysis, refits: RefitRecord, normal: NormalDraws | None = None
) -> MeanDraws:
    basis, leftover = analysis.predictions.designs.full_basis, refits.leftover.mean(axis=0)
    if normal:
        return MeanDraws(basis, normal.means, normal.centre, refits.lines, leftover)
    centre = LineFitter(analysis.design, analysis.cohort.shares, analysis.predictions.means).centre
    return MeanDraws(basis, LinkedMeans.straight(len(leftover)), centre, refits.lines, leftover)


class Optimism(NamedTuple):
    value: float  # in the units of the rule's value
    noise_share: float  # of the variance between patients in what an arm gains them


def some_patients(shares: Floats, count: int) -> tuple[np.ndarray, Floats]:
    """Rows evenly through the cohort, and their shares."""
    rows = np.arange(0, len(shares), -(-len(shares) // count))
    return rows, shares[rows] / shares[rows].sum()


def optimism(analysis: Analysis, draws: MeanDraws, seed: int) -> Optimism:
    predictions, (rows, shares) = (
        analysis.predictions,
        some_patients(analysis.cohort.shares, _PATIENTS),
    )
    weights = predictions.user_weights[rows] * predictions.policy.scales
    gains = np.pad(np.einsum("iak,ik->ai", predictions.contrasts[rows], weights), ((1, 0), (0, 0)))

    def variation(utilities: Floats) -> float:
        gaps = utilities - utilities.mean(axis=0)
        return float(np.sum((gaps - gaps @ shares[:, None]) ** 2 @ shares))

    gained, noise, places = [], [], np.arange(len(rows))
    for errors in draws.errors(
        analysis.design[rows], weights, _DRAWS, streams(seed, "means", 1)[0]
    ):
        picked = (gains + _EXAGGERATION * errors).argmax(axis=0)
        gained.append(
            shares @ (errors[picked, places] - errors[predictions.recommended[rows], places])
        )
        noise.append(variation(errors))
    return Optimism(float(np.mean(gained)), float(np.mean(noise)) / (variation(gains) + 1e-300))

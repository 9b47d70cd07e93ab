"""How a chain learns the scale of each move, and the shape of its normal steps, in warm-up."""

from __future__ import annotations

import numpy as np

from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.constants import (
    ADAPTATION_DELAY,
    ADAPTATION_GAIN,
    FIRST_LOG_SCALE,
    FIRST_POWER,
    LARGEST_LOG_SCALE,
    POWER_RISE,
    SCALE_JITTER,
    SHAPE_INERTIA,
    SHAPED,
    SHAPED_ACCEPTANCE,
    STRETCH_ACCEPTANCE,
)

TARGET_ACCEPTANCE = SHAPED_ACCEPTANCE, STRETCH_ACCEPTANCE, STRETCH_ACCEPTANCE


class Tuning:
    def __init__(self, size: int) -> None:
        self.log_scale = [FIRST_LOG_SCALE] * 3
        self.shape = np.eye(size) / size
        self.root = np.sqrt(self.shape)
        self.window: list[Floats] = []
        self.accepted = 0

    def observe(self, theta: Floats, move: int, accepted: bool) -> None:
        change = (
            (accepted - TARGET_ACCEPTANCE[move])
            * ADAPTATION_GAIN
            / np.sqrt(ADAPTATION_DELAY + len(self.window))
        )
        self.log_scale[move] = min(LARGEST_LOG_SCALE, self.log_scale[move] + change)
        self.window.append(theta)
        self.accepted += accepted and move == SHAPED

    def close_window(self) -> None:
        if self.accepted > 1:
            centred = self.window - np.mean(self.window, axis=0)
            scatter = centred.T @ centred
            trust = self.accepted / (self.accepted + SHAPE_INERTIA * len(scatter))
            self.shape += trust * (scatter / np.trace(scatter) - self.shape)
            self.root = np.linalg.cholesky(self.shape)
        self.window, self.accepted = [], 0

    def scale(self, move: int, stream: np.random.Generator) -> float:
        return float(np.exp(self.log_scale[move] + SCALE_JITTER * (stream.random() - 0.5)))


def ends_window(t: int, warm_up: int) -> bool:
    return t + 1 in (warm_up // 8, warm_up // 3, warm_up * 3 // 4)


def warm_up_power(t: int, warm_up: int) -> float:
    """Of the likelihood, which starts flat."""
    return min(1, FIRST_POWER + POWER_RISE * t / (warm_up + 1))


def thinned(states: list[Floats], kept: int) -> Floats:
    return np.array(states)[(np.arange(1, kept + 1) * len(states) - 1) // kept]

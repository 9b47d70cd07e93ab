"""Whether the posterior's chains agree: split R-hat and effective sample size."""

from __future__ import annotations

import numpy as np

from fastcomp._runtime.arrays import Floats


def split_rhat_and_ess(draws: Floats) -> tuple[Floats, Floats]:
    """Both figures for each quantity in `draws`, which is (chains, length, quantities)."""
    half = draws.shape[1] // 2
    chains = np.concatenate([draws[:, :half], draws[:, -half:]])
    centred = chains - chains.mean(axis=1, keepdims=True)
    spectrum = np.abs(np.fft.rfft(centred, 2 * half, axis=1)) ** 2
    autocovariance = np.fft.irfft(spectrum, axis=1)[:, :half].mean(axis=0) / half
    within = autocovariance[0] * half / (half - 1) + 1e-300
    pooled = autocovariance[0] + chains.mean(axis=1).var(axis=0, ddof=1) + 1e-300
    correlation = 1 - (within - autocovariance) / pooled
    # Geyer's initial monotone sequence: sum pairs of lags while they stay positive and fall.
    pairs = correlation[: half - half % 2].reshape(half // 2, 2, -1).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=0), 0).sum(axis=0) - 1
    return np.sqrt(pooled / within), len(chains) * half / np.maximum(time, 1)


def probe_weights(samples: Floats) -> Floats:
    """Weights at the mean patient, and one standard deviation either way along each axis.

    Decisions use the weights, and theta itself is only weakly identified.
    """
    intercepts, slopes = samples[..., :1], samples[..., 1:]
    scores = np.concatenate([intercepts, intercepts + slopes, intercepts - slopes], axis=-1)
    odds = np.exp(scores)
    return (odds / (1 + odds.sum(axis=-2, keepdims=True))).reshape(*samples.shape[:2], -1)

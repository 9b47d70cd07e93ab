"""Whether chains agree: rank-normalised split R-hat and bulk effective sample size.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (Bayesian Analysis
16(2), 2021).
"""

from __future__ import annotations

import functools

import numpy as np

from fastcomp._runtime.arrays import Floats


@functools.lru_cache(4)
def _normal_scores(count: int) -> Floats:
    """Of ranks 1, 1.5, ..., count."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _rank_normalised(draws: Floats) -> Floats:
    """`draws` are (quantities, chains, length). Equal ones share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    order = np.argsort(flat, axis=1) + np.arange(0, flat.size, flat.shape[1])[:, None]
    ordered, fresh = flat.take(order), np.ones(flat.shape, dtype=bool)
    fresh[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(fresh)
    counts, scores = np.diff(firsts, append=flat.size), np.empty(flat.size)
    doubled = 2 * (firsts % flat.shape[1]) + counts - 1
    scores[order.ravel()] = np.repeat(_normal_scores(flat.shape[1])[doubled], counts)
    return scores.reshape(draws.shape)


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """Within chains, and in all."""
    within, length = chains.var(axis=2, ddof=1).mean(axis=1) + 1e-300, chains.shape[2]
    return within, within * (length - 1) / length + chains.mean(axis=2).var(axis=1, ddof=1)


def _effective_size(chains: Floats) -> Floats:
    (within, pooled), length = _variances(chains), chains.shape[2]
    spectrum = np.fft.rfft(chains - chains.mean(axis=2, keepdims=True), 2 * length)
    autocovariance = (
        np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :length] / length
    )
    correlation = 1 - (within[:, None] - autocovariance) / pooled[:, None]
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence: sum pairs of lags while they stay positive and fall.
    even, odd = correlation[:, : length - length % 2].reshape(len(chains), -1, 2).transpose(2, 0, 1)
    pairs = np.minimum.accumulate(even + odd, axis=1)
    ended = np.minimum((pairs > 0).sum(axis=1), pairs.shape[1] - 1)
    last = np.maximum(even[np.arange(len(even)), ended], 0)
    time = 2 * np.where(np.arange(pairs.shape[1]) < ended[:, None], pairs, 0).sum(axis=1) - 1 + last
    total = chains.shape[1] * length
    return total / np.maximum(time, 1 / np.log10(total))


def split_rhat_and_ess(draws: Floats, least_ess: float = 0) -> tuple[Floats, Floats]:
    """Both figures for each quantity in `draws`, which is (chains, length, quantities).

    If some effective size is below `least_ess`, R-hat is not worth its cost and is infinite.
    """
    half = draws.shape[1] // 2
    chains = np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1).copy()
    bulk = _rank_normalised(chains)
    ess = _effective_size(bulk)
    if ess.min() < least_ess:
        return np.full_like(ess, np.inf), ess
    tails = _rank_normalised(np.abs(chains - np.median(chains, axis=(1, 2), keepdims=True)))
    ratios = [
        np.minimum(pooled, 1e6 * within) / within
        for within, pooled in map(_variances, (bulk, tails))
    ]
    return np.sqrt(np.maximum(*ratios)), ess


def worst_mixing(samples: Floats, least_ess: float = 0) -> tuple[float, float]:
    """The largest R-hat and the least effective sample size of theta (chains, kept, K - 1, d)."""
    rhat, ess = split_rhat_and_ess(probe_weights(samples), least_ess)
    return float(rhat.max()), float(ess.min())


def probe_weights(samples: Floats) -> Floats:
    """Weights at the mean patient, and one standard deviation either way along each axis.

    Decisions use the weights, and theta itself is only weakly identified.
    """
    intercepts, slopes = samples[..., :1], samples[..., 1:]
    scores = np.concatenate([intercepts, intercepts + slopes, intercepts - slopes], axis=-1)
    odds = np.exp(scores)
    return (odds / (1 + odds.sum(axis=-2, keepdims=True))).reshape(*samples.shape[:2], -1)

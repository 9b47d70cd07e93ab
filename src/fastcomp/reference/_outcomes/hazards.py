"""Mean outcomes from competing hazards, and their doubly robust transformation."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.hazard_records import Hazards, Histories, Payoffs
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.tolerances import TINY_SCALE


def _chances(hazards: Hazards, b: int) -> Floats:
    """Return each cause's chance (C, n) in one bin, for those who reach it."""
    chances = hazards.relative * hazards.baseline[:, b, None]
    return chances / np.maximum(chances.sum(axis=0), 1)


def expected_payoffs(hazards: Hazards, payoffs: Payoffs, threads: int = 1) -> Floats:
    """Compute each patient's mean of each outcome, from their hazards.

    Parameters
    ----------
    hazards : Hazards
        Those of n patients.
    payoffs : Payoffs
        What each of K outcomes is after an event in each bin.
    threads : int, default 1
        Unused.

    Returns
    -------
    (K, n) array
        The sum over the bins of the chance of reaching it, times the hazard, times the payoff.
    """
    surviving = np.ones(hazards.relative.shape[1])
    means = np.zeros((len(payoffs.causes), len(surviving)))
    for b, values in enumerate(payoffs.values.T):
        chances = _chances(hazards, b)
        means += surviving * chances[payoffs.causes] * values[:, None]
        surviving *= 1 - chances.sum(axis=0)
    return means


def augmented_payoffs(
    hazards: Hazards, payoffs: Payoffs, histories: Histories, threads: int = 1
) -> Floats:
    """Give each patient outcomes whose means are right if the hazards or the censoring are.

    Parameters
    ----------
    hazards, payoffs
        As in `expected_payoffs`.
    histories : Histories
        What was seen of the patients, with the models of their censoring and entry.
    threads : int, default 1
        Unused.

    Returns
    -------
    (K, n) array
        The doubly robust transformation [1]_. Without censoring it is the outcome itself.

    Notes
    -----
    Let V_b be the mean for a patient who reaches bin b, and W_b what is expected once that bin has
    been seen: the payoff after an event, and otherwise V_(b+1). The result is::

        V_0 + sum over the bins at risk of (W_b - V_b) / G_b

    G_b is the chance of being seen at risk in bin b, over the chance S_b of surviving to it. With
    the hazard of censoring c_b, and the chance e_b of entering at that bin::

        G_b = (G_(b-1) + e_b / S_b) * (1 - c_b)

    If everyone enters at the start, that is the chance of not yet having been censored.

    References
    ----------
    .. [1] Rubin and van der Laan (2007). A doubly robust censoring unbiased transformation. The
       International Journal of Biostatistics 3.
    """
    n, n_bins = len(histories.stop), payoffs.values.shape[1]
    surviving, waiting, in_view = np.ones(n), np.ones(n), np.zeros(n)
    weights = np.empty((n_bins, n))
    for b in range(n_bins):
        entering = waiting * _chances(histories.entry, b)[0]
        waiting -= entering
        in_view += entering / np.maximum(surviving, TINY_SCALE)
        in_view *= 1 - _chances(histories.censoring, b)[0]
        at_risk = (histories.start <= b) & (b < histories.stop)
        weights[b] = at_risk / np.maximum(in_view, histories.least_chance)
        surviving *= 1 - _chances(hazards, b).sum(axis=0)

    later = np.zeros_like(histories.payoffs)
    corrections = np.zeros_like(later)
    for b in reversed(range(n_bins)):
        chances = _chances(hazards, b)
        seen = np.where(histories.ended * (histories.stop == b + 1), histories.payoffs, later)
        later = chances[payoffs.causes] * payoffs.values[:, b, None] + (1 - chances.sum(0)) * later
        corrections += weights[b] * (seen - later)
    return later + corrections

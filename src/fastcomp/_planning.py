"""From a rule's settings to the search that it runs. Every prior and default is here."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._basis import Basis, Designs
from fastcomp._limits import check_fits, simplex_grid
from fastcomp._options import Options
from fastcomp._records import Bools, Floats, Plan, Problem

# Designs are orthonormal, so each figure is on the scale of log-odds per standard deviation.
CHAINS = 4
KEPT = 128
SLOPE_SPREADS = (0.04, 6.0)
CONCENTRATION = 1.5
POWER = 0.8  # the likelihood takes the contrasts as known, which makes it too sharp
BETA_SPREADS = (2.5, 0.5)  # of accuracy's intercept, and of its slopes
MAXIMUM_RADIUS = 10.0
POSTERIOR_RADIUS = 100.0  # only keeps exp finite
TEST_SPREADS = (0.5, 4.0)
TEST_STEPS_PER_COEFFICIENT = 500
TEST_STEPS_PER_PATIENT = 3  # the valleys between modes deepen with n, and take longer to cross
TEST_STEP_RANGE = (1500, 5000)  # of the steps that patients alone ask for


def weak_ridge(p: int) -> Floats:
    return 1 / np.repeat(BETA_SPREADS, [1, p - 1]) ** 2


def make_problem(
    utility: Floats, accuracy: Floats, contrasts: Floats, treated: Bools, method: str, ridge: bool
) -> Problem:
    n, p = accuracy.shape
    tilt = np.zeros(n + 1)
    if method == "posterior":  # log P(mean accuracy > 1/2), given how many agree
        from scipy.special import log_ndtr

        tilt = log_ndtr((2 * np.arange(n + 1) - n) / np.sqrt(n))
    return Problem(utility, accuracy, contrasts, treated, weak_ridge(p) * ridge, tilt)


def _start_in_basis(options: Options, designs: Designs, basis: Basis, scales: Floats) -> Floats:
    shape = len(scales) - 1, 1 + len(basis.columns)
    start = np.zeros(shape) if options.start is None else np.array(options.start)
    if start.size != shape[0] * shape[1]:
        raise ValueError(f"start must have theta's shape, {shape}, but has {start.size} numbers.")
    start = start.reshape(shape)
    start[:, 0] += np.log(scales[:-1] / scales[-1])
    if options.step_size is None:
        log_odds = start[:, :1] + start[:, 1:] @ designs.X[:, list(basis.columns)].T
        start = log_odds @ designs[basis] / len(designs.X)
    return start.ravel()


def make_plan(options: Options, designs: Designs, basis: Basis, scales: Floats, p: int) -> Plan:
    literal, average = options.step_size is not None, options.method == "posterior"
    plan = Plan(
        average=average,
        chains=options.n_chains or (1 if literal else CHAINS),
        chain_length=options.chain_length,
        kept=KEPT if average else 1,
        step_size=options.step_size or 0.0,
        prior=average,
        spreads=SLOPE_SPREADS,
        concentration=CONCENTRATION,
        power=POWER,
        radius=POSTERIOR_RADIUS if average else MAXIMUM_RADIUS,
    )
    check_fits(
        plan.chains * (plan.kept * len(scales) * basis.size + 100),
        f"n_chains={plan.chains}",
        "Use fewer chains.",
    )
    if options.grid is not None:
        grid = simplex_grid(options.grid, len(scales), p) * scales
        return replace(plan, grid=grid / grid.sum(axis=1, keepdims=True), chains=1, kept=1)
    if literal or options.start is not None:
        start = _start_in_basis(options, designs, basis, scales)
        if not literal and np.linalg.norm(start) >= plan.radius:
            raise ValueError(
                "start is outside the set that is searched: the log-odds of the standardised "
                f"weights must have a root mean square below {plan.radius:g}. Start nearer zero."
            )
        return replace(plan, start=start)
    exact = basis.size == 1 and len(scales) == 2
    return replace(plan, chains=1, kept=1) if exact else plan


def refit_plan(plan: Plan) -> Plan:
    """One chain estimates the same posterior mean as several; a maximum needs them all."""
    return replace(plan, chains=1) if plan.average else plan


def heterogeneity_plan(options: Options, size: int, n: int) -> Plan:
    """A short search, for the same one calibrates the statistic."""
    least = int(np.clip(TEST_STEPS_PER_PATIENT * n, *TEST_STEP_RANGE))
    length = min(options.chain_length, max(least, TEST_STEPS_PER_COEFFICIENT * size))
    return Plan(chain_length=length, prior=True, spreads=TEST_SPREADS, radius=POSTERIOR_RADIUS)

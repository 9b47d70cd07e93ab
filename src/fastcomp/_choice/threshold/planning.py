"""From a rule's settings to the search that it runs: the priors, and the lengths of the chains.

With l(theta, beta) the log pseudo-likelihood of `model`, and c the number of the n patients who
received the arm that theta recommends, a search gives theta the score

    score(theta) = max over beta of [l(theta, beta) - sum_j ridge_j beta_j ** 2 / 2]
                   + log Phi((2 c - n) / sqrt(n))

The ridge is a weak normal prior on beta. The last term is the normal approximation to the log of
the probability that the mean accuracy is above one half: without it, a rule that clinicians avoid
scores as well as one that they follow. The fit of method="maximum" has neither, so it is the
paper's estimator. The default estimate is the mean of each patient's weights under

    posterior(theta)  ~  prior(theta) * exp(power * score(theta))

Beta is profiled out, and not integrated out. For constant weights the power is one, and the prior
is uniform on the simplex. When theta has m slopes, whose squares sum to S, and gives the mean
patient the weights w,

    log prior(theta) = CONCENTRATION * sum_k log w_k - (S / b ** 2 + m log(S + m a ** 2)) / 2

The first term makes w Dirichlet. The second approximates normal slopes whose shared standard
deviation is log-uniform between (a, b) = SLOPE_SPREADS. The power is then below one, which makes
this a power, or tempered, posterior (Bissiri, Holmes and Walker, JRSS B 78, 2016). Ours is fixed,
and is not calibrated to the data.

Designs are orthonormal, so theta is in log-odds per standard deviation, and its norm is the root
mean square of the patients' log-odds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._choice.threshold.settings import FIXED_LENGTH, ThresholdSettings
from fastcomp._engine.threshold_records import Plan, Problem
from fastcomp._engine.weights import weak_ridge
from fastcomp._nuisance.outcomes.basis import Basis, Designs
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.limits import check_fits, simplex_grid

# These define the estimate. Each is a choice with a motive, and none has a derivation.

# From weights that hardly vary (by 0.01 about one half, for each standard deviation of a
# covariate) to weights that are nearly zero or one for most patients.
SLOPE_SPREADS = (0.04, 6.0)
# A little above the uniform prior's one. A higher value would explain weights near zero or one by
# large slopes instead.
CONCENTRATION = 1.5
# The likelihood takes the contrasts as known, which makes it too sharp. The study
# "likelihood-power" in benches/studies varies this power.
LIKELIHOOD_POWER = 0.8
# The likelihood is flat far out, so a search for its maximum would drift. At log-odds of 10 a
# weight is already within 0.00005 of zero or one.
MAXIMUM_RADIUS = 10.0
POSTERIOR_RADIUS = 100.0  # only keeps exp finite, for the prior holds these chains in

# These set the Monte Carlo error and the time taken, and leave the posterior as it is.

# Vehtari and others, who are cited in `mixing`, advise four chains, an effective sample size of
# 400 and an R-hat below 1.01. Our R-hat is looser, and is the worst of many quantities'.
CHAINS = 4
LEAST_ESS = 400
WORST_RHAT = 1.02
# Samples are saved with the rule, and each prediction averages over them, so they are few.
SAMPLES_PER_CHAIN = 128  # of a chain of fixed length
CONVERGED_SAMPLES = 1024  # of all the chains that run to convergence; it must exceed LEAST_ESS
HISTORY_MULTIPLE = 6  # such chains hold at most this many times as many, which bounds the memory
# A chain's warm-up grows with theta, whose covariance it must learn.
_WARM_UP_STEPS_PER_COEFFICIENT = 300
_LEAST_WARM_UP = 1500
# A chain that has not converged stops after this much work, with a caution. A step counts as
# size * (n + _PROPOSAL_WORK * size): a pass over the patients, and a proposal's matrix products.
_WORK_BUDGET = 2e11
_PROPOSAL_WORK = 50
_BUDGET_RANGE = (20_000, 1_000_000)  # steps; at least twice the longest warm-up
# The joint posterior's chains grow with the boundary's terms, within limits on the time.
_JOINT_STEPS_PER_TERM = 2000
JOINT_STEP_RANGE = (10_000, 60_000)
JOINT_SAMPLES_PER_CHAIN = 500  # four chains then leave 50 draws beyond each end of a 95% interval
# Intervals for patient-specific weights pool the samples of n_draws refits, held to this range.
# Each refit gives many samples, so few are needed. The pool is thinned to bound the memory.
PATIENT_REFITS = (16, 100)
PATIENT_SAMPLES = 2048
# The bootstrap learns its chains' proposals from n_draws pilot refits, held to this range. Fifty
# are likely to meet any mode that one refit in twenty falls in.
PILOT_REFITS = (16, 50)
# A guided refit takes enough steps that its Monte Carlo variance is this share of the variance
# between draws, which would widen an interval by under a tenth. The longest chain may fall short.
_GUIDED_NOISE = 0.2
GUIDED_STEP_RANGE = (2000, FIXED_LENGTH)

# These only save time. Where they allow an approximation, docs/algorithms.md gives its error.

_WORTH_APPROXIMATING = 1e6  # n * p ** 2, which is the work of one Newton step for beta

# These steer the heterogeneity test's search. The same search calibrates the statistic, so they
# bear on the test's power and not on its level.

_TEST_SPREADS = (0.5, 4.0)  # in place of SLOPE_SPREADS; the low end is further from zero slopes
_TEST_STEPS_PER_COEFFICIENT = 500
_TEST_STEPS_PER_PATIENT = 3  # the valleys between modes deepen with n, and take longer to cross
_TEST_STEP_RANGE = (1500, 5000)  # of the steps that patients alone ask for


def make_problem(
    utility_design: Floats,
    accuracy_design: Floats,
    contrasts: Floats,
    treated: Bools,
    method: str,
    *,
    penalised: bool,
) -> Problem:
    """Return the data of a search, with the two priors that enter its score."""
    n, p = accuracy_design.shape
    ridge = weak_ridge(p) if penalised else np.zeros(p)
    count_prior = np.zeros(n + 1)
    if method != "maximum":
        from scipy.special import log_ndtr

        count_prior = log_ndtr((2 * np.arange(n + 1) - n) / np.sqrt(n))
    return Problem(utility_design, accuracy_design, contrasts, treated, ridge, count_prior)


def _start_in_basis(
    settings: ThresholdSettings, designs: Designs, basis: Basis, scales: Floats
) -> Floats:
    """Return the user's starting theta, flattened, for standardised outcomes and this basis."""
    n_log_odds = len(scales) - 1
    n_terms = 1 + len(basis.columns)
    shape = (n_log_odds, n_terms)
    start = np.zeros(shape) if settings.start is None else np.array(settings.start)
    if start.size != n_log_odds * n_terms:
        raise ValueError(f"start must have theta's shape, {shape}, but has {start.size} numbers.")
    start = start.reshape(shape)
    start[:, 0] += np.log(scales[:-1] / scales[-1])
    if settings.step_size is None:  # otherwise the basis is the user's own columns
        log_odds = start[:, :1] + start[:, 1:] @ designs.X[:, list(basis.columns)].T
        start = log_odds @ designs[basis] / len(designs.X)
    return start.ravel()


def _check_chains_fit(plan: Plan, settings: ThresholdSettings, size: int) -> None:
    """Refuse chains that would not fit in memory, by a rough count of the numbers they hold."""
    n_samples = plan.chains * plan.kept
    if not settings.chain_length:
        n_samples = max(n_samples, HISTORY_MULTIPLE * CONVERGED_SAMPLES)
    numbers = n_samples * (12 * size + 10)  # the diagnostics copy each sample several times
    if settings.step_size is None:
        numbers += 3 * min(plan.chains, 8) * size**2  # each running chain tunes its own matrices
    request = f"With n_chains={plan.chains} and {size:,} coefficients in theta, the chains"
    check_fits(numbers, request, "Use fewer chains, utility covariates or outcomes.")


def make_plan(
    settings: ThresholdSettings,
    designs: Designs,
    basis: Basis,
    scales: Floats,
    n_accuracy_terms: int,
    stated: Floats | None,
) -> Plan:
    """Return how to search for weights on this basis. Stated weights are a grid of one point."""
    n_outcomes = len(scales)
    size = (n_outcomes - 1) * basis.size
    as_printed = settings.step_size is not None  # the paper's Algorithm 2
    average = settings.method != "maximum"
    large = len(designs.X) * n_accuracy_terms**2 >= _WORTH_APPROXIMATING
    plan = Plan(
        average=average,
        chains=settings.n_chains or (1 if as_printed else CHAINS),
        chain_length=settings.chain_length or FIXED_LENGTH,
        kept=SAMPLES_PER_CHAIN if average else 1,
        step_size=settings.step_size or 0.0,
        prior=average,
        spreads=SLOPE_SPREADS,
        concentration=CONCENTRATION,
        power=LIKELIHOOD_POWER,
        radius=POSTERIOR_RADIUS if average else MAXIMUM_RADIUS,
        rough=settings.rough and average and large,
    )
    if stated is not None:
        return replace(plan, grid=stated[None], chains=1, kept=1)
    if settings.grid is not None:
        grid = simplex_grid(settings.grid, n_outcomes, n_accuracy_terms) * scales
        return replace(plan, grid=grid / grid.sum(axis=1, keepdims=True), chains=1, kept=1)
    if size > 1:
        _check_chains_fit(plan, settings, size)
    if as_printed or settings.start is not None:
        start = _start_in_basis(settings, designs, basis, scales)
        if not as_printed and np.linalg.norm(start) >= plan.radius:
            raise ValueError(
                "start is outside the set that is searched: the log-odds of the standardised "
                f"weights must have a root mean square below {plan.radius:g}. Start nearer zero."
            )
        return replace(plan, start=start)
    if size == 1:  # two constant weights are found by an exact sweep, and no chain runs
        return replace(plan, chains=1, kept=1)
    return plan


def step_budget(n: int, size: int) -> int:
    """Return the most steps that a chain may take on its way to convergence."""
    work_per_step = size * (n + _PROPOSAL_WORK * size)
    return int(np.clip(_WORK_BUDGET / work_per_step, *_BUDGET_RANGE))


def warm_up_length(size: int) -> int:
    """Return the steps that each chain takes alone, before all go on together in rounds."""
    return int(np.clip(_WARM_UP_STEPS_PER_COEFFICIENT * size, _LEAST_WARM_UP, FIXED_LENGTH))


def has_converged(rhat: float, ess: float) -> bool:
    """Return whether chains with this R-hat and effective sample size may stop."""
    return rhat <= WORST_RHAT and ess >= LEAST_ESS


def joint_length(settings: ThresholdSettings, n_terms: int) -> int:
    """Return the steps of each of the joint posterior's chains, for a boundary of so many terms."""
    if settings.method == "joint" and settings.chain_length:
        return settings.chain_length
    return int(np.clip(_JOINT_STEPS_PER_TERM * n_terms, *JOINT_STEP_RANGE))


def refit_plan(plan: Plan) -> Plan:
    """Return a refit's plan. One chain gives the same posterior mean; a maximum needs them all."""
    return replace(plan, chains=1) if plan.average else plan


def guided_length(noise: float) -> int:
    """Return the steps of a guided chain, given that share of noise in the shortest one."""
    return int(np.clip(GUIDED_STEP_RANGE[0] * noise / _GUIDED_NOISE, *GUIDED_STEP_RANGE))


def heterogeneity_plan(settings: ThresholdSettings, size: int, n: int) -> Plan:
    """Return the test's search for a maximum. It is short, for every draw repeats it."""
    for_patients = int(np.clip(_TEST_STEPS_PER_PATIENT * n, *_TEST_STEP_RANGE))
    for_coefficients = _TEST_STEPS_PER_COEFFICIENT * size
    longest = settings.chain_length or FIXED_LENGTH
    length = min(longest, max(for_patients, for_coefficients))
    return Plan(chain_length=length, prior=True, spreads=_TEST_SPREADS, radius=POSTERIOR_RADIUS)

"""The exact search for a policy tree, on the doubly robust scores of two real trials."""

from functools import cache, partial

import pytest
from real_cohorts import trial
from rivals import streed
from trials import arm_scores

import fastcomp as fc

NAMES = {"ist": "IST", "actg175": "ACTG 175"}


@cache
def problem(name):
    study = trial(name)
    return study.X, arm_scores(study)


@pytest.mark.parametrize(
    ("depth", "who"),
    [
        (2, "fastcomp"),
        (2, "reference"),
        (2, "pystreed"),
        (3, "fastcomp"),
        (3, "two threads"),
        (3, "pystreed"),
    ],
)
@pytest.mark.parametrize("name", NAMES)
def test_policy_tree(measure, name, depth, who):
    X, rewards = problem(name)
    timed = partial(measure, f"tree of depth {depth}, {NAMES[name]}", X.shape, who)
    search, reward = streed.prepare(X, rewards, depth)
    if who == "pystreed":
        found, expected = reward(timed(search)), fc.kernels.policy_tree(X, rewards, depth).reward
    else:
        backend, threads = (
            fc.reference if who == "reference" else fc.kernels,
            1 + (who == "two threads"),
        )
        found = timed(partial(backend.policy_tree, X, rewards, depth, n_threads=threads)).reward
        expected = reward(search())
    assert found == pytest.approx(expected, rel=1e-9)

"""Chains that run until they agree."""

from dataclasses import replace

import arviz
import numpy as np
import pytest
from findings import warns
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import fastcomp as fc
from fastcomp import study
from fastcomp._choice.threshold import convergence
from fastcomp._choice.threshold.guide import fit_guide
from fastcomp._choice.threshold.mixing import split_rhat_and_ess
from fastcomp._choice.threshold.search import run_search
from fastcomp._choice.threshold.settings import ThresholdSettings
from fastcomp._data.reading import UserData, read_cohort, read_tables
from fastcomp._engine.interface import load_engine
from fastcomp._engine.threshold_records import Proposals
from fastcomp._policy.effects import Effects
from fastcomp._runtime.seeds import streams


@pytest.mark.parametrize("quirk", ["none", "shifted", "scaled", "ties", "heavy tails"])
@pytest.mark.parametrize("memory", [0, 0.9])
def test_figures_are_those_of_arviz(memory, quirk):
    draws = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 256, 3)), axis=1)
    chain = np.arange(4)[:, None, None]
    draws = {
        "none": draws,
        "shifted": draws + 0.3 * chain,
        "scaled": draws * (1 + chain),
        "ties": draws.round(),
        "heavy tails": draws**5,
    }[quirk]
    rhat, ess = split_rhat_and_ess(draws)
    assert_allclose(rhat, [arviz.rhat(draws[..., j]) for j in range(3)], rtol=1e-9)
    assert_allclose(ess, [arviz.ess(draws[..., j]) for j in range(3)], rtol=0.03)


@pytest.mark.usefixtures("instruction_set", "always_parallel")
@pytest.mark.parametrize(
    ("design", "utility"),
    [
        (study.patient_specific, "covariates"),
        (study.three_outcomes, [0]),
        (study.three_outcomes, "constant"),
    ],
)
def test_guided_chains_match_the_reference(design, utility):
    settings = ThresholdSettings.check(fc.CompositeRule(utility, chain_length=2000).get_params())
    cohort = read_cohort(read_tables(UserData(*design(150).data), None), "raise", settings.coding)
    search = run_search(cohort, Effects.fit(cohort, settings), settings)
    theta = np.concatenate(list(search.result.samples))
    cycle, size = convergence.move_cycle(*theta.shape[1:]), theta[0].size
    proposals = Proposals(cycle, np.full(4, -1.0), *fit_guide(theta), np.full(size, 0.1))
    arguments = (
        search.problem,
        replace(search.plan, chain_length=300, kept=30),
        proposals,
        theta[:2].reshape(2, -1),
    )
    ours, theirs = (
        load_engine(name).continue_chains(*arguments, streams(0, "chains", 2), 2)
        for name in ("compiled", "reference")
    )
    assert_array_equal(ours.accepted, theirs.accepted)
    assert_allclose(ours.samples, theirs.samples, atol=1e-8)
    assert ours.accepted[:, -1].min() > 10


CHAINED = [(study.patient_specific, "covariates"), (study.three_outcomes, "constant")]


def spread(rules):
    """The width of the middle 80% of each coefficient's samples, from all the rules together."""
    samples = np.concatenate([rule._state.policy.samples for rule in rules])
    low, high = np.quantile(samples, [0.1, 0.9], axis=0)
    return high - low


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("design", "utility"), CHAINED)
def test_the_default_converges_whatever_the_threads(design, utility):
    data = design(400).data
    one, two = (fc.CompositeRule(utility, n_jobs=jobs).fit(*data) for jobs in (1, 2))
    assert one.rhat_ <= 1.02 and one.ess_ >= 400
    assert_array_equal(one.theta_, two.theta_)


@pytest.mark.parametrize(("design", "utility"), CHAINED)
def test_the_default_converges_to_what_long_plain_chains_give(design, utility):
    """One seed's spread varies by a fifth, and a change of processor acts like a new seed."""
    data = design(400).data
    rules = [fc.CompositeRule(utility, random_state=seed).fit(*data) for seed in range(4)]
    long = fc.CompositeRule(utility, chain_length=100_000, n_chains=8).fit(*data)
    assert np.abs(rules[0].predict_weights(data[0]) - long.predict_weights(data[0])).mean() < 0.012
    assert_allclose(spread(rules), spread([long]), rtol=0.3)


@pytest.mark.parametrize("n_chains", [None, 1])
def test_a_spent_budget_says_what_is_left_uncertain(monkeypatch, n_chains):
    monkeypatch.setattr(convergence, "step_budget", lambda *_: 7000)
    data = study.patient_specific(400, n_covariates=15).data
    with warns("poor_mixing", r" 0\.\d+.* \d+\.\d%"):
        fc.CompositeRule(n_chains=n_chains).fit(*data)


def test_an_explicit_length_is_kept_and_progress_shows_when_asked(capsys):
    data = study.patient_specific(200).data
    assert fc.CompositeRule(chain_length=700).fit(*data)._fitted.choice.steps == 700
    fc.CompositeRule().fit(*data, progress=True)
    assert "chain steps" in capsys.readouterr().err

"""Folds on several threads, progress bars and Ctrl-C."""

import _thread
import threading
from contextlib import closing

import numpy as np
import pytest

import fastcomp as fc
from fastcomp import study
from fastcomp._choice import interface
from fastcomp._runtime.threads import in_order, run_kernel


@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
@pytest.mark.parametrize("model", [None, "pooled"])
def test_folds_and_draws_on_threads_give_the_same_bits(estimator, model, monkeypatch):
    monkeypatch.setattr(interface, "_WORTH_THREADS", 0)
    data, results = study.logit_clinicians(400).data, []
    for jobs in (1, 3):
        rule = estimator("constant", outcome_model=model, n_jobs=jobs, withhold=False).fit(*data)
        value = fc.evaluate(rule, *data, n_repeats=2)
        results.append(
            (value.gain.tolist(), value.gain_se.tolist(), fc.diagnose(rule, *data).figures)
        )
        draws = fc.bootstrap(rule, *data, n_draws=9)
        results[-1] += (draws.value.tolist(), draws.agreement.tolist())
    assert results[0] == results[1]


def test_closing_the_results_stops_the_kernels_under_way():
    def kernel(team, stop):
        while not stop[0]:
            threading.Event().wait(0.001)

    def job(task):
        return task or run_kernel(kernel, 0, 1)

    with closing(in_order(job, [1, 0, 0, 0, 0, 0], 2)) as results:
        assert next(results) == 1
    assert not [each for each in threading.enumerate() if each.name.startswith("fastcomp")]


def test_diagnose_and_the_joint_posterior_show_progress_when_asked(capsys):
    data = study.fixed_utility(200).data
    rule = fc.CompositeRule("constant").fit(*data)
    for show in (True, False):
        fc.diagnose(rule, *data, progress=show)
        assert ("folds" in capsys.readouterr().err) == show
        fc.bootstrap(rule, *data, n_draws=4, progress=show)
        assert ("joint posterior" in capsys.readouterr().err) == show


@pytest.mark.parametrize("jobs", [1, 2])
def test_diagnose_hears_an_interrupt_within_a_fold(jobs, monkeypatch):
    monkeypatch.setattr(interface, "_WORTH_THREADS", 0)
    data = study.patient_specific(500).data
    rule = fc.CompositeRule(chain_length=100, n_jobs=jobs).fit(*data)
    object.__setattr__(rule._fitted.settings, "chain_length", np.iinfo(np.int32).max)  # for hours
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        fc.diagnose(rule, *data)

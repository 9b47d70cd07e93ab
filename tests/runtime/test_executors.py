"""Work on an executor gives what local work gives, even if a worker dies."""

import multiprocessing
import os
import pickle
import threading
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from sklearn.linear_model import Ridge

import fastcomp as fc
from fastcomp._runtime.sharing import run_shared


def die_once(marker, task, *arguments):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return task(*arguments)
    os._exit(1)


class Sabotaged(Executor):
    """Kills the worker that takes its third task."""

    def __init__(self, executor, marker):
        self.executor, self.marker, self.submitted = executor, marker, 0

    def submit(self, task, *arguments):
        self.submitted += 1
        if self.submitted == 3:
            return self.executor.submit(die_once, self.marker, task, *arguments)
        return self.executor.submit(task, *arguments)


@pytest.fixture(scope="module")
def cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("job", ["bootstrap", "test", "study"])
@pytest.mark.slow
def test_dask_survives_a_killed_worker(cluster, frames, quick, tmp_path, job):
    rule = quick(*frames)
    run = {
        "bootstrap": lambda **how: fc.bootstrap(rule, *frames, n_draws=20, **how).theta,
        "test": lambda **how: fc.heterogeneity_test(rule, *frames, n_draws=20, **how).draws,
        "study": lambda **how: str(fc.study.run("variable-accuracy", replications=6, **how)),
    }[job]
    found = run(executor=Sabotaged(cluster.get_executor(), tmp_path / "killed"))
    assert (tmp_path / "killed").exists()
    assert_array_equal(found, run())


@pytest.mark.parametrize("outcome_model", [None, Ridge()])
@pytest.mark.slow
def test_standard_executors(frames, quick, outcome_model):
    rule = quick(*frames, utility="constant", outcome_model=outcome_model)
    expected = fc.bootstrap(rule, *frames, n_draws=70)
    for pool in (
        ThreadPoolExecutor(3),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ):
        with pool:
            found = fc.bootstrap(rule, *frames, n_draws=70, executor=pool)
        assert_array_equal(found.beta, expected.beta)
        assert_array_equal(found.agreement, expected.agreement)


class Weighing(Executor):
    """Notes how many bytes each task takes to send."""

    def __init__(self, executor):
        self.executor, self._max_workers, self.sizes = executor, 2, []

    def submit(self, task, *arguments):
        self.sizes.append(len(pickle.dumps(arguments)))
        return self.executor.submit(task, *arguments)


@pytest.mark.parametrize("estimator", [fc.CompositeRule, fc.LogitRule])
def test_the_data_travel_about_once_for_each_worker(estimator):
    data = fc.study.logit_clinicians(2000).data
    rule = estimator("constant").fit(*data)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = fc.bootstrap(rule, *data, n_draws=128, executor=(weighing := Weighing(pool)))
    assert_array_equal(found.weights, fc.bootstrap(rule, *data, n_draws=128).weights)
    assert len(weighing.sizes) >= 64 and sum(size > 10_000 for size in weighing.sizes) <= 5


def worker_of(_):
    time.sleep(0.05)
    return threading.get_ident()


def test_dask_workers_that_start_late_are_used():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        LocalCluster(n_workers=0, protocol="tcp://", threads_per_worker=1, **loopback) as local,
        Client(local, set_as_default=False) as client,
    ):
        executor, in_flight = client.get_executor(pure=False), []
        submit, futures = executor.submit, []

        def counting(*arguments):
            futures.append(submit(*arguments))
            in_flight.append(sum(not future.done() for future in futures))
            return futures[-1]

        executor.submit = counting
        threading.Timer(0.3, local.scale, [3]).start()
        workers = list(run_shared(executor, worker_of, [(j,) for j in range(64)]))
    assert len(set(workers)) == max(in_flight) == 3

"""Living in a user's process: threads, forks, Ctrl-C, imports and memory."""

import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import fastcomp as fc
from fastcomp._runtime import blas, sharing, threads

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
PRELUDE = "import fastcomp as fc; data = fc.study.patient_specific(500).data\n"


def python(code, **environment):
    arguments = {"capture_output": True, "text": True, "env": os.environ | environment}
    return subprocess.run([sys.executable, "-c", code], timeout=120, **arguments)


@posix
def test_a_forked_worker_runs_after_the_parent_used_threads():
    code = """
import multiprocessing
def fit(_):
    return fc.CompositeRule(n_jobs=2).fit(*data).loglik_
first = fit(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(fit, range(2)) == [first, first])
"""
    assert python(PRELUDE + code).stdout == "True\n"


@posix
@pytest.mark.parametrize(
    "endless",
    [
        "fc.CompositeRule(chain_length=10**12, n_jobs=1).fit(*data)",
        "fc.CompositeRule(chain_length=10**12, n_jobs=2).fit(*data)",
        "fc.heterogeneity_test(rule, *data, n_draws=10**6)",
        "fc.CompositeRule('constant', method='joint', chain_length=10**12).fit(*data)",
        "fc.bootstrap(fc.LogitRule().fit(*data), *data, n_draws=10**6)",
    ],
)
@pytest.mark.slow
def test_ctrl_c_stops_a_run(endless):
    code = f"""
import os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
rule = fc.CompositeRule().fit(*data)
threading.Timer(0.5, os.kill, (os.getpid(), {signal.SIGINT:d})).start()
try:
    {endless}
except KeyboardInterrupt:
    print(fc.CompositeRule().fit(*data).loglik_ == rule.loglik_)
"""
    assert python(PRELUDE + code).stdout == "True\n"


def test_python_threads_share_nothing_and_restore_blas(frames, quick):
    def analyse(seed):
        rule = quick(*frames, random_state=seed, n_jobs=2)
        return fc.bootstrap(rule, *frames, n_draws=4).theta

    expected = [analyse(seed) for seed in range(8)]
    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(analyse, range(8))), expected)
    assert threadpool_info() == before


def test_default_threads_honour_every_limit(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "_available_cores", lambda: 6)
    assert threads.default_threads() == 6
    monkeypatch.setenv("OMP_NUM_THREADS", "2,1")
    assert threads.default_threads() == 2


def test_show_config_follows_the_environment():
    code = "import fastcomp; print(fastcomp.show_config())"
    shown = python(code, FASTCOMP_ISA="portable", OMP_NUM_THREADS="1").stdout
    assert "'threads': 1, 'instruction_set': 'portable'" in shown and "OpenMP" in shown
    assert "FASTCOMP_ISA" in python(code, FASTCOMP_ISA="sse9").stderr


def test_import_loads_nothing_heavy():
    loaded = set(python("import sys; from fastcomp import *; print(*sys.modules)").stdout.split())
    assert "fastcomp" in loaded
    assert not loaded & {"scipy", "pandas", "narwhals", "matplotlib", "sklearn", "dask", "tqdm"}


def test_missing_kernels_are_an_error_not_a_fallback():
    code = "import sys; sys.modules['fastcomp.kernels._paper.literal_chain'] = None\n" + PRELUDE
    assert "kernels did not load" in python(code + "fc.CompositeRule().fit(*data)").stderr


def test_subnormal_numbers_survive_the_kernels(frames, quick):
    quick(*frames)
    assert np.float64(1e-308) / 100 > 0


@pytest.mark.parametrize("method", ["refit", "asymptotic"])
@pytest.mark.slow
def test_no_array_has_a_number_for_each_patient_and_draw(method):
    data = fc.study.fixed_utility(4000).data
    rule = fc.CompositeRule("constant", "constant", outcome_model="linear").fit(*data)
    tracemalloc.start()
    fc.bootstrap(rule, *data, method=method, n_draws=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 1000 * 8 / 4


def test_a_blas_that_loads_late_is_held():
    code = """
from fastcomp._runtime.blas import serial_blas
from threadpoolctl import threadpool_info
import numpy
def counts():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
with serial_blas():
    first = len(counts())
import scipy.linalg
before = counts()
with serial_blas():
    print(set(counts()), end=" ")
print(counts() == before)
"""
    assert python(code, OPENBLAS_NUM_THREADS="2").stdout == "{1} True\n"


def test_control_of_blas_is_given_back_across_threads():
    code = """
import threading
from threadpoolctl import threadpool_info, threadpool_limits
from fastcomp._runtime.blas import serial_blas
def show():
    print({each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}, end="")
def limited(limit):
    with limit:
        show()
def late():
    with serial_blas():
        inside.set()
        go.wait()
fc.LogitRule().fit(*data)
for limit in (lambda: threadpool_limits(1), serial_blas):
    thread = threading.Thread(target=lambda: limited(limit()))
    thread.start(), thread.join()
inside, go, thread = threading.Event(), threading.Event(), threading.Thread(target=late)
with serial_blas():
    thread.start(), inside.wait()
go.set(), thread.join(), show()
"""
    assert python(PRELUDE + code, OPENBLAS_NUM_THREADS="2").stdout == "{1}{1}{2}"


class LimitOfEachThread(threading.local):
    """It stands in for threadpoolctl's handle on MKL."""

    internal_api, filepath, num_threads = "mkl", "libmkl_rt.so", 4

    def set_num_threads(self, count):
        self.num_threads = count


def test_a_limit_that_is_each_threads_own_is_set_and_lifted_by_each(monkeypatch):
    library = LimitOfEachThread()
    found = SimpleNamespace(select=lambda **_: SimpleNamespace(lib_controllers=[library]))
    monkeypatch.setattr("threadpoolctl.ThreadpoolController", lambda: found)
    monkeypatch.setattr(blas, "_blas", blas._BlasLimit())

    def within_and_after():
        with blas.serial_blas():
            within = library.num_threads
        return within, library.num_threads

    with blas.serial_blas(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(within_and_after).result() == (1, 4)
        assert set(threads.in_order(lambda _: library.num_threads, range(6), 2)) == {1}
        assert within_and_after() == (1, 1)
    assert library.num_threads == 4


def test_a_worker_forgets_a_job_that_outlasts_its_idle_time(monkeypatch):
    monkeypatch.setattr(sharing, "_IDLE_SECONDS", 0.02)
    before, release = set(threading.enumerate()), threading.Event()
    slow = threading.Thread(target=sharing._run_share, args=("token", release.wait, (30,)))
    slow.start()
    sharing._run_share("token", release.wait, (0.1,))
    release.wait(0.1), release.set()
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
    assert "token" not in sharing._jobs


def test_no_progress_never_touches_stderr(frames, quick, monkeypatch):
    class Untouchable:
        def __getattr__(self, name):
            raise RuntimeError(f"stderr.{name} was used")

    rule = quick(*frames)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", Untouchable())
        for analyse in (fc.bootstrap, fc.heterogeneity_test):
            assert analyse(rule, *frames, n_draws=2, progress=False).method == "refit"
        assert fc.evaluate(rule, *frames, n_repeats=1, progress=False).n_repeats == 1
        assert fc.CompositeRule(lower_is_better=1).fit(*frames, progress=False).ess_ >= 400


@pytest.mark.parametrize(
    ("settings", "shape"),
    [
        ({"n_chains": 152_000}, (5, 2)),
        ({"chain_length": 4468 * 10**15}, (5, 2)),
        ({}, (400, 50)),
        ({}, (5, 51)),
        ({"n_chains": 1000}, (100, 5)),
    ],
)
def test_sizes_beyond_the_limits_are_refused(settings, shape):
    rng = np.random.default_rng(0)
    data = (
        rng.normal(size=(1000, shape[0])),
        rng.random(1000) < 0.5,
        rng.normal(size=(1000, shape[1])),
    )
    with pytest.raises(ValueError, match="the limit"):
        fc.CompositeRule(**settings).fit(*data)

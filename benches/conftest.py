import time

import pytest
from threadpoolctl import threadpool_limits

SECONDS_EACH = 0.6
SLOW = 2.0


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture
def measure(benchmark):
    """Times `run` and returns its answer. Times `scale`, a shortened job is a whole one."""

    def timed(work, size, who, run, scale=1, **facts):
        benchmark.group = f"{work}, n={size[0]}, p={size[1]}"
        benchmark.extra_info.update(work=work, n=size[0], p=size[1], who=who, scale=scale, **facts)
        began = time.perf_counter()
        answer = run()
        once = time.perf_counter() - began
        if once > SLOW:  # long enough to need no second opinion
            benchmark.extra_info["seconds"] = once * scale
            return benchmark.pedantic(lambda: answer)
        return benchmark.pedantic(run, rounds=max(3, min(500, int(SECONDS_EACH / once))))

    return timed

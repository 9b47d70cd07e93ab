"""Time to a converged answer, and other whole jobs, against the first release."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rivals.first_release import ROOT, run

RHC = os.path.join(os.environ.get("FASTCOMP_DATA", ROOT.parent / "shared" / "data"), "rhc.csv")
needs_rhc = pytest.mark.skipif(
    not os.path.exists(RHC), reason="set FASTCOMP_DATA to the real cohorts"
)
COHORTS = [
    *(
        ("paper's design", n, 6, f"fc.study.patient_specific({n}).data")
        for n in (500, 5000, 100_000)
    ),
    ("paper's design", 1000, 20, "fc.study.patient_specific(1000, n_covariates=19).data"),
    ("three outcomes", 5000, 6, "fc.study.three_outcomes(5000).data"),
    pytest.param("RHC", 5734, 16, f"rhc({RHC!r})", marks=needs_rhc),
]
CONVERGE = """
data, found = {data}, []
for seed in range(3):
    rule, seconds = timed(lambda: fc.CompositeRule(n_jobs=1, random_state=seed).fit(*data))
    found.append([seconds, rule.rhat_, rule.ess_, *(rule.decision_function(data[0]) >=
    0).tolist()[:500]])
"""
GRID = """
data = fc.study.patient_specific({n}).data
rule = fc.CompositeRule("constant", method="maximum", grid=101, n_jobs=1, backend={backend!r})
found = [sorted(timed(lambda: rule.fit(*data))[1] for _ in range({rounds}))[{rounds} // 2],
rule.loglik_]
"""
TEST = """
data = rhc({path!r})
rule = fc.CompositeRule(chain_length=10_000, n_chains=1, n_jobs=1).fit(*data)
test, seconds = timed(lambda: fc.heterogeneity_test(rule, *data, n_draws=99))
found = seconds / 99, test.statistic
"""


def both(benchmark, code, other=None):
    return benchmark.pedantic(lambda: (run("fastcomp", code), run("first release", other or code)))


@pytest.mark.parametrize(("name", "n", "p", "data"), COHORTS, ids=lambda x: str(x)[:14])
def test_default_fit_converges(benchmark, name, n, p, data):
    ours, theirs = map(np.array, both(benchmark, CONVERGE.format(data=data)))
    facts = {"seconds": np.median(ours[:, 0]), "rhat": ours[:, 1].max(), "ess": ours[:, 2].min()}
    facts |= {"first_rhat": np.median(theirs[:, 1])}
    rates = [np.exp(np.log(each[:, 2] / each[:, 0]).mean()) for each in (ours, theirs)]
    benchmark.extra_info.update(
        work=name, n=n, p=p, who="convergence", rate=rates[0], first_rate=rates[1], **facts
    )
    assert np.mean(ours[:, 3:] == theirs[:, 3:]) > 0.95


@pytest.mark.parametrize("n", [5000, 100_000])
def test_grid_fit_against_the_first_reference(benchmark, n):
    ours, theirs = both(
        benchmark,
        GRID.format(n=n, backend="compiled", rounds=21),
        GRID.format(n=n, backend="reference", rounds=21 if n < 1e5 else 5),
    )
    benchmark.extra_info.update(
        work="grid", n=n, p=6, who="first release", seconds=ours[0], first_seconds=theirs[0]
    )
    assert_allclose(ours[1], theirs[1])


@needs_rhc
def test_heterogeneity_draws_on_rhc(benchmark):
    ours, theirs = both(benchmark, TEST.format(path=RHC))
    benchmark.extra_info.update(
        work="RHC test", n=5734, p=16, who="first release", seconds=ours[0], first_seconds=theirs[0]
    )
    assert ours[1] == pytest.approx(theirs[1], rel=0.3)  # rounding can send a search elsewhere

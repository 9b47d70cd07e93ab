"""Run the benchmarks, then rewrite the results and the plot in docs/benchmarks.md.

Arguments go to pytest; with any, the docs are left alone.
"""

import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean

from matplotlib.figure import Figure

from fastcomp.kernels._core import machine

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / ".benchmarks" / "latest.json"
MARK = "<!-- benches/run.py writes everything below -->"
LOGISTIC_RIVALS = "statsmodels", "scikit-learn", "scikit-learn L-BFGS"
ON_TWO_THREADS = (
    "whole default fit",
    "40 chains",
    "20,000 argmin draws",
    "999 refits, constant weights",
    "199 refits, patient-specific weights",
)


class Results:
    def __init__(self, report):
        self.machine = report["machine_info"]
        self.facts = {}
        for entry in report["benchmarks"]:
            facts = entry["extra_info"]
            facts.setdefault("seconds", entry["stats"]["median"] * facts.get("scale", 1))
            self.facts[facts["work"], facts["n"], facts["p"], facts["who"]] = facts

    def seconds(self, work, n, who="fastcomp", p=6):
        return self.facts.get((work, n, p, who), {}).get("seconds", float("nan"))

    def ratio(self, work, n, who):
        return self.seconds(work, n, who) / self.seconds(work, n)


def duration(seconds):
    unit, factor = next(
        ((u, f) for u, f in (("s", 1), ("ms", 1e3)) if seconds * f >= 1), ("µs", 1e6)
    )
    return f"{float(f'{seconds * factor:.3g}'):,g} {unit}"


def times(ratio):
    return "not run" if ratio != ratio else f"{float(f'{ratio:.3g}'):,g}×"


def with_rhat(facts):
    return f" (R-hat {facts['rhat']:.2f})" if facts.get("rhat") else ""


def table(headers, rows):
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def against_rivals(results):
    """Work, rival, and how many times as fast."""
    seconds, ratio = results.seconds, results.ratio
    logistic = min(ratio("logistic fit", 5000, who) for who in LOGISTIC_RIVALS)
    exact = seconds("101-point grid", 5000, "reference") / seconds("exact search", 5000)
    rows = [
        ("chain, n = 500", name, ratio("chain", 500, name.removeprefix("the ")))
        for name in ("the reference", "Numba", "R")
    ]
    rows += [
        ("chain, n = 100,000", "the reference", ratio("chain", 100_000, "reference")),
        ("chain, n = 100, separation", "the reference", ratio("chain", 100, "reference")),
        (
            "whole fit of one literal chain, n = 500",
            "the reference",
            ratio("whole fit of one literal chain", 500, "reference"),
        ),
        ("logistic fit, n = 5,000", "statsmodels or scikit-learn", logistic),
        ("exact search, n = 5,000", "the reference's grid", exact),
        *(
            ("argmin, n = 500", who, ratio("1,000 argmin draws", 500, who))
            for who in ("HiGHS", "R")
        ),
        ("agreement, n = 100,000", "plain NumPy", ratio("agreement", 100_000, "plain NumPy")),
    ]
    for n in (5000, 100_000):
        rows += [
            (
                f"conditional logit, n = {n:,}",
                name,
                ratio("conditional logit", n, name.removeprefix("the ")),
            )
            for name in ("the reference", "xlogit")
        ]
    return rows


def other_ratios(results):
    seconds, chain = results.seconds, results.seconds("chain", 500, "reference")

    def on_first(work, n, p):
        facts = results.facts.get((work, n, p, "first release"), {})
        return facts.get("first_seconds", float("nan")) / facts.get("seconds", 1)

    for n in (5000, 100_000):
        yield (
            f"logit bootstrap draw, n = {n:,}",
            "one xlogit fit",
            seconds("conditional logit", n, "xlogit") / seconds("logit bootstrap draw", n),
        )
        yield (
            f"whole fit on a grid, n = {n:,}",
            "the first release's reference",
            on_first("grid", n, 6),
        )
        two, three = (seconds(f"40,000 steps, {k} outcomes", n) for k in (2, 3))
        yield f"40,000 steps with two outcomes, n = {n:,}", "three outcomes", three / two
    yield "each draw of the RHC test, p = 16", "the first release", on_first("RHC test", 5734, 16)
    small, large = (seconds("whole constant fit", 20_000, p=p) for p in (100, 200))
    yield "whole constant fit, n = 20,000, p = 100", "p = 200", large / small
    yield (
        "whole default fit, n = 500",
        "500 reference steps",
        chain / 20 / seconds("whole default fit", 500),
    )
    yield (
        "test with 999 draws, n = 500, two threads",
        "3 reference chains",
        3 * chain / seconds("test, 999 draws", 500, "two threads"),
    )
    for work in ON_TWO_THREADS:
        yield (
            f"{work}, n = 500, two threads",
            "one thread",
            1 / results.ratio(work, 500, "two threads"),
        )


def convergence(results):
    runs = [facts for (*_, who), facts in results.facts.items() if who == "convergence"]
    rows = [
        (
            f["work"],
            f"{f['n']:,}",
            f["p"],
            duration(f["seconds"]),
            f"{f['rhat']:.3f}",
            f"{f['ess']:.0f}",
            f"{f['rate']:,.0f}",
            times(f["rate"] / f["first_rate"]),
            f"{f['first_rhat']:.2f}",
        )
        for f in runs
    ]
    headers = (
        "cohort",
        "n",
        "p",
        "time",
        "R-hat",
        "effective samples",
        "each second",
        "against the first release",
        "its R-hat",
    )
    mean = geometric_mean(f["rate"] / f["first_rate"] for f in runs)
    return (
        "Default fits with three seeds: the median time, the worst R-hat and the fewest effective "
        f"samples. Over these cohorts, effective samples come {times(mean)} as fast as in the "
        f"first release (geometric mean).\n\n{table(headers, rows)}"
    )


def all_times(results):
    jobs = {}
    for (work, n, p, who), facts in results.facts.items():
        if who not in (
            "machine",
            "against the limit",
            "scale",
            "after NumPy",
            "convergence",
            "first release",
        ):
            jobs.setdefault((work, n, p), {})[who] = facts
    for (work, n, p), by_who in jobs.items():
        ours = by_who.pop("fastcomp", None)
        others = [
            f"{who} {duration(facts['seconds'])}"
            + (f" ({times(facts['seconds'] / ours['seconds'])})" if ours else "")
            for who, facts in by_who.items()
        ]
        if ours and "acceptance" in ours:
            work += f" (acceptance {ours['acceptance']:.2f})"
        yield (
            work,
            f"{n:,}",
            p,
            duration(ours["seconds"]) + with_rhat(ours) if ours else "",
            ", ".join(others),
        )


def hardware_limits(results):
    def rate(facts, unit):
        return facts[unit] / facts["seconds"] / 1e9

    peak = rate(results.facts["multiply-add limit", 0, 0, "machine"], "operations")
    memory = rate(results.facts["memory limit", 0, 0, "machine"], "bytes")
    rows = [
        (
            work,
            f"{n:,}",
            p,
            duration(facts["seconds"]),
            f"{rate(facts, 'operations') / peak:.0%}",
            f"{rate(facts, 'bytes') / memory:.0%}" if n > 5000 else "in cache",
        )
        for (work, n, p, who), facts in results.facts.items()
        if who == "against the limit"
    ]
    headers = "work", "n", "p", "time", "of the multiply-add limit", "of the memory limit"
    limits = f"One core does {peak:.1f} billion multiply-adds a second, and reads {memory:.1f} GB."
    return f"{limits}\n\n{table(headers, rows)}"


def scale(results):
    for work, n, p, who in results.facts:
        if who == "scale" and n == 10**5 and (work, 10**6, p, who) in results.facts:
            small, large = results.facts[work, n, p, who], results.facts[work, 10**6, p, who]
            spans = (duration(f["seconds"]) + with_rhat(f) for f in (small, large))
            yield (
                work,
                *spans,
                times(large["seconds"] / small["seconds"]),
                f"{large['memory']:.1f} × X",
            )


def page(results):
    cpu, added = results.machine["cpu"], results.seconds("import", 0, "after NumPy", 0)
    packages = ", ".join(
        f"{x} {version(x)}"
        for x in ("numpy", "scipy", "numba", "statsmodels", "scikit-learn", "xlogit")
    )
    goals = [
        (*row[:2], times(row[2])) for row in (*against_rivals(results), *other_ratios(results))
    ]
    return "\n\n".join(
        [
            f"Hardware: {cpu['brand_raw']} at {cpu.get('hz_actual_friendly', 'an unknown clock')}, "
            f"{cpu['count']} cores, {machine.instruction_set()}, {results.machine['system']}. "
            f"Python {results.machine['python_version']}, {packages}.",
            "## Time to a converged answer",
            convergence(results),
            "## Against rivals",
            "![Speed relative to each rival](speed.png)",
            table(("work (p = 6 unless said)", "against", "times as fast"), goals),
            "## Against the hardware",
            hardware_limits(results),
            "## Scale",
            f"Default fits, p = 20. `import fastcomp` adds {duration(added)} to importing NumPy.",
            table(
                ("rule", "n = 100,000", "n = 1,000,000", "growth", "peak memory, data included"),
                scale(results),
            ),
            "## All times",
            table(("work", "n", "p", "fastcomp", "others"), all_times(results)),
        ]
    )


def draw(results, path):
    rows = [row for row in against_rivals(results) if row[2] == row[2]][::-1]
    ax = Figure((9, 5), layout="constrained").subplots()
    labels = [f"{work}, against {rival}" for work, rival, *_ in rows]
    bars = ax.barh(labels, [row[2] for row in rows], color="#0072B2", log=True)
    ax.bar_label(bars, [times(row[2]) for row in rows], padding=3)
    ax.set(xlim=(1, 4 * max(row[2] for row in rows)), xlabel="times as fast, on one thread")
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(path, dpi=110)


def main():
    RESULTS.parent.mkdir(exist_ok=True)
    options = ["-q", f"--benchmark-json={RESULTS}", "--benchmark-columns=median,iqr,rounds"]
    failed = subprocess.run(
        [sys.executable, "-m", "pytest", ROOT / "benches", *options, *sys.argv[1:]]
    ).returncode
    if failed or sys.argv[1:]:
        sys.exit(failed)
    publish(Results(json.loads(RESULTS.read_text())))


def publish(results):
    path = ROOT / "docs" / "benchmarks.md"
    introduction = path.read_text(encoding="utf-8").partition(MARK)[0]
    path.write_text(f"{introduction}{MARK}\n\n{page(results)}\n", encoding="utf-8")
    draw(results, path.with_name("speed.png"))
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()

"""Run the benchmarks, then rewrite docs/benchmarks.md's tables, docs/times.csv and the plot.

Arguments go to pytest; with any, the docs are left alone.
"""

import csv
import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pages
from matplotlib.figure import Figure

from fastcomp.kernels._core import machine

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / ".benchmarks" / "latest.json"
ANALYSES = {"small": (500, 6), "case study": (1500, 3), "wide": (5734, 66), "large": (50_000, 21)}
RULES = (
    "LogitRule",
    "LogitRule, pooled",
    "LogitRule, linear",
    "CompositeRule, constant",
    "CompositeRule, constant, linear",
    "CompositeRule, patient-specific, linear",
)
KERNELS = (
    ("logistic fit", 5000, 6),
    ("conditional logit", 5000, 6),
    ("pooled binary outcome", 5000, 21),
    ("pooled binary outcome", 100_000, 21),
    ("flexible outcome, ACIC", 4802, 80),
    ("101-point grid", 5000, 6),
    ("chain", 500, 6),
    ("1,000 argmin draws", 500, 6),
    ("1,000 k-tilde draws", 5000, 6),
    ("agreement", 100_000, 6),
    ("tree of depth 2, IST", 18_451, 20),
    ("tree of depth 3, IST", 18_451, 20),
    ("tree of depth 3, ACTG 175", 2139, 14),
)
PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "statsmodels",
    "scikit-learn",
    "xlogit",
    "glum",
    "pystreed",
    "lightgbm",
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

    def rivals(self, work, n, p):
        """How many times as long each took, by name."""
        ours = self.seconds(work, n, p=p)
        return {
            key[3]: facts["seconds"] / ours
            for key, facts in self.facts.items()
            if key[:3] == (work, n, p) and key[3] not in ("fastcomp", "two threads")
        }


def duration(seconds):
    if seconds != seconds:
        return "not run"
    unit, factor = next(
        ((u, f) for u, f in (("s", 1), ("ms", 1e3)) if seconds * f >= 1), ("µs", 1e6)
    )
    return f"{float(f'{seconds * factor:.3g}'):,g} {unit}"


def times(ratio):
    return f"{float(f'{ratio:.3g}'):,g}×"


def with_rhat(facts):
    return f" (R-hat {facts['rhat']:.2f})" if facts.get("rhat") else ""


def analyses(results):
    for rule in RULES:
        cells = []
        for n, p in ANALYSES.values():
            work = f"analysis, {rule}"
            one, two = (results.seconds(work, n, who, p) for who in ("fastcomp", "two threads"))
            cells.append(f"{duration(one)} / {duration(two)}" if one == one else duration(one))
        yield rule, *cells


def kernels(results):
    for work, n, p in KERNELS:
        others = results.rivals(work, n, p)
        reference = others.pop("reference", None)
        rival = min(others, key=others.get, default=None)
        yield (
            work,
            f"{n:,}",
            str(p),
            duration(results.seconds(work, n, p=p)),
            times(reference) if reference else "",
            f"{times(others[rival])} ({rival})" if rival else "",
        )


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


def survival(results):
    fit = "survival, fit"
    for work, n, other in (
        (fit, 2000, "grf"),
        ("survival, analysis of 1 cause", 50_000, "uncensored"),
        ("survival, analysis of 2 causes", 50_000, "uncensored"),
    ):
        ours, theirs = (results.seconds(work, n, who, 10) for who in ("fastcomp", other))
        yield work, f"{n:,}", duration(ours), f"{duration(theirs)} ({other})"
    for n in (10**5, 10**6):
        yield fit, f"{n:,}", duration(results.seconds(fit, n, p=10)), ""


def page(results):
    cpu, packages = results.machine["cpu"], ", ".join(f"{x} {version(x)}" for x in PACKAGES)
    sizes = (f"{name} (n = {n:,}, p = {p})" for name, (n, p) in ANALYSES.items())
    return {
        "analyses": pages.table(("rule", *sizes), analyses(results)),
        "kernels": pages.table(
            ("work", "n", "p", "time", "against the reference", "against the fastest rival"),
            kernels(results),
        ),
        "survival-speed": pages.table(("work", "n", "time", "beside"), survival(results)),
        "scale": pages.table(
            ("rule", "n = 100,000", "n = 1,000,000", "growth", "peak memory"), scale(results)
        ),
        "machine": f"These times are from {cpu['count']} shared cores ({cpu['brand_raw']}, "
        f"{machine.instruction_set()}) under {results.machine['system']}, with Python "
        f"{results.machine['python_version']}, {packages}.",
    }


def write_times(results, path):
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(["work", "n", "p", "who", "seconds", "other figures"])
        for key, facts in results.facts.items():
            figures = {x: facts[x] for x in ("rhat", "ess", "acceptance", "memory") if facts.get(x)}
            figures |= {f"seconds in {x}": value for x, value in facts.get("steps", {}).items()}
            if "bytes" in facts:
                figures["billion bytes a second"] = facts["bytes"] / facts["seconds"] / 1e9
            others = "; ".join(f"{name} {value:.4g}" for name, value in figures.items())
            rows.writerow([*key, f"{facts['seconds']:.3g}", others])


def draw(results, path):
    rows = [
        (f"{work}, n = {n:,}, against {rival}", ratio)
        for work, n, p in KERNELS[::-1]
        for rival, ratio in sorted(
            results.rivals(work, n, p).items(), key=lambda item: (item[0] == "reference", item[1])
        )[:1]
    ]
    ax = Figure((9, 4.5), layout="constrained").subplots()
    bars = ax.barh(*zip(*rows, strict=True), color="#0072B2", log=True)
    ax.bar_label(bars, [times(ratio) for _, ratio in rows], padding=3)
    ax.set(xlim=(1, 4 * max(ratio for _, ratio in rows)), xlabel="times as fast, on one thread")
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
    for mark, content in page(results).items():
        pages.write(mark, content)
    write_times(results, pages.DOCS / "times.csv")
    draw(results, pages.DOCS / "speed.png")
    print(f"Wrote {pages.DOCS / 'benchmarks.md'}")


if __name__ == "__main__":
    main()

"""Time whole jobs in a fresh process, with this copy of fastcomp or with its first release."""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

COMMIT = "cff72be"
ROOT = Path(__file__).resolve().parents[2]
PRELUDE = """
import csv, json, time, warnings
import fastcomp as fc
warnings.simplefilter("ignore")
fc.CompositeRule().fit(*fc.study.patient_specific(100).data)  # so that no import is timed
def timed(job):
    began = time.perf_counter()
    return job(), time.perf_counter() - began
def rhc(path):
    rows = [row for row in csv.DictReader(open(path)) if row["dschdte"] not in ("", "NA")]
    names = "age", "sex", "aps1", "meanbp1", "pafi1", "crea1", "dnr1", "cat1"
    outcomes = [[float(r["t3d30"]), float(r["sadmdte"]) - float(r["dschdte"])] for r in rows]
    return {name: [r[name] for r in rows] for name in names}, [r["swang1"] for r in rows], outcomes
"""


@cache
def first_release_python():
    """Builds that commit once, unless FASTCOMP_FIRST_RELEASE names a Python that has it."""
    if given := os.environ.get("FASTCOMP_FIRST_RELEASE"):
        return given
    home = ROOT / ".benchmarks" / COMMIT
    if not (home / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        source = f"git+{ROOT.as_uri()}@{COMMIT}"
        subprocess.run([home / "bin" / "python", "-m", "pip", "install", "-q", source], check=True)
        (home / "installed").touch()
    return home / "bin" / "python"


def run(who, code):
    """`code` leaves its findings in `found`."""
    python = sys.executable if who == "fastcomp" else first_release_python()
    line = [python, "-c", f"{PRELUDE}\n{code}\nprint(json.dumps(found))"]
    return json.loads(subprocess.run(line, capture_output=True, check=True).stdout)

"""The real cohorts that the benchmarks use. They are not in this repository."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

FOLDER = Path(
    os.environ.get("FASTCOMP_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
)
TRIALS = "prostate_des", "actg175", "ist"
ACIC_COHORTS = range(1, 11)


class Trial(NamedTuple):
    X: np.ndarray  # complete, with indicators for levels
    arms: np.ndarray  # numbered from zero
    outcomes: np.ndarray  # higher is better
    weights: tuple[float, ...]
    learners: int  # how many patients a rule learns from
    splits: int


class Acic(NamedTuple):
    X: pd.DataFrame
    arms: np.ndarray
    outcome: np.ndarray
    effects: np.ndarray  # each patient's true one


def acic(number):
    """One of the ten ACIC 2016 cohorts that the package causallib carries."""
    package = Path(find_spec("causallib").origin).parent
    folder = package / "datasets" / "data" / "acic_challenge_2016"
    table = pd.read_csv(folder / f"zymu_{number}.csv")
    received = table.y1.where(table.z == 1, table.y0)
    columns = table.z, received, table.mu1 - table.mu0
    return Acic(pd.read_csv(folder / "x.csv"), *(column.to_numpy() for column in columns))


def read(name):
    if not (FOLDER / f"{name}.csv").exists() and "pytest" in sys.modules:
        sys.modules["pytest"].skip("set FASTCOMP_DATA to the folder of the real cohorts")
    return pd.read_csv(FOLDER / f"{name}.csv")


def span(table, first, last):
    return table.loc[:, first:last]


def rhc():
    """With the 50 baseline covariates that are nearly complete."""
    table = read("rhc")
    table = table[table.dschdte.notna()]
    outcomes = pd.DataFrame({"days_alive": table.t3d30, "stay": table.dschdte - table.sadmdte})
    later = "sadmdte", "dschdte", "dthdte", "lstctdte", "death", "dth30", "t3d30", "swang1"
    return (
        table.drop(columns=["X", "ptid", "cat2", "adld3p", "urin1", *later]),
        table.swang1,
        outcomes,
    )


def rhc_deaths():
    """The same patients, with death by day 30 in place of the days alive."""
    X, arms, outcomes = rhc()
    died = read("rhc").dth30[X.index] == "Yes"
    return X, arms, pd.DataFrame({"died": died, "stay": outcomes.stay})


def lindner():
    """The bill is in dollars, so that the two outcomes' units are far apart."""
    table = read("lindner")
    return span(table, "stent", "ves1proc"), table.abcix, table[["lifepres", "cardbill"]]


def nhefs():
    """Smokers who did or did not quit, from the package causaldata."""
    import causaldata

    table = causaldata.nhefs_complete.load_pandas().data
    habits = "smokeintensity", "smokeyrs", "exercise", "active"
    X = table[["sex", "race", "age", "education", "wt71", *habits]]
    outcomes = pd.DataFrame({"weight_gain": table.wt82_71, "died": table.death})
    return X, np.where(table.qsmk, "quit", "continued"), outcomes


def lalonde():
    """The trainees of a job-training experiment, with a survey's respondents as their controls."""
    import causaldata

    experiment = causaldata.nsw_mixtape.load_pandas().data
    survey = causaldata.cps_mixtape.load_pandas().data
    table = pd.concat([experiment.query("treat == 1"), survey], ignore_index=True)
    outcomes = pd.DataFrame({"earnings": table.re78, "employed": table.re78 > 0})
    return span(table, "age", "re75"), np.where(table.treat, "training", "none"), outcomes


def _trial(X, arms, outcomes, *protocol):
    numeric = X.select_dtypes("number").columns
    filled = X.fillna({name: X[name].median() if name in numeric else "unknown" for name in X})
    encoded = pd.get_dummies(filled, drop_first=True).to_numpy(float)
    return Trial(
        encoded, np.unique(arms, return_inverse=True)[1], np.column_stack(outcomes), *protocol
    )


def trial(name):
    table = read(name)
    if name == "prostate_des":
        X = span(table, "age", "bone_metastases").drop(columns=["activity", "ecg"])
        deaths = [-1.0 * table[f"{cause}_death_4y"] for cause in ("cancer", "cardiovascular")]
        return _trial(X, table.high_dose, deaths, (1, 1), 330, 40)
    if name == "actg175":
        outcomes = [1.0 * table.cd4_20w, -1.0 * table.off_treatment_96w]
        return _trial(span(table, "age", "symptomatic"), table.arm, outcomes, (1, 100), 1000, 40)
    table = table[table.pilot_phase == "no"]
    deficits = span(table, "face_deficit", "visuospatial").eq("yes")
    X = pd.concat([span(table, "age", "infarct_on_ct"), deficits], axis=1)
    events = [-1.0 * table.clot_14d, -1.0 * table.haemorrhage_14d]
    return _trial(X, table.heparin_dose, events, (1, 1), 9000, 12)

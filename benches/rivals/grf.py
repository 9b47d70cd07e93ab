"""Run grf's causal survival forest. It needs R with the package grf, as conda-forge's r-grf has."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np


def survival_forest(X, arms, time, event, horizon):
    """Return the seconds that the fit took, and each patient's out-of-bag effect on time alive."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "cohort.csv")
        np.savetxt(table, np.column_stack([time, event, arms, X]), delimiter=",")
        command = ["Rscript", Path(__file__).with_name("grf_survival.R"), table, str(horizon)]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    seconds, *effects = map(float, printed.split())
    return seconds, np.array(effects)

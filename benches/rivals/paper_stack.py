"""A running R process, so that neither its start nor its reading of the data is timed."""

import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest


@contextmanager
def r_job(name, **arrays):
    probe = ["Rscript", "-e", "library(mcmc); library(quantreg)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs R with mcmc and quantreg")
    with tempfile.TemporaryDirectory() as folder:
        for label, array in arrays.items():
            np.savetxt(Path(folder, label), array)
        command = ["Rscript", Path(__file__).with_suffix(".R"), name, folder]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as r:

            def run():
                print(file=r.stdin, flush=True)
                return np.array(r.stdout.readline().split(), dtype=float)

            yield run

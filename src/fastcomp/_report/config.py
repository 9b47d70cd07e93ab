"""How this copy of the package was built, and what it runs on."""

from __future__ import annotations

import platform

import numpy as np

from fastcomp._engine.interface import load_engine
from fastcomp._report.blocks import Table
from fastcomp._report.text import block_text
from fastcomp._runtime.threads import default_threads


def show_config() -> dict[str, str | int | bool]:
    """Print how this copy was built, and what it runs on.

    Returns
    -------
    dict
        The version, whether OpenMP is built in, the default number of threads, the instruction
        set, and the versions of Python and NumPy.

    Examples
    --------
    >>> config = fc.show_config()
    fastcomp
      version ...
    """
    load_engine("compiled")  # applies FASTCOMP_ISA
    from fastcomp._version import __version__
    from fastcomp.kernels._core import machine

    config: dict[str, str | int | bool] = {
        "version": __version__,
        "openmp": machine.OPENMP,
        "threads": default_threads() if machine.OPENMP else 1,
        "instruction_set": machine.instruction_set(),
        "python": platform.python_version(),
        "numpy": np.__version__,
    }
    labels = "version", "OpenMP", "threads", "instruction set", "Python", "NumPy"
    print(block_text(Table("fastcomp", (), list(zip(labels, config.values(), strict=True)))))
    return config

"""Run studies cell by cell, keeping each cell as it finishes."""

from __future__ import annotations

import json
import os
import warnings
import zlib
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastcomp._runtime.arguments import one_of, whole_number
from fastcomp._runtime.cautions import FastcompWarning
from fastcomp._runtime.files import write_json
from fastcomp._runtime.seeds import resolve_seed
from fastcomp._runtime.sharing import require_executor, run_shared
from fastcomp._runtime.tasks import default_progress, progress_bar
from fastcomp._version import __version__
from fastcomp.study._catalogue import GROUPS, STUDIES
from fastcomp.study._estimation import Figures
from fastcomp.study._report import Cell, StudyResults

if TYPE_CHECKING:
    from concurrent.futures import Executor

_REPLICATIONS_PER_TASK = 5


def replicate(study: str, cell: str, seed: int, numbers: range) -> list[Figures]:
    """A replication's random numbers depend on the seed, its cell and its number alone."""
    chosen, key = STUDIES[study], zlib.crc32(f"{study} {cell}".encode())
    sequences = (np.random.SeedSequence(seed, spawn_key=(key, number)) for number in numbers)
    with warnings.catch_warnings(), default_progress(False):
        warnings.simplefilter("ignore", FastcompWarning)
        return [chosen.replicate(np.random.default_rng(s), **chosen.cells[cell]) for s in sequences]


def _summarise(replications: list[Figures]) -> Cell:
    values: dict[str, dict[str, list[float]]] = {}
    for figures in replications:
        for method, quantities in figures.items():
            for name, value in quantities.items():
                if not np.isnan(value):
                    values.setdefault(method, {}).setdefault(name, []).append(float(value))
    return {
        method: {
            name: [float(np.mean(x)), float(np.std(x, ddof=len(x) > 1)), len(x)]
            for name, x in quantities.items()
        }
        for method, quantities in values.items()
    }


def _finished(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):  # a damaged cell is simply run again
        return None


def run(
    studies: str | Iterable[str] = "paper",
    *,
    replications: int = 500,
    random_state: Any = 0,
    folder: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> StudyResults:
    """Run simulation studies by name.

    Parameters
    ----------
    studies : str or list of str, default "paper"
        Studies, or groups of them. ``python -m fastcomp.study --help`` lists the names.
    replications : int, default 500
        The number of cohorts simulated in each cell.
    random_state : int or Generator, default 0
        The seed.
    folder : str or path, optional
        Where to keep finished cells, which a later run with the same settings reads back.
    executor : concurrent.futures.Executor, optional
        Runs the replications elsewhere. It never changes the results.
    progress : bool, optional
        Whether to show a progress bar. By default one shows on a terminal or in a notebook.

    Returns
    -------
    StudyResults
        The tables, beside the paper's figures where it has any.

    Examples
    --------
    >>> results = fc.study.run("variable-accuracy", replications=2)
    >>> results.to_frame()["study"].unique().tolist()
    ['variable-accuracy']
    """
    require_executor(executor)
    wanted = [studies] if isinstance(studies, str) else list(studies)
    wanted = [one_of("A study", name, [*STUDIES, *GROUPS]) for name in wanted]
    names = dict.fromkeys(study for name in wanted for study in GROUPS.get(name, [name]))
    count, seed = whole_number("replications", replications, 2), resolve_seed(random_state)
    cells: dict[tuple[str, str], Any] = {
        (s, cell): None for s in names for cell in STUDIES[s].cells
    }
    paths = {}
    if folder is not None:
        home = Path(
            folder, f"version={__version__} replications={count} seed={seed}".replace(" ", "_")
        ).expanduser()
        home.mkdir(parents=True, exist_ok=True)
        paths = {key: home / f"{' '.join(key).replace(' ', '_')}.json" for key in cells}
        cells = {key: _finished(path) for key, path in paths.items()}
    pending = [key for key, cell in cells.items() if cell is None]
    shares = [
        range(count)[i : i + _REPLICATIONS_PER_TASK]
        for i in range(0, count, _REPLICATIONS_PER_TASK)
    ]
    with progress_bar(count * len(pending), "replications", progress) as advance:
        for key in pending:
            found: list[Figures] = []
            with closing(
                run_shared(executor, replicate, [(*key, seed, s) for s in shares])
            ) as parts:
                for part in parts:
                    found += part
                    advance(len(part))
            cells[key] = _summarise(found)
            if paths:
                write_json(cells[key], paths[key])
    return StudyResults(count, cells)

"""Replicate a small simulation study, and tabulate its means."""

import itertools
import pkgutil
import warnings
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import pages

import fastcomp as fc

FEWEST = 20  # cohorts that gave a figure; the mean of fewer is left blank


class Study(NamedTuple):
    replicate: object  # from a stream and a design, to figures by name; NaN is no figure
    designs: tuple
    replications: int
    constant: str | None = None  # the path of one to vary
    values: tuple = (None,)

    def figures(self, design, value, number):
        patched = mock.patch(self.constant, value) if self.constant else nullcontext()
        with patched, warnings.catch_warnings(action="ignore", category=fc.FastcompWarning):
            return self.replicate(np.random.default_rng(number), design)

    def markdown(self, name, executor):
        in_use = pkgutil.resolve_name(self.constant) if self.constant else None
        labels, means, errors = [], [], {}
        for design, value in itertools.product(self.designs, self.values):
            job = partial(self.figures, design, value)
            results = list(executor.map(job, range(self.replications), chunksize=5))
            labels.append([", ".join(map(str, design)) if isinstance(design, tuple) else design])
            if self.constant:
                labels[-1].append(f"**{value}**" if value == in_use else value)
            means.append({})
            for figure in dict.fromkeys(itertools.chain(*results)):
                values = np.array([result.get(figure, np.nan) for result in results], dtype=float)
                values = values[~np.isnan(values)]
                errors.setdefault(figure, 0)
                if len(values) >= FEWEST:
                    means[-1][figure] = f"{values.mean():z.3f}"
                    errors[figure] = max(errors[figure], values.std(ddof=1) / np.sqrt(len(values)))
        rows = [
            [*x, *(own.get(k, "") for k in errors)] for x, own in zip(labels, means, strict=True)
        ]
        headers = ["design", "setting"] if self.constant else ["design"]
        largest = [f"{error:.3f}" for error in errors.values()]
        rows.append(["standard error", *[""] * (len(headers) - 1), *largest])
        caption = f"Study `{name}`, with {self.replications} replications."
        return f"{caption}\n\n{pages.table([*headers, *errors], rows)}"

"""A rule's settings, checked once and frozen when it is fitted."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._backends import BACKENDS
from fastcomp._threads import count_threads

# Each purpose has its own streams, so that one seed given twice does not repeat its numbers.
PURPOSES = ("chains", "outcome models", "bootstrap", "test", "folds")


def one_of(name: str, value: Any, choices: Iterable[str], hint: str = "") -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}{hint}, not {value!r}.")
    return value


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def number_between(name: str, value: Any, low: float, high: float) -> float:
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number above {low} and below {high}, not {value!r}.")
    return float(value)


def resolve_seed(random_state: Any) -> int:
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.SeedSequence):
        return int(random_state.generate_state(1, np.uint64)[0])
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8))
    return whole_number("random_state", random_state, 0)


def streams(seed: int, purpose: str, count: int, first: int = 0) -> list[np.random.Generator]:
    """Children `first` onwards of the seed's sequence for this purpose."""
    key = (PURPOSES.index(purpose),)
    parent = np.random.SeedSequence(seed, spawn_key=key, n_children_spawned=first)
    return [np.random.Generator(np.random.PCG64(child)) for child in parent.spawn(count)]


def _column_list(name: str, value: Any) -> tuple[Any, ...]:
    if not isinstance(value, Iterable) or isinstance(value, Mapping):
        raise ValueError(f"{name} must be a list of column names or positions, not {value!r}.")
    return tuple(item.item() if isinstance(item, np.generic) else item for item in value)


def _covariate_choice(name: str, value: Any) -> str | tuple[Any, ...]:
    if isinstance(value, str):
        return one_of(name, value, ("covariates", "constant"), " or a list of columns")
    return _column_list(name, value)


def _start(value: Any) -> tuple[float, ...]:
    start = np.ravel(value)
    if start.dtype.kind not in "iuf" or not (np.abs(start) < 1e100).all():
        raise ValueError(f"start must hold finite numbers, not {value!r}.")
    return tuple(start.astype(float).tolist())


@dataclass(frozen=True)
class Options:
    utility: str | tuple[Any, ...]
    accuracy: str | tuple[Any, ...]
    lower_is_better: tuple[Any, ...]
    method: str
    grid: int | None
    chain_length: int
    n_chains: int | None
    step_size: float | None
    start: tuple[float, ...] | None
    outcome_model: Any
    missing: str
    backend: str
    n_jobs: int | None
    random_state: int

    @classmethod
    def check(cls, given: dict[str, Any]) -> Options:
        def optional(name: str, convert: Any, *limits: Any) -> Any:
            return None if given[name] is None else convert(name, given[name], *limits)

        lower = () if given["lower_is_better"] is None else given["lower_is_better"]
        count_threads(given["n_jobs"])
        options = cls(
            _covariate_choice("utility", given["utility"]),
            _covariate_choice("accuracy", given["accuracy"]),
            _column_list("lower_is_better", [lower] if np.isscalar(lower) else lower),
            one_of("method", given["method"], ("posterior", "maximum")),
            optional("grid", whole_number, 2),
            whole_number("chain_length", given["chain_length"], 1),
            optional("n_chains", whole_number, 1),
            optional("step_size", number_between, 0, 1e100),
            None if given["start"] is None else _start(given["start"]),
            copy.deepcopy(given["outcome_model"]),
            one_of("missing", given["missing"], ("raise", "drop")),
            one_of("backend", given["backend"], BACKENDS),
            None if given["n_jobs"] is None else int(given["n_jobs"]),
            resolve_seed(given["random_state"]),
        )
        if options.step_size is not None and options.method != "maximum":
            raise ValueError(
                'step_size runs the paper\'s Algorithm 2, so it needs method="maximum". '
                "The posterior's chains tune themselves."
            )
        if options.grid is not None:
            if options.utility not in ("constant", ()):
                raise ValueError('A grid holds constant weights, so it needs utility="constant".')
            if options.step_size is not None or options.start is not None:
                raise ValueError("step_size and start are for chains. Drop them, or drop grid.")
        return options

    @property
    def threads(self) -> int:
        return count_threads(self.n_jobs)

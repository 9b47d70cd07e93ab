"""Random streams that depend on the seed, the purpose and their number alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastcomp._runtime.arguments import is_whole, whole_number

# Each purpose has its own streams, so that one seed given twice does not repeat its numbers.
PURPOSES = (
    "chains",
    "outcome models",
    "bootstrap",
    "test",
    "folds",
    "joint",
    "pool",
    "instruments",
    "means",
    "limit",
    "pilot",
    "residuals",
    "augmentation",
)


def resolve_seed(random_state: Any) -> int:
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.SeedSequence):
        return int(random_state.generate_state(1, np.uint64)[0])
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8))
    return whole_number("random_state", random_state, 0)


def generator(random_state: Any) -> np.random.Generator:
    """Return NumPy's generator for a simulation's seed, which R gives as a float."""
    return np.random.default_rng(int(random_state) if is_whole(random_state) else random_state)


def streams(seed: int, purpose: str, count: int, first: int = 0) -> list[np.random.Generator]:
    """Children `first` onwards of the seed's sequence for this purpose."""
    key = (PURPOSES.index(purpose),)
    parent = np.random.SeedSequence(seed, spawn_key=key, n_children_spawned=first)
    return [np.random.Generator(np.random.PCG64(child)) for child in parent.spawn(count)]

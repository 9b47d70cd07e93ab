"""Bring a stored rule up to the current format, one version at a time."""

from __future__ import annotations

from typing import Any

Record = dict[str, Any]


def _pick(record: Record, *names: str) -> Record:
    return {name: record[name] for name in names}


def _separate_the_choice_model(rule: Record) -> Record:
    model = rule["model"]
    return {
        **_pick(rule, "record", "schema", "findings"),
        "settings": rule["options"] | {"record": "threshold settings"},
        "policy": {
            "record": "policy",
            **_pick(model, "outcomes", "scales", "utility_basis", "samples", "constant_weights"),
        },
        "choice": {
            "record": "threshold choice",
            **_pick(model, "accuracy_basis", "beta"),
            **_pick(rule, "loglik", "weight_interval", "acceptance", "rhat", "ess"),
        },
        "training": {
            "record": "training",
            **_pick(rule, "n", "n_dropped", "moments", "weights", "accuracy"),
            "recommended": [rule["n"] - rule["n_treat"], rule["n_treat"]],
        },
    }


_STEPS = (_separate_the_choice_model,)  # the first takes version 1 to version 2
VERSION = 1 + len(_STEPS)


def require_readable(version: int, source: object) -> None:
    if version > VERSION:
        raise ValueError(
            f"{source} has format version {version}, which is newer than this fastcomp reads "
            f"({VERSION}). Upgrade fastcomp."
        )


def migrate(rule: Record, version: int) -> Record:
    for step in _STEPS[version - 1 :]:
        rule = step(rule)
    return rule

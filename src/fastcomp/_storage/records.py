"""A fitted rule as plain lists and dictionaries, which name no module."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from decimal import Decimal
from typing import Any

import numpy as np

from fastcomp._choice.fitted import FittedRule, Training
from fastcomp._choice.models import CHOICE_MODELS
from fastcomp._data.cohort import Schema
from fastcomp._data.contraindications import Contraindications
from fastcomp._data.encoding import Encoder
from fastcomp._data.fingerprint import Fingerprint
from fastcomp._data.follow_up import Endpoint
from fastcomp._data.ranges import Range
from fastcomp._nuisance.outcomes.basis import Basis
from fastcomp._nuisance.outcomes.hazards.model import HazardOutcomes
from fastcomp._nuisance.outcomes.interface import OutcomeModel
from fastcomp._nuisance.outcomes.kinds import KINDS
from fastcomp._nuisance.outcomes.missing import RecordedOutcomes
from fastcomp._nuisance.outcomes.models import OutcomeModels
from fastcomp._policy.limit import Bound, Limit
from fastcomp._policy.policy import Policy
from fastcomp._policy.tree.records import Branch, FittedTree, Leaf, Origin, Question
from fastcomp._runtime.cautions import Finding

_OUTCOME_MODELS: list[type[OutcomeModel]] = [*KINDS, HazardOutcomes, RecordedOutcomes]
# The fields of these records are the format. Changing one needs a migration.
_RECORDS: dict[str, type] = {
    "rule": FittedRule,
    "schema": Schema,
    "encoder": Encoder,
    "range": Range,
    "endpoint": Endpoint,
    "contraindications": Contraindications,
    "limit": Limit,
    "bound": Bound,
    "policy": Policy,
    "outcomes": OutcomeModels,
    "basis": Basis,
    "training": Training,
    "fingerprint": Fingerprint,
    "finding": Finding,
    "tree": FittedTree,
    "origin": Origin,
    "branch": Branch,
    "leaf": Leaf,
    "question": Question,
    **{kind.name: kind for kind in _OUTCOME_MODELS},
    **{name: record for kind in _OUTCOME_MODELS for name, record in kind.records.items()},
    **{f"{name} choice": model for name, model in CHOICE_MODELS.items()},
    **{f"{name} settings": model.settings_type for name, model in CHOICE_MODELS.items()},
}
_NAMES = {record: name for name, record in _RECORDS.items()}


def encode(value: Any) -> Any:
    """A user's own model is wrapped as it is, which only a pickle can hold."""
    if type(value) in _NAMES:
        content = {field.name: encode(getattr(value, field.name)) for field in fields(value)}
        return {"record": _NAMES[type(value)], **content}
    if type(value) is np.ndarray:
        return {"record": "array", "shape": list(value.shape), "values": value.ravel().tolist()}
    if type(value) is tuple:
        return [encode(item) for item in value]
    if type(value) is list:
        return {"record": "list", "items": encode(tuple(value))}
    if isinstance(value, Mapping):
        return {"record": "dict", "items": encode(tuple(value.items()))}
    if isinstance(value, np.generic):
        return encode(value.item())
    if type(value) is bytes:
        return {"record": "bytes", "hex": value.hex()}
    if type(value) is Decimal:
        return {"record": "decimal", "text": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    return {"record": "object", "value": value}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if value["record"] == "array":
        return np.array(value["values"], dtype=np.float64).reshape(value["shape"])
    if value["record"] in ("list", "dict"):
        return (list if value["record"] == "list" else dict)(decode(value["items"]))
    if value["record"] == "bytes":
        return bytes.fromhex(value["hex"])
    if value["record"] == "decimal":
        return Decimal(value["text"])
    if value["record"] == "object":
        return value["value"]
    content = {name: decode(item) for name, item in value.items() if name != "record"}
    return _RECORDS[value["record"]](**content)

"""The saved form of a fitted rule: one JSON document, described in docs/interface.md."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from fastcomp._basis import Basis
from fastcomp._cohort import Schema
from fastcomp._encoding import Encoder
from fastcomp._findings import Finding
from fastcomp._fitted import Fitted
from fastcomp._model import Model
from fastcomp._options import Options
from fastcomp._outcome_models import LinearOutcomes

FORMAT = "fastcomp rule"
VERSION = 1

# The fields of these records are the format. Changing one needs a new VERSION and a migration.
_RECORDS: dict[str, type] = {
    "rule": Fitted,
    "options": Options,
    "schema": Schema,
    "encoder": Encoder,
    "model": Model,
    "least squares": LinearOutcomes,
    "basis": Basis,
    "finding": Finding,
}
_NAMES = {record: name for name, record in _RECORDS.items()}


def _encode(value: Any) -> Any:
    if type(value) in _NAMES:
        content = {field.name: _encode(getattr(value, field.name)) for field in fields(value)}
        return {"record": _NAMES[type(value)], **content}
    if isinstance(value, np.ndarray):
        return {"record": "array", "shape": list(value.shape), "values": value.ravel().tolist()}
    if isinstance(value, tuple):
        return [_encode(item) for item in value]
    return value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if value["record"] == "array":
        return np.array(value["values"], dtype=np.float64).reshape(value["shape"])
    content = {name: _decode(item) for name, item in value.items() if name != "record"}
    return _RECORDS[value["record"]](**content)


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    if fitted.options.outcome_model is not None:
        raise ValueError(
            "A rule with a custom outcome_model cannot be saved, because the format holds no "
            "code. Refit with outcome_model=None, or pickle the rule."
        )
    content = _encode(fitted)
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content), "rule": content}
    write_json(document, path)


def write_json(document: Any, path: str | os.PathLike[str]) -> None:
    """Atomically: a failure leaves what was there."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("x", encoding="utf-8") as file:
            json.dump(document, file, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Fitted:
    damaged = ValueError(
        f"{path} is truncated, damaged or not a saved fastcomp rule. Restore it, or save again."
    )
    try:
        document = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise damaged from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise damaged
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this fastcomp reads "
            f"({VERSION}). Upgrade fastcomp."
        )
    if version != VERSION or document.get("sha256") != _checksum(document.get("rule")):
        raise damaged
    return _decode(document["rule"])

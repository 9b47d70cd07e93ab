"""The saved form of a fitted rule or tree: one JSON document, described in docs/interface.md."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from fastcomp._choice.fitted import FittedRule
from fastcomp._policy.tree.records import FittedTree
from fastcomp._runtime.files import write_json
from fastcomp._storage.migrations import VERSION, migrate, require_readable
from fastcomp._storage.records import decode, encode

FORMAT = "fastcomp rule"


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(fitted: FittedRule | FittedTree, path: str | os.PathLike[str]) -> None:
    content = encode(fitted)
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content), "rule": content}
    write_json(document, path)


def read(path: str | os.PathLike[str]) -> FittedRule | FittedTree:
    damaged = ValueError(
        f"{path} is truncated, damaged or not a saved fastcomp rule. Restore it, or save again."
    )
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except ValueError as error:
        raise damaged from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise damaged
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise damaged
    require_readable(version, path)
    if document.get("sha256") != _checksum(document.get("rule")):
        raise damaged
    return decode(migrate(document["rule"], version))

"""The pickled state of a rule: its settings as the user gave them, and the saved record."""

from __future__ import annotations

from typing import Any

from fastcomp._choice.fitted import FittedRule
from fastcomp._policy.tree.records import FittedTree
from fastcomp._storage.first_pickles import versioned_state
from fastcomp._storage.migrations import VERSION, migrate, migrate_attributes, require_readable
from fastcomp._storage.records import decode, encode


def pack(attributes: dict[str, Any], fitted: FittedRule | FittedTree | None) -> dict[str, Any]:
    return {"fastcomp version": VERSION, "attributes": attributes, "rule": encode(fitted)}


def unpack(state: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    if "fastcomp version" not in state:
        state = versioned_state(state)
    version, rule = state["fastcomp version"], state["rule"]
    require_readable(version, "This pickle")
    return migrate_attributes(state["attributes"], version), rule and decode(migrate(rule, version))

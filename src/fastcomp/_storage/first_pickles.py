"""Pickles of format 1, which name private classes that no longer exist.

Importing this module puts stand-ins where those classes were. A pickled rule names its public
class first, so this happens before they are looked for.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

from fastcomp._runtime.cautions import Finding
from fastcomp._storage.records import encode

_CLASSES = {
    "_fitted.Fitted": "rule",
    "_options.Options": "options",
    "_cohort.Schema": "schema",
    "_encoding.Encoder": "encoder",
    "_model.Model": "model",
    "_basis.Basis": "basis",
    "_outcome_models.LinearOutcomes": "least squares",
    "_outcome_models.CustomOutcomes": "custom outcomes",
    "_outcome_models._Regression": "arm model",
}
# These are derived from the fitted state again.
_DERIVED = {
    "_state", "weights_", "accuracy_", "theta_", "beta_", "loglik_", "theta_names_", "beta_names_",
    "arms_", "outcome_names_", "weight_interval_", "n_patients_", "n_dropped_", "acceptance_",
    "rhat_", "ess_", "findings_",
}  # fmt: skip


class _StandIn:
    _record: str


def _install(path: str, value: type) -> None:
    module, _, name = f"fastcomp.{path}".rpartition(".")
    setattr(sys.modules.setdefault(module, ModuleType(module)), name, value)


for _path, _record in _CLASSES.items():
    _install(_path, type(_record, (_StandIn,), {"_record": _record}))
_install("_findings.Finding", Finding)


def _as_record(value: Any, name: str = "") -> Any:
    if isinstance(value, _StandIn):
        return {"record": value._record, **{k: _as_record(v, k) for k, v in vars(value).items()}}
    if name == "fits":
        return [fits and [_as_record(fit) for fit in fits] for fits in value]
    return encode(value)


def versioned_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """The state that format 1 would have had, from a rule's bare attributes."""
    return {
        "fastcomp version": 1,
        "attributes": {name: each for name, each in attributes.items() if name not in _DERIVED},
        "rule": _as_record(attributes.get("_state")),
    }

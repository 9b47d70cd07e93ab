"""Bring a stored rule up to the current format, one version at a time."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastcomp._engine.weights import user_weights
from fastcomp._runtime.arrays import softmax
from fastcomp._runtime.cautions import Finding
from fastcomp._storage.records import decode, encode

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


def _last_axis(array: Record, columns: list[int]) -> Record:
    values = np.reshape(array["values"], array["shape"])[..., columns]
    return array | {"shape": list(values.shape), "values": values.ravel().tolist()}


def _one_part_for_each_kind_of_outcome_model(rule: Record) -> Record:
    """The user's models used to hold a least-squares fit of every outcome, theirs included."""
    old, names = rule["policy"]["outcomes"], rule["schema"]["outcomes"]
    custom = [k for k, fits in enumerate(old.get("fits", ())) if fits]
    plain = [k for k in range(len(names)) if k not in custom]
    parts = []
    if plain:
        linear = old.get("linear", old)
        parts.append(linear | {"coefficients": _last_axis(linear["coefficients"], plain)})
    if custom:
        own = {"fits": [old["fits"][k] for k in custom], "names": [names[k] for k in custom]}
        parts.append(
            {"record": old["record"], "factors": _last_axis(old["factors"], custom), **own}
        )
    outcomes = {"record": "outcomes", "parts": parts, "columns": [c for c in (plain, custom) if c]}
    return rule | {"policy": rule["policy"] | {"outcomes": outcomes}}


def _new_defaults(rule: Record) -> Record:
    """The new fields' defaults say: no curves, sorted arms, a choice model worth printing, no
    known ranges or orders of levels, no contraindications or limit, and a tree whose gaps go with
    the value that fills them."""
    return rule


def _name_least_squares(outcome_model: Any) -> Any:
    """Return the setting with "linear" for the None that once meant it."""
    if outcome_model is None:
        return "linear"
    if isinstance(outcome_model, list | tuple):
        return type(outcome_model)(map(_name_least_squares, outcome_model))
    if isinstance(outcome_model, Mapping):
        return {key: _name_least_squares(each) for key, each in outcome_model.items()}
    return outcome_model


def _without_selected_pvalues(part: Record) -> Record:
    """Where a curve told two arms apart, the p-value was never shown, for it ignored that curve."""
    if not part.get("terms"):
        return part
    effects = [list(of_outcome) for of_outcome in part["effects"]]
    for term in part["terms"]:
        own = effects[term["outcome"]]
        for arm, effect in enumerate(own, start=1):
            if (0 in term["arms"]) != (arm in term["arms"]):
                own[arm - 1] = effect | {"pvalue": None}
    return part | {"effects": effects}


def _with_coded_cautions(tree: Record) -> Record:
    """A tree's source starts with its rule's weights, and its last caution listed the rule's."""
    inherited = [text for text in tree["cautions"] if text.startswith("The tree inherits")]
    origin = {
        "record": "origin",
        "weights": tree["source"][: len(tree["schema"]["outcomes"])],
        "missing": "fill" if tree["schema"]["encoder"]["fills"] else "raise",
        "codes": re.findall(r"'(\w+)'", " ".join(inherited)),
        "fingerprint": None,
    }
    cautions = [
        Finding("unlike_the_fit" if text.startswith("The limit") else "dropped_rows", text)
        for text in tree["cautions"]
        if text not in inherited
    ]
    return tree | {"origin": origin, "cautions": encode(tuple(cautions))}


def _average_patient(rule: Record) -> Record:
    """Format 1 kept no quartiles of the weights, so a patient with average covariates stands in."""
    policy = decode(rule["policy"])
    basis = policy.utility_basis
    n_features = len(decode(rule["schema"]).encoder.sources)
    means = decode(rule["training"]["moments"])[: 2 * n_features : 2]
    patient = np.append(1, (means[list(basis.columns)] - basis.centre) @ basis.transform)
    log_odds = np.pad(policy.samples @ patient, ((0, 0), (0, 1)))
    weights = softmax(log_odds.T).mean(axis=1)[None]
    quartiles = np.repeat([weights, user_weights(weights, policy.scales)], 3, axis=1)
    return {"weight_quartiles": encode(quartiles), "typical": "a patient with average covariates"}


def _with_whole_training(rule: Record) -> Record:
    """Fill in what format 1 lacked, which stayed missing when a later release saved it again."""
    training, choice = rule["training"] | {"checked": False}, rule["choice"]
    if training.get("received") is None:
        second_arm = training["moments"]["values"][-2]
        training["received"] = encode(np.array([1 - second_arm, second_arm]))
        choice = choice | {"steps": rule["settings"]["chain_length"]}
        if not decode(rule["policy"]).constant:
            training |= _average_patient(rule)
    return rule | {"training": training, "choice": choice}


def _flexible_by_default(rule: Record) -> Record:
    if rule["record"] == "tree":
        return _with_coded_cautions(rule)
    rule = _with_whole_training(rule)
    model = encode(_name_least_squares(decode(rule["settings"]["outcome_model"])))
    outcomes = rule["policy"]["outcomes"]
    parts = [_without_selected_pvalues(part) for part in outcomes["parts"]]
    return rule | {
        "settings": rule["settings"] | {"outcome_model": model},
        "policy": rule["policy"] | {"outcomes": outcomes | {"parts": parts}},
    }


# The first takes version 1 to version 2.
_STEPS = (
    _separate_the_choice_model,
    _one_part_for_each_kind_of_outcome_model,
    _new_defaults,
    _flexible_by_default,
)
VERSION = 1 + len(_STEPS)


def require_readable(version: int, source: object) -> None:
    if version > VERSION:
        raise ValueError(
            f"{source} has format version {version}, which is newer than this fastcomp reads "
            f"({VERSION}). Upgrade fastcomp."
        )


def migrate_attributes(attributes: dict[str, Any], version: int) -> dict[str, Any]:
    """Return a pickled estimator's own settings, which a new fit would use."""
    if version > _STEPS.index(_flexible_by_default) + 1 or "outcome_model" not in attributes:
        return attributes
    return attributes | {"outcome_model": _name_least_squares(attributes["outcome_model"])}


def migrate(rule: Record, version: int) -> Record:
    for step in _STEPS[version - 1 :]:
        rule = step(rule)
    return rule

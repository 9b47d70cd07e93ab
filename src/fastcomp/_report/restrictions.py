"""What a rule's summary says of its limit and its contraindications."""

from __future__ import annotations

import numpy as np

from fastcomp._choice.fitted import FittedRule
from fastcomp._data.small_cells import count_text
from fastcomp._policy.limit import Bound
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import readable


def limit_sentences(fitted: FittedRule) -> str:
    """Return what the rule's limit is, and whether it binds. Without one it is empty."""
    training = fitted.training
    bound = training.bound
    if bound is None or training.limited_mean is None:
        return ""
    mean = readable(training.limited_mean, bound.figures)
    text = f"The limit is {bound.text(fitted.schema)}"
    if not fitted.policy.constant_weights[bound.outcome]:
        return (
            f"{text}. It does not bind: the best rule without the limit has a fitted mean of "
            f"{mean}, so the limit implies no exchange rate."
        )
    text += f", and the rule's fitted mean is {mean}."
    if training.n_tied > 1:
        text += (
            f" At the limit, {training.n_tied:,} patients tie. A rule cannot choose among them, so "
            "they all get the arm that stays inside it."
        )
    return text


def unmet_sentence(weights: Floats, bound: Bound) -> str:
    """Return how often no rule could meet the limit, from the draws' weights (draws, K)."""
    count = np.count_nonzero(weights[:, bound.outcome] == 1)
    if not count:
        return ""
    return f"In {count:,} of the {len(weights):,} draws, no rule could meet the limit."


def contraindication_sentences(fitted: FittedRule) -> str:
    """Return when each arm is barred, and for how many patients. It may be empty."""
    barred = fitted.schema.contraindications
    if barred is None:
        return ""
    counts = zip(fitted.schema.arms, fitted.training.n_barred, strict=True)
    return " ".join(
        f"It never gives {label!r} if {barred.condition(arm)}, as for {count_text(count)} of these "
        "patients."
        for arm, (label, count) in enumerate(counts)
        if barred.names[arm]
    )

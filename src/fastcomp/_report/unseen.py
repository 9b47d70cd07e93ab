"""What a summary says of outcomes that are censored or missing."""

from __future__ import annotations

from collections.abc import Iterator

from fastcomp._data.cohort import Schema
from fastcomp._report.blocks import Block, Table
from fastcomp._runtime.arrays import Floats

_CENSORING = (
    "The figures assume that being censored, or entering late, says nothing more about a patient's "
    "outcome, given their arm and covariates."
)
_MISSING = (
    "A patient who lacks an outcome still counts for the others. The figures assume that it is "
    "missing at random, given the arm, the covariates, and the other outcomes that most such "
    "patients have."
)
_UNTESTABLE = "The data cannot test that."
_DOUBLY_ROBUST = "Who was seen was modelled in each fold, and the scores allow for it."


def _percent(share: float) -> str:
    return "under 0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def unseen_blocks(
    schema: Schema, shares: Floats | None, doubly_robust: bool = False
) -> Iterator[Block]:
    """Yield each arm's shares (K, arms) and the assumptions, if any outcome has need of them."""
    if shares is None:
        return
    rows = []
    for k, name in enumerate(schema.outcomes):
        if endpoint := schema.endpoint(k):
            rows.append([f"{name}: {endpoint.text}", "censored", *map(_percent, shares[k])])
        elif shares[k].any():
            rows.append([name, "missing", *map(_percent, shares[k])])
    if not rows:
        return
    title = "Each arm's share whose outcome is missing, or censored before the horizon"
    yield Table(title, ["outcome", "", *map(str, schema.arms)], rows)
    kinds = {row[1] for row in rows}
    sentences = [_CENSORING] * ("censored" in kinds) + [_MISSING] * ("missing" in kinds)
    yield " ".join([*sentences, _UNTESTABLE, *[_DOUBLY_ROBUST] * doubly_robust])

"""A rule for the bedside: a shallow tree that keeps most of a fitted rule's gain."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._checks.withholding import without_weights
from fastcomp._choice.fitted import FittedRule
from fastcomp._data.encoding import locate
from fastcomp._data.patients import read_for_tree, read_patients
from fastcomp._engine.tree_records import MAX_DEPTH
from fastcomp._estimator import Rule, fitted_state
from fastcomp._policy.tree.growing import Grower
from fastcomp._policy.tree.records import FittedTree, Origin
from fastcomp._policy.tree.within_limit import bound_for, grow_within
from fastcomp._report.blocks import Document, Table
from fastcomp._report.result import Result
from fastcomp._report.tree import describe_tree, leaf_table, tree_findings
from fastcomp._runtime.arguments import as_list, column_list, whole_number
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.cautions import Finding, merged, warn
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._storage import files, pickles


@dataclass(repr=False, eq=False)
class Tree(Result):
    """The result of `simplify`: a few questions that lead to an arm. It holds no patient rows.

    Print it to read it. Its `to_frame` has a row for each leaf, with the condition, the arm, the
    patients' number and share, and their expected outcomes.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(1000).data
    >>> tree = fc.simplify(fc.LogitRule().fit(*data), data[0], depth=2)
    >>> tree.predict(data[0]).shape
    (1000,)
    """

    __module__ = "fastcomp"  # so that a pickle names nothing private

    _fitted: FittedTree

    @property
    def gain_kept(self) -> float:
        """The share that it keeps of the full rule's expected gain over a random choice of arm."""
        return self._fitted.kept

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the tree asks about, and any that bar an arm."""
        return tuple(self._fitted.schema.encoder.names[j] for j in self._fitted.used)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Reasons to doubt it, with the codes of its rule's. Each has a `code` and a `message`."""
        return tuple(merged(tree_findings(self._fitted)))

    def predict(self, X: Any) -> np.ndarray:
        """Recommend an arm for each patient.

        Parameters
        ----------
        X : array or data frame
            One row for each patient. If the columns have names, only the tree's own are needed.

        Returns
        -------
        (n,) array
            The arms, in the labels that were fitted.
        """
        schema = self._fitted.schema
        recorded, patients = read_for_tree(X, schema.encoder, self._fitted.used)
        return schema.arm_labels(self._fitted.arms(recorded, patients))

    def _document(self) -> Document:
        return describe_tree(self._fitted)

    def _table(self) -> Table:
        return leaf_table(self._fitted)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tree for `fastcomp.load`. The file holds no code, and no patient's values.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, a file that was there is left as it was.
        """
        files.write(self._fitted, path)

    def __getstate__(self) -> dict[str, Any]:
        return pickles.pack({}, self._fitted)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._fitted = pickles.unpack(state)[1]


def tree_columns(columns: Any, names: Sequence[str]) -> list[int]:
    """Return the positions of the columns that a tree may ask about."""
    if columns is None:
        return list(range(len(names)))
    return locate(column_list("columns", as_list(columns)), names, "columns")


def leaf_size(min_leaf: int | None, patients: int) -> int | None:
    if min_leaf is None:
        return None
    return max(whole_number("min_leaf", min_leaf, 1, patients), SMALLEST_CELL)


class LimitNotKept(ValueError):
    """No tree of some depth keeps its rule's limit."""


def grow_for_rule(
    fitted: FittedRule, grower: Grower, depth: int, sources: list[int], dropped: str = ""
) -> Tree:
    """Return a rule's tree for the grower's patients. `dropped` says which rows were left out."""
    training = fitted.training
    target = training.bound and bound_for(grower, training.bound, training.limited_mean or 0.0)
    grown = grow_within(grower, depth, sources, target)
    cautions = [Finding("dropped_rows", dropped)] if dropped else []
    if bound := training.bound:
        mean = grown.mean_outcome(bound.outcome)
        kept = bound.is_kept_by(mean, fitted.schema, fitted.policy.scales[bound.outcome])
        grown = replace(grown, bound=bound, keeps_limit=kept)
        if target is bound and not kept:
            raise LimitNotKept(
                f"No tree of depth {depth} on these columns keeps the limit of "
                f"{bound.text(fitted.schema)} for these patients. The nearest has a fitted mean of "
                f"{mean:.6g}. Allow more depth or columns, or refit "
                "with a looser limit or with stated weights."
            )
        if target is not bound:
            message = (
                f"The limit was set for the rule's {training.n:,} patients, and these "
                f"{grown.patients:,} are unlike them. So the tree is held instead to the "
                "rule's own mean for these."
            )
            cautions.append(Finding("unlike_the_fit", message))
    codes = tuple(finding.code for finding in fitted.findings)
    weights = grower.predictions.user_weights[0] if fitted.withheld else fitted.utility_weights
    origin = Origin(
        weights=tuple(weights.tolist()),
        missing=fitted.settings.missing,
        codes=codes,
        fingerprint=training.fingerprint,
        withheld=fitted.withheld,
        stated=bool(fitted.settings.stated),
    )
    grown = replace(grown, cautions=tuple(cautions), source=fitted.signature, origin=origin)
    return Tree(grown.without_other_columns())


@serial_blas()
def simplify(
    rule: Rule,
    X: Any,
    depth: int = 2,
    columns: Any = None,
    sample_weight: Any = None,
    min_leaf: int | None = None,
) -> Tree:
    """Find the shallow tree that does best on a rule's fitted utilities.

    The search is exact over 32 bins of each column. A split that adds under 1% of the rule's gain
    is dropped, and thresholds are moved to round numbers where that costs next to nothing. If the
    rule fills gaps, a missing value goes to the side that it prefers, and the tree says which.
    The rule's contraindications are the tree's exceptions. If the rule has a limit, the tree keeps
    it too, on the fitted means. For a subgroup it is held to the rule's own mean there.

    Parameters
    ----------
    rule : CompositeRule or LogitRule
        A fitted rule.
    X : array or data frame
        The patients whom the tree is for, with the columns that the rule was fitted on.
    depth : {0, 1, 2, 3}, default 2
        The most questions that a patient is asked. `analyze` chooses it on held-out patients.
    columns : list of names or positions, optional
        The columns that it may ask about. The default is all. The others still adjust for
        confounding, through the rule.
    sample_weight : (n,) array, optional
        How much each patient counts.
    min_leaf : int, optional
        The fewest patients in a leaf. The default is 1% of them. Lower it to keep a small group
        that must be spared. A split then needs to add only as large a share of the gain. Whatever
        it is, a leaf has at least 10 patients, so that none can be singled out.

    Returns
    -------
    Tree
        Print it, or pass it to `evaluate` in `compare` to test it on held-out patients.

    Raises
    ------
    ValueError
        If the rule's weights are withheld, and some patient's best arm depends on them. Or if no
        such tree can keep its limit.

    Notes
    -----
    This is a policy tree, found by exhaustive search [1]_ [2]_. With the sample weights s and the
    rule's fitted utilities U, the tree d maximises ``sum_i s_i U(x_i, d(x_i))``. Those authors sum
    doubly robust scores instead. Fitted utilities are less noisy, but the tree is then only as
    right as the rule's outcome models, and `gain_kept` is measured by those same models.
    Missing values are tried on either side of each split [3]_. A search too large for that starts
    them beside the value that fills them. A gap or a level that none of the tree's patients has
    goes to the side that the rule would prefer for it.

    Every way of parting up to five levels is tried. More are tried one against the rest, and in
    order of benefit. A threshold moves to the roundest number nearby that costs under a quarter of
    a percent. A value on it goes the same way whether it is typed or stored in single precision.
    A lower `min_leaf` gives the tails of each number finer bins, and in `evaluate` it shrinks with
    each fold.

    References
    ----------
    .. [1] Zhou, Athey and Wager (2023). Offline multi-action policy learning: generalization and
       optimization. Operations Research 71.
    .. [2] Sverdrup, Kanodia, Zhou, Athey and Wager (2020). policytree: policy learning via doubly
       robust empirical welfare maximization over trees. Journal of Open Source Software 5(50).
    .. [3] Twala, Jones and Hand (2008). Good methods for coping with missing data in decision
       trees. Pattern Recognition Letters 29.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(2000).data
    >>> rule = fc.LogitRule(outcome_model="pooled").fit(*data)
    >>> tree = fc.simplify(rule, data[0], depth=2)
    >>> tree.columns, bool(tree.gain_kept > 0.8)
    (('x0', 'x1'), True)
    """
    fitted, depth = fitted_state(rule), whole_number("depth", depth, 0, MAX_DEPTH)
    encoder, settings = fitted.schema.encoder, replace(fitted.settings, n_jobs=rule.n_jobs)
    sources = tree_columns(columns, encoder.names)
    if sample_weight is None and fitted.training.sampling[0]:
        message = (
            "The rule was fitted with sample_weight, but these patients come without. They count "
            "equally unless you pass sample_weight too."
        )
        warn(Finding("unlike_the_fit", message))
    training = fitted.training
    patients = read_patients(
        X, sample_weight, encoder, settings.missing, training.n, training.n_dropped
    )
    if len(patients.X) < SMALLEST_CELL:
        raise ValueError(
            f"X has {len(patients.X)} patients, and a tree describes at least {SMALLEST_CELL}. "
            "Pass more, or use the rule's predict for these."
        )
    min_leaf = leaf_size(min_leaf, len(patients.X))
    predictions = fitted.policy.predict(fitted.designs(patients.X), settings)
    predictions = without_weights(predictions, fitted.withheld)
    grower = Grower(fitted.schema, predictions, patients.gaps, patients.weights, settings, min_leaf)
    return grow_for_rule(fitted, grower, depth, sources, patients.note)

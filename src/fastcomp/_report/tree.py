"""What a tree says about itself, in the user's own names, levels and units."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastcomp._data.encoding import Encoder
from fastcomp._data.small_cells import OTHER
from fastcomp._policy.tree.records import (
    Branch,
    FittedTree,
    Leaf,
    Path,
    Question,
    leaves,
    usual_leaf,
    worth_of_a_split,
)
from fastcomp._report.blocks import Block, Document, Lines, Table, caution_blocks
from fastcomp._runtime.arrays import without_noise
from fastcomp._runtime.cautions import Finding, figures_for, readable
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING

_MOST_FIGURES = 5  # of a leaf's outcomes, however little the arms differ
_OWN_WORDS = "missing", "recorded", "not", "or"


def _named(levels: list[Any]) -> list[str]:
    """In quotes, if they could be read as part of the sentence."""
    texts = map(str, levels)
    return [repr(x) if re.search(r"[\s,:()']", x) or x in _OWN_WORDS else x for x in texts]


def _exactly(number: float) -> str:
    text = f"{number:.15g}"
    return text if float(text) == number else repr(number)


def _level_condition(name: str, own: list[str], others: list[str]) -> str:
    if len(own) > max(2, len(others)) and (len(others) == 1 or "none" not in others):
        return f"{name} is {'not' if len(others) == 1 else 'none of'} {', '.join(others)}"
    return (
        f"{name} is {', '.join(own[:-1])} or {own[-1]}" if len(own) > 1 else f"{name} is {own[0]}"
    )


def condition(encoder: Encoder, question: Question, answer: bool) -> str:
    """Such as "age <= 70"."""
    name, source = question.column, encoder.names.index(question.column)
    if source in encoder.yes_no:
        return f"{name} is {'no' if answer else 'yes'}"
    if question.binary:
        return f"{name} is {not answer if encoder.kinds[source] == 'bool' else int(not answer)}"
    if question.threshold is not None:
        return f"{name} {'<=' if answer else '>'} {_exactly(question.threshold)}"
    if not question.levels:
        return f"{name} is {'recorded' if answer else 'missing'}"
    levels = [
        (rank, (encoder.levels[source] or ())[rank]) for rank in encoder.ranks_in_order(source)
    ]
    own, others = (
        _named([level for rank, level in levels if (rank in question.levels) == side])
        for side in (answer, not answer)
    )
    return _level_condition(name, own, others)


def takes_gaps(encoder: Encoder, question: Question, answer: bool, path: Path) -> bool:
    """Return whether a patient who lacks the value gives this answer, and those of the path."""
    steps = [*path, (question, answer)]
    return not question.is_about_gaps and all(
        asked.answer_if_missing(encoder) == given
        for asked, given in steps
        if asked.column == question.column
    )


def _branch(encoder: Encoder, question: Question, answer: bool, path: Path) -> str:
    text = condition(encoder, question, answer)
    return f"{text} (or is missing)" if takes_gaps(encoder, question, answer, path) else text


def _conditions(tree: FittedTree, path: Path) -> str:
    return " and ".join(_branch(tree.schema.encoder, *step, path) for step in path) or "everyone"


def _size(leaf: Leaf) -> str:
    barred = f", of whom {leaf.n_barred:,} are exceptions" if leaf.n_barred else ""
    return f"{leaf.patients:,} patients{barred}"


def _lines(tree: FittedTree, node: Branch, path: Path = ()) -> Iterator[str]:
    indent = "    " * len(path)
    for answer, child in ((True, node.yes), (False, node.no)):
        start = f"{indent}if {_branch(tree.schema.encoder, node.question, answer, path)}:"
        if isinstance(child, Leaf):
            yield f"{start} give {tree.schema.arms[child.arm]!r} ({_size(child)})"
        else:
            yield start
            yield from _lines(tree, child, (*path, (node.question, answer)))


def _exception(tree: FittedTree, arm: int) -> str:
    """Return when an arm is barred, and what takes its place. It is empty if that is never."""
    barred = tree.schema.contraindications
    if barred is None or not barred.names[arm]:
        return ""
    arms = tree.schema.arms
    others = []
    for other in tree.substitutes[arm]:
        if not set(barred.names[arm]) <= set(barred.names[other]):  # or it is barred too
            others.append(repr(arms[other]))
        if not barred.names[other]:
            break
    text = f"never give {arms[arm]!r} if {barred.condition(arm)}"
    return f"{text}; give {', or if that is barred '.join(others)} instead" if others else text


def exceptions(tree: FittedTree) -> list[str]:
    """Return a line for each arm that can be barred."""
    texts = (_exception(tree, arm) for arm in range(len(tree.schema.arms)))
    return [f"Exception: {text}." for text in texts if text]


def unnamed_levels(tree: FittedTree) -> list[str]:
    """Return a line for each column in which a level stands for those that were rare."""
    encoder = tree.schema.encoder
    lines = []
    for source in tree.used:
        rank, levels = encoder.pooled_rank(source), encoder.levels[source] or ()
        if rank is not None:
            named = ", ".join(_named([level for level in levels if level != OTHER]))
            (stand_in,) = _named([levels[rank]])
            lines.append(f"Any {encoder.names[source]} other than {named} counts as {stand_in}.")
    return lines


def limit_sentence(tree: FittedTree) -> str:
    """Return whether the tree keeps its rule's limit, or nothing if there is none."""
    if tree.bound is None:
        return ""
    mean = tree.mean_outcome(tree.bound.outcome)
    figures = figures_for([mean, tree.bound.value], tree.bound.figures)
    text = (
        f"It {'keeps' if tree.keeps_limit else 'does not keep'} the limit of "
        f"{tree.bound.text(tree.schema)}: its fitted mean for these patients is "
        f"{readable(mean, figures)}"
    )
    return f"{text}."


def leaf_table(tree: FittedTree) -> Table:
    own = "condition", "arm", "patients", "share"
    schema = tree.schema
    outcomes = [f"outcome {k}: {x}" if x in own else x for k, x in enumerate(schema.outcomes)]
    rows = [
        (
            _conditions(tree, path),
            schema.arms[leaf.arm],
            leaf.patients,
            leaf.share,
            *leaf.outcomes[leaf.arm].tolist(),
        )
        for path, leaf in leaves(tree.root)
    ]
    if not tree.substitutes:
        return Table("", (*own, *outcomes), rows)
    notes = (_exception(tree, leaf.arm) for _, leaf in leaves(tree.root))
    rows = [(*row, note) for row, note in zip(rows, notes, strict=True)]
    return Table("", (*own, *outcomes, "exception"), rows)


def outcomes_table(tree: FittedTree) -> Table:
    rows = []
    for number, (_, leaf) in enumerate(leaves(tree.root), 1):
        outcomes = without_noise(leaf.outcomes, np.abs(leaf.outcomes).max(axis=0))
        figures = [min(figures_for(own), _MOST_FIGURES) for own in outcomes.T]
        for arm in sorted(range(len(leaf.outcomes)), key=lambda arm: arm != leaf.arm):
            first = (str(number), f"{leaf.share:.0%}") if arm == leaf.arm else ("", "")
            name = f"{tree.schema.arms[arm]}{' (given)' if arm == leaf.arm else ''}"
            rows.append((*first, name, *map(readable, outcomes[arm].tolist(), figures)))
    title = "Expected outcomes in each leaf, from the top, under its own arm and under the others"
    if tree.substitutes:
        title += ". Patients for whom an arm is barred count with the arm that takes its place."
    return Table(title, ("leaf", "patients", "arm", *tree.schema.outcomes), rows)


def _few_gap_findings(tree: FittedTree) -> Iterator[Finding]:
    """Yield what `predict` would warn of, for those who follow the tree on paper."""
    encoder = tree.schema.encoder
    for source in tree.used if encoder.few_gaps else ():
        if count := encoder.few_gaps[source]:
            yield Finding(
                "unseen_value",
                f"Do not trust it where {encoder.names[source]!r} is missing, for that was so in "
                f"only {count} of the rule's patients.",
            )


def _inherited_findings(tree: FittedTree) -> list[Finding]:
    """Return the rule's cautions without their messages, which speak of other columns too."""
    codes = tree.origin.codes if tree.origin else ()
    return [Finding(code, "The tree's rule has this caution: see its summary.") for code in codes]


def tree_findings(tree: FittedTree) -> tuple[Finding, ...]:
    return (*_few_gap_findings(tree), *tree.cautions, *_inherited_findings(tree))


def drawing(tree: FittedTree) -> Lines:
    """Return all that is needed to apply the tree by hand."""
    if isinstance(tree.root, Leaf):
        lines = [f"Give everyone {tree.schema.arms[tree.root.arm]!r} ({_size(tree.root)})."]
    else:
        lines = list(_lines(tree, tree.root))
    return Lines(lines + unnamed_levels(tree) + exceptions(tree))


def describe_tree(tree: FittedTree) -> Document:
    arms, best = tree.schema.arms, int(tree.kept_by_arm.argmax())
    kept = (
        f"By the rule's own outcome models, this keeps {tree.kept:.0%} of the full rule's expected "
        "gain over a random choice of arm"
    )
    min_leaf = tree.min_leaf or usual_leaf(tree.patients)
    if isinstance(tree.root, Leaf):
        worth = f"{100 * worth_of_a_split(min_leaf, tree.patients):.2g}%"
        searched = f" No tree on the allowed columns adds as much as {worth} for each split."
        kept += f".{searched if tree.depth else ''}"
    else:
        to_all = f"everyone {arms[best]!r}"
        if tree.substitutes:
            to_all = f"{arms[best]!r} to all who may have it"
        kept += f". Giving {to_all} would keep {tree.kept_by_arm[best]:.0%}."
    lower = ", unless you lower min_leaf" if min_leaf > SMALLEST_CELL else ""
    if tree.depth and tree.kept < 1 - ACCUMULATED_ROUNDING:
        kept += (
            f" A small group can get another arm than the rule gives it. A leaf needs {min_leaf:,} "
            f"patients{lower}, and the depth goes to what gains most."
        )
    test = (
        "These are the model's expectations, and the gain may not be real. To see how the tree "
        "does on held-out patients, pass it to evaluate in compare. If it was made for only some "
        "of the patients, pass those as population too."
    )
    cautions = caution_blocks(tree_findings(tree), _inherited_findings(tree))
    parts: list[Block] = [drawing(tree), kept]
    if tree.bound:
        parts.append(limit_sentence(tree))
    return Document("Decision tree", [*parts, outcomes_table(tree), test, *cautions])

"""What a tree says about itself, in the user's own names, levels and units."""

from __future__ import annotations

from collections.abc import Iterator

from fastcomp._data.encoding import Encoder
from fastcomp._report.tables import Lines, Summary, Table, compose
from fastcomp._runtime.cautions import readable
from fastcomp._tree.records import Branch, FittedTree, Leaf, Path, Question, leaves


def _either(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} or {names[-1]}"


def condition(encoder: Encoder, question: Question, answer: bool) -> str:
    """Such as "age <= 70", and where the patients without a value go."""
    name, source = question.column, encoder.names.index(question.column)
    filled = encoder.fills[source] if source in encoder.flagged else None
    if question.threshold is not None:
        text = f"{name} {'<=' if answer else '>'} {question.threshold:.15g}"
        if question.only_values:
            value = question.only_values[not answer]
            text = (
                f"{name} is {bool(value) if encoder.kinds[source] == 'bool' else f'{value:.15g}'}"
            )
        gaps_here = filled is not None and (filled <= question.threshold) == answer
    elif question.levels:
        levels = list(enumerate(encoder.levels[source] or ()))
        own = [str(level) for rank, level in levels if (rank in question.levels) == answer]
        others = [str(level) for rank, level in levels if (rank in question.levels) != answer]
        text = (
            f"{name} is {_either(own)}"
            if len(own) <= max(2, len(others))
            else f"{name} is not {_either(others)}"
        )
        gaps_here = filled is not None and (filled in question.levels) == answer
    else:
        return f"{name} is {'recorded' if answer else 'missing'}"
    return f"{text} (or missing)" if gaps_here else text


def _conditions(tree: FittedTree, path: Path) -> str:
    return " and ".join(condition(tree.schema.encoder, *step) for step in path) or "everyone"


def _lines(tree: FittedTree, node: Branch, indent: str = "") -> Iterator[str]:
    for answer, child in ((True, node.yes), (False, node.no)):
        start = f"{indent}if {condition(tree.schema.encoder, node.question, answer)}:"
        if isinstance(child, Leaf):
            yield f"{start} give {tree.schema.arms[child.arm]!r} ({child.patients:,} patients)"
        else:
            yield start
            yield from _lines(tree, child, indent + "    ")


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
    return Table("", (*own, *outcomes), rows)


def _outcomes_table(tree: FittedTree) -> Table:
    rows = []
    for number, (_, leaf) in enumerate(leaves(tree.root), 1):
        for arm in sorted(range(len(leaf.outcomes)), key=lambda arm: arm != leaf.arm):
            first = (str(number), f"{leaf.share:.0%}") if arm == leaf.arm else ("", "")
            name = f"{tree.schema.arms[arm]}{' (given)' if arm == leaf.arm else ''}"
            rows.append((*first, name, *map(readable, leaf.outcomes[arm].tolist())))
    title = "Expected outcomes in each leaf, from the top, under its own arm and under the others"
    return Table(title, ("leaf", "patients", "arm", *tree.schema.outcomes), rows)


def summarise_tree(tree: FittedTree) -> Summary:
    arms, best = tree.schema.arms, int(tree.kept_by_arm.argmax())
    kept = (
        f"This keeps {tree.kept:.0%} of the full rule's expected gain over a random choice of arm"
    )
    if isinstance(tree.root, Leaf):
        drawing = [f"Give everyone {arms[tree.root.arm]!r} ({tree.root.patients:,} patients)."]
        kept += ". No tree on the allowed columns adds as much as 1% for each split."
    else:
        drawing = list(_lines(tree, tree.root))
        kept += f". Giving everyone {arms[best]!r} would keep {tree.kept_by_arm[best]:.0%}."
    test = (
        "These are the model's expectations. To see how the tree does on held-out patients, pass "
        "it to evaluate in compare."
    )
    cautions = (f"Caution: {each}" for each in tree.cautions)
    return compose("Decision tree", [Lines(drawing), kept, _outcomes_table(tree), test, *cautions])

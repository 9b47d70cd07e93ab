"""Write cautions.md from the package's own table: python3 run.py python docs/write_cautions.py"""

from pathlib import Path

from fastcomp._checks.table import TOPICS, Trait

PAGE = Path(__file__).with_name("cautions.md")
INTRODUCTION = """# Cautions

<!-- write_cautions.py writes this page from src/fastcomp/_checks/table.py. -->

Every result has `findings`, and a rule has `findings_`. Each finding has a `code` for programs, and
a `message` that names your columns and says what to do. A fit's findings carry over to the results
that follow from it. A star marks those that are also raised at once as a `FastcompWarning`.

A figure that the data cannot support is withheld. It is NaN in attributes and frames, and is left
out of summaries and plots. A frame then has a last column, `withheld`, with the code of the reason.
If the weights are withheld, so is all that rests on them: exchange rates, the choice model's
estimates, the composite and the rule's value. `predict`, `decision_function` and `simplify` raise
an error, unless all weights give those patients the same arms. An interval that is the whole range
is still given. The effects and the trade-off need no weights, so they are given too.
For simulations, `withhold=False` or the paper's `method="maximum"` gives the numbers regardless.
"""
WITHHOLDS = {
    Trait.VOIDS_WEIGHTS: "the weights",
    Trait.VOIDS_COEFFICIENT_INTERVALS: "those intervals",
    Trait.VOIDS_HETEROGENEITY_TEST: "the heterogeneity test",
}


def row(code, caution):
    source = caution.source if " " in caution.source else f"`{caution.source}`"
    if Trait.WARNS in caution.traits:
        source += r"\*"
    meaning = caution.meaning
    if withheld := [words for trait, words in WITHHOLDS.items() if trait in caution.traits]:
        meaning += f" **This withholds {' and '.join(withheld)}.**"
    return f"| `{code}` | {source} | {meaning} | {caution.remedy} |"


def section(topic, cautions):
    lines = [f"## {topic}", "", "| code | from | what was found | what to do |", "|" + " --- |" * 4]
    lines += [row(code, caution) for code, caution in cautions.items()]
    return "\n".join(lines) + "\n"


def page():
    return "\n".join([INTRODUCTION, *(section(*topic) for topic in TOPICS.items())])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

"""Write measured tables into the manual's pages."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def table(headers, rows):
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def write(mark, content):
    """Replace what lies between <!-- mark --> and <!-- end -->, on the page that has them."""
    block = re.compile(rf"(<!-- {re.escape(mark)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for path in sorted(DOCS.glob("*.md")):
        text = path.read_text(encoding="utf-8")
        if found := block.search(text):
            text = f"{text[: found.end(1)]}\n{content}\n\n{text[found.start(2) :]}"
            path.write_text(text, encoding="utf-8")
            return
    raise LookupError(f"No page in {DOCS} has <!-- {mark} -->, followed by <!-- end -->.")

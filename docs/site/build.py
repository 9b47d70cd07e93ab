"""Build the manual's site: python3 run.py docs [FOLDER]

The pages are copied as they lie in the repository, so that their links work in both places. The
reference gets a page for each public name. Any warning, such as a broken link, fails the build.
"""

import argparse
import inspect
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
MODULES = {
    "fastcomp": "Estimators and functions",
    "fastcomp.analysis": "The report",
    "fastcomp.inference": "Results",
    "fastcomp.plot": "Plots",
    "fastcomp.study": "Simulations",
    "fastcomp.kernels": "Kernels",
}
INTRODUCTION = """Reference
=========

Every example assumes ``import fastcomp as fc`` and ``import numpy as np``, and is run as a test.
``fastcomp.reference`` has the same functions as ``fastcomp.kernels``, in plain NumPy.
"""


def heading(text: str, rule: str) -> str:
    return f"{text}\n{rule * len(text)}\n"


def public_names() -> Iterator[tuple[str, list[str]]]:
    """Yield each module with the names that it exports and no earlier one does."""
    seen = []
    for path in MODULES:
        module = import_module(path)
        names = [name for name in module.__all__ if getattr(module, name) not in seen]
        seen += [getattr(module, name) for name in names]
        yield path, names


def entry(module: str, name: str) -> str:
    """Return the page of one public name."""
    value = getattr(import_module(module), name)
    if not inspect.isclass(value):
        directive = f".. autofunction:: {name}\n"
    elif issubclass(value, Exception):
        directive = f".. autoexception:: {name}\n"
    else:
        # Users do not construct results, so their signatures would show only private fields.
        signature = name if "Parameters\n" in inspect.getdoc(value) else f"{name}()"
        directive = f".. autoclass:: {signature}\n   :members:\n   :inherited-members:\n"
    title = f"{module}.{name}".removeprefix("fastcomp.")
    return f"{heading(title, '=')}\n.. currentmodule:: {module}\n\n{directive}"


def write_reference(folder: Path) -> None:
    folder.mkdir()
    index = [INTRODUCTION]
    for module, names in public_names():
        for name in names:
            (folder / f"{module}.{name}.rst").write_text(entry(module, name), encoding="utf-8")
        summaries = "".join(f"   {name}\n" for name in names)
        pages = "".join(f"   {module}.{name}\n" for name in names)
        index.append(heading(MODULES[module], "-"))
        index.append(f"These are in ``{module}``.\n\n.. currentmodule:: {module}\n")
        index.append(f".. autosummary::\n   :signatures: none\n\n{summaries}")
        index.append(f".. toctree::\n   :hidden:\n\n{pages}")
    (folder / "index.rst").write_text("\n".join(index), encoding="utf-8")


def front_page() -> str:
    """Return the README, with a table of contents in the order of its own list of pages."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = re.findall(r"^\| \[.*?\]\(([\w/]+)\.md\)", readme, re.MULTILINE)
    contents = "\n".join([*pages, "reference/index"])
    return f"{readme}\n```{{toctree}}\n:hidden:\n\n{contents}\n```\n"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "build" / "site")
    site = parser.parse_args().folder.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        shutil.copytree(ROOT / "docs", source / "docs", ignore=shutil.ignore_patterns("site"))
        for name in ("CITATION.cff", "CHANGELOG.md"):
            shutil.copy(ROOT / name, source)
        (source / "index.md").write_text(front_page(), encoding="utf-8")
        write_reference(source / "reference")
        options = ["--quiet", "--fail-on-warning", "--conf-dir", HERE, "--doctree-dir", scratch]
        status = build_main([str(each) for each in (*options, source, site)])
    if status == 0:
        print(f"Open {site / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())

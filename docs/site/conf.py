"""Sphinx's settings. Neither the build nor the site fetches anything from the network."""

from docutils import nodes
from latex2mathml.converter import convert

import fastcomp

project = "fastcomp"
release = fastcomp.__version__
copyright = "The fastcomp developers"

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "code"
smartquotes = False  # a prime in x'b is not a quotation mark

autodoc_typehints = "none"  # the docstrings give the types in words
autosummary_generate = False
numpydoc_show_class_members = False

html_theme = "furo"
html_title = f"fastcomp {release}"
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"  # browsers typeset it themselves, whereas MathJax is a download


def write_formula(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))

"""The manual as a site, which `make docs` builds. Neither the build nor the pages fetch anything.

The source folder is the repository's root, so that a link works alike in the site and in the plain files.
"""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer

from rppg_torch import __version__

project, release, copyright = "rppg-torch", __version__, "The rppg-torch authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/**", "scripts/README.md"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run the tutorial

default_role = "code"
napoleon_use_ivar = True
napoleon_use_rtype = False
add_module_names = False
autodoc_member_order = "bysource"
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"rppg-torch {release}"
html_math_renderer = "mathml"
html_copy_source = False


def add_contents(app, name, source):
    """The site's menu is the README's table of the manual."""
    if name == root_doc:
        pages = re.findall(r"\]\(([\w/]+)\.(?:md|rst|ipynb)\)", source[0].partition("## Manual")[2])
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def unlink_folders(app, name, source):
    """The site has no page for a folder of the repository, so a link to one keeps only its words."""
    here = Path(app.srcdir, name).parent
    link = r"\[([^]\n]+)\]\(([\w./-]+)\)"
    source[0] = re.sub(link, lambda found: found[1] if (here / found[2]).is_dir() else found[0], source[0])


def end_code_spans(app, what, name, obj, options, lines):
    """Docstrings write a plural as `Config`s, which reStructuredText needs parted."""
    lines[:] = [
        re.sub(r"`[^`]+`(\w?)", lambda m: m[0][:-1] + r"\ " + m[1] if m[1] else m[0], x) for x in lines
    ]


def write_mathml(translator, node):
    """Browsers draw MathML themselves, where MathJax would be fetched from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(f'<div class="math-wrapper">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def add_front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_contents)
    app.connect("source-read", unlink_folders)
    app.connect("autodoc-process-docstring", end_code_spans)
    app.connect("build-finished", add_front_page)

"""The manual as a site: the README, the pages that it links to, the notebooks and the API."""

import re
import shutil
from pathlib import Path

import envepi

project = "envepi"
release = envepi.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The sources are the repository's own files, so their links work there and here alike.
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/site/api/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "site", "jupyter_execute"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"
highlight_language = "none"

default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
# A result is described in sentences. Napoleon would read each of their lines as another type.
napoleon_custom_sections = ["Returns"]

html_theme = "furo"
html_title = "envepi"
html_show_copyright = html_copy_source = False

_TREE = "\n```{{toctree}}\n:caption: {}\n:hidden:\n:glob:\n\n{}\n```\n"


def add_contents(app, name, source):
    """The README's table of pages is the site's too, so a page that it omits fails the build."""
    if name == root_doc:
        pages = re.findall(
            r"(?m)^\| \[.*?\]\((docs/[\w-]+)\.md\)", source[0].partition("## Manual")[2]
        )
        source[0] += _TREE.format("Manual", "\n".join(pages))
        source[0] += _TREE.format("Notebooks", "notebooks/*")
        source[0] += _TREE.format("API reference", "docs/site/api/*")


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)

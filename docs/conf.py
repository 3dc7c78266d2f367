"""Builds the manual as a site, with no network: `sphinx-build -W docs build/site`.

The pages are plain Markdown, so that they also read well on a git host. What a site needs beyond
that is added here.
"""

import os
import re
import sys
from pathlib import Path

DOCS = Path(__file__).parent

# The API pages and the tutorial's kernel use this checkout, even if another version is installed.
sys.path.insert(0, str(DOCS.parent))
os.environ["PYTHONPATH"] = str(DOCS.parent)
os.environ.pop("MPLBACKEND", None)  # it would keep the tutorial's figures from showing

import heprefprior  # noqa: E402

project = "heprefprior"
release = heprefprior.__version__
author = project_copyright = "The heprefprior developers"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",  # puts MathJax into the site, so that formulas need no network
]
exclude_patterns = ["**.ipynb_checkpoints"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

nb_execution_mode = "force"
nb_execution_raise_on_error = nb_execution_show_tb = True
nb_execution_timeout = 300
nb_merge_streams = True

# Some file systems cannot tell the page of `Posterior` from that of `posterior`.
autosummary_filename_map = {
    f"heprefprior.{name}": f"heprefprior.{name}-class"
    for name in heprefprior.__all__
    if name != name.lower() and name.lower() in heprefprior.__all__
}
default_role = "literal"
smartquotes = False  # it would make a dash of the hyphens in a flag
autodoc_member_order = "groupwise"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"heprefprior {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
copybutton_prompt_text = r">>> |\.\.\. |\$ "
copybutton_prompt_is_regexp = True
copybutton_line_continuation_character = "\\"


def add_contents(app, name, source):
    """Make each section of index.md that lists pages a part of the table of contents."""
    if name != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        links = re.findall(r"^- \[(.+?)\]\(([\w-]+)\.\w+\)", section, re.MULTILINE)
        if links:
            entries = "\n".join(f"{title} <{page}>" for title, page in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def unlink_what_is_not_on_the_site(app, name, source):
    """Keep only the text of a link to a folder or to Markdown outside docs/.

    Any other file of the project is copied to the site, and a link to nothing stays an error.
    """

    def replacement(link):
        target = DOCS / link["path"]
        outside = target.is_dir() or (target.is_file() and target.suffix == ".md")
        return link["text"] if outside else link[0]

    pattern = r"\[(?P<text>[^][]+)\]\((?P<path>\.\./[^)#]*)[^)]*\)"
    source[0] = re.sub(pattern, replacement, source[0])


def keep_the_first_colon(app, kind, name, thing, options, lines):
    """Napoleon takes what precedes a colon in an attribute's first line for its type. Give none."""
    if kind in ("attribute", "property") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("source-read", unlink_what_is_not_on_the_site)
    app.connect("autodoc-process-docstring", keep_the_first_colon, priority=400)

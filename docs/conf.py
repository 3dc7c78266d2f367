"""Builds the manual as a site, with no network: `sphinx-build -W docs build/site`.

The pages are plain Markdown, so that they also read well on a git host. What a site needs beyond
that is added here.
"""

import os
import re
import sys
from pathlib import Path

DOCS = Path(__file__).parent
LINK_OUT_OF_DOCS = re.compile(r"\[(?P<text>[^][]+)\]\(\.\./(?P<path>[^)#]*)[^)]*\)")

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
autodoc_member_order = "groupwise"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_numpy_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # an entry may have several names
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


def redirect_links_out_of_docs(app, name, source):
    """Point a link to a file of the project at that file's page. A link to a folder is dropped.

    If the text of the link is a name that the file defines, the link leads to that line.
    """

    def replacement(link):
        target = DOCS.parent / link["path"]
        if not target.is_file():
            return link["text"] if target.is_dir() else link[0]  # a link to nothing stays an error
        code = target.read_text(encoding="utf-8")
        defined = re.search(rf"\b(def|class) {re.escape(link['text'].strip('`'))}\b", code)
        line = code.count("\n", 0, defined.start() if defined else 0) + 1
        return f'<a href="source/{link["path"]}.html#line-{line}">{link["text"]}</a>'

    source[0] = LINK_OUT_OF_DOCS.sub(replacement, source[0])


def pages_of_linked_files(app):
    """Show each file of the project that the manual links to."""
    manual = "\n".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    for path in sorted({link["path"] for link in LINK_OUT_OF_DOCS.finditer(manual)}):
        if (target := DOCS.parent / path).is_file():
            language = "python" if target.suffix == ".py" else "text"
            code = app.builder.highlighter.highlight_block(
                target.read_text(encoding="utf-8"), language, lineanchors="line"
            )
            body = f"<p><strong>{path}</strong></p>{code}"
            yield f"source/{path}", {"title": path, "body": body}, "page.html"


def hide_private_constructors(app, kind, name, thing, options, signature, returns):
    """Users read models, results and a sampler's target, but only the package makes them."""
    if kind == "class" and (
        thing.__module__.startswith("heprefprior.results")
        or thing.__name__ in ("Model", "Target", "Sampler")
    ):
        return "", None
    return None


def keep_the_first_colon(app, kind, name, thing, options, lines):
    """Napoleon takes what precedes a colon in an attribute's first line for its type. Give none."""
    if kind in ("attribute", "property") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("source-read", redirect_links_out_of_docs)
    app.connect("html-collect-pages", pages_of_linked_files)
    app.connect("autodoc-process-signature", hide_private_constructors)
    app.connect("autodoc-process-docstring", keep_the_first_colon, priority=400)

"""Sphinx's settings for the site, which is made of the README, these pages and the docstrings.

The source folder is the root of the repository, so that every relative link means what it does on
a code host. The Markdown holds no Sphinx directives, which a code host would show as noise. The
navigation and the reference are added here as the pages are read.
"""

import inspect
import re
import shutil
import sys
from pathlib import Path
from types import ModuleType

from sphinx.application import Sphinx

# The docstrings must be those of this clone, even if another version is installed.
sys.path.insert(0, str(Path(__file__).parent.parent))

import jaxcg

project = html_title = "jaxcg"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md"]
# Sphinx would otherwise walk through these folders, and a virtual environment is large.
exclude_patterns = [".*", "build"]
myst_heading_anchors = 4
# Docstrings quote strings such as "auto", which must survive being copied into a program.
smartquotes = False

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

REFERENCE_PAGE = "docs/api"
# The first row of a table, and the rows after its rule that each begin with a link to a page.
TABLE_OF_PAGES = re.compile(r"^\| (\w+) \|.*\n\|-.*\n((?:\| \[.*\n)+)", re.MULTILINE)
ROW_OF_PAGE = re.compile(r"^\| \[(.+?)\]\((.+?)\.md\)", re.MULTILINE)


def navigation(readme: str) -> str:
    """Return a group of the sidebar for each of the README's tables of pages.

    Sphinx warns of a page that is in no group, so the build fails if the README omits one.
    """
    groups = []
    for caption, rows in TABLE_OF_PAGES.findall(readme):
        pages = [f"{title.replace('`', '')} <{page}>" for title, page in ROW_OF_PAGE.findall(rows)]
        groups += ["```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```"]
    return "\n".join(groups)


def directive(module: ModuleType, name: str) -> str:
    """Return the autodoc directive for a public name."""
    value = getattr(module, name)
    if inspect.isclass(value):
        # Only the constructors of methods and line searches are public.
        has_public_members = module is jaxcg or issubclass(value, tuple)
        # Nobody constructs a Result, and its signature would show a private field.
        signature = "()" if value is jaxcg.Result else ""
        return f".. autoclass:: {name}{signature}" + (
            "\n   :members:" if has_public_members else ""
        )
    return f".. autofunction:: {name}" if callable(value) else f".. autodata:: {name}"


def reference() -> str:
    """Return the sections that show the docstring of every public name."""
    optimizers = ["optimizer", "OptimizerState"]
    optimizers += [name.replace("-", "_").replace("+", "_plus") for name in jaxcg.METHODS]
    elsewhere = {"minimize", "methods", "searches", *optimizers}
    solving = ["minimize", *(name for name in jaxcg.__all__ if name not in elsewhere)]
    sections = [
        ("Solving", jaxcg, solving),
        ("Optax optimizers", jaxcg, optimizers),
        ("Methods", jaxcg.methods, jaxcg.methods.__all__),
        ("Line searches", jaxcg.searches, jaxcg.searches.__all__),
    ]
    blocks = []
    for title, module, names in sections:
        # The package spans two sections, so only a submodule's docstring introduces one.
        opening = "currentmodule" if module is jaxcg else "automodule"
        blocks += [f"## {title}", "```{eval-rst}", f".. {opening}:: {module.__name__}"]
        blocks += [*(directive(module, name) for name in names), "```"]
    return "\n\n".join(blocks)


def extend_page(_app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += f"\n{navigation(source[0])}\n"
    elif page == REFERENCE_PAGE:
        source[0] += f"\n{reference()}\n"


def write_index(app: Sphinx, error: Exception | None) -> None:
    """Copy the front page to the name that a web server looks for."""
    if error is None and app.builder.name == "html":
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", extend_page)
    app.connect("build-finished", write_index)

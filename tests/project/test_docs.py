"""The code in the README, the docs and the docstrings runs, and their links lead somewhere."""

import doctest
import re

import pytest
from common import ROOT

import jaxcg

pytestmark = pytest.mark.usefixtures("default_precision")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}


@pytest.mark.parametrize("page", [page for page, blocks in CODE.items() if blocks])
def test_the_code_on_a_page(page):
    exec(compile("\n".join(CODE[page]), page, "exec"), {})


@pytest.mark.parametrize(
    "function", [jaxcg.minimize, jaxcg.optimizer, jaxcg.Graph, jaxcg.Constraint]
)
def test_a_docstring(function):
    (example,) = doctest.DocTestFinder().find(function)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in [*jaxcg.__all__, *jaxcg.methods.__all__, *jaxcg.searches.__all__]:
        assert re.search(rf"`(jaxcg\.)?{name}\b", text), name

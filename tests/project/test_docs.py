"""The code in the README and the docs runs, and they name everything that a user can meet.

The build of the site checks their links.
"""

import json
import re

import jax.numpy as jnp
import pytest
from common import ROOT, import_nnx, run_python

import jaxcg

pytestmark = pytest.mark.usefixtures("default_precision")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = {page.name: page.read_text("utf-8") for page in PAGES}
BLOCKS = {page: re.findall(r"```python\n(.*?)```", text, re.S) for page, text in TEXT.items()}
# This recipe would turn the cache on for every later test, so it runs in processes of its own.
(CACHE_RECIPE,) = (block for block in BLOCKS["large-runs.md"] if "compilation_cache_dir" in block)

COUNT_CACHE_EVENTS = """
import collections, json, jax
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
{recipe}
print(json.dumps(events))
"""


@pytest.mark.parametrize("page", [page for page, blocks in BLOCKS.items() if blocks])
def test_the_code_on_a_page(page):
    names = {}
    # Those that need nnx come last, since the test is skipped from there on if that is broken.
    for block in sorted(BLOCKS[page], key=lambda block: "import nnx" in block):
        if "import nnx" in block:
            import_nnx()
        if block != CACHE_RECIPE:
            exec(compile(block, page, "exec"), names)


def test_a_second_process_loads_the_solve_from_the_persistent_cache(tmp_path):
    program = COUNT_CACHE_EVENTS.format(recipe=CACHE_RECIPE)
    first, second = (
        json.loads(run_python("-c", program, cwd=tmp_path, PYTHONPATH=str(ROOT))) for _ in range(2)
    )
    assert "cache_hits" not in first
    # Every program that the first process compiled is loaded, and so the solve is.
    assert second["cache_hits"] == second["compile_requests_use_cache"] == first["cache_misses"]


def test_the_api_page_names_everything_public():
    for name in [*jaxcg.__all__, *jaxcg.methods.__all__, *jaxcg.searches.__all__]:
        assert re.search(rf"`(jaxcg\.)?{name}`", TEXT["api.md"]), name


def test_troubleshooting_quotes_the_message_of_every_failure():
    quotes = dict(re.findall(r'^\| `([A-Z_]+)` "(.+?)"', TEXT["troubleshooting.md"], re.M))
    assert set(quotes) == set(jaxcg.Status.__members__) - {"CONVERGED"}
    zero = jnp.zeros(())
    fields = dict.fromkeys(["x", "fun", "jac", "nit", "nfev", "njev", "restarts"], zero)
    for name, quote in quotes.items():
        status = jnp.asarray(jaxcg.Status[name].value)
        result = jaxcg.Result(**fields, aux=None, status=status, history=None, state={})
        assert quote in result.message


def test_first_steps_lists_every_example():
    listed = set(re.findall(r"\.\./examples/(\w+)\.py", TEXT["first-steps.md"]))
    assert listed == {path.stem for path in (ROOT / "examples").glob("*.py")} - {"options"}

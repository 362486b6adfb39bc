"""Every public name has a full docstring, with an example that runs in JAX's default precision."""

import ast
import dataclasses
import doctest
import enum
import inspect
import itertools
import re
import subprocess
import sys

import pytest
from common import ROOT, sharing

import jaxcg
from jaxcg._training import factories

PUBLIC = {"jaxcg": jaxcg} | {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxcg, jaxcg.methods, jaxcg.searches)
    for name in module.__all__
}
FACTORIES = [f"jaxcg.{name.replace('-', '_').replace('+', '_plus')}" for name in jaxcg.METHODS]
ORDER = ["Args", "Returns", "Example", "References", "See Also"]


def docstrings_under_assignments(owner):
    """Python keeps none of them, so they are read from the source, as Sphinx and editors do."""
    tree = ast.parse(inspect.getsource(owner))
    body = tree.body if inspect.ismodule(owner) else tree.body[0].body
    return {
        ast.unparse(getattr(node, "target", None) or node.targets[0]): after.value.value
        for node, after in itertools.pairwise(body)
        if isinstance(node, ast.Assign | ast.AnnAssign)
        and isinstance(after, ast.Expr)
        and isinstance(after.value, ast.Constant)
    }


def docstring(name):
    if name == "jaxcg.METHODS":
        return docstrings_under_assignments(jaxcg)["METHODS"]
    return inspect.cleandoc(PUBLIC[name].__doc__)


def headings(name):
    return re.findall(r"^(\w+|See Also):$", docstring(name), re.M)


def described_arguments(name):
    section = re.search(r"^Args:\n(.*?)\n\n", docstring(name), re.M | re.S)
    return re.findall(r"^    \**(\w+): ", section[1], re.M) if section else []


def fields(kind):
    if issubclass(kind, enum.Enum):
        return list(kind.__members__)
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return kind._fields if issubclass(kind, tuple) else list(inspect.signature(kind).parameters)


@pytest.mark.usefixtures("default_precision")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, monkeypatch):
    # Each rule takes its own steps, but the factories that name one share a compiled program.
    monkeypatch.setattr(
        factories, "optimizer", lambda m, **rest: jaxcg.optimizer(sharing(m), **rest)
    )
    example = doctest.DocTestParser().get_doctest(docstring(name), {}, name, None, 0)
    assert any(step.want for step in example.examples), "The example must print something."
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("name", PUBLIC)
def test_a_summary_comes_first_and_the_sections_are_in_order(name):
    summary, blank, *_ = docstring(name).splitlines()
    assert summary.endswith(".") and not blank
    assert "Example" in headings(name)
    assert headings(name) == [heading for heading in ORDER if heading in headings(name)]


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_function_describes_each_argument_and_what_it_returns(name):
    assert described_arguments(name) == list(inspect.signature(PUBLIC[name]).parameters)
    assert "Returns" in headings(name)


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_a_class_describes_each_field(name):
    described = described_arguments(name) or docstrings_under_assignments(PUBLIC[name])
    assert list(described) == list(fields(PUBLIC[name])) != []


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_no_field_has_a_colon_in_its_first_line(name):
    """Sphinx would take the words before it for the field's type."""
    properties = inspect.getmembers(PUBLIC[name], lambda member: isinstance(member, property))
    texts = docstrings_under_assignments(PUBLIC[name]) | {k: p.__doc__ for k, p in properties}
    assert not [field for field, text in texts.items() if text and ": " in text.splitlines()[0]]


def test_an_optimizers_state_describes_each_field_of_its_info():
    text = docstrings_under_assignments(jaxcg.OptimizerState)["info"]
    info = jaxcg.OptimizerState.__annotations__["info"]
    assert tuple(re.findall(r"- `(\w+)`", text)) == info._fields


@pytest.mark.parametrize("name", [name for name in FACTORIES if name != "jaxcg.auto"])
def test_a_method_has_a_public_factory_with_its_formula_and_source(name):
    assert name in PUBLIC, "Add it to _training/factories.py, and export it in __init__.py."
    assert "::\n\n" in docstring(name), "Give the formula in the docstring of the method."
    assert "References" in headings(name), "Give the source in the docstring of the method."


def test_the_package_imports_without_docstrings():
    # Only jaxcg is compiled anew: `-OO` itself would do that to all of JAX, for many seconds.
    program = """
import importlib.machinery, inspect, optax
def without_docstrings(loader, name, usual=importlib.machinery.SourceFileLoader.get_code):
    if name.split(".")[0] != "jaxcg":
        return usual(loader, name)
    return compile(loader.get_data(loader.path), loader.path, "exec", optimize=2)
importlib.machinery.SourceFileLoader.get_code = without_docstrings
import jaxcg
assert jaxcg.minimize.__doc__ is None and jaxcg.mls.__doc__ is None
assert list(inspect.signature(jaxcg.mls).parameters)[:2] == ["t", "line_search"]
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)

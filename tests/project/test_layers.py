"""Imports run one way: down the layers, and never in a circle."""

import ast
import graphlib
import re

from common import ROOT

LAYERS = [
    {"_base"},
    {"methods"},
    {"searches"},
    {"_tracing"},
    {"_problem"},
    {"_scale"},
    {"_iteration"},
    {"_run"},
    {"_first_order", "_newton", "_constraints", "_l1"},
    {"_solver", "_training"},
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.glob("jaxcg/*/**/*.py")
}


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("jaxcg") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("jaxcg")):
            for alias in node.names:
                names = f"{node.module}.{alias.name}", node.module, f"{node.module}.__init__"
                yield next(name for name in names if name in MODULES)


def test_a_folder_imports_only_those_below_it():
    assert [path.name for path in ROOT.glob("jaxcg/*.py")] == ["__init__.py"]
    for module in MODULES:
        own = module.split(".")[1]
        level = next(index for index, layer in enumerate(LAYERS) if own in layer)
        allowed = {own}.union(*LAYERS[:level])
        assert {name.split(".")[1] for name in imports(module)} <= allowed, module


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter({module: set(imports(module)) for module in MODULES})
    assert len(list(order.static_order())) == len(MODULES) > 50


def test_jaxprs_are_read_in_one_folder():
    for module, path in MODULES.items():
        nodes = ast.walk(ast.parse(path.read_text()))
        read = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        assert "_tracing" in module or not read & {"jaxpr", "eqns", "invars", "primitive"}, module


def test_only_the_space_reads_its_box():
    readers = {module for module, path in MODULES.items() if "space.box" in path.read_text()}
    assert not readers


def test_the_architecture_page_lists_the_layers_in_their_order():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)/` \|.*\| `(\w+\.py)` \|$", page, re.MULTILINE)
    assert {folder for folder, _ in rows} == set().union(*LAYERS)
    assert all((ROOT / "jaxcg" / folder / first).exists() for folder, first in rows)
    heights = [next(k for k, layer in enumerate(LAYERS) if row[0] in layer) for row in rows]
    assert heights == sorted(heights, reverse=True)

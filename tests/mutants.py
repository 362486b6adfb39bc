"""Put faults into the package at random, one at a time, and count those that the tests miss.

    python tests/mutants.py --seed 1 --count 30 [-- what pytest is to run]

Each runs in a copy of the project. The tests nearest to the fault go first, and the first failure
ends the run, so only a fault that survives takes the whole suite's time.
"""

import argparse
import ast
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAIRS = [
    (ast.Add, ast.Sub),
    (ast.Mult, ast.Div),
    (ast.BitAnd, ast.BitOr),
    (ast.And, ast.Or),
    (ast.Lt, ast.GtE),
    (ast.Gt, ast.LtE),
    (ast.Eq, ast.NotEq),
    ("maximum", "minimum"),
    ("fmax", "fmin"),
]
OPPOSITE = dict(PAIRS) | {b: a for a, b in PAIRS}
NOT_BEHAVIOUR = ("annotation", "returns", "decorator_list", "exc")


def faults(node):
    """Each node that can be made wrong, with the text that does so."""
    is_strict_zip = isinstance(node, ast.keyword) and node.arg == "strict"
    if isinstance(node, ast.Assert) or is_strict_zip:  # These only check the code around them.
        return
    if (wrong := made_wrong(node)) is not None:
        yield node, f"({ast.unparse(wrong)})"
    for field, value in ast.iter_fields(node):
        for child in value if isinstance(value, list) else [value]:
            if isinstance(child, ast.AST) and field not in NOT_BEHAVIOUR:
                yield from faults(child)


def made_wrong(node):
    match node:
        case ast.BinOp(left, op, right) if type(op) in OPPOSITE:
            return ast.BinOp(left, OPPOSITE[type(op)](), right)
        case ast.BoolOp(op, values):
            return ast.BoolOp(OPPOSITE[type(op)](), values)
        case ast.Compare(left, [op], right) if type(op) in OPPOSITE:
            return ast.Compare(left, [OPPOSITE[type(op)]()], right)
        case ast.Attribute(value, name) if name in OPPOSITE:
            return ast.Attribute(value, OPPOSITE[name])
        case ast.UnaryOp(_, operand):
            return operand
        case ast.Constant(bool(value)):
            return ast.Constant(not value)
        case ast.Constant(int(value) | float(value)):
            return ast.Constant(1 - value if value in (0, 1) else 10 * value)


def pick(seed, count):
    """The file, a description, and the file's text with the fault."""
    paths = sorted(ROOT.glob("jaxcg/**/*.py"))
    sites = [(path, *fault) for path in paths for fault in faults(ast.parse(path.read_bytes()))]
    for path, node, wrong in random.Random(seed).sample(sites, count):
        lines = path.read_bytes().splitlines(keepends=True)
        before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
        after = lines[node.end_lineno - 1][node.end_col_offset :] + b"".join(
            lines[node.end_lineno :]
        )
        name = path.relative_to(ROOT)
        yield (
            name,
            f"{name}:{node.lineno}: {ast.unparse(node)} -> {wrong}",
            before + wrong.encode() + after,
        )


def survives(name, text, tests):
    nearest = Path("tests", name.parent.name.strip("_"))
    tests = tests or sorted(
        (path.relative_to(ROOT) for path in ROOT.glob("tests/**/test_*.py")),
        key=lambda path: (path.parent != nearest, path),
    )
    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*"), dirs_exist_ok=True)
        Path(copy, name).write_bytes(text)
        command = [sys.executable, "-m", "pytest", "--exitfirst", *tests]
        try:
            return (
                subprocess.run(command, cwd=copy, capture_output=True, timeout=1800).returncode == 0
            )
        except subprocess.TimeoutExpired:
            return False


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=30)
    parser.add_argument("tests", nargs="*")
    options = parser.parse_args()
    for name, description, text in pick(options.seed, options.count):
        print(
            "SURVIVED" if survives(name, text, options.tests) else "caught", description, flush=True
        )

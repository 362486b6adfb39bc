"""Compile for an A100 with XLA's own GPU compiler, and count what a pass of the loop would do.

    pip install ".[gpu-compile]" && python -m benchmarks.gpu_compile

It needs no GPU and runs nothing: the figures are facts about the compiled program.
"""

import argparse
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxcg
from benchmarks.peers.unconstrained import optax_lbfgs
from benchmarks.problems.meshes import jittered_box, triangulate
from benchmarks.problems.workloads import quartic_loss
from benchmarks.tables import print_table

LARGE, MEGAPIXEL, SMALL = 10**8, 10**6, 2000
_KEEPS_A_MATRIX = ("ssbfgs", "ssbroyden")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?(%\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$")
_NO_KERNEL = frozenset(
    {
        "parameter",
        "constant",
        "tuple",
        "get-tuple-element",
        "bitcast",
        "while",
        "conditional",
        "call",
    }
)


class Instruction(NamedTuple):
    type: str
    operation: str
    operands: list[str]
    attributes: str


class Work(NamedTuple):
    kernels: int
    numbers: float
    """Read and written, in arrays of a vector's size or more."""
    waits: int
    """Conditions of inner loops and branches that the host must read."""


Program = dict[str, dict[str, Instruction]]


def parse(text: str) -> Program:
    program: Program = {}
    for line in text.splitlines():
        if header := re.match(r"^(ENTRY )?(%\S+) \(.*\{$", line):
            body = program["entry" if header[1] else header[2]] = {}
        elif match := _INSTRUCTION.match(line):
            operands = re.findall(r"%[\w.-]+", match[4])
            body[match[1]] = Instruction(match[2], match[3], operands, match[5] or "")
    return program


def _called(instruction: Instruction, role: str) -> list[str]:
    return re.findall(rf"{role}=(%[\w.-]+)", instruction.attributes)


def _loops(program: Program, name: str) -> list[str]:
    return [body for instruction in program[name].values() for body in _called(instruction, "body")]


def _longest_loop(program: Program, name: str) -> str:
    return max(_loops(program, name), key=lambda body: len(program[body]))


def _sizes(type_: str) -> list[int]:
    shapes = re.findall(r"\w+\[([\d,]*)\]", type_)
    return [math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes]


def work(program: Program, name: str, n: int) -> Work:
    """Of one computation, without the loops within it."""
    kernels, numbers, waits = 0, 0, 0
    body = program[name]
    for instruction in body.values():
        waits += instruction.operation in ("while", "conditional")
        for callee in _called(instruction, "to_apply") if instruction.operation == "call" else []:
            inner = work(program, callee, n)
            kernels, numbers, waits = (
                kernels + inner.kernels,
                numbers + inner.numbers,
                waits + inner.waits,
            )
        if instruction.operation in _NO_KERNEL:
            continue
        kernels += 1
        types = [instruction.type, *(body[operand].type for operand in set(instruction.operands))]
        sizes = [size for type_ in types for size in _sizes(type_) if size >= n]
        # A kernel that sets or takes one row of a stack touches only that row.
        fused = [i.operation for c in _called(instruction, "calls") for i in program[c].values()]
        is_one_row = any(o.startswith("dynamic-") for o in [instruction.operation, *fused])
        numbers += sum(n if is_one_row else size for size in sizes)
    return Work(kernels, numbers, waits)


def _costliest_branches(program: Program, name: str, n: int) -> list[Work]:
    """Of each choice within a computation, however deep."""
    found = []
    for instruction in program[name].values():
        for names in re.findall(r"branch_computations=\{(.*?)\}", instruction.attributes):
            branch = max(names.split(", "), key=lambda branch: work(program, branch, n))
            found += [work(program, branch, n), *_costliest_branches(program, branch, n)]
    return found


def _compiled(solver: str, n: int, **options: Any) -> Any:
    description = Path(__file__).with_name("a100.txtpb").read_text()
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    # Given as a grid, the same objective shows what the levels add.
    shape = (math.isqrt(n),) * 2 if options.get("scale") == "multilevel" else (n,)
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    vector = jax.ShapeDtypeStruct(shape, jnp.float32, sharding=place)
    graph = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place),
        options.pop("graph", None),
    )

    def solve(x0: jax.Array, weights: jax.Array, graph: jaxcg.Graph | None) -> jax.Array:
        if solver == "optax_lbfgs":
            return optax_lbfgs(lambda x: quartic_loss(x, weights), x0, 1e-4, 2000).x
        settings = options | ({"scale": graph} if graph else {})
        return jaxcg.minimize(quartic_loss, x0, weights, method=solver, tol=1e-4, **settings).x

    return jax.jit(solve).lower(vector, vector, graph).compile()


def row(label: str, solver: str, n: int = LARGE, **options: Any) -> list[Any]:
    n = SMALL if solver in _KEEPS_A_MATRIX else n
    compiled = _compiled(solver, n, **options)
    program = parse(compiled.as_text())
    main = _longest_loop(program, "entry")
    if "constraints" in options:  # The rounds hold the iterations, and those the passes.
        main = _longest_loop(program, main)
    outer, inner = work(program, main, n), [work(program, b, n) for b in _loops(program, main)]
    branches = _costliest_branches(program, main, n)
    scratch = compiled.memory_analysis().temp_size_in_bytes / (4 * n)
    turns = " + ".join(f"{w.kernels}, {w.numbers / n:.0f}" for w in inner)
    return [
        label,
        f"{n:.0e}",
        outer.kernels,
        round(outer.numbers / n),
        outer.waits + 1,
        " + ".join(f"{w.kernels}, {w.numbers / n:.0f}" for w in branches),
        turns,
        round(scratch),
    ]


def rows(methods: list[str]) -> Iterator[list[Any]]:
    yield row("optax.lbfgs", "optax_lbfgs")
    yield row("mls, scale=False", "mls", scale=False)
    yield row("mls, multilevel", "mls", scale="multilevel")
    yield row("mls, multilevel, bounded", "mls", scale="multilevel", bounds=jaxcg.Bounds(0.0, 0.9))
    yield row("mls, multilevel", "mls", MEGAPIXEL, scale="multilevel")
    points = jittered_box(MEGAPIXEL, 1, 1)
    yield row("mls, on a mesh", "mls", len(points), graph=jaxcg.Graph(triangulate(points).cells))
    yield row("mls, l1", "mls", l1=0.1)
    yield row("mls, around a pass", "mls", constraints=jaxcg.Constraint(jnp.mean, equals=0.5))
    for method in methods:
        yield row(method, method)
        yield row(f"{method}, bounded", method, bounds=jaxcg.Bounds(0.0, 0.9))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=jaxcg.METHODS)
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    header = [
        "solver",
        "n",
        "kernels",
        "vectors moved",
        "waits",
        "branches: kernels, vectors",
        "inner loops: kernels, vectors",
        "scratch",
    ]
    print_table("A pass on the quartic in float32", header, rows(parser.parse_args().methods))

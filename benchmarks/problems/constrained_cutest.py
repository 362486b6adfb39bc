"""The constrained CUTEst problems, as `sif2jax` defines them."""

import csv
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks.problems import cutest as problems
from benchmarks.problems.constrained import Constrained

# Those of up to 200 unknowns that some solver has solved, with the least value that any found.
with Path(__file__).with_name("constrained_least.csv").open() as _table:
    LEAST = {row["problem"]: float(row["least_value"]) for row in csv.DictReader(_table)}
SMALL = tuple(LEAST)
# No constant of the solver was chosen by looking at these.
HELD_OUT = SMALL[2::3]
# One of each of nineteen families with 1,000 to 50,000 unknowns.
LARGE = (
    *("ALJAZZAF", "COSHFUN", "CVXQP1", "DTOC1L", "DTOC5", "EIGENB2", "GOULDQP3", "HAGER2"),
    *("HYDROELL", "LISWET1", "LUKVLE3", "LUKVLI7", "NCVXQP1", "OPTCDEG3", "ORTHREGD", "QPBAND"),
    *("READING1", "TABLE1", "YAO"),
)


def load(name: str) -> Constrained:
    source = problems.catalogue("constrained")[name]
    x0 = jnp.asarray(source.y0, float)

    def part(index: int) -> Any:
        def rows(x: Any) -> Any:
            return ravel_pytree(source.constraint(x)[index])[0]

        return rows if jax.eval_shape(rows, x0).size else None

    bounds = source.bounds and jaxcg.Bounds(*(jnp.asarray(side, float) for side in source.bounds))
    fun = lambda x: source.objective(x, source.args)  # noqa: E731
    return Constrained(fun, x0, part(0), part(1), bounds, LEAST.get(name))

"""The unconstrained CUTEst problems, as `sif2jax` defines them."""

import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

NAMES = tuple(Path(__file__).with_name("cutest_names.txt").read_text().split())
# No constant of the solver was chosen by looking at these.
HELD_OUT = NAMES[2::3]


class Problem(NamedTuple):
    """Minimise `fun(x, *args)` from `x0`."""

    fun: Callable[..., jax.Array]
    x0: jax.Array
    args: tuple[Any, ...] = ()


@functools.cache
def catalogue() -> dict[str, Any]:
    """Every unconstrained problem by name, without the minutes that `import sif2jax` takes."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError('The problems need sif2jax: pip install ".[benchmarks]"')
    root = Path(spec.origin).parent
    for name, folder in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
        package = ModuleType(name)
        package.__path__ = [str(folder)]
        sys.modules[name] = package
    module = importlib.import_module("sif2jax.cutest._unconstrained_minimisation")
    return {problem.name: problem for problem in module.unconstrained_minimisation_problems}


@functools.lru_cache(maxsize=1)
def load(name: str) -> Problem:
    source = catalogue()[name]
    return Problem(lambda x: source.objective(x, source.args), jnp.asarray(source.y0, float))

"""The unconstrained and the bounded CUTEst problems, as `sif2jax` defines them."""

import functools
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import jax.numpy as jnp

from benchmarks.problems.problem import Problem

NAMES = tuple(Path(__file__).with_name("cutest_names.txt").read_text().split())
# No constant of the solver was chosen by looking at these.
HELD_OUT = NAMES[2::3]
BOUNDED = tuple(Path(__file__).with_name("bounded_names.txt").read_text().split())
BOUNDED_HELD_OUT = BOUNDED[2::3]

# For each kind, the modules of sif2jax and their lists.
_GROUPS = {
    "unconstrained": {"_unconstrained_minimisation": "unconstrained_minimisation_problems"},
    "bounded": {
        "_bounded_minimisation": "bounded_minimisation_problems",
        "_quadratic_problems": "bounded_quadratic_problems",
    },
    "constrained": {
        "_constrained_minimisation": "constrained_minimisation_problems",
        "_quadratic_problems": "constrained_quadratic_problems",
    },
}


@functools.cache
def _import_without_problems() -> None:
    """A plain `import sif2jax` takes minutes."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError('The problems need sif2jax: pip install ".[benchmarks]"')
    root = Path(spec.origin).parent
    for name, folder in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
        package = ModuleType(name)
        package.__path__ = [str(folder)]
        sys.modules[name] = package
    # Some problems import their base classes from the package's top.
    bases = vars(importlib.import_module("sif2jax._problem"))
    vars(sys.modules["sif2jax"]).update(
        {k: v for k, v in bases.items() if k.startswith("Abstract")}
    )


@functools.cache
def catalogue(kind: str = "unconstrained") -> dict[str, Any]:
    """Every problem of one kind by name."""
    _import_without_problems()
    return {
        problem.name: problem
        for module, group in _GROUPS[kind].items()
        for problem in getattr(importlib.import_module(f"sif2jax.cutest.{module}"), group)
    }


@functools.lru_cache(maxsize=1)
def load(name: str) -> Problem:
    source = catalogue("bounded" if name in BOUNDED else "unconstrained")[name]
    x0 = jnp.asarray(source.y0, float)
    problem = Problem(lambda x: source.objective(x, source.args), x0)
    if name not in BOUNDED:
        return problem
    lower, upper = (jnp.broadcast_to(jnp.asarray(side, float), x0.shape) for side in source.bounds)
    return problem._replace(x0=jnp.clip(x0, lower, upper), bounds=(lower, upper))

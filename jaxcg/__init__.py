"""Minimise smooth functions with JAX, by conjugate gradient, quasi-Newton and Newton methods.

`minimize` solves a whole problem in one compiled loop, within any `Bounds` and `Constraint`, and
returns a `Result`. For a training loop of your own, `optimizer`, `mls` and the other functions that
are named after methods return optax optimizers with a line search inside.

Example:
    >>> import jax.numpy as jnp, jaxcg
    >>> def loss(x):
    ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
    >>> result = jaxcg.minimize(loss, jnp.zeros(2), method="mls", tol=1e-3)
    >>> print(result.success, result.x.round(2))
    True [1. 2.]
"""

import sys

from jaxcg import methods, searches
from jaxcg._constraints.forms import Constraint
from jaxcg._problem.bounds import Bounds
from jaxcg._run.result import Iteration, Result, Status
from jaxcg._scale.graph import Graph
from jaxcg._solver.minimize import minimize
from jaxcg._training.factories import (
    ali,
    auto,
    bb,
    cd,
    cmls,
    dl,
    dy,
    fr,
    hs,
    hz,
    lbfgs,
    ls,
    mdy,
    mfr,
    mls,
    prp,
    prp_plus,
    scd,
    scg,
    scg_fr,
    scg_prp,
    shs,
    shs_cd,
    sprp,
    ssbfgs,
    ssbroyden,
    tths,
)
from jaxcg._training.optimizer import OptimizerState, optimizer
from jaxcg.methods import _table

METHODS: tuple[str, ...] = _table.METHODS
"""The names of the first-order methods, for the `method` argument of `minimize` and `optimizer`.

A name works in any letter case. Each also has a function that returns it as an optax optimizer, and
whose docstring gives its formula: `jaxcg.shs_cd` for "shs-cd", and `jaxcg.prp_plus` for "prp+".
`minimize` also takes "newton", which is not listed because it has no optax form.

Example:
    >>> import jaxcg
    >>> "shs-cd" in jaxcg.METHODS, "newton" in jaxcg.METHODS
    (True, False)
"""

# A pickle names the module that held a class when it was written, so those names must still import.
for _module in ("_result", "_minimize", "_solver.result"):
    sys.modules[f"jaxcg.{_module}"] = sys.modules[__name__]

__all__ = [
    "METHODS",
    "Bounds",
    "Constraint",
    "Graph",
    "Iteration",
    "OptimizerState",
    "Result",
    "Status",
    "ali",
    "auto",
    "bb",
    "cd",
    "cmls",
    "dl",
    "dy",
    "fr",
    "hs",
    "hz",
    "lbfgs",
    "ls",
    "mdy",
    "methods",
    "mfr",
    "minimize",
    "mls",
    "optimizer",
    "prp",
    "prp_plus",
    "scd",
    "scg",
    "scg_fr",
    "scg_prp",
    "searches",
    "shs",
    "shs_cd",
    "sprp",
    "ssbfgs",
    "ssbroyden",
    "tths",
]

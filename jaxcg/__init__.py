"""Nonlinear conjugate gradient and spectral methods for JAX.

`minimize` solves a problem in one compiled loop. `mls()` and the other methods' functions return
optax optimizers with a line search inside.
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
from jaxcg.methods._table import METHODS

# A pickle names a class by the module that held it then.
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

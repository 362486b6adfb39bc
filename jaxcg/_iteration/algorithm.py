"""What stays fixed while iterating: the objective, the space, the method and the search."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.space import Space
from jaxcg._problem.objective import Objective
from jaxcg._scale.multilevel import Hierarchies
from jaxcg._tracing.one_kernel import in_one_kernel
from jaxcg._tracing.staging import Staged, stage
from jaxcg.methods._quasi_newton import QuasiNewton
from jaxcg.methods._rule import Coefficients, Products, Rule
from jaxcg.methods._table import Method, scales_direction
from jaxcg.searches._protocol import Search

_STATIC = {"static": True}
_T = TypeVar("_T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Algorithm:
    """The fixed parts of an iteration. It is a pytree, so that new data need no new program."""

    objective: Objective
    """The traced function to minimise."""
    space: Space
    """The bounds and the user's preconditioner."""
    hierarchies: Hierarchies | None
    """Each leaf's hierarchy, on which the scale is learned. None if no scale is learned."""
    rule: Staged | None
    """The method's traced rule for θ, β and γ, or None for a quasi-Newton method."""
    quasi_newton: QuasiNewton | None = field(metadata=_STATIC)
    """The quasi-Newton method, or None if there is a rule."""
    search: Search = field(metadata=_STATIC)
    """The line search."""
    scales_direction: bool = field(metadata=_STATIC)
    """Whether the method scales its direction so that a step of 1 is likely to be good."""
    guards_steps: bool = field(metadata=_STATIC)
    """Whether steps are kept from running away. A paper's own search runs as it was published."""
    measures_point: bool = field(metadata=_STATIC)
    """Whether each evaluation also takes `Sums.xy` and `Sums.largest_x`."""
    norm: float = field(metadata=_STATIC)
    """The order of the gradient's norm that is reported, and to which `tol` applies."""
    n: int = field(metadata=_STATIC)
    """The number of real unknowns."""
    eps: float = field(metadata=_STATIC)
    """The coarsest machine epsilon that enters a value."""
    fuses: bool = field(metadata=_STATIC)
    """Whether the decisions on scalars are compiled as one kernel. They are not where one may be
    differentiated, or may run a user's rule."""

    @property
    def has_levels(self) -> bool:
        return self.hierarchies is not None and self.hierarchies.has_levels

    def on_scalars(self, function: Callable[..., _T], *inputs: Any) -> _T:
        """Return `function(self, *inputs)`, in one kernel if it may. It must touch no vector."""
        bound = functools.partial(function, self)
        return in_one_kernel(bound, *inputs) if self.fuses else bound(*inputs)


def assemble(
    objective: Objective,
    space: Space,
    method: Method,
    search: Search,
    x: Vector,
    *,
    hierarchies: Hierarchies | None,
    guards_steps: bool = True,
    measures_point: bool = False,
    norm: float = jnp.inf,
    fuses: bool = False,
) -> Algorithm:
    """Return the `Algorithm` for points like `x`. The options are its fields of the same name."""
    return Algorithm(
        objective=objective,
        space=space,
        hierarchies=hierarchies,
        rule=None if isinstance(method, QuasiNewton) else _stage_rule(method, x),
        quasi_newton=method if isinstance(method, QuasiNewton) else None,
        search=search,
        scales_direction=scales_direction(method),
        guards_steps=guards_steps,
        measures_point=measures_point,
        norm=norm,
        n=vectors.real_size(x),
        eps=objective.eps(x),
        fuses=fuses,
    )


def _stage_rule(rule: Rule, x: Vector) -> Staged:
    """Trace a rule once, into a function that always returns `Coefficients` of one dtype."""
    dtype = vectors.scalar_dtype(x)

    def coefficients(products: Products) -> Coefficients:
        answer: Any = rule(products)
        if not isinstance(answer, Coefficients):
            answer = Coefficients(answer)
        if any(isinstance(part, tuple) or part is None or jnp.ndim(part) for part in answer):
            raise TypeError("A rule must return a scalar β or jaxcg.methods.Coefficients.")
        beta, theta, gamma = (jnp.asarray(part, dtype) for part in answer[:3])
        # Most rules have no third term, and None spares them its pass over memory.
        third: Any = None if isinstance(answer.gamma, float) and answer.gamma == 0 else gamma
        return Coefficients(beta, theta, third, jnp.asarray(answer.restart, bool))

    real, count = np.zeros((), dtype), np.zeros((), np.int32)
    types: Any = dict.fromkeys(Products._fields, real) | {"since_restart": count, "n": count}
    return stage(coefficients, shards.vary(Products(**types), shards.varying_axes(x)))

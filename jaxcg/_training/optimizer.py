"""`optimizer` and its state: the optax protocol around `update`.

This file checks a call, traces the loss, and converts between the user's pytrees, the stored state
and the vectors that `update` works on.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, ParamSpec, TypeVar

import chex
import jax
import jax.export
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Vector
from jaxcg._iteration.algorithm import Algorithm, assemble
from jaxcg._iteration.space import Space
from jaxcg._iteration.state import blank_vectors
from jaxcg._problem.bounds import as_box
from jaxcg._problem.objective import stage_objective, stage_preconditioner
from jaxcg._problem.packing import Packing
from jaxcg._problem.parameters import Layout
from jaxcg._problem.placement import with_transfers
from jaxcg._scale.choice import as_asked, asks_for_levels, check_scale
from jaxcg._scale.graph import Graph
from jaxcg._tracing.staging import compiled, with_derivative_rules
from jaxcg._training.formats import live_carried, stored_carried
from jaxcg._training.state import Carried, Given, StepInfo, first_carried, map_vectors
from jaxcg._training.update import update
from jaxcg.methods._automatic import as_stored, by_size
from jaxcg.methods._quasi_newton import QuasiNewton
from jaxcg.methods._table import NEWTON, Method, resolve_method
from jaxcg.searches._protocol import Search
from jaxcg.searches._table import is_published, resolve_search

_P = ParamSpec("_P")
_R = TypeVar("_R")

_RIGHT_CALL = (
    "Call opt.update(grads, state, params, value=value, grad=grads, value_fn=loss), or bind the "
    "loss once with jaxcg.mls(value_fn=loss)."
)


class OptimizerState(NamedTuple):
    """The state of an optimizer from `jaxcg.optimizer`, `jaxcg.mls` or their like.

    It is a pytree of arrays whose structure never changes, so it passes through `jit` and
    `lax.scan`. Restore a checkpoint into the template `opt.init(params)`. Read `info` to see what
    the last update did.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> opt = jaxcg.mls(value_fn=loss)
        >>> x = jnp.zeros(2)
        >>> updates, state = opt.update(jax.grad(loss)(x), opt.init(x), x)
        >>> print(state.count, state.info.failed, state.info.step > 0)
        1 False True
    """

    count: Array  # type: ignore[assignment]
    """The number of updates so far."""
    value: Array
    """The loss at the new parameters, for `optax.value_and_grad_from_state`. As in optax, it is
    infinite when nothing is cached, and that function then evaluates the loss itself.
    """
    grad: chex.ArrayTree
    """The gradient that goes with `value`. Use it only where `value` is finite."""
    info: StepInfo
    """What the last update did, as a named tuple of scalars:

    - `step` is the multiple of the direction that was taken. On changing batches it is the learning
      rate.
    - `nfev` is the number of points at which the update evaluated `value_fn`.
    - `njev` is the number of those at which it took the gradient too.
    - `restarts` counts how often, in all updates so far, the method fell back to the negative
      gradient.
    - `failed` is true if no lower value was found, which is also how a solved problem ends, or if
      the batch was not finite. On changing batches it says that training does not learn.
    - `objective_changed` is true if the loss is taken to be changing, as it does with a new batch
      at every update.
    """
    carried: dict[str, Any]
    """What the next update needs, as nested dictionaries of arrays. Its contents are private."""


for _kind in (OptimizerState, StepInfo):
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"jaxcg.{_kind.__name__}")


def _without_layers(factory: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make `factory` reject `constraints` and `l1` with an error that gives the remedy.

    A catch-all keyword in its signature would not do, since `optax.inject_hyperparams` passes every
    parameter on by name.
    """

    @functools.wraps(factory)
    def checked(*args: _P.args, **settings: _P.kwargs) -> _R:
        for name in ("constraints", "l1"):
            if name in settings:
                raise TypeError(
                    f"The optax form takes no argument `{name}`. Call "
                    f"jaxcg.minimize(fun, x0, {name}=...). Training takes only `bounds`."
                )
        return factory(*args, **settings)

    return checked


@_without_layers
def optimizer(
    method: str | Method = "auto",
    *,
    line_search: str | Search | None = None,
    value_fn: Callable[..., Any] | None = None,
    has_aux: bool | None = None,
    preconditioner: Callable[[Any, Any], Any] | None = None,
    scale: bool | str | Graph | None = False,
    bounds: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Return any first-order method as an optax optimizer, with a line search inside.

    The line search takes the place of a learning rate. It evaluates the loss along the method's
    direction `d`, and the update is the step `αd` that it finds. Updates are added to the
    parameters, so on a fixed loss the optimizer comes last in a chain. Call it like this::

        updates, state = opt.update(grads, state, params, value_fn=loss, value=value, batch=batch)

    `update` takes these keywords:

    - `value_fn` is the loss. It is needed unless it was given here.
    - `value` is the loss at `params`. It is optional, and saves one evaluation.
    - `grad` is the true gradient. Give it if an earlier member of a chain has changed `grads`.
    - Any other keyword, such as `batch` above, goes on to `value_fn` if that takes it.

    On a fixed loss, the steps are those of `minimize` with the same named method, search and scale.
    If the loss changes from update to update, as on minibatches, a change of gradient is mostly
    noise. The optimizer notices, and one rule takes the place of every method: Adam's direction
    with schedule-free averaging, at a learning rate that it searches for.

    Args:
        method: a name from `METHODS`, an object from `jaxcg.methods`, or a rule of your own (see
            `jaxcg.methods.Products`).
        line_search: a name as for `minimize`, or an object from `jaxcg.searches`. None is
            "backtracking", which takes no gradient of its own.
        value_fn: the loss, `value_fn(params, **keywords)`, for calls of `update` that give none.
        has_aux: whether the loss returns `(value, aux)`. With None, a pair is taken to be that.
        preconditioner: a function `(params, vector) -> vector` that stands in for the inverse
            Hessian times `vector`. It must be symmetric and positive definite.
        scale: True learns a scale for each parameter while the loss stays the same. "multilevel"
            does so on every level of a grid too, and a `Graph` on those of a mesh. Each adds to the
            state, so a checkpoint fits only the same setting.
        bounds: `jaxcg.Bounds(lower, upper)`. `params + updates` then lies within them.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose state is an `OptimizerState`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg, optax
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> opt = jaxcg.optimizer("mls", value_fn=loss)
        >>> x = jnp.zeros(2)
        >>> state = opt.init(x)
        >>> for _ in range(8):
        ...     updates, state = opt.update(jax.grad(loss)(x), state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(2))
        [1. 2.]
    """
    name, fixed_method = resolve_method(method)
    if name == NEWTON:
        raise ValueError(
            "Newton's method has no optax form. Call jaxcg.minimize(fun, x0, method='newton'), or "
            "use a name from jaxcg.METHODS, such as 'lbfgs'."
        )
    search = resolve_search("backtracking" if line_search is None else line_search, name)
    check_scale(scale, preconditioner)
    bound_fn = value_fn
    # Only a mesh is surveyed, that is, measured before the first step. The stored layout for a grid
    # is fixed, and has no room for what a survey finds.
    is_surveyed = isinstance(scale, Graph)

    def blank(x: Vector, method: Method) -> Carried:
        """Return what a new optimizer carries. It is also the template of a stored state."""
        quasi_newton = method if isinstance(method, QuasiNewton) else None
        hierarchies = as_asked(scale, x, Packing.apart(x))
        descent = blank_vectors(x, quasi_newton, preconditioner is not None, hierarchies)
        if descent.scale and is_surveyed:
            descent = descent._replace(scale=descent.scale.ready_for_survey())
        return first_carried(x, descent, search.window)

    @with_transfers
    def init_fn(params: optax.Params) -> OptimizerState:
        layout, x = _flatten(params)
        as_box(bounds, layout)  # Wrong bounds raise at once.
        carried = blank(x, by_size(vectors.real_size(x)) if fixed_method is None else fixed_method)
        zero, count, no = carried.first_value, jnp.int32(0), jnp.bool_(False)
        state = OptimizerState(
            count=count,
            value=zero + jnp.inf,
            grad=layout.unflatten(carried.vectors.gradient),
            info=StepInfo(zero, count, count, count, no, no),
            carried=stored_carried(carried),
        )
        # No two leaves may share memory, or the state could not be donated.
        return jax.tree.map(jnp.copy, shards.vary(state, shards.varying_axes(x)))

    @with_transfers
    def update_fn(
        updates: optax.Updates,
        state: OptimizerState,
        params: optax.Params | None = None,
        *,
        value: Any = None,
        grad: optax.Updates | None = None,
        value_fn: Callable[..., Any] | None = None,
        **keywords: Any,
    ) -> tuple[optax.Updates, OptimizerState]:
        loss = bound_fn if value_fn is None else value_fn
        if loss is None or params is None:
            missing = "`value_fn`" if loss is None else "`params`"
            raise TypeError(f"The line search needs {missing}. {_RIGHT_CALL}")
        if value is not None and (isinstance(value, tuple) or jnp.size(value) != 1):
            raise TypeError("`value` must be the loss alone, a scalar without aux data.")
        layout, x = _flatten(params)
        method = as_stored(state.carried) if fixed_method is None else fixed_method
        template = jax.eval_shape(lambda x: blank(x, method), x)
        packing = Packing.apart(x) if asks_for_levels(scale) else _packing(x, method)
        layout, x = replace(layout, packing=packing), packing.join(x)
        objective = stage_objective(
            loss,
            layout,
            x,
            kwargs=_accepted(loss, keywords),
            has_aux=has_aux,
            differentiate=search.uses_slopes or is_surveyed,
            name="value_fn",
        )
        if is_traced(objective, x):  # The caller may be differentiating through the update.
            objective = replace(objective, value=with_derivative_rules(objective.value, x))
        staged = stage_preconditioner(preconditioner, layout, x)
        algorithm = assemble(
            objective,
            Space(staged, as_box(bounds, layout)),
            method,
            search,
            x,
            hierarchies=as_asked(scale, x, packing),
            guards_steps=not is_published(line_search),
        )
        given = Given(
            updates=layout.flatten(updates, "`updates`"),
            gradient=None if grad is None or grad is updates else layout.flatten(grad, "`grad`"),
            value=None if value is None else jnp.asarray(value),
            cached_value=state.value,
            cached_gradient=layout.flatten(state.grad, "`state`"),
        )
        # In a compiled step, an objective that reads nothing traced cannot change.
        may_change = is_traced(objective) or not is_traced(x)
        step = _step_with(may_change, jax.debug_infs.value)
        carried = map_vectors(packing.join, live_carried(state.carried, template))
        change, count, value, gradient, info, carried = compiled(
            step, algorithm, x, state.count, carried, state.info, given
        )
        stored = stored_carried(map_vectors(packing.split, carried))
        new = OptimizerState(count, value, layout.unflatten(gradient), info, stored)
        return layout.unflatten(change), new

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _step(
    algorithm: Algorithm,
    x: Vector,
    count: Array,
    carried: Carried,
    info: StepInfo,
    given: Given,
    checks_cache: bool,
    fills_cache: bool,
) -> tuple[Vector, Array, Array, Vector, StepInfo, Carried]:
    """Run one update, and return the change of the parameters and the fields of the new state.

    This is the part that is compiled. With `checks_cache` it checks that a cached value is still
    that of the objective. With `fills_cache` it always computes the value and gradient at the new
    parameters.
    """

    def working(vector: Vector) -> Vector:
        return vectors.cast_like(vector, carried.vectors.gradient)

    given = given._replace(
        updates=working(given.updates),
        gradient=given.gradient and working(given.gradient),
        value=None if given.value is None else given.value.reshape(()),
        # As in optax, callers conjugate what they pass, and the cache holds what `jax.grad` gives.
        cached_gradient=vectors.conjugate(working(given.cached_gradient)),
    )
    outcome = update(algorithm, x, carried, info, given, checks_cache)
    if fills_cache:  # An empty one is infinite, which would trip `jax_debug_infs`.
        point = [leaf + change for leaf, change in zip(x, outcome.updates, strict=True)]
        (value, _), gradient = jax.value_and_grad(algorithm.objective.value, has_aux=True)(point)
        outcome = outcome._replace(
            value=value.astype(outcome.value.dtype), gradient=working(vectors.conjugate(gradient))
        )
    outcome = shards.vary(outcome, shards.varying_axes(x))
    gradient = vectors.conjugate(outcome.gradient)
    count = optax.safe_increment(count)
    return outcome.updates, count, outcome.value, gradient, outcome.info, outcome.carried


@functools.cache
def _step_with(checks_cache: bool, fills_cache: bool) -> Callable[..., Any]:
    """Return `_step` with these options, as the same object each time.

    The cache of programs knows a function by its identity.
    """
    return functools.partial(_step, checks_cache=checks_cache, fills_cache=fills_cache)


def _packing(x: Vector, method: Method) -> Packing:
    """Return how to join the small leaves of `x` for the duration of an update.

    The stored state has its leaves apart. A matrix in it fixes the order of their entries, so they
    are then joined only if that keeps the order.
    """
    has_matrix = isinstance(method, QuasiNewton) and method.keeps_matrix
    keeps_order = len({leaf.dtype for leaf in x}) == 1 and not jnp.iscomplexobj(x[0])
    return Packing.apart(x) if has_matrix and not keeps_order else Packing.of(x)


def _flatten(params: Any) -> tuple[Layout, Vector]:
    """Check `params`, and return their layout and their leaves."""

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    if any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
        raise ValueError(
            "optax.masked and optax.partition hide parameters that the line search needs to "
            "evaluate the loss. Freeze leaves with optax.chain(optax.masked(optax.set_to_zero(), "
            "frozen), jaxcg.mls())."
        )
    layout = Layout.of(params)
    x = layout.flatten(params, "`params`")
    if not x or not all(
        kind is not None and jnp.issubdtype(kind.dtype, jnp.inexact) for kind in layout.types
    ):
        raise TypeError(
            "`params` must hold floating-point arrays, at least one. Filter other leaves out, as "
            "equinox.filter(model, equinox.is_inexact_array) does."
        )
    return layout, vectors.cast_like(x, x)


def _accepted(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that `function` takes.

    A chain hands every keyword to every member, so some are not meant for this function.
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return keywords
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return keywords
    return {p.name: keywords[p.name] for p in parameters[1:] if p.name in keywords}

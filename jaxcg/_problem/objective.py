"""The user's objective and preconditioner, checked and staged as functions of a vector.

To *stage* a function is to trace it and keep its program and its data, as `_tracing.staging` does.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._problem.arguments import stage_with
from jaxcg._problem.parameters import Layout
from jaxcg._tracing.smoothness import Smoothness, smoothness
from jaxcg._tracing.staging import Staged, stage, stage_on


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """The function to minimise, and its gradient. As a pytree, its leaves are the data of both."""

    value: Staged
    """`x -> (value, aux)`"""
    with_gradient: Staged | None
    """`x -> (value, aux, gradient)`, or None if only values were asked for. The gradient points
    uphill: it is the conjugate of `jax.grad`'s."""
    given_gradient: Staged | None = None
    """The user's own `jac`, which JAX may be able to differentiate where `fun` is beyond it."""
    has_own_gradient: bool = field(default=False, metadata={"static": True})
    """Whether the gradient is the user's, in either form of `jac`."""

    def gradient(self, x: Vector) -> Vector:
        """Return the gradient alone, from the user's `jac` if that is a function."""
        if self.given_gradient is not None:
            return _uphill(self.given_gradient(x))
        assert self.with_gradient is not None
        return self.with_gradient(x)[2]

    def smoothness(self, leaves: int) -> Smoothness:
        """Return how far JAX's Hessian can be trusted. `leaves` counts the unknowns' leaves."""
        assert self.with_gradient is not None
        found = smoothness(self.value, self.with_gradient, leaves)
        return min(found, Smoothness.OWN_GRADIENT) if self.has_own_gradient else found

    def eps(self, x: Vector) -> float:
        """Return the coarsest machine epsilon that enters a value."""
        dtypes = [self.value.output_types[0].dtype, *(vectors.working_dtype(v.dtype) for v in x)]
        return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)

    def blank(self) -> tuple[Any, Any]:
        """Return zeros with the types of a value and its aux data."""
        return jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), self.value.output_types)


def stage_objective(
    fun: Callable[..., Any],
    layout: Layout,
    x: Vector,
    args: tuple[Any, ...] = (),
    *,
    kwargs: dict[str, Any] | None = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool | None = False,
    differentiate: bool = True,
    name: str = "fun",
) -> Objective:
    """Trace `fun(parameters, *args, **kwargs)` and its gradient, and check what they return.

    `jac` and `has_aux` are as in `minimize`, except that with `has_aux=None` any aux data are
    dropped. Without `differentiate`, only the value is staged. `name` is what an error calls `fun`.
    """

    def staged(function: Callable[..., Any], check: Callable[[Any], Any]) -> Staged:
        def call(arguments: Any, x: Vector) -> Any:
            return check(function(layout.unflatten(x), *arguments[0], **arguments[1]))

        try:
            return stage_with((args, kwargs or {}), call, x)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                f"`{name}` cannot be traced by JAX. Use jax.numpy in place of NumPy and `math`, "
                "and jnp.where in place of `if` on the parameters. Code that must stay outside JAX "
                "can be wrapped in jax.pure_callback, with its gradient given as `jac`."
            ) from error

    def check_gradient(gradient: Any) -> Vector:
        return _as_vector(gradient, layout, x, "jac")

    def check_both(output: Any) -> tuple[Any, Any, Vector]:
        output, gradient = _checked_output_and_gradient(output)
        return *_checked_value_and_aux(output, has_aux, name), _uphill(check_gradient(gradient))

    if jac is True:
        both = staged(fun, check_both)
        return Objective(stage_on((both,), lambda both, x: both(x)[:2], x), both, None, True)
    value = staged(fun, lambda output: _checked_value_and_aux(output, has_aux, name))
    if not differentiate:
        return Objective(value, None)
    given = staged(jac, check_gradient) if callable(jac) else None

    def with_gradient(value: Staged, given: Staged | None, x: Vector) -> tuple[Any, Any, Vector]:
        if given is None:
            output, gradient = jax.value_and_grad(value, has_aux=True)(x)
        else:
            output, gradient = value(x), given(x)
        return output[0], output[1], _uphill(gradient)

    return Objective(value, stage_on((value, given), with_gradient, x), given, given is not None)


def _uphill(gradient: Vector) -> Vector:
    """Return a gradient of JAX's as the direction of steepest ascent, in the working dtypes."""
    return vectors.widen(vectors.conjugate(gradient))


def stage_preconditioner(preconditioner: Any, layout: Layout, x: Vector) -> Staged | None:
    """Trace `preconditioner(x, vector)` as a function of two vectors, if there is one."""
    if preconditioner is None:
        return None
    if not callable(preconditioner):
        raise TypeError(
            "`preconditioner` must be a function (x, vector) -> vector, such as "
            "lambda x, v: v / diagonal."
        )

    def apply(x: Vector, vector: Vector) -> Vector:
        product = preconditioner(layout.unflatten(x), layout.unflatten(vector, is_point=False))
        return _as_vector(product, layout, vector, "preconditioner")

    return stage(apply, x, vectors.widen(x))


def _as_vector(tree: Any, layout: Layout, like: Vector, name: str) -> Vector:
    """Return what the user's function `name` gave as a vector with the dtypes of `like`."""
    if isinstance(tree, list | tuple) and jax.tree_util.treedef_is_leaf(layout.structure):
        tree = jnp.asarray(tree)
    vector = layout.flatten(tree, f"What `{name}` returns")
    if any(jnp.iscomplexobj(u) > jnp.iscomplexobj(v) for u, v in zip(vector, like, strict=True)):
        raise TypeError(f"`{name}` returned complex numbers for real parameters. Take `.real`.")
    return vectors.cast_like(vector, like)


def _has_two_items(output: Any) -> bool:
    return isinstance(output, tuple | list) and len(output) == 2


def _checked_output_and_gradient(output: Any) -> Any:
    if not _has_two_items(output):
        raise TypeError(
            "With jac=True, `fun` must return (value, gradient), or ((value, aux), gradient) "
            "with has_aux=True."
        )
    return output


def _checked_value_and_aux(output: Any, has_aux: bool | None, name: str) -> tuple[Any, Any]:
    """Return the value as a real scalar and the aux data, or raise with the likely remedy."""
    if has_aux is None:  # The optax form has no use for aux data, which may then be anything.
        output, has_aux = output[0] if _has_two_items(output) else output, False
    if has_aux and not _has_two_items(output):
        raise TypeError(f"With has_aux=True, `{name}` must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if isinstance(value, tuple | list):
        raise TypeError(
            f"`{name}` returned a tuple. Pass has_aux=True if it is (value, aux), or jac=True to "
            "`minimize` if it is (value, gradient)."
        )
    if not isinstance(value, jax.Array | np.ndarray | numbers.Number):
        raise TypeError(f"`{name}` must return a real scalar, not {value!r}.")
    value = jnp.asarray(value)
    if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"`{name}` must return a real scalar in floating point, but returned {value.dtype} of "
            f"shape {value.shape}. Reduce an array with jnp.sum, and a complex number with "
            "jnp.abs or jnp.real."
        )
    # The cast removes a weak type.
    return value.reshape(()).astype(value.dtype), aux

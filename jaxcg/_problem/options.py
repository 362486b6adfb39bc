"""Checks of the options of `minimize`, and their conversion to what the solvers take."""

import difflib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.checks import check_range, check_size, is_traced
from jaxcg._problem.constants import DEFAULT_HISTORY_ROWS, DEFAULT_MAXITER, LARGEST_BUDGET

_NO_HESSIAN = (
    "Leave it out: JAX differentiates `fun` for method='newton'. The other methods take curvature "
    "as `preconditioner`."
)
# What to tell a user who passes a keyword of another library.
_FOREIGN = {
    "options": "Pass options as keywords: tol=..., maxiter=..., maxfev=..., progress=True.",
    "ftol": (
        "A small change of the value is never taken for success, since a slow stretch looks the "
        "same. Leave it out: the default stop checks that the point is a minimum. To stop sooner, "
        "give `maxiter`, a `callback`, or a bound on the gradient as `tol`."
    ),
    "xtol": "Leave it out: the default stop judges each unknown in its own units.",
    "hess": _NO_HESSIAN,
    "hessp": _NO_HESSIAN,
    "gtol": "Use `tol`.",
    "disp": "Use progress=True.",
    "max_steps": "Use `maxiter`, or `maxfev` to count the trials of each search too.",
}


def reject_unknown(keywords: dict[str, Any], known: list[str]) -> None:
    """Raise for the first of `keywords`, if any, with advice or the nearest `known` name."""
    for name in keywords:
        nearest = difflib.get_close_matches(name, known, n=1)
        guess = (
            f"Did you mean `{nearest[0]}`?"
            if nearest
            else (
                "Give data through `args`, and a method's constants through an object such as "
                "jaxcg.methods.MLS(t=1.0)."
            )
        )
        raise TypeError(f"`minimize` takes no argument `{name}`. {_FOREIGN.get(name, guess)}")


def check_functions(fun: Any, jac: Any, callback: Any) -> None:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not {fun!r}. Call minimize(fun, x0).")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(
            f"`jac` must be a function or True, not {jac!r}. Leave it out to have JAX "
            "differentiate `fun`."
        )
    if not (callback is None or callable(callback)):
        raise TypeError(f"`callback` must be a function of one argument, not {callback!r}.")


def reject_for_newton(given: dict[str, Any]) -> None:
    """Raise if any of these options, which Newton's method cannot use, is not None."""
    for name in (name for name, option in given.items() if option is not None):
        raise ValueError(
            f"method='newton' takes no `{name}`, since the Hessian sets its steps. Leave that out, "
            "or use another method."
        )


def as_norm(norm: Any) -> float:
    check_range("norm", norm, 1, math.inf, closed=True)
    return float(norm)


def as_tolerance(tol: Any, dtype: Any) -> Array | None:
    """Return `tol` as a scalar of this dtype, or None if it was not given."""
    if tol is None:
        return None
    check_range("tol", tol, 0, closed=True)
    if is_traced(tol):
        return jax.lax.stop_gradient(jnp.asarray(tol, dtype))
    # Rounded down, since success must not be claimed above the number that was asked for.
    rounded = dtype.type(min(float(tol), float(np.finfo(dtype).max)))
    return jnp.asarray(np.nextafter(rounded, dtype.type(0)) if float(rounded) > tol else rounded)


def as_budgets(maxiter: Any, maxfev: Any) -> tuple[Array, Array | None]:
    """Return both budgets as int32. `maxfev` stays None if it was not given.

    If only `maxfev` is given, the default budget of iterations does not apply.
    """
    if maxiter is None:
        maxiter = DEFAULT_MAXITER if maxfev is None else LARGEST_BUDGET
    return _count("maxiter", maxiter, 0), None if maxfev is None else _count("maxfev", maxfev, 1)


def _count(name: str, value: Any, least: int) -> Array:
    """Return a budget as int32, after checking that it is a whole number from `least` on."""
    check_range(name, value, least, closed=True)
    if is_traced(value):
        return jnp.minimum(value, LARGEST_BUDGET).astype(jnp.int32)
    value = min(value, LARGEST_BUDGET)
    if value != int(value):
        raise ValueError(f"`{name}` must be a whole number, but is {value}.")
    return jnp.asarray(np.int32(value))


def history_rows(history: Any, maxiter: Any) -> int:
    """Return how many iterations the history has room for."""
    if not isinstance(history, bool):
        check_size("history", history)
        return int(history)
    if not history:
        return 0
    is_known = maxiter is not None and not is_traced(maxiter)
    return int(min(maxiter + 1, DEFAULT_HISTORY_ROWS)) if is_known else DEFAULT_HISTORY_ROWS

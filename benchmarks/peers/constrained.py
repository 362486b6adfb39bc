"""Solvers for constrained problems. Every peer gets exact first derivatives, and a tolerance with
which it solves more than as it comes."""

import importlib.util
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from benchmarks.problems.constrained import Constrained

MOST_ITERATIONS = 3000
# A peer is stopped after so many seconds.
_PATIENCE = 30


class Answer(NamedTuple):
    x: Any
    points: int
    """At which the loss was evaluated. A pass of Newton's method is one."""
    claims_success: bool
    nhev: int = 0


Run = Callable[[], Answer]


class _OutOfTime(Exception):
    pass


def ours(problem: Constrained, **options: Any) -> Run:
    def run() -> Answer:
        result = problem.solve(**options)
        return Answer(result.x, int(result.nfev), bool(result.success), int(result.nhev))

    return run


def sides(problem: Constrained) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, as two flat vectors."""
    given = (problem.bounds.lower, problem.bounds.upper) if problem.bounds else (None, None)
    lower, upper = (
        np.broadcast_to(np.float64(open_side if side is None else side), problem.x0.shape).ravel()
        for side, open_side in zip(given, (-np.inf, np.inf), strict=True)
    )
    return lower, upper


def _flat(problem: Constrained, function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(x.reshape(problem.x0.shape))


def _rows(problem: Constrained) -> dict[str, Callable[..., Any]]:
    kinds = {"eq": problem.equalities, "ineq": problem.inequalities}
    return {kind: _flat(problem, lambda x, f=f: jnp.ravel(f(x))) for kind, f in kinds.items() if f}


def _for_host(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled = jax.jit(function)
    return lambda x: jax.tree.map(np.array, compiled(x))


def _on_host(problem: Constrained, minimize: Callable[..., Any], **settings: Any) -> Run:
    both = _for_host(jax.value_and_grad(_flat(problem, problem.fun)))
    constraints = [
        {"type": kind, "fun": _for_host(rows), "jac": _for_host(jax.jacfwd(rows))}
        for kind, rows in _rows(problem).items()
    ]
    lower, upper = sides(problem)
    start = np.clip(np.float64(problem.x0).ravel(), lower, upper)
    both(start)
    for constraint in constraints:
        constraint["jac"](start)

    def run() -> Answer:
        seen, deadline = {}, time.perf_counter() + _PATIENCE

        def objective(x: np.ndarray) -> Any:
            if time.perf_counter() > deadline:
                raise _OutOfTime
            seen[x.tobytes()] = None
            return both(x)

        limits = {"bounds": optimize.Bounds(lower, upper), "constraints": constraints}
        try:
            result = minimize(objective, start, jac=True, **limits, **settings)
        except (_OutOfTime, ValueError, np.linalg.LinAlgError):
            return Answer(start, len(seen), False)
        return Answer(result.x, len(seen), bool(result.success))

    return run


def slsqp(problem: Constrained) -> Run:
    options = {"ftol": 1e-9, "maxiter": MOST_ITERATIONS}
    return _on_host(problem, optimize.minimize, method="SLSQP", options=options)


def trust_constr(problem: Constrained) -> Run:
    options = {"gtol": 1e-9, "xtol": 1e-12, "barrier_tol": 1e-10, "maxiter": MOST_ITERATIONS}
    return _on_host(problem, optimize.minimize, method="trust-constr", options=options)


def ipopt(problem: Constrained) -> Run:
    """With L-BFGS for the Hessian, and without relaxing the limits."""
    from cyipopt import minimize_ipopt

    options = {"max_iter": MOST_ITERATIONS, "bound_relax_factor": 0.0, "sb": "yes"}
    options |= {"constr_viol_tol": 1e-7, "acceptable_constr_viol_tol": 1e-6}

    def minimize(*inputs: Any, **settings: Any) -> Any:
        """cyipopt changes the options that it is given."""
        return minimize_ipopt(*inputs, **settings, options=dict(options))

    return _on_host(problem, minimize)


def slsqp_jax(problem: Constrained) -> Run:
    """It does not count its points, so its iterations stand in for them, in its favour."""
    import optimistix
    from slsqp_jax import minimize_like_scipy

    lower, upper = sides(problem)
    start = np.clip(np.float64(problem.x0).ravel(), lower, upper)
    constraints = [{"type": kind, "fun": rows} for kind, rows in _rows(problem).items()]

    def run() -> Answer:
        clock: list[float] = []

        def watch_clock(_: Any) -> None:
            clock.append(time.perf_counter())
            if clock[-1] > clock[0] + _PATIENCE:
                raise _OutOfTime

        def objective(x: Any) -> Any:
            jax.debug.callback(watch_clock, x)
            return _flat(problem, problem.fun)(x)

        limits = {"bounds": optimize.Bounds(lower, upper), "constraints": constraints}
        options = {"rtol": 1e-8, "atol": 1e-7, "max_steps": 500}
        try:
            found = minimize_like_scipy(objective, start, **limits, options=options)
            has_succeeded = bool(found.result == optimistix.RESULTS.successful)
        except (jax.errors.JaxRuntimeError, ValueError):  # JAX wraps what a callback raises.
            return Answer(start, len(clock), False)
        return Answer(found.value, 1 + int(found.stats["num_steps"]), has_succeeded)

    return run


PEERS = {"SLSQP": slsqp, "trust-constr": trust_constr, "slsqp-jax": slsqp_jax}
# pip can build cyipopt only where Ipopt itself is installed.
if importlib.util.find_spec("cyipopt"):
    PEERS["Ipopt"] = ipopt

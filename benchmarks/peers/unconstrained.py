"""Other libraries' solvers behind one interface, all stopped on the max-norm of the gradient.

Those that run on the host get a compiled objective. Those written in JAX run in one compiled loop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

from benchmarks.problems.problem import Problem


class Outcome(NamedTuple):
    x: Any
    nfev: Any
    njev: Any
    claims_success: Any


Run = Callable[[], Outcome]


class _OutOfBudget(Exception):
    pass


def _sample(x: np.ndarray) -> bytes:
    """Enough of `x` to know it again, without charging the peer a pass over a large vector."""
    return x[:: 1 + x.size // 10_001].tobytes()


class _HostObjective:
    """A compiled objective for solvers that run on the host. A point counts once."""

    def __init__(self, problem: Problem, maxfev: int) -> None:
        inputs = (problem.x0, *problem.args)
        self._value = jax.jit(problem.fun).lower(*inputs).compile()
        self._both = jax.jit(jax.value_and_grad(problem.fun)).lower(*inputs).compile()
        self._problem, self._maxfev, self.bounds = problem, maxfev, problem.bounds
        self.reset()

    def reset(self) -> None:
        self.nfev = self.njev = self._calls = 0
        self._point, self._had_gradient = b"", False

    def value(self, x: np.ndarray) -> float:
        self._visit(x)
        return float(self._value(self._cast(x), *self._problem.args))

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self._visit(x)
        self.njev += not self._had_gradient
        self._had_gradient = True
        value, gradient = self._both(self._cast(x), *self._problem.args)
        return float(value), np.asarray(gradient, np.float64)

    def _visit(self, x: np.ndarray) -> None:
        point = _sample(x)
        self._calls += 1
        # The second limit ends a solver that keeps asking for one point.
        if self.nfev >= self._maxfev or self._calls > 3 * self._maxfev:
            raise _OutOfBudget(np.array(x))
        if point != self._point:
            self.nfev += 1
            self._point, self._had_gradient = point, False

    def _cast(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(x, self._problem.x0.dtype)


def _on_host(solve: Callable[..., Any], problem: Problem, tol: float, maxfev: int) -> Run:
    objective = _HostObjective(problem, maxfev)

    def run() -> Outcome:
        objective.reset()
        try:
            with np.errstate(all="ignore"):
                result = solve(objective, np.array(problem.x0, np.float64), tol, maxfev)
            x, success = result.x, result.success
        except _OutOfBudget as stop:
            x, success = stop.args[0], False
        return Outcome(x, objective.nfev, objective.njev, success)

    return run


def _cg_descent(objective: _HostObjective, x: Any, tol: float, _: int, **options: int) -> Any:
    import pycgdescent

    def both(out: np.ndarray, x: np.ndarray) -> float:
        value, out[:] = objective.both(x)
        return value

    def gradient(out: np.ndarray, x: np.ndarray) -> None:
        both(out, x)

    return pycgdescent.minimize(
        objective.value, x, jac=gradient, funjac=both, tol=tol, options=options
    )


def _scipy_cg(objective: _HostObjective, x: Any, tol: float, maxfev: int) -> Any:
    options = {"gtol": tol, "maxiter": maxfev}
    return scipy.optimize.minimize(objective.both, x, jac=True, method="CG", options=options)


def _scipy_lbfgsb(objective: _HostObjective, x: Any, tol: float, maxfev: int) -> Any:
    options = {"gtol": tol, "ftol": 0, "maxiter": maxfev, "maxfun": maxfev}
    bounds = objective.bounds and scipy.optimize.Bounds(*map(np.asarray, objective.bounds))
    return scipy.optimize.minimize(
        objective.both, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )


def unfinished(gradient: jax.Array, nfev: jax.Array, tol: float, maxfev: int) -> jax.Array:
    return (jnp.max(jnp.abs(gradient)) > tol) & (nfev < maxfev)


def outcome(x: jax.Array, gradient: jax.Array, nfev: Any, njev: Any, tol: float) -> Outcome:
    return Outcome(x, nfev, njev, jnp.max(jnp.abs(gradient)) <= tol)


def optax_lbfgs(fun: Callable[..., Any], x0: jax.Array, tol: float, maxfev: int) -> Outcome:
    optimizer = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry: Any) -> Any:
        x, state, _, nfev = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        nfev += optax.tree.get(state, "num_linesearch_steps")
        largest = jnp.max(jnp.abs(optax.tree.get(state, "grad")))
        return optax.apply_updates(x, updates), state, largest, nfev

    start = x0, optimizer.init(x0), jnp.array(jnp.inf, x0.dtype), jnp.array(1)
    x, _, largest, nfev = jax.lax.while_loop(lambda c: unfinished(*c[2:], tol, maxfev), step, start)
    return outcome(x, largest, nfev, nfev, tol)


def jaxopt_cg(fun: Callable[..., Any], x0: jax.Array, tol: float, maxfev: int) -> Outcome:
    import jaxopt

    solver = jaxopt.NonlinearCG(fun)
    x, state = jax.lax.while_loop(
        lambda c: unfinished(c[1].grad, c[1].num_fun_eval, tol, maxfev) & (c[1].iter_num < maxfev),
        lambda c: tuple(solver.update(*c)),
        (x0, solver.init_state(x0)),
    )
    return outcome(x, state.grad, state.num_fun_eval, state.num_grad_eval, tol)


def projected_norm(x: Any, gradient: Any, bounds: Any) -> jax.Array:
    """Written as `clip(x − g) − x`, this would round to zero where x is large."""
    step = -gradient if bounds is None else jnp.clip(-gradient, bounds[0] - x, bounds[1] - x)
    return jnp.max(jnp.abs(step))


def jaxopt_lbfgsb(
    fun: Callable[..., Any], x0: jax.Array, tol: float, maxfev: int, bounds: Any
) -> Outcome:
    import jaxopt

    solver = jaxopt.LBFGSB(fun)

    def goes_on(carry: Any) -> jax.Array:
        x, state = carry
        norm = projected_norm(x, state.grad, bounds)
        return unfinished(norm, state.num_fun_eval, tol, maxfev) & (state.iter_num < maxfev)

    start = x0, solver.init_state(x0, bounds)
    x, state = jax.lax.while_loop(goes_on, lambda c: tuple(solver.update(*c, bounds)), start)
    norm = projected_norm(x, state.grad, bounds)
    return outcome(x, norm, state.num_fun_eval, state.num_grad_eval, tol)


def optimistix_cg(fun: Callable[..., Any], x0: jax.Array, tol: float, maxfev: int) -> Outcome:
    import optimistix

    def with_aux(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        return fun(x), None

    solver = optimistix.NonlinearCG(rtol=0.0, atol=0.0)
    value_type = jax.ShapeDtypeStruct((), x0.dtype)
    first = solver.init(with_aux, x0, None, {}, value_type, None, frozenset())

    def step(carry: Any) -> Any:
        x, state, nfev, njev = carry
        new_x, state, _ = solver.step(with_aux, x, None, {}, state, frozenset())
        # It differentiates only where it accepts a step.
        return new_x, state, nfev + 1, njev + ((nfev == 0) | jnp.any(new_x != x))

    x, state, nfev, njev = jax.lax.while_loop(
        lambda c: (c[2] == 0) | unfinished(c[1].f_info.grad, c[2], tol, maxfev),
        step,
        (x0, first, jnp.array(0), jnp.array(0)),
    )
    return outcome(x, state.f_info.grad, nfev, njev, tol)


ON_HOST: dict[str, Callable[[Problem, float, int], Run]] = {
    "cg_descent": functools.partial(_on_host, _cg_descent),
    "cg_descent_memory0": functools.partial(_on_host, functools.partial(_cg_descent, memory=0)),
    "scipy_lbfgsb": functools.partial(_on_host, _scipy_lbfgsb),
    "scipy_cg": functools.partial(_on_host, _scipy_cg),
}
IN_JAX = {"optax_lbfgs": optax_lbfgs, "jaxopt_cg": jaxopt_cg, "optimistix_cg": optimistix_cg}
PEERS = (*ON_HOST, *IN_JAX)
IN_JAX["jaxopt_lbfgsb"] = jaxopt_lbfgsb
BOUNDED_PEERS = ("scipy_lbfgsb", "jaxopt_lbfgsb")

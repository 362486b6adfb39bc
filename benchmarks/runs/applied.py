"""Cost and time on applied problems, beside the peers. For times, run nothing else meanwhile.

    python -m benchmarks.applied --only costs

A solve ends when the gradient's max-norm is 1e-6 of its first value, or 1e-4 in float32. Its cost
is `nfev + 2·njev`, and a failure counts as 9,000.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from benchmarks.peers import by_name as solvers
from benchmarks.problems import applied as applied_problems
from benchmarks.problems import held_out as held_out_problems
from benchmarks.problems.problem import Problem
from benchmarks.tables import geometric_mean, print_table, run_parts
from benchmarks.timing import best_times

OURS = ("auto", "mls")
PEERS = ("scipy_lbfgsb", "optax_lbfgs", "cg_descent")
MAXFEV, FAILURE = 3000, 9000
REDUCTION = {np.dtype("float64"): 1e-6, np.dtype("float32"): 1e-4}
GRADIENTS = 1500

_Make = Callable[[], Problem]


def gradient_norm(problem: Problem, x: Any) -> float:
    gradient = jax.jit(jax.grad(problem.fun))(jnp.asarray(x, problem.x0.dtype), *problem.args)
    return float(jnp.max(jnp.abs(gradient)))


def tolerance(problem: Problem) -> float:
    return REDUCTION[problem.x0.dtype] * gradient_norm(problem, problem.x0)


def cost(solver: str, problem: Problem, tol: float) -> int | None:
    found = solvers.build(solver, problem, tol, MAXFEV)()
    # Another compilation of the gradient may round to the other side of the tolerance.
    is_solved = gradient_norm(problem, found.x) <= 1.05 * tol
    return int(found.nfev + 2 * found.njev) if is_solved else None


def _cost_rows(makers: Sequence[_Make], names: Sequence[str]) -> Iterator[list[Any]]:
    table = []
    for make in makers:
        problem = make()
        row = [cost(name, problem, tolerance(problem)) for name in names]
        table.append([min(cell or FAILURE, FAILURE) for cell in row])
        yield [make.__name__, problem.x0.size, *(cell or "–" for cell in row)]
    rival = names.index("scipy_lbfgsb")
    gains = (geometric_mean(row[rival] / row[k] for row in table) for k in range(len(names)))
    yield ["gain on L-BFGS-B", "", *gains]


def _cost_tables(title: str, makers: Sequence[_Make], names: Sequence[str]) -> None:
    for is_double in (True, False):
        jax.config.update("jax_enable_x64", is_double)
        heading = f"{title}, float{64 if is_double else 32}"
        print_table(heading, ["problem", "n", *names], _cost_rows(makers, names))
    jax.config.update("jax_enable_x64", True)


def costs() -> None:
    _cost_tables("Cost", applied_problems.SEVEN, (*OURS, *PEERS))


def held_out() -> None:
    names = (*OURS, "unscaled:auto", "unscaled:mls", "scipy_lbfgsb")
    _cost_tables("Cost on the held-out problems", held_out_problems.ALL, names)


def times() -> None:
    def rows() -> Iterator[list[Any]]:
        speed_ups = []
        for make in applied_problems.SEVEN:
            problem = make()
            tol = tolerance(problem)
            timed = best_times({s: solvers.build(s, problem, tol, MAXFEV) for s in OURS + PEERS}, 2)
            # A peer that fails is charged only the time that it has used.
            speed_ups.append(min(timed[peer][0] for peer in PEERS) / timed["auto"][0])
            cells = (
                f"{seconds:.3g}"
                if gradient_norm(problem, found.x) <= 1.05 * tol
                else f"({seconds:.3g})"
                for seconds, found in timed.values()
            )
            yield [make.__name__, *cells, speed_ups[-1]]
        yield ["geometric mean", *[""] * len(OURS + PEERS), geometric_mean(speed_ups)]

    header = ["problem", *OURS, *PEERS, "fastest peer / auto"]
    print_table("Seconds once compiled, in brackets for a failure", header, rows())


def _trained(optimizer: Any, problem: Problem, gradients_of: Callable[[Any], Any]) -> float:
    """The loss after `GRADIENTS` gradients in a training loop."""

    def loss(x: jax.Array) -> jax.Array:
        return problem.fun(x, *problem.args)

    def step(carry: Any) -> Any:
        x, state, count = carry
        count += ~jnp.isfinite(optax.tree.get(state, "value"))
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + updates, state, count + gradients_of(state).astype(count.dtype)

    start = problem.x0, optimizer.init(problem.x0), jnp.int32(0)
    return float(loss(jax.lax.while_loop(lambda carry: carry[2] < GRADIENTS, step, start)[0]))


def networks() -> None:
    def row(make: _Make) -> list[Any]:
        problem = make()
        rival = _trained(
            optax.lbfgs(), problem, lambda s: optax.tree.get(s, "num_linesearch_steps")
        )
        solved = (
            jaxcg.minimize(
                problem.fun, problem.x0, problem.args, method=method, maxfev=GRADIENTS
            ).fun
            for method in ("auto", "ssbroyden", "ssbfgs")
        )
        trained = _trained(jaxcg.ssbroyden(), problem, lambda state: state.info.njev)
        return [make.__name__, *(f"{loss:.1e}" for loss in (rival, *solved, trained))]

    header = ["problem", "optax.lbfgs()", "auto", "ssbroyden", "ssbfgs", "jaxcg.ssbroyden()"]
    equations = applied_problems.pinn, applied_problems.burgers_pinn
    print_table(f"Loss after {GRADIENTS:,} gradients", header, map(row, equations))
    wide, names = applied_problems.wide_network(), (*OURS, "scipy_lbfgsb")
    row_of_costs = [cost(name, wide, 1e-5) or "–" for name in names]
    print_table("Cost of a gradient of 1e-5 on wide_network", names, [row_of_costs])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, costs, held_out, times, networks)

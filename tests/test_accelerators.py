"""What can be checked of GPUs and TPUs without one: the programs that would be sent to them."""

import re

import jax
import jax.export
import jax.numpy as jnp
import pytest
from common import rosenbrock

import jaxcg

PAIRS = [
    ("auto", None),
    ("tths", "strong-wolfe"),
    ("lbfgs", "armijo"),
    ("ssbroyden", "backtracking"),
    ("bb", None),
    ("cmls", "published"),
    ("mdy", "published"),
]


@pytest.mark.parametrize(("method", "search"), PAIRS)
def test_both_forms_lower_at_full_precision_and_without_the_host(method, search):
    def both(x):
        result = jaxcg.minimize(rosenbrock, x, method=method, line_search=search, history=True)
        opt = jaxcg.optimizer(method, line_search=search, value_fn=rosenbrock)
        return result.x, result.status, opt.update(x, opt.init(x), x)[0]

    exported = jax.export.export(jax.jit(both), platforms=["cuda", "tpu"])(jnp.zeros(64, "float32"))
    program = exported.mlir_module()
    # The only library that is called is the device's own, for the eigenvalues of Newton's check.
    assert set(re.findall(r"custom_call @(\w+)", program)) <= {"Eigh", "cusolver_syevd_ffi"}
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", program)
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert all("[HIGHEST, HIGHEST]" in product for product in products)
    assert products or method not in ("auto", "lbfgs")


@pytest.mark.parametrize("n", [8, 640])
def test_constraints_and_a_penalty_lower_without_the_host(n):
    def solve(x):
        limit = jaxcg.Constraint(lambda x: jnp.sum(x**2), upper=1)
        return jaxcg.minimize(rosenbrock, x, constraints=limit, l1=0.1).x

    exported = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(jnp.zeros(n, "float32"))
    calls = re.findall(r"custom_call @(\w+)", exported.mlir_module())
    # One copy of Newton's method has one decomposition for each platform.
    assert sorted(calls) == (["Eigh", "cusolver_syevd_ffi"] if n == 8 else [])


def control_flow(n=64, **options):
    solve = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, **options).x)
    program = jax.export.export(solve, platforms=["cuda"])(jnp.zeros(n, "float32")).mlir_module()
    return sorted(re.findall(r"stablehlo\.(while|case|if)\b", program))


@pytest.mark.parametrize("bounds", [None, (0, 2)])
@pytest.mark.parametrize("method", ["mls", "lbfgs", "auto"])
def test_a_small_solve_has_two_loops_and_no_conditional(method, bounds):
    """Each is a place where a GPU may wait for the host."""
    assert control_flow(method=method, bounds=bounds, tol=1e-3) == ["while", "while"]


def test_the_default_stop_adds_a_loop_and_a_large_scale_a_conditional():
    assert control_flow(640) == ["case", *["while"] * 3]


def test_the_form_follows_the_target_and_not_the_host():
    solve = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, method="mls", tol=1e-3).x)
    cpu, tpu = (
        jax.export.export(solve, platforms=[platform])(jnp.zeros(640)).mlir_module()
        for platform in ("cpu", "tpu")
    )
    assert "optimization_barrier" in cpu and "optimization_barrier" not in tpu

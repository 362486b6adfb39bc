"""What can be checked of GPUs and TPUs without one: the programs that would be sent to them."""

import re

import jax
import jax.export
import jax.numpy as jnp
import pytest
from common import PAPER_METHODS, SEARCHES, rosenbrock

import jaxcg

PAIRS = [
    *((method, None) for method in jaxcg.METHODS),
    *(("lbfgs", search) for search in SEARCHES),
    *((method, "published") for method in PAPER_METHODS),
]


@pytest.mark.parametrize(("method", "search"), PAIRS)
def test_both_forms_lower_at_full_precision_and_without_the_host(method, search):
    def both(x):
        result = jaxcg.minimize(rosenbrock, x, method=method, line_search=search, history=True)
        opt = jaxcg.optimizer(method, line_search=search, value_fn=rosenbrock)
        return result.x, result.status, opt.update(x, opt.init(x), x)[0]

    exported = jax.export.export(jax.jit(both), platforms=["cuda", "tpu"])(jnp.zeros(64, "float32"))
    program = exported.mlir_module()
    assert not re.search(r"custom_call|stablehlo\.(send|recv|infeed|outfeed)", program)
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert all("[HIGHEST, HIGHEST]" in product for product in products)
    assert products or method not in ("auto", "lbfgs")


@pytest.mark.parametrize("method", ["mls", "lbfgs", "auto"])
def test_a_solve_has_two_loops_and_no_conditional(method):
    """Each is a place where a GPU may wait for the host."""
    solve = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, method=method, tol=1e-3).x)
    program = jax.export.export(solve, platforms=["cuda"])(jnp.zeros(64, "float32")).mlir_module()
    assert re.findall(r"stablehlo\.(while|case|if)\b", program) == ["while", "while"]

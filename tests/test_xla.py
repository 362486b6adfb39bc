"""The hints to the compiler change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import rosenbrock

import jaxcg
from jaxcg._xla import _computed_once, in_one_kernel

NUMBERS = np.array([0.0, -0.0, 1e-300, -2.5, np.inf, np.nan])


def test_computed_once_is_the_identity():
    for values in (NUMBERS, np.array([0, -1, 7], "int32"), np.array([False, True])):
        np.testing.assert_array_equal(jax.jit(_computed_once)(values), values, strict=True)


def test_one_kernel_gives_the_results_of_the_function():
    def function(a, ignored, count, captured):
        return {"same": a, "sum": a + captured, "flag": a > 0, "next": count + 1, "fixed": 3.0}

    def fused(a, count, captured):
        return in_one_kernel(lambda *rest: function(*rest, captured), a, 2 * a, count)

    count, alone = np.int32(4), jax.jit(fused)
    batch = jax.vmap(alone, (0, None, None))(NUMBERS, count, 1.5)
    for index, a in enumerate(NUMBERS):
        found = alone(a, count, 1.5)
        for key, expected in function(a, None, count, 1.5).items():
            np.testing.assert_array_equal([found[key], batch[key][index]], expected)


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="older XLA fuses less into a reduction")
@pytest.mark.parametrize("method", ["mls", "auto"])
def test_the_loop_has_few_kernels(method):
    """The time to compile follows their number, which is over 110 with nothing fused."""
    solve = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, method=method, tol=1e-6).x)
    assert 0 < solve.lower(jnp.zeros(8)).compile().as_text().count(" fusion(") < 60

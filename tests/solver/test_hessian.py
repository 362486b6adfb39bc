"""The linear solve behind the derivatives of a solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scalars import EPS

from jaxcg._solver import hessian


def system(gradient, x):
    return hessian.System(lambda x: [gradient(x[0])], list, list, [jnp.asarray(x, float)], EPS)


@pytest.mark.parametrize(("condition", "is_found"), [(1e6, True), (1e14, False)])
def test_a_solve_has_most_of_the_digits_or_is_not_a_number(condition, is_found):
    curvatures, target = np.geomspace(1, condition, 40), jnp.full(40, 1e-200)
    (found,) = hessian.solve(system(lambda x: curvatures * x, np.zeros(40)), [target], True)
    np.testing.assert_allclose(found * curvatures, target if is_found else np.nan, rtol=1e-11)


def test_a_solve_ends_after_ten_steps_for_each_unknown_and_a_hundred():
    products = []

    def turning(x):
        """No Hessian, as it is not symmetric, so conjugate gradients cannot solve with it."""
        jax.debug.callback(lambda: products.append(None))
        return [x[0] + 3 * jnp.roll(x[0], 1)]

    (found,) = hessian._solve(turning, list, [jnp.arange(3.0)], EPS)
    assert np.isnan(found).all() and len(products) == 130 + 1


@pytest.mark.parametrize(("miss", "is_regular"), [(0.09, True), (0.12, False)])
def test_the_curvature_must_be_that_of_the_exact_solution_to_a_tenth(miss, is_regular):
    """That of `eˣ − x` changes by about as much as `x` does."""
    assert hessian.is_regular(system(jnp.expm1, [miss]), [False]) == is_regular

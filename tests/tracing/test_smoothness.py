"""What the trace says about second derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.lax import stop_gradient

from jaxcg._base.xla import split
from jaxcg._problem.objective import stage_objective
from jaxcg._problem.parameters import Layout
from jaxcg._tracing.smoothness import Smoothness

DATA = np.array([1.0, -2, 3])


@jax.custom_vjp
def own_sine(x):
    return jnp.sin(x)


own_sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, change: (jnp.cos(x) * change,))


def on_host(x):
    return jax.pure_callback(np.sin, x, x)


def kernel(x):
    return jnp.outer(x, x) + jnp.eye(3)


SMOOTH = [
    lambda x: jnp.logaddexp(0, x),
    jax.nn.softplus,
    jax.nn.log_softmax,
    jax.nn.logsumexp,
    jnp.linalg.norm,
    lambda x: jnp.linalg.solve(kernel(x), DATA) + jnp.linalg.slogdet(kernel(x))[1],
    lambda x: jnp.linalg.cholesky(kernel(x)),
    lambda x: jnp.abs(x + 1j) ** 2,
    lambda x: jnp.where(jnp.asarray(DATA) > 0, x, 0) * jnp.abs(stop_gradient(jnp.asarray(DATA))),
    lambda x: x * on_host(jnp.asarray(DATA)),
    lambda x: jax.lax.scan(lambda y, _: (y + jnp.sin(y), None), x, length=3)[0],
]
PIECEWISE = [
    jnp.abs,
    jax.nn.relu,
    jnp.max,
    jnp.sort,
    lambda x: jnp.linalg.eigvalsh(kernel(x) + 0j),
    lambda x: jnp.where(stop_gradient(x) > 0, x, 0),
    optax.huber_loss,
    lambda x: jnp.where(x > 0, x, 0),
    lambda x: jnp.interp(x, np.arange(3.0), DATA),
    lambda x: jax.scipy.ndimage.map_coordinates(DATA, [x], 1),
    lambda x: jax.lax.scan(lambda y, _: (jnp.maximum(y, 0), None), x, length=3)[0],
    lambda x: x.astype("bfloat16").astype(x.dtype),
]
NO_HESSIAN = [
    lambda x: x * stop_gradient(x),
    lambda x: x * jax.jit(stop_gradient)(jnp.linalg.solve(kernel(x), DATA)),
    lambda x: jnp.linalg.solve(kernel(x), stop_gradient(x)),
]


def of(fun, **options):
    x = [jnp.ones(3)]
    return stage_objective(fun, Layout.of(x[0]), x, **options).smoothness(1)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        *((function, Smoothness.SMOOTH) for function in SMOOTH),
        *((function, Smoothness.PIECEWISE) for function in PIECEWISE),
        *((function, Smoothness.NO_HESSIAN) for function in NO_HESSIAN),
        (own_sine, Smoothness.OWN_GRADIENT),
    ],
)
def test_a_kind_of_objective(function, expected):
    assert of(lambda x: jnp.sum(function(x) ** 2)) == expected


def test_a_gradient_of_the_users():
    assert of(lambda x: jnp.sin(x).sum(), jac=jnp.cos) == Smoothness.OWN_GRADIENT
    assert of(lambda x: on_host(x).sum(), jac=on_host) == Smoothness.NO_HESSIAN


def test_our_own_way_of_splitting_joined_leaves_is_smooth():
    assert of(lambda x: sum(split((1,) * 12, jnp.tile(x, 4)))[0] ** 2) == Smoothness.SMOOTH


def test_aux_data_do_not_count():
    found = of(lambda x: (x @ x, stop_gradient(jnp.abs(x))), has_aux=True)
    assert found == Smoothness.SMOOTH

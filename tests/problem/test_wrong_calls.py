"""A wrong call raises at once, and names the remedy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg import methods, searches


def square(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"method": "mlss"}, ValueError, r"Did you mean 'mls'\? Choose from: auto, mls, cmls"),
        ({"method": "L-BFGS-B"}, ValueError, "Did you mean 'lbfgs'"),
        ({"method": "CG"}, ValueError, r"Did you mean 'prp\+'"),
        ({"method": methods.MLS}, TypeError, "an object such as"),
        ({"method": jaxcg.mls()}, TypeError, "`method` must be a name"),
        ({"method": jaxcg.mls}, TypeError, "`method` must be a name"),
        ({"method": lambda p: (1.0, 2.0)}, TypeError, "Coefficients"),
        ({"line_search": "wolf"}, ValueError, "Did you mean 'wolfe'"),
        ({"line_search": 3}, TypeError, "`line_search` must be a name"),
        ({"method": "hs", "line_search": "published"}, ValueError, "No paper sets a search"),
        ({"fun": lambda x: x**2}, TypeError, "real scalar.*jnp.sum"),
        ({"fun": lambda x: 1j * square(x)}, TypeError, "real scalar.*jnp.abs"),
        ({"fun": lambda x: None}, TypeError, "real scalar"),
        ({"fun": lambda x: (square(x), x)}, TypeError, "has_aux=True"),
        ({"fun": lambda x: np.linalg.norm(x)}, TypeError, "jax.numpy in place of NumPy"),
        ({"fun": lambda x: math.exp(x[0])}, TypeError, "jax.numpy in place of NumPy"),
        ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, TypeError, "jnp.where"),
        ({"fun": 3.0}, TypeError, "`fun` must be a function"),
        ({"has_aux": True}, TypeError, r"pair \(value, aux\)"),
        ({"jac": True}, TypeError, r"must return \(value, gradient\)"),
        ({"jac": "2-point"}, TypeError, "Leave it out"),
        ({"jac": lambda x: x[:1]}, ValueError, "What `jac` returns must have"),
        ({"x0": []}, ValueError, "`x0` is empty"),
        ({"x0": {"w": np.zeros(0)}}, ValueError, "`x0` is empty"),
        ({"x0": {"w": "text"}}, TypeError, "through `args`"),
        ({"tol": -1}, ValueError, "`tol` must be at least 0"),
        ({"tol": np.nan}, ValueError, "`tol` must be at least 0"),
        ({"norm": 0.5}, ValueError, "`norm` must be at least 1"),
        ({"maxiter": -1}, ValueError, "`maxiter` must be at least 0"),
        ({"maxiter": 2.5}, ValueError, "whole number"),
        ({"maxfev": 0}, ValueError, "`maxfev` must be at least 1"),
        ({"history": 0.5}, TypeError, "`history`"),
        ({"callback": 1}, TypeError, "`callback` must be a function"),
        ({"preconditioner": np.eye(2)}, TypeError, "lambda x, v"),
        ({"preconditioner": lambda x, v: v[:1]}, ValueError, "`preconditioner` returns"),
        ({"state": 3}, TypeError, "result.state"),
        ({"options": {"maxiter": 3}}, TypeError, "`options`.*as keywords"),
        ({"ftol": 1e-9}, TypeError, "`ftol`. A small change of the value is never taken"),
        ({"scale": 2.0}, TypeError, "`scale` must be True, False, None, .multilevel"),
        ({"scale": True, "preconditioner": lambda x, v: v}, ValueError, "Leave one out"),
        ({"method": "ssbroyden", "x0": np.ones(10_001)}, ValueError, "10,000 unknowns.*`lbfgs`"),
        ({"max_iter": 3}, TypeError, "Did you mean `maxiter`"),
    ],
)
def test_minimize(changes, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize(**{"fun": square, "x0": [1.0, 2.0]} | changes)


@pytest.mark.parametrize(
    ("make", "constant"),
    [
        (methods.MLS, {"t": 0.25}),
        (methods.CMLS, {"epsilon": -1}),
        (methods.MDY, {"rho": 1.1}),
        (methods.DL, {"t": -0.1}),
        (methods.LBFGS, {"memory": 0}),
        (searches.Wolfe, {"sigma": 1}),
        (searches.StrongWolfe, {"sigma": 1e-5}),
        (searches.Backtracking, {"delta": 0}),
        (searches.Armijo, {"shrink": 1}),
        (searches.Nonmonotone, {"memory": 0}),
        (jaxcg.mls, {"t": 0.1}),
        (jaxcg.mdy, {"rho": -1}),
    ],
)
def test_a_constant_out_of_range(make, constant):
    with pytest.raises(ValueError, match=f"`{next(iter(constant))}` must be"):
        make(**constant)


def test_a_state_that_does_not_fit():
    state = jaxcg.minimize(square, [1.0, 2.0], method="mls").state
    with pytest.raises(ValueError, match="comes from method 'mls', not 'fr'"):
        jaxcg.minimize(square, [1.0, 2.0], method="fr", state=state)
    with pytest.raises(ValueError, match=r"float64\[2\], where float64\[3\] is needed"):
        jaxcg.minimize(square, jnp.ones(3), method="mls", state=state)
    with pytest.raises(ValueError, match="Upgrade jaxcg"):
        jaxcg.minimize(square, [1.0, 2.0], method="mls", state=state | {"format": 99})


def test_a_message_under_jit():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.eval_shape(lambda x: jaxcg.minimize(square, x).message, jnp.ones(2))


def test_an_update_that_lacks_something():
    x, opt = jnp.ones(2), jaxcg.mls()
    with pytest.raises(TypeError, match=r"needs `value_fn`. Call opt.update\(grads, state"):
        opt.update(x, opt.init(x), x)
    with pytest.raises(TypeError, match="needs `params`"):
        opt.update(x, opt.init(x), value_fn=square)
    with pytest.raises(TypeError, match="the loss alone"):
        opt.update(x, opt.init(x), x, value=(1.0, "aux"), value_fn=square)


def test_parameters_that_an_optimizer_cannot_take():
    params = {"a": jnp.ones(2), "b": jnp.ones(2)}
    with pytest.raises(ValueError, match="set_to_zero"):
        optax.masked(jaxcg.mls(), {"a": True, "b": False}).init(params)
    with pytest.raises(TypeError, match="floating-point"):
        jaxcg.mls().init(jnp.arange(3))

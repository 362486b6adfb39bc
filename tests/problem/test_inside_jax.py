"""JAX's debugging flags, its mutable arrays and donation, and what the cache must tell apart."""

import contextlib
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import logistic_problem

import jaxcg
from jaxcg._problem.objective import stage_objective
from jaxcg._problem.parameters import Layout

CHEAP = {"scale": False, "tol": 1e-9}
FLAGS = {
    "nans": lambda: jax.debug_nans(True),
    "infs": lambda: jax.debug_infs(True),
    "leaks": jax.checking_leaks,
    "checks": lambda: jax.enable_checks(True),
    "transfers": lambda: jax.transfer_guard("disallow"),
}


def bowl(x, centre):
    return jnp.sum(jnp.logaddexp(x - centre, centre - x))


def plain(x, centre):
    result = jaxcg.minimize(bowl, x, centre, history=True, callback=lambda _: None)
    assert result.success and result.message
    return result.x


def solve(x, centre, **options):
    return jaxcg.minimize(bowl, x, centre, method="mls", **options).x


def differentiated(x, centre):
    def half_square(centre):
        return jnp.sum(solve(x, centre, tol=1e-9) ** 2) / 2

    return jax.jit(jax.grad(half_square))(centre)


def trained(x, centre):
    opt = jaxcg.mls()

    @jax.jit
    def step(x, state, centre):
        state = opt.init(x) if state is None else state
        updates, state = opt.update(
            jax.grad(bowl)(x, centre), state, x, value_fn=bowl, centre=centre
        )
        return x + updates, state

    # As for `optax.lbfgs`, a new state says with an infinite value that nothing is cached.
    state = None if jax.config.jax_debug_infs else opt.init(x)
    for _ in range(12):
        x, state = step(x, state, centre)
    return x


SOLVES = {
    "plain": plain,
    "the first-order stop": functools.partial(solve, jac=jax.grad(bowl)),
    "a bounded batch": jax.jit(jax.vmap(functools.partial(solve, bounds=jaxcg.Bounds(-1, np.inf)))),
    "differentiated": differentiated,
    "optax": trained,
}


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        *((kind, ["nans", "infs", "transfers"]) for kind in SOLVES),
        ("differentiated", ["leaks", "checks"]),
        ("optax", ["nans", "leaks", "checks"]),
    ],
)
def test_a_healthy_problem_is_silent_under_the_debugging_flags(kind, flags):
    x0, centre = jnp.zeros(2), jnp.array([1.0, 2.0])
    with contextlib.ExitStack() as stack:
        for flag in flags:
            stack.enter_context(FLAGS[flag]())
        found = SOLVES[kind](x0, centre)
    np.testing.assert_allclose(found, centre, atol=1e-6)


def test_the_flags_do_reach_a_solve():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        solve(jnp.zeros(2), jnp.array([1.0, 2.0]) * np.array([np.nan, 1]), **CHEAP)


def test_the_same_operations_under_another_random_generator():
    def loss(x, key):
        return bowl(x, jax.random.uniform(key, (2,)))

    key, answers = jax.random.key(0), []
    for is_partitionable in (True, False):
        with jax.threefry_partitionable(is_partitionable):
            answers.append(jaxcg.minimize(loss, np.zeros(2), key, **CHEAP).x)
            np.testing.assert_allclose(answers[-1], jax.random.uniform(key, (2,)), atol=1e-8)
    assert not np.allclose(*answers)


def test_the_same_operations_under_another_derivative_rule():
    def answers(slope):
        @jax.custom_jvp
        def through(a):
            return a

        through.defjvp(lambda a, t: (through(*a), slope * t[0]))

        def loss(x, a):
            return (x - through(a)) ** 2

        def update(a):
            opt, x = jaxcg.mls(line_search="armijo", value_fn=loss), jnp.zeros(())
            return opt.update(-2 * jnp.ones(()), opt.init(x), x, a=a)[1].carried["expected_value"]

        derivative = jax.grad(lambda a: jaxcg.minimize(loss, 0.0, a, method="fr", **CHEAP).x)(1.0)
        return derivative, jax.jacfwd(update)(1.25)

    np.testing.assert_allclose([answers(1.0), answers(3.0)], [[1, -1.5], [3, -4.5]])


def test_a_jitted_objective_with_new_data_is_one_program(compilations):
    def solve_for(value):
        centre = jax.device_put(np.full(2, value))
        found = jaxcg.minimize(jax.jit(lambda x: bowl(x, centre)), np.zeros(2), **CHEAP).x
        np.testing.assert_allclose(found, value)
        return weakref.ref(centre)

    first = solve_for(1.0)
    compilations.clear()
    solve_for(2.0)
    gc.collect()
    assert not compilations and first() is None


def test_a_solve_within_an_objective_compiles_once(compilations):
    def outer(centre):
        return jnp.sum((solve(jnp.zeros(2), centre, **CHEAP) - 1) ** 2)

    jaxcg.minimize(outer, np.zeros(2), method="mls", tol=1e-6)
    compilations.clear()
    found = jaxcg.minimize(outer, np.full(2, 3.0), method="mls", tol=1e-6).x
    assert not compilations
    np.testing.assert_allclose(found, 1, atol=1e-5)


def test_an_exported_solve_takes_any_number_of_rows():
    def fit(rows, bounds):
        return jaxcg.minimize(lambda x: jnp.sum((rows - x) ** 2), np.zeros(2), bounds=bounds)

    kind, box = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float), jaxcg.Bounds(0.0)
    loaded = jax.export.deserialize(jax.export.export(jax.jit(fit))(kind, box).serialize())
    result = loaded.call(np.array([[1.0, -1], [2, -1], [6, -1]]), box)
    assert result.success and result.method == "newton" and "Converged" in result.message
    np.testing.assert_allclose(result.x, [3, 0])


def test_an_objective_that_reads_a_mutable_array():
    centre = jax.new_ref(jnp.ones(2))
    for value in (1.0, 2.0):
        centre[...] = jnp.full(2, value)
        found = jaxcg.minimize(lambda x: bowl(x, centre[...]), np.zeros(2), **CHEAP).x
        np.testing.assert_allclose(found, value)


def test_the_state_outlives_a_donated_result():
    (loss, x0), method = logistic_problem(), "bb"
    result = jaxcg.minimize(loss, x0, method=method, maxiter=3)
    jax.jit(lambda *two: [-leaf for leaf in two], donate_argnums=(0, 1))(result.x, result.jac)
    assert result.x.is_deleted()
    assert jaxcg.minimize(loss, x0, method=method, state=result.state).success


@pytest.mark.parametrize("options", [{"tol": 1e-9}, {}, {"bounds": (-5, 5), "method": "mls"}])
def test_two_traces_of_an_objective_with_a_solve_in_it_are_one_program(options):
    def outer(a):
        return (jaxcg.minimize(lambda x: jnp.exp(x) - a * x, 0.0, **options).x - 0.5) ** 2

    x = [jnp.ones(())]
    one, other = (stage_objective(outer, Layout.of(x[0]), x) for _ in range(2))
    assert jax.tree.structure(one) == jax.tree.structure(other)

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from benchmarks.peers.by_name import one_of

ROOT = Path(__file__).parent.parent
PAPER_METHODS = ("mls", "cmls", "shs", "shs-cd", "scd", "mdy", "ali")
QUASI_NEWTON = ("auto", "lbfgs", "ssbfgs", "ssbroyden")
# What is solved once for all rules needs only one of each kind: with β alone, with θ, with a third
# term, with the last θ, with a search of its own, and each memory.
ONE_OF_EACH = ("mls", "mdy", "tths", "scg-prp", "bb", "auto", "lbfgs", "ssbroyden")
SEARCHES = ("wolfe", "strong-wolfe", "backtracking", "armijo", "nonmonotone")


# These differ only in θ, β and a restart, so one program can pick among them as it runs.
RULES = [m for m in jaxcg.METHODS if m not in ("tths", "bb", *QUASI_NEWTON)]


def at_run_time(index):
    """An array is an input of the program, where a number would be part of it."""
    return jnp.asarray(np.array([index], "int32"))[0]


def sharing(method):
    """`method`, with one program for all of `RULES`. Compiling is most of the suite's time."""
    if method not in RULES:
        return method
    return lambda products: one_of(RULES, at_run_time(RULES.index(method)))(products)


def alike(**functions):
    """The same functions, with one program for all."""

    def chosen(index, *inputs):
        return jax.lax.switch(at_run_time(index), list(functions.values()), *inputs)

    return {name: functools.partial(chosen, index) for index, name in enumerate(functions)}


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def logistic_problem(n=8, rows=40, seed=0):
    """A smooth, convex, non-quadratic loss and a start."""
    random = np.random.default_rng(seed)
    signed = random.normal(size=(rows, n)) * np.geomspace(1, 4, n)

    def loss(x):
        return jnp.mean(jnp.logaddexp(0, -signed @ x)) + 0.05 * jnp.sum(x**2)

    return loss, jnp.asarray(random.normal(size=n))


def iterates(fun, x0, count, **options):
    """The first points of a solve, unscaled unless that is asked for, and its result."""
    seen, options = [], {"scale": False} | options
    result = jaxcg.minimize(
        fun, x0, tol=0, maxiter=count, callback=lambda it: seen.append(it.x), **options
    )
    return np.array(seen), result


def train(optimizer, loss, params, steps, state=None):
    """The parameters and the loss after each update, and the last state."""

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        grad = optax.tree.conj(grad)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        params = optax.apply_updates(params, updates)
        return (params, state), (params, loss(params))

    start = params, optimizer.init(params) if state is None else state
    (_, state), (path, losses) = jax.lax.scan(step, start, length=steps)
    return path, losses, state


def import_nnx():
    """nnx uses JAX's private names, so it may not import beside a JAX that is newer than it."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def run_python(*arguments, cwd=ROOT, **environment):
    """The output of a fresh interpreter, with warnings as errors."""
    done = subprocess.run(
        [sys.executable, "-W", "error", *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | environment,
        timeout=400,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout

"""Promises that hold for any problem, on seeded random ones.

A shape is what must be compiled: a pytree, dtypes, a method, a search and whether there is a box.
A draw is a problem of that shape. JAXCG_SHAPES and JAXCG_DRAWS set how many of each are
tried.
"""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SEARCHES

import jaxcg

SHAPES, DRAWS = int(os.environ.get("JAXCG_SHAPES", 8)), int(os.environ.get("JAXCG_DRAWS", 40))
TERMS = [
    lambda r: r**2,
    lambda r: r**4 + r**2 / 10,
    lambda r: jnp.sqrt(1 + r**2),
    lambda r: jnp.log1p(r**2),
    lambda r: r**2 / 10 - jnp.cos(r),
    lambda r: jnp.exp(r) - r,
    lambda r: r**2 - jnp.log(50 - r),
    lambda r: 10 * (r - jnp.roll(r, 1) ** 2) ** 2 + (1 - r) ** 2,
]


class Draw(NamedTuple):
    term: int
    matrix: np.ndarray
    centre: np.ndarray
    factor: float
    size: float
    shift: float
    bounds: jaxcg.Bounds | None


def objective(params, draw):
    parts = [part.ravel() for x in jax.tree.leaves(params) for part in (x.real, x.imag)]
    x = jnp.concatenate(parts) / draw.size
    residual = jnp.sum(draw.matrix * x, axis=1) - draw.centre
    value = draw.factor * jnp.sum(jax.lax.switch(draw.term, TERMS, residual)) + draw.shift
    return value, {"params": params}


def has_tolerance(seed):
    return seed >= 4 and seed % 2 == 1


def has_bounds(seed):
    return seed % 4 >= 2


def random_shape(random, seed):
    """The first four are the default calls, which must converge."""
    real = str(random.choice(["float32", "float64"]))
    dtypes = [real, real, real, np.result_type(real, "complex64").name]
    leaves = [
        np.zeros(random.integers(1, 4, random.integers(3)), random.choice(dtypes))
        for _ in range(random.integers(1, 4))
    ]
    if has_bounds(seed):  # A box needs a real leaf.
        leaves[0] = np.zeros(3, real)
    tree = [leaves[0], {"a": leaves, "b": None}, tuple(leaves)][random.integers(3)]
    method = random.choice([*jaxcg.METHODS, *["auto", "mls", "lbfgs"] * 4])
    search = random.choice([*SEARCHES, None, None, None])
    if seed < 4:
        method, search = ["auto", "mls"][seed % 2], None
    return tree, np.dtype(real).type, {"method": method, "line_search": search}


def random_bounds(random, tree, size):
    """Some sides are open, some entries fixed, and a complex leaf is free."""

    def sides(leaf):
        lower = size * (random.normal(size=leaf.shape) - 1)
        upper = lower + size * random.choice([0, 1, 3, 3, np.inf], leaf.shape)
        lower = np.where(random.random(leaf.shape) < 0.2, -np.inf, lower)
        return (
            (None, None)
            if np.iscomplexobj(leaf)
            else (leaf.dtype.type(lower), leaf.dtype.type(upper))
        )

    leaves, structure = jax.tree.flatten(tree)
    return jaxcg.Bounds(*map(structure.unflatten, zip(*map(sides, leaves), strict=True)))


def within(bounds, function, *trees):
    """`function(lower, upper, *leaves)` where a leaf has bounds, and else its first leaf."""
    if bounds is None:
        return trees[0]
    return jax.tree.map(
        lambda first, *rest: first if rest[0] is None else function(*rest[:2], first, *rest[2:]),
        trees[0],
        bounds.lower,
        bounds.upper,
        *trees[1:],
    )


def clipped(x, bounds):
    return within(bounds, lambda low, high, x: jnp.clip(x, low, high), x)


def projected(gradient, x, bounds):
    return within(bounds, lambda low, high, g, x: np.clip(-g, low - x, high - x), gradient, x)


def random_problem(random, tree, real, has_box):
    n = 2 * sum(leaf.size for leaf in jax.tree.leaves(tree))
    factor, size = 10 ** (random.uniform(-5, 5, 2) * random.integers(2, size=2))
    matrix = random.normal(size=(n + 2, n)) * 10 ** random.uniform(-1.5, 0, n) / n**0.5
    shift = factor * random.choice([0, 0, 1e3, -1e3])
    draw = Draw(
        random.integers(len(TERMS)),
        *map(real, (matrix, random.normal(size=n + 2), factor, size, shift)),
        random_bounds(random, tree, size) if has_box else None,
    )

    def start(leaf):
        entries = random.normal(size=(*leaf.shape, 2)) @ [1, 1j if np.iscomplexobj(leaf) else 0]
        return np.asarray(3 * size * entries, leaf.dtype)

    budgets = random.choice([0, 1, 7, 3000, 3000, 3000]), random.choice([1, 9, 40, *[10**5] * 5])
    tol = real(factor / size * 10 ** random.uniform(-12, -2))
    return jax.tree.map(start, tree), draw, tol, *budgets


def free_part(low, high, gradient, x):
    return 0.0 if (x <= low and gradient > 0) or (x >= high and gradient < 0) else gradient


def largest(tree):
    return max(np.abs(leaf).max() for leaf in jax.tree.leaves(tree))


def effect_of_rounding(solve, x0, *rest):
    """A batch rounds differently. That matters where a perturbation of the start does, as when
    `armijo` takes steps too short to see."""
    starts = (jax.tree.map(lambda x, k=k: x * (1 + k * 4e-16), x0) for k in range(-20, 21))
    return np.ptp([solve(start, *rest).fun for start in starts])


def test_the_usual_seeds_draw_tol_and_bounds_in_every_combination():
    assert len({(has_tolerance(seed), has_bounds(seed)) for seed in range(SHAPES)}) == 4


@pytest.mark.parametrize("seed", range(SHAPES))
def test_promises(seed):
    random = np.random.default_rng(seed)
    tree, real, options = random_shape(random, seed)
    has_tol, has_box, eps = has_tolerance(seed), has_bounds(seed), np.finfo(real).eps
    strayed, converged = [], 0

    def watched(params, draw):
        if has_box:
            pairs = zip(*map(jax.tree.leaves, (params, clipped(params, draw.bounds))), strict=True)
            jax.debug.callback(strayed.append, sum(jnp.sum(a != b) for a, b in pairs))
        return objective(params, draw)

    def solve(x0, draw, tol, maxiter, maxfev):
        limits = {"tol": tol if has_tol else None, "maxiter": maxiter, "maxfev": maxfev}
        limits["bounds"] = draw.bounds
        return jaxcg.minimize(watched, x0, (draw,), has_aux=True, **limits, **options)

    one, evaluate = jax.jit(solve), jax.jit(jax.value_and_grad(objective, has_aux=True))
    problems = [random_problem(random, tree, real, has_box) for _ in range(DRAWS)]
    for index, (x0, draw, tol, maxiter, maxfev) in enumerate(problems):
        result = jax.device_get(one(x0, draw, tol, maxiter, maxfev))
        where = f"draw {index}, term {draw.term}, {real.__name__}, {options}\n{result}"
        (first, _), first_gradient = jax.device_get(evaluate(clipped(x0, draw.bounds), draw))
        (value, _), gradient = jax.device_get(evaluate(result.x, draw))
        assert result.nit <= maxiter and result.njev <= result.nfev <= maxfev, where
        assert np.isfinite([largest(result.x), result.fun, largest(result.jac)]).all(), where

        rounding = 100 * eps * (abs(value) + draw.factor * len(draw.centre))
        slope_rounding = 1e3 * eps * (largest(gradient) + 10 * draw.factor / draw.size)
        assert abs(result.fun - value) <= rounding, where
        assert largest(jax.tree.map(np.subtract, result.jac, gradient)) <= slope_rounding, where
        drift = largest(jax.tree.map(np.subtract, result.aux["params"], result.x))
        assert drift <= 4 * eps * max(largest(result.x), largest(x0)), where
        assert result.fun <= first + eps**0.75 * abs(first) + rounding, where

        if result.success and has_tol:
            assert largest(projected(result.jac, result.x, draw.bounds)) <= tol, where
            converged += 1
        elif result.success:
            # A search on values cannot see below the rounding of the value.
            visible = 10 * (eps**0.75 * abs(value / draw.factor)) ** 0.5 + eps**0.5
            bound = max(1e-8 * largest(first_gradient), visible * draw.factor / draw.size)
            free = within(draw.bounds, np.vectorize(free_part), gradient, result.x)
            assert largest(free) <= bound, where
            converged += 1
        elif not has_tol and options["line_search"] is None and result.nit < maxiter:
            assert result.status == jaxcg.Status.MAX_EVALUATIONS, where

    assert not any(strayed) and bool(strayed) == has_box, options
    # A random method with a random search may be slow, but must reach the test of a success.
    assert converged >= (DRAWS / 5 if seed < 4 else 1), options
    if real is np.float64 and has_box:
        # After a leap, rounding picks the next formula of `shs`: see docs/methods.md.
        steps = 1 if options["method"] == "shs" and options["line_search"] in (None, "wolfe") else 3
        short = [(*problem[:3], min(problem[3], steps), problem[4]) for problem in problems]
        batch = jax.jit(jax.vmap(solve))(*jax.tree.map(lambda *rows: np.stack(rows), *short))
        assert np.isfinite(batch.fun).all(), options
        excused = 0
        for problem, batched in zip(short, np.asarray(batch.fun), strict=True):
            alone = float(one(*problem).fun)
            assert np.isfinite(alone), options
            if abs(batched - alone) > 1e-6 * (abs(alone) + problem[1].factor):
                assert abs(batched - alone) <= 10 * effect_of_rounding(one, *problem), options
                excused += 1
        assert excused <= DRAWS / 10

"""Passing a thing through `args` gives the answer that closing over it gives."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcg

pytestmark = pytest.mark.usefixtures("default_precision")


class Mode(enum.IntEnum):
    A = 1
    B = 2


MASKED = np.ma.masked_less([1.0, 2, 3, -999], 0)
CLOCK = np.array([1.7e9, 1.7e9 + 3])


def looked_up(table):
    return table[jnp.argsort(table)]


def distance(target):
    """An objective whose minimiser is `target(thing)`."""
    return lambda x, thing: jnp.sum((x - target(thing)) ** 2)


def solve(loss, *args):
    cheap = {"method": "fr", "line_search": "backtracking", "scale": False}
    return jaxcg.minimize(loss, np.zeros(2), args, tol=1e-6, **cheap)


@pytest.mark.parametrize(
    ("target", "thing", "answer"),
    [
        (lambda k: 10**-k, 2, 0.01),
        (lambda n: 1e10 / n**2, 100_000, 1),
        (lambda t: t - t[0], CLOCK, [0, 3]),
        (lambda c: c[0] * c[0] / c[1] * 1e38, (1.05e-34, 9.1e-31), 1.2115385),
        (lambda d: jnp.array(list(d.values())), {"z": 1.0, "a": 2.0}, [1, 2]),
        (lambda mode: 1.0 if mode is Mode.A else 2.0, Mode.A, 1),
        (lambda series: series, pd.Series([1.0, 2.0]), [1, 2]),
        (lambda series: series.to_numpy()[::-1], pd.Series([1.0, 2.0]), [2, 1]),
        (lambda table: table[jnp.argsort(-table)], np.array([1.0, 2.0]), [2, 1]),
        (lambda array: array.dot(jnp.eye(2)), np.array([1.0, 2.0]), [1, 2]),
        (lambda w: w[None] * w.size, 2.0, 2),
        (lambda n: n.astype(float), 3, 3),
        (lambda w: 1.0 if isinstance(w, float) else 5.0, 0.5, 1),
        (lambda two: two[0].mean() * looked_up(two[1]), (MASKED, np.ones(2)), 2),
        (lambda two: (two[0] - two[0][0]) * looked_up(two[1]), (CLOCK, np.ones(2)), [0, 3]),
        (lambda two: jnp.ones(2) * two[0] * two[1].mean(), (pd.Series([1.0, 1]), MASKED), 2),
        (lambda two: two[0].std() * looked_up(two[1]), (pd.Series([1, 3, None, 5]), np.ones(2)), 2),
        (lambda array: array.at[0].set(5), np.array([1.0, 2.0]), [5, 2]),
    ],
)
def test_an_argument_gives_the_answer_of_a_closure(target, thing, answer):
    np.testing.assert_allclose(solve(distance(target), thing).x, answer, atol=1e-6)


def test_keywords_of_an_update_follow_the_same_rule():
    loss, answer = distance(lambda two: (two[0] - two[0][0]) * looked_up(two[1])), [0, 3]
    thing = CLOCK, np.ones(2)
    opt, x = jaxcg.mls(value_fn=loss), jnp.zeros(2)
    gradient = -2 * np.float32(answer) + x
    np.testing.assert_allclose(
        opt.update(gradient, opt.init(x), x, thing=thing)[0], answer, rtol=1e-3
    )


def test_random_values_give_the_closures_answer():
    random = np.random.default_rng(0)
    kinds = [
        lambda: int(random.integers(1, 10**6)),
        lambda: float(10 ** random.uniform(-40, 40)),
        lambda: np.float64(10 ** random.uniform(-40, 40)),
        lambda: np.int64(random.integers(1, 10**9)),
        lambda: 1e9 + random.uniform(0, 9, 2),
        lambda: random.integers(1, 2**40, 2),
    ]
    targets = [
        lambda a, b: (a * a) / (a * a + 1.0 * b * b) + 1,
        lambda a, b: (a - np.min(a)) % 7 + b / b,
        lambda a, b: 2.0 ** -(a % 3) * (b > 1),
        lambda a, b: np.log(1.0 * a) / 90 - np.log(1.0 * b) / 90,
    ]
    for _ in range(60):
        a, b = (kinds[k]() for k in random.integers(len(kinds), size=2))
        target = targets[random.integers(len(targets))]
        found = solve(distance(lambda two, target=target: target(*two)), (a, b)).x
        np.testing.assert_allclose(
            found, target(a, b), rtol=1e-5, atol=1e-6, err_msg=f"{a!r}, {b!r}"
        )


@pytest.mark.parametrize(
    ("target", "thing", "error"),
    [
        (lambda data: data[3], np.ones(3), IndexError),
        (lambda two: looked_up(two[0])[0] * two[0][2] * two[1], (np.ones(2), 1.0), IndexError),
        (lambda data: jnp.ones(4) * data, MASKED, ValueError),
        (lambda series: jnp.ones(2) * series / series.std(), pd.Series([1.0, 2]), TypeError),
        (lambda w: w.no_such_thing, 1.0, AttributeError),
    ],
)
def test_what_has_no_sure_answer_is_an_error(target, thing, error):
    with pytest.raises(error):
        solve(distance(target), thing)


def test_a_float_that_a_callback_and_a_derivative_rule_read():
    def loss(x, w):
        @jax.custom_vjp
        def square(x):
            return jax.pure_callback(lambda x: (x - w) ** 2, x, x)

        square.defvjp(lambda x: (square(x), x), lambda x, bar: (2 * (x - w) * bar,))
        return jnp.sum(square(x))

    np.testing.assert_allclose([solve(loss, w).x[0] for w in (2.0, 3.0)], [2, 3], atol=1e-6)


def test_a_generator_gives_its_first_draw():
    found = solve(distance(lambda two: two[0].normal() * two[1]), (np.random.default_rng(1), 2.0))
    np.testing.assert_allclose(found.x, 2 * np.random.default_rng(1).normal(), atol=1e-6)


def test_a_generator_draws_once_in_each_call_where_an_argument_is_converted():
    loss = distance(lambda two: two[0].normal() * two[1].sum())
    generator = np.random.default_rng(1)
    found = [solve(loss, (generator, 2.0)).x[0] for _ in range(2)]
    np.testing.assert_allclose(found, 2 * np.random.default_rng(1).normal(size=2), atol=1e-6)


def in_a_loop(rate):
    return jax.lax.fori_loop(0, 2, lambda _, total: total + rate, 0.0) / 2


@pytest.mark.parametrize(
    ("target", "things"),
    [
        (lambda a: a, [0.5, 1.0, 2.0]),
        (lambda a: a * a / a, [0.5, 1.0, 2.0]),
        (in_a_loop, [0.5, 1.0, 2.0]),
        (lambda a: a[1] + (a - a.mean()).sum(), [np.full(2, v) for v in (0.5, 1.0, 2.0)]),
    ],
)
def test_a_sweep_compiles_once(target, things, compilations):
    solve(distance(target), things[0])
    compilations.clear()
    answers = [np.asarray(solve(distance(target), thing).x) for thing in things[1:]]
    assert not compilations
    np.testing.assert_allclose(answers, [[1, 1], [2, 2]], atol=1e-6)


def test_numbers_within_nested_scans():
    scan = jax.lax.scan

    def recurrence(rate):
        def inner(total, _):
            return total * rate + 0.25, total

        def outer(carry, row):
            total, earlier = scan(inner, carry[0] + row[0], None, length=2)
            return (total, carry[1] + 1), earlier * row[1] + carry[1]

        return scan(outer, (1.0, 0), jnp.arange(6.0).reshape(3, 2), reverse=True)[1][0] / 10

    found = solve(distance(recurrence), 0.5).x
    np.testing.assert_allclose(found, recurrence(0.5), atol=1e-6)


def test_the_callers_array_is_never_changed():
    def centred(data):
        data -= data.mean()
        return data

    data = np.array([1.0, 3.0])
    np.testing.assert_allclose(solve(distance(centred), data).x, [-1, 1], atol=1e-6)
    assert data.tolist() == [1, 3]


@pytest.mark.parametrize(
    "x0", [pd.Series([3.0, 0.0]), [jnp.float32(3), 0.0], np.array([3, 0]), [3 * 10**9, 0]]
)
def test_starts_that_are_one_vector(x0):
    start = jaxcg.minimize(jnp.sum, x0, maxiter=0, tol=0).x
    assert start.dtype == "float32"
    np.testing.assert_array_equal(start, np.float32(list(x0)))


@pytest.mark.parametrize("wrap", [lambda f: f, eqx.filter_jit], ids=["plain", "jit"])
def test_leaves_that_cannot_be_optimised_are_passed_through(wrap):
    x0 = {"w": jnp.zeros(2), "mask": jnp.array([True, False]), "key": jax.random.key(0)}
    x0 |= {"name": "text", "link": jnp.tanh, "flag": True}

    def loss(p):
        assert (p["name"], p["flag"]) == ("text", True)
        targets = jnp.where(p["mask"], jax.random.uniform(p["key"]), 0)
        return jnp.sum((p["link"](p["w"]) - targets) ** 2)

    result = wrap(lambda x0: jaxcg.minimize(loss, x0, method="mls", tol=1e-6))(x0)
    assert result.success and result.x["link"] is jnp.tanh and result.jac["mask"] is None
    np.testing.assert_array_equal(result.x["mask"], x0["mask"], strict=True)
    np.testing.assert_allclose(
        jnp.tanh(result.x["w"]), [jax.random.uniform(x0["key"]), 0], atol=1e-5
    )

"""The searches alone, on the curves of Moré and Thuente (ACM TOMS 20, 1994)."""

import functools

import jax
import jax.numpy as jnp
import pytest

from jaxcg.searches import Armijo, Backtracking, Nonmonotone, StrongWolfe, Wolfe
from jaxcg.searches._classical_wolfe import CubicWolfe
from jaxcg.searches._hager_zhang import HagerZhang
from jaxcg.searches._protocol import (
    ACCEPTED,
    FAILED,
    LEAPT,
    NEEDS_SLOPE,
    NEEDS_VALUE,
    LeapRisk,
    Line,
    Trial,
)


def wiggles(a, beta=0.01, waves=39):
    base = jnp.where(abs(a - 1) >= beta, abs(a - 1), (a - 1) ** 2 / (2 * beta) + beta / 2)
    return base + 2 * (1 - beta) / (waves * jnp.pi) * jnp.sin(waves * jnp.pi * a / 2)


def corners(b1, b2, a):
    g1, g2 = ((1 + b * b) ** 0.5 - b for b in (b1, b2))
    return g1 * jnp.hypot(1 - a, b2) + g2 * jnp.hypot(a, b1)


CURVES = {
    "rational": lambda a: -a / (a**2 + 2),
    "quintic": lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4,
    "wiggles": wiggles,
    "corners": functools.partial(corners, 0.001, 0.001),
    "right corner": functools.partial(corners, 0.01, 0.001),
    "left corner": functools.partial(corners, 0.001, 0.01),
    "barrier": lambda a: -3 * a - jnp.log(1 - a),
}
GUESSES = (1e-3, 1e-1, 1e1, 1e3)
compiled = functools.cache(jax.jit)


def run(search, curve, guess, nonlinearity=1.0, worst=0.0, may_leap=False):
    """The last state, and the steps that the search asked about."""
    phi = jax.value_and_grad(curve)
    value, slope = phi(0.0)
    noise = 1e-12 * abs(value)
    reals = (
        value,
        slope,
        1.0,
        guess,
        0,
        noise,
        noise,
        noise + worst,
        nonlinearity,
        0,
        value + worst,
    )
    no = jnp.bool_(False)
    line = Line(*map(jnp.float64, reals))._replace(trusts_first_step=no, estimated=no)
    state, steps = search.start(line), []
    while state.action in (NEEDS_VALUE, NEEDS_SLOPE):
        steps.append(float(state.step))
        value, slope = phi(state.step)
        value, slope = (jnp.where(jnp.isfinite(value), v, jnp.nan) for v in (value, slope))
        if state.action == NEEDS_VALUE:
            state = compiled(search.after_value)(line, state, value)
        else:
            trial = Trial(state.step, value, slope)
            state = compiled(search.after_slope)(line, state, trial, LeapRisk(may_leap, 1.0))
        assert len(steps) < 200
    return state, steps


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize(
    ("search", "lowest", "highest"),
    [
        (StrongWolfe(1e-3, 0.1), -0.1, 0.1),
        (Wolfe(1e-3), -0.3, 0.3),
        (CubicWolfe(1e-3, 0.9), -0.9, jnp.inf),
        (HagerZhang(), -0.9, jnp.inf),
    ],
)
def test_the_wolfe_conditions_hold(name, search, lowest, highest):
    phi = jax.value_and_grad(CURVES[name])
    for guess in GUESSES:
        state, steps = run(search, CURVES[name], guess)
        (first, descent), (value, slope) = phi(0.0), phi(state.step)
        assert state.action == ACCEPTED
        assert value <= first + 1e-3 * state.step * descent or isinstance(search, HagerZhang)
        assert value <= first
        # After five rejected slopes, `Wolfe` settles for 0.9.
        is_late = isinstance(search, Wolfe) and state.own.bracket.rejections > 5
        assert lowest <= slope / -descent / (3 if is_late else 1) <= highest
        assert len(steps) <= 35


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("search", [Backtracking(), Armijo(), Nonmonotone()])
def test_searches_on_values_decrease_enough(name, search):
    first, descent = jax.value_and_grad(CURVES[name])(0.0)
    for guess in GUESSES:
        state, steps = run(search, CURVES[name], guess)
        assert state.action == ACCEPTED
        assert state.value == CURVES[name](state.step) <= first + 1e-4 * state.step * descent
        assert len(steps) <= 15


def parabola(a):
    return (a - 0.1) ** 2


def test_armijo_takes_the_largest_power_that_passes():
    assert run(Armijo(), parabola, 1.0)[1] == [1, 0.5, 0.25, 0.125]
    # a² − 0.2a ≤ −3a² holds up to 0.05.
    assert run(Armijo(delta=0, penalty=3), parabola, 1.0)[0].step == 1 / 32


def test_backtracking_probes_at_twice_the_guess_and_lands_on_a_parabolas_minimum():
    for guess in (0.01, 0.2):
        assert run(Backtracking(), parabola, guess)[1] == pytest.approx([2 * guess, 0.1])


def test_nonmonotone_accepts_a_rise_below_the_recent_worst():
    assert run(Nonmonotone(), parabola, 0.15, worst=0.1)[1] == [0.3]
    assert run(Nonmonotone(), parabola, 0.15)[1] == pytest.approx([0.3, 0.1])


@pytest.mark.parametrize("guess", [0.3, 1e4])
def test_wolfe_leaps_on_a_parabola_alone(guess):
    state, steps = run(Wolfe(), parabola, guess, nonlinearity=0.0, may_leap=True)
    assert (state.action, steps) == (LEAPT, [guess])
    assert (state.step, state.value) == pytest.approx((0.1, 0))
    assert (
        run(Wolfe(), CURVES["rational"], 3.0, nonlinearity=0.0, may_leap=True)[0].action == ACCEPTED
    )


@pytest.mark.parametrize("search", [Wolfe(), HagerZhang()])
def test_slopes_decide_where_values_are_rounding(search):
    state, _ = run(search, lambda a: 1e20 + parabola(a), 3.0)
    assert state.action == ACCEPTED
    assert 0.01 <= state.step <= 0.19


@pytest.mark.parametrize(
    "search", [Wolfe(), StrongWolfe(), HagerZhang(), Backtracking(), Armijo(), Nonmonotone()]
)
def test_a_search_gives_up_where_nothing_is_finite(search):
    assert run(search, lambda a: jnp.where(a > 0, jnp.nan, 1 - a), 1.0)[0].action == FAILED

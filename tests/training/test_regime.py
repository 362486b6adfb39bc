"""How an optimizer tells a fixed loss from batches, and how it finds their learning rate."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scalars import EPS, EPS32, algorithm, arrays, edit, expect

from jaxcg._iteration.state import blank_vectors
from jaxcg._training import minibatch, rate_search, regime
from jaxcg._training.profile import Profile, judge
from jaxcg._training.regime import Watch
from jaxcg._training.state import first_carried

X = [jnp.zeros(4)]
BLANK = first_carried(X, blank_vectors(X, None, False, None), 1)
# The method has brought the loss from 13 to 10.
CARRIED = edit(BLANK, first_value=13, expected_value=10, scalars__value=10, updates=5)
WATCH = arrays(Watch(10, 0.5, 1, 8, -1))


def test_how_far_a_value_may_be_from_the_expected_one():
    def leeway(eps=EPS32, **fields):
        return regime.leeway_of_method(edit(CARRIED, **fields), eps)

    assert leeway() == pytest.approx(3 * EPS32**0.6 + 320 * EPS32)
    assert leeway(first_value=99) == pytest.approx(10 * EPS32**0.6 + 320 * EPS32)
    assert leeway(2**-7, first_value=10) == 10 / 128
    assert leeway(0, scalars__value=12, value_noise=0.5) == pytest.approx(0.502)
    expect(regime.expecting(WATCH, -7.0, 2.0, EPS32), expected_value=-7, leeway=0.002 + 224 * EPS32)
    expect(regime.expecting(WATCH, np.nan, 2.0, EPS), expected_value=0, leeway=-1)


@pytest.mark.parametrize(
    ("updates", "value", "was_batch", "patience"),
    [(1, 99, True, 8), (15, 16.1, True, 128), (16, 16.1, False, 128), (2, 15.9, False, 8)],
)
def test_whether_the_method_had_only_fitted_a_batch(updates, value, was_batch, patience):
    watch, found = regime.first_watch(edit(CARRIED, updates=updates), *arrays((value, 7)))
    assert found == was_batch
    expect(watch, patience=patience, paused_square=-1 if was_batch else 7, leeway=-1, streak=0)


def test_a_streak_of_values_that_come_true():
    def after(value, **fields):
        return regime.after_value(edit(WATCH, **fields), jnp.float64(value))

    expect(after(10.4, streak=2), streak=3, patience=8, leeway=-1, paused_square=-1)
    expect(after(10.6), streak=0, patience=8)
    expect(after(10.6, streak=2), patience=128)
    expect(after(10, streak=2, paused_square=0.5), patience=128)
    due = [k for k in range(40) if regime.is_prediction_due(edit(WATCH, streak=0), k)]
    assert due == [0, 16, 32] and regime.is_prediction_due(WATCH, 1)


def test_an_empty_field_is_neither_a_prediction_nor_a_pause():
    assert WATCH.has_prediction and not WATCH.has_paused and WATCH.paused_at(0.0).has_paused
    used_up = regime.after_value(WATCH.paused_at(4.0), jnp.float64(10))
    assert not used_up.has_prediction and not used_up.has_paused
    assert not used_up.predicted(used_up.expected_value)
    assert not regime.is_fixed(used_up, 0.0)


def test_the_loss_is_fixed_if_a_pause_leaves_its_gradient():
    paused = edit(WATCH, paused_square=4)
    assert regime.is_fixed(paused, 4 + 3.9e-5) and not regime.is_fixed(paused, 4 + 4.1e-5)
    assert not regime.is_fixed(edit(WATCH, paused_square=0), 0)


def error(curve):
    """Return the log error of a step along `curve`, and whether it is informative."""
    values = jnp.array(curve(np.linspace(0, 1, 9)))
    return judge(Profile(values, jnp.bool_(False), jnp.float64(0)), EPS)[:2]


def test_the_error_of_a_base_rate():
    for least, wanted in [(1.5, 0), (3, 0.5), (1, -0.5), (0.1, -2), (-1, 1), (np.nan, -2)]:
        assert error(lambda a, least=least: 7 - 2 * a + a * a / least)[0] == pytest.approx(wanted)
    assert error(lambda a: 7 + a + a * a / 64)[0] == pytest.approx(0.5)
    assert error(lambda a: 7 + 8 * EPS * a)[1] and not error(lambda a: 7 + 4 * EPS * a)[1]
    assert error(lambda a: 7 + a * (1 - a))[1]


def test_the_first_base_rate_is_searched_for_and_a_later_one_adjusted():
    bowl = algorithm(fun=lambda x: jnp.sum((x - 3) ** 2))

    def searched(length, known, weight=0.5, value=36.0):
        line = rate_search.BatchLine(X, [X[0] + length], *arrays((value, 24.0 * length)))
        found = rate_search.search_rate(bowl, line, *arrays((known, weight)), jnp.bool_(weight > 0))
        return found.base_rate, found.nfev

    # From 1e-4, each trial gains a factor of nearly e, up to the right rate of 2. Six longer
    # steps then show that it is no accident of rounding.
    found, nfev = searched(1, 0)
    assert found == pytest.approx(2, rel=0.05) and nfev == 2 * 12 + 6
    assert searched(1, 1, value=None) == pytest.approx((np.exp(0.25), 3))
    assert searched(1, 1, weight=0) == (1, 0) and searched(0, 1) == (1, 2)
    assert searched(0, 0) == (0, 80)


STATE = edit(minibatch.first_minibatch(X), usual_slope=2, slope=4, base_rate=3)


def test_a_steep_batch_is_searched_sooner_and_weighs_more():
    def planned(t, slope, credit=0.5):
        return minibatch._plan_search(edit(STATE, search_credit=credit), *arrays((t, slope)))

    assert planned(7, 2) == pytest.approx((0.5, 0.2)) and planned(29, 2)[1] == 0.1
    assert planned(30, 2) == (0.5625, 0)
    assert planned(200, 80) == pytest.approx((1, 0.4))
    assert planned(1000, 80)[1] == pytest.approx(0.2)


def test_the_share_of_momentum_follows_the_excess_within_limits():
    def share(before, excess, persistence=0.75, rate=0.25):
        state = edit(STATE, momentum_share=before, drift_slope=excess / 2, persistence=persistence)
        return minibatch._momentum_share(state, *arrays((rate, 0.02)))

    assert share(1, 0.7) == share(1, 0.2, persistence=2) == pytest.approx(np.exp(-0.006))
    assert (share(1, 9), share(1, -9)) == pytest.approx(np.exp([-0.03, 0.03]))
    assert (share(0.27, 9), share(8, -9), share(1, 9, rate=0)) == (0.27, 8, 1)


def test_a_batch_with_next_to_no_gradient_leaves_the_recent_maximum():
    def recent_max(size):
        state, gradient = edit(STATE, recent_max_norm=4, gradient_norm=1), [X[0] + size / 2]
        new = minibatch._normalise(algorithm(), X, state, gradient, jnp.float64(4))[0]
        return new.recent_max_norm

    assert (recent_max(0.0039), recent_max(0.0041), recent_max(99)) == (4, 2, 8)


def test_an_entry_that_may_be_rounding_is_not_scaled_up():
    gradient = [jnp.array([1, 0, 0, 1e-3 * EPS])]
    solver = replace(algorithm(), n=100)
    direction = minibatch._normalise(solver, X, STATE, gradient, jnp.float64(1))[3]
    np.testing.assert_allclose(direction[0], [-1, 0, 0, -0.01], rtol=1e-3)


def test_a_retreat_halves_the_base_rate():
    moving = edit(STATE, momentum__0=np.ones(4), drift__0=np.ones(4), walk_square=1)
    expect(minibatch.after_retreat(moving), base_rate=1.5, momentum__0=0, drift__0=0, walk_square=0)

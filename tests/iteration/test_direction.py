"""The scalars of the next direction, and steps along a path that bounds bend."""

import jax.numpy as jnp
import numpy as np
import pytest
from scalars import CONTROL, EPS, LINE, SUMS, algorithm, arrays, edit, expect

from jaxcg._iteration import line
from jaxcg._iteration.direction import DirectionRequest, choose_direction, choose_on_levels
from jaxcg._iteration.line import Step, TrialScalars
from jaxcg._problem.box import Box
from jaxcg.methods import LBFGS, Coefficients
from jaxcg.searches import Armijo, Wolfe
from jaxcg.searches._protocol import ACCEPTED, LEAPT, NEEDS_SLOPE, NEEDS_VALUE

P, D, G = np.array([[2.0, 0], [-2, 0], [0.5, 1]])
GIVEN = {
    "old": edit(CONTROL.descent, theta=3, value_noise=2),
    "sums": edit(SUMS, gd=G @ D, gg=G @ G, yg=(G - P) @ G, gy=(G - P) @ G, yy=(G - P) @ (G - P)),
    "step": arrays(Step(0.25, 9, 1, 0.1, 0.2, 0.3)),
    "request": arrays(DirectionRequest(True, False, False, True)),
}
ARMIJO = Armijo()


def next_direction(method, **fields):
    given = edit(GIVEN, **fields)
    return choose_direction(algorithm(method, ARMIJO), *map(given.get, GIVEN))


def rule(*coefficients):
    return lambda _: Coefficients(*coefficients)


def test_the_slope_and_length_follow_from_the_products():
    # After a leap of 1.2 times the trial, the gradient has gone on in a straight line.
    for ratio in (1, 1.2):
        g = P + ratio * (G - P)
        d = -2 * g + 0.7 * D + 0.3 * (g - P)
        scalars, recurrence = next_direction(rule(0.7, 2.0, 0.3), ratio=ratio)
        expect(scalars, slope=g @ d, direction_square=d @ d, gradient_square=g @ g, theta=2)
        expect(scalars, first_step=0.375, since_restart=2, estimated=ratio != 1, value=9)
        expect(scalars, value_noise=0.9 * 2 * 9 / 10, nonlinearity=0.1, value_error=0.2)
        expect(recurrence, gp=g @ P, gd=g @ D, dy=D @ (g - P), n=4, trial_step=0.25 / ratio)
        expect(recurrence, beyond=ratio - 1)


def test_on_levels_the_rule_is_asked_again_after_a_step():
    asked = algorithm(lambda p: p.gp / p.pp / 100, ARMIJO)

    def again(**request):
        scalars, recurrence = next_direction(rule(0.0), **request)
        return choose_on_levels(asked, scalars, recurrence, arrays([3, 7, 15]))[1].beta

    # g·p = 3 − 7, and p·p = 3 − 14 + 15.
    assert again() == pytest.approx(-0.01)
    assert again(is_wanted=False) == again(forgets=True) == 0 and again(keeps_direction=True) == 1


def test_a_search_may_restart_a_rule_and_may_remember_values():
    given = edit(GIVEN, since_restart=23)
    given["old"] = given["old"]._replace(earlier_values=arrays([11, 12, 13]))
    scalars = choose_direction(algorithm(search=Wolfe()), *map(given.get, GIVEN))[0]
    assert scalars.since_restart == 0 and scalars.earlier_values == [10, 11, 12]


def test_a_direction_whose_descent_may_be_rounding_is_replaced():
    """Its slope is `−1.25 − β`."""
    for left, since_restart in [(8 * EPS, 0), (1e-9, 0), (1e-6, 2)]:
        scalars = next_direction(rule(-1.25 * (1 - left)))[0]
        expect(scalars, since_restart=since_restart)
    # Here d is parallel to g, and the two cancel.
    for left, since_restart in [(4e-8, 0), (2e-7, 2)]:
        scalars = next_direction(rule(-0.5 * (1 - left)), gg=1, gd=-2)[0]
        expect(scalars, since_restart=since_restart)
    scalars, recurrence = next_direction(rule(0.7, 2.0, 0.3, True))
    expect(scalars, slope=-1.25, direction_square=1.25, theta=1, first_step=0.75)
    assert (recurrence.theta, recurrence.beta, recurrence.gamma) == (1, 0, 0)


def test_what_a_driver_may_ask_for():
    mixed = rule(0.7, 2.0, 0.3)
    expect(next_direction(mixed, is_wanted=False)[0], slope=-4, value=10)
    expect(
        next_direction(mixed, forgets=True, gg=0.25)[0],
        first_step=2,
        nonlinearity=1,
        since_restart=0,
    )
    expect(next_direction(mixed, forgets=True, gg=0)[0], first_step=1)
    same = next_direction(mixed, keeps_direction=True)[0]
    expect(same, slope=-1, direction_square=4, theta=3, first_step=0.5)
    expect(next_direction(mixed, keeps_direction=True, gd=1)[0], theta=1, since_restart=0)
    for size in (0, np.inf):
        expect(next_direction(mixed, size=size)[0], first_step=1.25**-0.5)
    expect(next_direction(LBFGS())[0], first_step=1.25**-0.5, slope=-1.25)


WOLFE = algorithm()
BENT = arrays(TrialScalars(9, SUMS._replace(inverse_breakpoint=0, released=0)))


def reported(within=LINE, step=2, **fields):
    search = line.start_search(WOLFE, within).set(step=step, action=NEEDS_SLOPE)
    return line.report_gradient(WOLFE, within, search, edit(BENT, **fields), jnp.bool_(True))


def test_past_a_bound_any_step_will_do_that_is_lower_and_not_steep():
    def is_taken(within=LINE, **fields):
        return (
            reported(within, **{"inverse_breakpoint": 4, "gd": 3} | fields).state.action == ACCEPTED
        )

    assert is_taken(inverse_breakpoint=0.5) and not is_taken(inverse_breakpoint=0.49)
    assert is_taken(value=10 - 5.1e-5) and not is_taken(value=10 - 4.9e-5)
    assert is_taken(gd=-1.7) and not is_taken(gd=-1.9)
    slack = edit(LINE, slack=1)
    assert is_taken(slack, value=10.9, gd=1.9) and not is_taken(slack, value=10.9, gd=2.1)
    assert not is_taken(edit(slack, headroom=0.5), value=10.9, gd=1.9)


def test_no_leap_crosses_a_bound_or_cancels_the_gradient():
    def leaps(**fields):
        """From 2 to 4, where the gradient's square is `gg + 2 yg + yy`."""
        return reported(**{"value": 7, "gd": -1} | fields).state.action == LEAPT

    assert (
        leaps(inverse_breakpoint=0.24)
        and not leaps(inverse_breakpoint=0.26)
        and not leaps(released=1)
    )
    assert leaps(value=10, gd=2, inverse_breakpoint=0.49) and not leaps(
        value=10, gd=2, inverse_breakpoint=0.51
    )
    for left in (900, 1100):
        assert leaps(gg=4, yg=-2 + 4 * left * EPS, gy=-2, yy=0) == (left > 1000)
    # The line's nonlinearity of 5e-4 is magnified by 2 ‖y‖/‖g‖, up to a hundredth.
    for yy in (396, 404):
        assert leaps(value=7.001, gg=4, yg=-yy, gy=0, yy=yy) == (yy < 400)


def test_the_lowest_trial_is_kept_unless_its_gradient_is_not_finite():
    expect(reported(edit(LINE, noise=0.9)), lowest_step=2, lowest_value=9)
    expect(reported(edit(LINE, noise=1.1)), lowest_step=0)
    for step, kept in [(2, 0), (3, 2)]:
        again = reported().set(step=step)
        expect(
            line.report_gradient(WOLFE, LINE, again, edit(BENT, gg=np.inf), False), lowest_step=kept
        )


def test_probes_stop_at_their_limit():
    uphill, x = algorithm(search=ARMIJO), [jnp.full(4, 2.5)]
    search = line.start_search(uphill, LINE)
    search, count = line.run_probes(uphill, x, x, LINE, search, jnp.int32(3))
    assert (count, search.state.action, search.state.step) == (3, NEEDS_VALUE, 1 / 8)


# On the lower bound, inside, on the upper bound, and fixed.
BOX = Box([jnp.array([2.0, 2, 2, 3])], [jnp.array([6.0, 6, 6, 3])])
X = [jnp.array([2.0, 3, 6, 3])]


def everywhere(value):
    return [jnp.full(4, value, float)]


@pytest.mark.parametrize("size", [0.5, 5])
def test_a_box_entry_by_entry(size):
    def shares(vector):
        return (vector[0] / size).tolist()

    up, down, zero = map(everywhere, (size, -size, 0))
    assert shares(BOX.restrict(X, up)) == shares(BOX.free_direction(X, down, up)) == [1, 1, 0, 0]
    assert shares(BOX.restrict(X, down)) == [0, -1, -1, 0]
    assert shares(BOX.free_direction(X, up, down)) == [0, -1, -1, 0]
    assert shares(BOX.free_gradient(X, up)) == [0, 1, 1, 0]
    assert shares(BOX.free_gradient(X, down)) == [-1, -1, 0, 0]
    assert shares(BOX.free_direction(X, zero, up)) == [0, 1, 0, 0]
    assert shares(BOX.free_direction(X, zero, down)) == [0, -1, 0, 0]
    assert shares(BOX.released(X, zero, up)) == [1, 0, 1, 1]
    assert shares(BOX.released(X, up, up)) == [0] * 4
    assert shares(BOX.inverse_breakpoints(X, up))[:2] == pytest.approx([1 / 4, 1 / 3])
    assert shares(BOX.inverse_breakpoints(X, down))[1:3] == [1, 1 / 4]
    assert shares(BOX.inverse_breakpoints(X, zero)) == [0] * 4
    assert shares(BOX.reflect(X, up, up))[:3] == [0, 1, -1]


def test_a_step_inside_is_a_hundredth_of_the_room_or_of_the_entrys_size():
    np.testing.assert_allclose(BOX.inside(X)[0], [2.02, 3, 5.96, 3])
    assert Box(everywhere(0), everywhere(9)).inside(everywhere(0))[0][0] == 0.01


def test_an_update_that_rounding_would_take_out_of_the_box_is_shortened():
    box, x = Box(everywhere(-0.1), everywhere(0.1)), [jnp.array([0.7, -0.7, 0.0625, 0])]
    move = [jnp.array([-0.8, 0.8, 0.01, -0.01])]
    (found,) = box.round_inward(x, move)
    np.testing.assert_array_equal(found, [*np.nextafter(move[0][:2], 0), 0.01, -0.01])
    assert Box([None], [None]).inverse_breakpoints(x, move)[0].tolist() == [0] * 4


def test_the_checksum_tells_boxes_apart():
    random = np.random.default_rng(0)
    lower = [jnp.array(random.permutation(8) * sign, float) for sign in (1, -1) * 10]
    boxes = [Box([a], [b]) for a in lower[:5] for b in lower]
    assert len({int(box.checksum(lower[:1])) for box in boxes} - {0}) == len(boxes)

"""Where each search puts its next trial, on a line with φ(0) = 10 and φ′(0) = −2."""

import jax.numpy as jnp
import numpy as np
import pytest
from scalars import EPS, LINE, PRODUCTS, arrays, edit, expect

from jaxcg.searches import Armijo, Backtracking, Nonmonotone, StrongWolfe, Wolfe
from jaxcg.searches._bracket import narrow, open_bracket
from jaxcg.searches._classical_wolfe import CubicWolfe
from jaxcg.searches._hager_zhang import HagerZhang
from jaxcg.searches._interpolation import cubic, parabola, secant
from jaxcg.searches._probing import Overshoot, follow_parabola, no_overshoot
from jaxcg.searches._protocol import (
    ACCEPTED,
    FAILED,
    LEAPT,
    NEEDS_SLOPE,
    NEEDS_VALUE,
    LeapRisk,
    Trial,
    first_state,
)
from jaxcg.searches._table import resolve_search

RIDGE = LINE._replace(may_be_on_ridge=jnp.bool_(True))
TRUSTED = edit(LINE, trusts_first_step=True)


def trial(*numbers):
    return arrays(Trial(*numbers))


def on_parabola(step, minimum):
    return trial(step, 10 - 2 * step + step**2 / minimum, 2 * step / minimum - 2)


def on_cubic(step):
    """Its minimum is at 1."""
    return trial(step, 10 - 2 * step + 2 / 3 * step**3, 2 * step**2 - 2)


def test_each_interpolation_is_exact_on_its_own_curve():
    a, b = on_parabola(0.5, 3), on_parabola(7, 3)
    assert [parabola(a, b.step, b.value), secant(a, b)] == pytest.approx([3, 3])
    assert cubic(on_cubic(0.3), on_cubic(2.5)) == pytest.approx(1)
    assert parabola(a, b.step, a.value - 100) == np.inf


@pytest.mark.parametrize(
    ("minimum", "trials", "overshoot", "step", "is_trusted"),
    [
        (0.21, 0, None, 0.21, True),
        (19, 0, None, 19, True),
        (21, 0, None, 21, False),
        (1e5, 0, None, 2000, False),
        (-1, 3, None, 20, False),
        (-1, 4, None, 2000, False),
        (0.15, 0, None, 0.2, False),
        (np.nan, 0, None, 0.2, False),
        (0.01, 1, None, 2 / 10**0.5, False),
        (0.01, 1, (20, 0.012), 0.01, True),
        (0.01, 1, (20, 0.03), 0.2, False),
        (30, 1, (1e4, 30), 30, True),
        (100, 1, (8, 0.1), 4, True),
    ],
)
def test_after_a_probe_at_two(minimum, trials, overshoot, step, is_trusted):
    before = arrays(Overshoot(True, *overshoot)) if overshoot else no_overshoot(LINE)
    state = first_state(LINE, NEEDS_VALUE, 2.0).set(trials=trials)
    *found, after = follow_parabola(LINE, state, before, on_parabola(2, minimum).value)
    assert found == pytest.approx([step, is_trusted])
    is_too_long = np.isnan(minimum) or 0 < minimum < 0.2
    expect(after, **(Overshoot(True, 2, minimum) if is_too_long else before)._asdict())


def narrowed(seen, line=LINE, trials=0, low=None, rejections=0):
    bracket = edit(open_bracket(line), rejections=rejections)
    state = first_state(line, NEEDS_SLOPE, seen.step).set(trials=trials)
    bracket = bracket._replace(low=low or bracket.low)
    return narrow(line, state, bracket, seen, ~(seen.value <= 10))[0]


def test_within_a_bracket():
    expect(narrowed(on_cubic(1.5)), step=1, action=NEEDS_SLOPE, trials=1)
    # Above the start, halfway to the parabola's minimum of 0.5.
    expect(narrowed(on_cubic(3)), step=0.75)
    # The values promise a change of 3, which is under thirty times the noise. Slopes decide.
    expect(narrowed(on_cubic(1.5), edit(LINE, noise=0.11)), step=2 / 3)
    expect(narrowed(on_cubic(1.5), edit(LINE, noise=0.09)), step=1)
    expect(narrowed(on_cubic(3), edit(LINE, noise=0.39)), step=0.75)
    expect(narrowed(on_cubic(3), edit(LINE, noise=0.41)), step=1 / 3)
    for rejections, margin in [(1, 0.001), (2, 0.1)]:
        expect(narrowed(on_parabola(2, 1e-5), rejections=rejections), step=2 * margin)
        expect(narrowed(on_parabola(2, 1.9999), rejections=rejections), step=2 - 2 * margin)


def test_back_from_outside_the_domain():
    outside = trial(3, np.nan, np.nan)
    expect(narrowed(outside), step=0.3)
    expect(narrowed(outside, trials=4), step=0.003)
    expect(narrowed(outside, low=on_cubic(0.5)), step=1.75)


def test_beyond_a_trial_that_is_too_short():
    expect(narrowed(on_cubic(0.5)), step=1)
    expect(narrowed(on_cubic(0.5), edit(LINE, noise=1)), step=2)
    expect(narrowed(on_parabola(2, 1e5)), step=2000)
    expect(narrowed(on_parabola(2, 2.4), rejections=1), step=2.4)
    expect(narrowed(on_parabola(2, 2.4), rejections=2), step=4)
    # On a ridge, only a slope that has doubled holds the stride back.
    for line, minimum, step in [(LINE, -1, 20), (RIDGE, -1, 8), (RIDGE, -3, 20)]:
        expect(narrowed(on_parabola(2, minimum), line), step=step)


def test_when_a_bracket_is_given_up():
    for width, action in [(0.9, FAILED), (1.1, NEEDS_SLOPE)]:
        high = trial(4 + 4 * width * EPS**0.75, 9, 1)
        expect(narrowed(high, low=trial(4, 9, -1)), action=action)
    expect(narrowed(on_cubic(3), trials=49), action=NEEDS_SLOPE)
    expect(narrowed(on_cubic(3), trials=50), action=FAILED)


def sloped(search, seen, line=LINE, risk=(False, 0), **state):
    return search.after_slope(line, edit(search.start(line), **state), seen, LeapRisk(*risk))


def probed(search, value, line=LINE, **state):
    return search.after_value(line, edit(search.start(line), **state), jnp.float64(value))


def accepts(search, *seen, line=LINE, **state):
    return sloped(search, trial(*seen), line, **state).action == ACCEPTED


def test_wolfe_probes_unless_that_is_needless_or_useless():
    lines = [edit(LINE, nonlinearity=2e-4), edit(LINE, first_step=3, noise=0.19)]
    assert all(Wolfe().start(line).action == NEEDS_VALUE for line in lines)
    lines = [edit(LINE, nonlinearity=5e-5), edit(LINE, first_step=3, noise=0.21), TRUSTED]
    assert all(Wolfe().start(line).action == NEEDS_SLOPE for line in lines)


def test_wolfe_after_a_probe():
    def after(minimum, line=LINE, **state):
        state = probed(Wolfe(), on_parabola(2, minimum).value, edit(line, first_step=2), **state)
        return state._replace(own=None)

    expect(after(3), action=NEEDS_SLOPE, step=3, trials=1)
    expect(after(-1, trials=10), action=NEEDS_VALUE)
    expect(after(-1, trials=11), action=NEEDS_SLOPE)
    expect(after(0.01, edit(LINE, noise=0.013)), action=NEEDS_VALUE, step=0.2)
    expect(after(0.01, edit(LINE, noise=0.014)), action=NEEDS_SLOPE)
    expect(after(-0.9, RIDGE), action=NEEDS_SLOPE, step=2)
    expect(after(-1.1, RIDGE), action=NEEDS_VALUE, step=20)


@pytest.mark.parametrize(
    ("line", "rejections", "sigma"), [(LINE, 4, 0.3), (TRUSTED, 4, 0.7), (LINE, 5, 0.9)]
)
def test_how_flat_wolfe_wants_the_slope(line, rejections, sigma):
    for share in (-1.01, -0.99, 0.99, 1.01):
        found = accepts(Wolfe(), 1, 9, 2 * sigma * share, line=line, rejections=rejections)
        assert found == (abs(share) < 1)


def test_how_low_wolfe_wants_the_value():
    assert accepts(Wolfe(), 3, 10 - 6.1e-4, 0) and not accepts(Wolfe(), 3, 10 - 5.9e-4, 0)
    loose, slack = Wolfe(delta=0.2, sigma=0.8), edit(LINE, slack=2)
    assert accepts(loose, 1, 9.59, 1.5) and accepts(loose, 1, 11.5, 1.1, line=slack)
    assert not accepts(loose, 1, 11.7, 1.1, line=slack)
    assert not accepts(loose, 1, 11.5, 1.3, line=slack)
    assert not accepts(loose, 1, 11.5, 1.1, line=edit(slack, headroom=1))
    assert accepts(loose, 1, 11.5, 1.1, noise_seen=2)


def test_wolfe_closes_its_bracket_above_the_lowest_trial():
    for value, is_closed in [(9.4, False), (9.6, True)]:
        state = sloped(Wolfe(), trial(2, value, -1), edit(LINE, slack=0.5), low__value=9)
        expect(state, is_closed=is_closed, rejections=1)


def test_wolfe_doubts_an_estimated_start():
    estimated = edit(LINE, estimated=True)
    for line, before, fails in [(estimated, 4, False), (estimated, 5, True), (LINE, 5, False)]:
        assert (sloped(Wolfe(), on_cubic(3), line, rejections=before).action == FAILED) == fails


def test_wolfe_takes_a_rise_that_no_slope_explains_for_noise():
    def seen(rise, slope=-2, **state):
        return sloped(Wolfe(), trial(0.03, 10 + rise, slope), low__step=0.01, **state)

    expect(seen(0.41), noise_seen=1.64)
    expect(seen(0.41, -2.9, noise_seen=1), noise_seen=1.64)
    for state in (seen(0.39), seen(0.41, -3.1), seen(5.1)):
        expect(state, noise_seen=0)


def leap(minimum, misfit=0, amplification=0, line=LINE, allowed=True, **state):
    """From a trial at 2, whose slope has changed by 4/minimum."""
    seen = on_parabola(2, minimum)
    seen = seen._replace(value=seen.value + misfit)
    return sloped(Wolfe(), seen, line, (allowed, amplification), **state)._replace(own=None)


def test_when_wolfe_leaps():
    expect(leap(4, 1e-3), action=LEAPT, step=4, value=6, value_error=0.016)
    expect(leap(4, 1e-3), nonlinearity=5e-4, rtol=1e-5)
    expect(leap(1, 1e-3), action=LEAPT, step=1, value=9, value_error=0.002)
    assert leap(4, 1e-3, 19).action == leap(199).action == LEAPT
    refused = leap(4, 3e-3), leap(4, 1e-3, 21), leap(201), leap(-4), leap(4, trials=1)
    for state in (*refused, leap(4, allowed=False)):
        expect(state, action=NEEDS_SLOPE, value_error=0)


def test_within_the_noise_a_line_is_as_straight_as_the_last():
    def line(last):
        return edit(LINE, noise=0.2, nonlinearity=last)

    for last, now in [(0.01, 0.2), (0.3, 0.3), (0.9, 0.4)]:
        expect(leap(4, 0.6, line=line(last)), nonlinearity=now)
    expect(leap(4, 0.6, line=line(0.9), noise_seen=0.2), nonlinearity=0.5)
    expect(leap(2 / 0.99, line=line(0.9), rejections=1), nonlinearity=0.01)
    expect(leap(4, 9), nonlinearity=1)
    expect(leap(-4), nonlinearity=1)


def test_when_wolfe_restarts_a_rule():
    def restarts(search=Wolfe, **products):
        return search().wants_restart(edit(PRODUCTS, **products))

    assert restarts(gp=-1.1) and restarts(since_restart=24)
    assert not restarts(gp=0.9, since_restart=23) and not restarts(StrongWolfe, gp=2)


def test_the_textbook_conditions():
    strong, weak = StrongWolfe(), CubicWolfe(sigma=0.9)
    assert accepts(strong, 3, 10 - 6.1e-4, 0.19) and not accepts(strong, 3, 10 - 5.9e-4, 0)
    assert not accepts(strong, 3, 9, 0.21)
    assert accepts(weak, 3, 9, 0.0019) and not accepts(weak, 3, 9, 0.0021)
    assert accepts(weak, 3, 9, -1.7, trials=1) and not accepts(weak, 3, 9, -1.9, trials=1)
    for value, is_closed in [(9.4, False), (9.6, True)]:
        state = sloped(strong, trial(2, value, -1), edit(LINE, noise=0.5), low__value=9)
        expect(state, is_closed=is_closed)


def test_what_each_search_declares_that_it_needs():
    """The drivers leave out of the program whatever is not declared."""
    searches = Wolfe, StrongWolfe, HagerZhang, Backtracking, Armijo, Nonmonotone
    assert [s for s in searches if s.leaps] == [Wolfe]
    assert [s for s in searches if not s.uses_probes] == [StrongWolfe]
    assert [s for s in searches if s.uses_slopes] == [Wolfe, StrongWolfe, HagerZhang]
    assert [s for s in searches if s.sees_through_noise] == [Wolfe, HagerZhang, Nonmonotone]


def test_the_constants_that_the_papers_give():
    assert resolve_search("published", "mls") == Armijo(0, 0.5, penalty=1e-4, power=4)
    assert resolve_search("published", "shs") == Armijo(0.25, 0.9, penalty=0.45, power=2)
    assert resolve_search("published", "ali") == StrongWolfe(1e-4, 0.1)
    assert resolve_search("published", "scd") == StrongWolfe(0.01, 0.1)
    assert resolve_search("published", "mdy") == CubicWolfe(0.001, 0.9)
    assert resolve_search("published", "cmls") == HagerZhang()
    assert resolve_search(None, "bb") == Nonmonotone(1e-4, 10)


def test_hager_and_zhang_probe_at_a_tenth():
    search, line = HagerZhang(), edit(LINE, first_step=3)
    assert search.start(line).step == pytest.approx(0.3)
    assert probed(search, on_parabola(0.3, 5).value, line).step == pytest.approx(5)
    assert probed(search, 9.418, edit(line, noise=0.59)).step == pytest.approx(5)
    for minimum, noise in [(0.1, 0), (-1, 0), (5, 0.61)]:
        guess = probed(search, on_parabola(0.3, minimum).value, edit(line, noise=noise))
        assert guess.step == 6
        # A mere guess is refined, unless it is exact.
        for slope in (0, 0.1):
            after = search.after_slope(line, guess, trial(6, 5, slope), None)
            assert (after.action == ACCEPTED) == (slope == 0)


def test_hager_and_zhangs_conditions():
    def passes(*seen, line=LINE):
        return accepts(HagerZhang(), *seen, line=line, pending=1)

    assert passes(3, 9.39, 5) and not passes(3, 9.41, 1.7) and passes(3, 9.41, 1.5)
    assert passes(3, 9, -1.7) and not passes(3, 9, -1.9)
    assert passes(3, 10 + 0.9e-5, 0) and not passes(3, 10 + 1.1e-5, 0)
    assert passes(3, 11, 0, line=edit(LINE, noise=2))
    assert not passes(3, 11, 0, line=edit(LINE, noise=2, headroom=0.5))


def test_hager_and_zhang_expand_take_two_secants_and_bisect():
    search = HagerZhang()

    def steps(*seen):
        state = search.start(LINE)
        for numbers in seen:
            state = search.after_slope(LINE, state, trial(*numbers), None)
            yield float(state.step)

    start = (1, 8, -2), (5, 20, 6)
    assert list(steps((2, 8, -1), (10, 5, 0.5))) == pytest.approx([10, 22 / 3])
    assert list(steps((1, 8, -2), (5, 20, -3)))[-1] == 3
    # The second secant is through the new trial and the end that it replaced.
    assert list(steps(*start, (2, 11, 1))) == pytest.approx([5, 2, 1.4])
    assert list(steps(*start, (2, 11, 1), (1.4, 7, -2)))[-1] == pytest.approx(1.8)
    assert list(steps(*start, (2, 7, -1.9)))[-1] == 3.5
    assert list(steps((1, 8, -2), (5, 20, -1)))[-1] == 3
    expect(sloped(search, on_cubic(3), trials=99), action=NEEDS_SLOPE, trials=100)
    assert sloped(search, on_cubic(3), trials=100).action == FAILED


def test_backtracking_starts_clear_of_rounding():
    assert Backtracking().start(TRUSTED).step == 1
    assert Backtracking().start(edit(LINE, first_step=1e-20)).step == pytest.approx(
        5e3 * EPS, abs=0
    )


def test_backtracking_after_a_probe():
    def after(minimum, line=LINE, step=2, **state):
        value, search = on_parabola(step, minimum).value, Backtracking()
        return search.after_value(line, edit(search.start(line).set(step=step), **state), value)

    assert after(2.019).action == after(3.9, TRUSTED).action == ACCEPTED
    for state in (after(2.021), after(4.1, TRUSTED), after(3.9, TRUSTED, trials=1)):
        assert state.action == NEEDS_VALUE
    expect(after(3), best_step=2, best_value=22 / 3, probes_a_minimum=True, trials=1)
    expect(after(1.00011), best_step=2)
    expect(after(1.00009), best_step=0)
    settled = after(3, best_step=0.7, best_value=7, probes_a_minimum=True)
    assert (settled.action, settled.step, settled.value) == (ACCEPTED, 0.7, 7)
    spent = after(0.5, trials=24), after(0.5, trials=25), after(9, trials=25)
    assert [state.action for state in spent] == [NEEDS_VALUE, FAILED, ACCEPTED]


def test_backtracking_where_rounding_has_rejected_a_step():
    for roundings, shrinks in [(9, 0.8), (11, 0.1)]:
        step, search = roundings * 5 * EPS, Backtracking()
        state = search.after_value(LINE, search.start(LINE).set(step=step), jnp.float64(11))
        assert state.step / step == pytest.approx(shrinks)


def test_a_search_on_values_halves_a_step_whose_gradient_is_not_finite():
    outside = trial(3, np.nan, np.nan)
    expect(sloped(Armijo(), outside, trials=49), action=NEEDS_VALUE, step=1.5, trials=50)
    expect(sloped(Armijo(), outside, trials=50), action=FAILED)
    expect(sloped(Armijo(), on_cubic(3)), action=ACCEPTED, step=3)


def test_armijo_ends_where_no_step_can_change_the_value():
    for line, shortest in [(LINE, 10 * EPS / 16), (edit(LINE, value=0), 2e-30)]:
        expect(probed(Armijo(), 11, line, step=1.1 * shortest), action=NEEDS_VALUE)
        expect(probed(Armijo(), 11, line, step=0.9 * shortest), action=FAILED)


def test_armijos_condition():
    # The penalty is 0.01 · 3² · ‖d‖⁴, with ‖d‖ = 2.
    for search, fall in [(Armijo(), 6e-4), (Armijo(0.1, penalty=0.01, power=4), 0.6 + 1.44)]:
        expect(probed(search, 10 - 1.01 * fall, step=3), action=ACCEPTED)
        expect(probed(search, 10 - 0.99 * fall, step=3), action=NEEDS_VALUE, step=1.5)


def test_the_nonmonotone_search():
    search, line = Nonmonotone(), edit(LINE, highest_recent_value=12, noise=1, first_step=2)
    assert (search.start(line).step, search.start(TRUSTED).step) == (4, 1)
    for ceiling, within in [(13, line), (11, edit(line, headroom=1))]:
        expect(probed(search, ceiling - 9e-4, within), action=ACCEPTED)
        expect(probed(search, ceiling - 7e-4, within), action=NEEDS_VALUE)
    expect(probed(search, 1e3, line), step=0.4)
    expect(probed(search, 10 - 1e-4), step=1)


@pytest.mark.parametrize(
    ("search", "name", "outside"),
    [
        (Wolfe, "delta", [0, 0.5]),
        (Wolfe, "sigma", [1e-4, 1]),
        (StrongWolfe, "delta", [0, 1]),
        (StrongWolfe, "sigma", [1e-4, 1]),
        (Backtracking, "delta", [0, 0.5]),
        (Armijo, "delta", [-0.1, 1.1]),
        (Armijo, "shrink", [0, 1]),
        (Armijo, "penalty", [-0.1]),
        (Armijo, "power", [0]),
        (Nonmonotone, "delta", [0, 1]),
    ],
)
def test_a_constant_out_of_range(search, name, outside):
    for value in outside:
        with pytest.raises(ValueError, match=f"`{name}` must be"):
            search(**{name: value})

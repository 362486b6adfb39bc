"""Keeping a step from running away, whichever search has chosen it.

A search takes a trial that is no higher and has a flat slope. So it would take one far out on a
plateau, or one that has thrown some unknowns away while a dominant term fell. The tests here
compare gains with gains and lengths with lengths, so they hold in any unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base.vectors import Sums
from jaxcg.searches._protocol import NEEDS_SLOPE, Line, SearchState

# A step must gain this share of what the trapezoid rule makes of the slopes at its ends.
_LEAST_SHARE = 0.1
# It may move no unknown by more than so many times the largest of them.

_MOST_GROWTH = 2.0
# Unless the line is a parabola, whose gain that rule gives to within this share.
_PARABOLA = 1e-3
# A step within this share of the longest is the longest.
_SAME_STEP = 0.01


class Guard(NamedTuple):
    """What is to be done with a trial. If none of these holds, the search decides."""

    is_overshoot: Array
    """The search is to take it for a point outside the domain."""
    is_too_long: Array
    """The longest step is to be tried in its place."""
    is_taken: Array
    """It is the longest step, and lower."""
    longest_step: Array

    @property
    def refuses(self) -> Array:
        return self.is_overshoot | self.is_too_long

    def overrule(self, before: SearchState, after: SearchState, value: Array) -> SearchState:
        """`after` is what the search has made of the trial that `before` asked for."""
        shorter = before.set(action=NEEDS_SLOPE, step=self.longest_step, trials=before.trials + 1)
        state = optax.tree.where(self.is_too_long, shorter, after)
        return state.accept_if(
            self.is_taken, before.step, jnp.where(self.is_taken, value, state.value)
        )


def inspect(line: Line, step: Array, value: Array, sums: Sums) -> Guard:
    assert sums.largest_start is not None and sums.largest_direction is not None
    gain, by_slopes = line.value - value, -step * (line.slope + sums.gd) / 2
    is_tempting = value <= line.highest_recent_value + line.slack
    is_straight = True if sums.crowding is None else step * sums.crowding < 1
    is_overshoot = is_tempting & is_straight & (gain + line.slack < _LEAST_SHARE * by_slopes)

    # Until the value has fallen, the point is the user's guess, whose size may mean nothing.
    has_size = (line.headroom > line.noise) & (sums.largest_start > 0)
    longest = _MOST_GROWTH * sums.largest_start / sums.largest_direction
    is_parabola = jnp.abs(gain - by_slopes) < _PARABOLA * gain
    is_too_long = has_size & (step > (1 + _SAME_STEP) * longest) & is_tempting & ~is_parabola
    is_longest = has_size & (jnp.abs(step / longest - 1) <= _SAME_STEP)
    is_taken = is_longest & (gain >= -line.slack) & ~is_overshoot
    is_overshoot = (is_overshoot & ~is_too_long) | (is_longest & ~is_taken)
    return Guard(is_overshoot, is_too_long, is_taken, longest)

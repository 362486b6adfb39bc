"""Running a line search to its end within one update.

`minimize` takes one gradient in each pass of its loop. An optimizer must return a step, so it needs
a loop of its own around the search.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards
from jaxcg._base.vectors import LARGEST_COUNT, Vector
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import LineSearch, evaluate, report_gradient, run_probes, start_search
from jaxcg._iteration.state import DescentVectors
from jaxcg.searches._protocol import FAILED, NEEDS_SLOPE, NEEDS_VALUE, Line


class Searched(NamedTuple):
    """A line search, and what it has computed so far."""

    search: LineSearch
    """The state of the search."""
    nfev: Array
    """At how many points the loss was evaluated."""
    njev: Array
    """At how many of those its gradient was computed too."""
    trial_step: Array
    """The step at which `gradient` was computed."""
    gradient: Vector | None
    """The last gradient that was computed. None for a search that uses values alone."""


def search_line(
    algorithm: Algorithm,
    x: Vector,
    descent: DescentVectors,
    line: Line,
    descends: Array,
    may_leap: Array,
) -> Searched:
    """Search from `x` along the direction of `descent`, until the search accepts, leaps or fails.

    It fails at once, with no evaluation, unless the direction `descends`.
    """

    def after_probes(so_far: Searched) -> Searched:
        limit = jnp.int32(LARGEST_COUNT)
        search, count = run_probes(algorithm, x, descent.direction, line, so_far.search, limit)
        return so_far._replace(search=search, nfev=so_far.nfev + count)

    def after_gradient(so_far: Searched) -> Searched:
        so_far = after_probes(so_far)
        step = so_far.search.state.step
        trial, at_trial, _ = evaluate(algorithm, x, descent, step)
        search = report_gradient(algorithm, line, so_far.search, trial, may_leap, descent.scale)
        return Searched(search, so_far.nfev + 1, so_far.njev + 1, step, at_trial.gradient)

    def goes_on(so_far: Searched) -> Array:
        action = so_far.search.state.action
        return (action == NEEDS_VALUE) | (action == NEEDS_SLOPE)

    search = start_search(algorithm, line)
    search = search.set(action=jnp.where(descends, search.state.action, FAILED))
    start = Searched(search, jnp.int32(0), jnp.int32(0), search.lowest_step, None)
    if not algorithm.search.uses_slopes:
        return after_probes(start)
    return shards.while_loop(goes_on, after_gradient, start._replace(gradient=descent.gradient))

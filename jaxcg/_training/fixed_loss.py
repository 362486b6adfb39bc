"""An update on a fixed loss: form the method's direction, then search the new line to its end."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.advance import form_direction
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.direction import DirectionRequest, choose_direction
from jaxcg._iteration.line import Step, compare, has_leapt, line_of, step_taken, value_at
from jaxcg._iteration.state import DescentScalars, DescentVectors
from jaxcg._iteration.survey import survey
from jaxcg._scale.learning import count_step
from jaxcg._scale.scale import Scale, weigh_sizes
from jaxcg._training.search import Searched, search_line
from jaxcg._training.state import Carried, Given, Outcome, SinceLossChanged, StepInfo
from jaxcg.searches._protocol import FAILED, Line


class _Taken(NamedTuple):
    """The step that an update takes."""

    step: Step
    """How the search ended. Its size is zero if no step is taken."""
    reached_value: Array
    """The loss as computed where the step ends. After a leap, the search had only estimated it."""
    failed: Array
    """Whether the search failed, or its leap was refused."""
    nfev: Array
    """The values that were computed to check a leap: 0 or 1."""


def follow_method(
    algorithm: Algorithm, x: Vector, old: Carried, last: StepInfo, given: Given, value: Array
) -> Outcome:
    """Make one update by the method, from `x`, where the loss is `value`.

    `last` is the report of the update before, whose count of restarts goes on.
    """
    space = algorithm.space
    old, survey_gradients = _after_survey(algorithm, x, old)
    # An earlier member of a chain may have changed the updates. It has not changed the line.
    is_true_gradient = jnp.bool_(True)
    if given.gradient is not None:
        is_true_gradient = vectors.are_equal(given.updates, given.gradient)
    scalars, descent = _next_direction(algorithm, x, old, given, value, is_true_gradient)
    first_value = jnp.where(old.has_started, old.first_value, value)
    line = line_of(algorithm, scalars, first_value)
    if given.gradient is not None:
        true_slope = vectors.dot(space.free_gradient(x, given.gradient), descent.direction)
        line = line._replace(slope=jnp.where(is_true_gradient, line.slope, true_slope))

    searched = search_line(algorithm, x, descent, line, line.slope < 0, is_true_gradient)
    taken = _take_step(algorithm, x, descent.direction, line, searched, value)
    size = taken.step.size
    # Without a step, the direction may not even be finite.
    point = vectors.where(size > 0, space.point(x, size, descent.direction), x)
    updates = space.difference(point, x)
    # A search accepts a step that changes nothing but roundings.
    failed = taken.failed | vectors.are_equal(point, x)
    if not algorithm.search.sees_through_noise:
        failed |= taken.reached_value >= value
    travel = [
        so_far if jnp.iscomplexobj(step) else so_far + step
        for so_far, step in zip(old.since_loss_changed.travel, vectors.widen(updates), strict=True)
    ]
    carried = Carried(
        scalars=scalars,
        vectors=descent._replace(direction=space.travelled(x, size, descent.direction)),
        last_step=taken.step,
        since_loss_changed=SinceLossChanged(travel, old.since_loss_changed.updates + 1),
        expected_value=taken.reached_value,
        first_value=first_value,
        has_started=jnp.bool_(True),
        must_forget=failed,
    )
    info = StepInfo(
        step=size,
        nfev=survey_gradients + searched.nfev + taken.nfev,
        njev=survey_gradients + searched.njev,
        restarts=last.restarts + (old.has_started & (scalars.since_restart == 0)).astype(jnp.int32),
        failed=failed,
        objective_changed=jnp.bool_(False),
    )
    is_cached = algorithm.search.uses_slopes & (size > 0) & (size == searched.trial_step)
    gradient = searched.gradient and vectors.where(
        size > 0, searched.gradient, given.cached_gradient
    )
    return Outcome(
        updates=updates,
        carried=carried,
        info=info,
        value=jnp.where(is_cached, taken.reached_value, jnp.inf),
        gradient=gradient or given.cached_gradient,
    )


def _after_survey(algorithm: Algorithm, x: Vector, old: Carried) -> tuple[Carried, Array]:
    """Return the state after any survey of its levels, and the gradients that this took.

    The survey comes before the first step, if the scale has the fields for its findings.
    """
    scale = old.vectors.scale
    if scale is None or scale.has_pins is None:
        return old, jnp.int32(0)

    def run_survey() -> tuple[Scale, Array]:
        size = vectors.norm(vectors.widen(x), jnp.inf)
        return survey(algorithm, x, scale, size, jnp.bool_(True))

    found, spent = shards.switch(
        old.has_started, [run_survey, lambda: (scale, jnp.int32(0))], like=x
    )
    return old._replace(vectors=old.vectors._replace(scale=found)), spent


def _next_direction(
    algorithm: Algorithm,
    x: Vector,
    old: Carried,
    given: Given,
    value: Array,
    is_true_gradient: Array,
) -> tuple[DescentScalars, DescentVectors]:
    """Return the iteration's state with the method's next direction.

    After a leap this goes on from the last trial, as `minimize` does, so that both take the same
    steps. That needs the caller's updates to be the true gradient.
    """
    from_trial = (old.last_step.ratio != 1) & is_true_gradient
    without_leap = old.last_step._replace(value=value, ratio=1.0, value_error=0.0)  # type: ignore[arg-type]
    step = optax.tree.where(from_trial, old.last_step, without_leap)
    gradient = given.updates
    if algorithm.search.leaps:
        gradient = vectors.where(from_trial, given.cached_gradient, gradient)
    trial, at_trial = compare(algorithm, x, old.vectors, value, gradient)
    descent, sums = old.vectors, trial.sums
    if descent.scale is not None:
        scale, sums = weigh_sizes(descent.scale.scalars(), sums, ~old.has_started)
        descent = descent._replace(scale=descent.scale.with_scalars(scale))
    has_secant_pair = ~old.must_forget & (sums.gd > old.scalars.slope)
    request = DirectionRequest(jnp.bool_(True), old.must_forget, jnp.bool_(False), has_secant_pair)
    scalars, recurrence = choose_direction(algorithm, old.scalars, sums, step, request)
    counted = descent.scale and count_step(descent.scale, has_secant_pair, recurrence.products)
    descent = descent._replace(scale=counted)
    return form_direction(algorithm, x, scalars, descent, at_trial, recurrence)


def _take_step(
    algorithm: Algorithm, x: Vector, direction: Vector, line: Line, searched: Searched, start: Array
) -> _Taken:
    """Return the step that the search found, or its lowest trial if it failed.

    `start` is the loss at `x`. A leap that proves to end above it is refused.
    """
    search, leapt = searched.search, has_leapt(searched.search)
    failed = search.state.action == FAILED
    size = jnp.where(failed, search.lowest_step, search.state.step)
    value = jnp.where(failed, search.lowest_value, search.state.value)
    nfev = leapt.astype(jnp.int32)
    if algorithm.search.leaps:
        # A leap ends where nothing was computed, so check the value before going there.
        choices = [lambda: value, lambda: value_at(algorithm, x, direction, size)]
        value = shards.switch(leapt, choices, like=x)
    is_refused = leapt & ~(jnp.isfinite(value) & (value <= start + line.slack))
    size, leapt = jnp.where(is_refused, 0, size), leapt & ~is_refused
    value = jnp.where(size > 0, value, start)
    step = step_taken(search.state, leapt, jnp.where(leapt, searched.trial_step, size), value)
    return _Taken(step, value, failed | is_refused, nfev)

"""One update: form a direction from the caller's gradient, then search the new line to its end."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _shards
from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.direction import Request, choose_direction, form_direction
from jaxcg._iteration.line import Step, compare, has_leapt, line_of, step_taken, value_at
from jaxcg._iteration.scale import weigh_sizes
from jaxcg._iteration.state import DescentScalars, DescentVectors
from jaxcg._iteration.vectors import Vector
from jaxcg._training.minibatch import Averages, direction_from_averages, shorten
from jaxcg._training.search import Searched, search_line
from jaxcg._training.state import Carried, StepInfo
from jaxcg.searches._protocol import FAILED, Line

# Two compilations of one loss agree to this share of the digits, however their sums cancel, or
# else to this fraction of the last decrease.
_AGREEMENT_EXPONENT, _AGREEMENT_IN_DECREASE = 0.6, 1e-3
# Once batches are changing, close losses may be chance, so they must agree to so many roundings.
_STRICT_ROUNDINGS = 256


class Given(NamedTuple):
    """What the caller passed, and what the state had cached."""

    updates: Vector
    gradient: Vector | None
    value: Array | None
    cached_value: Array
    cached_gradient: Vector


class Outcome(NamedTuple):
    updates: Vector
    carried: Carried
    info: StepInfo
    value: Array
    """As optax has it, infinite unless it and `gradient` were computed at the new parameters."""
    gradient: Vector
    """The last that the search computed. After a leap, the next update interpolates from it."""


class _Start(NamedTuple):
    """What is known of the point that the update starts from."""

    value: Array
    nfev: Array
    is_stale: Array
    """Whether the caller's value was cached from another objective."""
    is_usable: Array
    has_changed: Array
    """Whether the objective is another than in the last update."""
    is_plain: Array
    """Whether the updates are the gradient, untouched by an earlier member of a chain."""


class _Taken(NamedTuple):
    step: Step
    reached_value: Array
    """The true value where the step ends, which after a leap is not the step's own."""
    searched_size: Array
    """The step before a change of batch shortened it."""
    failed: Array
    nfev: Array


def update(
    algorithm: Algorithm, params: Vector, old: Carried, last: StepInfo, given: Given, distrust: bool
) -> Outcome:
    """`distrust` asks for a check that a value taken from the cache is still the objective's."""
    x = algorithm.space.clip(params)
    start = _inspect(algorithm, x, params, old, last, given, distrust)
    scalars, descent, averages = _shards.switch(
        start.has_changed,
        [
            lambda: (*_follow_method(algorithm, x, old, given, start), old.averages),
            lambda: _follow_averages(algorithm, x, old, last, given, start),
        ],
        like=x,
    )
    first_value = jnp.where(old.has_started & ~start.has_changed, old.first_value, start.value)
    line = line_of(algorithm, scalars, first_value)
    if given.gradient is not None:  # The updates may have been clipped. The line has not.
        true_slope = vectors.dot(
            algorithm.space.free_gradient(x, given.gradient), descent.direction
        )
        line = line._replace(slope=jnp.where(start.is_plain, line.slope, true_slope))

    descends, may_leap = start.is_usable & (line.slope < 0), start.is_plain & ~start.has_changed
    searched = search_line(algorithm, x, descent, line, descends, may_leap)
    taken = _take_step(algorithm, x, descent.direction, line, searched, start, averages)
    size, value = taken.step.size, taken.reached_value

    first_step = jnp.where(start.has_changed & (size > 0), taken.searched_size, scalars.first_step)
    carried = Carried(
        scalars=scalars._replace(first_step=first_step),
        vectors=descent._replace(direction=algorithm.space.travelled(x, size, descent.direction)),
        last_step=taken.step,
        averages=averages,
        expected_value=value,
        first_value=first_value,
        has_started=jnp.bool_(True),
        must_forget=taken.failed | start.has_changed,
    )
    is_cached = (size > 0) & (size == searched.trial_step) & ~start.has_changed
    gradient = searched.gradient or given.cached_gradient
    return Outcome(
        updates=algorithm.space.difference(_destination(algorithm, x, size, descent), params),
        carried=optax.tree.where(start.is_usable, carried, old),
        info=_info(last, start, searched, taken, old.has_started & (scalars.since_restart == 0)),
        value=jnp.where(algorithm.search.uses_slopes & is_cached, value, jnp.inf),
        gradient=vectors.where(size > 0, gradient, given.cached_gradient),
    )


def _inspect(
    algorithm: Algorithm,
    x: Vector,
    params: Vector,
    old: Carried,
    last: StepInfo,
    given: Given,
    distrust: bool,
) -> _Start:
    value, is_stale, nfev = _starting_value(algorithm, x, old, given, distrust)
    free = algorithm.space.free_gradient(x, given.updates)
    is_sound = jnp.isfinite(value) & jnp.isfinite(vectors.dot(free, free))
    strict = _STRICT_ROUNDINGS * algorithm.eps * jnp.abs(value)
    leeway = jnp.where(last.objective_changed, strict, _leeway(algorithm, old))
    has_changed = old.has_started & (jnp.abs(value - old.expected_value) > leeway)
    if algorithm.space.box is not None:  # Parameters outside the box are only moved into it.
        is_sound &= vectors.are_equal(x, params)
    is_plain = jnp.bool_(True)
    if given.gradient is not None:
        is_plain = vectors.are_equal(given.updates, given.gradient)
    return _Start(value, nfev, is_stale, is_sound & ~is_stale, has_changed, is_plain)


def _starting_value(
    algorithm: Algorithm, x: Vector, old: Carried, given: Given, distrust: bool
) -> tuple[Array, Array, Array]:
    """The loss at `x`, whether the caller's was another objective's, and the evaluations spent."""

    def compute() -> Array:
        return algorithm.objective.value(x)[0].astype(old.first_value.dtype)

    if given.value is None:
        return compute(), jnp.bool_(False), jnp.int32(1)
    claimed = given.value.astype(old.first_value.dtype)
    if not (distrust and algorithm.search.uses_slopes):
        return claimed, jnp.bool_(False), jnp.int32(0)
    is_from_cache = jnp.isfinite(claimed) & (claimed == given.cached_value.astype(claimed.dtype))
    value = _shards.switch(is_from_cache, [lambda: claimed, compute], like=x)
    is_stale = is_from_cache & ~(jnp.abs(value - claimed) <= _leeway(algorithm, old))
    return claimed, is_stale, is_from_cache.astype(jnp.int32)


def _leeway(algorithm: Algorithm, old: Carried) -> Array:
    decrease = jnp.abs(old.scalars.value - old.expected_value)
    rounding = algorithm.eps**_AGREEMENT_EXPONENT * jnp.abs(old.expected_value)
    return rounding + old.scalars.value_noise + _AGREEMENT_IN_DECREASE * decrease


def _follow_method(
    algorithm: Algorithm, x: Vector, old: Carried, given: Given, start: _Start
) -> tuple[DescentScalars, DescentVectors]:
    """After a leap this goes on from the last trial as `minimize` does, to take the same steps."""
    from_trial = (old.last_step.ratio != 1) & start.is_plain
    seen = old.last_step._replace(value=start.value, ratio=1.0, value_error=0.0)  # type: ignore[arg-type]
    step = optax.tree.where(from_trial, old.last_step, seen)
    gradient = given.updates
    if algorithm.search.leaps:
        gradient = vectors.where(from_trial, given.cached_gradient, gradient)
    trial, at_trial = compare(algorithm, x, old.vectors, start.value, gradient)
    descent, sums = old.vectors, trial.sums
    if descent.scale is not None:
        scale, sums = weigh_sizes(descent.scale.scalars(), sums, ~old.has_started)
        descent = descent._replace(scale=descent.scale.with_scalars(scale))
    has_pair = ~old.must_forget & (sums.gd > old.scalars.slope)
    request = Request(jnp.bool_(True), old.must_forget, jnp.bool_(False), has_pair)
    scalars, recurrence = choose_direction(algorithm, old.scalars, sums, step, request)
    return form_direction(algorithm, x, scalars, descent, at_trial, recurrence)


def _follow_averages(
    algorithm: Algorithm, x: Vector, old: Carried, last: StepInfo, given: Given, start: _Start
) -> tuple[DescentScalars, DescentVectors, Averages]:
    previous = old.scalars, old.vectors.direction, old.averages
    scalars, direction, averages = direction_from_averages(
        algorithm,
        x,
        algorithm.space.free_gradient(x, given.updates),
        previous,
        last.objective_changed,
    )
    earlier = scalars.earlier_values and [start.value] * len(scalars.earlier_values)
    scalars = scalars._replace(value=start.value, earlier_values=earlier)
    return scalars, old.vectors._replace(direction=direction), averages


def _take_step(
    algorithm: Algorithm,
    x: Vector,
    direction: Vector,
    line: Line,
    searched: Searched,
    start: _Start,
    averages: Averages,
) -> _Taken:
    """The step that the search found or fell back on, shortened if the batch has changed."""
    search, leapt = searched.search, has_leapt(searched.search)
    failed = search.state.action == FAILED
    found = jnp.where(failed, search.lowest_step, search.state.step)
    known = jnp.where(failed, search.lowest_value, search.state.value)
    size = jnp.where(start.has_changed, shorten(line, averages, found), found)

    # A leap or a shortened step ends where nothing was computed, so look before going there.
    is_unseen = (leapt | (size != found)) & (size > 0)
    value = _shards.switch(
        is_unseen, [lambda: known, lambda: value_at(algorithm, x, direction, size)], like=x
    )
    is_sound = jnp.isfinite(value) & (value <= start.value + jnp.where(leapt, line.slack, 0))
    is_refused = is_unseen & ~is_sound
    size, leapt = jnp.where(is_refused, 0, size), leapt & ~is_refused
    value = jnp.where(size > 0, value, start.value)

    step = step_taken(search.state, leapt, jnp.where(leapt, searched.trial_step, size), value)
    return _Taken(step, value, found, failed | is_refused, jnp.where(is_unseen, 1, 0))


def _destination(algorithm: Algorithm, x: Vector, size: Array, descent: DescentVectors) -> Vector:
    """Without a step, the direction may not even be finite."""
    return vectors.where(size > 0, algorithm.space.point(x, size, descent.direction), x)


def _info(
    last: StepInfo, start: _Start, searched: Searched, taken: _Taken, is_steepest: Array
) -> StepInfo:
    restarted = is_steepest & start.is_usable & ~start.has_changed
    is_informed = start.is_usable | start.is_stale
    return StepInfo(
        step=taken.step.size,
        nfev=start.nfev + searched.nfev + taken.nfev,
        njev=searched.njev,
        restarts=last.restarts + jnp.where(restarted, 1, 0),
        failed=taken.failed,
        objective_changed=jnp.where(
            is_informed, start.has_changed & ~start.is_stale, last.objective_changed
        ),
    )

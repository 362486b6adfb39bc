"""One update: turn with the caller's gradient, then search the new line to its end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.direction import Landing, Order, land, steer, turn
from jaxcg._iteration.line import Hunt, begin, compare, judge, line_of, measure, probe, value_at
from jaxcg._iteration.state import Course, Trail, blank_course, blank_trail
from jaxcg._iteration.vectors import Vector
from jaxcg._training.minibatch import Averages, first_averages, shorten, steer_by_averages
from jaxcg.methods._table import QuasiNewton
from jaxcg.searches._protocol import GIVE_UP, LEAP, MEASURE, Line

_NO_LIMIT = 2**31 - 1


class StepInfo(NamedTuple):
    """What the last update did."""

    step: Array
    """The multiple of the direction that was taken."""
    nfev: Array
    """Points at which `value_fn` was evaluated."""
    njev: Array
    """Those at which it was differentiated too."""
    restarts: Array
    """How often, in all updates so far, the method fell back to the negative gradient."""
    failed: Array
    """Whether the search found no acceptable step. The update is then zero, or lowers the loss."""
    objective_changed: Array
    """Whether the loss was not the one that the update before had left, as with a new batch."""


class Carried(NamedTuple):
    """What the next update needs. Saved states hold these fields by name."""

    course: Course
    trail: Trail
    landing: Landing
    averages: Averages
    expected_value: Array
    """The loss at the new parameters, if the objective stays the same."""
    first_value: Array
    has_started: Array
    is_lost: Array
    """Whether the last line says nothing of use about the next."""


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
    """Infinite unless it and `gradient` were computed at the new parameters."""
    gradient: Vector


def first_carried(
    x: Vector, quasi_newton: QuasiNewton | None, window: int, preconditioned: bool
) -> Carried:
    zero = jnp.zeros((), vectors.scalar_dtype(x))
    return Carried(
        course=blank_course(x, window)._replace(objective_value=zero),
        trail=blank_trail(x, quasi_newton, preconditioned),
        landing=Landing(zero, zero, zero + 1, zero, zero, zero),
        averages=first_averages(x),
        expected_value=zero,
        first_value=zero,
        has_started=jnp.bool_(False),
        is_lost=jnp.bool_(True),
    )


def update(
    algorithm: Algorithm, x: Vector, old: Carried, last: StepInfo, given: Given, distrust: bool
) -> Outcome:
    """`distrust` asks for a check that a value taken from the cache is still the objective's."""
    value, is_stale, nfev = _true_value(algorithm, x, old, given, distrust)
    changed = old.has_started & _has_changed(algorithm, old, last, value)
    is_plain = _are_equal(given.updates, given.gradient)

    def by_method() -> tuple[Course, Trail, Averages]:
        return *_follow_method(algorithm, x, old, given, value, is_plain), old.averages

    def by_averages() -> tuple[Course, Trail, Averages]:
        previous = old.course, old.trail.direction, old.averages
        course, direction, averages = steer_by_averages(
            algorithm, x, given.updates, previous, last.objective_changed
        )
        earlier = course.earlier_values and [value] * len(course.earlier_values)
        course = course._replace(objective_value=value, earlier_values=earlier)
        return course, old.trail._replace(direction=direction), averages

    course, trail, averages = jax.lax.cond(changed, by_averages, by_method)
    first_value = jnp.where(old.has_started & ~changed, old.first_value, value)
    line = line_of(algorithm, course, first_value)
    if given.gradient is not None:  # The updates may have been clipped. The line has not.
        slope = jnp.where(is_plain, line.slope, vectors.dot(given.gradient, trail.direction))
        line = line._replace(slope=slope)
    is_usable = jnp.isfinite(value) & jnp.isfinite(vectors.dot(given.updates, given.updates))
    is_usable &= ~is_stale
    descends = is_usable & (line.slope < 0)

    found = _search(algorithm, x, trail, line, descends, is_plain & ~changed)
    cursor = found.hunt.cursor
    failed, leapt = cursor.action == GIVE_UP, cursor.action == LEAP
    searched = jnp.where(failed, found.hunt.lowest_step, cursor.step)
    step = jnp.where(changed, shorten(course, averages, searched), searched)
    known = jnp.where(failed, found.hunt.lowest_value, cursor.value)

    # A leap or a shortened step ends where nothing was computed, so look before going there.
    is_unseen = (leapt | (step != searched)) & (step > 0)
    reached = jax.lax.cond(
        is_unseen, lambda: value_at(algorithm, x, trail.direction, step), lambda: known
    )
    rises = ~(jnp.isfinite(reached) & (reached <= value + jnp.where(leapt, line.slack, 0)))
    failed |= is_unseen & rises
    step = jnp.where(is_unseen & rises, 0, step)
    reached = jnp.where(step > 0, reached, value)

    leapt &= ~failed
    carried = Carried(
        course=course._replace(
            next_step=jnp.where(changed & (step > 0), searched, course.next_step)
        ),
        trail=trail,
        landing=land(cursor, leapt, jnp.where(leapt, found.step, step), reached),
        averages=averages,
        expected_value=reached,
        first_value=first_value,
        has_started=jnp.bool_(True),
        is_lost=failed | changed,
    )
    restarted = is_usable & old.has_started & ~changed & (course.since_restart == 0)
    info = StepInfo(
        step=step,
        nfev=nfev + found.nfev + jnp.where(is_unseen, 1, 0),
        njev=found.njev,
        restarts=last.restarts + jnp.where(restarted, 1, 0),
        failed=failed,
        objective_changed=jnp.where(
            is_usable | is_stale, changed & ~is_stale, last.objective_changed
        ),
    )
    # As a difference of points, so that adding it gives the very point that was evaluated.
    moved = vectors.subtract(vectors.add_scaled(x, step, trail.direction), x)
    is_cached = algorithm.search.uses_slopes & (step > 0) & (step == found.step) & ~changed
    return Outcome(
        updates=[jnp.where(step > 0, leaf, 0) for leaf in moved],
        carried=optax.tree.where(is_usable, carried, old),
        info=info,
        value=jnp.where(is_cached, reached, jnp.inf),
        gradient=vectors.where(
            step > 0, found.gradient or given.cached_gradient, given.cached_gradient
        ),
    )


def _true_value(
    algorithm: Algorithm, x: Vector, old: Carried, given: Given, distrust: bool
) -> tuple[Array, Array, Array]:
    """The loss at `x`, whether the caller's was another objective's, and the evaluations spent."""

    def evaluate() -> Array:
        return algorithm.objective.value(x)[0].astype(old.first_value.dtype)

    if given.value is None:
        return evaluate(), jnp.bool_(False), jnp.int32(1)
    claimed = given.value.astype(old.first_value.dtype)
    if not (distrust and algorithm.search.uses_slopes):
        return claimed, jnp.bool_(False), jnp.int32(0)
    is_from_cache = jnp.isfinite(claimed) & (claimed == given.cached_value.astype(claimed.dtype))
    value = jax.lax.cond(is_from_cache, evaluate, lambda: claimed)
    is_stale = is_from_cache & ~(jnp.abs(value - claimed) <= _leeway(algorithm, old))
    return claimed, is_stale, is_from_cache.astype(jnp.int32)


def _leeway(algorithm: Algorithm, old: Carried) -> Array:
    """How far two compilations of one loss may differ: cancellation can make that many ulps."""
    decrease = jnp.abs(old.course.objective_value - old.expected_value)
    rounding = algorithm.unit**0.6 * jnp.abs(old.expected_value) + old.course.value_noise
    return rounding + 1e-3 * decrease


def _has_changed(algorithm: Algorithm, old: Carried, last: StepInfo, value: Array) -> Array:
    # Once batches are changing, two close losses are more likely chance than the same batch.
    strict = 4 * algorithm.unit * jnp.abs(value)
    leeway = jnp.where(last.objective_changed, strict, _leeway(algorithm, old))
    return jnp.abs(value - old.expected_value) > leeway


def _are_equal(updates: Vector, gradient: Vector | None) -> Array:
    if gradient is None:
        return jnp.bool_(True)
    return vectors.norm(vectors.subtract(updates, gradient), jnp.inf) == 0


def _follow_method(
    algorithm: Algorithm, x: Vector, old: Carried, given: Given, value: Array, is_plain: Array
) -> tuple[Course, Trail]:
    """After a leap this goes on from the last trial as `minimize` does, to take the same steps."""
    from_trial = (old.landing.ratio != 1) & is_plain
    seen = old.landing._replace(objective_value=value, ratio=1.0, value_error=0.0)  # type: ignore[arg-type]
    landing = optax.tree.where(from_trial, old.landing, seen)
    gradient = given.updates
    if algorithm.search.leaps:
        gradient = vectors.where(from_trial, given.cached_gradient, gradient)
    sample = compare(algorithm, x, old.trail, value, gradient)
    order = Order(go=jnp.bool_(True), afresh=old.is_lost, straight_on=jnp.bool_(False))
    course, mix = steer(algorithm, old.course, sample.reading.sums, landing, order)
    return turn(algorithm, x, course, old.trail, sample, mix)


class _Found(NamedTuple):
    hunt: Hunt
    nfev: Array
    njev: Array
    step: Array
    """Where `gradient` was taken."""
    gradient: Vector | None


def _search(
    algorithm: Algorithm, x: Vector, trail: Trail, line: Line, descends: Array, may_leap: Array
) -> _Found:
    def after_probes(found: _Found) -> _Found:
        hunt, count = probe(algorithm, x, trail.direction, line, found.hunt, jnp.int32(_NO_LIMIT))
        return found._replace(hunt=hunt, nfev=found.nfev + count)

    def after_gradient(found: _Found) -> _Found:
        found = after_probes(found)
        step = found.hunt.cursor.step
        sample = measure(algorithm, x, trail, step)[0]
        hunt = judge(algorithm, line, found.hunt, sample.reading, may_leap)
        return _Found(hunt, found.nfev + 1, found.njev + 1, step, sample.gradient)

    hunt = begin(algorithm, line)
    hunt = hunt._replace(
        cursor=hunt.cursor.set(action=jnp.where(descends, hunt.cursor.action, GIVE_UP))
    )
    found = _Found(hunt, jnp.int32(0), jnp.int32(0), hunt.lowest_step, None)
    if not algorithm.search.uses_slopes:
        return after_probes(found)
    return jax.lax.while_loop(
        lambda found: found.hunt.cursor.action <= MEASURE,
        after_gradient,
        found._replace(gradient=trail.gradient),
    )

"""One update, by the method if the loss is fixed and by the minibatch rule if it is changing.

Three rare kinds of update take no step of either. One *switches* to the minibatch rule when the
loss has changed. One *pauses*, to find out whether it has stopped changing. One *skips* a value or
gradient that cannot be used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._training import formats, minibatch, regime
from jaxcg._training.fixed_loss import follow_method
from jaxcg._training.minibatch import Minibatch
from jaxcg._training.regime import Watch
from jaxcg._training.state import Carried, Given, Outcome, StepInfo, first_carried

# The kinds of update, in the order of the branches in `update`.
_NO_STEP, _BY_METHOD, _BY_MINIBATCH_RULE = range(3)


class _Update(NamedTuple):
    """What every kind of update starts from."""

    algorithm: Algorithm
    """The objective, method, search and space."""
    params: Vector
    """The parameters as the caller gave them."""
    x: Vector
    """The parameters, moved into their bounds."""
    old: Carried
    """The state that the last update left."""
    on_batches: Array
    """Whether `old` holds the minibatch rule's state."""
    last: StepInfo
    """The report of the last update."""
    given: Given
    """What the caller passed, and what the state had cached."""
    value: Array
    """The loss at `x`. On batches it is left at zero if the caller did not give it and the watch
    does not need it."""
    gradient_square: Array
    """`‖g‖²` over the entries that are free to move."""

    def outcome(self, point: Vector, carried: Carried, **info: Array) -> Outcome:
        """Return the outcome of a move to `point`, for any update but the method's.

        `info` gives the fields of `StepInfo` that differ from an idle update on batches.
        """
        zero, no = jnp.int32(0), jnp.bool_(False)
        default = StepInfo(jnp.zeros_like(self.value), zero, zero, self.last.restarts, no, ~no)
        return Outcome(
            updates=self.algorithm.space.difference(point, self.params),
            carried=carried,
            info=default._replace(**info),
            value=jnp.full_like(self.value, jnp.inf),
            gradient=self.given.cached_gradient,
        )

    def behind(self, displacement: Vector) -> Vector:
        """Return `x − displacement`, within the bounds."""
        return self.algorithm.space.point(self.x, -jnp.ones_like(self.value), displacement)

    def value_if(self, is_wanted: Array, point: Vector, otherwise: Array) -> Array:
        """Return the loss at `point` if it is wanted, and else `otherwise` at no cost."""
        return _value_if(self.algorithm, is_wanted, point, otherwise)


def update(
    algorithm: Algorithm,
    params: Vector,
    old: Carried,
    last: StepInfo,
    given: Given,
    checks_cache: bool,
) -> Outcome:
    """Choose the kind of update that the loss calls for, and make it.

    `checks_cache` asks for a check that a value taken from the cache is still the objective's.
    """
    x, on_batches = algorithm.space.clip(params), formats.holds_minibatch(old)
    watch, leeway = formats.read_minibatch(old)[1], regime.leeway_of_method(old, algorithm.eps)
    is_needed = ~on_batches | watch.has_prediction | watch.has_paused
    value, is_stale, nfev = _starting_value(algorithm, x, given, is_needed, leeway, checks_cache)
    free = algorithm.space.free_gradient(x, given.updates)
    square = vectors.dot(free, free)
    is_usable = jnp.isfinite(value) & jnp.isfinite(square) & ~is_stale
    if algorithm.space.has_bounds:  # Parameters outside the box are only moved into it.
        is_usable &= vectors.are_equal(x, params)

    next_watch = regime.after_value(watch, value)
    was_method = ~on_batches & old.has_started
    has_changed = was_method & (jnp.abs(value - old.expected_value) > leeway)
    is_fixed = ~on_batches | regime.is_fixed(watch, square)
    this = _Update(algorithm, params, x, old, on_batches, last, given, value, square)

    def without_step() -> Outcome:
        # These are rare, and one branch for the three compiles sooner.
        switched, paused = _switch_to_batches(this), _pause(this, next_watch)
        if_usable = optax.tree.where(has_changed, switched, paused)
        return optax.tree.where(is_usable, if_usable, _skip(this, ~is_usable & ~is_stale))

    takes_no_step = ~is_usable | has_changed
    takes_no_step |= ~is_fixed & (next_watch.streak >= next_watch.patience)
    outcome = shards.switch(
        jnp.where(takes_no_step, _NO_STEP, jnp.where(is_fixed, _BY_METHOD, _BY_MINIBATCH_RULE)),
        [without_step, lambda: _follow_method(this), lambda: _follow_batches(this, next_watch)],
        like=x,
    )
    return outcome._replace(info=outcome.info._replace(nfev=outcome.info.nfev + nfev))


def _value_if(algorithm: Algorithm, is_wanted: Array, point: Vector, otherwise: Array) -> Array:
    def compute() -> Array:
        return algorithm.objective.value(point)[0].astype(otherwise.dtype)

    return shards.switch(is_wanted, [lambda: otherwise, compute], like=point)


def _starting_value(
    algorithm: Algorithm,
    x: Vector,
    given: Given,
    is_needed: Array,
    leeway: Array,
    checks_cache: bool,
) -> tuple[Array, Array, Array]:
    """Return the loss at `x`, whether it is stale, and the number of values computed.

    A value is stale if the caller took it from the cache, and the objective has changed since.
    """
    if given.value is None:
        value = _value_if(algorithm, is_needed, x, jnp.zeros_like(leeway))
        return value, jnp.bool_(False), is_needed.astype(jnp.int32)
    claimed = given.value.astype(leeway.dtype)
    if not (checks_cache and algorithm.search.uses_slopes):
        return claimed, jnp.bool_(False), jnp.int32(0)
    is_from_cache = jnp.isfinite(claimed) & (claimed == given.cached_value.astype(claimed.dtype))
    value = _value_if(algorithm, is_from_cache, x, claimed)
    is_stale = is_from_cache & ~(jnp.abs(value - claimed) <= leeway)
    return claimed, is_stale, is_from_cache.astype(jnp.int32)


def _follow_method(this: _Update) -> Outcome:
    """Update by the method. After batches it starts afresh, and ignores what its vectors hold."""
    blank = first_carried(this.x, this.old.vectors, this.algorithm.search.window)
    old = jax.tree.map(
        lambda new, old: old if new is old else jnp.where(this.on_batches, new, old),
        blank,
        this.old,
    )
    return follow_method(this.algorithm, this.x, old, this.last, this.given, this.value)


def _switch_to_batches(this: _Update) -> Outcome:
    """Start the minibatch rule, and undo the method's steps if they only fitted one batch.

    The sum of the steps is not kept for a complex leaf, so only its last step is undone.
    """
    old, size = this.old, this.old.last_step.size
    watch, is_undone = regime.first_watch(old, this.value, this.gradient_square)
    last = vectors.scale(size, old.vectors.direction)
    travel = [
        jnp.where(size > 0, step, 0) if jnp.iscomplexobj(step) else whole
        for step, whole in zip(last, old.since_loss_changed.travel, strict=True)
    ]
    point = vectors.where(is_undone, this.behind(travel), this.x)
    state = minibatch.first_minibatch(point)
    return this.outcome(point, formats.write_minibatch(old, state, watch))


def _follow_batches(this: _Update, watch: Watch) -> Outcome:
    """Update by the minibatch rule, and predict the next value if that is due."""
    algorithm, space, old = this.algorithm, this.algorithm.space, _minibatch(this)
    value = None if this.given.value is None else this.value
    new, move = minibatch.advance(algorithm, this.x, old, this.given.updates, value)
    point = space.clip(vectors.add_unbiased(this.x, move.displacement, old.updates))

    is_predicted = regime.is_prediction_due(watch, old.updates)
    expected = this.value_if(is_predicted, point, this.value)
    predicting = regime.expecting(watch, expected, move.rate * new.slope, algorithm.eps)
    watch = optax.tree.where(is_predicted, predicting, watch)
    carried = formats.write_minibatch(this.old, new, watch)
    nfev = move.nfev + is_predicted.astype(jnp.int32)
    return this.outcome(point, carried, step=move.rate, nfev=nfev, failed=move.has_failed)


def _pause(this: _Update, watch: Watch) -> Outcome:
    """Leave the parameters as they are, so that the next update can compare its gradient."""
    watch = watch.paused_at(this.gradient_square)
    return this.outcome(this.x, formats.write_minibatch(this.old, _minibatch(this), watch))


def _skip(this: _Update, may_retreat: Array) -> Outcome:
    """Skip an update that cannot be used, and retreat if the point seems to be the cause.

    One batch that is not finite changes nothing. After two, the point may have left the loss's
    domain, or sit on a bound where the loss is singular. So a point further in is tried, and taken
    if the loss is finite there. `may_retreat` is false for a value that is merely stale.
    """
    old, space, state = this.old, this.algorithm.space, _minibatch(this)
    back = vectors.where(this.on_batches, state.drift, vectors.zeros_like(this.x))
    inner = this.behind(back)
    if space.has_bounds:  # A frozen entry has no gradient, and stays.
        leaves = zip(this.given.updates, inner, space.inside(inner), strict=True)
        inner = [jnp.where(g == 0, leaf, inside) for g, leaf, inside in leaves]
    is_tried = may_retreat & this.last.failed & ~vectors.are_equal(inner, this.x)
    is_tried &= vectors.are_equal(this.x, this.params)
    retreats = is_tried & jnp.isfinite(this.value_if(is_tried, inner, jnp.zeros_like(this.value)))

    watch = formats.read_minibatch(old)[1]
    after = optax.tree.where(
        this.on_batches,
        formats.write_minibatch(old, minibatch.after_retreat(state), watch),
        first_carried(inner, old.vectors, this.algorithm.search.window),
    )
    return this.outcome(
        vectors.where(retreats, inner, this.x),
        optax.tree.where(retreats, after, old),
        nfev=is_tried.astype(jnp.int32),
        failed=jnp.bool_(True),
        objective_changed=this.on_batches,
    )


def _minibatch(this: _Update) -> Minibatch:
    return formats.read_minibatch(this.old)[0]

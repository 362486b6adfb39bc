"""What follows when the default stop has paused a run: test the point, then end or go on.

A failed test is not wasted. It leaves the Newton step to search along, or else the unknowns that
the method has neglected, which get larger units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import line_of
from jaxcg._iteration.scale import Scale, scalars_for_growth, with_larger_units
from jaxcg._iteration.state import DescentScalars
from jaxcg._iteration.vectors import Vector
from jaxcg._solver import accuracy, history, stopping
from jaxcg._solver.accuracy import Demand
from jaxcg._solver.control import DONE, SEARCH, Control
from jaxcg._solver.neighbourhood import Neighbourhood, neighbourhood
from jaxcg._solver.result import Status
from jaxcg._solver.state import Run
from jaxcg._solver.stationarity import Findings, Test, first_findings, test_point
from jaxcg._solver.stopping import RUNNING, Limits, Progress

# Exact arithmetic would need n steps for the Newton system, and rounding a few more. A large one
# gets this many and a tenth of the iterations, which show how slowly it converges.
_SPARE_STEPS, _LEAST_STEPS, _STEPS_DIVISOR = 2, 10, 10
# A unit grows by at most this factor at once, since the gradient that sets it may be noise.
_MOST_GROWTH = 1e8
# A gradient or a decrement that has fallen by this factor shows progress.
_PROGRESS = 0.5
# An asymmetry that has grown by this factor with the move is no noise.
_CURVATURE = 100.0


class _Way(NamedTuple):
    """The reductions over the direction that a test has left."""

    largest_growth: Array
    slope: Array
    gradient_square: Array
    """In the units that have grown. Any measure will do that the direction's length agrees with."""


def review(algorithm: Algorithm, run: Run, limits: Limits) -> Run:
    old, value = run.descent, run.last.value.astype(run.control.descent.value.dtype)
    near = neighbourhood(algorithm, run.x, run.last.gradient, old.scale)
    demand, first, most_steps, budget = algorithm.on_scalars(
        _plan_test, run.control, limits, value, *_size(near)
    )
    test = test_point(near, demand, first, most_steps, budget)

    direction, growth, way = _way_on(near, test)
    scalars = old.scale and old.scale.scalars()
    control, scalars, length, largest = algorithm.on_scalars(
        _after_test, run.control, scalars, demand, test.findings, way
    )
    descent = old._replace(
        gradient=vectors.where(length > 0, near.whole(near.gradient), old.gradient),
        direction=vectors.where(length > 0, vectors.scale(length, direction), old.direction),
    )
    if old.scale is not None and scalars is not None:
        units = with_larger_units(old.scale, growth, largest)
        descent = descent._replace(scale=old.scale.with_scalars(scalars)._replace(units=units))
    rows = run.history and history.record(run.history, control.report)
    return run._replace(descent=descent, control=control, history=rows)


def _size(near: Neighbourhood) -> list[Array]:
    """The largest entry of the point, and the square of its free entries in their units."""
    x = vectors.widen(near.x)
    free = vectors.parts(near.algorithm.space.free_direction(near.x, near.whole(near.gradient), x))
    terms = (
        [jnp.abs(entry), jnp.where(unit > 0, jnp.square(moving / unit), 0)]
        for entry, moving, unit in zip(vectors.parts(x), free, near.units, strict=True)
    )
    return vectors.reduce(terms, vectors.scalar_dtype(x), maxima=1)


def _plan_test(
    algorithm: Algorithm,
    control: Control,
    limits: Limits,
    value: Array,
    largest: Array,
    size: Array,
) -> tuple[Demand, Findings, Array, Array]:
    """What is demanded, how the test starts, its most Newton steps, and its budget."""
    progress, settling, nit = control.progress, control.progress.settling, control.counts.nit
    value_noise = line_of(algorithm, control.descent, value).noise
    has_gained = value < settling.tested_value - value_noise
    has_gained |= progress.best_norm < _PROGRESS * settling.tested_norm
    noise = settling.measured_noise
    if not algorithm.search.sees_through_noise:  # It stalls where values stop telling points apart.
        noise = jnp.maximum(noise, value_noise)
    shrinkage = progress.first_size / largest
    demand = Demand(
        value=value,
        decrease=jnp.maximum(progress.first_value - value, 0),
        point=size,
        start=jnp.where(largest > 0, size * shrinkage * shrinkage, 0),
        noise=noise,
        fruitless=jnp.where(has_gained, 0, settling.fruitless_tests),
        n=algorithm.n,
        eps=algorithm.eps,
    )
    known, n = settling.inverse_curvature, min(algorithm.n, 2**30)  # To fit an int32.
    return (
        demand,
        first_findings(demand, jnp.where(known > 0, known, control.descent.first_step)),
        jnp.minimum(n + n // 2 + _SPARE_STEPS, _LEAST_STEPS + nit // _STEPS_DIVISOR),
        stopping.spare_evaluations(limits, control.counts.nfev, jnp.bool_(False)),
    )


def _way_on(near: Neighbourhood, test: Test) -> tuple[Vector, Vector, _Way]:
    """The Newton step, or else downhill in units that give each neglected unknown its share of the
    test's move. Then the factors on those units."""
    found, reach = test.findings, test.findings.reach
    has_newton = (found.suspects == 0) & (found.newton_steps > 0)
    plain = near.precondition(reach, near.gradient)
    growth, downhill = [], []
    for moved, unit, g, product in zip(test.change, near.units, near.gradient, plain, strict=True):
        pull = reach.inverse_curvature.astype(g.dtype) * unit * g
        wanted = jnp.minimum(reach.share.astype(g.dtype) / jnp.abs(pull), _MOST_GROWTH)
        growth.append(jnp.where((found.suspects > 0) & (moved != 0) & (wanted > 1), wanted, 1))
        downhill.append(-product - (growth[-1] ** 2 - 1) * unit * pull)
    direction = near.whole(vectors.where(has_newton, test.newton, downhill))
    direction = near.algorithm.space.free_direction(near.x, near.whole(near.gradient), direction)
    leaves = zip(growth, near.gradient, vectors.parts(direction), downhill, strict=True)
    terms = ([factor, g * d, -g * down] for factor, g, d, down in leaves)
    largest, slope, square = vectors.reduce(terms, found.energy.dtype, maxima=1)
    return direction, growth, _Way(largest, slope, square)


def _after_test(
    algorithm: Algorithm,
    control: Control,
    scale: Scale | None,
    demand: Demand,
    found: Findings,
    way: _Way,
) -> tuple[Control, Scale | None, Array, Array]:
    """The run's new scalars, the multiple of the way to go along or 0, and the growth to apply."""
    goes_on = found.is_complete & ~found.passed
    is_stall = stopping.is_slow(control.progress, control.counts)
    descent, length = _next_line(algorithm, control.descent, demand.value, found, way)
    # A test that merely came too early leaves the method's own direction in place.
    is_taken = goes_on & ((found.newton_steps > 0) | (way.largest_growth > 1) | is_stall)
    is_taken &= (way.slope < 0) & (length > 0) & jnp.isfinite(length * way.slope)
    largest = jnp.where(is_taken, way.largest_growth, 1)

    progress = _after_failure(control, demand, found, -way.slope, is_stall)
    gives_up = progress.settling.fruitless_tests >= accuracy.MOST_FRUITLESS
    status = jnp.where(
        gives_up, stopping.name_stall(progress, control.report.gradient_norm), RUNNING
    )
    status = jnp.where(found.is_complete, status, Status.MAX_EVALUATIONS.value)
    status = jnp.where(found.passed, Status.CONVERGED.value, status).astype(jnp.int32)
    nfev, njev = control.counts.nfev + found.evaluations, control.counts.njev + found.evaluations
    control = control._replace(
        descent=optax.tree.where(is_taken, descent, control.descent),
        progress=optax.tree.where(goes_on, progress, control.progress),
        counts=control.counts._replace(nfev=nfev, njev=njev),
        status=status,
        phase=jnp.where(status == RUNNING, SEARCH, DONE).astype(jnp.int32),
        is_new_line=jnp.bool_(True),
        report=control.report._replace(nfev=nfev),
    )
    return (
        control,
        scale and scalars_for_growth(scale, largest),
        jnp.where(is_taken, length, 0),
        largest,
    )


def _next_line(
    algorithm: Algorithm, old: DescentScalars, value: Array, found: Findings, way: _Way
) -> tuple[DescentScalars, Array]:
    square = way.gradient_square / found.reach.inverse_curvature
    zero, one = jnp.zeros_like(square), jnp.ones_like(square)
    # A rule expects a direction that is as long as a gradient.
    length = one if algorithm.scales_direction else square / -way.slope
    slope = length * way.slope
    return old._replace(
        value=value,
        slope=slope,
        gradient_square=square,
        direction_square=slope * (slope / square),
        theta=one,
        first_step=1 / length,
        nonlinearity=one,
        estimated=jnp.bool_(False),
        value_error=zero,
    ), length


def _after_failure(
    control: Control, demand: Demand, found: Findings, decrement: Array, is_stall: Array
) -> Progress:
    old, none = control.progress.settling, jnp.int32(0)
    settling = accuracy.after_failed_test(
        old, control.counts.nit, found.allowed, decrement, is_stall
    )
    has_gained = (decrement > 0) & (decrement < _PROGRESS * old.least_decrement)
    has_gained &= demand.fruitless > 0
    settling = settling._replace(
        inverse_curvature=found.reach.inverse_curvature,
        fruitless_tests=demand.fruitless + jnp.where(has_gained, 0, 1),
        tested_value=demand.value,
        tested_norm=control.progress.best_norm,
        measured_noise=jnp.where(
            demand.fruitless == 0, found.noise, _noise(old.measured_noise, found)
        ),
    )
    return control.progress._replace(settling=settling, idle_iterations=none, failed_searches=none)


def _noise(known: Array, found: Findings) -> Array:
    """Moves that were widened for the sake of noise may see curvature instead. They have if they
    were rough although every entry of the gradient answered, and the next must then be shorter."""
    is_curvature = found.is_rough & (found.noise > _CURVATURE * known)
    answered = jnp.where(is_curvature, known / _CURVATURE, known)
    return jnp.where(found.suspects > 0, jnp.maximum(known, found.noise), answered)

"""What follows when the default stop has paused a run: test the point, then end or go on.

A failed test is not wasted. It leaves the Newton step to search along, or else the unknowns that
the method has neglected, which get larger units.
"""

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import line_of
from jaxcg._iteration.scale import with_larger_units
from jaxcg._iteration.state import DescentScalars, DescentVectors
from jaxcg._iteration.vectors import Vector
from jaxcg._solver import accuracy, history, stopping
from jaxcg._solver.control import DONE, SEARCH, Control
from jaxcg._solver.neighbourhood import Neighbourhood, diagonal_of
from jaxcg._solver.result import Status
from jaxcg._solver.state import Run
from jaxcg._solver.stationarity import Finding, test_point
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


def review(algorithm: Algorithm, run: Run, limits: Limits) -> Run:
    control = run.control
    value = run.last.value.astype(control.descent.value.dtype)
    progress = _count_fruitless(algorithm, control, value)
    near = _neighbourhood(algorithm, run, progress, value)
    nit, n = control.counts.nit, min(algorithm.n, 2**30)
    most_steps = jnp.minimum(n + n // 2 + _SPARE_STEPS, _LEAST_STEPS + nit // _STEPS_DIVISOR)
    budget = stopping.spare_evaluations(limits, control.counts.nfev, jnp.bool_(False))
    finding = test_point(near, most_steps, budget)

    goes_on = finding.is_complete & ~finding.passed
    scalars, descent, decrement = _next_line(algorithm, run, near, finding, goes_on)
    progress = _after_failure(control, progress, finding, value, decrement)
    gives_up = progress.settling.fruitless_tests >= accuracy.MOST_FRUITLESS
    status = jnp.where(
        gives_up, stopping.name_stall(progress, control.report.gradient_norm), RUNNING
    )
    status = jnp.where(finding.is_complete, status, Status.MAX_EVALUATIONS.value)
    status = jnp.where(finding.passed, Status.CONVERGED.value, status).astype(jnp.int32)
    counts = control.counts._replace(
        nfev=control.counts.nfev + finding.evaluations,
        njev=control.counts.njev + finding.evaluations,
    )
    control = control._replace(
        descent=scalars,
        progress=optax.tree.where(goes_on, progress, control.progress),
        counts=counts,
        status=status,
        phase=jnp.where(status == RUNNING, SEARCH, DONE).astype(jnp.int32),
        is_new_line=jnp.bool_(True),
        report=control.report._replace(nfev=counts.nfev),
    )
    rows = run.history and history.record(run.history, control.report)
    return run._replace(descent=descent, control=control, history=rows)


def _count_fruitless(algorithm: Algorithm, control: Control, value: Array) -> Progress:
    progress, settling = control.progress, control.progress.settling
    noise = line_of(algorithm, control.descent, value).noise
    has_gained = value < settling.tested_value - noise
    has_gained |= progress.best_norm < _PROGRESS * settling.tested_norm
    fruitless = jnp.where(has_gained, 0, settling.fruitless_tests)
    return progress._replace(settling=settling._replace(fruitless_tests=fruitless))


def _neighbourhood(
    algorithm: Algorithm, run: Run, progress: Progress, value: Array
) -> Neighbourhood:
    scalars, settling = run.control.descent, progress.settling
    diagonal = diagonal_of(algorithm, run.x, run.descent.scale)
    gradient = algorithm.space.free_gradient(run.x, run.last.gradient)

    free = algorithm.space.free_direction(run.x, gradient, vectors.widen(run.x))
    leaves = zip(vectors.parts(free), diagonal, strict=True)
    size = vectors.total([jnp.where(d > 0, x * (x / d), 0) for x, d in leaves])
    shrinkage = progress.first_size / vectors.norm(vectors.widen(run.x), jnp.inf)

    noise = settling.measured_noise
    if not algorithm.search.sees_through_noise:  # It stalls where values stop telling points apart.
        noise = jnp.maximum(noise, line_of(algorithm, scalars, value).noise)
    known = settling.inverse_curvature
    return Neighbourhood(
        algorithm=algorithm,
        x=run.x,
        value=value,
        gradient=vectors.parts(gradient),
        scale=run.descent.scale,
        diagonal=diagonal,
        inverse_curvature=jnp.where(known > 0, known, scalars.first_step),
        sizes=accuracy.Sizes(
            jnp.abs(value),
            progress.first_value - value,
            size,
            jnp.nan_to_num(size * shrinkage * shrinkage),
            noise,
            value < 0,
        ),
        fruitless=settling.fruitless_tests,
    )


def _next_line(
    algorithm: Algorithm, run: Run, near: Neighbourhood, finding: Finding, goes_on: Array
) -> tuple[DescentScalars, DescentVectors, Array]:
    """The line to go on along, and about twice the decrease that it promises."""
    space, x, old, scalars = algorithm.space, run.x, run.descent, run.control.descent
    gradient = space.free_gradient(x, run.last.gradient)
    growth = _growth(near, finding, goes_on)
    plain = vectors.scale(finding.inverse_curvature, space.precondition(x, gradient, old.scale))
    leaves = zip(near.units(finding.inverse_curvature), growth, near.gradient, strict=True)
    more = [(k * k - 1) * unit * (unit * g) for unit, k, g in leaves]
    downhill = [-a - b for a, b in zip(vectors.parts(plain), more, strict=True)]
    has_newton = ~finding.has_suspects & (vectors.dot(near.gradient, finding.newton) < 0)
    direction = vectors.from_parts(vectors.where(has_newton, finding.newton, downhill), gradient)
    direction = space.free_direction(x, gradient, direction)
    decrement = -vectors.dot(gradient, direction)

    # A test that merely came too early leaves the method's own direction in place.
    is_news = has_newton | (vectors.norm(growth, jnp.inf) > 1) | _is_stall(run.control)
    is_taken = goes_on & is_news & (decrement > 0) & jnp.isfinite(decrement)
    scale = old.scale and with_larger_units(old.scale, growth)
    square = vectors.dot(gradient, space.precondition(x, gradient, scale))
    # A rule expects a direction that is as long as a gradient.
    length = jnp.ones_like(square) if algorithm.scales_direction else square / decrement
    new_scalars = scalars._replace(
        value=near.value,
        slope=-length * decrement,
        gradient_square=square,
        direction_square=length * decrement * (length * decrement / square),
        theta=jnp.ones_like(square),
        first_step=1 / length,
        nonlinearity=jnp.ones_like(square),
        estimated=jnp.bool_(False),
        value_error=jnp.zeros_like(square),
    )
    is_taken &= (length > 0) & jnp.isfinite(length)
    return (
        optax.tree.where(is_taken, new_scalars, scalars),
        old._replace(
            gradient=vectors.where(is_taken, gradient, old.gradient),
            direction=vectors.where(is_taken, vectors.scale(length, direction), old.direction),
            scale=scale,
        ),
        decrement,
    )


def _growth(near: Neighbourhood, finding: Finding, goes_on: Array) -> Vector:
    """The factor on each neglected unknown's unit that gives it its share of the test's move."""
    share = jnp.sqrt(near.intended_energy(finding.inverse_curvature) / near.n)
    effects = vectors.multiply(near.units(finding.inverse_curvature), near.gradient)
    applies = goes_on & finding.has_suspects & (share > 0) & jnp.isfinite(share)
    return [
        jnp.where(
            applies & (suspect != 0) & (effect != 0),
            jnp.clip(1 / jnp.abs(effect), 1, _MOST_GROWTH),
            1,
        )
        for suspect, effect in zip(
            finding.neglected, vectors.scale(1 / share, effects), strict=True
        )
    ]


def _is_stall(control: Control) -> Array:
    return stopping.is_slow(control.progress, control.counts)


def _after_failure(
    control: Control, progress: Progress, finding: Finding, value: Array, decrement: Array
) -> Progress:
    old = progress.settling
    settling = accuracy.after_failed_test(
        old, control.counts.nit, finding.allowed, decrement, _is_stall(control)
    )
    has_gained = decrement < _PROGRESS * old.least_decrement
    settling = settling._replace(
        fruitless_tests=old.fruitless_tests
        + jnp.where(has_gained & (old.fruitless_tests > 0), 0, 1),
        inverse_curvature=finding.inverse_curvature,
        tested_value=value,
        tested_norm=progress.best_norm,
        measured_noise=_noise(old, finding),
    )
    none = jnp.int32(0)
    return progress._replace(settling=settling, idle_iterations=none, failed_searches=none)


def _noise(old: accuracy.Settling, finding: Finding) -> Array:
    """Moves that were widened for the sake of noise may see curvature instead. They have if they
    were rough although every entry of the gradient answered, and the next must then be shorter."""
    is_curvature = finding.is_rough & ~finding.has_suspects
    kept = jnp.where(
        finding.has_suspects, jnp.maximum(old.measured_noise, finding.noise), old.measured_noise
    )
    kept = jnp.where(is_curvature & (finding.noise > _CURVATURE * kept), kept / _CURVATURE, kept)
    return jnp.where(old.fruitless_tests == 0, finding.noise, kept)

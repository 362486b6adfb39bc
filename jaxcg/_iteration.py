"""One iteration, shared by `minimize` and the optax form: search a line, then turn."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._objective import Objective
from jaxcg._staging import Staged, stage
from jaxcg._vectors import Sums, Vector
from jaxcg.methods import _lbfgs as lbfgs
from jaxcg.methods._rule import Coefficients, Products
from jaxcg.methods._table import Method
from jaxcg.searches._protocol import LEAP, PROBE, Cursor, Line, Search, Trial


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Algorithm:
    """Everything that stays fixed while iterating."""

    objective: Objective
    preconditioner: Staged | None
    rule: Staged | None
    """None for L-BFGS."""
    search: Search = field(metadata={"static": True})
    scales_direction: bool = field(metadata={"static": True})
    norm: float = field(default=jnp.inf, metadata={"static": True})

    def precondition(self, x: Vector, vector: Vector) -> Vector:
        return vector if self.preconditioner is None else self.preconditioner(x, vector)


class Course(NamedTuple):
    """A point's gradient and the direction from it. Saved states hold these fields by name."""

    objective_value: Array
    gradient: Vector
    preconditioned: Vector | None
    direction: Vector
    slope: Array
    gradient_square: Array
    direction_square: Array
    theta: Array
    next_step: Array
    since_restart: Array
    bend: Array
    estimated: Array
    """Whether the value and gradient were interpolated by a leap, and not computed."""
    value_error: Array
    value_noise: Array
    recent_values: Array | None
    pairs: lbfgs.Pairs | None


class Sample(NamedTuple):
    """A true value and gradient, and how they stand to a course."""

    value: Array
    gradient: Vector
    preconditioned: Vector
    sums: Sums

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.sums.gg + self.sums.gd)


class Lowest(NamedTuple):
    """The lowest trial on a line, to fall back on. Its step is 0 if none was clearly lower."""

    step: Array
    value: Array

    def including(self, step: Array, value: Array) -> "Lowest":
        # A step that turns out to have no finite gradient is withdrawn.
        withdrawn = jnp.isnan(value) & (step == self.step)
        kept = self._replace(step=jnp.where(withdrawn, 0, self.step))
        return optax.tree.where(value < self.value, Lowest(step, value), kept)


class Landing(NamedTuple):
    """How a search ended."""

    step: Array
    value: Array
    ratio: Array
    """`step` over the step of the sampled trial: 1 unless the search leapt."""
    bend: Array
    value_error: Array
    noise_seen: Array


def stage_rule(method: Method, dtype: Any) -> Staged | None:
    if isinstance(method, lbfgs.LBFGS):
        return None

    def rule(products: Products) -> Coefficients:
        answer: Any = method(products)
        if not isinstance(answer, Coefficients):
            answer = Coefficients(answer)
        if any(isinstance(part, tuple) or part is None or jnp.ndim(part) for part in answer):
            raise TypeError("A rule must return a scalar β or jaxcg.methods.Coefficients.")
        beta, theta, gamma = (jnp.asarray(part, dtype) for part in answer[:3])
        # Most rules have no third term, and None spares them its pass over memory.
        third: Any = None if isinstance(answer.gamma, float) and answer.gamma == 0 else gamma
        return Coefficients(beta, theta, third, jnp.asarray(answer.restart, bool))

    real, count = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((), jnp.int32)
    types: Any = dict.fromkeys(Products._fields, real) | {"since_restart": count, "n": count}
    return stage(rule, Products(**types))


def blank_course(x: Vector, memory: int, window: int, preconditioned: bool) -> Course:
    """A course that knows nothing yet, as its NaN value says."""
    zeros = vectors.zeros_like(x)
    zero = jnp.zeros((), vectors.scalar_dtype(x))
    return Course(
        objective_value=zero + jnp.nan,
        gradient=zeros,
        preconditioned=zeros if preconditioned else None,
        direction=zeros,
        slope=zero,
        gradient_square=zero,
        direction_square=zero,
        theta=zero,
        next_step=zero,
        since_restart=jnp.int32(0),
        bend=zero,
        estimated=jnp.bool_(False),
        value_error=zero,
        value_noise=zero,
        recent_values=jnp.full(window, -jnp.inf, zero.dtype) if window > 1 else None,
        pairs=lbfgs.no_pairs(zeros, memory) if memory else None,
    )


def rounding_unit(algorithm: Algorithm, course: Course) -> float:
    """The coarsest precision that enters a value."""
    dtypes = [algorithm.objective.value.output_types[0].dtype, *(g.dtype for g in course.gradient)]
    return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def line_of(algorithm: Algorithm, course: Course, ceiling: Array) -> Line:
    """No search may take the value above `ceiling`, beyond rounding."""
    value = course.objective_value
    rounding = rounding_unit(algorithm, course) ** 0.75 * jnp.abs(value)
    noise = rounding + course.value_noise
    return Line(
        value=value,
        slope=course.slope,
        length_square=course.direction_square,
        guess=course.next_step,
        scaled=algorithm.scales_direction & (course.since_restart > 0),
        noise=noise,
        slack=jnp.maximum(noise, 1e-8 * jnp.abs(value)) + course.value_error,
        headroom=ceiling - value + rounding,
        bend=course.bend,
        estimated=course.estimated,
        recent_worst=value if course.recent_values is None else jnp.max(course.recent_values),
    )


def begin(algorithm: Algorithm, line: Line) -> tuple[Cursor, Lowest]:
    return algorithm.search.start(line), Lowest(jnp.zeros_like(line.value), line.value - line.noise)


def value_at(algorithm: Algorithm, x: Vector, course: Course, step: Array) -> Array:
    """The value alone, NaN unless it is finite."""
    value = algorithm.objective.value(vectors.add_scaled(x, step, course.direction))[0]
    value = value.astype(step.dtype)
    return jnp.where(jnp.isfinite(value), value, jnp.nan)


def probe(
    algorithm: Algorithm,
    x: Vector,
    course: Course,
    line: Line,
    start: tuple[Cursor, Lowest],
    limit: Array,
) -> tuple[Cursor, Lowest, Array]:
    """Compute values for as long as the search asks for them, `limit` at most, and count them.

    Only scalars change here, so a probe writes no vector.
    """

    def is_wanted(carry: tuple[Cursor, Lowest, Array]) -> Array:
        return (carry[0].action == PROBE) & (carry[2] < limit)

    def once(carry: tuple[Cursor, Lowest, Array]) -> tuple[Cursor, Lowest, Array]:
        cursor, lowest, count = carry
        value = value_at(algorithm, x, course, cursor.step)
        after = algorithm.search.after_value(line, cursor, value)
        return after, lowest.including(cursor.step, value), count + 1

    carry = (*start, jnp.int32(0))
    return jax.lax.while_loop(is_wanted, once, carry) if algorithm.search.uses_probes else carry


def compare(
    algorithm: Algorithm, x: Vector, course: Course, value: Array, gradient: Vector
) -> Sample:
    preconditioned = algorithm.precondition(x, gradient)
    previous = course.preconditioned or course.gradient
    sums = vectors.sums(
        gradient, preconditioned, course.gradient, previous, course.direction, algorithm.norm
    )
    return Sample(value.astype(course.slope.dtype), gradient, preconditioned, sums)


def measure(
    algorithm: Algorithm, x: Vector, course: Course, step: Array
) -> tuple[Sample, Array, Any]:
    """The sample at `step`, and the value and aux data as the objective returned them."""
    assert algorithm.objective.with_gradient is not None
    point = vectors.add_scaled(x, step, course.direction)
    value, aux, gradient = algorithm.objective.with_gradient(point)
    return compare(algorithm, point, course, value, gradient), value, aux


def judge(
    algorithm: Algorithm,
    course: Course,
    line: Line,
    start: tuple[Cursor, Lowest],
    sample: Sample,
    may_leap: Array | bool = True,
) -> tuple[Cursor, Lowest]:
    """Show the search the sample that it asked for."""
    cursor, lowest = start
    sums = sample.sums
    value, slope = (jnp.where(sample.is_finite, v, jnp.nan) for v in (sample.value, sums.gd))
    ratio = line.slope / (line.slope - slope)
    landed = gradient_square(sums, ratio)
    leverage = jnp.abs(ratio * (1 - ratio)) * jnp.sqrt(sums.yy / landed)
    # `landed` is a difference, and means nothing once it has cancelled to rounding.
    resolved = landed > 1e3 * rounding_unit(algorithm, course) * sums.gg
    leverage = jnp.where(may_leap & resolved, leverage, jnp.inf)
    after = algorithm.search.after_slope(line, cursor, Trial(cursor.step, value, slope), leverage)
    return after, lowest.including(cursor.step, value)


def landing_of(cursor: Cursor, sampled_step: Array) -> Landing:
    ratio = jnp.where(cursor.action == LEAP, cursor.step / sampled_step, 1)
    return Landing(
        cursor.step, cursor.value, ratio, cursor.bend, cursor.value_error, cursor.noise_seen
    )


def gradient_square(sums: Sums, ratio: Array) -> Array:
    """`‖g‖²` where the gradient, continued in a straight line, has come `ratio` of the way."""
    beyond = ratio - 1
    return sums.gg + beyond * (sums.yg + sums.gy + beyond * sums.yy)

"""The split of `f(x) + Σ w·|x|` into the smooth `f(u − v) + Σ w·(u + v)`, with `u, v ≥ 0`.

`u` is the positive *part* of an entry, and `v` the negative one. The entry is exactly zero when the
bounds hold both. A *split vector* `z` has a `u` for every leaf, and then a `v` for each leaf that
has a penalty. An entry whose weight is zero is its `u` alone, which may then have either sign.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._problem.box import Box
from jaxcg._problem.objective import Objective
from jaxcg._problem.packing import Packing
from jaxcg._problem.parameters import Layout
from jaxcg._run.seam import Evaluation
from jaxcg._tracing.staging import Staged, stage_on


def _joined(z: Vector, penalised: tuple[int, ...]) -> Vector:
    """Return `u − v` for the leaves that are `penalised`, and `u` for the others."""
    count = len(z) - len(penalised)
    negative = dict(zip(penalised, z[count:], strict=True))
    return [u - negative[leaf] if leaf in negative else u for leaf, u in enumerate(z[:count])]


@dataclass(frozen=True, eq=False)
class SplitLayout(Layout):
    """A layout that turns a split vector into the user's parameters."""

    penalised: tuple[int, ...]
    """The indices of the leaves that have a penalty."""

    def unflatten(self, vector: Vector, *, is_point: bool = True) -> Any:
        return super().unflatten(_joined(vector, self.penalised), is_point=is_point)

    @property
    def packing_of_vectors(self) -> Packing:
        """The packing of a split vector, in which each penalised leaf comes a second time."""
        shapes, groups = list(self.packing.shapes), list(self.packing.groups)
        for leaf in self.penalised:
            members = self.packing.groups[leaf]
            groups.append(tuple(range(len(shapes), len(shapes) + len(members))))
            shapes += [shapes[member] for member in members]
        return Packing(tuple(shapes), tuple(groups))


class L1Penalty(NamedTuple):
    """An L1 penalty, and the conversion of each piece of a problem to split vectors."""

    weights: list[Array | None]
    """The weights `w` of each of the solver's leaves, or None for a leaf without a penalty."""

    @property
    def penalised(self) -> tuple[int, ...]:
        """The indices of the leaves that have a penalty."""
        return tuple(leaf for leaf, weight in enumerate(self.weights) if weight is not None)

    def split(self, x: Vector) -> Vector:
        """Return the split vector of `x` in which at most one part of each entry is nonzero."""
        negative = [jnp.where((w > 0) & (leaf < 0), -leaf, 0) for w, leaf in self._with_weights(x)]
        # The positive part is `x + v`, which `_joined` forms as `x − (−v)`.
        return [*_joined([*x, *vectors.negative(negative)], self.penalised), *negative]

    def joined(self, z: Vector) -> Vector:
        """Return the unknowns `x` that the split vector `z` stands for."""
        return _joined(z, self.penalised)

    def evaluation(self, z: Vector, found: Evaluation) -> Evaluation:
        """Return the user's form of an evaluation at `z`: `f + Σ w·|x|`, and the gradient of `f`.

        Short of the answer, both parts of an entry may be positive. The split objective is then
        too high, and its excess is taken off.
        """
        count, gradient = len(self.weights), list(found.gradient)
        parts = zip(self._with_weights(z), z[count:], strict=True)
        excess = vectors.total([2 * w * jnp.minimum(u, v).astype(w.dtype) for (w, u), v in parts])
        # Only the part in use is sure to have its true slope: see `crossing`.
        for negative, leaf in enumerate(self.penalised, count):
            w = self.weights[leaf]
            assert w is not None
            gradient[leaf] = jnp.where(z[negative] > 0, w - gradient[negative], gradient[leaf] - w)
        value = found.value - jax.lax.stop_gradient(excess).astype(found.value.dtype)
        return found._replace(value=value, gradient=gradient[:count])

    def box(self, bounds: Box | None, x: Vector) -> Box:
        """Return the bounds on the parts that keep them at least 0, and `x` within `bounds`."""
        lower, upper = map(list, bounds or zip(*map(_open_sides, x), strict=True))
        for leaf, (weight, _) in zip(self.penalised, self._with_weights(x), strict=True):
            low, high, has_weight = lower[leaf], upper[leaf], weight > 0
            lower[leaf] = jnp.where(has_weight & (low < 0), 0, low)
            upper[leaf] = jnp.where(has_weight & (high < 0), 0, high)
            lower.append(jnp.where(has_weight & (high < 0), -high, 0))
            upper.append(jnp.where(has_weight & (low < 0), -low, 0))
        return Box(lower, upper)

    def objective(self, smooth: Objective, z: Vector) -> Objective:
        """Return the objective of split vectors like `z`, where `smooth` is `f`."""

        def value(penalty: L1Penalty, function: Staged, z: Vector) -> Any:
            loss, aux = function(penalty.joined(z))
            return penalty._added_to(loss, z), aux

        def with_gradient(penalty: L1Penalty, function: Staged, z: Vector) -> Any:
            loss, aux, gradient = function(penalty.joined(z))
            return penalty._added_to(loss, z), aux, penalty._gradient(gradient)

        def gradient(penalty: L1Penalty, function: Staged, z: Vector) -> Vector:
            return penalty._gradient(function(penalty.joined(z)))

        return replace(
            smooth,
            value=stage_on((self, smooth.value), value, z),
            with_gradient=stage_on((self, smooth.with_gradient), with_gradient, z),
            given_gradient=smooth.given_gradient
            and stage_on((self, smooth.given_gradient), gradient, z),
        )

    def preconditioner(self, given: Staged, z: Vector) -> Staged:
        """Return a preconditioner that applies `given` to the `u` and to the `v` in turn."""
        count, penalised = len(self.weights), self.penalised

        def apply(given: Staged, z: Vector, vector: Vector) -> Vector:
            x, of_v = _joined(z, penalised), dict(zip(penalised, vector[count:], strict=True))
            padded = [of_v.get(leaf, 0 * of_u) for leaf, of_u in enumerate(vector[:count])]
            on_v = given(x, padded)
            return [*given(x, vector[:count]), *(on_v[leaf] for leaf in penalised)]

        return stage_on((given,), apply, z, vectors.widen(z))

    def _with_weights(self, vector: Vector) -> Iterator[tuple[Any, Array]]:
        """Yield the weights and the leaf of `vector`, for each leaf that has a penalty."""
        return ((self.weights[leaf], vector[leaf]) for leaf in self.penalised)

    def _added_to(self, loss: Array, z: Vector) -> Array:
        """Return `loss + Σ w·(u + v)`."""
        parts = zip(self._with_weights(z), z[len(self.weights) :], strict=True)
        penalty = vectors.total([w * (u + v).astype(w.dtype) for (w, u), v in parts])
        return loss + penalty.astype(loss.dtype)

    def _gradient(self, smooth: Vector) -> Vector:
        """Return the gradient of the split objective, from the gradient `smooth` of `f`."""
        of_u = [g if w is None else w + g for w, g in zip(self.weights, smooth, strict=True)]
        return [*of_u, *(w - g for w, g in self._with_weights(smooth))]


def _open_sides(leaf: Array) -> tuple[Any, Any]:
    """Return the lower and upper side of a `Box` for a leaf that has no bounds."""
    if jnp.iscomplexobj(leaf):
        return None, None
    largest = jnp.full((1,) * leaf.ndim, jnp.finfo(leaf.dtype).max, leaf.dtype)
    return -largest, largest

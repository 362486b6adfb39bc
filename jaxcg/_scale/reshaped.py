"""Levels for a leaf that the objective sees in another shape, or only in part."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base.vectors import Vector
from jaxcg._scale.hierarchy import Hierarchy
from jaxcg._tracing.views import View


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reshaped:
    """A `Hierarchy` on a view of a leaf. Entries outside the view have no coarse levels."""

    inner: Hierarchy
    """The hierarchy of the view."""
    view: View = field(metadata={"static": True})
    """The run of the leaf's entries that the objective reshapes, and the shape that it gets."""
    shape: tuple[int, ...] = field(metadata={"static": True})
    """The leaf's own shape."""
    parts: tuple[int, ...] = field(metadata={"static": True})
    """`(2,)` for a complex leaf, whose two parts lie along an axis before either shape. Otherwise
    empty."""

    def restrict(self, fine: Array) -> Vector:
        return self.inner.restrict(self._viewed(fine))

    def prolong(self, coarse: Vector) -> Array:
        return self._as_leaf(self.inner.prolong(coarse))

    def details(self, fine: Array) -> tuple[Array, Vector]:
        smooth, details = self.inner.details(self._viewed(fine))
        return self._as_leaf(smooth), details

    def rough_signs(self, random: Array) -> Array:
        return self._as_leaf(self.inner.rough_signs(self._viewed(random)))

    def _viewed(self, leaf: Array) -> Array:
        start, flat = self.view.start, leaf.reshape(*self.parts, -1)
        return flat[..., start : start + self.view.size].reshape(*self.parts, *self.view.shape)

    def _as_leaf(self, viewed: Array) -> Array:
        """Return an array of the view's shape in the leaf's, with zeros outside the view."""
        margins = self.view.start, math.prod(self.shape) - self.view.start - self.view.size
        flat = jnp.pad(viewed.reshape(*self.parts, -1), [*[(0, 0)] * len(self.parts), margins])
        return flat.reshape(*self.parts, *self.shape)

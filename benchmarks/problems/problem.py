"""The form in which a run is given a problem without constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Problem(NamedTuple):
    """Minimise `fun(x, *args)` from `x0`."""

    fun: Callable[..., jax.Array]
    x0: jax.Array
    args: tuple[Any, ...] = ()
    bounds: tuple[jax.Array, jax.Array] | None = None

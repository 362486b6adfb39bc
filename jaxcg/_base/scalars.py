"""Decisions on traced scalars, which cannot use `if`."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def first_that_holds(*choices: tuple[Array, Any], otherwise: Any) -> Array:
    """Return the integer that goes with the first true condition, like a chain of `elif`."""
    for holds, choice in reversed(choices):
        otherwise = jnp.where(holds, choice, otherwise)
    return otherwise.astype(jnp.int32)


def counted(count: Array, happens: Array) -> Array:
    """Return `count`, plus one if `happens` is true."""
    return count + happens.astype(jnp.int32)

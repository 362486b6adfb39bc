"""Switching between float32 and float64 within one program."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def with_x64(is_enabled: bool) -> Iterator[None]:
    """As `jax.enable_x64`, which the oldest JAX that we support does not have."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", is_enabled)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)

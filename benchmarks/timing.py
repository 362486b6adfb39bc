"""Wall time of a call."""

import time
from collections.abc import Callable
from typing import Any

import jax


def best_time(run: Callable[[], Any], patience: float = 3.0) -> tuple[float, Any]:
    """The least seconds of as many runs as start within `patience` seconds, 20 at most."""
    times: list[float] = []
    while sum(times) < patience and len(times) < 20:
        start = time.perf_counter()
        output = jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times), output

"""Wall time of calls."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import jax


def best_times(
    runs: Mapping[str, Callable[[], Any]], patience: float = 4.0, rounds: int = 20
) -> dict[str, tuple[float, Any]]:
    """Each run's least seconds, and its output.

    The runs take turns, so that a slow spell of the machine hits them all. One drops out once it
    has used `patience` seconds.
    """
    times: dict[str, list[float]] = {name: [] for name in runs}
    outputs = {}
    for _ in range(rounds):
        for name, run in runs.items():
            if sum(times[name]) < patience:
                start = time.perf_counter()
                outputs[name] = jax.block_until_ready(run())
                times[name].append(time.perf_counter() - start)
    return {name: (min(times[name]), outputs[name]) for name in runs}

"""Running the loop in pieces, for progress bars, callbacks and Ctrl-C.

The loop itself holds no monitoring code. It pauses where it is told, and a watcher on the host
looks and says where to pause next.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _shards
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.vectors import Vector
from jaxcg._problem.parameters import Layout
from jaxcg._problem.staging import compiled, is_traced
from jaxcg._solver.control import DONE
from jaxcg._solver.loop import Pause, advance
from jaxcg._solver.result import Iteration
from jaxcg._solver.state import Run
from jaxcg._solver.stopping import Limits

_NEVER = 2**31 - 1
_SECONDS_PER_PIECE = 0.25


class Watcher:
    """The host's side of a run. Under `jit` one watcher serves every call of the program."""

    def __init__(self, callback: Callable[[Iteration], Any] | None, progress: bool) -> None:
        self.callback, self.progress = callback, progress
        self._bar: Any = None
        self._clock, self._nfev = 0.0, 0

    def look(
        self, report: Iteration, is_new: bool, is_first: bool, is_last: bool
    ) -> tuple[int, bool]:
        """How many evaluations to run before the next look, and whether to stop the run."""
        if self.progress:
            self._show(report, is_first)
        if is_last:
            self.close()
        stop = False
        if self.callback is not None and is_new:
            try:
                answer = self.callback(report)
                stop = np.ndim(answer) == 0 and np.asarray(answer).dtype == bool and bool(answer)
            except StopIteration:
                stop = True
        return self._pace(int(report.nfev), is_first), stop

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _show(self, report: Iteration, is_first: bool) -> None:
        from tqdm.auto import tqdm

        if is_first:
            self.close()
            self._bar = tqdm(desc="jaxcg", initial=int(report.nit))
        if self._bar is not None:
            text = f"f={float(report.fun):.6g}, |g|={float(report.gradient_norm):.2e}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(max(int(report.nit) - self._bar.n, 0))

    def _pace(self, nfev: int, is_first: bool) -> int:
        if jax.process_count() > 1:  # Every process must pause at the same place.
            return 50
        now = time.perf_counter()
        rate = (nfev - self._nfev) / max(now - self._clock, 1e-6)
        self._clock, self._nfev = now, nfev
        return 2 if is_first else int(np.clip(rate * _SECONDS_PER_PIECE, 1, 1e6))


def drive(
    algorithm: Algorithm, run: Run, origin: Vector, limits: Limits, layout: Layout, watcher: Watcher
) -> tuple[Run, Any]:
    """The finished run, and whether the callback stopped it."""
    if not is_traced(algorithm, run, limits):
        try:
            return _from_host(algorithm, run, origin, limits, layout, watcher)
        finally:
            watcher.close()
    if watcher.callback is None and not watcher.progress:
        return compiled(advance, algorithm, run, origin, limits, Pause(_NEVER, _NEVER)), False
    return _from_device(algorithm, run, origin, limits, layout, watcher)


def _from_host(
    algorithm: Algorithm, run: Run, origin: Vector, limits: Limits, layout: Layout, watcher: Watcher
) -> tuple[Run, bool]:
    """A plain call returns to Python several times a second, where Ctrl-C can reach it."""
    pause, seen = Pause(np.int32(0), np.int32(0)), int(run.control.counts.nit)
    is_first, stopped = True, False
    while True:
        run = compiled(advance, algorithm, run, origin, limits, pause, donate=True)
        # Copies, since the next piece takes over the run's memory.
        report, is_last = jax.tree.map(np.array, run.control.report), int(run.control.phase) == DONE
        nit = int(report.nit)
        if watcher.callback is not None and nit > seen:
            report = report._replace(x=layout.unflatten([jnp.copy(leaf) for leaf in run.x]))
        pace, stop = watcher.look(report, nit > seen and not stopped, is_first, is_last)
        if is_last:
            return run, stopped or stop
        if stop:
            limits, stopped = limits._replace(maxiter=jnp.int32(nit)), True
        seen, is_first = nit, False
        next_nit = _NEVER if watcher.callback is None else nit + 1
        pause = Pause(
            np.int32(next_nit), np.int32(min(int(run.control.counts.nfev) + pace, _NEVER))
        )


def _from_device(
    algorithm: Algorithm, run: Run, origin: Vector, limits: Limits, layout: Layout, watcher: Watcher
) -> tuple[Run, Array]:
    def look(report: Iteration, flags: Any) -> tuple[Any, Any]:
        is_new, is_first, is_last, is_idle = np.asarray(flags)
        if is_idle:  # Under `vmap`, a problem that has ended waits for the others.
            return np.int32(1), np.bool_(False)
        pace, stop = watcher.look(jax.tree.map(np.array, report), is_new, is_first, is_last)
        return np.int32(pace), np.bool_(stop)

    def piece(carry: tuple[Run, Pause, Array]) -> tuple[Run, Pause, Array]:
        before, pause, stopped = carry
        maxiter = jnp.where(stopped, before.control.counts.nit, limits.maxiter)
        run = advance(algorithm, before, origin, limits._replace(maxiter=maxiter), pause)
        report = run.control.report
        if watcher.callback is not None:
            report = report._replace(x=layout.unflatten(run.x))
        is_new = (run.control.counts.nit > before.control.counts.nit) & ~stopped
        flags = jnp.stack(
            [is_new, pause.nfev == 0, run.control.phase == DONE, before.control.phase == DONE]
        )
        types = jax.ShapeDtypeStruct((), jnp.int32), jax.ShapeDtypeStruct((), bool)
        # The one kind of callback that returns a value and works in a loop under `vmap`.
        pace, stop = jax.pure_callback(look, types, report, flags, vmap_method="sequential")
        next_nit = jnp.int32(_NEVER) if watcher.callback is None else run.control.counts.nit + 1
        return run, Pause(next_nit, run.control.counts.nfev + pace), stopped | stop

    start = run, Pause(jnp.int32(0), jnp.int32(0)), jnp.bool_(False)
    run, _, stopped = _shards.while_loop(lambda carry: carry[0].control.phase != DONE, piece, start)
    return run, stopped

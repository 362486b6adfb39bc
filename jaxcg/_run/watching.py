"""Running the loop in pieces, for progress bars, callbacks and Ctrl-C.

The loop itself holds no monitoring code. It pauses where it is told, and a watcher on the host
looks and says where to pause next.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import shards
from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import LARGEST_COUNT, Vector
from jaxcg._problem.parameters import Layout
from jaxcg._run.limits import SEEMS_CONVERGED, Limits, Pause
from jaxcg._run.result import Iteration, Status
from jaxcg._run.seam import Outcome, Run, Solver
from jaxcg._tracing.staging import compiled

_NEVER = LARGEST_COUNT
# A piece is short enough for a bar, or else for Ctrl-C. Each takes its scratch memory anew, which
# can cost a large solve a twentieth of a second.
_SECONDS_PER_PIECE, _SECONDS_WITHOUT_BAR = 0.25, 1.0
# Before any time has been measured, and where processes must agree and so cannot go by a clock.
_FIRST_PIECE, _FIXED_PIECE, _LONGEST_PIECE = 2, 50, 1e6


class _Flags(NamedTuple):
    is_new: Array
    is_first: Array
    is_checking: Array
    nfev: Array
    """The report's own count stands still between iterations."""


class Watcher:
    """The host's side of a run. Under `jit` one watcher serves every call of the program."""

    def __init__(self, callback: Callable[[Iteration], Any] | None, progress: bool) -> None:
        self.callback, self.progress = callback, progress
        self._bar: Any = None
        self._clock, self._nfev = 0.0, 0

    def __enter__(self) -> "Watcher":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def call_back(self, report: Iteration) -> bool:
        """Whether to stop the run."""
        assert self.callback is not None
        try:
            answer = self.callback(report)
        except StopIteration:
            return True
        return np.ndim(answer) == 0 and np.asarray(answer).dtype == bool and bool(answer)

    def show(self, report: Iteration, nfev: int, is_checking: bool, is_first: Any) -> int:
        """Update the bar, and say how many evaluations to run before the next look."""
        if self.progress:
            self._draw(report, nfev, is_checking)
        return self._pace(nfev, is_first)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _draw(self, report: Iteration, nfev: int, is_checking: bool) -> None:
        from tqdm.auto import tqdm

        if self._bar is None:
            # The bar must be drawn during a check too, when the count of iterations stands still.
            self._bar = tqdm(desc="jaxcg", initial=int(report.nit), miniters=0)
        text = f"nfev={nfev}, f={float(report.fun):.6g}, |g|={float(report.gradient_norm):.2e}"
        self._bar.set_postfix_str(text + ", checking the answer" * is_checking, refresh=False)
        self._bar.update(max(int(report.nit) - self._bar.n, 0))

    def _pace(self, nfev: int, is_first: bool) -> int:
        if jax.process_count() > 1:
            return _FIXED_PIECE
        now = time.perf_counter()
        rate = (nfev - self._nfev) / max(now - self._clock, 1e-6)
        self._clock, self._nfev = now, nfev
        seconds = _SECONDS_PER_PIECE if self.progress else _SECONDS_WITHOUT_BAR
        return _FIRST_PIECE if is_first else int(np.clip(rate * seconds, 1, _LONGEST_PIECE))


def drive(
    solver: Solver, run: Run, origin: Vector, limits: Limits, layout: Layout, watcher: Watcher
) -> tuple[Outcome, dict[str, Any], Run]:
    """The outcome, the state to store, and the finished run."""
    stopped: Any = False
    if not is_traced(solver, run, limits):
        run, stopped = _from_host(solver, run, origin, limits, layout, watcher)
    elif watcher.callback is None and not watcher.progress:
        run = compiled(_advance, solver, run, origin, limits, Pause(_NEVER, _NEVER))
    else:
        run, stopped = _from_device(solver, run, origin, limits, layout, watcher)
    outcome, state = solver.close(run)
    if stopped is not False:  # A callback stops a run by lowering its budget of iterations.
        stopped &= (outcome.status == Status.MAX_ITERATIONS.value) | (
            outcome.status == SEEMS_CONVERGED
        )
        status = jnp.where(stopped, Status.STOPPED_BY_CALLBACK.value, outcome.status)
        outcome = outcome._replace(status=status)
    return outcome, state, run


def close_after(outcome: Outcome, watcher: Watcher) -> None:
    """Under `jit`, the bar is closed when the program has computed the outcome."""
    if watcher.progress and is_traced(outcome.status):
        jax.debug.callback(lambda _: watcher.close(), outcome.status)


def _advance(solver: Solver, run: Run, origin: Vector, limits: Limits, pause: Pause) -> Run:
    return solver.advance(run, origin, limits, pause)


def _from_host(
    solver: Solver, run: Run, origin: Vector, limits: Limits, layout: Layout, watcher: Watcher
) -> tuple[Run, bool]:
    """A plain call returns to Python every second or sooner, where Ctrl-C can reach it."""
    pause, seen = Pause(np.int32(0), np.int32(0)), int(run.counts.nit)
    is_first, stopped = True, False
    while True:
        run = compiled(_advance, solver, run, origin, limits, pause, donate=True)
        # Copies, since the next piece takes over the run's memory.
        report, is_last = jax.tree.map(np.array, run.report), bool(run.is_done)
        nit, nfev = int(report.nit), int(run.counts.nfev)
        is_checking = watcher.progress and not is_last and bool(solver.is_checking(run))
        pace, stop = watcher.show(report, nfev, is_checking, is_first), False
        if watcher.callback is not None and nit > seen and not stopped:
            x = layout.unflatten([jnp.copy(leaf) for leaf in solver.iterate(run)])
            stop = watcher.call_back(report._replace(x=x))
        if is_last:
            return run, stopped or stop
        if stop:
            limits, stopped = limits._replace(maxiter=jnp.int32(nit)), True
        seen, is_first = nit, False
        next_nit = _NEVER if watcher.callback is None else nit + 1
        pause = Pause(np.int32(next_nit), np.int32(min(nfev + pace, _NEVER)))


def _from_device(
    solver: Solver, run: Run, origin: Vector, limits: Limits, layout: Layout, watcher: Watcher
) -> tuple[Run, Array]:
    # A leaf that rides along is known to the host, unless it is traced.
    riders = [leaf if is_traced(leaf) else None for leaf in layout.fixed]
    known = [None if is_traced(leaf) else leaf for leaf in layout.fixed]
    outline = replace(layout, fixed=())

    def look(report: Iteration, flags: _Flags, riders: list[Any]) -> tuple[Any, Any]:
        """Under `vmap` every argument has the batch's axes first."""
        report, flags, riders = jax.tree.map(np.array, (report, flags, riders))

        def of_problem(index: tuple[Any, ...]) -> Iteration:
            own, others = jax.tree.map(lambda leaf: np.array(leaf[index]), (report, riders))
            fixed = tuple(a if b is None else b for a, b in zip(known, others, strict=True))
            return own._replace(x=own.x and replace(outline, fixed=fixed).unflatten(own.x))

        stops = np.zeros(report.nit.shape, bool)
        for index in map(tuple, np.argwhere(flags.is_new)):
            stops[index] = watcher.call_back(of_problem(index))
        foremost = np.unravel_index(np.argmax(report.nit), report.nit.shape)
        nfev, is_checking = int(flags.nfev.max()), bool(flags.is_checking.all())
        pace = watcher.show(of_problem(foremost), nfev, is_checking, flags.is_first.all())
        return np.full(stops.shape, pace, np.int32), stops

    def piece(carry: tuple[Run, Pause, Array]) -> tuple[Run, Pause, Array]:
        before, pause, stopped = carry
        maxiter = jnp.where(stopped, before.counts.nit, limits.maxiter)
        run = solver.advance(before, origin, limits._replace(maxiter=maxiter), pause)
        counts, has_callback = run.counts, watcher.callback is not None
        report = run.report._replace(x=solver.iterate(run) if has_callback else None)
        is_new = (counts.nit > before.counts.nit) & ~stopped & has_callback
        flags = _Flags(is_new, pause.nfev == 0, solver.is_checking(run) & ~run.is_done, counts.nfev)
        answer = jax.ShapeDtypeStruct((), jnp.int32), jax.ShapeDtypeStruct((), bool)
        # The one kind of callback that returns a value and works in a loop under `vmap`.
        pace, stop = jax.pure_callback(
            look, answer, report, flags, riders, vmap_method="broadcast_all"
        )
        next_nit = counts.nit + 1 if has_callback else jnp.int32(_NEVER)
        return run, Pause(next_nit, counts.nfev + pace), stopped | stop

    start = run, Pause(jnp.int32(0), jnp.int32(0)), jnp.bool_(False)
    run, _, stopped = shards.while_loop(lambda carry: ~carry[0].is_done, piece, start)
    return run, stopped

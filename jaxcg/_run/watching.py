"""Running the loop in pieces, for progress bars, callbacks and Ctrl-C.

The loop itself holds no monitoring code. It pauses where it is told, and a watcher on the host
looks and says where to pause next. A *piece* is the part of a run between two pauses.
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
from jaxcg._run import constants
from jaxcg._run.limits import SEEMS_CONVERGED, Limits, Pause
from jaxcg._run.result import Iteration, Status
from jaxcg._run.seam import Outcome, Run, Solver
from jaxcg._tracing.staging import compiled

# A count that no run gets to, for a pause that is not to come.
_NEVER = LARGEST_COUNT


class _Flags(NamedTuple):
    """What the host needs to know after a piece under `jit`, beside the latest iteration."""

    is_new: Array
    """Whether the piece ended an iteration that the callback is to see."""
    is_first: Array
    """Whether it was the first piece of a call."""
    is_checking: Array
    """Whether the solver is checking its answer."""
    nfev: Array
    """The evaluations so far. The report's own count stands still between iterations."""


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
        """Call the user's callback, and return whether it asks to stop the run."""
        assert self.callback is not None
        try:
            answer = self.callback(report)
        except StopIteration:
            return True
        return np.ndim(answer) == 0 and np.asarray(answer).dtype == bool and bool(answer)

    def show(self, report: Iteration, nfev: int, is_checking: bool, is_first: Any) -> int:
        """Update the bar, and return how many evaluations the next piece is to have."""
        if self.progress:
            self._draw(report, nfev, is_checking)
        return self._evaluations_per_piece(nfev, is_first)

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

    def _evaluations_per_piece(self, nfev: int, is_first: bool) -> int:
        """Return how many evaluations fit the time of a piece, at the speed of the last one."""
        if jax.process_count() > 1:
            return constants.FIXED_PIECE
        now = time.perf_counter()
        rate = (nfev - self._nfev) / max(now - self._clock, constants.LEAST_SECONDS)
        self._clock, self._nfev = now, nfev
        seconds = constants.SECONDS_PER_PIECE if self.progress else constants.SECONDS_WITHOUT_BAR
        if is_first:
            return constants.FIRST_PIECE
        return int(np.clip(rate * seconds, 1, constants.LONGEST_PIECE))


def drive(
    solver: Solver, run: Run, origin: Vector, limits: Limits, layout: Layout, watcher: Watcher
) -> tuple[Outcome, dict[str, Any], Run]:
    """Run a solver to its end, and return the outcome, the state to store and the finished run."""
    stopped: Any = False  # It is an array where the callback ran under `jit`.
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
    """Close the bar of a solve under `jit`, once the program has computed the outcome."""
    if watcher.progress and is_traced(outcome.status):
        jax.debug.callback(lambda _: watcher.close(), outcome.status)


def _advance(solver: Solver, run: Run, origin: Vector, limits: Limits, pause: Pause) -> Run:
    return solver.advance(run, origin, limits, pause)


def _from_host(
    solver: Solver, run: Run, origin: Vector, limits: Limits, layout: Layout, watcher: Watcher
) -> tuple[Run, bool]:
    """Run the pieces from Python, and return the run and whether the callback stopped it.

    This serves a plain call, which Ctrl-C can end between two pieces.
    """
    pause, seen = Pause(np.int32(0), np.int32(0)), int(run.counts.nit)
    is_first, stopped = True, False
    while True:
        run = compiled(_advance, solver, run, origin, limits, pause, donate=True)
        # Copies, since the next piece takes over the run's memory.
        report, is_last = jax.tree.map(np.array, run.report), bool(run.is_done)
        nit, nfev = int(report.nit), int(run.counts.nfev)
        is_checking = watcher.progress and not is_last and bool(solver.is_checking(run))
        evaluations, stop = watcher.show(report, nfev, is_checking, is_first), False
        if watcher.callback is not None and nit > seen and not stopped:
            x = layout.unflatten([jnp.copy(leaf) for leaf in solver.current_point(run)])
            stop = watcher.call_back(report._replace(x=x))
        if is_last:
            return run, stopped or stop
        if stop:
            limits, stopped = limits._replace(maxiter=jnp.int32(nit)), True
        seen, is_first = nit, False
        next_nit = _NEVER if watcher.callback is None else nit + 1
        pause = Pause(np.int32(next_nit), np.int32(min(nfev + evaluations, _NEVER)))


def _from_device(
    solver: Solver, run: Run, origin: Vector, limits: Limits, layout: Layout, watcher: Watcher
) -> tuple[Run, Array]:
    """Run the pieces in a traced loop that calls the host, with the results of `_from_host`.

    This serves a call under `jit` or `vmap` that has a bar or a callback.
    """
    # The leaves of `x0` that are not unknowns go into a callback's `x` too. The host has them
    # already, unless they are traced.
    traced_leaves = [leaf if is_traced(leaf) else None for leaf in layout.fixed]
    known = [None if is_traced(leaf) else leaf for leaf in layout.fixed]
    outline = replace(layout, fixed=())

    def look(report: Iteration, flags: _Flags, traced_leaves: list[Any]) -> tuple[Any, Any]:
        """Return the evaluations of the next piece and whether to stop, for each problem.

        It runs on the host. Under `vmap` every argument has the batch's axes first.
        """
        report, flags, traced_leaves = jax.tree.map(np.array, (report, flags, traced_leaves))

        def of_problem(index: tuple[Any, ...]) -> Iteration:
            own, others = jax.tree.map(lambda leaf: np.array(leaf[index]), (report, traced_leaves))
            fixed = tuple(a if b is None else b for a, b in zip(known, others, strict=True))
            return own._replace(x=own.x and replace(outline, fixed=fixed).unflatten(own.x))

        stops = np.zeros(report.nit.shape, bool)
        for index in map(tuple, np.argwhere(flags.is_new)):
            stops[index] = watcher.call_back(of_problem(index))
        foremost = np.unravel_index(np.argmax(report.nit), report.nit.shape)
        nfev, is_checking = int(flags.nfev.max()), bool(flags.is_checking.all())
        evaluations = watcher.show(of_problem(foremost), nfev, is_checking, flags.is_first.all())
        return np.full(stops.shape, evaluations, np.int32), stops

    def piece(carry: tuple[Run, Pause, Array]) -> tuple[Run, Pause, Array]:
        before, pause, stopped = carry
        maxiter = jnp.where(stopped, before.counts.nit, limits.maxiter)
        run = solver.advance(before, origin, limits._replace(maxiter=maxiter), pause)
        counts, has_callback = run.counts, watcher.callback is not None
        report = run.report._replace(x=solver.current_point(run) if has_callback else None)
        is_new = (counts.nit > before.counts.nit) & ~stopped & has_callback
        is_first = pause.nfev == 0  # Only the first pause is due at once.
        flags = _Flags(is_new, is_first, solver.is_checking(run) & ~run.is_done, counts.nfev)
        answer = jax.ShapeDtypeStruct((), jnp.int32), jax.ShapeDtypeStruct((), bool)
        # The one kind of callback that returns a value and works in a loop under `vmap`.
        evaluations, stop = jax.pure_callback(
            look, answer, report, flags, traced_leaves, vmap_method="broadcast_all"
        )
        next_nit = counts.nit + 1 if has_callback else jnp.int32(_NEVER)
        return run, Pause(next_nit, counts.nfev + evaluations), stopped | stop

    start = run, Pause(jnp.int32(0), jnp.int32(0)), jnp.bool_(False)
    run, _, stopped = shards.while_loop(lambda carry: ~carry[0].is_done, piece, start)
    return run, stopped

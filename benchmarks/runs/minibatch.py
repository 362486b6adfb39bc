"""Training with a new batch at every step: `jaxcg.mls()` beside Adam and two rules that need less.

Every peer that has a rate gets its best for each task, from rates threefold apart.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxcg
from benchmarks.problems.training import ON_DIGITS, TUNED_ON, UNSEEN, Task, with_bfloat16_layers
from benchmarks.tables import print_table, run_parts
from benchmarks.timing import best_times

SEEDS, LOOKS = 3, 20
RATES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 10.0)
PICTURE = Path(__file__).parents[2] / "docs" / "pictures" / "minibatch.png"
OURS, ADAM, SCHEDULE_FREE = "jaxcg.mls()", "constant Adam", "schedule-free AdamW"


def scheduled_adam(rate: Any, steps: int) -> Any:
    shape = optax.warmup_cosine_decay_schedule(0, 1, steps // 20, steps)
    return optax.adam(lambda count: rate * shape(count))


def schedule_free(rate: Any, steps: int) -> Any:
    return optax.contrib.schedule_free_adamw(rate, warmup_steps=steps // 20)


WITHOUT_RATE = {OURS: lambda *_: jaxcg.mls(), "Prodigy": lambda *_: optax.contrib.prodigy()}
WITH_RATE = {
    ADAM: lambda rate, _: optax.adam(rate),
    "scheduled Adam": scheduled_adam,
    SCHEDULE_FREE: schedule_free,
}
OPTIMIZERS = WITHOUT_RATE | WITH_RATE


def step(optimizer: Any, loss: Any, carry: Any, batch: Any) -> tuple[Any, None]:
    params, state = carry
    value, grads = jax.value_and_grad(loss)(params, batch)
    updates, state = optax.with_extra_args_support(optimizer).update(
        grads, state, params, value=value, value_fn=lambda p: loss(p, batch)
    )
    return (optax.apply_updates(params, updates), state), None


def curve(name: str, loss: Any, params: Any, batches: Any, held_out: Any, rate: Any) -> jax.Array:
    """The held-out loss after each twentieth of the run."""
    optimizer = OPTIMIZERS[name](rate, len(jax.tree.leaves(batches)[0]))

    def stretch(carry: Any, batches: Any) -> tuple[Any, jax.Array]:
        params, state = jax.lax.scan(functools.partial(step, optimizer, loss), carry, batches)[0]
        is_averaged = name == SCHEDULE_FREE
        judged = optax.contrib.schedule_free_eval_params(state, params) if is_averaged else params
        return (params, state), loss(judged, held_out)

    stretches = jax.tree.map(lambda leaf: leaf.reshape(LOOKS, -1, *leaf.shape[1:]), batches)
    return jax.lax.scan(stretch, (params, optimizer.init(params)), stretches)[1]


def sweep(curve_at: Callable[[float], np.ndarray]) -> dict[int, np.ndarray]:
    """Curves by index of the rate, outwards from 0.01 until both sides are clearly worse."""
    start = RATES.index(1e-2)
    curves = {start: curve_at(RATES[start])}
    for side in (range(start - 1, -1, -1), range(start + 1, len(RATES))):
        for index in side:
            least = min(losses[-1] for losses in curves.values())
            curves[index] = curve_at(RATES[index])
            if curves[index][-1] > least + 0.02 * abs(least):
                break
    return curves


def contest(make: Callable[[int], Task]) -> tuple[list[Any], dict[str, np.ndarray]]:
    """A row of the table, and each optimizer's best curve."""
    tasks, cells, curves = list(map(make, range(SEEDS))), [], {}

    def mean_curve(run: Any, rate: float) -> np.ndarray:
        mean = np.mean([run(*task[1:], rate) for task in tasks], axis=0)
        return np.nan_to_num(mean, nan=np.inf)

    for name in OPTIMIZERS:
        run = jax.jit(functools.partial(curve, name, tasks[0].loss))
        if name in WITHOUT_RATE:
            curves[name] = mean_curve(run, 1e-2)
            cells.append(f"{curves[name][-1]:.4g}")
            continue
        tried = sweep(functools.partial(mean_curve, run))
        ends = {index: losses[-1] for index, losses in tried.items()}
        best = min(ends, key=ends.__getitem__)
        curves[name] = tried[best]
        cells.append(f"{ends[best]:.4g} ({RATES[best]:g})")
        if name == ADAM:
            cells.append(f"{max(ends.get(best + i, -np.inf) for i in (-1, 1)):.4g}")
    return cells, curves


def compare(title: str, makers: dict[str, Any]) -> dict[str, dict[str, np.ndarray]]:
    curves = {}

    def row(task: str) -> list[Any]:
        cells, curves[task] = contest(makers[task])
        return [task, *cells]

    header = ["task", *OPTIMIZERS]
    header.insert(header.index(ADAM) + 1, "the same, threefold off")
    print_table(f"{title}, mean of {SEEDS} seeds (rate)", header, map(row, makers))
    return curves


def tasks() -> None:
    curves = compare("Held-out loss", {make.__name__: make for make in [*TUNED_ON, *UNSEEN]})
    figure, panels = plt.subplots(2, 5, figsize=(14, 6), sharex=True, layout="constrained")
    for panel, (task, by_optimizer) in zip(panels.flat, curves.items(), strict=True):
        for name, losses in by_optimizer.items():
            style = {"color": "black", "linewidth": 2, "zorder": 3} if name == OURS else {}
            panel.plot(np.arange(1, LOOKS + 1) / LOOKS, losses, label=name, **style)
        lowest = min(losses.min() for losses in by_optimizer.values())
        span = np.percentile(list(by_optimizer.values()), 90) - lowest
        panel.set(title=task, ylim=(lowest - span / 20, lowest + span))
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.supxlabel("share of the run")
    figure.supylabel("held-out loss")
    figure.savefig(PICTURE, dpi=80)


def bfloat16() -> None:
    def row(make: Callable[[int], Task]) -> list[Any]:
        tasks, cells = list(map(make, range(SEEDS))), []
        for loss in (tasks[0].loss, with_bfloat16_layers(tasks[0].loss)):
            run = jax.jit(functools.partial(curve, OURS, loss))
            cells.append(f"{np.mean([run(*task[1:], 0.0)[-1] for task in tasks]):.4g}")
        return [make.__name__, *cells]

    header = ["task", OURS, "with bfloat16 layers"]
    print_table(f"Held-out loss, mean of {SEEDS} seeds", header, map(row, [*TUNED_ON, *UNSEEN]))


def digits() -> None:
    compare("Training loss", ON_DIGITS)


def cost() -> None:
    """Of updates 200 to 519, each a call of its own, as in a user's loop."""

    def row(make: Callable[[int], Task]) -> list[Any]:
        task, runs = make(0), {}
        batches = [jax.tree.map(lambda leaf, i=i: leaf[i], task.batches) for i in range(520)]
        for name in (OURS, ADAM):
            optimizer = OPTIMIZERS[name](3e-3, len(batches))
            one = jax.jit(functools.partial(step, optimizer, task.loss))

            def run(carry: Any, batches: list[Any], one: Any = one) -> Any:
                return functools.reduce(lambda carry, batch: one(carry, batch)[0], batches, carry)

            start = run((task.params, optimizer.init(task.params)), batches[:200])
            runs[name] = functools.partial(run, start, batches[200:])
        ours, adam = (1e3 * seconds / 320 for seconds, _ in best_times(runs, 10).values())
        return [make.__name__, ours, adam, ours / adam]

    header = ["task", OURS, "Adam", "ratio"]
    print_table("Milliseconds per step", header, map(row, [*TUNED_ON, *UNSEEN]))


if __name__ == "__main__":
    run_parts(__doc__, tasks, bfloat16, digits, cost)

"""Fit a network to the equation of a damped spring, on the full batch, beside Adam and L-BFGS."""

from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from options import parse

import jaxcg

# The losses below are far under what float32 can resolve.
jax.config.update("jax_enable_x64", True)

DAMPING, FREQUENCY = 0.3, 2.0
TIMES = jnp.linspace(0, 6, 64)
Dense = partial(nn.Dense, param_dtype=jnp.float64)
NETWORK = nn.Sequential([Dense(16), nn.tanh, Dense(16), nn.tanh, Dense(1)])


def position(params: Any, t: jax.Array) -> jax.Array:
    """Return the position at `t`. Its form makes it start at 1 with no speed, for any weights."""
    return 1 + jnp.tanh(t) ** 2 * NETWORK.apply(params, t[None] - 3)[0]


def loss(params: Any) -> jax.Array:
    def imbalance(t: jax.Array) -> jax.Array:
        velocity, acceleration = jax.value_and_grad(jax.grad(position, 1), 1)(params, t)
        return acceleration + 2 * DAMPING * velocity + FREQUENCY**2 * position(params, t)

    return jnp.mean(jax.vmap(imbalance)(TIMES) ** 2)


def train(optimizer: Any, steps: int) -> tuple[Any, jax.Array]:
    def step(carry: Any, _: None) -> tuple[Any, jax.Array]:
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(params, updates), state), value

    params = NETWORK.init(jax.random.key(0), jnp.zeros(1))
    (params, _), losses = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
    return params, losses


options = parse(__doc__)
figure, (curves, motion) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
ringing = (FREQUENCY**2 - DAMPING**2) ** 0.5
exact = jnp.cos(ringing * TIMES) + DAMPING / ringing * jnp.sin(ringing * TIMES)
exact *= jnp.exp(-DAMPING * TIMES)

for name, optimizer in {
    "optax.adam(0.01)": optax.adam(0.01),
    "optax.lbfgs()": optax.lbfgs(),
    "jaxcg.ssbroyden()": jaxcg.ssbroyden(),
}.items():
    params, losses = train(optimizer, 600 if options.small else 2000)
    fitted = jax.vmap(position, (None, 0))(params, TIMES)
    print(f"{name}: loss {losses[-1]:.1e}, largest error: {jnp.abs(fitted - exact).max():.1e}")
    curves.semilogy(losses, label=name, linewidth=1)

curves.set(xlabel="update", ylabel="mean squared imbalance")
curves.legend()
motion.plot(TIMES, exact, "k", label="exact")
motion.plot(TIMES, fitted, "C2.", label="jaxcg.ssbroyden()")
motion.set(xlabel="time", ylabel="position")
motion.legend()
figure.savefig(options.picture)

"""Swing a pole up on a cart in two seconds, with the least force. The unknowns are the whole
motion, and the laws of motion are the constraints."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from options import parse

import jaxcg

options = parse(__doc__)
GRAVITY, POLE_MASS, LENGTH = 9.81, 0.3, 0.5  # The cart weighs 1 kg.
times = np.linspace(0, 2, 15 if options.small else 41)
interval = times[1]
# A state is the cart's position, the pole's angle, and their rates.
HANGING, UPRIGHT = np.zeros(4), np.array([1, np.pi, 0, 0])


def rates(states: Array, force: Array) -> Array:
    _, angle, speed, spin = states.T
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    push = force + POLE_MASS * sine * (LENGTH * spin**2 + GRAVITY * cosine)
    push /= 1 + POLE_MASS * sine**2
    return jnp.stack([speed, spin, push, -(push * cosine + GRAVITY * sine) / LENGTH], axis=1)


def defects(motion: dict[str, Array]) -> Array:
    """Return by how much each time step misses the trapezoidal rule."""
    change = rates(motion["states"], motion["force"])
    return jnp.diff(motion["states"], axis=0) - interval * (change[1:] + change[:-1]) / 2


result = jaxcg.minimize(
    lambda motion: interval * jnp.sum(motion["force"] ** 2),
    {"states": np.linspace(HANGING, UPRIGHT, times.size), "force": np.zeros(times.size)},
    constraints={
        "motion": jaxcg.Constraint(defects, equals=0),
        "start": jaxcg.Constraint(lambda motion: motion["states"][0], equals=HANGING),
        "goal": jaxcg.Constraint(lambda motion: motion["states"][-1], equals=UPRIGHT),
    },
    bounds=jaxcg.Bounds({"states": None, "force": -20}, {"states": None, "force": 20}),
)
assert result.success, result.message
position, angle = result.x["states"].T[:2]
tips = position + LENGTH * np.sin(angle), -LENGTH * np.cos(angle)

figure, (above, below) = plt.subplots(2, figsize=(7, 6), height_ratios=(2, 1), layout="constrained")
for k, colour in enumerate(plt.colormaps["viridis"](times / times[-1])):
    above.plot([position[k], tips[0][k]], [0, tips[1][k]], "-o", color=colour, markevery=[1])
above.axhline(0, color="0.6", zorder=0)
above.set(aspect="equal", xlabel="position (m)", ylabel="height (m)")
below.plot(times, result.x["force"], color="0.6", zorder=0)
below.scatter(times, result.x["force"], c=times)
below.set(xlabel="time (s)", ylabel="force (N)")
figure.savefig(options.picture, dpi=80)

print(f"The effort is {result.fun:.2f} N²s, after {result.nfev} evaluations.")
print(f"A goal 1 cm further on would change it by {result.multipliers['goal'][0] / 100:.3f}.")
print(f"At the end, the height of the pole's tip in metres is {tips[1][-1]:.4f}")

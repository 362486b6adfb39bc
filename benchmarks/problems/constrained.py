"""Problems with general constraints, in the units that their users would bring."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_breast_cancer

import jaxcg
from benchmarks.problems.grids import photograph, slope_squared, variation

GRAVITY = 9.81


class Constrained(NamedTuple):
    """Minimise `fun(x)` from `x0`, with `equalities(x) = 0` and `inequalities(x) ≥ 0`."""

    fun: Callable[[Array], Array]
    x0: Any
    equalities: Callable[[Array], Array] | None = None
    inequalities: Callable[[Array], Array] | None = None
    bounds: jaxcg.Bounds | None = None
    least: float | None = None
    """The least value, where it is known."""

    @property
    def constraints(self) -> list[jaxcg.Constraint]:
        equal = [jaxcg.Constraint(self.equalities, equals=0)] if self.equalities else []
        return equal + ([jaxcg.Constraint(self.inequalities, 0)] if self.inequalities else [])

    def solve(self, **options: Any) -> jaxcg.Result:
        limits = {"constraints": self.constraints, "bounds": self.bounds}
        return jaxcg.minimize(self.fun, self.x0, **limits, **options)


def portfolio(assets: int = 200) -> Constrained:
    """The least daily variance that earns 0.06% a day, without short sales."""
    random = np.random.default_rng(0)
    loadings = 0.004 * random.normal(size=(assets, 5))
    loadings[:, 0] += 0.008
    covariance = loadings @ loadings.T + np.diag(random.uniform(0.005, 0.02, assets) ** 2)
    returns = random.normal(3e-4, 3e-4, assets)
    return Constrained(
        lambda shares: shares @ covariance @ shares,
        np.full(assets, 1 / assets),
        equalities=lambda shares: jnp.sum(shares) - 1,
        inequalities=lambda shares: returns @ shares - 6e-4,
        bounds=jaxcg.Bounds(0),
        least=7.0215e-6,
    )


def cart_pole(knots: int = 41) -> Constrained:
    """Swing a pole up in two seconds with the least force, by trapezoidal collocation."""
    interval, goal = 2 / (knots - 1), np.array([1, np.pi, 0, 0])
    mass, length = 0.3, 0.5  # Of the pole, on a cart of 1 kg.

    def defects(path: Array) -> Array:
        _, angle, speed, spin, force = path.T
        sine, cosine, states = jnp.sin(angle), jnp.cos(angle), path[:, :4]
        push = force + mass * sine * (length * spin**2 + GRAVITY * cosine)
        push /= 1 + mass * sine**2
        rates = jnp.stack([speed, spin, push, -(push * cosine + GRAVITY * sine) / length], axis=1)
        gaps = jnp.diff(states, axis=0) - interval * (rates[1:] + rates[:-1]) / 2
        return jnp.vstack([states[0], gaps, states[-1] - goal])

    most = np.array([2, np.inf, np.inf, np.inf, 20])
    return Constrained(
        lambda path: interval * jnp.sum(path[:, 4] ** 2),
        np.outer(np.linspace(0, 1, knots), [*goal, 0]),
        equalities=defects,
        bounds=jaxcg.Bounds(-most, most),
        least=59.500345,
    )


def entropy(bins: int = 2000) -> Constrained:
    """The widest distribution of speeds, in m/s, with three moments of Maxwell's."""
    speeds = np.linspace(0, 1500, bins)
    maxwell = speeds**2 * np.exp(-((speeds / 420) ** 2))
    powers = np.vander(speeds, 4, increasing=True).T
    moments = powers @ maxwell / maxwell.sum()
    return Constrained(
        lambda p: jnp.sum(p * jnp.log(p)),
        np.full(bins, 1 / bins),
        equalities=lambda p: powers @ p - moments,
        bounds=jaxcg.Bounds(1e-30),
    )


def chain(links: int = 100) -> Constrained:
    """Ten metres of rigid links hang between two hooks."""

    def stretch(joints: Array) -> Array:
        points = jnp.vstack([np.zeros(2), joints, np.array([6.0, 1.0])])
        return jnp.sum(jnp.diff(points, axis=0) ** 2, axis=1) - (10 / links) ** 2

    along = np.arange(1, links) / links
    parabola = np.stack([6 * along, along - 8 * along * (1 - along)], axis=1)
    return Constrained(
        lambda joints: GRAVITY * jnp.sum(joints[:, 1]), parabola, stretch, least=-1588.1005
    )


def margin() -> Constrained:
    """A support vector machine on the breast cancer data: weights, an offset, and the slacks."""
    features, labels = load_breast_cancer(return_X_y=True)
    features, signs = (features - features.mean(0)) / features.std(0), 2 * labels - 1
    rows, width = features.shape

    def clearance(z: Array) -> Array:
        return signs * (features @ z[:width] + z[width]) - 1 + z[-rows:]

    return Constrained(
        lambda z: jnp.sum(z[:width] ** 2) / 2 + jnp.sum(z[-rows:]),
        np.zeros(width + 1 + rows),
        inequalities=clearance,
        bounds=jaxcg.Bounds(np.repeat([-np.inf, 0], [width + 1, rows])),
        least=26.525455,
    )


def droplet(side: int = 256) -> Constrained:
    """The least surface over the unit square that holds a volume of 0.1."""

    def area(height: Array) -> Array:
        return jnp.mean(jnp.sqrt(1 + (side + 1) ** 2 * slope_squared(jnp.pad(height, 1))))

    start = np.zeros((side, side))
    return Constrained(area, start, lambda height: jnp.mean(height) - 0.1, least=1.127509)


def noise_level(side: int = 256) -> Constrained:
    """The picture of least variation that is as far from the data as their noise allows."""
    noisy = photograph(side) + 0.1 * np.random.default_rng(0).normal(size=(side, side))
    return Constrained(
        lambda picture: variation(picture, 1e-4),
        noisy,
        inequalities=lambda picture: 0.01 - jnp.mean((picture - noisy) ** 2),
        least=1290.276165,  # The dual function at the multiplier, by L-BFGS-B.
    )


SEVEN = (portfolio, cart_pole, entropy, chain, margin, droplet, noise_level)


def transport(side: int = 40) -> Constrained:
    """Tonnes of goods from depots to shops, at a cost that grows with each road's load."""
    random = np.random.default_rng(0)
    depots, shops = random.uniform(0, 500, (2, side, 2))
    distances = np.linalg.norm(depots[:, None] - shops, axis=2)
    stock, demand = 1e4 * random.dirichlet(np.full(side, 3), 2)
    return Constrained(
        lambda plan: jnp.sum(distances * plan * (1 + plan / 50)),
        np.zeros((side, side)),
        lambda plan: jnp.concatenate([plan.sum(1) - stock, plan.sum(0) - demand]),
        bounds=jaxcg.Bounds(0),
    )


def isotonic(points: int = 1000) -> Constrained:
    """The rising sequence that is nearest to noisy data, from the data."""
    data = 300 + 20 * np.linspace(0, 1, points) ** 2
    data += np.random.default_rng(0).normal(size=points)
    return Constrained(lambda x: jnp.sum((x - data) ** 2), data, inequalities=jnp.diff)


def packing(discs: int = 20) -> Constrained:
    """Points in the unit square, as far apart as can be. The last unknown is their distance."""
    first, second = np.triu_indices(discs, 1)

    def gaps(z: Array) -> Array:
        points = z[:-1].reshape(discs, 2)
        return jnp.sum((points[first] - points[second]) ** 2, axis=1) - z[-1] ** 2

    start = np.append(np.random.default_rng(0).random(2 * discs), 0.01)
    return Constrained(lambda z: -z[-1], start, inequalities=gaps, bounds=jaxcg.Bounds(0, 1))


def subspace(features: int = 300, rank: int = 5) -> Constrained:
    """The orthonormal directions of most variance."""
    random = np.random.default_rng(0)
    data = random.normal(size=(2 * features, features)) * np.geomspace(100, 1, features)
    covariance = np.cov(data.T)
    return Constrained(
        lambda basis: -jnp.sum(basis * (covariance @ basis)),
        random.normal(size=(features, rank)),
        lambda basis: basis.T @ basis - np.eye(rank),
        least=-np.linalg.eigvalsh(covariance)[-rank:].sum(),
    )


def charges(count: int = 150) -> Constrained:
    """Thomson's problem: equal charges on a sphere."""

    def energy(points: Array) -> Array:
        squares = jnp.sum((points[:, None] - points) ** 2, axis=2) + np.eye(count)
        return (jnp.sum(jax.lax.rsqrt(squares)) - count) / 2

    start = np.random.default_rng(0).normal(size=(count, 3))
    return Constrained(energy, start, lambda points: jnp.sum(points**2, axis=1) - 1)


def cantilever(parts: int = 10) -> Constrained:
    """The lightest stepped steel beam that carries 50 kN, in metres and pascals."""
    ends = np.linspace(5, 0, parts + 1)

    def reserves(sizes: Array) -> Array:
        width, height = sizes
        stress = 6 * 5e4 * ends[:-1] / (width * height**2)
        sag = jnp.sum(4 * 5e4 * -np.diff(ends**3) / (2e11 * width * height**3))
        return jnp.hstack([1.4e8 - stress, 0.025 - sag, 20 * width - height])

    return Constrained(
        lambda sizes: 7850 * 5 / parts * jnp.sum(sizes[0] * sizes[1]),
        np.outer([0.05, 0.4], np.ones(parts)),
        inequalities=reserves,
        bounds=jaxcg.Bounds(0.005, 1),
    )


def landing(knots: int = 60) -> Constrained:
    """A lander's softest descent from 1,500 m. A row is its height, speed, mass and thrust."""
    interval = 40 / (knots - 1)

    def defects(path: Array) -> Array:
        _, speed, mass, thrust = path.T
        rates = jnp.stack([speed, thrust / mass - 3.71, -thrust / 2200], axis=1)
        gaps = jnp.diff(path[:, :3], axis=0) - interval * (rates[1:] + rates[:-1]) / 2
        return jnp.hstack([path[0, :3] - np.array([1500, -75, 1900]), gaps.ravel(), path[-1, :2]])

    return Constrained(
        lambda path: interval * jnp.sum(path[:, 3] ** 2),
        np.linspace([1500, -75, 1900, 0], [0, 0, 1900, 0], knots),
        defects,
        bounds=jaxcg.Bounds(np.array([0, -np.inf, 1500, 0]), np.array([*[np.inf] * 3, 13_000])),
    )


def battery(hours: int = 168) -> Constrained:
    """A week of charging in kW at hourly prices, within the battery's 500 kWh."""
    prices = 0.2 + 0.08 * np.sin(np.arange(hours) * np.pi / 12)
    prices += 0.03 * np.random.default_rng(0).normal(size=hours)
    return Constrained(
        lambda power: jnp.sum(prices * power + 1e-4 * power**2),
        np.zeros(hours),
        equalities=jnp.sum,
        inequalities=lambda power: 250 + jnp.hstack([jnp.cumsum(power), -jnp.cumsum(power)]),
        bounds=jaxcg.Bounds(-100, 100),
    )


def obstacle(side: int = 64) -> Constrained:
    """A membrane over a dome, with the dome given as a constraint rather than as a bound."""
    across = np.linspace(-1, 1, side)
    dome = 0.5 - 2 * (across[:, None] ** 2 + across**2)
    return Constrained(
        lambda height: jnp.sum(slope_squared(jnp.pad(height, 1))),
        np.zeros((side, side)),
        inequalities=lambda height: height - dome,
    )


OTHERS = (transport, isotonic, packing, subspace, charges, cantilever, landing, battery, obstacle)

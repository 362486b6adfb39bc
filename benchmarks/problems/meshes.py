"""Problems on the nodes of a mesh or graph, numbered at random. Each takes a rough count of nodes.

The first of a problem's arguments is its cells.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import Delaunay, KDTree

from benchmarks.problems.applied import as_problem
from benchmarks.problems.problem import Problem


class Elements(NamedTuple):
    """Linear triangles or tetrahedra."""

    cells: Any
    volumes: Any
    to_gradient: Any
    """For each, the matrix from the values at its corners to their gradient."""


def jittered_box(nodes: int, *sides: float) -> np.ndarray:
    """A lattice whose points are shaken within their faces, and then shuffled."""
    random, spacing = np.random.default_rng(0), (math.prod(sides) / nodes) ** (1 / len(sides))
    lines = [np.linspace(0, side, round(side / spacing) + 1) for side in sides]
    lattice = np.column_stack([axis.ravel() for axis in np.meshgrid(*lines)])
    shake = spacing * random.uniform(-0.3, 0.3, lattice.shape)
    return random.permutation(lattice + np.where((lattice > 0) & (lattice < sides), shake, 0))


def triangulate(points: np.ndarray) -> Elements:
    """Without the slivers."""
    cells, dimensions = Delaunay(points).simplices, points.shape[1]
    sides = points[cells[:, 1:]] - points[cells[:, :1]]
    volumes = np.abs(np.linalg.det(sides)) / math.factorial(dimensions)
    is_sound = volumes > 0.02 * np.linalg.norm(sides, axis=2).mean(axis=1) ** dimensions
    differences = np.column_stack([-np.ones(dimensions), np.eye(dimensions)])
    to_gradient = np.linalg.inv(sides[is_sound]) @ differences
    return Elements(cells[is_sound], volumes[is_sound], to_gradient)


def nearest_pairs(points: np.ndarray, count: int) -> np.ndarray:
    others = KDTree(points).query(points, count + 1)[1][:, 1:]
    pairs = np.column_stack([np.arange(others.size) // count, others.ravel()])
    return np.unique(np.sort(pairs), axis=0)


def _slope_squared(to_gradient: Array, corners: Array) -> Array:
    return jnp.sum(jnp.einsum("cdk,ck->cd", to_gradient, corners) ** 2, axis=1)


def magnet(nodes: int) -> Problem:
    """The vector potential of a coil beside a ring of iron, which saturates."""

    def energy(potential: Array, *data: Array) -> Array:
        cells, volumes, to_gradient, is_inside, is_iron, current = data
        corners = (is_inside * potential)[cells]
        flux = _slope_squared(to_gradient, corners)
        density = jnp.where(is_iron, 1e-3 * flux * (2 + flux), flux) / 2
        return volumes @ (density - current * corners.mean(axis=1))

    points = jittered_box(nodes, 1, 1)
    elements, is_inside = triangulate(points), np.all((points > 0) & (points < 1), axis=1)
    centres = points[elements.cells].mean(axis=1)
    is_iron = np.abs(np.hypot(*(centres - 0.5).T) - 0.27) < 0.07
    current = 3 * np.exp(-200 * np.sum((centres - [0.45, 0.5]) ** 2, axis=1))
    return as_problem(energy, np.zeros(len(points)), *elements, is_inside, is_iron, current)


def tent(nodes: int) -> Problem:
    """A minimal surface over a square with a hole. The mesh is ten times finer at one corner."""

    def area(height: Array, *data: Array) -> Array:
        cells, volumes, to_gradient, is_frame, frame = data
        corners = jnp.where(is_frame, frame, height)[cells]
        return volumes @ jnp.sqrt(1 + _slope_squared(to_gradient, corners))

    even = jittered_box(nodes, 1, 1)
    points, is_frame = np.expm1(2.3 * even) / np.expm1(2.3), np.any(even % 1 == 0, axis=1)
    elements = triangulate(points)
    is_kept = np.hypot(*(points[elements.cells].mean(axis=1) - 0.5).T) > 0.15
    frame = np.where(is_frame, 0.3 * np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1]), 0)
    return as_problem(area, frame, *(array[is_kept] for array in elements), is_frame, frame)


def element_energy(corners: Array, volume: Array, to_gradient: Array) -> Array:
    """Of Saint Venant and Kirchhoff's rubber under its own weight, in SI units."""
    stretch = jnp.einsum("...dk,...ke->...ed", to_gradient, corners)
    strain = (stretch + stretch.mT + jnp.einsum("...ed,...ef->...df", stretch, stretch)) / 2
    stored = 0.38 * jnp.sum(strain**2, (-2, -1)) + 0.29 * jnp.einsum("...dd", strain) ** 2
    return volume * (5e6 * stored + 1e4 * corners[..., -1].mean(axis=-1))


def _cantilever(points: np.ndarray) -> Problem:
    def energy(u: Array, cells: Array, volumes: Array, to_gradient: Array, is_free: Array) -> Array:
        return jnp.sum(element_energy((is_free * u)[cells], volumes, to_gradient))

    return as_problem(energy, np.zeros(points.shape), *triangulate(points), points[:, :1] > 0)


def beam(nodes: int) -> Problem:
    """A cantilever of triangles."""
    return _cantilever(jittered_box(nodes, 0.4, 0.1))


def block(nodes: int) -> Problem:
    """One of tetrahedra, with half the nodes."""
    return _cantilever(jittered_box(nodes // 2, 0.3, 0.1, 0.1))


def labels(nodes: int) -> Problem:
    """Four classes, known at sixty points, spread over a rolled-up sheet."""

    def loss(scores: Array, pairs: Array, known: Array, classes: Array) -> Array:
        roughness = jnp.sum((scores[pairs[:, 0]] - scores[pairs[:, 1]]) ** 2) / 2
        fit = jnp.sum(classes * jax.nn.log_softmax(scores[known]))
        return roughness - 10 * fit + 1e-5 * jnp.sum(scores**2)

    random = np.random.default_rng(0)
    angle, height = random.uniform(5, 14, nodes), random.uniform(0, 20, nodes)
    points = np.column_stack([angle * np.cos(angle), height, angle * np.sin(angle)])
    known = random.choice(nodes, 60, replace=False)
    classes = np.eye(4)[(angle[known] > 9) + 2 * (height[known] > 10)]
    return as_problem(loss, np.zeros((nodes, 4)), nearest_pairs(points, 8), known, classes)


def districts(nodes: int) -> Problem:
    """A smooth log risk behind rare cases, in districts that crowd into twelve towns."""

    def loss(risk: Array, pairs: Array, expected: Array, cases: Array) -> Array:
        roughness = jnp.sum(jnp.diff(risk[pairs]) ** 2)
        return jnp.sum(expected * jnp.exp(risk) - cases * risk) + 10 * roughness

    random = np.random.default_rng(0)
    towns = random.uniform(size=(12, 2))[random.integers(0, 12, nodes)]
    points = towns + 0.2 * random.normal(size=(nodes, 2)) * random.uniform(size=(nodes, 1))
    expected = 10 ** random.uniform(-2.5, -0.5, nodes)
    cases = random.poisson(expected * np.exp(np.sin(6 * points[:, 0]) * np.cos(5 * points[:, 1])))
    return as_problem(loss, np.zeros(nodes), nearest_pairs(points, 6), expected, cases)


def poses(nodes: int) -> Problem:
    """A robot's path of a third as many poses, from odometry, revisited places and a few fixes."""
    errors = np.array([0.05, 0.05, 0.01])

    def relative(path: Any, pairs: Any) -> Array:
        here, there = path[pairs[:, 0]], path[pairs[:, 1]]
        (east, north, turn), heading = (there - here).T, here[:, 2]
        cos, sin = jnp.cos(heading), jnp.sin(heading)
        return jnp.column_stack([cos * east + sin * north, cos * north - sin * east, turn])

    def loss(path: Array, pairs: Array, measured: Array, fixes: Array) -> Array:
        misfit = (relative(path, pairs) - measured) / errors
        return (jnp.sum(misfit**2) + jnp.sum((path[::200, :2] - fixes) ** 2)) / 2

    random, count = np.random.default_rng(0), nodes // 3
    headings = np.cumsum(0.3 * random.normal(size=count))
    truth = np.column_stack([np.cumsum(np.cos(headings)), np.cumsum(np.sin(headings)), headings])
    close = KDTree(truth[:, :2]).query_pairs(1.0, output_type="ndarray")
    steps = np.arange(count - 1)[:, None] + [0, 1]
    pairs = np.concatenate([steps, close[np.ptp(close, axis=1) > 5]])
    measured = relative(truth, pairs) + errors * random.normal(size=(len(pairs), 3))
    fixes = random.normal(truth[::200, :2])
    drift = np.cumsum(0.2 * errors * random.normal(size=truth.shape), axis=0)
    return as_problem(loss, truth + drift, pairs, measured, fixes)


def friends(nodes: int) -> Problem:
    """Opinions in a network with hubs, which is no mesh: any node is a few steps from any other."""

    def loss(opinions: Array, pairs: Array, own: Array) -> Array:
        discord = jnp.sqrt(1 + (opinions[pairs[:, 0]] - opinions[pairs[:, 1]]) ** 2)
        return jnp.sum(discord) + 0.05 * jnp.sum((opinions - own) ** 2)

    random, popularity = np.random.default_rng(0), np.arange(1, nodes + 1) ** -0.7
    people = random.permutation(nodes)
    pairs = people[random.choice(nodes, (5 * nodes, 2), p=popularity / popularity.sum())]
    return as_problem(loss, np.zeros(nodes), pairs, random.normal(size=nodes))


def smoothing(nodes: int) -> Problem:
    """A noisy step over a cloud of points. Each is tied to its datum, so levels gain nothing."""

    def loss(values: Array, pairs: Array, data: Array) -> Array:
        roughness = jnp.sum((values[pairs[:, 0]] - values[pairs[:, 1]]) ** 2)
        return jnp.sum((values - data) ** 2) + roughness

    random = np.random.default_rng(0)
    points = random.uniform(size=(nodes, 2))
    data = random.normal(points[:, 0] > 0.5, 0.3)
    return as_problem(loss, data, nearest_pairs(points, 6), data)


EIGHT = (magnet, tent, beam, block, labels, districts, poses, friends)

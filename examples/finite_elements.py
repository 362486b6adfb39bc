"""The stress in a stretched plate with three holes, by finite elements, with no option set.

There is no stiffness matrix. The program states the energy, and the solver finds the mesh in it.
"""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from options import parse
from scipy.spatial import Delaunay

import jaxcg

# Steel, in SI units. The plate is clamped at its left end, and pulled at its right.
YOUNG, POISSON, TENSION = 210e9, 0.3, 50e6
LENGTH, HEIGHT = 0.4, 0.16
HOLES = np.array([[0.11, 0.1, 0.025], [0.2, 0.055, 0.02], [0.29, 0.095, 0.03]])  # x, y, radius


def clearance(points: np.ndarray) -> np.ndarray:
    return np.min(np.linalg.norm(points[:, None] - HOLES[:, :2], axis=2) - HOLES[:, 2], axis=1)


def make_mesh(rows: int) -> tuple[np.ndarray, np.ndarray]:
    spacing, columns = HEIGHT / rows, round(rows * LENGTH / HEIGHT)
    lattice = np.meshgrid(np.linspace(0, LENGTH, columns + 1), np.linspace(0, HEIGHT, rows + 1))
    points = np.column_stack([axis.ravel() for axis in lattice])
    pieces = [points[clearance(points) > spacing / 2]]
    for x, y, radius in HOLES:
        angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * radius / spacing), endpoint=False)
        pieces.append(np.column_stack([x + radius * np.cos(angles), y + radius * np.sin(angles)]))
    points = np.concatenate(pieces)
    triangles = Delaunay(points).simplices
    return points, triangles[clearance(points[triangles].mean(axis=1)) > 0]


options = parse(__doc__)
points, triangles = make_mesh(24 if options.small else 160)
sides = points[triangles[:, 1:]] - points[triangles[:, :1]]
areas = np.abs(np.linalg.det(sides)) / 2
to_gradient = np.linalg.inv(sides) @ [[-1, 1, 0], [-1, 0, 1]]
is_free, pulled = points[:, :1] > 0, np.flatnonzero(points[:, 0] == LENGTH)


def strain_and_stress(displacements: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the strain and the stress in each triangle, under plane stress."""
    gradient = jnp.einsum("tdk,tke->tde", to_gradient, (is_free * displacements)[triangles])
    strain = (gradient + gradient.mT) / 2
    swelling = jnp.trace(strain, axis1=1, axis2=2)[:, None, None] * jnp.eye(2)
    return strain, YOUNG / (1 + POISSON) * (strain + POISSON / (1 - POISSON) * swelling)


def energy(displacements: jax.Array) -> jax.Array:
    strain, stress = strain_and_stress(displacements)
    work = TENSION * jnp.trapezoid(displacements[pulled, 0], points[pulled, 1])
    return areas @ jnp.sum(strain * stress, axis=(1, 2)) / 2 - work


start = time.perf_counter()
result = jaxcg.minimize(energy, np.zeros(points.shape), progress=True)
print(result.message)
print(f"{points.size:,} unknowns, scale {result.scale!r}, {result.njev} gradients,", end=" ")
print(f"{time.perf_counter() - start:.0f} s with compiling")

(xx, xy), (_, yy) = strain_and_stress(result.x)[1].transpose(1, 2, 0)
von_mises = jnp.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2) / 1e6
figure, panel = plt.subplots(figsize=(9, 3.6), layout="constrained")
shown = 100 * (points + 200 * np.asarray(result.x))
colours = panel.tripcolor(*shown.T, triangles, von_mises, cmap="magma")
panel.set(aspect="equal", xlabel="cm", title="The stretched plate, with displacements × 200")
figure.colorbar(colours, label="von Mises stress, MPa")
figure.savefig(options.picture, dpi=90)
print(f"Wrote {options.picture}.")
# In equilibrium, every cross-section carries the whole pull.
print(f"mean force along the plate over the pull: {areas @ xx / (TENSION * HEIGHT * LENGTH):.4f}")

"""The screened potential of charges in an electrolyte, `−Δu + sinh u = ρ`, on a periodic square.

The solution minimises an energy. Preconditioned by FFT, the count of iterations does not grow
with the grid.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from options import parse

import jaxcg

jax.config.update("jax_enable_x64", True)
LENGTH = 10.0


def solve(side: int, preconditioned: bool) -> jaxcg.Result:
    spacing = LENGTH / side
    x, y = jnp.meshgrid(*[spacing * jnp.arange(side)] * 2)
    sources = [(40, 3, 3), (-25, 7, 4), (15, 5, 7.5)]
    charge = sum(q * jnp.exp(-4 * ((x - a) ** 2 + (y - b) ** 2)) for q, a, b in sources)

    def energy(u: jax.Array) -> jax.Array:
        field = sum((jnp.roll(u, 1, axis) - u) ** 2 for axis in (0, 1)) / spacing**2
        return jnp.sum(field / 2 + jnp.cosh(u) - charge * u)

    # The eigenvalues of −Δ + 1, which is the Hessian at u = 0.
    waves = (2 * jnp.sin(jnp.pi * jnp.arange(side) / side) / spacing) ** 2
    eigenvalues = waves[:, None] + waves[: side // 2 + 1] + 1

    def by_fft(_: jax.Array, vector: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(jnp.fft.rfft2(vector) / eigenvalues)

    preconditioner = by_fft if preconditioned else None
    return jaxcg.minimize(energy, 0 * charge, method="mls", tol=1e-6, preconditioner=preconditioner)


options = parse(__doc__)
sides, counts = [32, 64] if options.small else [32, 64, 128, 256, 512], []
for side in sides:
    plain, result = solve(side, False), solve(side, True)
    assert plain.success and result.success
    counts.append([plain.nit, result.nit])
    print(f"{side} × {side}: {plain.nit} iterations plain, {result.nit} preconditioned")
print(f"growth of the preconditioned count: {counts[-1][1] / counts[0][1]:.2f}")

figure, (potential, growth) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
limit, extent = jnp.abs(result.x).max(), (0, LENGTH, 0, LENGTH)
image = potential.imshow(result.x, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=extent)
figure.colorbar(image, label="potential")
growth.loglog(sides, counts, "o-", label=["plain", "FFT preconditioner"])
growth.set_xscale("log", base=2)
growth.set(xlabel="grid points per side", ylabel="iterations")
growth.legend()
figure.savefig(options.picture)

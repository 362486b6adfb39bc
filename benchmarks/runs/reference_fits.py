"""The default call on NIST's reference fits for nonlinear regression, as sif2jax has them.

sif2jax leaves out most of the certified values. So the answer is where Newton's method, with the
exact Hessian, ends from the result.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxcg
from benchmarks.problems import cutest as problems
from benchmarks.tables import print_table

FITS = (
    "BENNETT5 BOXBOD CHWIRUT1 CHWIRUT2 DANIWOOD GAUSS1 GAUSS2 GAUSS3 HAHN1 KIRBY2 LANCZOS1 "
    "LANCZOS2 MGH09 MGH10 MGH17 MISRA1A MISRA1B MISRA1C MISRA1D NELSON RAT42 RAT43 ROSZMAN1"
)
MOST_DIGITS = 15


def digits(fun: Any, x: Any) -> float:
    """Of the worst parameter."""
    derivatives, answer = jax.jit(lambda x: (jax.hessian(fun)(x), jax.grad(fun)(x))), np.array(x)
    for _ in range(5):
        answer -= np.linalg.solve(*derivatives(answer))
    return -np.log10(max(np.abs(x / answer - 1).max(), 10.0**-MOST_DIGITS))


def rows() -> Iterator[list[Any]]:
    found = []
    for name in FITS.split():
        fun, x0, *_ = problems.load(f"{name}LS")
        result = jaxcg.minimize(fun, x0)
        found += [digits(fun, result.x)] if result.success else []
        yield [name, int(result.nfev), found[-1] if result.success else "no success"]
    yield from (["median", "", np.median(found)], ["least", "", min(found)])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table("Reference fits", ["fit", "evaluations", "digits"], rows())

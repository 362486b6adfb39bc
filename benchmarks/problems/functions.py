"""Test functions of any size, from Moré, Garbow and Hillstrom (1981) and Andrei (2008)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.problem import Problem


def _index(x: Array) -> Array:
    return jnp.arange(1.0, x.size + 1)


def _squares(*residuals: Any) -> Array:
    return sum(jnp.sum(residual**2) for residual in residuals)


def _blocks(term: Callable[..., Array], size: int = 2) -> Callable[[Array], Array]:
    return lambda x: jnp.sum(term(*x.reshape(-1, size).T))


def _chain(term: Callable[[Array, Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jnp.sum(term(x[:-1], x[1:]))


def _freudenstein_roth(a: Array, b: Array) -> Array:
    return _squares(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def _powell(a: Array, b: Array, c: Array, d: Array) -> Array:
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def _wood(a: Array, b: Array, c: Array, d: Array) -> Array:
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10


def _trigonometric(x: Array) -> Array:
    return _squares(x.size - jnp.sum(jnp.cos(x)) + _index(x) * (1 - jnp.cos(x)) - jnp.sin(x))


def _boundary_value(x: Array) -> Array:
    h, padded = 1 / (x.size + 1), jnp.pad(x, 1)
    return _squares(2 * x - padded[:-2] - padded[2:] + h**2 * (x + h * _index(x) + 1) ** 3 / 2)


def _broyden(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return _squares((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1)


def _variably_dimensioned(x: Array) -> Array:
    moment = _index(x) @ (x - 1)
    return _squares(x - 1, moment, moment**2)


def _penalty_2(x: Array) -> Array:
    grown, data = jnp.exp(x / 10), jnp.exp(_index(x) / 10)
    small = _squares(grown[1:] + grown[:-1] - data[1:] - data[:-1], grown[1:] - np.exp(-0.1))
    return 1e-5 * small + _squares(x[0] - 0.2, _index(x)[::-1] @ x**2 - 1)


def _tridiagonal_1(a: Array, b: Array) -> Array:
    return (a + b - 3) ** 2 + (a - b + 1) ** 4


def _three_exponentials(a: Array, b: Array) -> Array:
    return jnp.exp(a + 3 * b - 0.1) + jnp.exp(a - 3 * b - 0.1) + jnp.exp(-a - 0.1)


def _nondquar(x: Array) -> Array:
    return _squares(x[0] - x[1], (x[:-2] + x[1:-1] + x[-1]) ** 2, x[-2] - x[-1])


# A start is a pattern to repeat, or a function of the indices 1 to n.
_FUNCTIONS: dict[str, tuple[Callable[[Array], Array], Any]] = {
    "Rosenbrock": (_blocks(lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2), [-1.2, 1]),
    "Cubic": (_blocks(lambda a, b: 100 * (b - a**3) ** 2 + (1 - a) ** 2), [-1.2, 1]),
    "Freudenstein-Roth": (_blocks(_freudenstein_roth), [0.5, -2]),
    "Powell singular": (_blocks(_powell, 4), [3, -1, 0, 1]),
    "Wood": (_blocks(_wood, 4), [-3, -1]),
    "Brown almost-linear": (
        lambda x: _squares(x[:-1] + jnp.sum(x) - x.size - 1, jnp.prod(x) - 1),
        0.5,
    ),
    "Trigonometric": (_trigonometric, lambda i: 0 * i + 1 / i.size),
    "Boundary value": (_boundary_value, lambda i: i / (i.size + 1) * (i / (i.size + 1) - 1)),
    "Broyden tridiagonal": (_broyden, -1),
    "Variably dimensioned": (_variably_dimensioned, lambda i: 1 - i / i.size),
    "Linear, rank 1": (lambda x: _squares(_index(x) * (_index(x) @ x) - 1), 1),
    "Penalty I": (lambda x: 1e-5 * _squares(x - 1) + (x @ x - 0.25) ** 2, lambda i: i),
    "Penalty II": (_penalty_2, 0.5),
    "Extended penalty": (lambda x: _squares(x[:-1] - 1, x @ x - 0.25), lambda i: i),
    "Diagonal 1": (lambda x: jnp.sum(jnp.exp(x) - _index(x) * x), lambda i: 0 * i + 1 / i.size),
    "Diagonal 4": (_blocks(lambda a, b: (a**2 + 100 * b**2) / 2), 1),
    "Generalized tridiagonal 1": (_chain(_tridiagonal_1), 2),
    "Extended tridiagonal 1": (_blocks(_tridiagonal_1), 2),
    "Extended tridiagonal 2": (_chain(lambda a, b: (a * b - 1) ** 2 + (a + 1) * (b + 1) / 10), 1),
    "Three exponentials": (_blocks(_three_exponentials), 0.1),
    "Himmelblau": (_blocks(lambda a, b: _squares(a**2 + b - 11, a + b**2 - 7)), 1),
    "Maratos": (_blocks(lambda a, b: a + 100 * (a**2 + b**2 - 1) ** 2), [1.1, 0.1]),
    "Quadratic QF1": (lambda x: _index(x) @ x**2 / 2 - x[-1], 1),
    "Tridia": (lambda x: (x[0] - 1) ** 2 + _index(x)[1:] @ (2 * x[1:] - x[:-1]) ** 2, 1),
    "Arwhead": (lambda x: jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3), 1),
    "Nondquar": (_nondquar, [1, -1]),
    "Edensch": (_chain(lambda a, b: _squares((a - 2) ** 2, a * b - 2 * b, b + 1)), 0),
    "Engval1": (_chain(lambda a, b: (a**2 + b**2) ** 2 - 4 * a + 3), 2),
}


def load(name: str, n: int) -> Problem:
    fun, start = _FUNCTIONS[name]
    x0 = start(np.arange(1.0, n + 1)) if callable(start) else np.resize(start, n)
    return Problem(fun, jnp.asarray(x0, float))

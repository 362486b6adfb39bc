"""Single decisions, on numbers worked by hand. Nothing here compiles a solve.

A field of nested tuples is named by the end of its path, such as `nit` or `counts__nit`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.vectors import Sums
from jaxcg._first_order.control import SEARCH, first_control
from jaxcg._first_order.progress import blank_progress
from jaxcg._iteration.algorithm import assemble
from jaxcg._iteration.space import Space
from jaxcg._iteration.state import blank_scalars
from jaxcg._problem.objective import stage_objective
from jaxcg._problem.parameters import Layout
from jaxcg._run.limits import RUNNING, Counts, Limits
from jaxcg._scale.multilevel import Hierarchies
from jaxcg.methods import MLS, Products
from jaxcg.searches import Wolfe
from jaxcg.searches._protocol import Line

EPS, EPS32 = (float(np.finfo(dtype).eps) for dtype in ("float64", "float32"))


@functools.cache
def _places(structure):
    paths = jax.tree.leaves_with_path(structure.unflatten([0] * structure.num_leaves))
    return [f"__{jax.tree_util.keystr(p, simple=True, separator='__')}" for p, _ in paths]


def _place(structure, name):
    found = [k for k, path in enumerate(_places(structure)) if path.endswith(f"__{name}")]
    assert len(found) == 1, f"{name} names {[_places(structure)[k] for k in found]}"
    return found[0]


def edit(tree, **fields):
    """Return `tree` with the named fields replaced, each in the dtype that it had."""
    leaves, structure = jax.tree.flatten(tree)
    for name, value in fields.items():
        place = _place(structure, name)
        leaves[place] = jnp.asarray(np.asarray(value, leaves[place].dtype))
    return structure.unflatten(leaves)


def expect(tree, rtol=1e-6, **fields):
    """Assert that the named fields of `tree` have these values."""
    leaves, structure = jax.tree.flatten(tree)
    for name, value in fields.items():
        found = np.asarray(leaves[_place(structure, name)], float)
        assert np.allclose(found, value, rtol, 0, equal_nan=True), f"{name} is {found}, not {value}"


def arrays(tree):
    """Return `tree` with arrays for its Python numbers: bool for a bool, and otherwise float."""
    return jax.tree.map(lambda v: jnp.asarray(v, bool if isinstance(v, bool) else float), tree)


def algorithm(method=MLS(), search=Wolfe(), fun=jnp.sum, n=4, **space):  # noqa: B008
    """Return an `Algorithm` for `n` unknowns. The further keywords are fields of its `Space`."""
    x = [jnp.zeros(n)]
    objective = stage_objective(fun, Layout.of(x[0]), x)
    return assemble(
        objective, Space(**space), method, search, x, hierarchies=Hierarchies.diagonal(x)
    )


# φ(0) = 10 and φ′(0) = −2.
LINE = arrays(Line(10, -2, 4, 1, False, 1e-9, 1e-7, 5, 1, False, 10))
# From p = (2, 0) along d = −p by half a step, to g = (0, 1).
PRODUCTS = arrays(Products(1, 0, 0, 1, 4, -4, 4, 4, 5, 0.5, 1, 1, 1))._replace(
    since_restart=jnp.int32(1), n=jnp.int32(4)
)
SUMS = arrays(Sums(gd=0, gg=1, yg=1, gy=1, yy=5, norm=1, xy=6, largest_x=1))
LIMITS = Limits(jnp.float64(1e-6), jnp.int32(100), jnp.int32(1000))

_ZERO = jnp.float64(0)
_COUNTS = Counts(*map(jnp.int32, (5, 10, 6, 0)))
# A run at that `p`, where five steps have brought the value from 20 to 10.
CONTROL = edit(
    first_control(
        blank_scalars([_ZERO], 1), blank_progress(_ZERO), _COUNTS, jnp.int32(RUNNING), None
    ),
    phase=SEARCH,
    value=10,
    slope=-4,
    gradient_square=4,
    direction_square=4,
    theta=1,
    first_step=0.5,
    since_restart=1,
    nonlinearity=1,
    first_value=20,
    first_norm=8,
    best_value=10,
    best_norm=2,
    has_started=True,
    first_size=1,
    fun=10,
    gradient_norm=2,
)

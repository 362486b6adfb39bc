"""What a solve returns: the `Result`, its `Status` with a message, and each `Iteration`."""

import enum
import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.checks import is_traced
from jaxcg._run import constants


class Status(enum.IntEnum):
    """Why a solve ended. Only `CONVERGED` is a success.

    `Result.status` is an integer array, which compares with these members, also under `jit`.
    `Result.message` says what to try next.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method="mls", tol=1e-3, maxiter=1)
        >>> print(result.status == jaxcg.Status.MAX_ITERATIONS)
        True
        >>> jaxcg.Status(int(result.status)).name
        'MAX_ITERATIONS'
    """

    CONVERGED = 0
    """The point passed the stopping test of `tol`, or the default test."""
    MAX_ITERATIONS = 1
    """`maxiter` ran out. Raise it, or go on with `state=result.state`."""
    MAX_EVALUATIONS = 2
    """`maxfev` ran out. Up to two evaluations may be unused, being held back to evaluate `x`."""
    PRECISION_LIMIT = 3
    """Progress stopped after the gradient had fallen a thousandfold. The cause is the limit of
    floating-point precision, or a kink such as that of `abs`.
    """
    SEARCH_FAILED = 4
    """Progress stopped before the gradient had fallen that far. The cause is a kink, a start at the
    limit of precision, or a `jac` that does not match `fun`.
    """
    UNBOUNDED = 5
    """The value fell so far that the loss seems to have no minimum."""
    NONFINITE_START = 6
    """`x0` has an entry that is NaN or infinite."""
    NONFINITE_VALUE = 7
    """The value is not finite at the start. At a later trial, the step is shortened instead."""
    NONFINITE_GRADIENT = 8
    """The gradient is not finite at the start, or wherever the value is lower. The usual cause is a
    branch of `jnp.where` that is not taken and has no derivative.
    """
    BAD_PRECONDITIONER = 9
    """The preconditioner `P` is not positive definite, since `g·P(g)` was not positive."""
    STOPPED_BY_CALLBACK = 10
    """The callback returned True or raised `StopIteration`."""
    INVALID_BOUNDS = 11
    """Traced bounds or limits had `lower > upper`, or NaN. Those that are not traced raise."""
    INFEASIBLE = 12
    """The constraints are not met, and no point near `x` violates them less."""
    NONFINITE_CONSTRAINT = 13
    """The value of a constraint is not finite at the start."""


_MESSAGES = {
    Status.CONVERGED: "Converged: the point passed the stopping test.",
    Status.MAX_ITERATIONS: (
        "The budget of iterations ran out. Raise `maxiter`, or go on with state=result.state."
    ),
    Status.MAX_EVALUATIONS: (
        "The budget of evaluations ran out. Raise `maxfev`, or go on with state=result.state."
    ),
    Status.PRECISION_LIMIT: (
        "Progress stopped at a point that does not pass the stopping test, most likely at the "
        "limit of floating-point precision, or else at a kink such as that of abs, max or relu. "
        "Make `fun` smooth, or compute it with less cancellation. Pass a penalty on absolute "
        "values as `l1`.{remedies}"
    ),
    Status.SEARCH_FAILED: (
        "The solver found no lower value. Most likely `fun` has a kink here, such as that of abs, "
        "max or relu, or precision is the limit. If you have written the gradient (`jac` or a "
        "custom derivative), check that it matches `fun`. Pass a penalty on absolute values as "
        "`l1`.{remedies}"
    ),
    Status.UNBOUNDED: "The objective seems unbounded below. Check its sign, or add a penalty.",
    Status.NONFINITE_START: "The start `x0` is not finite. Remove its NaN or infinite entries.",
    Status.NONFINITE_VALUE: (
        "The value of `fun` is not finite at the start. Check the data for NaN, or start inside "
        "the domain."
    ),
    Status.NONFINITE_GRADIENT: (
        "The gradient is NaN, infinite or too large to square, at the start or wherever the value "
        "is lower. jnp.where gives NaN if the branch that it does not take has no derivative, so "
        "guard that branch's input too. Or start away from kinks such as sqrt(0), or scale the "
        "objective down."
    ),
    Status.BAD_PRECONDITIONER: (
        "The preconditioner is not positive definite: g·P(g) was not a positive number. Check its "
        "sign, or add a multiple of the identity."
    ),
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run. Go on with state=result.state.",
    Status.INVALID_BOUNDS: (
        "A lower limit is above its upper limit, or one is NaN. Check `bounds` and `constraints`."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found: no point near `x` has less violation. Check the limits of "
        "{constraints}, and the bounds. If they can be met, try another start."
    ),
    Status.NONFINITE_CONSTRAINT: (
        "The value of {constraints} is not finite at the start. Check the data for NaN, or start "
        "inside the domain."
    ),
}
_UNDETERMINED = (
    "Converged, but the loss does not determine every unknown: those with an infinite standard "
    "error can change and leave it as low. Some may be redundant or unused, two terms may have "
    "merged, or the best value may lie at infinity. Fix or remove one, or try another start."
)


class Iteration(NamedTuple):
    """One iteration of `minimize`, as its `callback` sees it.

    `Result.history` is an `Iteration` too. There each field is a column, with a row for the start
    and one for each iteration, oldest first. Under `jit` and `vmap` the columns have a fixed
    length, and unused rows come last, with `nit` of −1 and NaN for the real numbers.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> def report(iteration):
        ...     print(iteration.nit, iteration.fun < loss(jnp.zeros(2)))
        ...     return iteration.nit == 2  # True stops the run.
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method="mls", tol=1e-3, callback=report)
        1 True
        2 True
    """

    nit: Array
    """The number of iterations so far, this one included. The start has 0."""
    fun: Array
    """The value of the loss at the point that the iteration reached."""
    gradient_norm: Array
    """The norm of the gradient there. With constraints it is that of the Lagrangian's gradient."""
    step: Array
    """The multiple of the direction that the line search took. For Newton's method it is the
    largest change of an unknown.
    """
    nfev: Array
    """The number of points at which the loss has been evaluated so far."""
    estimated: Array
    """Whether `fun` and `gradient_norm` were interpolated by the search rather than computed."""
    x: Any = None
    """The point, with the structure of `x0`. It is None in a history, which keeps no points."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `minimize`.

    Check `success` first, and read `message` if it is false. Whatever the status, `x` is the best
    point reached, and `fun`, `jac` and `aux` belong to it. `nit`, `nfev`, `njev` and `nhev` count
    what the solve cost, and `state` lets another call go on from it. Printing a result shows the
    main fields.

    It is a pytree of arrays, so it passes through `jit` and `vmap`. Under `vmap` every array has
    the batch's axis first, and each problem has its own status and counts.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method="mls", tol=1e-3)
        >>> print(result.success, result.x.round(2), f"{result.fun:.3f}")
        True [1. 2.] 2.000
        >>> result.message
        'Converged: the point passed the stopping test.'
    """

    x: Any
    """The best point reached, with the structure, dtypes and sharding of `x0`. With constraints, a
    run that was cut short gives its latest point, which need not be feasible.
    """
    fun: Array
    """The value of the loss at `x`, with any `l1` penalty included."""
    jac: Any
    """The gradient of `fun` at `x`, as `jax.grad` gives it. Bounds, constraints and an `l1` penalty
    do not enter it.
    """
    aux: Any
    """What `fun` returned beside its value at `x` with `has_aux=True`, and otherwise None."""
    nit: Array
    """The number of iterations. Like the other counts, it includes those of a resumed state."""
    nfev: Array
    """The number of points at which the value was computed, the check of the answer included."""
    njev: Array
    """The number of those points at which the gradient was computed too."""
    restarts: Array
    """How often the method fell back to the negative gradient."""
    status: Array
    """Why the solve ended, as an integer array that compares with the members of `Status`."""
    history: Iteration | None
    """An `Iteration` whose fields are columns if `history` was asked for, and otherwise None."""
    state: dict[str, Any]
    """Nested dictionaries of arrays, from which `minimize(..., state=result.state)` goes on. A
    checkpoint library can restore them without a template.
    """
    # The defaults also serve pickles that lack these fields.
    method: str | None = field(default=None, metadata={"static": True})
    """The name of the method that began the solve. For "auto" it is the one that was chosen, and
    for a rule of your own it is "custom".
    """
    _has_tol: bool = field(default=True, metadata={"static": True})
    """Whether the call had a `tol`, so that `message` may advise loosening it."""
    scale: bool | str | None = field(default=None, metadata={"static": True})
    """The `scale` that the solve used, which is "multilevel", True or False."""
    nhev: Any = 0
    """The number of Hessian-vector products. At each point, Newton's method takes one for each
    unknown.
    """
    hess_inv: Array | None = None
    """The inverse Hessian at `x`, as a matrix in the order of `jax.flatten_util.ravel_pytree`.

    It is None unless Newton's method ended the solve, and with `constraints` or `l1`. Under `jit`
    it is NaN if only the run itself shows that another method ended the solve.
    """
    standard_errors: Any = None
    """The square roots of the diagonal of `hess_inv`, with the structure of `x`, or None.

    They are standard errors if the loss is a negative log-likelihood, or χ²/2. An entry that a
    bound holds has zero, and one that the loss does not determine has infinity.
    """
    multipliers: Any = None
    """The Lagrange multipliers, or None without `constraints`.

    They have the structure of `constraints`, and within it that of each function's value. Each is
    the derivative of the least value with respect to the limit that binds, or zero if none does.
    """
    violation: Array | None = None
    """The most by which a constraint misses its limits, in its own units. None without any."""

    @property
    def success(self) -> Array:
        """Whether the stopping test holds at `x`, as a boolean array."""
        with jax.transfer_guard("allow"):
            return self.status == Status.CONVERGED.value

    @property
    def message(self) -> Any:
        """What happened and what to try next, as a string, or nested lists of them for a batch.

        It also warns of a solve that converged with unknowns that the loss does not determine. It
        is text, so it cannot be read under `jit`.
        """
        if is_traced(self.status):
            raise TypeError("`message` is text, so read it outside `jit`. Use `status` inside.")
        dtypes = [self.fun.dtype, *(leaf.dtype for leaf in jax.tree.leaves(self.jac))]
        is_double = all(jnp.finfo(dtype).bits > 32 for dtype in dtypes)
        remedies = " Or loosen `tol`." if self._has_tol else ""
        remedies += "" if is_double else " Or use float64."
        status, multipliers = jax.device_get((self.status, self.multipliers))
        found = np.empty(np.shape(status), object)
        for index, one in np.ndenumerate(status):
            blames_constraints = one in (Status.INFEASIBLE, Status.NONFINITE_CONSTRAINT)
            names = _at_fault(multipliers, index) if blames_constraints else ""
            found[index] = _MESSAGES[one].format(remedies=remedies, constraints=names)
        for errors in jax.device_get(jax.tree.leaves(self.standard_errors)):
            is_infinite = np.isinf(errors).any(axis=tuple(range(found.ndim, np.ndim(errors))))
            found[is_infinite & (status == Status.CONVERGED)] = _UNDETERMINED
        return found.tolist()

    def __repr__(self) -> str:
        names = ["status", "fun", "x", "standard_errors", "hess_inv", "multipliers", "violation"]
        names += ["jac", "aux", "nit", "nfev", "njev"]
        if self.hess_inv is not None or self.method == "newton":
            names.append("nhev")
        names += ["method", "scale"]
        rows = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if isinstance(self.status, jax.Array | np.ndarray) and not is_traced(self.status):
            rows = {"success": self.success} | rows
            if self.status.ndim == 0:
                rows = {"message": self.message} | rows | {"status": Status(int(self.status)).name}
        width = max(map(len, rows)) + 1
        with np.printoptions(threshold=constants.MOST_SHOWN, edgeitems=3, precision=6):
            lines = (f"{name:>{width}}: {_show(value)}" for name, value in rows.items())
            return "\n".join(line.replace("\n", "\n" + (width + 2) * " ") for line in lines)


jax.export.register_namedtuple_serialization(Iteration, serialized_name="jaxcg.Iteration")
jax.export.register_pytree_node_serialization(
    Result,
    serialized_name="jaxcg.Result",
    serialize_auxdata=lambda static: json.dumps(static).encode(),
    deserialize_auxdata=lambda data: tuple(json.loads(data)),
)


def _at_fault(multipliers: Any, index: tuple[int, ...]) -> str:
    """Return the names of the constraints whose multipliers are not zero.

    In a failed solve, those are the ones at fault. `index` picks one problem of a batch.
    """
    leaves = jax.tree.leaves_with_path(multipliers)
    paths = (jax.tree_util.keystr(path) for path, leaf in leaves if np.any(leaf[index] != 0))
    return " and ".join(f"`constraints{path}`" for path in paths) or "`constraints`"


class _Bare(str):
    """Text that a container prints without quotes."""

    def __repr__(self) -> str:
        return str(self)


def _show(tree: Any) -> str:
    """Return a pytree as text, with each array as `print` shows it."""
    return str(jax.tree.map(lambda leaf: _Bare(leaf), tree))

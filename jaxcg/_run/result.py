"""What a solve returns."""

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


class Status(enum.IntEnum):
    """Why a solve ended. Compare `Result.status` with these; only `CONVERGED` is success."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    MAX_EVALUATIONS = 2
    PRECISION_LIMIT = 3
    SEARCH_FAILED = 4
    UNBOUNDED = 5
    NONFINITE_START = 6
    NONFINITE_VALUE = 7
    NONFINITE_GRADIENT = 8
    BAD_PRECONDITIONER = 9
    STOPPED_BY_CALLBACK = 10
    INVALID_BOUNDS = 11
    INFEASIBLE = 12
    NONFINITE_CONSTRAINT = 13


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
# A printed result shows a small fit's parameters whole.
_MOST_SHOWN = 16
_UNDETERMINED = (
    "Converged, but the loss does not determine every unknown: those with an infinite standard "
    "error can change and leave it as low. Some may be redundant or unused, two terms may have "
    "merged, or the best value may lie at infinity. Fix or remove one, or try another start."
)


class Iteration(NamedTuple):
    """One iteration, as `callback` sees it. In `Result.history` each field is a column."""

    nit: Array
    fun: Array
    gradient_norm: Array
    step: Array
    nfev: Array
    estimated: Array
    """Whether `fun` and `gradient_norm` were interpolated by the search rather than computed."""
    x: Any = None
    """The parameters. A history does not keep them."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `minimize`: a pytree of arrays, so it passes through `jit` and `vmap`.

    Attributes:
        x: the best point reached, with the structure, dtypes and sharding of `x0`.
        fun: the value at `x`.
        jac: the gradient at `x`, as `jax.grad` gives it.
        aux: what `fun` returned beside its value at `x`, with `has_aux=True`.
        nit: iterations.
        nfev: points at which the value was computed.
        njev: those at which the gradient was too.
        nhev: Hessian-vector products. Each pass of Newton's method takes one for each unknown.
        hess_inv: the inverse Hessian at `x`, as a matrix in the order of `ravel_pytree`. It is None
            where Newton's method has not had the last word, or NaN if only `jit` hides that.
        standard_errors: the roots of its diagonal, with the structure of `x`. Zero for an entry
            that a bound holds, and infinite for one that the loss does not determine.
        multipliers: with `constraints`, in their structure and that of their values. Each is the
            derivative of the least value with respect to the limit that binds, or zero.
        violation: the most by which a constraint misses its limits, in its own units.
        restarts: how often the method fell back to the negative gradient.
        status: a `Status`, as an integer array.
        history: an `Iteration` of columns, with `history=True`.
        state: nested dictionaries of arrays, from which `minimize(state=...)` goes on.
        method: the name of the method that ran, which for `auto` is the one that it chose.
        scale: the scale that it used, as `minimize` takes it: "multilevel", True or False.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any
    nit: Array
    nfev: Array
    njev: Array
    restarts: Array
    status: Array
    history: Iteration | None
    state: dict[str, Any]
    # The defaults also serve pickles that lack these fields.
    method: str | None = field(default=None, metadata={"static": True})
    _has_tol: bool = field(default=True, metadata={"static": True})
    scale: bool | str | None = field(default=None, metadata={"static": True})
    nhev: Any = 0
    hess_inv: Array | None = None
    standard_errors: Any = None
    multipliers: Any = None
    violation: Array | None = None

    @property
    def success(self) -> Array:
        """Whether the stopping test holds at `x`."""
        with jax.transfer_guard("allow"):
            return self.status == Status.CONVERGED.value

    @property
    def message(self) -> Any:
        """What happened and what to try: a string, or nested lists of them for a batch."""
        if is_traced(self.status):
            raise TypeError("`message` is text, so read it outside `jit`. Use `status` inside.")
        dtypes = [self.fun.dtype, *(leaf.dtype for leaf in jax.tree.leaves(self.jac))]
        is_double = all(jnp.finfo(dtype).bits > 32 for dtype in dtypes)
        remedies = " Or loosen `tol`." * self._has_tol + " Or use float64." * (not is_double)
        status, multipliers = jax.device_get((self.status, self.multipliers))
        found = np.empty(np.shape(status), object)
        for index, one in np.ndenumerate(status):
            names = _at_fault(multipliers, index) if one >= Status.INFEASIBLE else ""
            found[index] = _MESSAGES[one].format(remedies=remedies, constraints=names)
        for errors in jax.device_get(jax.tree.leaves(self.standard_errors)):
            is_infinite = np.isinf(errors).any(axis=tuple(range(found.ndim, np.ndim(errors))))
            found[is_infinite & (status == Status.CONVERGED)] = _UNDETERMINED
        return found.tolist()

    def __repr__(self) -> str:
        names = ["status", "fun", "x", "standard_errors", "hess_inv", "multipliers", "violation"]
        names += ["jac", "aux", "nit", "nfev", "njev"]
        names += [
            *["nhev"] * (self.hess_inv is not None or self.method == "newton"),
            "method",
            "scale",
        ]
        rows = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if isinstance(self.status, jax.Array | np.ndarray) and not is_traced(self.status):
            rows = {"success": self.success} | rows
            if self.status.ndim == 0:
                rows = {"message": self.message} | rows | {"status": Status(int(self.status)).name}
        width = max(map(len, rows)) + 1
        with np.printoptions(threshold=_MOST_SHOWN, edgeitems=3, precision=6):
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
    """The constraints that have a multiplier other than zero, in one problem of a batch."""
    leaves = jax.tree.leaves_with_path(multipliers)
    paths = (jax.tree_util.keystr(path) for path, leaf in leaves if np.any(leaf[index] != 0))
    return " and ".join(f"`constraints{path}`" for path in paths) or "`constraints`"


class _Bare(str):
    """Text that a container prints without quotes."""

    def __repr__(self) -> str:
        return str(self)


def _show(tree: Any) -> str:
    return str(jax.tree.map(lambda leaf: _Bare(leaf), tree))

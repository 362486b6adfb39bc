"""What a solve returns."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg._problem.staging import is_traced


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


_MESSAGES = {
    Status.CONVERGED: "Converged: the gradient passed the stopping test.",
    Status.MAX_ITERATIONS: (
        "The budget of iterations ran out. Raise `maxiter`, or go on with state=result.state."
    ),
    Status.MAX_EVALUATIONS: (
        "The budget of evaluations ran out. Raise `maxfev`, or go on with state=result.state."
    ),
    Status.PRECISION_LIMIT: (
        "Progress stopped with a gradient that is small but above the tolerance, most likely at "
        "the limit of floating-point precision. Loosen `tol`, rescale the problem or use float64."
    ),
    Status.SEARCH_FAILED: (
        "The line search found no lower value although the gradient promises one. Check that the "
        "gradient (`jac` or a custom derivative) matches `fun`, and that `fun` is smooth here. "
        "If both hold, precision is the limit: loosen `tol`, rescale the problem or use float64."
    ),
    Status.UNBOUNDED: "The objective seems unbounded below. Check its sign, or add a penalty.",
    Status.NONFINITE_START: "The start `x0` is not finite. Remove its NaN or infinite entries.",
    Status.NONFINITE_VALUE: (
        "The value of `fun` is not finite at the start. Check the data for NaN, or start inside "
        "the domain."
    ),
    Status.NONFINITE_GRADIENT: (
        "The gradient is not finite at the start, or too large to square. Start away from kinks "
        "such as sqrt(0), or scale the objective down."
    ),
    Status.BAD_PRECONDITIONER: (
        "The preconditioner is not positive definite: g·P(g) was not a positive number. Check its "
        "sign, or add a multiple of the identity."
    ),
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run. Go on with state=result.state.",
}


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
        restarts: how often the method fell back to the negative gradient.
        status: a `Status`, as an integer array.
        history: an `Iteration` of columns, with `history=True`.
        state: nested dictionaries of arrays, from which `minimize(state=...)` goes on.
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

    @property
    def success(self) -> Array:
        """Whether the stopping test holds at `x`."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> Any:
        """What happened and what to try: a string, or nested lists of them for a batch."""
        if is_traced(self.status):
            raise TypeError("`message` is text, so read it outside `jit`. Use `status` inside.")
        return np.vectorize(_MESSAGES.get, otypes=[object])(np.asarray(self.status)).tolist()

    def __repr__(self) -> str:
        names = ["status", "fun", "x", "jac", "aux", "nit", "nfev", "njev"]
        rows = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if isinstance(self.status, jax.Array | np.ndarray) and not is_traced(self.status):
            rows = {"success": self.success} | rows
            if self.status.ndim == 0:
                rows = {"message": self.message} | rows | {"status": Status(int(self.status)).name}
        with np.printoptions(threshold=8, edgeitems=3, precision=6):
            lines = (f"{name:>8}: {_show(value)}" for name, value in rows.items())
            return "\n".join(line.replace("\n", "\n" + 10 * " ") for line in lines)


class _Bare(str):
    """Text that a container prints without quotes."""

    def __repr__(self) -> str:
        return str(self)


def _show(tree: Any) -> str:
    return str(jax.tree.map(lambda leaf: _Bare(leaf), tree))

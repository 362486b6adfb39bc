"""A function for every method that returns it as an optax optimizer."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypedDict, TypeVar, Unpack

from optax import GradientTransformationExtraArgs as _Optimizer

from jaxcg._scale.graph import Graph
from jaxcg._training.optimizer import optimizer
from jaxcg.methods import CMLS, DL, LBFGS, MDY, MLS
from jaxcg.searches._protocol import Search

_F = TypeVar("_F", bound=Callable[..., _Optimizer])

_DOCSTRING = """{summary}, as an optax optimizer.

{formula}

With `g` the gradient, `p` the previous one, `d` the previous direction, `s` the previous step and
`y = g − p`, the next direction is `−θg + βd + γy`. θ is 1 and γ is 0 unless given.

Args:{constants}
    line_search: a name or an object, as for `minimize`. None is "backtracking".
    value_fn: the loss, unless `update` is given one.
    has_aux: whether the loss returns (value, aux). With None, a pair is taken to be that.
    preconditioner: `(params, vector) -> vector`, a stand-in for the inverse Hessian.
    scale: learn each parameter's scale while the loss stays the same.
    bounds: `jaxcg.Bounds(lower, upper)`, which `params + updates` then keeps.

`jaxcg.optimizer` describes `update` and has an example.
"""


class _Settings(TypedDict, total=False):
    line_search: str | Search | None
    value_fn: Callable[..., Any] | None
    has_aux: bool | None
    preconditioner: Callable[[Any, Any], Any] | None
    scale: bool | str | Graph | None
    bounds: Any


class _Factory(Protocol):
    def __call__(self, **settings: Unpack[_Settings]) -> _Optimizer: ...


def _documented(summary: str, formula: str, *constants: str) -> Callable[[_F], _F]:
    def decorate(factory: Any) -> Any:
        lines = "".join(f"\n    {constant}" for constant in constants)
        factory.__doc__ = _DOCSTRING.format(summary=summary, formula=formula, constants=lines)
        # `help` and `optax.inject_hyperparams` need each setting by name.
        own, shared = map(inspect.signature, (factory, optimizer))
        parameters = [*own.parameters.values()][:-1] + [*shared.parameters.values()][1:]
        factory.__signature__ = own.replace(parameters=parameters)
        return factory

    return decorate


def _without_constants(name: str, summary: str, formula: str) -> _Factory:
    @_documented(summary, formula)
    def factory(**settings: Unpack[_Settings]) -> _Optimizer:
        return optimizer(name, **settings)

    factory.__name__ = factory.__qualname__ = name.replace("-", "_").replace("+", "_plus")
    return factory


@_documented(
    "Li, Chen and Qu's modified Liu-Storey method",
    "β = −g·y/(p·d) − t ‖y‖² (g·d)/(p·d)²",
    "t: above 1/4, which makes every direction descend.",
)
def mls(t: float = MLS.t, **settings: Unpack[_Settings]) -> _Optimizer:
    return optimizer(MLS(t), **settings)


@_documented(
    "Li, Chen and Qu's cautious method",
    "β as for `mls`, with a restart when |p·d| < epsilon ‖d‖",
    "t: above 1/4, which makes every direction descend.",
    "epsilon: at least 0.",
)
def cmls(
    t: float = CMLS.t, epsilon: float = CMLS.epsilon, **settings: Unpack[_Settings]
) -> _Optimizer:
    return optimizer(CMLS(t, epsilon), **settings)


@_documented(
    "Ahmed and Al-Naemi's modified Dai-Yuan method",
    "θ = 1 + (1 − rho) g·d/(d·y), β = ‖g‖²/(d·y), with Powell's restart and one every n steps",
    "rho: in [0, 1].",
)
def mdy(rho: float = MDY.rho, **settings: Unpack[_Settings]) -> _Optimizer:
    return optimizer(MDY(rho), **settings)


@_documented("Dai and Liao's method", "β = (g·y − t g·s)/(d·y)", "t: at least 0.")
def dl(t: float = DL.t, **settings: Unpack[_Settings]) -> _Optimizer:
    return optimizer(DL(t), **settings)


@_documented(
    "Limited-memory BFGS",
    "This method alone takes its direction from remembered pairs (s, y) instead.",
    "memory: how many pairs are kept.",
)
def lbfgs(memory: int = LBFGS.memory, **settings: Unpack[_Settings]) -> _Optimizer:
    return optimizer(LBFGS(memory), **settings)


auto = _without_constants(
    "auto",
    "The method that suits the number of parameters",
    "A form of L-BFGS while its memory is cheap, and `mls` beyond.",
)
shs = _without_constants(
    "shs",
    "Ghanbari et al.'s spectral Hestenes-Stiefel method",
    "θ = 1 − |g·d|/(p·d), β = HS if g·d > 0, else 0",
)
shs_cd = _without_constants(
    "shs-cd", "Ghanbari et al.'s mixed method", "θ = 1 − g·d/(p·d), β = HS if g·d > 0, else CD"
)
scd = _without_constants(
    "scd", "Zeng and Liu's spectral method", "θ = 1 − g·d/(p·d), β = −‖g‖²/(p·d)"
)
ali = _without_constants(
    "ali",
    "The ALI spectral method",
    "β = (‖g‖² − (g·d)²/‖d‖²)/max(‖p‖², d·y), θ = β d·y/(g·y) if in (0, 1), Powell's restart",
)
hs = _without_constants("hs", "Hestenes and Stiefel's method", "β = g·y/(d·y)")
prp = _without_constants("prp", "Polak, Ribière and Polyak's method", "β = g·y/‖p‖²")
ls = _without_constants("ls", "Liu and Storey's method", "β = −g·y/(p·d)")
dy = _without_constants("dy", "Dai and Yuan's method", "β = ‖g‖²/(d·y)")
fr = _without_constants("fr", "Fletcher and Reeves's method", "β = ‖g‖²/‖p‖²")
cd = _without_constants("cd", "Fletcher's conjugate descent", "β = −‖g‖²/(p·d)")
prp_plus = _without_constants(
    "prp+", "The non-negative Polak-Ribière-Polyak method", "β = max(g·y/‖p‖², 0)"
)
hz = _without_constants(
    "hz", "Hager and Zhang's method", "β = max(HS − 2‖y‖² (g·d)/(d·y)², −1/(‖d‖ min(0.01, ‖p‖)))"
)
tths = _without_constants(
    "tths", "The three-term Hestenes-Stiefel method", "β = g·y/(d·y), γ = −g·d/(d·y)"
)
mfr = _without_constants(
    "mfr", "The modified Fletcher-Reeves method", "θ = d·y/‖p‖², β = ‖g‖²/‖p‖²"
)
sprp = _without_constants(
    "sprp",
    "The spectral Polak-Ribière-Polyak method",
    "θ = d·y/‖p‖² − (g·d)(g·p)/(‖g‖²‖p‖²), β = g·y/‖p‖²",
)
scg = _without_constants(
    "scg", "Birgin and Martínez's spectral method", "θ = s·s/(s·y), β = (θy − s)·g/(d·y)"
)
scg_prp = _without_constants(
    "scg-prp", "Birgin and Martínez's Polak-Ribière form", "θ = s·s/(s·y), β = PRP θ/θ_previous"
)
scg_fr = _without_constants(
    "scg-fr", "Birgin and Martínez's Fletcher-Reeves form", "θ = s·s/(s·y), β = FR θ/θ_previous"
)
bb = _without_constants("bb", "Barzilai and Borwein's method", "θ = s·s/(s·y), β = 0")
ssbfgs = _without_constants(
    "ssbfgs", "Self-scaled BFGS", "It keeps a matrix, and takes 10,000 parameters at most."
)
ssbroyden = _without_constants(
    "ssbroyden",
    "The self-scaled Broyden method",
    "It keeps a matrix, and takes 10,000 parameters at most.",
)

"""The factories: for every method, a function that returns it as an optax optimizer.

A factory says nothing of its own about its method. Its docstring is put together from that of the
method in `jaxcg/methods/` and that of `optimizer`. Each is still spelled out here, since type
checkers and editors see only names and signatures that stand in the source.
"""

import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypedDict, TypeVar, Unpack

from optax import GradientTransformationExtraArgs as _Optimizer

from jaxcg._scale.graph import Graph
from jaxcg._training.docstrings import factory_docstring
from jaxcg._training.optimizer import optimizer
from jaxcg.methods import CMLS, DL, LBFGS, MDY, MLS
from jaxcg.searches._protocol import Search

_F = TypeVar("_F", bound=Callable[..., _Optimizer])


class _Settings(TypedDict, total=False):
    """The keywords of `optimizer`, which every factory passes on."""

    line_search: str | Search | None
    value_fn: Callable[..., Any] | None
    has_aux: bool | None
    preconditioner: Callable[[Any, Any], Any] | None
    scale: bool | str | Graph | None
    bounds: Any


class _Factory(Protocol):
    """The factory of a method that has no constants."""

    def __call__(self, **settings: Unpack[_Settings]) -> _Optimizer: ...


def _documented(factory: _F) -> _F:
    """Give a factory the docstring of the method that it is named after, and its full signature."""
    factory.__doc__ = factory_docstring(factory.__name__)
    # `help` and `optax.inject_hyperparams` need each setting by name, in place of `**settings`.
    own = inspect.signature(factory)
    *constants, _settings = own.parameters.values()
    _method, *settings = inspect.signature(optimizer).parameters.values()
    signature = own.replace(parameters=[*constants, *settings])
    factory.__signature__ = signature  # type: ignore[attr-defined]
    return factory


def _without_constants(name: str) -> _Factory:
    """Return the factory of the method that has this name in the table."""

    def factory(**settings: Unpack[_Settings]) -> _Optimizer:
        return optimizer(name, **settings)

    # Pickle finds a function by its name, which must be the one that it is assigned to below.
    factory.__name__ = factory.__qualname__ = name.replace("-", "_").replace("+", "_plus")
    return _documented(factory)


@_documented
def mls(t: float = MLS.t, **settings: Unpack[_Settings]) -> _Optimizer:
    return optimizer(MLS(t), **settings)


@_documented
def cmls(
    t: float = CMLS.t, epsilon: float = CMLS.epsilon, **settings: Unpack[_Settings]
) -> _Optimizer:
    return optimizer(CMLS(t, epsilon), **settings)


@_documented
def mdy(rho: float = MDY.rho, **settings: Unpack[_Settings]) -> _Optimizer:
    return optimizer(MDY(rho), **settings)


@_documented
def dl(t: float = DL.t, **settings: Unpack[_Settings]) -> _Optimizer:
    return optimizer(DL(t), **settings)


@_documented
def lbfgs(memory: int = LBFGS.memory, **settings: Unpack[_Settings]) -> _Optimizer:
    return optimizer(LBFGS(memory), **settings)


auto = _without_constants("auto")
shs = _without_constants("shs")
shs_cd = _without_constants("shs-cd")
scd = _without_constants("scd")
ali = _without_constants("ali")
hs = _without_constants("hs")
prp = _without_constants("prp")
ls = _without_constants("ls")
dy = _without_constants("dy")
fr = _without_constants("fr")
cd = _without_constants("cd")
prp_plus = _without_constants("prp+")
hz = _without_constants("hz")
tths = _without_constants("tths")
mfr = _without_constants("mfr")
sprp = _without_constants("sprp")
scg = _without_constants("scg")
scg_prp = _without_constants("scg-prp")
scg_fr = _without_constants("scg-fr")
bb = _without_constants("bb")
ssbfgs = _without_constants("ssbfgs")
ssbroyden = _without_constants("ssbroyden")

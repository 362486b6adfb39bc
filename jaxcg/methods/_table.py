"""The table of methods, which gives each its name.

`jaxcg.METHODS`, the name in a result and the documentation of the optax factories all follow from
this table and from the docstrings of its entries.
"""

from dataclasses import is_dataclass
from typing import Any

import optax

from jaxcg._base.checks import look_up
from jaxcg.methods import _classical as classical
from jaxcg.methods import _spectral as spectral
from jaxcg.methods._ahmed_al_naemi import MDY
from jaxcg.methods._ali import ali
from jaxcg.methods._ghanbari import shs, shs_cd
from jaxcg.methods._lbfgs import LBFGS
from jaxcg.methods._li_chen_qu import CMLS, MLS
from jaxcg.methods._quasi_newton import QuasiNewton
from jaxcg.methods._rule import Rule
from jaxcg.methods._self_scaled import SSBFGS, SSBroyden
from jaxcg.methods._zeng_liu import scd

Method = Rule | QuasiNewton

# Newton's method is a solver of its own. It has neither an object nor an optax form.
NEWTON = "newton"
# `auto` has no object, because its choice depends on the problem.
BY_NAME: dict[str, Method | None] = {
    "auto": None,
    "mls": MLS(),
    "cmls": CMLS(),
    "shs": shs,
    "shs-cd": shs_cd,
    "scd": scd,
    "mdy": MDY(),
    "ali": ali,
    "hs": classical.hs,
    "prp": classical.prp,
    "ls": classical.ls,
    "dy": classical.dy,
    "fr": classical.fr,
    "cd": classical.cd,
    "prp+": classical.prp_plus,
    "hz": classical.hz,
    "dl": classical.DL(),
    "tths": classical.tths,
    "mfr": classical.mfr,
    "sprp": classical.sprp,
    "scg": spectral.scg,
    "scg-prp": spectral.scg_prp,
    "scg-fr": spectral.scg_fr,
    "bb": spectral.bb,
    LBFGS.name: LBFGS(),
    SSBFGS.name: SSBFGS(),
    SSBroyden.name: SSBroyden(),
}

METHODS = tuple(BY_NAME)


def resolve_method(method: Any) -> tuple[str, Method | None]:
    """Return the name and object of a `method` argument. `auto` and `newton` have no object."""
    if isinstance(method, str):
        known = BY_NAME | {NEWTON: None}
        return look_up("method", method, {name: (name, m) for name, m in known.items()})
    # `jaxcg.mls` and `jaxcg.mls()` are easily passed by mistake, and the first is callable.
    is_factory = getattr(method, "__module__", None) == "jaxcg._training.factories"
    is_optax = is_factory or isinstance(method, optax.GradientTransformation)
    if (
        is_optax
        or isinstance(method, type)
        or not (callable(method) or isinstance(method, QuasiNewton))
    ):
        raise TypeError(
            "`method` must be a name from jaxcg.METHODS, an object such as "
            f"jaxcg.methods.MLS(t=1.0), or a rule of your own, not {method!r}."
        )
    return name_of(method), method


def name_of(method: Method) -> str:
    """Return what a result calls a method that was given as an object, or that `auto` chose."""
    if isinstance(method, QuasiNewton):
        return method.name
    # A rule with constants is a dataclass, and keeps its name whatever their values.
    names = {type(rule): name for name, rule in BY_NAME.items() if is_dataclass(rule)}
    return names.get(type(method), "custom")


def scales_direction(method: Method) -> bool:
    """Return whether the method scales its direction so that a step of 1 is its best guess."""
    return isinstance(method, QuasiNewton) or method is spectral.bb

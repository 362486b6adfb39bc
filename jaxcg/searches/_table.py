"""The searches by name, and the one that each paper prescribes."""

from jaxcg._base.checks import look_up
from jaxcg.searches._backtracking import Armijo, Backtracking, Nonmonotone
from jaxcg.searches._classical_wolfe import CubicWolfe, StrongWolfe
from jaxcg.searches._hager_zhang import HagerZhang
from jaxcg.searches._protocol import Search
from jaxcg.searches._wolfe import Wolfe

# "published" has no object, because it depends on the method.
_BY_NAME: dict[str, Search | None] = {
    "wolfe": Wolfe(),
    "strong-wolfe": StrongWolfe(),
    "backtracking": Backtracking(),
    "armijo": Armijo(),
    "nonmonotone": Nonmonotone(),
    "published": None,
}

_GHANBARI = Armijo(delta=0.25, shrink=0.9, penalty=0.45)
_PUBLISHED: dict[str, Search] = {
    # The papers of `mls` and `ali` give no constants, so these two use the customary ones.
    "mls": Armijo(delta=0.0, shrink=0.5, penalty=1e-4, power=4),
    "ali": StrongWolfe(delta=1e-4, sigma=0.1),
    "cmls": HagerZhang(delta=0.1, sigma=0.9),
    "shs": _GHANBARI,
    "shs-cd": _GHANBARI,
    "mfr": _GHANBARI,
    "sprp": _GHANBARI,
    "scd": StrongWolfe(delta=0.01, sigma=0.1),
    "mdy": CubicWolfe(delta=0.001, sigma=0.9),
    "bb": Nonmonotone(),
}


def is_published(search: str | Search | None) -> bool:
    """Return whether a `line_search` argument asks for the search of the method's paper."""
    return isinstance(search, str) and search.lower() == "published"


def resolve_search(search: str | Search | None, method: str) -> Search:
    """Return the object for a `line_search` argument, given the name of the method."""
    if search is None:
        # An exact search would turn `bb` into steepest descent.
        search = "nonmonotone" if method == "bb" else "wolfe"
    if isinstance(search, Search):
        return search
    if not isinstance(search, str):
        raise TypeError(
            f"`line_search` must be a name ({', '.join(_BY_NAME)}) or an object such as "
            f"jaxcg.searches.Wolfe(sigma=0.1), not {search!r}."
        )
    found = look_up("line_search", search, _BY_NAME) or _PUBLISHED.get(method)
    if found is None:
        raise ValueError(
            f"No paper sets a search for method {method!r}, so line_search='published' does not "
            f"apply. Leave `line_search` out, or use one of: {', '.join(_PUBLISHED)}."
        )
    return found

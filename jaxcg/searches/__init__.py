"""Line searches with their constants, for the `line_search` argument."""

from jaxcg.searches._backtracking import Armijo, Backtracking, Nonmonotone
from jaxcg.searches._classical_wolfe import StrongWolfe
from jaxcg.searches._wolfe import Wolfe

__all__ = ["Armijo", "Backtracking", "Nonmonotone", "StrongWolfe", "Wolfe"]

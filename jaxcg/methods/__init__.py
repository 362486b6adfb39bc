"""Methods with their constants, for the `method` argument, and the types of a rule of your own."""

from jaxcg.methods._ahmed_al_naemi import MDY
from jaxcg.methods._classical import DL
from jaxcg.methods._lbfgs import LBFGS
from jaxcg.methods._li_chen_qu import CMLS, MLS
from jaxcg.methods._rule import Coefficients, Products

__all__ = ["CMLS", "DL", "LBFGS", "MDY", "MLS", "Coefficients", "Products"]

from jaxcg import methods, searches
from jaxcg._minimize import minimize
from jaxcg._result import Iteration, Result, Status
from jaxcg.methods._table import METHODS

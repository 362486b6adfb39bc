"""General constraints, by the method of multipliers. docs/multipliers.md explains it.

This layer hands an *inner solver* one augmented Lagrangian after another. Its terms are:

- A *row* is one entry of a constraint's value. It has a lower and an upper *limit*.
- The *merit function* is the augmented Lagrangian. Its *weights* are a multiplier and a penalty for
  each row.
- A *round* is an outer iteration: it minimises the merit function with fixed weights.
- A row's *violation* is how far it is beyond a limit. Its *residual* is also nonzero where the row
  is inside its limits but still has a multiplier.
- A row's *span* is the range over which it may vary, and sets its penalty. The size of its *terms*
  is that of the numbers that make it up, and sets its tolerance.
- A *stall* is a round that hardly lowers the residual.
- A *runaway* is a round in which the loss pulls the point far from the constraints. The solve then
  goes back to the *anchor*, an earlier point that was more nearly feasible.
"""

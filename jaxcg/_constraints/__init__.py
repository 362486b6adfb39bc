"""General constraints: a layer that hands a solver one augmented Lagrangian after another."""

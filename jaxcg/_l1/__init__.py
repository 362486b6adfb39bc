"""L1 penalties: a layer that turns one into a smooth problem with bounds.

`weights` reads the argument `l1`, and `split` makes the smooth problem. `crossing` adds a rule that
speeds up the first-order methods on it.
"""

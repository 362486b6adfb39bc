"""Newton's method, the solver for few unknowns. docs/newton.md explains it."""

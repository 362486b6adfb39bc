"""Newton's method, the solver for few unknowns. docs/newton.md explains it.

`solver` is what `minimize` sees. A *pass* is one turn of its `loop`, and does this:

1. `hessians` takes the value, the gradient and the Hessian at a trial point.
2. `trial` compares them with the current point, and `acceptance` decides whether to move.
3. `model` diagonalises the new Hessian.
4. `stopping` decides whether to end the run, or else what the next pass is for.
5. `step` forms the next trial point.

`control` holds the scalars that go from pass to pass, and `constants` all the tuned numbers.
"""

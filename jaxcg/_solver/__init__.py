"""`minimize`: it prepares a problem, hands it to its solvers, and finishes the result."""

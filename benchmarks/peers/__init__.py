"""Other libraries' solvers behind common interfaces, and a table of all solvers by name."""

"""Benchmarks. Start a program of `runs/` from the repository's root: `python -m benchmarks.<name>`.

`problems/` holds what is solved, `peers/` the other libraries' solvers, and `results/` the stored
rows. The modules beside them are the tools that all runs share.
"""

from pathlib import Path

# Python then looks for a command's module in `runs/` too.
__path__.append(str(Path(__file__).with_name("runs")))

"""Printing results as Markdown."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Rows are printed as they come, which shows progress."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def geometric_mean(ratios: Iterable[float]) -> float:
    logarithms = np.log(list(ratios))
    return float(np.exp(logarithms.mean())) if logarithms.size else np.nan


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=by_name, default=by_name)
    for name in parser.parse_args().only:
        by_name[name]()

"""Results as CSV files that grow row by row, so that a run can be stopped and resumed."""

import csv
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).with_name("results")


def read(path: Path) -> dict[tuple[str, str], dict[str, str]]:
    """The newest row for each solver and problem."""
    if not path.exists():
        return {}
    with path.open(newline="") as file:
        return {(row["solver"], row["problem"]): row for row in csv.DictReader(file)}


def append(path: Path, row: dict[str, Any]) -> None:
    is_new = not path.exists()
    with path.open("a", newline="") as file:
        writer = csv.DictWriter(file, list(row), lineterminator="\n")
        if is_new:
            writer.writeheader()
        writer.writerow(row)

"""The command line that the examples share."""

import argparse
import sys
from pathlib import Path


def parse(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="a size that runs in seconds")
    parser.add_argument("--picture", default=f"{Path(sys.argv[0]).stem}.png")
    return parser.parse_args()

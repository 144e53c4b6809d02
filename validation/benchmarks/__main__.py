"""Time fdbsde beside its peers, warm and on one thread, and say which targets hold."""

from __future__ import annotations

import argparse
import importlib
import os
from pathlib import Path

# Each is a module here with a function run() that yields ratios.
PARTS = (
    "line",
    "grids",
    "hard",
    "contracts",
    "jumps",
    "systems",
    "greeks",
    "sweeps",
    "tables",
    "lattice",
    "sampling",
    "bounds",
    "nested",
    "netting",
    "many",
    "growth",
    "cluster",
    "gpu",
    "first_run",
    # Last, because once ORE is imported, QuantLib returns objects of the classes that ORE wraps.
    "ore",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.benchmarks", description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="one part only (default: all)")
    arguments = parser.parse_args()
    # Before NumPy is imported, which reads these once.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", FDBSDE_THREADS="1")
    from ..report import Report

    cells = []
    for part in [arguments.part] if arguments.part else PARTS:
        try:
            module = importlib.import_module(f"{__package__}.{part}")
        except ModuleNotFoundError as error:
            parser.exit(2, f'{error.name} is missing; install the peers with: pip install -e ".[bench]"\n')
        for ratio in module.run():
            cells.append(ratio.cells())
            print(" | ".join(cells[-1]), flush=True)
    header = ["comparison", "times", "ratio", "target", "verdict"]
    Report(Path(__file__).parents[1] / "output", quick=False).plain_table("benchmarks", "Benchmarks", header, cells)


if __name__ == "__main__":
    main()

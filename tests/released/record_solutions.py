"""Save a solution of each family, with what it gave. Run this once for a new format, and keep the old files."""

import json
from pathlib import Path

import numpy as np

import fdbsde
from fdbsde.solving.archive import FORMAT

FOLDER = Path(__file__).parent / "solutions"
RUNS = [
    ("american-put", "fd", {"tol": 1e-4, "sensitivities": ["model.volatility"]}),
    ("max-call-2", "fd", {"tol": 1e-2}),
    ("funding-spread", "lattice", {"tol": 1e-3}),
    ("margin-butterfly", "regression", {"steps": 8, "paths": 16384, "seed": 1}),
    ("basket-barrier", "regression", {"steps": 8, "paths": 4096, "seed": 1}),
    ("funding-spread", "stratified", {"steps": 4, "paths": 16384, "seed": 1}),
    ("margin-call", "bounds", {"steps": 4, "paths": 256, "seed": 1}),
]


def observed(solution):
    """The fields, and the value and the hedge at two points."""
    found = {"fields": solution.to_dict()}
    if solution.surface is not None:
        equation = solution.problem.equation
        x = equation.dynamics.start * np.array([[0.97], [1.02]])
        point = solution.at(equation.maturity * np.array([0, 0.5]), x if equation.dimension > 1 else x[:, 0])
        found |= {"u": point.u.tolist(), "delta": point.delta.tolist()}
    return found


if __name__ == "__main__":
    for name, method, keys in RUNS:
        solution = fdbsde.solve(fdbsde.load(name), method, **keys)
        path = FOLDER / f"format{FORMAT}-{name}-{method}.npz"
        solution.save(path)
        path.with_suffix(".json").write_text(json.dumps(observed(solution)) + "\n", encoding="utf-8")

"""Record what a release offers. Run it with that release first on the path: `python record.py > VERSION.json`."""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
from pathlib import Path

import fdbsde
from fdbsde.cli import main

COMMANDS = ("solve", "compare", "sweep", "risk", "examples")
RUNS = [
    ("american-put", "fd", {"tol": 1e-4}),
    ("margin-call", "fd", {"scheme": "one-sided", "steps": 50, "points": 101}),
    ("margin-call-exogenous", "fd", {}),
    ("bermudan-max-call-2", "fd", {"tol": 0.05}),
    ("funding-spread", "lattice", {"tol": 1e-3}),
    ("coherent-straddle-3", "lattice", {"steps": 8, "estimate_error": False}),
    ("funding-spread", "regression", {"steps": 8, "paths": 16384}),
    ("hjb-100", "regression", {"tol": 0.02}),
    ("funding-spread", "stratified", {"steps": 4, "paths": 16384}),
    ("margin-call-exogenous", "linearised", {"tol": 0.02}),
    ("funding-spread", "bounds", {"steps": 10, "paths": 200, "inner": 50}),
    ("funding-spread", "nested", {"steps": 4, "paths": 128}),
]


def arguments(function):
    """Each argument's name, kind and default, in order."""
    found = []
    for each in inspect.signature(function).parameters.values():
        found.append([each.name, each.kind.name, None if each.default is each.empty else repr(each.default)])
    return found


def offered(thing):
    if not inspect.isclass(thing):
        return {"arguments": arguments(thing)}
    if issubclass(thing, Exception):
        return {"bases": [base.__name__ for base in thing.__mro__]}
    members = {name for name in dir(thing) if not name.startswith("_")}
    members |= {field.name for field in dataclasses.fields(thing)}
    return {"arguments": arguments(thing), "members": sorted(members)}


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(words)
    return text.getvalue()


def flags(command):
    return sorted(set(re.findall(r"^  (--[a-z]+)", printed(command, "--help"), re.MULTILINE)))


if __name__ == "__main__":
    examples = sorted((Path(fdbsde.__file__).parent / "examples").glob("*.toml"))
    record = {
        "names": {name: offered(getattr(fdbsde, name)) for name in fdbsde.__all__},
        "flags": {command: flags(command) for command in COMMANDS},
        "examples": {path.stem: path.read_text(encoding="utf-8") for path in examples},
        "runs": [[name, fdbsde.solve(fdbsde.load(name), how, seed=1, **keys).to_dict()] for name, how, keys in RUNS],
    }
    lines = (f'"{part}": {json.dumps(content)}' for part, content in record.items())
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")

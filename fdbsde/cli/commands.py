"""What each command does. Each returns its exit status."""

from __future__ import annotations

import argparse
import json
import os
import sys
import tomllib

from ..errors import InputError, SolverError, require_choice
from ..problem.files import examples, load
from ..runtime.cache import cache_folder
from ..solving.dispatch import solve
from ..solving.solution import Solution
from ..studies.comparing import Comparison, compare
from ..studies.exposure import Risk, risk
from ..studies.sweeping import Sweep, parse_range, sweep
from .arguments import PLOT_FORMATS, assignments, check_output, check_table, method_options
from .statuses import DISAGREEMENT, NOT_SOLVED
from .warming import warm


def _deliver(table: Sweep, arguments: argparse.Namespace) -> None:
    if arguments.output:
        table.to_csv(arguments.output)
    else:
        print(table.to_csv(), end="", flush=True)
    if arguments.plot:
        table.plot(arguments.plot)


def _print(solution: Solution | Comparison | Risk, as_json: bool) -> None:
    print(json.dumps(solution.to_dict(), allow_nan=False) if as_json else solution, flush=True)


def _solve(arguments: argparse.Namespace) -> int:
    check_output("--plot", arguments.plot, PLOT_FORMATS)
    problem = load(arguments.file, **assignments("--set", arguments.set))
    keys = {"tol": arguments.tol, "seed": arguments.seed, "sensitivities": arguments.sensitivity}
    try:
        solution = solve(problem, arguments.method, **keys, **method_options(arguments))
    except SolverError as error:
        if error.solution is not None:
            _print(error.solution, arguments.json)
        raise
    _print(solution, arguments.json)
    if arguments.plot:
        solution.plot(arguments.plot)
    return 0


def _compare(arguments: argparse.Namespace) -> int:
    check_output("--plot", arguments.plot, PLOT_FORMATS)
    problem = load(arguments.file, **assignments("--set", arguments.set))
    comparison = compare(problem, tol=arguments.tol, seed=arguments.seed)
    _print(comparison, arguments.json)
    if arguments.plot:
        comparison.plot(arguments.plot)
    return DISAGREEMENT if comparison.disagreements else NOT_SOLVED if comparison.failures else 0


def _sweep(arguments: argparse.Namespace) -> int:
    check_output("--plot", arguments.plot, PLOT_FORMATS)
    check_table(arguments)
    ranges = dict(parse_range(text) for text in arguments.ranges)
    if len(ranges) < len(arguments.ranges):
        raise InputError("a parameter is swept twice; give each one range")
    if arguments.plot and len(ranges) > 2:
        raise InputError(f"--plot draws one or two parameters, not {len(ranges)}; drop it, or fix some with --set")
    problem = load(arguments.file, **assignments("--set", arguments.set))
    regular = arguments.output and (os.path.isfile(arguments.output) or not os.path.exists(arguments.output))
    journal = f"{arguments.output}.partial" if regular else None
    keys = {"journal": journal, "tol": arguments.tol, "seed": arguments.seed, "sensitivities": arguments.sensitivity}
    table = sweep(problem, ranges, arguments.method, **keys, **method_options(arguments))
    _deliver(table, arguments)
    if journal:
        os.remove(journal)
    if failed := [row for row in table.rows if row.failure]:
        raise SolverError(f"{len(failed)} of {len(table.rows)} points failed, the first with: {failed[0].failure}")
    return 0


def _risk(arguments: argparse.Namespace) -> int:
    check_output("--plot", arguments.plot, PLOT_FORMATS)
    check_table(arguments)
    problem = load(arguments.file, **assignments("--set", arguments.set))
    keys = {name: getattr(arguments, name) for name in ("level", "period", "dates", "functional", "seed")}
    if twice := sorted(keys.keys() & (options := method_options(arguments))):
        raise InputError(f"{twice[0]} is not an option of a method; use --{twice[0]}")
    found = risk(problem, **keys, **options)
    if arguments.output:
        found.to_csv(arguments.output)
    if arguments.json or arguments.text:
        _print(found, arguments.json)
    else:
        print("" if arguments.output else found.to_csv(), end="", flush=True)
        for note in found.notes:
            print(f"fdbsde: {note}", file=sys.stderr)
    if arguments.plot:
        found.plot(arguments.plot)
    return 0


def _warm(arguments: argparse.Namespace) -> int:
    jobs = warm(arguments.files)
    print(f"Compiling into {cache_folder()}. This happens once, and can take a few minutes.", flush=True)
    for job in jobs:
        print(f"{job.method}: {', '.join(job.files)}", flush=True)
    return 0


def _examples(arguments: argparse.Namespace) -> int:
    texts = {name: path.read_text(encoding="utf-8") for name, path in examples().items()}
    if arguments.name is None:
        for name, text in texts.items():
            print(f"{name:<32}{tomllib.loads(text)['title']}")
    else:
        name = arguments.name.removesuffix(".toml")
        require_choice("example", name, texts)
        print(texts[name], end="")
    return 0


COMMANDS = {"solve": _solve, "compare": _compare, "sweep": _sweep, "risk": _risk, "warm": _warm, "examples": _examples}

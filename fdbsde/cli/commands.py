"""What each command does. Each returns its exit status."""

from __future__ import annotations

import argparse
import functools
import json
import os
import tomllib
from collections.abc import Callable
from typing import Any

from ..errors import InputError, SolverError, require_choice
from ..output.files import is_stream, is_writable
from ..problem.component import MAIN
from ..problem.files import examples, load
from ..problem.portfolio_files import load_portfolio
from ..problem.schedule import ignoring_late_dates
from ..problem.statement import Problem
from ..runtime.cache import cache_folder
from ..solving.dispatch import solve
from ..solving.solution import Solution
from ..studies.comparing import Comparison, compare
from ..studies.exposure import Risk, risk
from ..studies.implying import implied
from ..studies.listing import Listing
from ..studies.netting.result import Xva
from ..studies.netting.study import xva
from ..studies.sweeping import Sweep, parse_range, sweep
from ..studies.tables import solve_many
from .arguments import assignments, check_outputs, method_options
from .printing import ignoring_broken_pipe, say, show
from .statuses import DISAGREEMENT, NOT_SOLVED
from .warming import warm


def _print(result: Solution | Comparison | Risk | Listing | Xva, as_json: bool) -> None:
    show(json.dumps(result.to_dict(), allow_nan=False) if as_json else result)


def _write(writer: Callable[[str], object], path: str | None) -> None:
    """Call `writer(path)` if the user gave a path."""
    if path:
        with ignoring_broken_pipe():
            writer(path)


def _write_table(table: Sweep | Risk, path: str | None) -> None:
    if path:
        _write(table.to_csv, path)
    else:
        show(table.to_csv(), end="")


def _journal(output: str | None) -> str | None:
    """The file for a table's finished rows: beside its output, or None if that is a stream or cannot be written."""
    if not output or is_stream(output):
        return None
    journal = f"{output}.partial"
    return journal if is_writable(journal) else None


def _discard(journal: str | None) -> None:
    if journal and os.path.exists(journal):
        os.remove(journal)


def _on_table(arguments: argparse.Namespace, study: Callable[..., Listing]) -> int:
    """Run `study(problem, **keys)` on the rows of `--table`, and report its result."""
    check_outputs(arguments)
    fixed = assignments("--set", arguments.set)
    with ignoring_late_dates():
        problem = load(arguments.file, **fixed)
    journal = _journal(arguments.output)
    keys = {name: getattr(arguments, name) for name in ("table", "method", "tol", "seed", "keep")}
    found = study(problem, **keys, journal=journal, **method_options(arguments))
    for name in fixed.keys() & found.columns.keys():
        say(f"warning: --set {name} has no effect, since the table has that column")
    _write(found.to_csv, arguments.output)
    if arguments.json:
        _print(found, as_json=True)
    elif not arguments.output:
        show(found.as_text(len(found)))
    _discard(journal)
    if found.failures:
        raise SolverError(found.describe_failures())
    return 0


def _implied(arguments: argparse.Namespace) -> int:
    try:
        prices = float(arguments.price)
    except ValueError:
        prices = arguments.price
        if arguments.table is None:
            raise InputError("implied needs a price; give --price a number, or --table a file that has them") from None
    return _on_table(arguments, functools.partial(implied, name=arguments.name, prices=prices))


def _part_to_draw(arguments: argparse.Namespace, problem: Problem) -> dict[str, Any]:
    """The keys of `Solution.plot`. Unknown names are refused before the work is done, not after."""
    name, modes = arguments.plot_equation or MAIN, assignments("--plot-mode", arguments.plot_mode)
    if system := problem.equation.system:
        system.output(name)
        system.modes.number_of(modes)
    elif modes or name != MAIN:
        raise InputError("the problem has no [modes] and no [equations]; drop --plot-mode and --plot-equation")
    return {"equation": name, "modes": modes}


def _solve(arguments: argparse.Namespace) -> int:
    has_table = arguments.table is not None
    for flag in ("plot", "save") if has_table else ("output", "keep"):
        if getattr(arguments, flag):
            raise InputError(f"--{flag} {'does not go with' if has_table else 'needs'} --table; drop it")
    if (arguments.plot_equation or arguments.plot_mode) and arguments.plot is None:
        raise InputError(f"--plot-{'mode' if arguments.plot_mode else 'equation'} needs --plot; add it")
    if has_table:
        return _on_table(arguments, functools.partial(solve_many, sensitivities=arguments.sensitivity))
    check_outputs(arguments)
    problem = load(arguments.file, **assignments("--set", arguments.set))
    drawn = _part_to_draw(arguments, problem)
    keys = {"tol": arguments.tol, "seed": arguments.seed, "sensitivities": arguments.sensitivity}
    try:
        solution = solve(problem, arguments.method, **keys, **method_options(arguments))
    except SolverError as error:
        if error.solution is not None:
            _print(error.solution, arguments.json)
            _write(error.solution.save, arguments.save)
        raise
    _print(solution, arguments.json)
    _write(solution.save, arguments.save)
    _write(functools.partial(solution.plot, **drawn), arguments.plot)
    return 0


def _compare(arguments: argparse.Namespace) -> int:
    check_outputs(arguments)
    problem = load(arguments.file, **assignments("--set", arguments.set))
    comparison = compare(problem, tol=arguments.tol, seed=arguments.seed)
    _print(comparison, arguments.json)
    _write(comparison.plot, arguments.plot)
    return DISAGREEMENT if comparison.disagreements else NOT_SOLVED if comparison.failures else 0


def _sweep(arguments: argparse.Namespace) -> int:
    check_outputs(arguments)
    ranges = dict(parse_range(text) for text in arguments.ranges)
    if len(ranges) < len(arguments.ranges):
        raise InputError("a parameter is swept twice; give each one range")
    if arguments.plot and len(ranges) > 2:
        raise InputError(f"--plot draws one or two parameters, not {len(ranges)}; drop it, or fix some with --set")
    problem = load(arguments.file, **assignments("--set", arguments.set))
    journal = _journal(arguments.output)
    keys = {"journal": journal, "tol": arguments.tol, "seed": arguments.seed, "sensitivities": arguments.sensitivity}
    table = sweep(problem, ranges, arguments.method, **keys, **method_options(arguments))
    _write_table(table, arguments.output)
    _write(table.plot, arguments.plot)
    _discard(journal)
    if failed := [row for row in table.rows if row.failure]:
        raise SolverError(f"{len(failed)} of {len(table.rows)} points failed, the first with: {failed[0].failure}")
    return 0


def _risk(arguments: argparse.Namespace) -> int:
    check_outputs(arguments)
    problem = load(arguments.file, **assignments("--set", arguments.set))
    keys = {name: getattr(arguments, name) for name in ("level", "period", "dates", "functional", "seed", "method")}
    if twice := sorted(keys.keys() & (options := method_options(arguments))):
        raise InputError(f"{twice[0]} is not an option of a method; use --{twice[0]}")
    found = risk(problem, **keys, **options)
    printed = arguments.json or arguments.text
    if arguments.output or not printed:
        _write_table(found, arguments.output)
    if printed:
        _print(found, arguments.json)
    else:
        for note in found.notes:
            say(note)
    _write(found.plot, arguments.plot)
    return 0


def _xva(arguments: argparse.Namespace) -> int:
    portfolio = load_portfolio(arguments.file, **assignments("--set", arguments.set))
    check_outputs(arguments, [each.table for each in portfolio.trades.values() if isinstance(each.table, str)])
    keys = {name: getattr(arguments, name) for name in ("accuracy", "seed", "new", "paths", "scheduler")}
    allocate = arguments.allocate or arguments.trades is not None
    found = xva(portfolio, allocate=allocate, sensitivities=arguments.sensitivity, **keys)
    _print(found, arguments.json)
    _write(found.to_csv, arguments.output)
    _write(functools.partial(found.to_csv, by="trade"), arguments.trades)
    _write(found.plot, arguments.plot)
    return 0


def _warm(arguments: argparse.Namespace) -> int:
    jobs = warm(arguments.files)
    show(f"Compiling into {cache_folder()}. This happens once, and can take a few minutes.")
    for job in jobs:
        show(f"{job.method}: {', '.join(job.files)}")
    return 0


def _examples(arguments: argparse.Namespace) -> int:
    texts = {name: path.read_text(encoding="utf-8") for name, path in (examples() | examples("portfolios")).items()}
    if arguments.name is None:
        for name, text in texts.items():
            show(f"{name:<32}{tomllib.loads(text)['title']}")
    else:
        name = arguments.name.removesuffix(".toml")
        require_choice("example", name, texts)
        show(texts[name], end="")
    return 0


COMMANDS = {
    "solve": _solve,
    "implied": _implied,
    "compare": _compare,
    "sweep": _sweep,
    "risk": _risk,
    "xva": _xva,
    "warm": _warm,
    "examples": _examples,
}

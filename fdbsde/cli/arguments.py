"""The command line: its flags, its help, and the checks of what is typed."""

from __future__ import annotations

import argparse
import contextlib
import os
import tomllib
from collections.abc import Sequence
from typing import Any, NoReturn

from ..errors import InputError, shown
from ..output.files import is_stream, is_writable
from ..solving.method import METHODS
from ..version import __version__

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_COMPARE = "Run every method that can take the problem. Exits 1 if two disagree beyond their errors."
_SWEEP = "Solve at every combination of the values, on all cores. A failed point is reported in its row, and exits 3."
_IMPLIED = "Find the value of a parameter that gives a price. A failed row is reported, and exits 3."
_RISK = "Expected exposure, value at risk and initial margin on scenarios of the model, by the method nested."
_XVA = "Give the exposure of a portfolio through time, and its adjustments for credit and funding, with errors."
_WARM = "Fill the cache of compiled code, on all cores, so that no later run waits for the compiler."
_EPILOG = """\
examples:
  fdbsde solve margin-butterfly --tol 1e-6 --plot butterfly.png
  fdbsde solve margin-call --set K=21 --json
  fdbsde solve american-put --sensitivity model.volatility
  fdbsde solve margin-call --table rows.csv --keep trade --output prices.csv
  fdbsde implied margin-call K --price 2.5
  fdbsde compare funding-spread --plot methods.png
  fdbsde sweep margin-call K=17:23:1 --output calls.csv --plot calls.png
  fdbsde risk margin-basket-5 --period 0.02 --output margin.csv --plot margin.png
  fdbsde xva swap-book --new swaption --trades shares.csv --plot exposure.png
  fdbsde examples american-put > put.toml
  fdbsde solve put.toml --method fd --option points=401 --option steps=100

exit status:
  0 solved   1 methods disagree   2 bad input
  3 tol not reached or the solver failed (the best result is still printed)
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def _count_or_dates(text: str) -> int | list[float | str]:
    """Parse a count, or a list with commas. An entry that is not a number stays text, for the problem to read."""
    with contextlib.suppress(ValueError):
        return int(text)
    entries: list[float | str] = []
    for entry in text.strip().removeprefix("[").removesuffix("]").removesuffix(",").split(","):
        if not entry.strip():
            raise argparse.ArgumentTypeError(f"{shown(text)} has an empty entry")
        try:
            entries.append(float(entry))
        except ValueError:
            entries.append(entry.strip())
    return entries


def command_parser() -> argparse.ArgumentParser:
    layout: dict[str, Any] = {"epilog": _EPILOG, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = _Parser(prog="fdbsde", description="Solve nonlinear and reflected backward SDEs, with an error.", **layout)
    parser.add_argument("--version", action="version", version=f"fdbsde {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    solving = commands.add_parser("solve", help="solve a problem file", description="Solve a problem file.", **layout)
    _add_problem_arguments(solving)
    _add_method_arguments(solving)
    solving.add_argument("--json", action="store_true", help="write the solution as one JSON object")
    solving.add_argument("--plot", metavar="OUT", help="draw the value and the hedge to a .png, .pdf or .svg file")
    solving.add_argument("--plot-equation", metavar="NAME", help="draw this equation of a system (default: main)")
    solving.add_argument(
        "--plot-mode", action="append", default=[], metavar="NAME=VALUE", help="draw this mode (default: the start)"
    )
    solving.add_argument("--save", metavar="NPZ", help="save the solution, for fdbsde.load_solution")
    _add_table_arguments(solving, "solve for each row of this file, whose columns are parameters")
    solving.set_defaults(command="solve")

    implying = commands.add_parser("implied", help="find a parameter from prices", description=_IMPLIED)
    _add_problem_arguments(implying)
    implying.add_argument("name", metavar="NAME", help="the parameter to find")
    implying.add_argument(
        "--price",
        default="price",
        metavar="P",
        help="a number, or the column of --table that has them (default: price)",
    )
    _add_method_arguments(implying, sensitivities=False)
    implying.add_argument("--json", action="store_true", help="write the result as one JSON object")
    _add_table_arguments(implying, "a row for each price, with parameters as further columns")
    implying.set_defaults(command="implied")

    comparing = commands.add_parser("compare", help="run every method that can take a problem", description=_COMPARE)
    _add_problem_arguments(comparing)
    comparing.add_argument("--json", action="store_true", help="write the comparison as one JSON object")
    comparing.add_argument("--plot", metavar="OUT", help="draw the values, errors and times to a file")
    comparing.set_defaults(command="compare")

    sweeping = commands.add_parser("sweep", help="solve on a grid of parameter values", description=_SWEEP)
    _add_problem_arguments(sweeping)
    sweeping.add_argument("ranges", nargs="+", metavar="NAME=VALUES", help="START:STOP:STEP with both ends, or A,B,C")
    _add_method_arguments(sweeping)
    sweeping.add_argument("--output", metavar="CSV", help="where the table goes (default: standard output)")
    sweeping.add_argument("--plot", metavar="OUT", help="draw a curve for one parameter, or a surface for two")
    sweeping.set_defaults(command="sweep")

    risks = commands.add_parser("risk", help="exposure and initial margin through time", description=_RISK)
    _add_problem_arguments(risks, tol=False)
    risks.add_argument("--level", type=float, default=0.99, metavar="P", help="of VaR and margin (default: 0.99)")
    risks.add_argument(
        "--period",
        type=float,
        metavar="T",
        help="the margin period of risk (default: 0.04, or a tenth of the maturity if less)",
    )
    risks.add_argument(
        "--dates",
        type=_count_or_dates,
        default=16,
        metavar="N|LIST",
        help="how many, equally spaced from 0 (default: 16); or times or calendar dates, as in 0.25,0.5,1. "
        "For the one time 2, write 2.0",
    )
    risks.add_argument("--functional", metavar="FORMULA", help="a cost of t, x, y and z, to integrate until maturity")
    risks.add_argument(
        "--method", default="nested", metavar="M", help="nested (the default), or auto, which revalues where it can"
    )
    _add_option_argument(risks)
    risks.add_argument("--output", metavar="CSV", help="where the table goes (default: standard output)")
    printed = risks.add_mutually_exclusive_group()
    printed.add_argument("--text", action="store_true", help="print the means with their errors, in place of the CSV")
    printed.add_argument("--json", action="store_true", help="print the table as one JSON object, in place of the CSV")
    risks.add_argument("--plot", metavar="OUT", help="draw the profiles and the margin's distribution to a file")
    risks.set_defaults(command="risk")

    netting = commands.add_parser("xva", help="exposure and adjustments of a netting set", description=_XVA)
    _add_problem_arguments(netting, tol=False, file="a TOML portfolio file, or the name of a bundled one")
    netting.add_argument(
        "--accuracy", type=float, metavar="SHARE", help="the error wanted, as a share of each peak (default: 0.01)"
    )
    netting.add_argument("--allocate", action="store_true", help="give each trade its share of the results")
    netting.add_argument(
        "--new", action="append", default=[], metavar="NAME", help="give the change that this entry of [trades] makes"
    )
    netting.add_argument(
        "--sensitivity",
        action="append",
        default=[],
        metavar="NAME",
        help="differentiate in a parameter, a curve, or a key such as model.volatility",
    )
    netting.add_argument("--paths", type=int, metavar="N", help="take this many paths, and refine nothing")
    netting.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    netting.add_argument("--json", action="store_true", help="write the result as one JSON object")
    netting.add_argument("--output", metavar="CSV", help="write the profiles by date to this file")
    netting.add_argument("--trades", metavar="CSV", help="write each trade's value and shares to this file")
    netting.add_argument("--plot", metavar="OUT", help="draw the profiles to a file")
    netting.set_defaults(command="xva")

    warming = commands.add_parser("warm", help="compile now, as when building an image", description=_WARM)
    warming.add_argument("files", nargs="*", metavar="FILE", help="compile only what these problems need")
    warming.set_defaults(command="warm")

    listing = commands.add_parser("examples", help="list the bundled problems and portfolios, or print one")
    listing.add_argument("name", nargs="?", metavar="NAME", help="the example to print")
    listing.set_defaults(command="examples")
    return parser


def _add_problem_arguments(
    parser: argparse.ArgumentParser,
    tol: bool = True,
    file: str = "a TOML problem file, or the name of a bundled example",
) -> None:
    parser.add_argument("file", metavar="FILE", help=file)
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="override a parameter")
    if tol:
        parser.add_argument("--tol", type=float, metavar="E", help="the absolute error wanted on the value")
    parser.add_argument("--seed", type=int, metavar="N", help="the seed, for methods that sample")


def _add_table_arguments(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument("--table", metavar="CSV", help=meaning)
    parser.add_argument(
        "--keep", action="append", default=[], metavar="COLUMN", help="a column that only labels the rows, to repeat"
    )
    parser.add_argument("--output", metavar="CSV", help="write the table with its results to this file")


def _add_method_arguments(parser: argparse.ArgumentParser, sensitivities: bool = True) -> None:
    parser.add_argument("--method", default="auto", metavar="M", help=f"auto (the default), {', '.join(METHODS)}")
    if sensitivities:
        parser.add_argument(
            "--sensitivity",
            action="append",
            default=[],
            metavar="NAME",
            help="also differentiate the value in a parameter, a curve, or a key such as model.volatility",
        )
    _add_option_argument(parser)


def _add_option_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set an option of the method, as in steps=100",
    )


def assignments(flag: str, texts: Sequence[str]) -> dict[str, Any]:
    """Parse the NAME=VALUE pairs of a flag. A value is a number, true, false or a list as in TOML, or else text."""
    values = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"{flag} {shown(text)} must have the form NAME=VALUE")
        try:
            values[name] = tomllib.loads(f"value = {value.lower() if value in ('True', 'False') else value}")["value"]
        except (ValueError, RecursionError):
            values[name] = value
    return values


def method_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The values of `--option`. A name that has a flag of its own, or is no option, is refused."""
    options = assignments("--option", arguments.option)
    for name in (
        "tol",
        "seed",
        "method",
        "problem",
        "ranges",
        "journal",
        "sensitivities",
        "table",
        "keep",
        "name",
        "prices",
    ):
        if name in options:
            advice = f"use --{name}" if name in ("tol", "seed", "method") else "drop it"
            advice = "use --sensitivity" if name == "sensitivities" else advice
            raise InputError(f"{name} is not an option of a method; {advice}")
    return options


def check_outputs(arguments: argparse.Namespace, tables: Sequence[str] = ()) -> None:
    """Refuse the paths of `--output`, `--plot` and `--save` before the work is done, not after."""
    if (plot := getattr(arguments, "plot", None)) is not None and not plot.lower().endswith(_PLOT_FORMATS):
        raise InputError(f"--plot {shown(plot)} must end in one of {' '.join(_PLOT_FORMATS)}")
    taken = {os.path.realpath(arguments.file): "the problem file"}
    taken |= {os.path.realpath(each): "a table of trades" for each in tables}
    if table := getattr(arguments, "table", None):
        taken[os.path.realpath(table)] = "the file of --table"
    for flag in ("--output", "--trades", "--plot", "--save"):
        if not (path := getattr(arguments, flag[2:], None)):
            continue
        _check_writable(flag, path)
        target = os.path.realpath(path)
        if target in taken and not is_stream(path):
            raise InputError(f"{flag} {shown(path)} is {taken[target]}; name another")
        taken[target] = f"the file of {flag}"


def _check_writable(flag: str, path: str) -> None:
    has_folder = is_stream(path) or os.path.isdir(os.path.dirname(os.path.realpath(path)))
    if os.path.isdir(path) or not os.path.basename(path) or not has_folder:
        raise InputError(f"{flag} {shown(path)} must name a file in a folder that exists")
    if not is_writable(path):
        raise InputError(f"{flag} {shown(path)} cannot be written; change its permissions, or name another file")

"""Portfolio files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ..errors import InputError, UnsupportedError
from .curves import Curve
from .decoding import read_tables
from .files import equation_from_table, from_table, of_kind, require_format, require_tables
from .models import MODELS
from .portfolio import Collateral, Credit, Exposure, FundingSpreads, InitialMargin, Portfolio, Trade
from .statement import overridden

_TERMS = {
    "exposure": Exposure,
    "collateral": Collateral,
    "initial_margin": InitialMargin,
    "credit": Credit,
    "funding": FundingSpreads,
}


def load_portfolio(path: str | os.PathLike[str], /, **parameters: Any) -> Portfolio:
    """Read a portfolio file, with `parameters` in place of its own values. A trade's table lies beside the file."""
    if not os.path.exists(path) or os.path.isdir(path):
        raise InputError(f"there is no file {os.fspath(path)!r}; check the path")
    document = read_tables(Path(path))
    require_format(document)
    require_tables(document, "parameters", "model", "curves", "trades", "equations", *_TERMS)
    if "trades" not in document and "terminal" in document:
        raise InputError(f"{path} is a problem, not a portfolio; put its terms under [trades.NAME], or use solve")
    if "jumps" in document:
        raise UnsupportedError("a portfolio does not take [jumps]; for one contract, use risk")
    if document.get("collateral", {}).pop("minimum_transfer", 0) != 0:
        raise UnsupportedError("a portfolio does not take collateral.minimum_transfer; add it to the threshold")
    if "model" in document:
        document["model"] = of_kind("model", document["model"], MODELS)
    for key in _TERMS.keys() & document.keys():
        document[key] = from_table(f"[{key}]", _TERMS[key], document[key])
    curves = document.get("curves", {})
    document["curves"] = {name: from_table(f"[curves.{name}]", Curve, each) for name, each in curves.items()}
    for key in document.keys() & {"trades", "equations"}:
        for name, table in document[key].items():
            if isinstance(table, dict) and isinstance(table.get("table"), str):
                table["table"] = os.fspath(Path(path).absolute().parent / table["table"])
            document[key][name] = equation_from_table(f"{key}.{name}", Trade, table)
    document["parameters"] = overridden(document.get("parameters", {}), parameters)
    return Portfolio.from_keys("the portfolio", document)

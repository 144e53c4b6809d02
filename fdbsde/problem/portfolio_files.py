"""Portfolio files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ..errors import InputError
from .curves import Curve
from .decoding import read_tables
from .files import equation_from_table, examples, from_table, of_kind, require_format, require_tables
from .jumps import JUMPS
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
    """Read a portfolio file or a bundled one, with `parameters` in place of its own. Its tables lie beside it."""
    if not os.path.exists(path) or os.path.isdir(path):
        if (name := os.fspath(path)) not in (bundled := examples("portfolios")):
            raise InputError(f"there is no file {name!r}; check the path, or try the example {', '.join(bundled)}")
        path = bundled[name]
    document = read_tables(Path(path))
    require_format(document)
    require_tables(document, "parameters", "model", "jumps", "curves", "trades", "equations", *_TERMS)
    if "trades" not in document and "terminal" in document:
        raise InputError(f"{path} is a problem, not a portfolio; put its terms under [trades.NAME], or use solve")
    if "model" in document:
        document["model"] = of_kind("model", document["model"], MODELS)
    if "jumps" in document:
        document["jumps"] = of_kind("jumps", document["jumps"], JUMPS)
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

"""The order of each splitting scheme in time, and of the mesh in space, on manufactured solutions."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

import fdbsde

from .manufactured import errors, manufactured
from .report import Report
from .verdicts import Row

SCHEMES = ("modified-craig-sneyd", "hundsdorfer-verwer", "douglas")


def run(report: Report) -> None:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    panels = dict(zip(("time", "space"), figure.subplots(1, 2), strict=True))
    rows = []
    for d in [2] if report.quick else [2, 3]:
        studies = [("time", scheme, "sde") for scheme in SCHEMES] + [
            ("space", None, kind) for kind in ("sde", "brownian")
        ]
        for refined, scheme, kind in studies:
            counts, found = errors(manufactured(d, kind), refined, scheme)
            order, label = float(np.log2(found[-2] / found[-1])), f"d = {d}, {scheme or kind}"
            declared = fdbsde.FiniteDifferences(scheme=scheme).order
            rows.append(Row.between(f"{label}, {refined}", order, declared - 0.2, declared + 0.2))
            panels[refined].loglog(counts, found, "o-" if d == 2 else "s--", label=f"{label}: {order:.2f}")
    for (refined, axes), unit in zip(panels.items(), ("steps", "cells along each axis"), strict=True):
        axes.set(xlabel=unit, ylabel="error", title=f"order in {refined}")
        axes.legend(fontsize=8)
    report.table("convergence", "Measured against declared orders, with correlation and a nonlinear driver", rows)
    report.figure("convergence", figure)

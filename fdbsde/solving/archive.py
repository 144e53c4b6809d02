"""The file of a saved solution: a NumPy `.npz` archive of plain arrays, with the rest as JSON in the array `header`."""

from __future__ import annotations

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..formulas.tree import evaluate
from ..output.files import Name, write_whole
from ..problem.breaks import likely_points
from ..problem.statement import Problem
from ..version import __version__
from .encoding import Encoder

KIND, FORMAT = "fdbsde solution", 1
# What zipfile, NumPy and json raise for bytes that are not what they should be.
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError)


class Archive(NamedTuple):
    """The contents of a file. The entries of the `header` are still encoded, and refer to the `arrays` by name."""

    header: dict[str, Any]
    arrays: dict[str, NDArray[Any]]


def fingerprint(problem: Problem) -> tuple[float, ...]:
    """The terminal function, the driver and the conditions at a few points, which tell Python functions apart."""
    equation, found = problem.equation, []
    for x, y, hedge in likely_points(equation.dynamics, equation.maturity):
        hedges = np.full((len(x), 1), hedge)
        point: dict[str, Any] = {"t": equation.maturity / 2, "x": x[:, None], "y": y, "z": hedges, "grad": hedges}
        for component in equation.components:
            formulas = component.terminal, component.driver, *(each.update for each in component.schedule.conditions)
            found += [evaluate(formula, **point, readings=1.0).item() for formula in formulas]
        if system := equation.system:
            point |= {"modes": system.modes.values[:, [system.modes.start]], "choice": 1.0, "readings": 1.0}
            actions = (action for each in system.components for action in each.actions)
            formulas = (
                *(each.driver for each in system.regimes[0].drivers),
                *(each.condition.update for each in actions),
            )
            found += [evaluate(formula, **point).item() for formula in formulas]
    return tuple(found)


def write_archive(path: Name, problem: Problem, fields: Mapping[str, Any], surface: Mapping[str, Any] | None) -> None:
    """Write a solution's problem, its other `fields`, and the arrays of its `surface` if it has one."""
    encoder = Encoder()
    header = {"kind": KIND, "format": FORMAT, "version": __version__, "title": problem.title}
    header["problem"] = encoder.encode(problem)
    if encoder.unsaved:
        header["unsaved"] = encoder.encode({"names": tuple(encoder.unsaved), "fingerprint": fingerprint(problem)})
    header |= {"fields": encoder.encode(fields), "surface": encoder.encode(surface)}
    text = json.dumps(header, allow_nan=False).encode()
    buffer = io.BytesIO()
    np.savez_compressed(buffer, header=np.frombuffer(text, dtype=np.uint8), **encoder.arrays)  # type: ignore[arg-type]
    write_whole(path, buffer.getvalue())


def damaged(path: Name, cause: object) -> InputError:
    return InputError(f"{os.fspath(path)!r} is damaged, or is not a saved solution ({cause}); solve and save again")


def read_archive(path: Name) -> Archive:
    """Read a whole file, and check its checksums and its format."""
    try:
        with open(path, "rb") as file:
            contents = file.read()
    except OSError as error:
        raise InputError(f"{os.fspath(path)!r} cannot be read: {error.strerror}; check the path") from None
    try:
        with zipfile.ZipFile(io.BytesIO(contents)) as archive:
            members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        arrays = {
            name: np.lib.format.read_array(io.BytesIO(data), allow_pickle=False) for name, data in members.items()
        }
        header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else None
    except _UNREADABLE as error:
        raise damaged(path, error) from None
    if not isinstance(header, dict) or header.get("kind") != KIND or not isinstance(header.get("format"), int):
        raise damaged(path, "it has no header of a solution")
    if header["format"] > FORMAT:
        raise InputError(
            f"{os.fspath(path)!r} has format {header['format']}, from fdbsde {header.get('version')}, but this is "
            f"fdbsde {__version__}, which reads format {FORMAT}; upgrade fdbsde"
        )
    return Archive(header, arrays)

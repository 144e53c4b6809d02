"""The one kind of answer that every method gives."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, UnsupportedError
from ..formulas.tree import Array
from ..output import text
from ..problem.component import MAIN
from ..problem.statement import Problem
from ..runtime.pickling import Portable
from .status import Status
from .stored import Rebuild, StoredSurface, SurfaceRecipe
from .surface import ExerciseBoundary, Grid, Nodes, Point, Surface
from .systems import SystemSurface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Modes = Mapping[str, float] | None
_SIZES = ("points", "steps", "paths", "seed")
_JSON_FIELDS = (
    *("value", "error", "interval", "covers", "omits", "status", "z", "delta", "gamma", "theta"),
    *("delta_error", "gamma_error", "theta_error", "sensitivities", "equations"),
    *("method", "settings", "seconds", "compile_seconds", "notes", "diagnostics"),
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution:
    """The value of a problem at t = 0 and the starting state, with its error and its hedge.

    Attributes
    ----------
    value : float
    error : float
        The estimated absolute error of `value`, at 95% for sampling. NaN when it was not estimated.
    covers, omits : tuple of str
        The sources (`time`, `space`, `sampling`, `basis`) that `error` includes, and those of the method's that it
        leaves out. Only when `omits` is empty is `error` the whole error.
    status : {"success", "missed", "truncated", "unmeasured"}
        Whether the target accuracy was reached; or it was missed; or missed because the value depends on states beyond
        the domain; or a bias could not be measured, and `error` is only the part that was.
    z, delta : ndarray, shape (d,)
        Z = sigma^T grad u, and grad u.
    gamma : ndarray, shape (d, d), or None
    theta : float or None
        The derivative of u in t.
    delta_error, gamma_error, theta_error : shaped like each Greek
        With the sources and the confidence of `error`; `tol` does not apply to them. An entry that is lost in its error
        is withheld with a note: it and its error are NaN, or None for theta.
    sensitivities : mapping
        For each name asked for, `{"value": ..., "error": ...}`: numbers, None if withheld, or arrays for a list.
    equations : mapping
        With [modes] or [equations], `{"value": ..., "error": ...}` for `main` and each further equation. `tol` applies
        to `main` alone.
    method : str
    settings : mapping
        `solve(problem, method, **settings)` repeats the run.
    seconds, compile_seconds : float
        The time to solve, and apart from it that spent compiling or loading machine code.
    notes : tuple of str
        What a user should know of this run, such as why `auto` chose the method.
    diagnostics : mapping
        What the method saw on the way, such as its observed order. The keys depend on the method, but for
        `error_parts`: the named terms that add up to `error`, the largest first.
    """

    problem: Problem
    value: float
    error: float
    covers: tuple[str, ...]
    omits: tuple[str, ...] = ()
    status: Status = Status.SUCCESS
    z: Array
    delta: Array
    gamma: Array | None = None
    theta: float | None = None
    delta_error: Array | None = None
    gamma_error: Array | None = None
    theta_error: float | None = None
    sensitivities: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    equations: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    method: str
    settings: Mapping[str, Any]
    seconds: float = 0.0
    compile_seconds: float = 0.0
    notes: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    surface: Surface | None = None
    # `solve` and the methods depend on this class, so they hand in what it needs of them.
    _solve: Callable[..., Solution] | None = None
    _rebuild: Rebuild | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A live surface holds machine code, so it travels as a `StoredSurface`. A cluster's client stays behind."""
        settings = dict(self.settings)
        if not isinstance(settings.get("scheduler"), str | None):
            settings["scheduler"] = None
        state = {**vars(self), "settings": Portable(settings)}
        if self.surface is not None and self._rebuild is not None:
            recipe = SurfaceRecipe(self.problem, state["settings"], self.value, self.error, self.surface.arrays())
            state["surface"] = StoredSurface(recipe, self._rebuild)
        return state

    def __copy__(self) -> Solution:
        return dataclasses.replace(self)

    @property
    def interval(self) -> tuple[float, float]:
        """`value` less and plus `error`."""
        return self.value - self.error, self.value + self.error

    def _surface(self, equation: str | None = None, modes: Modes = None) -> Surface:
        if self.surface is None:
            reason = (
                "at maturity 0 u is the terminal function" if not self.problem.equation.maturity else "use method fd"
            )
            raise UnsupportedError(f"this solution holds the starting point only; {reason}")
        return self.surface.part(equation, modes)

    def at(self, t: ArrayLike, x: ArrayLike, *, equation: str | None = None, modes: Modes = None) -> Point:
        """u, z, delta, gamma, theta, `control` and `choice` at times t and states x (..., d), of any shape when d = 1.

        From `fd` the result also has `u_error`, `delta_error`, `gamma_error` and `theta_error`. In a system, it is
        that of the named `equation` in these `modes`, such as {"rights": 2}; by default `main` in the starting ones.
        """
        return self._surface(equation, modes).at(t, x)

    def u(self, t: ArrayLike, x: ArrayLike, *, equation: str | None = None, modes: Modes = None) -> Array:
        """The value at times t and states x of shape (..., d), or of any shape when d = 1."""
        return self.at(t, x, equation=equation, modes=modes).u

    def u_error(self, t: ArrayLike, x: ArrayLike, *, equation: str | None = None, modes: Modes = None) -> Array:
        """The error of `u(t, x)`, from `fd`. It is NaN from other methods."""
        return self.at(t, x, equation=equation, modes=modes).u_error

    def grid(self, *, equation: str | None = None, modes: Modes = None) -> Grid:
        """t, x, u and z on the method's own nodes."""
        return self._surface(equation, modes).grid()

    def nodes(self, t: float) -> Nodes:
        """x, u, z and the optimal dual control at every node of the lattice's date nearest to t."""
        return self._surface().nodes(t)

    def exercise_boundary(self, *, equation: str | None = None, modes: Modes = None) -> ExerciseBoundary:
        """The times t and states x at which the exercise region ends."""
        stated = self.problem.equations.get(equation or "", self.problem)
        if self.problem.equation.knock_in or (self.equations and stated.barrier and stated.barrier.kind == "in"):
            raise UnsupportedError("a knock-in has no exercise before the touch; solve the problem without the barrier")
        if stated.exercise is None:
            raise InputError("this problem has no early exercise, and so no exercise boundary")
        return self._surface(equation, modes).exercise_boundary()

    def implied_volatility(self, rate: float | None = None) -> float:
        """The constant Black-Scholes volatility that gives `value`, for a European, Bermudan or American call or put.

        `rate` is the riskless rate, by default the one at which the driver discounts a sure payment. Where `error`
        leaves the volatility open by over 1% of itself there is a warning, and by over 10% an InputError.
        """
        from .implied import implied_volatility

        return implied_volatility(self.problem, self.value, rate, self.error, self._solve)

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, equation: str | None = None, modes: Modes = None
    ) -> Figure:
        """Draw the value, the hedge and any best choice. Returns the matplotlib figure, and saves it if given a path.

        In a system, it draws the named `equation` in these `modes`; by default `main` in the starting ones.
        """
        from ..output.plotting import plot_solution  # Importing matplotlib is slow.
        from .policies import policies
        from .sections import profile, value_map

        surface, own = self._surface(equation, modes), {"value": self.value, "error": self.error}
        found, title = self.equations.get(equation or "", own), self.problem.title or "Solution"
        title += f", {equation}" if equation not in (None, MAIN) else ""
        if isinstance(surface, SystemSurface) and surface.mode != surface.system.modes.start:
            value, title = None, f"{title}, with {surface.system.modes.described(surface.mode)}"
        else:
            value, title = found["value"], f"{title}: {text.with_error(found['value'], found['error'])}"
        curve = profile(surface, value)
        return plot_solution(f"{title} ({self.method})", curve, value_map(surface), path, policies(surface))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution and its problem to a `.npz` file, which `fdbsde.load_solution` reopens.

        The file is replaced whole or not at all. A Python function in the problem is not saved: see `load_solution`.
        """
        from .archive import write_archive

        fields = {name: getattr(self, name) for name in _JSON_FIELDS if name != "interval"}
        write_archive(path, self.problem, fields, None if self.surface is None else self.surface.arrays())

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain JSON types, with None for what is not a finite number."""
        return {name: plain(getattr(self, name)) for name in _JSON_FIELDS}

    def __repr__(self) -> str:
        left_out = f", omits={self.omits}" if self.omits else ""
        return f"Solution(value={self.value!r}, error={self.error:.2g}{left_out}, method={self.method!r})"

    def _rows(self) -> text.Rows:
        relative = self.error / max(abs(self.value), 1e-300)
        digits = min(6, max(2, int(-math.log10(relative)))) if 0 < relative < math.inf else 6
        coverage = text.coverage(self.error, self.covers, self.omits)
        rows = [("value", f"{text.with_error(self.value, self.error)}   ({coverage})")]
        # Z has no error of its own, and is as accurate as delta.
        rows.append(("z", text.numbers(self.z, text.sure_digits(self.delta, self.delta_error))))
        rows.append(("delta", text.with_errors(self.delta, self.delta_error)))
        if self.gamma is not None:
            errors = None if self.gamma_error is None else np.diag(self.gamma_error)
            rows.append(("gamma", text.with_errors(np.diag(self.gamma), errors)))
        if self.theta is not None:
            rows.append(("theta", text.with_errors(self.theta, self.theta_error)))
        for name, found in self.sensitivities.items():
            rows.append((f"d/d {name}", text.with_errors(found["value"], found["error"], most=12)))
        for name, found in list(self.equations.items())[1:]:
            rows.append((name, text.with_error(found["value"], found["error"])))
        if choice := self.diagnostics.get("choice"):
            rows.append(("choice", ", ".join(f"{name} = {value:.4g}" for name, value in choice.items())))
        control = self.diagnostics.get("control")
        if control and isinstance(control, Mapping):
            chosen = (f"{name} = {value:.{min(digits, 4)}g}" for name, value in control.items())
            rows.append(("policy", ", ".join(chosen)))
        elif control:  # The dual lattice's control is a vector, without names.
            rows.append(("drift", f"{text.numbers(control, min(digits, 4))}   (the worst in the dual set)"))
        used = {**self.settings, **self.diagnostics}
        sizes = [f"{key} {' x '.join(map(str, np.ravel(used[key])))}" for key in _SIZES if used.get(key) is not None]
        compiling = f" after {self.compile_seconds:.0f} s of compiling" if self.compile_seconds >= 1 else ""
        rows.append(("method", ", ".join([self.method, *sizes, f"{self.seconds:.2g} s{compiling}"])))
        return rows + [("note", note) for note in self.notes]

    def __str__(self) -> str:
        return text.as_text(self.problem.title, self._rows())

    def _repr_html_(self) -> str:
        return text.as_html(self.problem.title, self._rows())


def plain(value: Any) -> Any:
    """A value in types that strict JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else repr(value)

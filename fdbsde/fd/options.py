"""The options of `fd`, and their checks. `FiniteDifferences` documents them."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError, require_choice, shown
from ..solving.method import Method, checked_count, checked_number
from .adi.schemes import SCHEMES

LINE_SCHEMES = ("central", "one-sided")


@dataclass(frozen=True, kw_only=True)
class FdOptions(Method):
    points: int | tuple[int, ...] | None = None
    levels: int = 1
    scheme: str | None = None
    omega: float = 0.5
    damping: int | None = None
    width: float | None = None
    domain: tuple[float, float] | None = None
    implicit_driver: bool | None = None
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.points, tuple):
            object.__setattr__(self, "points", tuple(checked_count("points", count, 5, 10**9) for count in self.points))
        else:
            self._count("points", 5, 10**9)
        self._count("levels", 1, 20)
        self._count("damping", 0, 1000)
        self._number("omega", 0, 1)
        self._number("width", 1, 100)
        self._number("budget", 1, 1e18)
        if self.implicit_driver is not None:
            self._flag("implicit_driver")
        if self.scheme is not None:
            require_choice("scheme", self.scheme, [*LINE_SCHEMES, *SCHEMES])
        if self.domain is not None:
            if self.scheme != "one-sided" or not isinstance(self.domain, tuple) or len(self.domain) != 2:
                raise InputError(
                    f'domain = {shown(self.domain)} must be [low, high], with scheme = "one-sided"; or use width'
                )
            for end in self.domain:
                checked_number("each end of domain", end, -1e150, 1e150)

    @property
    def order(self) -> int:
        """The order of convergence when steps and cells shrink together."""
        return 2 if self.omega == 0.5 and self.scheme not in ("one-sided", "douglas") else 1

    def require_dimension(self, dimension: int) -> None:
        """Refuse the options that belong to another dimension."""
        fitting = LINE_SCHEMES if dimension == 1 else tuple(SCHEMES)
        if self.scheme not in (None, *fitting):
            raise InputError(
                f"scheme = {self.scheme!r} is not for dimension {dimension}; choose from {', '.join(fitting)}"
            )
        if dimension > 1 and self.omega != 0.5:
            raise InputError(f"omega = {self.omega:g} is for one dimension; here the scheme sets the implicit weight")
        if dimension == 1 and self.implicit_driver is not None:
            raise InputError("implicit_driver is for two and three dimensions; in one, the scheme decides")
        if isinstance(self.points, tuple) and len(self.points) != dimension:
            raise InputError(f"points = {shown(self.points)} must be one number, or one for each of {dimension} axes")

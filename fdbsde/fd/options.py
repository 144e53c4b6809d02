"""The options of `fd`, and their checks. `FiniteDifferences` documents them."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError, require_choice, shown
from ..methods import Method, checked_number

LINE_SCHEMES = ("central", "one-sided")


@dataclass(frozen=True, kw_only=True)
class Options(Method):
    points: int | None = None
    levels: int = 1
    scheme: str | None = None
    omega: float = 0.5
    damping: int = 2
    width: float = 6.0
    domain: tuple[float, float] | None = None
    budget: float = 4e8

    def __post_init__(self) -> None:
        super().__post_init__()
        self._count("points", 5, 10**9)
        self._count("levels", 1, 20)
        self._count("damping", 0, 1000)
        self._number("omega", 0, 1)
        self._number("width", 1, 100)
        self._number("budget", 1, 1e18)
        if self.scheme is not None:
            require_choice("scheme", self.scheme, LINE_SCHEMES)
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
        return 2 if self.omega == 0.5 and self.scheme != "one-sided" else 1

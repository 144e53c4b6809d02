"""The size of an audit, and what it finds."""

from __future__ import annotations

from typing import NamedTuple


class Effort(NamedTuple):
    """The size of an audit: blocks of paths, and pairs of branches in each half at each of their steps."""

    blocks: int
    pairs: int

    @property
    def evaluations(self) -> int:
        """How many times the fit is evaluated on a block at each step."""
        return self.blocks * (4 * self.pairs + 2)


class Audit(NamedTuple):
    """Add `correction` and half of `dual_gap` to the value, and `error` to its error.

    More branches would remove `branch_noise` from that error, and more paths `path_noise`. `unexplained` is the share
    of the mean of |Z|^2 that the fit misses. Unless `trusted`, the fit is too poor for the error to hold.
    """

    correction: float = 0.0
    dual_gap: float = 0.0
    error: float = 0.0
    branch_noise: float = 0.0
    path_noise: float = 0.0
    unexplained: float = 0.0
    trusted: bool = True

    def plus(self, other: Audit) -> Audit:
        """Combine two audits: the corrections, errors and noises add, and the worse of the other fields counts."""
        return Audit(
            correction=self.correction + other.correction,
            dual_gap=self.dual_gap + other.dual_gap,
            error=self.error + other.error,
            branch_noise=self.branch_noise + other.branch_noise,
            path_noise=self.path_noise + other.path_noise,
            unexplained=max(self.unexplained, other.unexplained),
            trusted=self.trusted and other.trusted,
        )

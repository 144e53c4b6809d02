"""One of our numbers beside an independent and a published one, and what follows for us and for the paper."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

# Verdicts, on our number.
AGREES, INCONCLUSIVE, REFUSED, DISAGREES = "agrees", "inconclusive", "refused", "DISAGREES"
VERDICTS = (AGREES, INCONCLUSIVE, REFUSED, DISAGREES)
# Findings, on the paper's number.
REPRODUCED, WITHIN_OWN_ERROR, MISPRINT, NOT_REPRODUCED = (
    "reproduced",
    "within its own error",
    "misprint",
    "not reproduced",
)
FINDINGS = (REPRODUCED, WITHIN_OWN_ERROR, MISPRINT, NOT_REPRODUCED, INCONCLUSIVE)

# A row this accurate exposes a solver that has lost half of the driver.
SHARE_OF_EFFECT = 0.25
# For a linear problem: two significant digits.
SHARE_OF_VALUE = 0.01
# From a 95% error to 99.9%, so that a table of sound results is rarely flagged.
SCORE_95, SCORE_999 = 1.96, 3.29
ALLOWANCE = SCORE_999 / SCORE_95


def needed_accuracy(value: float, driverless: float | None = None) -> float:
    """The one rule for `Row.needed`. Give a nonlinear problem's value without its driver, or without its nonlinear
    term. Both numbers come from references where there are any, and never from the solve that is judged."""
    return SHARE_OF_VALUE * abs(value) if driverless is None else SHARE_OF_EFFECT * abs(value - driverless)


@dataclass(frozen=True)
class Target:
    """A number to compare with, good to `slack`."""

    value: float
    slack: float

    def meets(self, value: float, error: float) -> bool:
        return abs(value - self.value) <= error + self.slack


def printed(text: str) -> Target:
    """A number as printed, good to half its last digit; or an interval, as in "[1.51, 1.53]"."""
    if text.startswith("["):
        low, high = (printed(part.strip()) for part in text[1:-1].split(","))
        return Target((low.value + high.value) / 2, (high.value - low.value) / 2 + low.slack)
    return Target(float(text), 0.5 * 10.0 ** -len(text.partition(".")[2]))


@dataclass(frozen=True)
class OwnError:
    """A bound on the paper's numerical error in one row, beyond what it prints, and where the bound comes from."""

    size: float
    source: str


@dataclass(frozen=True)
class Row:
    """Our value with its error. `reference` is an independent value, and `paper` the published one.

    `needed` is the accuracy at which agreement means something; a row that states none is inconclusive. `misprint`
    names the slip in this very number of the paper. `remark` is shown beside the row and decides nothing. `refusal`
    is the solver's message if it raised: its best result, if it had one, can then disagree but never agree.
    """

    label: str
    ours: float
    error: float
    paper: Target | None = None
    reference: Target | None = None
    _: KW_ONLY
    needed: float = 0.0
    own_error: OwnError | None = None
    misprint: str = ""
    remark: str = ""
    refusal: str = ""

    @classmethod
    def between(cls, label: str, measured: float, low: float, high: float) -> Row:
        """A measured share, ratio or order that must lie in a range."""
        half = (high - low) / 2 * (1 + 1e-12)  # So that rounding does not shut out an end.
        return cls(label, float(measured), 0, reference=Target((low + high) / 2, half), needed=half)

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Row:
        """The inverse of `dataclasses.asdict`."""
        kinds = {"paper": Target, "reference": Target, "own_error": OwnError}
        return cls(**fields | {key: kind(**fields[key]) for key, kind in kinds.items() if fields[key]})

    @property
    def verdict(self) -> str:
        """On our number: against the reference, or failing one against the paper with its own error."""
        against = self.reference or self._paper_with_error
        if against is None:
            return ""
        uncertainty = self.error + against.slack
        if math.isfinite(uncertainty) and not against.meets(self.ours, self.error):
            return DISAGREES
        if self.refusal:
            return REFUSED
        return AGREES if uncertainty <= self.needed < math.inf else INCONCLUSIVE

    @property
    def finding(self) -> str:
        """On the paper's number. Ours confirms it only if ours is accurate enough, and a slip needs a reference."""
        paper, with_error = self.paper, self._paper_with_error
        if paper is None or with_error is None:
            return ""
        if not math.isfinite(self.error):
            return INCONCLUSIVE
        if not with_error.meets(self.ours, self.error):
            confirmed = self.reference is not None and self.verdict != DISAGREES
            return MISPRINT if self.misprint and confirmed else NOT_REPRODUCED
        if self.error > self.needed or self.refusal:
            return INCONCLUSIVE
        return REPRODUCED if paper.meets(self.ours, self.error) else WITHIN_OWN_ERROR

    @property
    def _paper_with_error(self) -> Target | None:
        if self.paper is None or self.own_error is None:
            return self.paper
        return Target(self.paper.value, self.paper.slack + self.own_error.size)

    def cells(self) -> dict[str, str]:
        """By heading."""
        against, remarks = self.reference or self.paper, [self.remark, self.refusal]
        if self.own_error and self.finding in (WITHIN_OWN_ERROR, NOT_REPRODUCED):
            remarks.append(f"its own error is up to {self.own_error.size:.1e}: {self.own_error.source}")
        if self.finding == MISPRINT:
            remarks.append(self.misprint)
        return {
            "quantity": self.label,
            "ours": f"{self.ours:.8g}",
            "error": f"{self.error:.1e}" if self.error else "",
            "reference": f"{self.reference.value:.8g} ± {self.reference.slack:.2g}" if self.reference else "",
            "difference": f"{self.ours - against.value:+.1e}" if against else "",
            "needed": f"{self.needed:.1e}" if against else "",
            "verdict": self.verdict,
            "paper": f"{self.paper.value:.8g} ± {self.paper.slack:.2g}" if self.paper else "",
            "the paper's number is": self.finding,
            "remark": "; ".join(filter(None, remarks)),
        }

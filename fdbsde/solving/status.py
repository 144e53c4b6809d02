"""The result code of a solve."""

from __future__ import annotations

import enum


class Status(enum.StrEnum):
    """How a solve ended. Code branches on this, and never on the message that goes with it."""

    # The target accuracy was reached, or the sizes that were given were run.
    SUCCESS = "success"
    # The error was measured, and is above the target.
    MISSED = "missed"
    # The error is above the target because the value depends on states beyond the domain.
    TRUNCATED = "truncated"
    # A bias could not be measured. The error is only the part that was, so it meets no tolerance, however small it is.
    UNMEASURED = "unmeasured"

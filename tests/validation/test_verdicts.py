import dataclasses
import math

import pytest

from validation import verdicts
from validation.verdicts import OwnError, Row, Target, needed_accuracy, printed


@pytest.mark.parametrize(
    ("ours", "error", "slack", "verdict"),
    [
        (1.001, 0.002, 0, verdicts.AGREES),
        (1.001, 0.0005, 0, verdicts.DISAGREES),
        (1.001, 0.02, 0, verdicts.INCONCLUSIVE),
        (1.001, 0.006, 0.006, verdicts.INCONCLUSIVE),
        (2, 0.5, 0, verdicts.DISAGREES),
        (1e6, math.inf, 0, verdicts.INCONCLUSIVE),
        (1, 0, math.inf, verdicts.INCONCLUSIVE),
        (1, math.nan, 0, verdicts.INCONCLUSIVE),
        (math.nan, 0.001, 0, verdicts.DISAGREES),
    ],
)
def test_a_row_agrees_only_at_the_accuracy_that_it_needs(ours, error, slack, verdict):
    assert Row("", ours, error, reference=Target(1, slack), needed=0.01).verdict == verdict


def test_a_solver_that_loses_half_the_driver_cannot_agree():
    needed = needed_accuracy(1.0, driverless=0.8)
    found = {Row("", 0.9, error, reference=Target(1, 0), needed=needed).verdict for error in (0.01, 0.05, 0.11, 1)}
    assert found == {verdicts.DISAGREES, verdicts.INCONCLUSIVE}


def test_what_is_found_of_a_published_number():
    row = Row("", 1.001, 1e-6, printed("1.0000"), printed("1.00100"), needed=0.01)

    def judged(**changes):
        changed = dataclasses.replace(row, **changes)
        return changed.verdict, changed.finding

    assert judged() == (verdicts.AGREES, verdicts.NOT_REPRODUCED)
    assert judged(paper=printed("1.001")) == (verdicts.AGREES, verdicts.REPRODUCED)
    assert judged(own_error=OwnError(0.002, "its mesh")) == (verdicts.AGREES, verdicts.WITHIN_OWN_ERROR)
    assert judged(own_error=OwnError(0.0002, "its mesh")) == (verdicts.AGREES, verdicts.NOT_REPRODUCED)
    assert judged(misprint="a slip") == (verdicts.AGREES, verdicts.MISPRINT)
    assert judged(misprint="a slip", ours=1.002) == (verdicts.DISAGREES, verdicts.NOT_REPRODUCED)
    assert judged(misprint="a slip", reference=None) == (verdicts.DISAGREES, verdicts.NOT_REPRODUCED)
    assert judged(error=0.5) == (verdicts.INCONCLUSIVE, verdicts.INCONCLUSIVE)

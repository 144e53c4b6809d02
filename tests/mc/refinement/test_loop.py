import pytest

from fdbsde.solving.goal import Goal
from mc.refinement.loop import DEFAULTS, NO_VALUE_YET, UNTRUSTED, Assessment, Impasse, Outcome, Task, refine


class Halving:
    """Each task takes one unit of work and halves the error, which is 1 after the first."""

    def __init__(self, trusted=True, before=(), after=()):
        self.runs, self.trusted, self.before, self.after = 0, trusted, before, after

    def assessment(self):
        return Assessment(2.0 ** (1 - self.runs), 100.0, self.trusted) if self.runs else NO_VALUE_YET

    def tasks(self, target):
        yield from self.before
        yield Task("the noise", 1, self.run, spent=self.runs, required=not self.runs)
        yield from self.after

    def run(self):
        self.runs += 1


def test_it_stops_at_the_tolerance_or_else_at_the_default_share_of_the_value():
    assert refine(Halving(), Goal(0.25, None, DEFAULTS)) == Outcome(0.25)
    assert refine(Halving(), Goal(None, None, DEFAULTS)) == Outcome(0.125)


@pytest.mark.parametrize(("budget", "error"), [(0.5, 1), (3, 0.25)])
def test_only_a_required_task_may_exceed_the_budget(budget, error):
    shortfall = f"the noise needs more than the option budget ({budget}); ask for less, or raise it"
    assert refine(Halving(), Goal(1e-3, budget, DEFAULTS)) == Outcome(error, shortfall)


def test_the_first_affordable_task_runs_and_the_last_offer_explains_a_shortfall():
    method = Halving(before=[Task("the bias", 10, pytest.fail)], after=[Impasse("give up")])
    assert refine(method, Goal(1e-3, 2, DEFAULTS)) == Outcome(0.5, "give up")


def test_an_untrusted_error_passes_no_tolerance():
    outcome = refine(Halving(trusted=False), Goal(0.25, 8, DEFAULTS))
    assert outcome.error > 0.25
    assert outcome.shortfall.startswith(UNTRUSTED)

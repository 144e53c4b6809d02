import pytest

from fdbsde import ToleranceError, solve
from fdbsde.solving import Goal, Status
from mc.refinement import loop
from mc.refinement.biases import observed_factor
from mc.refinement.loop import DEFAULTS, NO_VALUE_YET, UNTRUSTED, Assessment, Conclusion, Impasse, Task, refine


class Halving:
    """Each task takes one unit of work and halves the error, which is 1 after the first."""

    def __init__(self, trusted=True, before=(), after=()):
        self.runs, self.trusted, self.before, self.after = 0, trusted, before, after

    def assessment(self):
        return Assessment({"noise": 2.0 ** (1 - self.runs)}, 100.0, self.trusted) if self.runs else NO_VALUE_YET

    def tasks(self, target):
        yield from self.before
        yield Task("the noise", 1, self.run, spent=self.runs, required=not self.runs)
        yield from self.after

    def run(self):
        self.runs += 1


def test_it_stops_at_the_tolerance_or_else_at_the_default_share_of_the_value():
    assert refine(Halving(), Goal(0.25, None, DEFAULTS)) == Conclusion({"noise": 0.25}, Status.SUCCESS)
    assert refine(Halving(), Goal(None, None, DEFAULTS)) == Conclusion({"noise": 0.125}, Status.SUCCESS)


@pytest.mark.parametrize(("budget", "error"), [(0.5, 1), (3, 0.25)])
def test_only_a_required_task_may_exceed_the_budget(budget, error):
    shortfall = f"the noise needs more than the option budget ({budget}); ask for less, or raise it"
    assert refine(Halving(), Goal(1e-3, budget, DEFAULTS)) == Conclusion({"noise": error}, Status.MISSED, shortfall)


def test_the_first_affordable_task_runs_and_the_last_offer_explains_a_shortfall():
    method = Halving(before=[Task("the bias", 10, pytest.fail)], after=[Impasse("give up")])
    assert refine(method, Goal(1e-3, 2, DEFAULTS)) == Conclusion({"noise": 0.5}, Status.MISSED, "give up")


def test_an_untrusted_error_is_given_as_measured_with_its_status():
    outcome = refine(Halving(trusted=False), Goal(0.25, 8, DEFAULTS))
    assert (outcome.error, outcome.status) == (2**-7, Status.UNMEASURED)
    assert outcome.shortfall.startswith(UNTRUSTED)


class Projected(Halving):
    def __init__(self, least_work):
        super().__init__()
        self.least_work = least_work

    def tasks(self, target):
        return (task._replace(least_work=self.least_work) for task in super().tasks(target))


def test_only_a_tolerance_that_is_far_out_of_reach_is_given_up_at_once():
    assert refine(Projected(30), Goal(1e-9, 10, DEFAULTS)).error == 2**-9
    assert refine(Projected(1e4), Goal(None, 10, DEFAULTS)) == Conclusion({"noise": 0.125}, Status.SUCCESS)
    outcome = refine(Projected(1e4), Goal(1e-9, 10, DEFAULTS))
    assert outcome.error == 1
    assert "at least 1e+04" in outcome.shortfall
    assert "raise" not in refine(Projected(1e30), Goal(1e-9, 10, DEFAULTS)).shortfall


@pytest.mark.parametrize("method", ["regression", "stratified", "linearised", "nested"])
def test_a_method_sees_from_its_first_sample_that_a_tolerance_is_out_of_reach(option, method):
    with pytest.raises(ToleranceError, match="at this rate") as caught:
        solve(option(), method, tol=1e-8, seed=1)
    assert caught.value.solution.diagnostics["paths"] < 1e7


def test_progress_runs_from_the_first_error_to_the_target_and_is_closed(monkeypatch):
    seen = []

    def counted(items, total, label):
        try:
            for item in items:
                seen.append(item / total)
                yield item
        finally:
            seen.append("closed")

    monkeypatch.setattr(loop, "counted", counted)
    refine(Halving(), Goal(2**-10, None, DEFAULTS))
    assert seen[-2:] == [pytest.approx(0.9, abs=0.011), "closed"]


def test_three_levels_show_a_slow_order_only_beyond_their_noise():
    values = [1, 2**-0.6, 2**-1.2]
    assert observed_factor(values, [0, 0, 0]) * (values[1] - values[2]) > values[2]
    assert observed_factor(values, [0.2, 0.2, 0.2]) == 0

import math

import pytest

from fdbsde.solving import Defaults, Goal, Hierarchy, Level, SolvedLevels, TooCoarse, refine, run_given_sizes

GOAL = Goal(None, None, Defaults(relative_error=1e-6, least_scale=1, budget=1e6, budget_with_tol=1e6))


class Polygons(Hierarchy):
    """The half perimeters of regular polygons in the unit circle, which tend to pi at second order."""

    smooth = True

    def __init__(self, too_coarse=()):
        self.too_coarse = too_coarse

    def resolution(self, level):
        return 6 << level

    work = bytes = resolution

    def solve(self, level):
        if level in self.too_coarse:
            raise TooCoarse
        sides = self.resolution(level)
        return Level(sides * math.sin(math.pi / sides), 1e-15, {}, None)


def refined(goal):
    return SolvedLevels(Polygons(), refine(Polygons(), goal))


def run(hierarchy, count, refined=refined, judges_itself=True, **keys):
    return run_given_sizes(hierarchy, count, GOAL, refined, judges_itself=judges_itself, reference_work=2, **keys)


@pytest.mark.parametrize(("count", "judges_itself", "measured"), [(1, True, True), (4, True, False), (4, False, True)])
def test_levels_that_cannot_judge_themselves_are_measured_against_a_refined_answer(count, judges_itself, measured):
    found, reference = run(Polygons(), count, judges_itself=judges_itself)
    assert (reference is not None) == ("distance to a refined answer" in found.parts) == measured
    assert 1 <= found.error / abs(found.limit.value - math.pi) <= (5 / 3 if count == 1 else 10)


def test_without_a_refined_answer_there_is_no_error():
    found, reference = run(Polygons(), 4, None)
    assert reference is None and math.isnan(found.error)


def test_a_level_that_is_too_coarse_is_skipped_only_if_asked():
    assert len(run(Polygons(too_coarse=[1]), 6, skips_failures=True)[0].levels) == 4
    with pytest.raises(TooCoarse):
        run(Polygons(too_coarse=[1]), 6)
    with pytest.raises(TooCoarse):
        run(Polygons(too_coarse=[5]), 6, skips_failures=True)

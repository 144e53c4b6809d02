import pytest

from validation.__main__ import main
from validation.report import AGREES, DISAGREES, MISPRINT, Row, printed


@pytest.mark.parametrize(
    "paper",
    [
        "dual-lattice",
        "convergence",
        *(
            pytest.param(part, marks=pytest.mark.slow)
            for part in ("margin", "primal-dual", "nested", "accuracy", "cross")
        ),
    ],
)
def test_the_quick_run_agrees(paper, tmp_path):
    assert main([paper, "--quick", "--output", str(tmp_path)]) == 0
    assert {path.suffix for path in tmp_path.iterdir()} >= {".csv", ".md", ".html"}


def test_a_misprint_excuses_only_a_value_that_meets_an_independent_one():
    assert Row("", 1.00004, 0, printed("1.0000")).verdict == AGREES
    assert Row("", 1.001, 0, printed("1.0000"), printed("1.001")).verdict == DISAGREES
    assert Row("", 1.001, 0, printed("1.0000"), printed("1.001"), "known").verdict == MISPRINT
    assert Row("", 1.002, 0, printed("1.0000"), printed("1.001"), "known").verdict == DISAGREES
    assert Row("", 1.001, 0, printed("1.0000"), None, "known").verdict == DISAGREES

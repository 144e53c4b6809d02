import pytest

from validation.__main__ import main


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

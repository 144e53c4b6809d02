"""The plugin that gives each CI run a slice of the slow tests."""

import subprocess
import sys
from pathlib import Path

from tests.slices import slice_order


def run_slice(folder, source):
    (folder / "test_sample.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "-p", "tests.slices", "--slice", "abc", "--slice-seconds", "1"]
    return subprocess.run([*command, str(folder)], cwd=Path(__file__).parents[1], capture_output=True, text=True)


def test_a_slice_ends_on_time_and_names_the_test_that_it_left(tmp_path):
    done = run_slice(tmp_path, "import time\ndef test_long():\n    time.sleep(600)")
    assert done.returncode == 0
    assert "0 passed; time ran out in" in done.stdout and "test_long" in done.stdout


def test_a_failure_fails_the_slice(tmp_path):
    done = run_slice(tmp_path, "def test_wrong():\n    assert 1 == 2")
    assert done.returncode == 1 and "assert 1 == 2" in done.stdout


def test_every_test_comes_first_for_some_commit():
    names = [f"tests/test_{file}.py::test_{k}" for file in "abc" for k in range(3)]
    firsts = {min(names, key=lambda name: slice_order(commit, name)) for commit in range(200)}
    assert firsts == set(names)

"""The command in a pipeline: results arrive, and a reader that leaves changes nothing else."""

import os
import subprocess
import sys

import pytest

from fdbsde.cli import commands, main

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="pipes and /dev/stdout are those of POSIX")
SWEEP = ["sweep", "margin-call", "K=19,20"]


@pytest.fixture
def leave(monkeypatch):
    """Makes standard output a pipe whose reader has left, and returns the pipe's path."""
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:

        def leave():
            monkeypatch.setattr(sys, "stdout", pipe)
            return f"/dev/fd/{writing}"

        yield leave


def test_a_table_sent_to_dev_stdout_comes_through_a_pipe():
    command = [sys.executable, "-m", "fdbsde", *SWEEP, "--output", "/dev/stdout"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert [line.split(",")[0] for line in lines] == ["K", "19.0", "20.0"]


def test_standard_output_that_is_a_file_gets_the_table_and_no_journal(capfd, monkeypatch):
    journals, sweep = [], commands.sweep

    def watched(*arguments, **keys):
        journals.append(keys["journal"])
        return sweep(*arguments, **keys)

    monkeypatch.setattr(commands, "sweep", watched)
    print("before")
    assert main([*SWEEP, "--output", "/dev/stdout"]) == 0
    assert capfd.readouterr().out.startswith("before\nK,value,") and journals == [None]


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ("examples", 0),
        ("solve call", 0),
        ("solve call --tol 1e-9 --option budget=1e4", 3),
        ("sweep margin-call K=19,20 --tol 1e-9 --option budget=1e4", 3),
        ("sweep margin-call K=19,20 --tol 1e-9 --option budget=1e4 --output {}", 3),
    ],
)
def test_a_closed_pipe_keeps_the_exit_status(leave, capsys, arguments, status):
    assert main(arguments.format(leave()).split()) == status
    message = capsys.readouterr().err
    assert "not reached" in message if status else not message


def test_a_closed_pipe_does_not_cost_the_plot(leave, tmp_path):
    leave()
    assert main([*SWEEP, "--plot", str(tmp_path / "calls.svg")]) == 0
    assert "</svg>" in (tmp_path / "calls.svg").read_text()


def test_a_path_that_would_lose_the_results_is_refused_before_the_work(tmp_path, monkeypatch, capsys):
    monkeypatch.delattr(commands, "sweep")
    both, link = str(tmp_path / "both.png"), tmp_path / "link.csv"
    link.symlink_to(tmp_path / "gone" / "calls.csv")
    assert main([*SWEEP, "--output", both, "--plot", both]) == 2
    assert "is the file of --output" in capsys.readouterr().err
    assert main([*SWEEP, "--output", str(link)]) == 2
    assert "a folder that exists" in capsys.readouterr().err
    monkeypatch.setattr(os, "access", lambda *_: False)  # Root may write anywhere.
    assert main([*SWEEP, "--output", both]) == 2
    assert "change its permissions" in capsys.readouterr().err

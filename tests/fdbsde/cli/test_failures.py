"""Whatever goes wrong, the command ends with one line and the status 3."""

import io
import os
import platform
import subprocess
import sys
import threading

import pytest

import fdbsde
from fdbsde.cli import commands, main
from fdbsde.runtime import parallel_map

on_linux = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs the limits of Linux, and glibc")


@pytest.fixture(autouse=True)
def no_traceback(monkeypatch):
    monkeypatch.delenv("FDBSDE_TRACEBACK", raising=False)


def limited(megabytes, *arguments, kind="RLIMIT_AS", before=""):
    script = (
        f"import resource, runpy; resource.setrlimit(resource.{kind}, ({megabytes} * 10**6,) * 2)\n"
        f"resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n{before}\nrunpy.run_module('fdbsde', run_name='__main__')"
    )
    return subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, timeout=120)


def failing_with(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(
    ("error", "words"),
    [(MemoryError(), "out of memory"), (ZeroDivisionError("two\nlines" * 99), "ZeroDivisionError: two lines")],
)
def test_an_unexpected_failure_is_one_line(monkeypatch, capsys, error, words):
    monkeypatch.setitem(commands.COMMANDS, "examples", failing_with(error))
    assert main(["examples"]) == 3
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and len(line) < 400
    monkeypatch.setenv("FDBSDE_TRACEBACK", "1")
    assert main(["examples"]) == 3
    assert "Traceback" in capsys.readouterr().err


def test_a_thread_that_cannot_start_is_named_with_the_mend(monkeypatch, capsys):
    monkeypatch.setenv("FDBSDE_THREADS", "37")
    monkeypatch.setattr(threading.Thread, "start", failing_with(RuntimeError("can't start new thread")))
    monkeypatch.setitem(commands.COMMANDS, "examples", lambda _: sum(parallel_map(abs, [0, 0])))
    assert main(["examples"]) == 3
    (line,) = capsys.readouterr().err.splitlines()
    assert "FDBSDE_THREADS=1" in line


def test_a_title_that_the_encoding_lacks_is_printed(monkeypatch, tmp_path):
    lines = commands.examples()["call"].read_text().splitlines()
    text = "\n".join('title = "\u03c3 in \u20ac"' if line.startswith("title") else line for line in lines)
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "ascii"))
    assert main(["solve", str(tmp_path / "a.toml")]) == 0
    assert written.getvalue().startswith(b"? in ?")


def test_every_public_name_is_found_though_it_is_imported_late():
    assert all(getattr(fdbsde, name).__name__ == name and name in dir(fdbsde) for name in fdbsde.__all__)


@on_linux
def test_too_little_memory_to_import_numpy():
    done = limited(50, "solve", "call")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 3 and "`ulimit -v` allows 50 MB" in line


@on_linux
@pytest.mark.parametrize("ending", ["exit(1)", "abort()", "strlen(None)"])
def test_a_library_that_ends_the_process_under_a_limit(ending):
    ends = f"lambda self, name, *_: ctypes.CDLL(None).{ending} if name == 'numpy' else None"
    hook = f"import ctypes, sys; sys.meta_path.insert(0, type('Hook', (), dict(find_spec={ends}))())"
    done = limited(2000, "examples", before=hook)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 3 and "out of memory" in line


@on_linux
def test_a_limit_that_is_enough_changes_nothing():
    done = limited(2000, "examples")
    assert (done.returncode, done.stderr) == (0, "") and "american-put" in done.stdout


@on_linux
@pytest.mark.slow
def test_a_full_disk():
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "fdbsde", "examples"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, env=environment)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 3 and "No space left" in line


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize(("kind", "sizes"), [("RLIMIT_AS", range(100, 540, 30)), ("RLIMIT_DATA", range(30, 220, 30))])
def test_no_limit_gives_a_traceback_or_hangs(kind, sizes):
    assert limited(2000, "solve", "call", kind=kind).returncode == 0
    for megabytes in sizes:
        done = limited(megabytes, "solve", "call", kind=kind)
        assert done.returncode in (0, 3) and "Traceback" not in done.stderr, megabytes
        assert done.returncode == 0 or f"allows {megabytes} MB" in done.stderr.splitlines()[-1]

"""What spares a newcomer the compiler, and what happens when it must run."""

import gc
import io
import os
import subprocess
import sys
import time

import pytest

import fdbsde
from fdbsde.cli import main
from fdbsde.formulas import plain
from fdbsde.formulas.compiler import Formula
from fdbsde.runtime import cache, compiling

NAME = cache.file_name("kernel", "tools", "identity")
posix = pytest.mark.skipif(sys.platform == "win32", reason="modes are those of POSIX")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FDBSDE_CACHE_DIR", str(tmp_path / "cache"))
    return cache.made_folder()


def terminal(text):
    return fdbsde.Problem(model=fdbsde.Brownian(dimension=2), maturity=1, terminal=text).equation.terminal


@posix
def test_a_folder_that_others_can_write_is_neither_read_nor_written(folder, capsys):
    cache.write(NAME, b"code")
    assert cache.read(NAME) == b"code"
    folder.chmod(0o1777)
    with pytest.warns(UserWarning, match="chmod go-w"):
        assert cache.read(NAME) is None
    cache.write(cache.file_name("other", "tools", "identity"), b"code")
    assert [path.name for path in folder.iterdir()] == [NAME]
    assert main(["warm"]) == 2
    assert "FDBSDE_CACHE_DIR" in capsys.readouterr().err


@posix
def test_nor_is_a_file_that_others_can_write(folder):
    cache.write(NAME, b"code")
    (folder / NAME).chmod(0o666)
    assert cache.read(NAME) is None


def test_an_unwritable_folder_is_tried_once(folder, monkeypatch):
    """Windows says that such a folder can be written, and `tempfile` then tries names for ever."""
    tries = []

    def denied(path, *_, **__):
        tries.append(path)
        raise PermissionError

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied)
        cache.write(NAME, b"code")
    assert len(tries) == 1 and cache.read(NAME) is None


def test_old_generations_are_pruned_and_nothing_else(folder):
    ages = {cache.file_name("kernel", days, ""): days for days in (1, 2, 3, 4)}
    ages |= {f"march-{'0' * 32}.bin": 40, "notes.bin": 400}
    for name, days in ages.items():
        (folder / name).touch()
        os.utime(folder / name, (time.time() - days * 86400,) * 2)
    cache.write(NAME, b"code")
    assert sorted(ages.get(path.name, 0) for path in folder.iterdir()) == [0, 1, 2, 3, 400]


def test_code_that_came_with_the_wheel_is_read(folder, tmp_path, monkeypatch):
    cache.write(NAME, b"code")
    monkeypatch.setattr(cache, "BUNDLED", folder.rename(tmp_path / "compiled"))
    assert cache.read(NAME) == b"code"


def test_a_terminal_is_told_and_seconds_leave_compilation_out(option, tmp_path, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    fdbsde.solve(option(), points=21, steps=4, estimate_error=False)
    monkeypatch.setenv("FDBSDE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys, "stderr", shown := Terminal())
    problem, started = option("abs(abs(abs(x - K) - 9) - 4)"), time.perf_counter()
    solution = fdbsde.solve(problem, points=41, steps=4, estimate_error=False)
    assert 0 < solution.compile_seconds <= time.perf_counter() - started - solution.seconds
    assert compiling.NOTICE in shown.getvalue() and shown.getvalue().endswith(" \r")
    assert gc.isenabled()


def test_plain_numba_compiles_the_same_formula(monkeypatch):
    x, node = [[0.5, 2.0], [1.5, 0.1]], terminal("log(sum(exp(x))) + max(x[0], x[1])**1.5 + sqrt(x[0])")
    expected = Formula([node], 2)(0.0, x)
    monkeypatch.setattr("fdbsde.formulas.compiler._compiled", {})
    monkeypatch.setattr("fdbsde.formulas.compiler._lowered", plain.compiled)
    assert Formula([node], 2)(0.0, x) == pytest.approx(expected, rel=1e-14)


@pytest.mark.slow
def test_without_numbas_internals_a_solve_only_warns():
    script = (
        "import numba.core.compiler as moved; del moved.CompileResult._rebuild\n"
        "import fdbsde; print(fdbsde.solve(fdbsde.load('american-put'), tol=1e-4).value)"
    )
    unchecked = os.environ | {"NUMBA_BOUNDSCHECK": "0"}  # Bounds checks do need the internals.
    done = subprocess.run([sys.executable, "-c", script], env=unchecked, capture_output=True, text=True, check=True)
    assert float(done.stdout) == pytest.approx(6.09037, abs=1e-4)
    assert "every run compiles anew" in done.stderr


@pytest.mark.slow
def test_after_warm_a_solve_compiles_nothing(folder):
    assert main(["warm", "uncertain-butterfly"]) == 0
    before = set(folder.iterdir())
    subprocess.run([sys.executable, "-m", "fdbsde", "solve", "uncertain-butterfly"], check=True)
    assert before and set(folder.iterdir()) == before

"""What the user's process may do around a solve: fork, interrupt, turn numba off, or take our packages' names."""

import os
import signal
import subprocess
import sys

import numba
import pytest
from llvmlite.binding import ExecutionEngine

import fdbsde
from fdbsde.formulas.compiler import Formula
from fdbsde.runtime import jit

FORK = """
import functools, os, signal, threading, time
import fdbsde
from fdbsde.formulas import compiler, lowering
from fdbsde.runtime import jit

def formula(text):
    node = fdbsde.Problem(model=fdbsde.Brownian(), maturity=1, terminal=text).equation.terminal
    return compiler.Formula([node], 1)(0.0, [2.0]).item()

def fork_during(owner, name, work, check):
    inside, original = threading.Event(), getattr(owner, name)
    def lingering(*arguments):
        setattr(owner, name, original)
        inside.set()
        time.sleep(0.3)
        return original(*arguments)
    setattr(owner, name, lingering)
    (thread := threading.Thread(target=work)).start()
    assert inside.wait(60)
    if not (child := os.fork()):
        signal.alarm(60)
        # On a new thread, which owns none of the locks that the forking one took.
        (thread := threading.Thread(target=lambda: os._exit(0 if check() else 1))).start()
        thread.join()
        os._exit(2)
    thread.join()
    print(os.waitpid(child, 0)[1], check())

class Holder:
    @functools.cached_property
    def value(self):
        found = formula("x*x*x")
        time.sleep(0.3)
        return found

compiler.Holder = Holder
formula("x")
fork_during(lowering, "lower", lambda: Holder().value, lambda: Holder().value == 8 and formula("x*x") == 4)
pipeline, square = jit.internals.KernelPipeline, jit.kernel(lambda x: x * x)
fork_during(pipeline, "define_pipelines", lambda: square(1.0), lambda: square(3) == 9 and formula("abs(x)") == 2)
loader = type(fdbsde.__loader__)
fork_during(loader, "exec_module", lambda: fdbsde.Lattice, lambda: fdbsde.Lattice.name == "lattice")
"""


def python(script, folder=None, **settings):
    command, environment = [sys.executable, "-c", script], os.environ | settings
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_while_a_thread_compiles_a_formula_or_a_kernel_or_imports_a_method_goes_on(tmp_path):
    done = python(FORK, FDBSDE_CACHE_DIR=str(tmp_path))
    assert done.stdout.splitlines() == ["0 True"] * 3, done.stderr


@pytest.fixture
def interrupt_in_llvm(monkeypatch, tmp_path):
    """Sends Ctrl-C once, from the callback by which LLVM hands machine code to Python."""
    monkeypatch.setenv("FDBSDE_CACHE_DIR", str(tmp_path))
    find, before = ExecutionEngine._find_module_ptr, signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupting(*arguments):
        monkeypatch.setattr(ExecutionEngine, "_find_module_ptr", find)
        signal.raise_signal(signal.SIGINT)
        return find(*arguments)

    yield lambda: monkeypatch.setattr(ExecutionEngine, "_find_module_ptr", interrupting)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_ctrl_c_while_a_formula_compiles_is_an_interrupt_and_spoils_nothing(interrupt_in_llvm):
    problem = fdbsde.Problem(model=fdbsde.Brownian(), maturity=1, terminal="abs(sqrt(abs(x - 11)) - 7)*x")
    interrupt_in_llvm()
    with pytest.raises(KeyboardInterrupt):
        Formula([problem.equation.terminal], 1)
    assert Formula([problem.equation.terminal], 1)(0.0, [2.0]).item() == 8


def test_ctrl_c_while_a_kernel_compiles_is_an_interrupt_and_spoils_nothing(interrupt_in_llvm):
    assert jit.kernel(lambda x: x + 1)(1) == 2  # numba first compiles parts of itself.
    double = jit.kernel(lambda x: 2 * x)
    interrupt_in_llvm()
    with pytest.raises(KeyboardInterrupt):
        double(1.5)
    assert double(1.5) == 3


def test_without_the_compiler_all_imports_and_a_solve_says_why_it_cannot_run():
    script = "from fdbsde import *; from fdbsde.cli import main; print(main(['solve', 'call']))"
    done = python(script, NUMBA_DISABLE_JIT="1")
    (line,) = done.stderr.splitlines()
    assert done.stdout == "2\n" and "NUMBA_DISABLE_JIT" in line and "unset it" in line


def test_without_the_compiler_a_python_function_says_why_it_cannot_run(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    with pytest.raises(fdbsde.InputError, match="NUMBA_DISABLE_JIT"):
        fdbsde.Problem(model=fdbsde.Brownian(), maturity=1, terminal=lambda x: x)


def test_a_file_that_hides_a_package_is_named_and_not_run_and_fd_still_works(tmp_path):
    (tmp_path / "mc.py").write_text("raise SystemExit('the file was run')")
    (tmp_path / "lattices").mkdir()
    (tmp_path / "lattices" / "__init__.py").touch()
    script = (
        "import sys, lattices; from fdbsde.cli import main\n"
        "sys.exit(str([main(['solve', 'call', '--method', name]) for name in ('regression', 'lattice', 'fd')]))"
    )
    first, second, statuses = python(script, tmp_path).stderr.splitlines()
    assert statuses == "[2, 2, 0]"
    assert f"{tmp_path / 'mc.py'} hides" in first and f"{tmp_path / 'lattices' / '__init__.py'} hides" in second


INTERRUPTED_SOLVES = """
import signal, fdbsde
problem = fdbsde.load("american-put")
fdbsde.solve(problem, "fd", tol=1e-3)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for k in range(1, 100):
    try:
        signal.setitimer(signal.ITIMER_REAL, k * 1e-5)
        for _ in range(50):
            fdbsde.solve(problem, "fd", tol=1e-3)
    except KeyboardInterrupt:
        print("heard")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a timer's signal")
def test_an_interrupt_during_a_kernel_is_raised_and_crashes_nothing():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED_SOLVES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    # Python itself drops one that arrives inside a finaliser.
    assert done.stdout.count("heard") > 90

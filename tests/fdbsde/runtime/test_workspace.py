"""Work space and pointers. Bounds are checked or not from numba's start, so that needs a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import numpy as np
from fdbsde.formulas import tree
from fdbsde.formulas.abi import call_formula
from fdbsde.formulas.compiler import Formula
from fdbsde.runtime.jit import kernel
from fdbsde.runtime.pointers import at
from fdbsde.runtime.workspace import size_of, take, work_space

@work_space
def inputs(space, n):
    x, space = take(space, 2 * n)
    y, space = take(space, n)
    return (x, y), space

@work_space
def lay_out(space, n):
    (x, y), space = inputs(space, n)
    no_readings, space = take(space, 0)
    out, space = take(space, n)
    return (x, y, no_readings, out), space

@kernel
def total(formula, work, n, filled, evaluated):
    (x, y, no_readings, out), _ = lay_out(at(work, 0), n)
    for m in range(filled):
        x[m] = m
    for m in range(n):
        y[m] = 10.0
    call_formula(formula, evaluated, n, 0.5, out, y=y, x=x, readings=no_readings)
    return out[0] + out[n - 1]

formula = Formula([tree.reduce("sum", tree.X) * tree.Y + tree.TIME], 2)
size = size_of(lay_out, 3)
for room, filled, evaluated in CASES:
    try:
        print(size, total(formula.handle, np.zeros(size + room), 3, filled, evaluated))
    except IndexError:
        print("beyond")
"""


def run(cases, checked):
    command = [sys.executable, "-c", f"CASES = {cases}{SCRIPT}"]
    environment = os.environ | {"NUMBA_BOUNDSCHECK": str(int(checked))}
    done = subprocess.run(command, cwd=Path(__file__).parents[3], env=environment, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return done.stdout.splitlines()


@pytest.mark.parametrize("checked", [False, True])
def test_one_declaration_gives_the_size_and_the_offsets(checked):
    assert run([(0, 6, 3)], checked) == [f"12 {(0 + 3) * 10 + (2 + 5) * 10 + 1.0}"]


def test_checks_see_a_short_array_a_write_into_the_next_section_and_a_formula_that_overruns():
    assert run([(-1, 6, 3), (0, 7, 3), (5, 6, 4)], checked=True) == ["beyond"] * 3

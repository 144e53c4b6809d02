"""Machine code must never be found under the name of other sources."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

KERNEL = """
from fdbsde.runtime.jit import kernel

@kernel
def difference(pair):
    return pair.a - pair.b
"""
PAIR = "import typing\nclass Pair(typing.NamedTuple):\n    {}: float\n    {}: float\n"
CALL = "from mc.pair import Pair; from mc.probe import difference; print(difference(Pair(a=3.0, b=1.0)))"


@pytest.fixture
def run(tmp_path):
    """Runs a script on a copy of the core, with a kernel whose argument's type is in another file."""
    shutil.copytree(Path(__file__).parents[3] / "fdbsde", tmp_path / "fdbsde")
    (tmp_path / "mc").mkdir()
    for name, text in {"__init__": "", "probe": KERNEL, "pair": PAIR.format("a", "b")}.items():
        (tmp_path / "mc" / f"{name}.py").write_text(text)

    def run(script, **settings):
        environment = os.environ | {"FDBSDE_CACHE_DIR": str(tmp_path / "cache")} | settings
        done = subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, env=environment, capture_output=True)
        return float(done.stdout), len(list(tmp_path.glob("cache/*.bin")))

    return run


def test_reordered_fields_and_numbas_settings_change_the_key(run, tmp_path):
    assert run(CALL) == run(CALL, NUMBA_NUM_THREADS="1") == (2, 1)
    (tmp_path / "mc" / "pair.py").write_text(PAIR.format("b", "a"))
    assert run(CALL) == (2, 2)
    assert run(CALL, NUMBA_OPT="1") == (2, 3)


def test_an_upgrade_under_a_running_process_stores_nothing(run):
    upgrade = f"import fdbsde; open('mc/probe.py', 'w').write({KERNEL.replace('-', '+')!r}); "
    assert run(upgrade + CALL) == (4, 0)
    assert run(CALL) == (4, 1)


def test_line_ends_do_not_change_the_key(run, tmp_path):
    assert run(CALL) == (2, 1)
    for path in tmp_path.rglob("*.py"):
        path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    assert run(CALL) == (2, 1)


def test_comments_and_docstrings_do_not_change_the_key(run, tmp_path):
    assert run(CALL) == (2, 1)
    probe = tmp_path / "mc" / "probe.py"
    commented = KERNEL.replace("    return", '    """The first less the second."""\n\n    # A comment.\n    return')
    probe.write_text('"""A module."""\n' + commented)
    assert run(CALL) == (2, 1)
    probe.write_text(commented.replace("- pair.b", '- pair.b * len("# ")'))
    assert run(CALL) == (1, 2)
    probe.write_text(commented.replace("- pair.b", '- pair.b * len("# a")'))
    assert run(CALL) == (0, 3)


def test_a_damaged_table_of_digests_costs_no_compilation(run, tmp_path):
    assert run(CALL) == (2, 1)
    (table,) = tmp_path.glob("cache/*.table")
    table.write_bytes(table.read_bytes()[:-9])
    assert run(CALL) == (2, 1)

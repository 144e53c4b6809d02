import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import fdbsde
from fdbsde.cli import main
from fdbsde.output.text import with_error
from fdbsde.runtime import jit


def test_json_has_the_fields_and_its_settings_repeat_the_run(capsys):
    assert main(["solve", "margin-call", "--set", "K=21", "--tol", "1e-6", "--seed", "1", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["value"] == pytest.approx(1.7587393, abs=1e-6)
    assert result["interval"][0] < result["value"] < result["interval"][1]
    assert result["covers"] == ["time", "space"]
    assert result["z"][0] == pytest.approx(0.25 * 20 * result["delta"][0])
    again = fdbsde.solve(fdbsde.load("margin-call", K=21), result["method"], **result["settings"])
    assert (again.value, again.error) == (result["value"], result["error"])


def test_text_says_what_auto_chose_and_when_there_is_no_error(capsys, tmp_path):
    assert main(["solve", "american-put", "--option", "estimate_error=false", "--plot", str(tmp_path / "put.png")]) == 0
    out = capsys.readouterr().out
    assert "auto chose fd" in out
    assert "error not estimated" in out
    assert (tmp_path / "put.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(2.17411177, 8.01e-4, "2.17411 +/- 8.1e-04"), (123456.7, 250, "1.2346e+05 +/- 2.5e+02"), (3.0, 0.0, "3 +/- 0")],
)
def test_digits_match_the_error(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve cal", "did you mean 'call'"),
        ("solve margin-call --set k=1", "did you mean 'K'"),
        ("solve margin-call --set K", "NAME=VALUE"),
        ("solve call --method fdd", "did you mean 'fd'"),
        ("solve call --option stpes=3", "did you mean 'steps'"),
        ("solve call --option steps=2.5", "whole number"),
        ("solve call --option tol=1", "use --tol"),
        ("solve call --tol 0", "tol = 0"),
        ("solve call --tol nan", "tol = nan"),
        ("solve call --plot nowhere/a.png", "folder that exists"),
        ("solve hjb-100 --method fd", "not 100"),
        ("examples nothing-like-it", "is not known"),
        ("solve", "FILE"),
    ],
)
def test_bad_input_exits_2_with_one_line(capsys, arguments, message):
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert not out
    assert message in err
    assert err.count("\n") == 1


def test_a_missed_tolerance_exits_3_and_still_prints(capsys):
    assert main(["solve", "call", "--tol", "1e-15", "--json"]) == 3
    out, err = capsys.readouterr()
    assert json.loads(out)["value"] == pytest.approx(2.1741117, abs=1e-7)
    assert "was not reached" in err


def test_examples_are_listed_and_printed(capsys):
    assert main(["examples"]) == main(["examples", "call"]) == 0
    out = capsys.readouterr().out
    assert "margin-butterfly " in out
    assert 'terminal = "max(x - 20, 0)"' in out


def test_a_second_run_compiles_nothing_and_a_damaged_cache_does_no_harm(tmp_path):
    cache = tmp_path / "cache"
    fdbsde.solve(fdbsde.load("margin-call"), tol=1e-6)
    shutil.copytree(jit.cache_folder(), cache, ignore=shutil.ignore_patterns("*.bin.*", "formula-*"))
    script = (
        "import sys, numba.core.event, fdbsde\n"
        "from fdbsde.formulas import lowering\n"
        "lower = lowering.lower\n"
        "lowering.lower = lambda *given: (passes.buffer.append(0), lower(*given))\n"
        "with numba.core.event.install_recorder('numba:run_pass') as passes:\n"
        "    value = fdbsde.solve(fdbsde.load('margin-call', K=float(sys.argv[1])), tol=1e-6).value\n"
        "print(value, len(passes.buffer), 'sympy' in sys.modules)"
    )

    def run(strike):
        environment = os.environ | {"FDBSDE_CACHE_DIR": str(cache)}
        done = subprocess.run(
            [sys.executable, "-c", script, str(strike)], env=environment, capture_output=True, check=True
        )
        value, passes, sympy = done.stdout.split()
        assert sympy == b"False"
        return pytest.approx(float(value), abs=1e-6), int(passes) > 0

    assert run(20) == (2.1959478, True)
    assert run(21) == (1.7587393, False)
    first, second, third, *_ = cache.glob("formula-*")
    first.write_bytes(second.read_bytes())
    second.write_bytes(second.read_bytes()[:-100])
    third.write_bytes(b"")
    assert run(20) == (2.1959478, True)


@pytest.mark.parametrize("precompile", ["0", pytest.param("1", marks=pytest.mark.slow)])
def test_the_wheel_works_outside_the_checkout(tmp_path, precompile, monkeypatch):
    monkeypatch.setenv("FDBSDE_PRECOMPILE", precompile)
    if precompile == "1":
        monkeypatch.setenv("FDBSDE_CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "source"
    shutil.copytree(
        Path(__file__).parents[3], source, ignore=shutil.ignore_patterns(".*", "build", "validation", "*.egg-info")
    )
    build = "import sys; sys.path.append('build_backend'); import precompiling; precompiling.build_wheel(sys.argv[1])"
    subprocess.run([sys.executable, "-c", build, tmp_path], cwd=source, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert not {"tests", "validation"} & {path.name for path in (tmp_path / "site").iterdir()}
    script = "import fdbsde.cli; print(fdbsde.__file__); fdbsde.cli.main(['solve', 'call', '--tol', '1e-6'])"
    out = subprocess.run([sys.executable, "-c", script], cwd=tmp_path / "site", capture_output=True, text=True).stdout
    assert str(tmp_path / "site") in out
    assert "2.17411" in out
    assert not list(tmp_path.glob("cache/march-*"))

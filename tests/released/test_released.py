"""What a release offered keeps working. Each JSON file here is a release's own record, made by `record.py`."""

import importlib
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import fdbsde

HERE = Path(__file__).parent
RELEASES = [json.loads(path.read_text(encoding="utf-8")) for path in sorted(HERE.glob("*.json"))]
RECORDER = runpy.run_path(str(HERE / "record.py"))
HOMES = {
    "FiniteDifferences": "fdbsde.fd",
    "Lattice": "lattices",
    "Regression": "mc.regression",
    "Stratified": "mc.stratified",
    "Linearised": "mc.linearised",
    "Bounds": "mc.bounds",
    "Nested": "mc.nested",
}
# Members through which the solvers spoke to the core or to themselves. No page of the manual named them.
INTERNAL = {"takes_cvar", "plan", "design", "shape"}


def recorded(part):
    return [pytest.param(*entry, id=entry[0]) for release in RELEASES for entry in release[part].items()]


@pytest.mark.parametrize(("name", "then"), recorded("names"))
def test_a_name_keeps_its_arguments_and_members(name, then):
    assert name in fdbsde.__all__
    now = RECORDER["offered"](getattr(fdbsde, name))
    for part in ("bases", "members"):
        assert set(then.get(part, [])) - INTERNAL <= set(now.get(part, []))
    old, new = then.get("arguments", []), now.get("arguments", [])
    assert [argument for argument in old if argument not in new] == []
    positional = [argument for argument in old if argument[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional
    assert [argument for argument in new if argument not in old and argument[2] is None] == []


@pytest.mark.parametrize(("name", "module"), HOMES.items())
def test_a_method_is_found_in_its_own_module(name, module):
    assert getattr(importlib.import_module(module), name) is getattr(fdbsde, name)


@pytest.mark.parametrize(("command", "flags"), recorded("flags"))
def test_a_command_keeps_its_flags(command, flags):
    assert RECORDER["printed"](command, "--help").startswith(f"usage: fdbsde {command}")
    assert set(flags) <= set(RECORDER["flags"](command))


@pytest.mark.parametrize(("name", "text"), recorded("examples"))
def test_an_example_loads_as_it_was_written_and_by_its_name(name, text, tmp_path):
    (tmp_path / "old.toml").write_text(text, encoding="utf-8")
    assert fdbsde.load(tmp_path / "old.toml").dimension == fdbsde.load(name).dimension


@pytest.mark.parametrize(
    ("name", "then"),
    [pytest.param(*run, id=f"{run[0]}-{run[1]['method']}") for release in RELEASES for run in release["runs"]],
)
def test_saved_settings_repeat_their_run(name, then):
    now = fdbsde.solve(fdbsde.load(name), then["method"], **then["settings"]).to_dict()
    assert then.keys() <= now.keys()
    assert then["diagnostics"].keys() <= now["diagnostics"].keys()
    assert {key: now["settings"][key] for key in then["settings"]} == then["settings"]
    sampled = "seed" in then["settings"]
    assert now["value"] == pytest.approx(then["value"], abs=then["error"] if sampled else 1e-9)


@pytest.mark.parametrize("path", sorted(HERE.glob("solutions/*.npz")), ids=lambda path: path.stem)
def test_a_saved_solution_opens_whole(path):
    observed = runpy.run_path(str(HERE / "record_solutions.py"))["observed"]
    then, now = json.loads(path.with_suffix(".json").read_text(encoding="utf-8")), observed(fdbsde.load_solution(path))
    assert then.keys() == now.keys()
    assert {key: now["fields"][key] for key in then["fields"]} == then["fields"]
    for key in then.keys() - {"fields"}:
        assert np.allclose(now[key], then[key], rtol=1e-8, atol=1e-10, equal_nan=True)

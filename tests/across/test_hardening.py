import codecs
import contextlib
import gc
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdbsde
from fdbsde import BlackScholes, Brownian, InputError, Problem
from fdbsde.cli import main
from fdbsde.output.tables import csv_text
from validation.page import write_page
from validation.report import Report

CLEAN = """title = "Société Générale"  # £
maturity = 1.0
terminal = "max(K - x, 0)"
side = "buyer"
[parameters]
K = 100
k = 1
[model]
kind = "black-scholes"
spot = 100
drift = 0.057
volatility = 0.2
[driver]
kind = "linear"
rate = 0.05
[exercise]
dates = "american"
"""
SHOUTED = re.sub(r"(?m)^(\w\w+ =|\[\w+\])|\"(buyer|linear|american)\"|max(?=\()", lambda found: found[0].upper(), CLEAN)
SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-be": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "letter case": SHOUTED.replace("black-scholes", "Black Scholes").encode(),
    "quotes": ('format = "1"\n' + re.sub(r"= ([\d.]+)", r'= "\1"', CLEAN)).encode(),
    "percentages": CLEAN.replace("0.057", '"5.7 %"').replace("0.05", '"5%"').replace("0.2", '"20%"').encode(),
    "typography": CLEAN.replace("K - x", "K\u00a0\u2212 x").encode(),
}


def loaded(tmp_path, data):
    (tmp_path / "problem.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return fdbsde.load(tmp_path / "problem.toml")


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_the_same_result(tmp_path, form):
    saved, clean = loaded(tmp_path, SAVED[form]), loaded(tmp_path, CLEAN)
    assert saved.title == "Société Générale"
    assert fdbsde.solve(saved, tol=0.01).value == fdbsde.solve(clean, tol=0.01).value


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.2", "0,2", "decimal comma, write 0.2"),
        ("0.2", '"0,2"', "decimal comma"),
        ("0.05\n", '"0,05"\n', "decimal comma"),
        ("0.2", "20%", "percentages need quotes"),
        ('"buyer"', "\u201cbuyer\u201d", "curly"),
        ("spot", "Spot = 1\nspot", "twice"),
        ("max(K - x, 0)", "9**9**9", "too large"),
        ("max(K - x, 0)", "x*9**9**9", "too large"),
        ("max(K - x, 0)", "(" * 500 + "x" + ")" * 500, "nested too deeply"),
        ("max(K - x, 0)", "x+" * 20_000 + "x", "longer than"),
        ("K = 100", "K = " + "9" * 5000, "digits"),
        ("k = 1", 'k = "j"\nj = "k"', "defined by each other"),
        ("spot", "dimension = 1e9\nspot", "between 1 and 10000"),
        (
            "K = 100",
            'K = "'
            + "+".join(f"a{i}" for i in range(120))
            + '"\n'
            + "".join(f'a{i} = "{"+".join(["sin(x)"] * 60)}"\n' for i in range(120)),
            "operations",
        ),
    ],
    ids=range(14),
)
def test_a_quick_and_clear_refusal(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, CLEAN.replace(old, new))


def test_a_volatility_in_percent_warns(tmp_path, capsys):
    with pytest.warns(UserWarning, match=r"0\.2 may be meant"):
        Problem(model=BlackScholes(spot=1, volatility=20), maturity=1, terminal="x")
    (tmp_path / "a.toml").write_text(CLEAN.replace("0.2", "20").replace("1.0", "0"), encoding="utf-8")
    assert main(["solve", str(tmp_path / "a.toml")]) == 0
    assert re.fullmatch(r"fdbsde: warning: model.volatility = 20 .*\n", capsys.readouterr().err)


ATOMS = [
    "__import__('os')",
    "open('made', 'w')",
    "1e999",
    "nan",
    "true",
    "[]",
    "[[1]]",
    "{}",
    "{a=1}",
    '"x"',
    '"%"',
    "-1",
    "0",
]
ATOMS += ['"' + each + '"' for each in ATOMS[:2]] + [
    "1979-05-27",
    '"[1,2]"',
    '"t"',
    '"K"',
    '"lambda: 0"',
    '"x.real"',
    '""',
]


@settings(max_examples=300)
@given(st.integers(0, 16), st.sampled_from(ATOMS) | st.text(max_size=12), st.booleans(), st.binary(max_size=3))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_text_is_a_problem_or_an_input_error_and_runs_no_code(tmp_path, monkeypatch, line, value, whole, noise):
    monkeypatch.chdir(tmp_path)
    lines = CLEAN.splitlines()
    lines[line] = value if whole else f"{lines[line].split(' =')[0]} = {value}"
    with contextlib.suppress(InputError):
        assert isinstance(loaded(tmp_path, noise * whole + "\n".join(lines).encode()), Problem)
    assert os.listdir() == ["problem.toml"]


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_or_is_written_by_two_at_once(tmp_path):
    script = (
        "import fdbsde, numpy; from fdbsde.formulas.compiler import Formula\n"
        "terminal = fdbsde.Problem(model=fdbsde.Brownian(), maturity=1, terminal='3*abs(x) + 1').equation.terminal\n"
        "print(Formula([terminal], 1)(0.0, numpy.array([[-2.0]])).item())"
    )
    (tmp_path / "a file").touch()
    for folders in (["shared", "shared"], ["shared", "a file/below"]):
        environments = [os.environ | {"FDBSDE_CACHE_DIR": str(tmp_path / folder)} for folder in folders]
        runs = [
            subprocess.Popen([sys.executable, "-c", script], env=each, stdout=subprocess.PIPE) for each in environments
        ]
        assert [float(run.communicate()[0]) for run in runs] == [7, 7]


def test_solve_from_several_threads(option):
    def value(job):
        method, sizes = [("fd", {"tol": 1e-4}), ("lattice", {"steps": 50}), ("regression", {"paths": 1024})][job % 3]
        return fdbsde.solve(problems[job % 2], method, seed=1, **sizes).value

    problems = [option(dates=4), option(K=110)]
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(value, range(24))) == [value(job) for job in range(6)] * 4


@pytest.mark.slow
def test_memory_stays_flat_over_1000_solves(option):
    def memory_after(count):
        for k in range(count):
            fdbsde.solve(option(K=90 + k / 50), points=21, steps=4, estimate_error=False)
        gc.collect()
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return sys.getallocatedblocks(), psutil.Process().memory_info().rss

    early, late = memory_after(50), memory_after(1000)
    assert late[0] - early[0] < 1000
    assert late[1] - early[1] < 5e6


def test_users_text_is_inert_in_pages_notebooks_and_tables(tmp_path):
    hostile = "=1+1 <script>alert(1)</script>"
    solution = fdbsde.solve(Problem(model=Brownian(), maturity=1, terminal="x", title=hostile))
    assert "<script>" not in solution._repr_html_()
    assert "&lt;script&gt;" in solution._repr_html_()
    assert csv_text([[hostile, "-1.5e-03", "@a", -2]]) == f"'{hostile},-1.5e-03,'@a,-2\n"
    report = Report(tmp_path, True)
    report.part("cross", lambda own: own.plain_table("a", hostile, [hostile], [[hostile]], hostile))
    page = write_page(report).read_text(encoding="utf-8")
    assert (page.count("&lt;script&gt;"), page.count("<script>")) == (4, 0)
    assert "Ruszczyński and Yao" in page

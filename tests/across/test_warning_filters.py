"""The warning filters belong to the whole process, so no thread may change them, even for a moment."""

import re
import warnings
from pathlib import Path

import pytest

import fdbsde


def test_no_source_changes_the_filters():
    root = Path(fdbsde.__file__).parents[1]
    files = [path for package in ("fdbsde", "lattices", "mc") for path in (root / package).rglob("*.py")]
    changing = re.compile(r"\b(catch_warnings|simplefilter|filterwarnings|resetwarnings)\(")
    assert files and not [path for path in files if changing.search(path.read_text(encoding="utf-8"))]


def test_formulas_that_python_would_warn_of_are_read_in_silence(option):
    with warnings.catch_warnings(record=True, action="always") as raised:
        option("where(x > 1and x < 2.or x > 3e2, 1, 0)")
        with pytest.raises(fdbsde.InputError):
            option(r"x + '\d'")
    assert not raised

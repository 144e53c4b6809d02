"""A journal gives its rows only to the code that computed them."""

import pytest

from fdbsde.runtime import sources
from fdbsde.studies.journal import Journal


@pytest.fixture
def row(tmp_path):
    """The row that a run gets, if it would itself compute `fresh`."""
    return lambda fresh: next(Journal(tmp_path / "rows", "a run").rows(["key"], lambda _: iter([fresh])))


def test_rows_of_other_sources_are_not_taken(row, monkeypatch):
    assert (row("first"), row("second")) == ("first", "first")
    monkeypatch.setattr(sources, "DIGEST", "other")
    assert (row("third"), row("fourth")) == ("third", "third")


def test_a_process_whose_sources_changed_under_it_neither_takes_nor_leaves_rows(row, monkeypatch):
    assert row("first") == "first"
    with monkeypatch.context() as patch:
        patch.setattr(sources, "unchanged", lambda: False)
        assert row("mixed") == "mixed"
    assert row("third") == "first"

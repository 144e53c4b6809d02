import doctest
import importlib
import re
from pathlib import Path

import pytest

import fdbsde

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_and_links_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for block in re.findall(r"```toml\n(.*?)```", text, re.DOTALL):
        Path("problem.toml").write_text(block)
        if "trades." in block:
            assert fdbsde.load_portfolio("problem.toml").trades
        else:
            assert fdbsde.load("problem.toml").dimension >= 1
    session = "\n".join(re.findall(r"```pycon\n(.*?)```", text, re.DOTALL))
    test = doctest.DocTestParser().get_doctest(session, {}, page.name, str(page), 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed == 0
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([\w./-]+)[#)]", text))


def anchors(page):
    """Those that GitHub makes from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_a_link_to_a_section_finds_its_heading():
    broken = [
        f"{page.name}: {target}#{anchor}"
        for page in PAGES
        for target, anchor in re.findall(r"\]\(([\w./-]*)#([^)]+)\)", page.read_text(encoding="utf-8"))
        if anchor not in anchors(page.parent / target if target else page)
    ]
    assert broken == []


@pytest.mark.parametrize(
    "module",
    [
        "problem.statement",
        "problem.files",
        "solving.dispatch",
        "studies.comparing",
        "studies.sweeping",
        "studies.tables",
        "studies.implying",
    ],
)
def test_docstring_examples(module):
    result = doctest.testmod(importlib.import_module(f"fdbsde.{module}"))
    assert result.attempted
    assert not result.failed


def test_every_public_name_exists_and_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in fdbsde.__all__ if not (getattr(fdbsde, name) and f"`{name}" in page)] == []

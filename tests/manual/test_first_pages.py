"""The examples that a new user sees first, and that no page is left out."""

import pytest
from manual_pages import ROOT, SMALLER, assert_seeds_agree, blocks, run


def test_every_page_with_an_example_is_run():
    tests = "".join(path.read_text() for path in (ROOT / "tests/manual").glob("test_*.py"))
    pages = ["README.md", *(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]
    assert [page for page in pages if blocks(page) and f'run("{page}"' not in tests] == []


@pytest.mark.slow
def test_the_readme(tmp_path):
    _, calls = run("README.md", tmp_path)
    assert (tmp_path / "fit.html").exists()
    assert_seeds_agree(calls, **SMALLER)


@pytest.mark.slow
def test_the_front_page(tmp_path):
    assert_seeds_agree(run("docs/index.md", tmp_path)[1], **SMALLER)

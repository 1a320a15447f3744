"""The manual's links and shell commands. pytest runs its `>>>` examples as doctests."""

import re
import shlex
from pathlib import Path

import pytest

from qlib.batch import collection
from qlib.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_arrive_and_make_targets_exist(page):
    text = page.read_text(encoding="utf-8")
    for name, section in re.findall(r"\]\((?!https:|attachment:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not section or section in anchors(target), section
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert set(re.findall(r"(?:`|^)make (\w+)", text, re.MULTILINE)) <= set(targets)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert all(f"(docs/{page.name})" in readme for page in PAGES[1:])


def test_the_teachers_commands_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/notebooks.md").read_text(encoding="utf-8")
    for arguments in re.findall(r"^qlib (.*)", page, re.MULTILINE):
        assert main(shlex.split(arguments)) == 0
    for path in collection.shipped():
        for copy in (f"handout/{path.name}", f"site/{path.stem}.html"):
            assert "Show the answer" not in (tmp_path / copy).read_text(encoding="utf-8")

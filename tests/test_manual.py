"""The manual's links resolve, and its tables are those that the code gives."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(link, page):
    file, _, anchor = link.partition("#")
    target = page.parent / file if file else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_resolves(page):
    links = re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page))
    assert [link for link in links if not resolves(link, page)] == []


def test_every_page_that_the_code_names_exists():
    patterns = ("ares_hpc/**/*.py", "bench/**/*.py", "tests/**/*.py", "jobs/*.*", "Makefile")
    files = [file for pattern in patterns for file in ROOT.glob(pattern)]
    named = [(file, link) for file in files for link in re.findall(r"docs/[\w-]+\.md(?:#[\w-]+)?", file.read_text())]
    assert named
    assert [(file, link) for file, link in named if not resolves(link, ROOT / "README.md")] == []


@pytest.fixture(scope="module")
def reference():
    return runpy.run_path(str(ROOT / "docs" / "reference.py"))


def test_the_tables_are_current(reference):
    for page, text in reference["pages"]().items():
        assert page.read_text() == text, "run `python docs/reference.py`"
        assert not re.findall(r"^\| `.*\| \|$", text, re.MULTILINE), f"say in {page.name} what these mean"


def test_the_tables_follow_the_code(reference):
    keys = "## `[output]`\n\n| Key | Default | Meaning |\n|---|---|---|\n"
    keys += "| `gone` | | Old |\n| `field_every` | `0` | Kept |\n"
    found = reference["renewed"](keys, reference["key_rows"])
    assert '| `field_every` | `"auto"` | Kept |' in found and "| `wall_time` | | |" in found and "gone" not in found

    names = "## `ares_hpc`\n\n| Name | Gives |\n|---|---|\n| `open_archive(old, older=1)` | Kept |\n"
    found = reference["renewed"](names, reference["name_rows"])
    assert "| `open_archive(path)` | Kept |" in found and "| `InputError` | |" in found

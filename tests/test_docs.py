"""The manual stays in step with the code."""

import re
from pathlib import Path

import pytest

from paradin_petsc.parallel.options import TABLES
from paradin_petsc.plugin.registry import CONTEXT_CLASSES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OPTIONS_PAGE = (ROOT / "docs/options.md").read_text()
DEFAULTS = {
    family + name: "" if default is None else str(default).lower()
    for family, table in TABLES.items()
    for name, (_, default, _) in table.items()
}
OUR_OPTION = rf"-((?:{'|'.join(TABLES)})[a-z_]*[a-z])\b"


def test_options_page_lists_every_option_with_its_default():
    rows = re.findall(rf"^\| `{OUR_OPTION}` \| ?`?([^`|]*)`? ?\|", OPTIONS_PAGE, re.MULTILINE)
    assert dict(rows) == DEFAULTS


def test_options_page_lists_every_type():
    listed = re.findall(r"^\| `-(pc|ksp|snes|ts)_type (\w+)`", OPTIONS_PAGE, re.MULTILINE)
    assert {(kind.upper(), name) for kind, name in listed} == set(CONTEXT_CLASSES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_names_only_real_options_and_files(page):
    text = page.read_text()
    assert set(re.findall(OUR_OPTION, text)) <= set(DEFAULTS)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_readme_links_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []

"""The manual stays in step with the code."""

import re
from pathlib import Path

import pytest

from paradin_petsc.parallel.options import TABLES
from paradin_petsc.plugin.registry import CONTEXT_CLASSES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BENCHMARK_PAGES = sorted((ROOT / "benchmarks").rglob("*.md"))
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


def short_name(page):
    return str(page.relative_to(ROOT))


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES + BENCHMARK_PAGES, ids=short_name)
def test_page_names_only_real_options_files_and_headings(page):
    text = page.read_text()
    assert set(re.findall(OUR_OPTION, text)) <= set(DEFAULTS)
    links = re.findall(r"\]\((?!https?:)([^)]+)", text)
    assert [link for link in links if not leads_somewhere(page, link)] == []


def test_manual_has_few_pages():
    assert len(PAGES) <= 9


def test_readme_links_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []

"""Markdown tables, and the marked slots of a page that they fill."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", "/") for cell in line) + " |" for line in lines)


def without_column(text: str, title: str) -> str:
    """Takes the column with this title out of a `table`, if it has one."""
    rows = [line[2:-2].split(" | ") for line in text.splitlines()]
    if title not in rows[0]:
        return text
    place = rows[0].index(title)
    header, _, *body = (row[:place] + row[place + 1 :] for row in rows)
    return table(header, body)


def as_options(options: Mapping[str, object]) -> str:
    return " ".join(f"-{name} {value}" for name, value in options.items() if name != "ts_type")


def fill(page: Path, sections: Mapping[str, str]) -> list[str]:
    """Replace what stands between `<!-- name -->` and `<!-- /name -->`, and return the names that it has."""
    text, filled = page.read_text(), []
    for name, content in sections.items():
        if slot := re.search(rf"<!-- {name} -->\n(.*?)<!-- /{name} -->", text, re.DOTALL):
            text = f"{text[: slot.start(1)]}\n{content}\n\n{text[slot.end(1) :]}"
            filled.append(name)
    page.write_text(text)
    return filled

"""From the bytes of a YAML file, and `--set` overrides, to a tree of entries."""

from __future__ import annotations

import codecs
import difflib
import re
from collections.abc import Callable
from pathlib import Path

import yaml

from paradin_petsc.app.config.entry import Entry
from paradin_petsc.errors import ParadinError

LARGEST_FILE = 256 * 1024
MOST_VALUES = 20_000
DEEPEST_NESTING = 8

_UNREADABLE = "\ufffd"
_NULL_WORDS = ("", "~", "null")
_PLAIN_TAGS = [f"tag:yaml.org,2002:{name}" for name in "str int float bool null map seq".split()]
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_entries(path: Path) -> Entry:
    text = _complete_bare_options(_tidy(_decode(_read_bytes(path), path), path))
    root = _parse(text, (), lambda line: f"{path}, line {line}")
    if root is None or root.value is None:
        raise ParadinError(f"{path}: the config is empty; it needs the sections problem, grid and time")
    return root


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        close = difflib.get_close_matches(str(path), map(str, path.parent.glob("*.y*ml")), n=1, cutoff=0.8)
        advice = f"; did you mean {close[0]}?" if close and isinstance(error, FileNotFoundError) else ""
        raise ParadinError(f"{path}: cannot read the config: {error.strerror}{advice}") from None
    if len(data) > LARGEST_FILE:
        raise ParadinError(f"{path}: too large for a config; the limit is {LARGEST_FILE // 1024} KiB")
    return data


def _decode(data: bytes, path: Path) -> str:
    """Bytes of a legacy code page become _UNREADABLE: harmless in a comment, and refused elsewhere."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 4 * data.count(0) > len(data):
        encoding = "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
    text = data.decode(encoding, errors="replace").rstrip("\0\x1a")
    if "\0" in text or text.startswith("{\\rtf"):
        raise ParadinError(f"{path}: not a plain text file; a config is YAML, saved as plain text")
    return text


def _tidy(text: str, path: Path) -> str:
    """Undo what editors and web pages do to white space and quotes. Lines keep their numbers."""
    lines = re.split(r"\r*\n|\r", re.sub("[\ufeff\u200b]", "", text))
    content = (line.lstrip() for line in lines if not re.match(r"\s*(#|//|```|$)", line))
    if next(content, "").startswith("{"):  # JSON, where indentation means nothing and comments start with //
        lines = [re.sub(r"^(\s*)//", r"\1#", line.expandtabs()) for line in lines]
    for number, line in enumerate(lines, start=1):
        if tabbed := re.match(r" *\t\s*([^\s#][^:#]{0,40})", line):
            key = tabbed[1].strip()
            raise ParadinError(f"{path}, line {number}: {key}: indented with a tab; indent with spaces")
    text = re.sub(r"[^\S\n]", " ", "\n".join(lines))
    text = re.sub(r"(?m)^```\w* *$", "", text)  # the fences around a block copied from Markdown
    text = re.sub("[\u201c\u201d\u201e]", '"', re.sub("[\u2018\u2019]", "'", text))
    return re.sub("[\0-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff]", _UNREADABLE, text)


def _complete_bare_options(text: str) -> str:
    """Under `petsc:`, give its colon to each line written as on a command line, such as `-ts_view`."""

    def complete(block: re.Match[str]) -> str:
        bare = r"(?m)^( +-{0,2}[A-Za-z]\w*)((?: +(?!-[A-Za-z])[^\s:#]\S*)? *(?: #.*)?)$"
        lines = [line for line in block[2].split("\n") if line.strip()[:1] not in ("", "#")]
        one_depth = len({len(line) - len(line.lstrip()) for line in lines}) == 1
        if one_depth and all(re.match(bare, line) or re.match(r" +-{0,2}\w+ *:", line) for line in lines):
            return block[1] + re.sub(bare, r"\1:\2", block[2])
        return block[0]

    return re.sub(r"(?im)^(petsc *: *(?:#.*)?\n)((?:[ #].*\n|\n)*)", complete, text + "\n")


def _parse(text: str, path: tuple[str, ...], origin: Callable[[int], str]) -> Entry | None:
    try:
        nodes = [node for node in yaml.compose_all(text, yaml.BaseLoader) if node.value != ""]
    except yaml.MarkedYAMLError as error:
        raise _syntax_fault(error, text, origin) from None
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError):
        raise ParadinError(f"{origin(1)}: cannot be read as YAML, or is nested too deeply") from None
    if len(nodes) > 1:
        raise ParadinError(f"{origin(nodes[1].start_mark.line + 1)}: a second document; remove the '---'")
    return _Converter(origin).convert(nodes[0], nodes[0], path, depth=0) if nodes else None


def _syntax_fault(error: yaml.MarkedYAMLError, text: str, origin: Callable[[int], str]) -> ParadinError:
    context, problem = error.context or "", error.problem or ""
    # What was left open is found to be so only lines later.
    left_open = any(word in context for word in ("flow", "quoted", "simple key"))
    mark = (error.context_mark if left_open else None) or error.problem_mark
    lines = text.rstrip().split("\n")
    number = min(mark.line + 1 if mark else 1, len(lines))
    if "flow" in context:
        advice = "close each { and [, put commas between items, and quote any value that holds brackets"
    elif "quoted" in context:
        advice = "close the quotes, and use single ones around a backslash"
    elif "simple key" in context:
        advice = "write 'key: value', with a colon and then a space"
    elif "mapping values" in problem:
        advice = "check the indentation, and that this line and the one before read 'key: value'"
    elif "block" in context:
        advice = "indent the keys of a section equally, and put a whole value in quotes or none of it"
    else:
        advice = "put the value in quotes"
    line = lines[number - 1].strip()[:60]
    return ParadinError(f"{origin(number)}: {line!r} is not valid YAML ({problem[:80]}); {advice}")


class _Converter:
    """Counts as it goes, because a few aliases can stand for a vast or endless tree."""

    def __init__(self, origin: Callable[[int], str]) -> None:
        self._origin = origin
        self._count = 0

    def convert(self, node: yaml.Node, written_at: yaml.Node, path: tuple[str, ...], depth: int) -> Entry:
        entry = Entry(self._origin(written_at.start_mark.line + 1), path, None)
        self._count += 1
        if self._count > MOST_VALUES or depth > DEEPEST_NESTING:
            raise entry.fault(f"a config may hold {MOST_VALUES} values, nested {DEEPEST_NESTING} deep")
        if node.tag not in _PLAIN_TAGS:
            raise entry.fault("YAML tags are not allowed; remove the word that starts with '!'")
        if isinstance(node, yaml.MappingNode):
            entry.value = self._mapping(node, entry, depth)
        elif isinstance(node, yaml.SequenceNode):
            entry.value = [self.convert(item, item, path, depth + 1) for item in node.value]
        elif getattr(node, "style", None) or node.value.lower() not in _NULL_WORDS:
            entry.value = _readable(node.value, entry)
        else:
            entry.blank = not node.value
        return entry

    def _mapping(self, node: yaml.MappingNode, parent: Entry, depth: int) -> dict[str, Entry]:
        entries: dict[str, Entry] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise parent.fault("a key must be a plain word; look for doubled braces")
            key = key_node.value.strip()
            entry = self.convert(value_node, key_node, (*parent.path, key), depth + 1)
            if _readable(key, entry) in entries:
                raise entry.repeats(entries[key])
            entries[key] = entry
        return entries


def _readable(text: str, entry: Entry) -> str:
    if re.search(f"[{_UNREADABLE}\0\ud800-\udfff]", text):
        raise entry.fault("holds a character that is not UTF-8 text; retype it, or save the file as UTF-8")
    return text


def apply_override(root: Entry, override: str) -> None:
    """Set the value that `a.b=V` names, making the sections on the way to it."""
    origin = f"--set {override if len(override) <= 60 else override[:57] + '...'}"
    dotted, equals, text = (part.strip() for part in override.partition("="))
    path = tuple(key.strip() for key in dotted.split("."))
    if not equals or not all(path):
        raise Entry(origin, (), None).fault("write --set section.key=value, as in --set grid.nx=32")
    new = Entry(origin, path, None if text.lower() in _NULL_WORDS else text)
    if text.startswith(("{", "[", '"', "'")):
        new = _parse(text, path, lambda line: origin) or Entry(origin, path, None)

    parent = root
    for depth, key in enumerate(path, start=1):
        if parent.value is None:
            parent.value = {}
        if not isinstance(parent.value, dict):
            raise new.fault(f"{'.'.join(parent.path) or 'the config'} has no keys; set it as a whole")
        alike = [other for other in parent.value if other.lower().lstrip("-") == key.lower().lstrip("-")]
        if key not in parent.value and len(alike) == 1:
            key = alike[0]
        if depth == len(path):
            parent.value[key] = new
        parent = parent.value.setdefault(key, Entry(origin, path[:depth], None))

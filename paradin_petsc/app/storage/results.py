"""The results on disk. docs/configs.md describes the format, which every later release must read.

    heat.vtk.series               the index: ParaView's file series, plus the record of the run
    heat_levels/u_000040.vtk      one file a level
    heat_levels/history.jsonl     one line a window

A level is written by the ranks that own it, and is whole before the index names it.
"""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from paradin_petsc.app.storage.files import atomic_file, explained, sync_folder
from paradin_petsc.app.storage.vtk import Level, read_level
from paradin_petsc.errors import ParadinError

VERSIONS = (1, 2)
SUFFIX = ".vtk.series"
_LEVEL_FILE = re.compile(r"\.?u_(\d+)\.vtk(\.part)?")
_OTHER_FORMATS = ".h5 .hdf5 .hdf .xdmf .xmf .pvd .vtu .vti .vtr .nc .npz .csv".split()


@dataclass
class Index:
    record: dict[str, Any]
    """The format, and the run's id, status, config, and what each attempt at it used."""
    times: dict[int, float] = field(default_factory=dict)
    """The time of each saved step."""


def format_for(fields: list[str]) -> int:
    """The oldest format that holds these fields. A reader of format 1 would take a second for the error."""
    return 1 if fields == ["u"] else 2


class Results:
    def __init__(self, name: Path) -> None:
        """`name` is the index, with or without its ending."""
        stem = name.name.removesuffix(".series").removesuffix(".vtk")
        if name.suffix.lower() in _OTHER_FORMATS or stem in ("", ".."):
            example = name.parent / ((name.stem.strip(".") or "results") + SUFFIX)
            raise ParadinError(f"results are a VTK file series, not '{name}'; use a name like {example}")
        self.stem = stem
        self.path = name.with_name(stem + SUFFIX)
        self.folder = name.with_name(f"{stem}_levels")
        self.history_path = self.folder / "history.jsonl"

    def level_path(self, step: int) -> Path:
        return self.folder / f"u_{step:06}.vtk"

    def read_level(self, step: int) -> Level:
        return read_level(self.level_path(step))

    def exist(self) -> bool:
        return os.path.lexists(self.path) or self.history_path.exists() or bool(self._level_files())

    def _level_files(self) -> list[tuple[int, Path]]:
        with explained("read", self.folder):
            names = os.listdir(self.folder) if self.folder.is_dir() else []
        return [
            (int(match[1]), self.folder / name) for name in names if (match := _LEVEL_FILE.fullmatch(name))
        ]

    def write_index(self, index: Index) -> None:
        files = [
            {"name": f"{self.folder.name}/{self.level_path(step).name}", "time": time, "step": step}
            for step, time in sorted(index.times.items())
        ]
        content = {
            "file-series-version": "1.0",
            "files": files,
            "paradin": index.record,
        }
        sync_folder(self.folder)
        with atomic_file(self.path) as stream:
            stream.write(json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False).encode() + b"\n")
        sync_folder(self.path.parent)

    def read_index(self) -> Index:
        with explained("read", self.path):
            text = self.path.read_bytes()
        try:
            content = json.loads(text)
            record = content["paradin"]
            if record["format"] not in VERSIONS:
                raise ParadinError(
                    f"{self.path} has format version {record['format']}, and this paradin reads 1 and 2; "
                    "upgrade it"
                )
            kinds = {"run": str, "status": str, "config": dict, "attempts": list}
            if not all(isinstance(record[name], kind) for name, kind in kinds.items()):
                raise ValueError
            return Index(record, {int(entry["step"]): float(entry["time"]) for entry in content["files"]})
        except (ValueError, KeyError, TypeError):
            raise ParadinError(f"{self.path} is damaged, or was not written by paradin") from None

    def read_history(self) -> list[dict[str, Any]]:
        return [window for window, _ in self._history()]

    def _history(self) -> Iterator[tuple[dict[str, Any], int]]:
        """Each window so far, with its line's length. A killed run may have left half a line at the end."""
        with explained("read", self.history_path), suppress(FileNotFoundError, ValueError):
            for line in self.history_path.read_bytes().splitlines(keepends=True):
                window = json.loads(line)
                if not (
                    line.endswith(b"\n") and isinstance(window, dict) and type(window.get("step")) is int
                ):
                    return
                yield window, len(line)

    def append_history(self, lines: list[str]) -> None:
        with explained("write", self.history_path), open(self.history_path, "ab") as stream:
            stream.write("".join(f"{line}\n" for line in lines).encode())
            stream.flush()
            os.fsync(stream.fileno())

    def cut_back(self, index: Index, step: int) -> int:
        """Make `index`, without its levels after `step`, the results. Files that are not ours stay.

        Returns the step that the history reaches.
        """
        index.times = {saved: time for saved, time in index.times.items() if saved <= step}
        self.write_index(index)  # first, so that it never names a file that is gone
        with explained("write", self.folder):
            self.folder.mkdir(exist_ok=True)
            for saved, path in self._level_files():
                if saved > step or path.suffix == ".part":
                    path.unlink()
            kept = [(window["step"], length) for window, length in self._history() if window["step"] <= step]
            with open(self.history_path, "ab") as stream:
                stream.truncate(sum(length for _, length in kept))
        return kept[-1][0] if kept else 0

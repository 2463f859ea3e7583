"""Keeps folders' names out of a page. A report gets passed on, and a folder is often named after its patient."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bixel.datasets.store.sources import cache_folder, is_store

_PATIENT_FILES = (".dcm", ".zip")


class Folders:
    """Those that a job's keys lead to: each path's parents, and the folders within its case."""

    def __init__(self, keys: dict[str, Any]) -> None:
        named = {*_paths_in(keys), cache_folder()}
        named |= {Path(os.path.realpath(path)) for path in named}
        self._files = {path.name for path in named if _is_plain_file(path)}
        paths = {str(own) for path in named for own in (path, *path.parents) if own.name}
        case = keys.get("case", "")
        if case.startswith("/") and not is_store(case):
            within = [Path(parent, name) for parent, names, _ in os.walk(case) for name in names]
            paths |= {*map(str, within), *(f"{path.relative_to(case)}/" for path in within)}
        spellings = sorted({own for path in paths for own in _spellings(path)}, key=len, reverse=True)
        # Not in the middle of a word or a path. What follows a known folder goes with it.
        self._pattern = re.compile(
            rf"(?<![\w/])(?:{'|'.join(map(re.escape, spellings))})(?:(?<=/)|(?!\w))(?:[^\s\"',:;)]*[\w/])?"
        )

    def hidden(self, text: str) -> str:
        """A message or a job file, with … for each path. A sheet, a machine file and the like keep their names."""
        return self._pattern.sub(self._shortened, text)

    def _shortened(self, found: re.Match[str]) -> str:
        name = found[0].rpartition("/")[2]
        return f"…/{name}" if name in self._files else "…"


def _paths_in(value: Any) -> Iterator[Path]:
    if isinstance(value, dict | list):
        for own in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(own)
    elif isinstance(value, str) and value.startswith("/"):
        yield Path(value)


def _is_plain_file(path: Path) -> bool:
    return os.path.isfile(path) and path.suffix.lower() not in ("", *_PATIENT_FILES)  # noqa: PTH113


def _spellings(path: str) -> set[str]:
    """As it is, and within the quotes of a message or of TOML."""
    return {path, repr(path)[1:-1], json.dumps(path, ensure_ascii=False)[1:-1]}

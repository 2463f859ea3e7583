"""Bixel's cache: what it holds, which runs use it, and pruning it."""

import re
import shutil
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from dask.utils import parse_bytes

from bixel.datasets.arrays import digest, stale_parts
from bixel.datasets.beam import stored_keys
from bixel.datasets.errors import InputError
from bixel.datasets.sources import cache_folder, writable_cache
from bixel.pipeline.files import write_json
from bixel.pipeline.runs.heartbeat import Heartbeat, driver_alive, locked, read_record
from bixel.pipeline.runs.status import ACTIVE, run_status
from bixel.schedulers.ledger import clear_abandoned, cluster_folders, is_abandoned

_USERS, _USE = "users", "use.json"  # a folder with one for each run, and the file in that
_STORE = re.compile(r".*-[0-9a-f]{16}\.zarr")
_PRUNED = re.compile(r"\.[0-9a-f]{32}\.pruned")


@dataclass(frozen=True)
class Entry:
    path: Path
    kind: Literal["case", "workers", "leftover"]
    size: int  # bytes
    used: float  # when, in seconds since 1970
    beams: int = 0
    in_use: bool = False


def note_use(store: Path, run: Path | None) -> Path | None:
    """Keep a cached store from being pruned while the run in that folder is queued or running."""
    if store.parent != (cache_folder() / "cases").resolve():
        return None
    named = run and str(run.resolve())
    try:
        mark = writable_cache(_USERS) / (digest(store.name, named) if run else uuid.uuid4().hex[:24])
        mark.mkdir(exist_ok=True)
        write_json(mark / _USE, {"store": store.name, "run": named})
    except (InputError, OSError):  # what cannot be written cannot be pruned either
        return None
    return mark


@contextmanager
def in_use(store: Path, run: Path | None) -> Iterator[None]:
    """Keep a cached store for as long as the block lasts, and after an exception for as long as the run is requeued."""
    with ExitStack() as stack:
        if mark := note_use(store, None):
            stack.callback(shutil.rmtree, mark, ignore_errors=True)
            stack.enter_context(locked(mark))
            stack.enter_context(Heartbeat(mark, threading.Event(), ""))
        lasting = note_use(store, run) if run else None
        yield
    if lasting:
        shutil.rmtree(lasting, ignore_errors=True)


def _marks() -> dict[Path, str | None]:
    """For each note of use, the name of its store. None if its run has ended."""
    marks: dict[Path, str | None] = {}
    for path in (cache_folder() / _USERS).glob(f"{'[0-9a-f]' * 24}/{_USE}"):
        use, live = read_record(path), False
        with suppress(InputError, OSError):
            live = run_status(Path(use["run"]))["status"] in ACTIVE if use.get("run") else driver_alive(path.parent)
        marks[path.parent] = use.get("store") if live else None
    return marks


def _size(folder: Path) -> int:
    size = 0
    for path in folder.rglob("*"):
        with suppress(OSError):  # a run may be writing here
            size += path.lstat().st_size if path.is_file() else 0
    return size


def _is_store(path: Path) -> bool:
    attributes = read_record(path / "zarr.json").get("attributes")
    ours = isinstance(attributes, dict) and attributes.get("bixel") == "case"
    return ours and bool(_STORE.fullmatch(path.name)) and not path.is_symlink()


def list_cache() -> list[Entry]:
    """What Bixel put in its cache, the longest unused first. Other files in that folder are not listed."""
    cases, used, entries = cache_folder() / "cases", set(_marks().values()), []
    stale = stale_parts(cases)
    for path in cases.glob("*"):
        with suppress(OSError):
            if _is_store(path):
                beams = len(stored_keys(path))
                entries.append(Entry(path, "case", _size(path), path.stat().st_mtime, beams, path.name in used))
            elif path in stale or _PRUNED.fullmatch(path.name):
                entries.append(Entry(path, "leftover", _size(path), path.stat().st_mtime))
    for path in cluster_folders():
        with suppress(OSError):
            live = not is_abandoned(path)
            entries.append(Entry(path, "workers" if live else "leftover", _size(path), path.stat().st_mtime, 0, live))
    return sorted(entries, key=lambda entry: entry.used)


def bytes_of(limit: int | str) -> int:
    try:
        size = parse_bytes(limit) if re.match(r"\s*\.?\d", str(limit)) else -1
    except (ValueError, OverflowError):
        size = -1
    if size < 0:
        raise InputError(f"The limit {limit!r} is not a size. Give one such as 20GB, or 0.")
    return size


def prune_cache(limit: int | str | None = None, *, dry_run: bool = False) -> list[Entry]:
    """Remove what killed processes left, and then the longest unused cases until `limit` is kept. Returns those.

    What a queued or running run uses stays, even above the limit. With no limit, every case stays.
    """
    most = None if limit is None else bytes_of(limit)
    entries, removed = list_cache(), []
    total = sum(entry.size for entry in entries)
    for entry in sorted(entries, key=lambda entry: entry.kind != "leftover"):
        unwanted = entry.kind == "leftover" or (most is not None and total > most)
        if unwanted and not entry.in_use and (dry_run or _remove(entry)):
            removed.append(entry)
            total -= entry.size
    for mark, store in {} if dry_run else _marks().items():
        if store is None and ((mark / "driver.json").exists() or read_record(mark / _USE).get("run")):
            shutil.rmtree(mark, ignore_errors=True)
    return removed


def _remove(entry: Entry) -> bool:
    path = entry.path
    if path.parent.name == "clusters":
        clear_abandoned(path)
        return not path.exists()
    try:
        if path.stat().st_mtime != entry.used:  # a run has opened it since it was listed
            return False
        # First out of sight, so that no run opens half a store.
        shutil.rmtree(path.rename(path.with_name(f".{uuid.uuid4().hex}.pruned")))
    except FileNotFoundError:
        return False
    except OSError as error:
        raise InputError(f"Cannot remove {path}: {error.strerror}.") from None
    return True

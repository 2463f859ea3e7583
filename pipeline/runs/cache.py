"""Bixel's cache: what it holds, which runs use it, and pruning it."""

import os
import re
import shutil
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from dask.utils import parse_bytes

from bixel.datasets.errors import InputError
from bixel.datasets.store.arrays import digest, stale_parts
from bixel.datasets.store.beam import stored_keys
from bixel.datasets.store.case import Case
from bixel.datasets.store.sources import cache_folder, writable_cache
from bixel.pipeline.files import DOSES, write_json
from bixel.pipeline.job.file import Job
from bixel.pipeline.runs.heartbeat import DRIVER, Heartbeat, driver_alive, locked, read_record
from bixel.pipeline.runs.status import ACTIVE, run_status
from bixel.pipeline.study.checking import read_case
from bixel.schedulers.ledger import clear_abandoned, cluster_folders, is_abandoned

_USERS, _USE = "users", "use.json"  # a folder with one for each run, and the file in that
_LOCK_SECONDS = 60.0  # the cache's own lock keeps noting a use apart from removing a store
_STORE = re.compile(r".*-[0-9a-f]{16}\.zarr")
_PRUNED = re.compile(r"\.[0-9a-f]{32}\.pruned")


@dataclass(frozen=True)
class Entry:
    path: Path
    kind: Literal["case", "dose", "workers", "leftover"]
    size: int  # bytes
    used: float  # when, in seconds since 1970
    beams: int = 0
    in_use: bool = False


def use_cache(folder: str) -> None:
    """On a worker. A batch system need not pass on the driver's environment."""
    if str(cache_folder()) != folder:
        os.environ["BIXEL_CACHE"] = folder


@contextmanager
def case_in_use(job: Job, run: Path | None) -> Iterator[Case]:
    """The job's case, which is not pruned from before it is read until the block ends.

    After an exception it stays for as long as the run in the folder `run` is requeued.
    """
    lasting: list[Path] = []

    def keep(store: Path) -> None:
        if store.parent.resolve() not in [(cache_folder() / name).resolve() for name in ("cases", DOSES)]:
            return
        # What cannot be written cannot be pruned either.
        with suppress(InputError, OSError), locked(writable_cache(_USERS).parent, _LOCK_SECONDS):
            mark = _note_use(uuid.uuid4().hex[:24], store, None)
            stack.callback(shutil.rmtree, mark, ignore_errors=True)
            stack.enter_context(locked(mark))
            stack.enter_context(Heartbeat(mark, threading.Event(), ""))
            if run:
                named = str(run.resolve())
                lasting.append(_note_use(digest(store.name, named), store, named))

    with ExitStack() as stack:
        for path in map(Path, job._doses):
            keep(path if path.is_dir() else path.parent)
        yield read_case(job, keep)
    for mark in lasting:
        shutil.rmtree(mark, ignore_errors=True)


def _note_use(name: str, store: Path, run: str | None) -> Path:
    mark = cache_folder() / _USERS / name
    mark.mkdir(exist_ok=True)
    write_json(mark / _USE, {"store": store.name, "run": run})
    return mark


def _marks() -> dict[Path, dict[str, Any]]:
    """Each note of use, by its folder."""
    return {path.parent: read_record(path) for path in (cache_folder() / _USERS).glob(f"{'[0-9a-f]' * 24}/{_USE}")}


def _is_live(mark: Path, use: dict[str, Any]) -> bool:
    with suppress(InputError, OSError):
        return run_status(Path(use["run"]))["status"] in ACTIVE if use.get("run") else driver_alive(mark)
    return False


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
    cases, entries = cache_folder() / "cases", []
    used = {use.get("store") for mark, use in _marks().items() if _is_live(mark, use)}
    stale = stale_parts(cases)
    for path in cases.glob("*"):
        with suppress(OSError):
            if _is_store(path):
                beams = len(stored_keys(path))
                entries.append(Entry(path, "case", _size(path), path.stat().st_mtime, beams, path.name in used))
            elif path in stale or _PRUNED.fullmatch(path.name):
                entries.append(Entry(path, "leftover", _size(path), path.stat().st_mtime))
    for path in (cache_folder() / DOSES).glob("[0-9a-f]*"):
        with suppress(OSError):
            entries.append(Entry(path, "dose", _size(path), path.stat().st_mtime, 0, path.name in used))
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
    for mark, use in {} if dry_run else _marks().items():
        if ((mark / DRIVER).exists() or use.get("run")) and not _is_live(mark, use):
            shutil.rmtree(mark, ignore_errors=True)
    return removed


def _remove(entry: Entry) -> bool:
    path = entry.path
    if path.parent.name == "clusters":
        clear_abandoned(path)
        return not path.exists()
    try:
        with locked(cache_folder(), _LOCK_SECONDS):
            # A run may have come for it since it was listed.
            if any(use.get("store") == path.name and _is_live(mark, use) for mark, use in _marks().items()):
                return False
            unseen = path.rename(path.with_name(f".{uuid.uuid4().hex}.pruned"))  # so that no run opens half a store
        shutil.rmtree(unseen)
    except FileNotFoundError:
        return False
    except OSError as error:
        raise InputError(f"Cannot remove {path}: {error.strerror}.") from None
    return True

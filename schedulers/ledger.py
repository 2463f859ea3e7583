"""The folder of workers that belong to no run folder, as a `Client`'s do: their logs, their keys, and a list of their
jobs, by which they are found if their owner is killed."""

import shutil
import socket
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bixel.datasets.errors import shortage_reported
from bixel.datasets.store.sources import cache_folder, writable_cache
from bixel.schedulers import queue
from bixel.schedulers.locks import holding, is_held

_LEDGER = "jobs"  # the kind of cluster, the owner's host, and then the jobs' ids; locked while the owner lives


def cluster_folders() -> list[Path]:
    found = (cache_folder() / "clusters").glob("cluster-*")
    return [folder for folder in found if not folder.is_symlink() and (folder / _LEDGER).is_file()]


@contextmanager
def cluster_folder(kind: str) -> Iterator[tuple[Path, Callable[[str], None]]]:
    """A new folder, and a function that notes a job in it. It is in the cache, which compute nodes see."""
    cache = writable_cache("clusters")
    for earlier in cluster_folders():
        clear_abandoned(earlier)
    scratch = tempfile.TemporaryDirectory(prefix="cluster-", dir=cache, ignore_cleanup_errors=True)
    with scratch as folder, Path(folder, _LEDGER).open("wb", buffering=0) as ledger:

        def note(line: str) -> None:
            with shortage_reported(cache):
                ledger.write(f"{line}\n".encode())

        with holding(Path(folder, _LEDGER), patience=5):  # with no locks, it will never count as abandoned
            note(f"{kind}\n{socket.gethostname()}")
            yield Path(folder), note


def is_abandoned(folder: Path, *, owner_died: bool = False) -> bool:
    """A free lock is proof only on the owner's host. Elsewhere the caller has to know that the owner died."""
    try:
        host = (folder / _LEDGER).read_text(encoding="utf-8", errors="replace").split()[1:2]
    except OSError:
        return False
    held = is_held(folder / _LEDGER)
    return not held and (owner_died or (held is False and host == [socket.gethostname()]))


def clear_abandoned(folder: Path, *, owner_died: bool = False) -> None:
    """Take a dead owner's workers out of the queue, and remove their folder with its keys."""
    named = folder.name.startswith("cluster-") and folder.parent.name == "clusters"  # the path may be from a file
    if named and is_abandoned(folder, owner_died=owner_died):
        with suppress(OSError, ValueError):
            kind, _, *jobs = (folder / _LEDGER).read_text(encoding="utf-8").split()
            queue.cancel_jobs(kind, jobs, folder)
            shutil.rmtree(folder)

"""How a driver shows that it is alive and hears a request to stop, through its run folder alone.

Any shell on any node that sees the folder can then watch and cancel the run.
"""

import json
import os
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from bixel.datasets.errors import InputError
from bixel.pipeline.files import write_json
from bixel.pipeline.work.progress import Event
from bixel.schedulers.locks import holding, is_held

DRIVER = "driver.json"
SUBMISSION = "submission.json"
CANCEL = "cancel"
_LOCK = ".lock"

BEAT_SECONDS = 2.0
SILENT_SECONDS = 120.0  # longer than a shared disk caches a file's age


def read_record(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def driver_alive(folder: Path) -> bool:
    """On the driver's own node its lock tells at once, even after SIGKILL. Elsewhere its heartbeat does."""
    held = is_held(folder / _LOCK)
    if held:
        return True
    record = read_record(folder / DRIVER)
    if not record or record.get("ended") or (held is False and record.get("host") == socket.gethostname()):
        return False
    return _silence(folder, record) < SILENT_SECONDS


def _silence(folder: Path, record: dict[str, Any]) -> float:
    """Seconds since the last beat, by the file system's clock: those of two hosts may differ by minutes."""
    try:
        with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
            return os.fstat(probe.fileno()).st_mtime - (folder / DRIVER).stat().st_mtime
    except OSError:  # someone else's run
        return float(time.time() - record.get("beat", 0))


def still_beating(folder: Path) -> bool:
    """Wait for a beat from another host. This needs no clock, and is for before a driver's things are removed."""
    before = read_record(folder / DRIVER)
    if not before or before.get("ended") or before.get("host") == socket.gethostname():
        return False
    time.sleep(2 * BEAT_SECONDS)
    after = read_record(folder / DRIVER)
    return after.get("beat") != before.get("beat") and not after.get("ended")


@contextmanager
def locked(folder: Path, patience: float = 0.5) -> Iterator[None]:
    """Keep other drivers out of the folder."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / _LOCK).touch()
            stack.enter_context(holding(folder / _LOCK, patience))  # `status` and `submit` hold it for a moment
        except TimeoutError:
            raise InputError(
                f"Another run is using {folder}. Wait for it, cancel it, or choose another output."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot write the output {folder}: {error.strerror}. Choose another output.") from None
        yield


class Heartbeat:
    """Keeps driver.json fresh while it is entered, and sets `stop` when the run is cancelled. A progress listener."""

    def __init__(self, folder: Path, stop: threading.Event, cluster_kind: str) -> None:
        self.folder, self._stop = folder, stop
        self._record: dict[str, Any] = {"host": socket.gethostname(), "pid": os.getpid(), "cluster": cluster_kind}
        self._leaving, self._writing = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._watch, name="bixel-heartbeat", daemon=True)

    def __call__(self, event: Event) -> None:
        if event.kind == "step":
            self._record |= {"progress": event.line(), "step": self._record.get("step", {}) | event.facts()}
            if event.objective is not None:
                self._record["objective"] = event.objective

    def record(self, **facts: Any) -> None:
        with self._writing, suppress(InputError, OSError):  # a full disk is reported by whatever needs the disk
            self._record.update(facts, beat=time.time())
            write_json(self.folder / DRIVER, dict(self._record))

    def add_worker_job(self, job_id: str) -> None:
        """So that the job can be taken out of the queue if this driver is killed."""
        self._record.setdefault("worker_jobs", []).append(job_id)
        self.record()

    def _watch(self) -> None:
        while not self._leaving.wait(0.2):
            if (self.folder / CANCEL).exists():
                self._stop.set()
            if time.time() - self._record["beat"] >= BEAT_SECONDS:
                self.record()

    def __enter__(self) -> "Heartbeat":
        self.record()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._leaving.set()
        self._thread.join()
        self.record(ended=True)
        (self.folder / CANCEL).unlink(missing_ok=True)

"""The files of a run folder, and how one is written so that a reader never sees half of it."""

import json
import os
import traceback
import uuid
from collections.abc import Mapping
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from bixel.datasets.errors import InputError, shortage_reported

FORMAT_VERSION = 1

JOB = "job.toml"
SUMMARY = "summary.json"
LOG = "run.log"
REPORT = "report.html"
PLAN = "plan.zarr"
CHECKPOINT = "checkpoint.npz"
DOSES = "doses"  # in the cache: a folder for each array or result that a job was given
BATCH = "batch"  # a folder: the scripts and the logs of batch jobs


def write_whole(path: Path, content: bytes, *, private: bool = False) -> None:
    """Replace a file in one step, and only once its content is on the disk. Only its owner can read a `private` one."""
    scratch = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex[:12]}.part")
    try:
        with shortage_reported(path):
            scratch.touch(0o600 if private else 0o666)
            with scratch.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_json(path: Path, values: Mapping[str, Any]) -> None:
    write_whole(path, f"{json.dumps(values, indent=2, ensure_ascii=False)}\n".encode(errors="replace"))


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    write_json(folder / SUMMARY, {"format_version": FORMAT_VERSION, **summary})


def read_summary(folder: Path) -> dict[str, Any]:
    try:
        summary: dict[str, Any] = json.loads((folder / SUMMARY).read_bytes())
        version, _ = int(summary["format_version"]), summary["status"]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} is not a run folder: it has no {SUMMARY}.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / SUMMARY} is corrupt, or not Bixel's.") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, from a newer Bixel; this one reads up to version "
            f"{FORMAT_VERSION}. Upgrade Bixel."
        )
    return summary


def write_parquet(path: Path, columns: Any) -> None:
    import pyarrow
    import pyarrow.parquet

    sink = pyarrow.BufferOutputStream()
    pyarrow.parquet.write_table(pyarrow.table(columns), sink)
    write_whole(path, sink.getvalue().to_pybytes())


def log_failure(folder: Path, error: BaseException) -> None:
    """With a traceback, unless the cause is the user's."""
    expected = isinstance(error, InputError | CancelledError)
    with (folder / LOG).open("a", encoding="utf-8", errors="replace") as log:
        log.write(f"Error: {error}\n" if expected else "".join(traceback.format_exception(error)))

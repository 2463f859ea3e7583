"""The fingerprint of all that a run's result depends on, by which runs and cohorts know what they may keep.

It has a hash for each key of the job as it was filled in, and so of the goals that a sheet gave. A key that names a
file or a folder counts by what is in that, wherever it lies. A new key is covered unless it is listed here.
"""

import hashlib
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from bixel.datasets.importers.dicom.files import files_below
from bixel.datasets.store.arrays import digest, read_attributes
from bixel.datasets.store.case import Case
from bixel.pipeline.files import PLAN
from bixel.pipeline.study.study import Study
from bixel.workers.tasks.beams import ENGINE_VERSION

Fingerprint = dict[str, str]  # by a key's name, such as "delivery fractions"

# Where a job runs, and for how long. A run that its time limit cut short counts as unfinished.
_FREE = {"output", "cluster", "solver placement", "solver time_limit", "search time_limit", "monte_carlo uncertainty"}
# These say how the case is read. It counts by the store that they lead to.
CASE_KEYS = {"case", "cases", "cohort", "series", "structure_set", "density_table"}


def fingerprint_of(study: Study) -> Fingerprint:
    job = job_fingerprint(study, tomllib.loads(study.job_text), lambda path: content_of(path, study.job.output))
    job |= {} if study.fluence is None else {"fluence": digest(study.fluence)}
    return job | {"case": case_content(study.case), "dose engine": digest(ENGINE_VERSION)}


def job_fingerprint(study: Study, keys: Mapping[str, Any], content: Callable[[Path], str]) -> Fingerprint:
    """Of a job file's keys, less those that the study's method ignores."""
    if study.given:
        keys = {"plan": keys["case"], **keys}  # unless the job names one, the plan lies with the CT
    ignored = {f"{table} {key}" for table, key in study.ignored}
    hashes = hashed_keys(keys, content, study.case.structure_names)
    return {name: value for name, value in hashes.items() if name not in ignored}


def hashed_keys(keys: Mapping[str, Any], content: Callable[[Path], str], structures: Collection[str]) -> Fingerprint:
    """A loaded job's paths are absolute, which tells them from other text, except for a structure's name."""

    def by_content(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: by_content(own) for key, own in value.items()}
        if isinstance(value, list):
            return list(map(by_content, value))
        if isinstance(value, str) and value.startswith("/") and value.strip("/") and value not in structures:
            return content(Path(value))
        return value

    return {name: digest(by_content(value)) for name, value in _named_values(keys) if name not in _FREE}


def _named_values(keys: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in keys.items():
        if key in _FREE | CASE_KEYS:
            continue
        if isinstance(value, dict):
            yield from ((f"{key} {inner}", own) for inner, own in value.items())
        else:
            yield key, value


def differences(before: Fingerprint, now: Fingerprint) -> list[str]:
    return sorted(name for name in before.keys() | now.keys() if before.get(name) != now.get(name))


def files_of(path: Path, output: str | None) -> list[Path]:
    """The files that a job reads by naming `path`. Of a run folder that is the plan, and not its log or its report."""
    if (path / PLAN).is_dir():
        return sorted(files_below(path / PLAN))
    if path.is_dir():
        return sorted(file for file in files_below(path) if not (output and file.is_relative_to(output)))
    return [path] if path.is_file() else []


def content_of(path: Path, output: str | None) -> str:
    hashes = []
    for file in files_of(path, output):
        with file.open("rb") as stream:
            hashes.append((file.relative_to(path).as_posix(), hashlib.file_digest(stream, "sha256").hexdigest()))
    return digest(hashes)


def case_content(case: Case) -> str:
    """The store's attributes, and its arrays' checksums. Beams that were computed since are in groups of their own."""
    attributes = {key: value for key, value in read_attributes(case.path).items() if key not in ("name", "notes")}
    parts = {path.parent.name: read_attributes(path.parent) for path in case.path.glob("*/zarr.json")}
    return digest(attributes, {name: own["checksum"] for name, own in parts.items() if "checksum" in own})

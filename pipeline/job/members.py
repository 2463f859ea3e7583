"""The runs that a job with `cases` or [sweep] stands for, and their names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from bixel.datasets.store.arrays import digest
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.sweep import combinations


@dataclass(frozen=True, slots=True)
class Member:
    run: str  # its folder's name
    case: str  # as the table shows it
    source: str  # the case's path
    values: Mapping[str, Any]  # of the swept keys


def members_of(job: Job) -> list[Member]:
    """Case by case."""
    sources, settings = job.cases or [job.case], list(combinations(job.sweep or {}))
    labels, width = _labels(sources), len(str(len(settings)))
    stems = list(map(_stem, labels))
    taken = Counter(stem.casefold() for stem in stems)  # some file systems ignore the letter case
    stems = [s if taken[s.casefold()] == 1 else f"{s}-{digest(t)[:8]}" for s, t in zip(stems, labels, strict=True)]
    return [
        Member(f"{stem}-{number:0{width}}", label, source, values)
        for stem, label, source in zip(stems, labels, sources, strict=True)
        for number, values in enumerate(settings, 1)
    ]


def _labels(sources: Sequence[str]) -> list[str]:
    """Each case's own name, with as many parents as tell it from its twins."""
    paths, labels = [PurePath(source).parts for source in sources], dict[int, str]()
    for depth in range(1, max(map(len, paths)) + 1):
        ends = Counter(path[-depth:] for path in paths)
        for place, path in enumerate(paths):
            if ends[path[-depth:]] == 1 and place not in labels:
                labels[place] = str(PurePath(*path[-depth:]))
    return [labels.get(place, source) for place, source in enumerate(sources)]


def _stem(label: str) -> str:
    """A name that any shell and file system takes."""
    plain = unicodedata.normalize("NFKD", label.removesuffix(".zarr")).encode("ascii", "ignore").decode()
    return re.sub(r"\W+", "-", plain)[-60:].strip("-") or "case"

"""The runs that a job with `cases`, `cohort`, [sweep] or [pareto] stands for, and their names."""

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
    own: Mapping[str, Any]  # of its row in the sheet

    @property
    def keys(self) -> dict[str, Any]:
        return {**self.own, **self.values}


def members_of(job: Job) -> list[Member]:
    """Case by case."""
    assert not isinstance(job.cohort, str)
    rows = [dict(row) for row in job.cohort or ({"case": source} for source in job.cases or [job.case])]
    sources, settings = [row.pop("case") for row in rows], list(combinations(job.sweep or {}))
    if job.pareto and job._explores:  # each gets its weights when it starts
        settings = [{}] * job.pareto.count
    labels, width = _numbered(sources), len(str(len(settings)))
    stems = list(map(_stem, labels))
    taken = Counter(stem.casefold() for stem in stems)  # some file systems ignore the letter case
    stems = [s if taken[s.casefold()] == 1 else f"{s}-{digest(t)[:8]}" for s, t in zip(stems, labels, strict=True)]
    return [
        Member(f"{stem}-{number:0{width}}", label, source, values, row)
        for stem, label, source, row in zip(stems, labels, sources, rows, strict=True)
        for number, values in enumerate(settings, 1)
    ]


def _numbered(sources: Sequence[str]) -> list[str]:
    """A case's second row in a sheet is "name (2)"."""
    distinct, seen, labels = list(dict.fromkeys(sources)), Counter[str](), []
    names = dict(zip(distinct, _labels(distinct), strict=True))
    for source in sources:
        seen[source] += 1
        labels.append(names[source] + f" ({seen[source]})" * (seen[source] > 1))
    return labels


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

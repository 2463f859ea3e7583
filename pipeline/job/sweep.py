"""What makes one job many runs: the patterns of `cases`, and the keys of [sweep]."""

import copy
import glob
import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from natsort import natsorted

from bixel.datasets.errors import InputError
from bixel.datasets.store.sources import PHANTOM
from bixel.datasets.tables.text import squeezed
from bixel.datasets.tables.toml_tables import MOST_ITEMS

MOST_RUNS = 100_000
_OF_NAMES = ("prescription", "names", "machines")  # their keys are the user's own, and may hold a dot
_SHARED = ("case", "cases", "cohort", "output", "sweep", "cluster")

Sweep = Mapping[str, Sequence[Any]]


def found_cases(entries: Sequence[str], folder: Path, output: str | None) -> list[str]:
    """Each case once. A name that is no pattern need not exist: its runs then fail alone."""
    found: list[str] = []
    for entry in entries:
        path = folder / os.path.expanduser(entry)  # noqa: PTH111
        root = next(part for part in (path, *path.parents) if os.path.lexists(part))  # what exists is no pattern
        if entry.startswith(PHANTOM):
            found.append(entry)
        elif not re.search(r"[*?[]", rest := str(path.relative_to(root))):
            found.append(os.path.normpath(path))
        else:
            matches = (os.path.normpath(root / match) for match in glob.glob(rest, root_dir=root))  # noqa: PTH207
            if not (kept := [match for match in matches if os.path.realpath(match) != output]):
                raise InputError(f"The pattern {entry!r} in `cases` matches nothing, seen from {folder}.")
            found += natsorted(kept)  # pt_2 comes before pt_10
    if odd := next((path for path in found if re.search("[\0\ud800-\udfff]", path)), None):
        raise InputError(f"The name of the case {odd!r} is not valid text. Rename it.")
    if len(found := list(dict.fromkeys(found))) > MOST_ITEMS:
        raise InputError(f"`cases` names {len(found):,} cases, and the limit is {MOST_ITEMS:,}.")
    return found


def read_sweep(table: Mapping[Any, Any]) -> dict[str, list[Any]]:
    """Each key's values. A dotted key that lacks its quotes reaches here as tables within tables."""
    sweep: dict[str, list[Any]] = {}
    for key, given in _flattened(table):
        if _steps(key)[0] in _SHARED:
            raise ValueError(f"cannot vary {key!r}. Several cases go in `cases`; the output and the cluster are shared")
        for other in sweep:
            if _overlap(key, other):
                raise ValueError(f"sets the same thing twice, in {other!r} and {key!r}")
        values = _plain(given, key)
        sweep[key] = values = values if isinstance(values, list) else [values]
        if not values:
            raise ValueError(f"has no values for {key!r}")
        if len(set(map(repr, values))) < len(values):
            raise ValueError(f"has the same value twice for {key!r}")
    if not sweep:
        raise ValueError('is empty. Give it a key and its values, such as "objective.2.over" = [1, 8, 64]')
    return sweep


def read_row(row: Mapping[str, Any], sweep: Sweep) -> tuple[str, dict[str, Any]]:
    """A sheet's row: its case, and its other keys."""
    values = {key: _plain(value, key) for key, value in _flattened(row) if value not in (None, "")}
    if not isinstance(case := values.pop("case", None), str):
        raise ValueError("It names no case")
    for key in values:
        if _steps(key)[0] in _SHARED:
            raise ValueError(f"All rows share {key!r}, so it cannot be a column")
        if other := next((other for other in sweep if _overlap(key, other)), None):
            raise ValueError(f"It sets {key!r}, and [sweep] sets {other!r}. Keep one")
    return case, values


def _overlap(key: str, other: str) -> bool:
    return all(a == b for a, b in zip(_steps(key), _steps(other), strict=False))


def value_at(keys: dict[str, Any], key: str) -> Any:
    holder, place = place_of(keys, key)
    return holder[place]


def _flattened(table: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _plain(value: Any, key: str) -> Any:
    """As a job file would hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        if len(value[: MOST_ITEMS + 1]) > MOST_ITEMS:
            raise ValueError(f"has more than {MOST_ITEMS:,} values for {key!r}, which is the limit")
        return [_plain(item, key) for item in value]
    if isinstance(value, Mapping):
        return {str(name): _plain(item, key) for name, item in value.items()}
    if not isinstance(value, str | int | float | os.PathLike):
        raise ValueError(f"has {value!r} for {key!r}, which no key takes")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _steps(key: str) -> list[str]:
    first, *rest = (step.strip().casefold().replace("-", "_").replace(" ", "_") for step in key.split("."))
    return [first, key.partition(".")[2].strip()] if first in _OF_NAMES and rest else [first, *rest]


def count_of(sweep: Sweep) -> int:
    return math.prod(map(len, sweep.values()))


def combinations(sweep: Sweep) -> Iterator[dict[str, Any]]:
    """The last key changes fastest. With no keys there is one, which changes nothing."""
    return (dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values()))


def with_values(keys: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    changed = copy.deepcopy(dict(keys))
    for key, value in values.items():
        holder, place = place_of(changed, key)
        holder[place] = value
    return changed


def place_of(keys: dict[str, Any], key: str) -> tuple[Any, str | int]:
    """The table or list that holds a dotted key, and where. Absent tables are added."""
    holder: Any = keys
    steps = _steps(key)
    for depth, step in enumerate(steps):
        place: str | int = step
        name, numbered = ".".join(steps[:depth]), bool(re.fullmatch("[0-9]{1,9}", step))
        if isinstance(holder, list):
            if not numbered:
                raise InputError(f"Say which {name} by its number, as in {'.'.join([name, '1', *steps[depth:]])!r}.")
            if not 1 <= int(step) <= len(holder):
                raise InputError(f"There is no {name} {step}: the job has {len(holder)}, and they count from 1.")
            place = int(step) - 1
        elif not isinstance(holder, dict):
            raise InputError(f"{name} is one value, and has no {step!r}.")
        elif steps[0] in _OF_NAMES and depth:
            place = next((target for target in holder if squeezed(target) == squeezed(step)), step)
        elif numbered and not holder:
            raise InputError(f"The job itself has no {name} {step}. Write it out; `bixel init` prints a case's own.")
        if depth < len(steps) - 1:
            holder = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]
    return holder, place

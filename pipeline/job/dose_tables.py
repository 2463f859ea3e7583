"""The job's keys that name doses. A dose in memory is put into the cache, so a job is always paths and numbers."""

import numbers
import os
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from bixel.datasets import hooks
from bixel.datasets.errors import InputError
from bixel.datasets.store.sources import PHANTOM
from bixel.datasets.tables.numerals import readings
from bixel.datasets.tables.toml_tables import Count, Table, Word

CASE = "{case}"


def _paths(given: Any) -> Any:
    parts = (
        given
        if isinstance(given, list | tuple) and not (given and isinstance(given[0], float | int | list))
        else [given]
    )
    try:
        return [os.fspath(part) if isinstance(part, str | os.PathLike) else hooks.stored_dose(part) for part in parts]
    except InputError as error:
        raise ValueError(f"is no dose. {error}") from None


Doses = Annotated[
    list[Annotated[str, Field(min_length=1)]], Field(min_length=1), BeforeValidator(_paths)
]  # which add up


class DoseTable(Table):
    _as_given: ClassVar[tuple[str, ...]] = ("dose",)

    dose: Doses
    layout: Word[Literal["openkbp"]] | None = None


class MimicTable(DoseTable):
    exactly: bool | None = None  # so that the plan is no better either


class PriorTable(DoseTable):
    fractions: Annotated[Count, Field(le=1000)] | None = None


def by_voxel(given: Any, *keys: str) -> Any:
    """A table's keys, with a dose for each voxel moved from such a key as `max` to `max_from`."""
    if not isinstance(given, dict):
        return given

    def is_map(value: Any) -> bool:
        if isinstance(value, str):  # such as a file, and not "50 Gy"
            return not readings(value) and bool(re.search(r"/|\.[a-z]", value.casefold()))
        return value is not None and not isinstance(value, numbers.Number | dict) and getattr(value, "ndim", 1) > 0

    return {f"{key}_from" if key in keys and is_map(value) else key: value for key, value in given.items()}


def for_case(path: str, case: str) -> str:
    """With the name of the case's folder, or of its file less the ending, for {case}."""
    source = Path(case.removeprefix(PHANTOM))
    name = source.stem if source.suffix.casefold() in (".zarr", ".zip", ".mat") else source.name
    return path.replace(CASE, name) if name else path

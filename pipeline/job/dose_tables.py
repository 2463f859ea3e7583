"""The job's keys that name doses. A dose in memory is put into the cache, so a job is always paths and numbers."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from bixel.datasets import hooks
from bixel.datasets.errors import InputError
from bixel.datasets.store.sources import PHANTOM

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


def for_case(path: str, case: str) -> str:
    """With the name of the case's folder, or of its file less the ending, for {case}."""
    source = Path(case.removeprefix(PHANTOM))
    name = source.stem if source.suffix.casefold() in (".zarr", ".zip", ".mat") else source.name
    return path.replace(CASE, name) if name else path

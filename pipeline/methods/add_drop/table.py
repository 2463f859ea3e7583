"""Add/Drop's [search] table."""

from dataclasses import replace
from numbers import Integral
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator

from bixel.datasets.errors import InputError
from bixel.datasets.tables.toml_tables import MOST_ITEMS, Count, Word
from bixel.pipeline.job.search_table import SearchTable
from bixel.pipeline.study.study import Study


class AddDropTable(SearchTable):
    start: Word[Literal["strongest", "random"]] | list[Annotated[int, Field(strict=True)]] = "strongest"
    starts: Annotated[Count, Field(le=10_000)] = 1
    radius: Count = 2
    warm_start: Word[Literal["cold", "average", "least-squares"]] = "least-squares"
    order: Word[Literal["ranked", "cycle"]] = "ranked"
    early_drop: Word[Literal["estimate", "bound", "never"]] = "estimate"

    @field_validator("start", mode="wrap")
    @classmethod
    def _start_or_fault(cls, start: Any, check: ValidatorFunctionWrapHandler) -> Any:
        given = start.tolist() if hasattr(start, "tolist") else start
        if isinstance(given, int | list | tuple | range):
            numbers = [given] if isinstance(given, int) else given[: MOST_ITEMS + 1]
            given = [int(n) if isinstance(n, Integral) and not isinstance(n, bool) else n for n in numbers]
        try:
            return check(given)
        except ValidationError:
            raise ValueError(
                f'must be "strongest", "random" or a list of candidates\' numbers, not {start!r}'
            ) from None


def with_count(study: Study) -> Study:
    job, candidates = study.job, len(study.candidates)
    table = job.search or AddDropTable()
    assert isinstance(table, AddDropTable)
    named = table.start if isinstance(table.start, list) else None
    count = table.count or len(named or ())
    if not count:
        raise InputError("Add/Drop needs to know how many beams to choose. Set count under [search].")
    if count > candidates:
        raise InputError(
            f"[search] count is {count}, but there are only {candidates} candidates. Lower it, or add beams."
        )
    for number in named or ():
        if not 0 <= number < candidates:
            raise InputError(f"[search] start names candidate {number}, but they are numbered 0 to {candidates - 1}.")
    if named is not None and not len(named) == len(set(named)) == count:
        raise InputError(f"[search] start must name count = {count} different candidates, not {named}.")
    table = table.model_copy(update={"count": count, "time_limit": table.time_limit or job.solver.time_limit})
    return replace(study, job=job.model_copy(update={"search": table}))

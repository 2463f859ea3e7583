"""The job's [search] table, whose keys depend on the method."""

from numbers import Integral
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator, model_validator

from bixel.pipeline.tables import MOST_ITEMS, Count, NonNegative, Number, Positive, Several, Table, Word

MOST_VARIABLES = 10
Range = Annotated[Several[Number], Field(min_length=2, max_length=2)]


class SearchTable(Table):
    count: Count | None = None
    time_limit: Positive | None = None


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


class Clearance(SearchTable):
    """The keys of a search that makes up its own directions."""

    noncoplanar: bool = False
    max_tilt: Annotated[NonNegative, Field(le=90)] = 45.0
    max_couch_below: Annotated[NonNegative, Field(le=90)] = 20.0


class AnglesTable(Clearance):
    algorithm: Word[Literal["ecam", "annealing"]] = "ecam"
    lower_level: Word[Literal["lp", "fmo"]] | None = None
    alpha: Annotated[Number, Field(ge=1)] | None = None
    ranges: Annotated[list[Range], Field(min_length=1)] | None = None
    couch_ranges: Annotated[list[Range], Field(min_length=1)] | None = None
    fixed: Annotated[Several[Number], Field(max_length=1000)] = []
    fixed_couch: Several[Number] = []
    max_evaluations: Count = 200
    gap: NonNegative = 1e-3
    resolution: Annotated[Positive, Field(le=30)] = 0.5
    polish: bool | None = None
    lipschitz: Positive | None = None
    memory_mb: Annotated[Number, Field(ge=1, le=1e6)] = 128.0
    temperature: Positive | None = None
    cooling: Positive | None = None

    @field_validator("ranges", "couch_ranges", mode="before")
    @classmethod
    def _one_range_for_all(cls, ranges: Any) -> Any:
        return (
            [ranges] if isinstance(ranges, list | tuple) and ranges and isinstance(ranges[0], int | float) else ranges
        )

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for low, high in [*(self.ranges or ()), *(self.couch_ranges or ())]:
            if not low < high <= low + 360:
                raise ValueError(
                    f"has the range [{low:g}, {high:g}], which is reversed, empty or over 360°. Write a range through "
                    "0° as [-60, 60], and a beam that stays put under `fixed`"
                )
        if any(low < -90 or high > 90 for low, high in self.couch_ranges or ()):
            raise ValueError("has couch_ranges beyond [-90, 90]")
        if self.couch_ranges and not self.noncoplanar:
            raise ValueError("has couch_ranges, which need noncoplanar = true")
        if self.fixed_couch and len(self.fixed_couch) != len(self.fixed):
            raise ValueError("needs one angle in fixed_couch for each in fixed")
        for key, owner in (("lipschitz", "ecam"), ("temperature", "annealing"), ("cooling", "annealing")):
            if getattr(self, key) is not None and self.algorithm != owner:
                raise ValueError(f'has {key}, which needs algorithm = "{owner}"')
        return self


class ConformalTable(Clearance):
    epsilon: NonNegative | None = None
    importance: dict[str, NonNegative] = {}
    upper: dict[str, Positive] = {}
    tighten: NonNegative = 0.0
    energies: Annotated[Several[str], Field(min_length=1, max_length=100)] | None = None
    wedges: Annotated[Several[Annotated[Number, Field(ge=5, le=60)]], Field(max_length=100)] = [45.0]
    mlc: bool = True
    leaf_mm: Annotated[Number, Field(ge=1, le=50)] = 5.0
    leaves: Word[Literal["open", "fast", "slow", "organs"]] = "open"
    parts: Annotated[Count, Field(ge=2, le=6)] = 3
    orientations: Count = 5
    step: Annotated[Count, Field(le=30)] = 2
    voxels: Annotated[Count, Field(ge=100)] = 2000
    hessian_sample: Annotated[Number, Field(ge=0.1, le=1)] = 1.0

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.leaves != "open" and not self.mlc:
            raise ValueError(f'has leaves = "{self.leaves}", which needs mlc = true')
        return self


SEARCH_TABLES: dict[str, type[SearchTable]] = {
    "add-drop": AddDropTable,
    "angles": AnglesTable,
    "conformal": ConformalTable,
}

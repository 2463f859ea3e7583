"""The job's tables on hard limits: [[limit]], [repair] and [robust]."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from bixel.datasets.tables.toml_tables import Count, NonNegative, Number, Positive, Several, Table, Word
from bixel.pipeline.job.dose_tables import Doses, by_voxel

PLANNING_KEYS = "optimise violation algorithm nominal"  # of [robust]: simulated courses do not read them
Optimise = Literal["expected", "worst", "chance"]


class LimitTable(Table):
    _as_given: ClassVar[tuple[str, ...]] = ("min_from", "max_from")

    structure: str
    min: NonNegative | None = None
    max: NonNegative | None = None
    min_from: Doses | None = None  # a dose for each voxel
    max_from: Doses | None = None
    mean_min: NonNegative | None = None
    mean_max: NonNegative | None = None
    require: str | None = None
    exclude: Several[str] = []
    weight: Positive = 1.0
    relax: bool = True
    lenient: bool | None = None  # as for a goal

    @model_validator(mode="before")
    @classmethod
    def _of_voxels(cls, given: Any) -> Any:
        return by_voxel(given, "min", "max")

    @model_validator(mode="after")
    def _bounds_agree(self) -> Self:
        given = {key: getattr(self, key) for key in ("min", "mean_min", "mean_max", "max")}
        if all(dose is None for dose in given.values()) and not (
            self.require is not None or self.min_from or self.max_from
        ):
            raise ValueError("needs one of min, max, mean_min and mean_max, or require")
        for low in ("min", "mean_min"):
            for high in ("mean_max", "max"):
                if given[low] is not None and given[high] is not None and given[low] > given[high]:
                    raise ValueError(f"has {low} = {given[low]:g} above {high} = {given[high]:g}")
        return self

    @property
    def text(self) -> str:
        bounds = self.model_dump(include={"min", "max", "mean_min", "mean_max"}, exclude_none=True)
        return ", ".join(filter(None, [*(f"{key} = {dose:g} Gy" for key, dose in bounds.items()), self.require]))


class RepairTable(Table):
    form: Word[Literal["penalty", "barrier"]] = "penalty"
    apertures: Count | None = None
    optimise: bool | None = None
    slack: NonNegative = 0.05


class ScenarioTable(Table):
    shift_mm: (
        Annotated[Several[Annotated[Number, Field(ge=-100, le=100)]], Field(min_length=3, max_length=3)] | None
    ) = None
    name: str | None = None
    probability: Annotated[NonNegative, Field(le=1)] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.shift_mm is None) == (self.name is None):
            raise ValueError("needs either shift_mm = [x, y, z] or the name of imported matrices")
        return self


class RobustTable(Table):
    scenarios: Annotated[Several[ScenarioTable], Field(max_length=1000)] = []
    optimise: Word[Optimise] | None = None
    fractions: Annotated[Count, Field(le=1000)] | None = None
    violation: Annotated[Number, Field(gt=0, lt=0.5)] = 0.05
    dose_error: Annotated[NonNegative, Field(lt=1)] = 0.0
    algorithm: Word[Literal["auto", "slp", "multipliers"]] = "auto"
    nominal: bool = False
    courses: Annotated[int, Field(ge=0, le=100_000)] = 100

    @model_validator(mode="after")
    def _probabilities_fit(self) -> Self:
        if (total := sum(scenario.probability or 0 for scenario in self.scenarios)) > 1 + 1e-9:
            raise ValueError(
                f"has probabilities that add up to {total:g}. They may not pass 1; the unshifted case takes the rest"
            )
        if self.optimise and not (self.scenarios or (self.optimise == "chance" and self.dose_error)):
            raise ValueError(f'has optimise = "{self.optimise}" and no scenarios. List some, each with its shift_mm')
        return self

    @property
    def probabilities(self) -> list[float]:
        """The unshifted case's, and then the scenarios'. Those that have none share what is left equally with it."""
        given = [None, *(scenario.probability for scenario in self.scenarios)]
        total = sum(p or 0 for p in given)
        return [max(0.0, 1 - total) / given.count(None) if p is None else p / max(1.0, total) for p in given]


def unread_keys(table: RobustTable | None) -> str:
    """Of [robust], for a method that takes `optimise`."""
    return "algorithm nominal" + " violation" * (not table or table.optimise != "chance")

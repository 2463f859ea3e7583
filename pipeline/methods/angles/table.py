"""The angle search's [search] table, and its defaults."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.datasets.tables.toml_tables import Count, NonNegative, Number, Positive, Several, Word
from bixel.pipeline.aims.limits import is_linear
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.search_table import Clearance
from bixel.pipeline.job.tables import BeamsTable, ObjectiveTable

SEGMENT_MM = 20.0
MOST_VARIABLES = 10
Range = Annotated[Several[Number], Field(min_length=2, max_length=2)]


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


def filled(job: Job, case: Case) -> Job:
    """The [search] table with its defaults, and [beams] with the set that is tried first: the free beams' angles."""
    table, beams = job.search or AnglesTable(), job.beams or BeamsTable()
    assert isinstance(table, AnglesTable)
    listed = max(len(table.ranges or ()), len(table.couch_ranges or ()))
    free = table.count - len(table.fixed) if table.count else listed or len(beams.gantry or ())
    if free < 1:
        raise InputError("The angle search has no beam to move. Set count under [search], above the fixed beams.")
    if (variables := free * (1 + table.noncoplanar)) > MOST_VARIABLES:
        raise InputError(
            f"{free} free beams make {variables} variables, and the angle search takes {MOST_VARIABLES} at most. Fix "
            'some, or choose among candidates with method = "add-drop".'
        )
    ranges = _for_each(table.ranges or [[0.0, 360.0]], free, "ranges")
    couch_ranges = _for_each(table.couch_ranges or [[-90.0, 90.0]], free, "couch_ranges") if table.noncoplanar else None
    offered = [] if job.prescription else [ObjectiveTable(**own) for own in case.defaults.get("objective", ())]
    costs, plain = job.objective or offered, not any(limit.require for limit in job.limit)
    linear = job.limit and plain and costs and all(map(is_linear, costs))
    lower_level = table.lower_level or ("lp" if linear else "fmo")
    if lower_level == "fmo" and table.alpha:
        raise InputError('alpha belongs to the linear program. Set lower_level = "lp", or leave it out.')
    if beams.gantry and (len(beams.gantry) != free or len(beams.couch) not in (1, free)):
        raise InputError(
            f"[beams] gantry is where the {free} free beams start, but it lists {len(beams.gantry)}. Leave it out."
        )
    if any(beams.couch) and not table.noncoplanar:
        raise InputError("[beams] turns the couch, which the search does only with noncoplanar = true under [search].")
    for angle, (low, high) in zip(beams.gantry or (), ranges, strict=False):
        if (angle - low) % 360 > high - low + 1e-9:
            raise InputError(f"[beams] gantry starts a beam at {angle:g}°, outside its range [{low:g}, {high:g}].")
    if len(beams.couch_z) > 1 or beams.combine:
        raise InputError("The angle search moves beams about one isocentre. Give one couch_z, and leave combine out.")
    changes = {
        "count": free + len(table.fixed),
        "ranges": ranges,
        "couch_ranges": couch_ranges,
        "lower_level": lower_level,
        "polish": table.polish is not False,
        "time_limit": table.time_limit or job.solver.time_limit,
    }
    first = {
        "gantry": beams.gantry or _equispaced(ranges),
        "beamlet_mm": beams.beamlet_mm or (SEGMENT_MM if lower_level == "lp" else 5.0),
    }
    tables = {"search": table.model_copy(update=changes), "beams": beams.model_copy(update=first)}
    if job.solver.tolerance is None and job.solver.name == "lbfgs":  # sets of angles differ by far more than this
        return job.model_copy(update=tables | {"solver": job.solver.model_copy(update={"tolerance": 3e-3})})
    return job.model_copy(update=tables)


def _for_each(ranges: list[list[float]], free: int, key: str) -> list[list[float]]:
    if len(ranges) not in (1, free):
        raise InputError(f"[search] {key} lists {len(ranges)} ranges for {free} free beams. Give one, or one for each.")
    return ranges * (free // len(ranges))


def _equispaced(ranges: list[list[float]]) -> list[float]:
    """Beams that share a range divide it evenly; on a whole circle the first stands at its start."""
    return [
        low + (high - low) * (ranges[:beam].count([low, high]) + (high - low < 360) / 2) / ranges.count([low, high])
        for beam, (low, high) in enumerate(ranges)
    ]

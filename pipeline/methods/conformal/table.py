"""A conformal plan's [search] table, and its defaults."""

from collections.abc import Callable
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bixel.datasets.errors import InputError
from bixel.datasets.linac.machines import is_built_in, load_machine
from bixel.datasets.store.case import Case
from bixel.datasets.tables.toml_tables import Count, NonNegative, Number, Positive, Several, Word
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.search_table import Clearance
from bixel.pipeline.job.tables import BeamsTable, calibrated

FIELD_MARGIN_MM = 7.0  # a conformal field cannot make up for its penumbra with more fluence at the edge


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

    def anchored(self, absolute: Callable[[str], str]) -> Self:
        energies = self.energies and [name if is_built_in(name) else absolute(name) for name in self.energies]
        return self.model_copy(update={"energies": energies})


def filled(job: Job, _: Case) -> Job:
    table, beams = job.search or ConformalTable(), job.beams or BeamsTable()
    assert isinstance(table, ConformalTable)
    energies = table.energies or ([beams.machine] if beams.machine else ["6MV", "15MV"])
    if len({load_machine(name).sad_mm for name in energies}) > 1:
        raise InputError("[search] energies are of one machine, so they need the same source-to-axis distance.")
    if any(beams.couch) and not beams.gantry:
        raise InputError("[beams] sets couch without gantry. Add gantry, or set noncoplanar = true under [search].")
    if len(beams.couch_z) > 1:
        raise InputError("A conformal plan has one isocentre. Give one couch_z.")
    energies = calibrated(energies, beams)
    changes = {
        "energies": energies,
        "epsilon": 0.1 if table.epsilon is None and table.count is None else table.epsilon,
        "time_limit": table.time_limit or job.solver.time_limit,
    }
    margin = FIELD_MARGIN_MM if beams.margin_mm is None else beams.margin_mm
    optics = {"margin_mm": margin, "machine": energies[0], "calibration": None, "full_kernels": False}
    tables = {"search": table.model_copy(update=changes), "beams": beams.model_copy(update=optics)}
    delivery = job.delivery.model_copy(update={"sequence": True})  # fields are always judged as they are delivered
    return job.model_copy(update=tables | {"delivery": delivery})

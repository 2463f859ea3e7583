"""What a planning method returns."""

from dataclasses import dataclass, field
from typing import Any

from bixel.datasets.grid import Floats
from bixel.workers.resident import BeamSet


@dataclass(frozen=True)
class Plan:
    """A method's answer, or its best so far."""

    beams: BeamSet
    x: Floats
    history: list[tuple[int, float, float]]  # iteration, seconds, objective
    solver: dict[str, Any]  # for the summary; "reason" is None while the method is at work
    dose: Floats | None = None  # on the matrix rows, where the method has it at hand
    full_dose: Floats | None = None  # with whole kernels, one value a voxel, where the matrices are cut short
    relaxation: Floats | None = None  # one value a voxel: the least change of each voxel's limits
    caveat: str = ""  # where `facts` judge the limits themselves: how
    facts: dict[str, Any] = field(default_factory=dict)  # more keys for the summary
    memo: dict[str, Any] = field(default_factory=dict)  # JSON values that the method needs to resume
    memo_arrays: dict[str, Floats] = field(default_factory=dict)

"""What a planning method returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from bixel.datasets.grid import Floats
from bixel.datasets.treatment import Treatment
from bixel.pipeline.delivery.segments import Sequenced
from bixel.workers.resident import BeamSet

if TYPE_CHECKING:
    from bixel.pipeline.planning.delivering import Tightening


@dataclass(frozen=True)
class Plan:
    """A method's answer, or its best so far. A checkpoint keeps the fields down to `treatments`."""

    beams: BeamSet
    x: Floats
    history: list[tuple[int, float, float]]  # iteration, seconds, objective
    solver: dict[str, Any]  # for the summary; "reason" is None while the method is at work
    facts: dict[str, Any] = field(default_factory=dict)  # more keys for the summary
    memo: dict[str, Any] = field(default_factory=dict)  # JSON values that the method needs to resume
    memo_arrays: dict[str, Floats] = field(default_factory=dict)
    treatments: tuple[Treatment, ...] | None = None  # control points, where they are not just `x` sequenced

    dose: Floats | None = None  # on the matrix rows, uncorrected, where the method has it at hand
    segments: list[Sequenced] | None = None  # where the method has made them itself
    warnings: tuple[str, ...] = ()
    relaxation: Floats | None = None  # the least change of each voxel's limits
    conflict: float = 0.0  # by how much the method knows that it passes the limits, as no plan can keep them
    hopes: tuple[int, ...] = ()  # the goals that the solver takes to be met
    blockers: dict[int, str] = field(default_factory=dict)  # for each that it gave up, what pulls against it
    again: "Callable[[Tightening], Plan] | None" = None  # solves once more, from this plan
    # For each variant of the plan, and each limit, a further excess by row that counts against it; and that in words.
    hazard: "Callable[[Sequence[Plan]], list[list[Floats]]] | None" = None
    caveat: str = ""

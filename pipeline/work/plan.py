"""What a planning method returns."""

from dataclasses import dataclass, field, replace
from typing import Any

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.pipeline.delivery.tally import Tally
from bixel.pipeline.delivery.treatments import is_stand_in
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.study.study import Study
from bixel.workers.resident import BeamSet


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
    treatments: tuple[TreatmentBeam, ...] | None = (
        None  # control points, if any are made yet; `x` is then their fluence
    )

    dose: Floats | None = None  # on the matrix rows, uncorrected, where the method has it at hand
    judged: Evaluation | None = None  # the dose for the verdict, likewise
    warnings: tuple[str, ...] = ()
    relaxation: Floats | None = None  # the least change of each voxel's limits
    blockers: dict[int, str] = field(default_factory=dict)  # for each goal that is missed, what pulls against it

    def unfinished(self) -> "Plan":
        return replace(self, solver=self.solver | {"reason": None})

    def tally(self, study: Study) -> Tally | None:
        """Of a plan that Monte Carlo calculates."""
        arrays: dict[str, Any] = self.memo_arrays
        return Tally(study.case, study.refinement, batches=self.memo["batches"], **arrays) if "sums" in arrays else None

    @property
    def of_leaves(self) -> bool:
        """Whether its leaves were solved for, or given. It has then no fluence map that could be smooth, or in
        error."""
        return "aperture_iterations" in self.facts or all(map(is_stand_in, self.beams.beams))

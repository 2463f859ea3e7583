"""A job tied to its case, with its defaults filled in."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bixel.datasets.anatomy.dose import Refinement
from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.aims.limits import NamedLimit
from bixel.pipeline.aims.objectives import Aims
from bixel.pipeline.aims.prescription import ceiling_of
from bixel.pipeline.aims.style import HOMOGENEOUS, Style
from bixel.pipeline.aims.trade_offs import Traded, same_metric
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.goals import check_goals
from bixel.pipeline.evaluation.summed import Summed, beneath
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.limit_tables import Optimise
from bixel.pipeline.job.method import Method
from bixel.pipeline.study.beams import Candidate
from bixel.pipeline.study.starting import Start

# A run may depart from these keys' defaults, but not from what a job says. So its job file has them only if set.
OPEN_KEYS = (("delivery", "levels"), ("solver", "tolerance"), ("search", "leaves"))


@dataclass(frozen=True)
class Study:
    asked: Job  # as the user wrote it
    job: Job  # with every default filled in
    method: Method
    case: Case
    candidates: list[Candidate]
    aims: Aims
    limits: list[NamedLimit]
    goals: list[Goal]  # those that are a bound on physical dose
    prescription: dict[str, float]  # the job's, or the doses that its objectives ask for
    size: str | None  # of a large job, in words
    warnings: list[str]
    given: tuple[TreatmentBeam, ...] = ()  # the plan, where the job names one
    indirect: tuple[Goal, ...] = ()  # the other goals, such as indices
    style: Style = HOMOGENEOUS
    choices: tuple[str, ...] = ()  # what Bixel chose for the job, in words
    derive: str = "none"  # the job's key, as it applies
    start: Start | None = None
    normalisation: Goal | None = None
    reference: Evaluation | None = None
    earlier: tuple[Evaluation, ...] = ()  # the courses of [[prior]]
    mimicked: tuple[Goal, ...] = ()  # what the dose of [mimic] reaches. They steer, and are no part of the verdict
    traded: tuple[Traded, ...] = ()  # the metrics of [pareto]
    least_ceiling_gy: float = 0.0
    fluence: Floats | None = None  # the plan, where a user's own solver found it
    unchecked: tuple[dict[str, str], ...] = ()  # the lenient goals and limits that do not fit the case, and why

    @property
    def every_goal(self) -> list[Goal]:
        return [*self.goals, *self.indirect]

    @property
    def steered(self) -> bool:
        """Whether the goals steer the plan. A job's own objectives are solved as written, unless it asks for that."""
        asked = self.traded or any(goal.priority for goal in self.every_goal)
        return not self.given and (self.derive != "none" or bool(asked))

    def is_traded(self, goal: Goal) -> bool:
        """Such a goal is only measured."""
        return any(same_metric(goal, own.metric) for own in self.traded)

    @property
    def level(self) -> float:
        """The scale of the job's doses, in Gy."""
        named = [*(term.penalty.dose for term in self.aims.terms), *(limit.dose for limit in self.limits)]
        return max(self.prescription.values(), default=0.0) or max(named, default=0.0) or 1.0

    @property
    def ceiling_gy(self) -> float:
        allowed = ceiling_of(
            self.case, self.prescription, self.every_goal, self.limits, self.style, prior=bool(self.job.prior)
        )
        return max(self.least_ceiling_gy, allowed)

    def summed(self, seen: Evaluation) -> Evaluation:
        """A dose of this course, on top of the earlier ones."""
        seen.prescription, seen.fractions = self.prescription, self.job.delivery.fractions
        return Summed(seen, self.earlier) if self.earlier else seen

    def beneath(self, goal: Goal | None) -> Evaluation | None:
        """What this course's dose comes on top of, for a goal or for a plain limit."""
        return beneath(goal, self.earlier) if self.earlier and (goal is None or goal.prior) else None

    def at_centres(self, dose: Floats) -> list[dict[str, Any]]:
        """The plain goals in a dose of this course, on whole voxels."""
        totals = (dose + earlier.dose.values if (earlier := self.beneath(goal)) else dose for goal in self.goals)
        return [check_goals([goal], self.case, total)[0] for goal, total in zip(self.goals, totals, strict=True)]

    @property
    def full_kernels(self) -> bool:
        """Whether the plan's dose is the true dose, and not the matrices'."""
        return bool(self.job.beams and self.job.beams.full_kernels)

    @property
    def on_matrices(self) -> bool:
        """Whether the job asks for the matrices' problem as it stands, with no regard to the true dose."""
        return not self.full_kernels and not (self.job.delivery.sequence and self.case.grid)

    @property
    def coarseness(self) -> float:
        """How many beamlets lie across a voxel, and at least 1."""
        beamlet_mm = self.job.beams and self.job.beams.beamlet_mm
        return max(1.0, max(self.case.grid.spacing_mm) / beamlet_mm) if self.case.grid and beamlet_mm else 1.0

    @property
    def optimise(self) -> Optimise | None:
        """How the scenarios steer the solves. None where they do not, or nothing is uncertain."""
        table = self.job.robust
        return self.method.optimises(self.job) if table and (table.scenarios or table.dose_error) else None

    @cached_property
    def refinement(self) -> Refinement | None:
        """Where the dose is calculated more finely than on the grid."""
        refinement = Refinement.of(self.case)
        return refinement if len(refinement.nodes) else None

    @property
    def ignored(self) -> list[tuple[str, str]]:
        """The tables and keys that mean nothing to the method."""
        return [(table, key) for table, keys in self.method.ignores(self.job).items() for key in keys.split()]

    def was_set(self, table: str, key: str) -> bool:
        return key in getattr(getattr(self.asked, table), "model_fields_set", ())

    @property
    def job_text(self) -> str:
        return self.job.to_toml([pair for pair in (*self.ignored, *OPEN_KEYS) if not self.was_set(*pair)])

"""The doses that a job names: earlier courses, a dose to mimic, and a reference."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.fall_off import Mask, row_mask
from bixel.pipeline.aims.goals import Goal, bind_goal
from bixel.pipeline.aims.objectives import Aims, bind_objectives
from bixel.pipeline.aims.prescription import (
    COLD_WEIGHT,
    HOT_WEIGHT,
    SMOOTHNESS,
    TISSUE_WEIGHT,
    is_organ,
    sparing_tables,
)
from bixel.pipeline.doses import ASTRAY, noted_dose_on
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.limits import SPOT_CC
from bixel.pipeline.evaluation.summed import converted, course_of
from bixel.pipeline.job.file import Job
from bixel.solvers.terms import MapTerm, Penalty

if TYPE_CHECKING:
    from bixel.pipeline.study.study import Study

UNKNOWN = 0.3  # of the highest dose: what tissue may get where the dose to mimic is 0, as if it had not been calculated
EXACT = 0.01  # of the highest dose: how near a mean is held. Nearer bounds would fight over the room that each needs
OF_TARGETS, OF_ORGANS = ("D99% >=", "D95% >=", "D1% <="), ("Dmean <=", f"D{SPOT_CC}cc <=")


def with_given_doses(study: "Study") -> "Study":
    """With its reference and its earlier courses."""
    job, case, notes = study.job, study.case, list[str]()
    if job.reference:
        seen, notes = noted_dose_on(case, job.reference)
        study = replace(study, reference=Evaluation(case, seen.dose))
    earlier = []
    for number, table in enumerate(job.prior or (), 1):
        seen, more = noted_dose_on(case, table.dose, table.layout, of_targets=False)
        courses = [(own, own.fractions) for own in seen.courses]
        if table.fractions and (known := [count for _, count in courses if count]) and known != [table.fractions]:
            raise InputError(
                f"[[prior]] {number} has fractions = {table.fractions}, and its run has {sum(known)}. Leave it out."
            )
        earlier += [_resampled(study, own, count or table.fractions) for own, count in courses]
        notes += more + [f"[[prior]] {number} has no dose in this patient."] * (
            not seen.dose.values.ravel()[case.order].any()
        )
    if earlier:
        if job.robust:
            raise InputError("[robust] cannot go with [[prior]]: an earlier course has no scenarios. Leave one out.")
        summed = [goal for goal in (*study.every_goal, *(n.goal for n in study.limits)) if goal and goal.prior]
        for goal in {goal.requirement.alpha_beta: goal for goal in summed if goal.requirement.alpha_beta}.values():
            converted(goal, earlier)  # which refuses a course whose fractions are not known
        if relative := [g for g in summed if g.requirement.dose_unit == "%" and not g.requirement.is_index]:
            listed = "; ".join(f"{goal.structure} {goal.requirement.text}" for goal in relative)
            notes.append(
                f"These are of all courses together, though in % of this one's dose: {listed}. See prior = false."
            )
    if study.reference:
        study.reference.prescription, study.reference.fractions = study.prescription, job.delivery.fractions
    return replace(study, earlier=tuple(earlier), warnings=[*study.warnings, *notes])


def _resampled(study: "Study", seen: Evaluation, fractions: int | None) -> Evaluation:
    """On the run's own nodes, so that it can be added to a dose and stored with it."""
    case, refinement = study.case, study.refinement if study.case.grid else None
    fine = seen.at(refinement.points_mm) if refinement else None
    return course_of(case, Dose(seen.dose.values.reshape(case.shape) * case.calculated, refinement, fine), fractions)


class Mimicked:
    """A dose to do no worse than. `doses` has its targets, each with its prescription or else its median dose."""

    def __init__(self, job: Job, case: Case, prescribed: dict[str, float]) -> None:
        assert job.mimic
        self.case, (self.seen, self.notes) = case, noted_dose_on(case, job.mimic.dose, job.mimic.layout)
        self._exactly = bool(job.mimic.exactly)
        names = list(prescribed) or [
            case.structure_name(name) for name in (job.beams and job.beams.targets) or case.targets
        ]
        medians = {name: self.seen.dose_at(name, 50) for name in names if len(case.structures[name])}
        treated = {name: gy for name, gy in medians.items() if gy > ASTRAY * self.seen.dose.values.max()}
        if not treated:
            cause = " ".join(self.notes) or "Name the structures that it treats in `targets`, under [beams]."
            raise InputError(f"The dose to mimic treats no target. {cause}")
        self.doses = prescribed or dict(sorted(treated.items(), key=lambda pair: -pair[1]))
        self.notes += [
            f"{name!r} is prescribed {gy:g} Gy, and the dose to mimic gives it {medians[name]:.3g} Gy."
            for name, gy in prescribed.items()
            if abs(medians[name] / gy - 1) > 0.15
        ]

    @property
    def _kept(self) -> list[str]:
        """The structures that are to get neither more nor less."""
        return [name for name, voxels in self.case.structures.items() if self._exactly and len(voxels)]

    def aims(self, *, smooth: bool) -> Aims:
        """Each voxel is penalised where it is worse off. A target's may come nearer to its own dose."""
        case, gy = self.case, self.seen.dose.values.ravel()[self.case.order]
        level, taken, terms = max(self.doses.values()), np.zeros(len(gy), dtype=bool), {}

        def term(mask: Mask, doses: Floats, among: int | None = None, **weights: float) -> MapTerm:
            return MapTerm.of(np.flatnonzero(mask), doses[mask], Penalty(0, **weights), among)

        for name in self._kept:
            terms[f"{name}: as it is"] = term(own := row_mask(case, name), gy, under=COLD_WEIGHT, over=COLD_WEIGHT)
            taken |= own
        for name, dose in self.doses.items():
            if (own := row_mask(case, name) & ~taken).any():
                terms[f"{name}: no colder"] = term(own, np.minimum(gy, dose), under=COLD_WEIGHT)
                terms[f"{name}: no hotter"] = term(own, np.maximum(gy, dose), over=HOT_WEIGHT)
                taken |= own
        if not taken.all():
            among = min(int((~taken).sum()), 10 * int(taken.sum()))
            terms["Other tissue: no hotter"] = term(
                ~taken, np.where(gy > 0, gy, UNKNOWN * level), among, over=TISSUE_WEIGHT
            )
        aims = Aims(tuple(terms.values()), tuple(terms), (SMOOTHNESS,) * smooth, self.doses)
        spared = [] if self._exactly else sparing_tables(case, self.doses)
        return replace(aims.plus(bind_objectives(case, spared, self.doses)), tables=()) if spared else aims

    def goals(self) -> tuple[Goal, ...]:
        """What the dose reaches in each target and organ."""
        case, wanted = self.case, dict[tuple[str, str], float]()
        in_target = np.any([row_mask(case, name) for name in self.doses], axis=0)
        for name in case.structures:
            if name in self.doses or is_organ(row_mask(case, name), np.asarray(in_target)):
                small = not case.grid or case.volume_cc(name) < 2 * SPOT_CC
                for head in OF_TARGETS if name in self.doses else OF_ORGANS[: 2 - small]:
                    wanted[name, head] = self.seen.metric(name, head.split()[0])
        for name in self._kept:
            mean, room = self.seen.mean(name), EXACT * max(self.doses.values())
            wanted |= {(name, "Dmean >="): mean - room, (name, "Dmean <="): mean + room}
        return tuple(
            replace(bind_goal(case, name, f"{head} {round(gy, 2):g} Gy", None), prior=False)
            for (name, head), gy in wanted.items()
            if round(gy, 2) > 0
        )

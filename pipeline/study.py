"""A job tied to its case. All that can be checked without computing is checked here, before any work is queued."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from bixel.datasets.case import Case
from bixel.datasets.errors import InputError
from bixel.datasets.importers.dicom import Options
from bixel.datasets.sources import open_case
from bixel.pipeline import doubts
from bixel.pipeline.beams import Candidate, choose_beams
from bixel.pipeline.delivery import usual_fractions
from bixel.pipeline.derived import with_derived
from bixel.pipeline.estimate import check_size
from bixel.pipeline.filling import filled_add_drop, for_method
from bixel.pipeline.goals import Goal, parse_requirement, prescribed_goal
from bixel.pipeline.job import GoalTable, Job, ObjectiveTable, SolverTable, StepsTable
from bixel.pipeline.limits import NamedLimit, bind_limits, check_linear, least_doses
from bixel.pipeline.objectives import Aims, bind_objectives
from bixel.pipeline.prescription import COVERAGE, checked_prescription, derive_aims, dvh_point
from bixel.pipeline.regions import regions_of
from bixel.pipeline.scenarios import check_scenarios
from bixel.pipeline.search_tables import AnglesTable, ConformalTable
from bixel.pipeline.tables import Table
from bixel.solvers.projected_gradient import FIRST_FLUENCE
from bixel.workers.dose import BeamSpec

Kind = TypeVar("Kind", bound=Table)


@dataclass(frozen=True)
class Study:
    job: Job  # with every default filled in
    case: Case
    candidates: list[Candidate]
    aims: Aims
    limits: list[NamedLimit]
    goals: list[Goal]
    prescription: dict[str, float]  # the job's, or the doses that its objectives ask for
    size: str | None  # of a large job, in words
    warnings: list[str]

    @property
    def full_kernels(self) -> bool:
        """Whether the plan's dose comes from a forward calculation, and not from the matrices."""
        return bool(self.job.beams and self.job.beams.full_kernels)


def prepare(job: Job) -> Study:
    source = open_case(job.case, job.grid_mm, Options(job.series, job.structure_set, job.density_table))
    case = with_derived(source, job.structure)
    if not (job.prescription or job.objective or job.limit or case.defaults.get("objective")):
        job = job.model_copy(update={"prescription": case.defaults.get("prescription")})
    free = job.method == "conformal" and not (job.beams and job.beams.gantry)
    job = for_method(job, case)
    prescribed, limits = checked_prescription(case, job.prescription or {}), bind_limits(case, job.limit)
    own = _own_aims(job, case, limits)
    asked = least_doses(limits) | (own.doses if own else {})
    # Objectives that ask for no dose at all are meant to go on top of those of the prescription.
    on_top = bool(prescribed and own and own.tables and not asked)
    linear = job.method == "robust" or (isinstance(job.search, AnglesTable) and job.search.lower_level == "lp")
    derived = own is None or (on_top and not linear and job.method != "conformal")
    doses = prescribed or asked
    goal_tables, notes = _goal_tables(job, case, prescribed if derived else {})
    goals = [prescribed_goal(case, table.structure, table.require, doses) for table in goal_tables]
    targets = list(asked | doses if derived else asked) or list(case.targets)
    candidates, beams = choose_beams(case, job.beams, targets)
    if own is None or derived:
        aims = derive_aims(case, doses, goals, smooth=all(isinstance(c, BeamSpec) for c in candidates))
        if own:
            aims = aims.plus(own)
            notes.append("No [[objective]] asks for dose, so they are added to those derived from the prescription.")
    else:
        aims = own
        if job.method != "conformal":
            notes += _unasked(prescribed, asked)
        if not (
            (job.beams and job.beams.gantry) or case.imported or "beams" in case.defaults or job.method == "repair"
        ):
            notes.append("The job gives no gantry angles under [beams], so it has nine equispaced beams.")
    delivery = job.delivery.model_copy(update=_delivery(job, case, doses))
    notes += [f"The derived structure {name!r} is empty." for name, voxels in case.derived.items() if not len(voxels)]
    notes += doubts.of_doses(
        [
            *prescribed.items(),
            *((table.structure, table.dose) for table in aims.tables),
            *((named.structure, named.dose) for named in limits),
            *((goal.structure, dvh_point(goal)[0]) for goal in goals if goal.requirement.dose_unit == "Gy"),
        ]
    )
    notes += doubts.of_fractions(doses, delivery.fractions or 1)
    if job.method not in ("angles", "conformal"):
        notes += doubts.of_beams(case, candidates)
    filled: dict[str, object] = {
        "prescription": prescribed or None,
        "objective": list(aims.tables),
        "goal": goal_tables,
        "goals": None,
        "beams": beams.model_copy(update={"gantry": None}) if free else beams,
        "solver": _solver(job, derived),
        "search": filled_add_drop(job, len(candidates)) if job.method == "add-drop" else job.search,
        "robust": job.robust
        and job.robust.model_copy(update={"fractions": job.robust.fractions or delivery.fractions}),
        "delivery": delivery,
        "grid_mm": list(case.grid.spacing_mm[::-1]) if case.grid else job.grid_mm,
    }
    if job.method == "conformal" and job.objective:
        notes.append("A conformal plan takes only the targets' doses from [[objective]]. See [search] importance.")
    shifts = sum(bool(scenario.shift_mm) for scenario in job.robust.scenarios) if job.robust else 0
    size, warnings = check_size(case, candidates, 1 + shifts), [*case.notes, *notes]
    study = Study(job.model_copy(update=filled), case, candidates, aims, limits, goals, doses, size, warnings)
    _check_method(study)
    return study


def _unasked(prescribed: dict[str, float], asked: dict[str, float]) -> list[str]:
    if not asked:
        return ["Nothing asks for any dose. Give a prescription, or an [[objective]] with an `under` weight."]
    return [
        f"{name!r} is prescribed {dose:g} Gy, but the job's own objectives and limits take the prescription's place, "
        + (f"and ask for {asked[name]:g} Gy." if name in asked else "and none asks for dose there.")
        for name, dose in prescribed.items()
        if not 0.8 * dose <= asked.get(name, 0) <= 1.2 * dose
    ]


def _own_aims(job: Job, case: Case, limits: list[NamedLimit]) -> Aims | None:
    """None where they are to be derived from the prescription."""
    if job.method == "repair" and job.repair and not job.repair.optimise:
        labels = tuple(f"{named.structure}: {named.kind} = {named.dose:g} Gy, ½‖r‖²" for named in limits)
        return Aims(tuple(named.limit.halved() for named in limits), labels, (), {})
    if job.prescription and not job.objective:
        return None
    return bind_objectives(case, job.objective or _offered(case, "objective", ObjectiveTable))


def _check_method(study: Study) -> None:
    job = study.job
    if isinstance(job.search, ConformalTable):
        regions_of(study.case, study.prescription, job.search)
    if isinstance(job.search, AnglesTable) and job.search.lower_level == "lp":
        check_linear(study.aims.tables, "The linear program of an angle search")
    if job.method == "repair" and not study.limits:
        raise InputError("There is nothing to repair: every dose meets a minimum of 0. Add a limit above that.")
    if job.method == "robust":
        check_linear(study.aims.tables, 'method = "robust"')
        if not study.aims.doses and not least_doses(study.limits):
            raise InputError("Nothing asks for any dose. Give a target a [[limit]] with min, or an `under` weight.")
    if job.robust:
        check_scenarios(study.case, job.robust, study.candidates)
    if study.full_kernels and (job.method == "robust" or (job.repair and job.repair.apertures)):
        raise InputError("Robust plans and apertures cannot correct for full_kernels. Use a cutoff_mm of 50 or more.")


def _offered(case: Case, key: str, kind: type[Kind]) -> list[Kind]:
    return [kind(**table) for table in case.defaults.get(key, [])]


def _goal_tables(job: Job, case: Case, prescribed: dict[str, float]) -> tuple[list[GoalTable], list[str]]:
    """The job's goals and its sheet's, and what is to be said of the sheet. A prescription implies coverage."""
    tables, notes = list(job.goal), list[str]()
    if job.goals is not None:
        from bixel.pipeline.protocol import goals_for_case

        listed, notes = goals_for_case(Path(job.goals), case)
        tables += listed
    covered = {case.structure_name(t.structure) for t in tables if parse_requirement(t.require).comparison[0] == ">"}
    tables += [GoalTable(structure=name, require=COVERAGE) for name in prescribed if name not in covered]
    return tables or _offered(case, "goal", GoalTable), notes


def _delivery(job: Job, case: Case, doses: dict[str, float]) -> dict[str, object]:
    """A job with no run folder has no report or export, so it is spared the sequencing unless it asks."""
    table = job.delivery
    sequence = job.output is not None if table.sequence is None else table.sequence
    offered = case.defaults.get("delivery", {}).get("fractions")
    fractions = table.fractions or (job.robust and job.robust.fractions) or offered or usual_fractions(doses)
    return {"sequence": sequence, "fractions": fractions}


def _solver(job: Job, derived: bool) -> SolverTable:
    table = job.solver
    if table.rounds and not derived:
        raise InputError("[solver] rounds tunes objectives that come from a prescription. The job has its own.")
    # Derived weights are a guess, so their optimum is not worth four digits.
    defaults: dict[str, object] = {"tolerance": 3e-3, "rounds": 6} if derived else {"tolerance": 1e-4}
    if job.method == "angles":
        defaults["tolerance"] = 3e-3  # sets of angles differ by far more
    if table.name == "projected-gradient":
        defaults |= {
            "tolerance": 1e-2,
            "line_search": "reduced-step",
            "steps": StepsTable(),
            "first_fluence": FIRST_FLUENCE,
        }
    return table.model_copy(update={key: value for key, value in defaults.items() if getattr(table, key) is None})

"""The job's plan: found, read, and fitted to the case, to the machines and to the MLC."""

from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from bixel.datasets.errors import InputError
from bixel.datasets.exporters.identity import study_of
from bixel.datasets.importers.dicom.course import read_course
from bixel.datasets.importers.dicom.plan import MAX_GY
from bixel.datasets.linac.mlc import Mlc, load_mlc
from bixel.datasets.linac.treatment import Course, TreatmentBeam
from bixel.datasets.store.case import Case
from bixel.datasets.store.sources import PHANTOM, is_store
from bixel.pipeline.delivery.export import delivery_of
from bixel.pipeline.files import SUMMARY
from bixel.pipeline.job.file import EXAMPLE_PLAN, Job
from bixel.pipeline.job.tables import GoalTable
from bixel.pipeline.methods.recalculate.boluses import boluses_in, with_boluses
from bixel.pipeline.methods.recalculate.example import example_course
from bixel.pipeline.methods.recalculate.hardware import on_machines, through_leaves
from bixel.pipeline.methods.recalculate.placing import placed
from bixel.pipeline.methods.recalculate.size import check_size
from bixel.pipeline.result import Result


def given_plan(job: Job, case: Case) -> tuple[Job, tuple[TreatmentBeam, ...], list[str]]:
    if job.monte_carlo and not (find_spec("pyradmc") and find_spec("warp")):
        raise InputError("[monte_carlo] needs pyradmc. Install it with: pip install 'bixel[monte-carlo]'")
    mlc = load_mlc(job.delivery.mlc) if job.delivery.mlc else None
    course = _course(job, case, mlc)
    notes, fractions = list(course.notes), job.delivery.fractions or course.fractions or 1
    share = fractions / (course.fractions or 1)
    if not (course.fractions or job.delivery.fractions):
        notes.append("The plan gives no number of fractions, so the dose is that of one. Set it under [delivery].")
    elif course.fractions and share != 1:
        notes.append(
            f"The plan has {course.fractions} fractions, and the job {fractions}. The dose is that of {fractions}."
        )
    course = replace(course, treatments=tuple(with_boluses(course, case, job.bolus, notes)))
    treatments = placed(course, case, job.beams.isocentre_mm if job.beams else None, job.plan == EXAMPLE_PLAN, notes)
    treatments = [replace(one, monitor_units=share * one.monitor_units) for one in treatments]
    treatments = through_leaves(on_machines(treatments, job, notes), mlc, fractions, notes)
    filled: dict[str, object] = {"delivery": job.delivery.model_copy(update={"fractions": fractions, "sequence": True})}
    if not job.prescription:
        doses = {name: gy * (share if course.fractions else 1) for name, gy in _doses(course, case, notes).items()}
        filled["prescription"] = doses or None
        if not (job.goal or job.goals):
            filled["goal"] = [GoalTable(**table) for table in case.defaults.get("goal", ())]
    return job.model_copy(update=filled), tuple(treatments), notes


def _course(job: Job, case: Case, mlc: Mlc | None) -> Course:
    if job.plan == EXAMPLE_PLAN:
        return example_course(job, case)
    if not job.plan and (job.case.startswith(PHANTOM) or is_store(job.case) or "dicom" not in case.links):
        raise InputError('method = "recalculate" needs a `plan`: an RT Plan, or a run folder.')
    path = Path(job.plan or job.case)
    if not path.exists():
        raise InputError(f"The plan {path} does not exist. Set `plan` to an RT Plan, or to a run folder.")
    if job.output and path.is_relative_to(job.output):
        raise InputError(
            "The plan lies in the job's own output, where the run would replace it. Choose another output."
        )
    if (path / SUMMARY).is_file():
        return _of_run(Result.open(path))
    course = read_course(path, case.links.get("dicom", {}).get("structure_set"), mlc.leaf_edges_mm if mlc else ())
    check_size(course.treatments)
    return course


def _of_run(result: Result) -> Course:
    (treatments, segments, fractions), notes = delivery_of(result), []
    if not treatments:
        raise InputError(f"The run in {result.folder} has no segments, and its beamlets give none to make.")
    if segments:
        notes.append("The run kept no control points, so its fluence is sequenced now, with ideal leaves.")
    if not all(one.machine for one in treatments):
        notes.append("The run's matrices were imported, so its MU are relative, and so is this dose.")
    return Course(
        treatments=treatments,
        positions=(result.case.position,) * len(treatments),
        fractions=fractions,
        doses=tuple(result.summary.get("prescription", {}).items()),
        boluses=boluses_in(treatments, result.case),
        frame=study_of(result.case).frame_of_reference,
        notes=tuple(notes),
    )


def _doses(course: Course, case: Case, notes: list[str]) -> dict[str, float]:
    """The plan's prescription where it names structures of the case, or else the case's own."""
    found: dict[str, set[float]] = {}
    for name, gy in course.doses:
        with suppress(InputError):
            if len(case.structures[own := case.structure_name(name)]) and 0 < gy <= MAX_GY:
                found.setdefault(own, set()).add(gy)
    doses = {name: max(gy) for name, gy in found.items() if len(gy) == 1} or case.defaults.get("prescription", {})
    if unused := [
        f"{gy:g} Gy to {repr(name) if name else 'no name'}" for name, gy in course.doses if gy not in doses.values()
    ]:
        notes.append(
            f"The plan prescribes {', '.join(unused[:6])}, which fits no structure of the case. To be judged by that, "
            "give the job a `prescription`."
        )
    return dict(doses)

"""The best plan of a run that has not finished, judged here while the run goes on."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.tables.text import read_text
from bixel.pipeline.files import CHECKPOINT, JOB
from bixel.pipeline.job.file import Job
from bixel.pipeline.result import Result
from bixel.pipeline.runs.cache import case_in_use
from bixel.pipeline.runs.changes import stored_job
from bixel.pipeline.runs.outcome import assess_stopped, evaluate
from bixel.pipeline.study.checking import check_job
from bixel.pipeline.study.study import Study
from bixel.pipeline.verdict import verdict_of
from bixel.pipeline.work.checkpoint import load_checkpoint
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.progress import Progress
from bixel.workers.resident import BeamSet


def result_so_far(study: Study, plan: Plan, status: str) -> Result:
    """What cancelling would give. It has no folder, since none holds it."""
    result = evaluate(assess_stopped(study, plan), None, Progress())
    verdict = result.summary["verdict"]
    result.summary.update(
        status=status,
        verdict=verdict_of(verdict["goals"], verdict["limits"], verdict["dose"], "unfinished", study.unchecked),
        stopped="This is the best plan so far.",
        solver=plan.solver | {"reason": None},
        seconds=plan.history[-1][1],
        stages={},
        warnings=[*study.warnings, *result.summary["warnings"]],
    )
    return replace(result, folder=None)


def checkpointed(folder: Path, status: str) -> Result | None:
    """The same from a run folder alone. That lacks a user's functions, so with those the objective is the solver's."""
    if not (folder / CHECKPOINT).exists():
        return None
    keys = stored_job(folder)
    for table in (absent := [table for table in keys.get("objective", ()) if "function" in table]):
        table["function"] = _left_out
    job = Job(**keys)
    with case_in_use(job, None) as case:
        study = check_job(job, case)
        if (plan := load_checkpoint(folder, BeamSet.of(case))) is None:
            return None
        result = result_so_far(study, plan, status)
    if absent:
        result.summary.pop("matrix_objective", None)
        result.summary.update(objective=plan.history[-1][2], terms=[])
    return replace(result, job_text=read_text(folder / JOB))


def _left_out(dose: Floats) -> tuple[float, Floats]:
    return 0.0, np.zeros(len(dose))

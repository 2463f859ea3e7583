"""A job with its derived objectives written out, for a user to edit."""

import os
from pathlib import Path
from typing import Any

from bixel.datasets.errors import InputError
from bixel.pipeline.aims.prescription import derived_tables
from bixel.pipeline.files import JOB
from bixel.pipeline.job.file import Job, JobLike
from bixel.pipeline.job.tables import ObjectiveTable
from bixel.pipeline.study.checking import check_job, read_case


def objectives(job: JobLike) -> dict[str, Any]:
    """The job, or that of a run folder, as a dict that lists every objective and goal. It gives the same plan.

    It has no `output`, so that running it replaces no run.
    """
    if isinstance(job, str | os.PathLike) and (stored := Path(job).expanduser() / JOB).is_file():
        job = stored
    asked = Job.load(job)
    if asked._is_cohort:
        raise InputError("Objectives are derived for one case and one setting. Take out `cases` and [sweep].")
    study = check_job(asked, read_case(asked))
    if study.method.given or asked.mimic or (study.derive == "all" and not study.method.derives(study.job)):
        raise InputError(f'With method = "{asked.method}", this job has no objectives that could be edited.')
    tables = (
        derived_tables(study.case, study.prescription, study.ceiling_gy, study.style) if study.derive == "all" else []
    )
    tables += [table for table in study.aims.tables if table.type != "smoothness"]
    tables += [ObjectiveTable(type="smoothness", weight=weight) for weight in study.aims.smoothness]
    keys = asked._given({"output", "goals", "derive", "objective", "goal"})
    if study.job.prescription:
        keys["prescription"] = dict(study.job.prescription)
    if study.derive != "none" or asked.derive == "none":
        keys["derive"] = "none" if study.derive == "none" else "goals"
    if asked.beams and asked.beams.full_kernels is False:  # there the default depends on `output`
        keys["delivery"] = keys.get("delivery", {}) | {"sequence": study.job.delivery.sequence}
    keys["objective"] = [_written(table) for table in tables]
    keys["goal"] = [table.model_dump(exclude_none=True) for table in study.job.goal]
    return keys


def _written(table: ObjectiveTable) -> dict[str, Any]:
    """Of the keys at their defaults, only the fall-off's curve: it is there to be edited."""
    told = table.model_fields_set | {"distances_mm", "percents"}
    keys = {key: value for key, value in table.written().items() if key in told and value != []}
    return {key: value for key, value in keys.items() if (key, value) != ("type", "penalty")}

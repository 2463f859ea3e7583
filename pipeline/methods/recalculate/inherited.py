"""What the recalculation of a run takes from that run's job, so that both are judged alike."""

import tomllib
from pathlib import Path
from typing import Any

from bixel.datasets.store.case import Case
from bixel.datasets.tables.text import read_text
from bixel.pipeline.aims.names import with_names
from bixel.pipeline.files import JOB, SUMMARY
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.tables import StructureTable


def with_runs_aims(job: Job, case: Case) -> Job:
    """The run's names, derived structures, goals and limits, wherever the job has none of its own."""
    if not (job.plan and all((Path(job.plan) / name).is_file() for name in (SUMMARY, JOB))):
        return job
    stored = tomllib.loads(read_text(Path(job.plan) / JOB))
    run = Job(
        case=job.case, **{key: stored.get(key) for key in ("names", "may_lack", "structure", "goal", "limit", "prior")}
    )
    names = (run.names or {}) | (job.names or {})
    changes: dict[str, Any] = {"names": names or None, "may_lack": job.may_lack or run.may_lack}
    if run.prior and not job.prior:  # its goals are of the sum
        changes["prior"] = run.prior
    case, own = with_names(case, names), {table.name for table in job.structure}
    derived: list[StructureTable] = []
    for table in run.structure:
        made = {earlier.name for earlier in derived}
        possible = all(case.has_structure(name) or name in made for name in table.of)
        if possible and not (table.name in own or (case.has_structure(table.name) and table.name not in case.derived)):
            derived.append(table)
    changes["structure"] = [*derived, *job.structure]
    for key, given in (("goal", {"goal", "goals"}), ("limit", {"limit"})):
        if not given & job.model_fields_set:
            changes[key] = [table.model_copy(update={"lenient": True}) for table in getattr(run, key)]
    return job.model_copy(update=changes)

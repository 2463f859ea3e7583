"""The run folder: claiming it for a run, and storing the result."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from bixel.datasets.errors import InputError
from bixel.pipeline.files import (
    BATCH,
    CHECKPOINT,
    JOB,
    LOG,
    PLAN,
    REPORT,
    SUMMARY,
    read_summary,
    write_parquet,
    write_summary,
    write_whole,
)
from bixel.pipeline.report import write_report
from bixel.pipeline.report.reference import reference_for
from bixel.pipeline.result import Result, write_result
from bixel.pipeline.runs.changes import changes_since, is_final, refuse_changes
from bixel.pipeline.runs.fingerprint import fingerprint_of
from bixel.pipeline.runs.heartbeat import CANCEL, DRIVER, SUBMISSION
from bixel.pipeline.runs.status import ACTIVE, clear_leftovers, run_status
from bixel.pipeline.study.study import Study

# "queued" is a batch job's driver, which takes over the folder that `submit` claimed for it.
Mode = Literal["new", "overwrite", "resume", "queued"]

PREVIOUS = "overwritten"


def mode_of(*, overwrite: bool, resume: bool) -> Mode:
    if overwrite and resume:
        raise InputError("A run is either resumed or overwritten. Choose one of --resume and --overwrite.")
    return "overwrite" if overwrite else "resume" if resume else "new"


def check_free(folder: Path | None, mode: Mode, cohort: bool = False) -> None:
    """Refuse a folder in which a run would destroy something."""
    if folder is None:
        if mode == "resume":
            raise InputError("A job with no `output` has no run folder to resume from.")
        return
    if mode == "queued" or not folder.exists() or (folder.is_dir() and not any(folder.glob("[!.]*"))):
        return
    if not (folder / SUMMARY).is_file():
        raise InputError(f"The output {folder} exists and is not a run folder. Choose another output.")
    status = run_status(folder)["status"]
    if status in ACTIVE:
        raise InputError(f"{folder} holds a run that is still {status}. Cancel it, or choose another output.")
    if ("cohort" in read_summary(folder)) != cohort:
        held, wanted = ("one run", "a cohort") if cohort else ("a cohort", "one run")
        raise InputError(f"{folder} holds {held}, and the job is {wanted}. Choose another output.")
    if mode == "new" and cohort and any([*folder.glob(f"*/{PLAN}"), *folder.glob(f"*/{CHECKPOINT}")]):
        raise InputError(f"{folder} holds a cohort already ({status}). Add --resume, or --overwrite to start again.")
    if mode == "new" and (folder / CHECKPOINT).exists() and not is_final(read_summary(folder)):
        raise InputError(f"{folder} holds an unfinished run ({status}). Add --resume, or --overwrite to start again.")
    if mode == "new" and (folder / PLAN).exists():
        raise InputError(f"{folder} holds a run already ({status}). Choose another output, or add --overwrite.")


def claim(folder: Path, study: Study, mode: Mode, status: str) -> Literal["claimed", "finished"]:
    """Make the folder this run's, under its lock. Only Bixel's own files are removed."""
    summary = {"method": study.job.method}
    earlier = read_summary(folder) if (folder / SUMMARY).exists() else {}
    going_on = mode in ("resume", "queued") and bool(earlier)
    if going_on:
        refuse_changes(folder, changes_since(folder, study))
        if earlier["status"] == "done" and is_final(earlier) and not _wants_more_histories(study, earlier):
            return "finished"
        # An earlier plan stays readable until a better one takes its place.
        summary = {key: value for key, value in earlier.items() if key != "error"}
    elif mode == "new" and (folder / PLAN).exists():
        raise InputError(f"Another run has just finished in {folder}. Choose another output, or add --overwrite.")
    clear_leftovers(folder)
    if not going_on:
        _set_aside(folder)
    write_summary(folder, summary | {"status": status, "fingerprint": fingerprint_of(study)})
    clear_records(folder, mode, going_on)
    write_whole(folder / JOB, study.job_text.encode())
    return "claimed"


def _wants_more_histories(study: Study, summary: Mapping[str, Any]) -> bool:
    table = study.job.monte_carlo
    return bool(table and table.uncertainty < summary["monte_carlo"]["uncertainty"])


def clear_records(folder: Path, mode: Mode, going_on: bool) -> None:
    """Remove what an earlier driver left."""
    stale = [DRIVER, *([] if mode == "queued" else [SUBMISSION, CANCEL])]
    if not going_on:
        stale += [CHECKPOINT, LOG]
        shutil.rmtree(folder / BATCH, ignore_errors=True)
    for name in stale:
        (folder / name).unlink(missing_ok=True)


def _set_aside(folder: Path) -> None:
    """Keep an overwritten plan, as a run folder of its own, until the new run has one."""
    if not (folder / PLAN).exists():
        return
    shutil.rmtree(folder / PREVIOUS, ignore_errors=True)
    (folder / PREVIOUS).mkdir(mode=0o700)
    for name in (SUMMARY, JOB, PLAN, "history.parquet", "dvh.parquet", REPORT, LOG):
        if (folder / name).exists():
            (shutil.copy if name == SUMMARY else shutil.move)(folder / name, folder / PREVIOUS / name)


def store(result: Result, folder: Path) -> None:
    """The summary comes last: it is what says that the rest is there."""
    result.summary["fingerprint"] = read_summary(folder)["fingerprint"]  # of the inputs as they were at the start
    write_result(result, folder)
    write_parquet(folder / "dvh.parquet", result.dvh())
    try:
        write_report([result], folder / REPORT, reference_for(result, None))
    finally:
        write_summary(folder, result.summary)  # a fault in drawing must not cost the plan
    shutil.rmtree(folder / PREVIOUS, ignore_errors=True)
    if is_final(result.summary) and "monte_carlo" not in result.summary:  # to which histories can always be added
        (folder / CHECKPOINT).unlink(missing_ok=True)

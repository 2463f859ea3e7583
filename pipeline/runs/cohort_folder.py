"""A cohort's folder: claiming it, and finding which of its runs have ended."""

import shutil
import tomllib
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from bixel.datasets.errors import InputError
from bixel.pipeline.cohort_table import RESULTS, RESULTS_CSV, Row, row_of, write_table
from bixel.pipeline.files import CHECKPOINT, JOB, LOG, REPORT, SUMMARY, read_summary, write_summary, write_whole
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.members import Member, members_of
from bixel.pipeline.runs.folder import PREVIOUS, Mode, check_unchanged, clear_records, is_final, stored_job
from bixel.pipeline.runs.status import clear_leftovers


def folder_of(job: Job) -> Path:
    if job.output is None:
        raise InputError("A job with `cases` or [sweep] needs a folder for its runs. Give it an `output`.")
    return Path(job.output)


def stored_cohort(folder: Path) -> Job:
    """With its cases as they were found when it began."""
    return Job(**stored_job(folder))


def claim_cohort(folder: Path, job: Job, mode: Mode, status: str) -> Literal["claimed", "finished"]:
    """Make the folder this cohort's, under its lock. On resuming, cases may have come and gone."""
    members, text = members_of(job), job.to_toml()
    earlier = read_summary(folder) if (folder / SUMMARY).exists() else {}
    going_on = mode in ("resume", "queued") and bool(earlier)
    if going_on:
        before, now = stored_job(folder), tomllib.loads(text)
        for keys in (before, now):  # a sweep's order numbers its runs
            keys["sweep"] = list(keys.get("sweep", {}).items())
        check_unchanged(folder, before, now)
    clear_leftovers(folder)
    if earlier and not going_on:
        _set_aside(folder, members)
    if mode != "queued":
        write_whole(folder / JOB, text.encode())  # its age tells `ended_row` which runs ended since
    rows = [row for member in members if (row := ended_row(folder, member))]
    finished = going_on and earlier["status"] == "done" and earlier["cohort"]["runs"] == len(rows) == len(members)
    if finished and before.get("cases") == job.cases and (folder / REPORT).exists():
        write_table(folder, job, rows)
        return "finished"
    write_summary(folder, {"method": job.method, "status": status, "cohort": counts_of(rows, len(members))})
    clear_records(folder, mode, going_on)
    write_table(folder, job, rows)
    return "claimed"


def _set_aside(folder: Path, members: Sequence[Member]) -> None:
    """Keep an overwritten cohort, whole, until the new one has a plan. Only Bixel's own files are moved."""
    runs = {member.run for member in members}
    with suppress(InputError):
        runs |= {member.run for member in members_of(stored_cohort(folder))}
    found = [folder / run for run in runs if (folder / run / SUMMARY).exists()]
    if not any(map(has_plan, found)):
        for path in found:
            shutil.rmtree(path)
        (folder / REPORT).unlink(missing_ok=True)
        return
    shutil.rmtree(folder / PREVIOUS, ignore_errors=True)
    (folder / PREVIOUS).mkdir()
    for path in (*found, *(folder / name for name in (SUMMARY, JOB, LOG, REPORT, RESULTS, RESULTS_CSV))):
        if path.exists():
            (shutil.copy if path.name in (SUMMARY, JOB) else shutil.move)(path, folder / PREVIOUS / path.name)


def has_plan(run: Path) -> bool:
    return (run / CHECKPOINT).exists() or (run / "plan.zarr").exists()


def ended_row(folder: Path, member: Member) -> Row | None:
    """None for a run that is still to do.

    One that failed, or met its time limit, goes on when the user resumes, but not when the driver is requeued.
    """
    run = folder / member.run
    with suppress(InputError, OSError):
        summary = read_summary(run)
        recent = (run / SUMMARY).stat().st_mtime_ns > (folder / JOB).stat().st_mtime_ns
        final = summary["status"] == "done" and is_final(summary) and stored_job(run).get("case") == _real(member)
        if final or (recent and summary["status"] in ("done", "failed")):
            return row_of(member, summary)
    return None


def _real(member: Member) -> str:
    return Job.load({"case": member.source}).case


def counts_of(rows: Sequence[Row], runs: int) -> dict[str, Any]:
    found = Counter(row.status for row in rows)
    counts = {status: found[status] for status in ("done", "failed", "cancelled")}
    return {"runs": runs, **counts, "met": sum(bool(row.met) for row in rows)}


def cohort_verdict(rows: Sequence[Row]) -> dict[str, Any]:
    counts = counts_of(rows, len(rows))
    met = counts["met"] == len(rows)
    text = f"{'MET' if met else 'NOT MET'}: {counts['met']} of {len(rows)} runs met all their goals and limits."
    if met and not any(row.goals for row in rows):
        text = f"NO GOALS: {len(rows)} of {len(rows)} runs have a plan, and none breaks a limit."
    text += "".join(f" {counts[status]} {status}." for status in ("failed", "cancelled") if counts[status])
    return {"met": met, "complete": counts["done"] == len(rows), "text": text}

"""A cohort's folder: claiming it, and finding which of its runs have ended."""

import shutil
import tomllib
import uuid
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bixel.datasets.errors import InputError
from bixel.pipeline.cohort_table import RESULTS, RESULTS_CSV, Row, row_of, write_table
from bixel.pipeline.files import CHECKPOINT, JOB, LOG, PLAN, REPORT, SUMMARY, read_summary, write_summary, write_whole
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.members import Member, members_of
from bixel.pipeline.runs.changes import refuse_changes, stored_job
from bixel.pipeline.runs.fingerprint import Fingerprint, differences, hashed_keys
from bixel.pipeline.runs.folder import PREVIOUS, Mode, clear_records
from bixel.pipeline.runs.status import clear_leftovers

OUTDATED = "outdated"


def folder_of(job: Job) -> Path:
    if job.output is None:
        raise InputError(
            "A job with `cases`, `cohort`, [sweep] or [pareto] needs a folder for its runs. Give it an `output`."
        )
    return Path(job.output)


def stored_cohort(folder: Path) -> Job:
    """With its cases as they were found when it began."""
    return Job(**stored_job(folder))


def claim_cohort(folder: Path, job: Job, mode: Mode, status: str) -> None:
    """Make the folder this cohort's, under its lock. On resuming, cases may have come and gone."""
    members, text, earlier = members_of(job), job.to_toml(), (folder / SUMMARY).exists()
    going_on = mode in ("resume", "queued") and earlier
    if going_on:
        refuse_changes(folder, differences(_settings(stored_job(folder)), _settings(tomllib.loads(text))))
    clear_leftovers(folder)
    if earlier and not going_on:
        _set_aside(folder, members)
    if mode != "queued":
        write_whole(folder / JOB, text.encode())  # its age tells `ended_rows` which runs ended since
    rows = ended_rows(folder, members, mode)
    write_summary(folder, {"method": job.method, "status": status, "cohort": counts_of(rows, len(members))})
    clear_records(folder, mode, going_on)
    (folder / REPORT).unlink(missing_ok=True)
    write_table(folder, job, rows)


def _settings(keys: dict[str, Any]) -> Fingerprint:
    """What must stay for a cohort to go on. What its files hold is left to each run's own fingerprint."""
    sweep = [[key, values] for key, values in keys.get("sweep", {}).items()]  # its order numbers the runs
    return hashed_keys(keys | {"sweep": sweep}, lambda _: "a file", ())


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
    (folder / PREVIOUS).mkdir(mode=0o700)
    for path in (*found, *(folder / name for name in (SUMMARY, JOB, LOG, REPORT, RESULTS, RESULTS_CSV))):
        if path.exists():
            (shutil.copy if path.name in (SUMMARY, JOB) else shutil.move)(path, folder / PREVIOUS / path.name)


def has_plan(run: Path) -> bool:
    return (run / CHECKPOINT).exists() or (run / PLAN).exists()


def ended_rows(folder: Path, members: Sequence[Member], mode: Mode) -> list[Row]:
    """The runs that this submission's earlier batch jobs ended. Any other is kept only by its fingerprint."""
    if mode != "queued":
        return []
    rows, submitted = [], (folder / JOB).stat().st_mtime_ns
    for member in members:
        with suppress(InputError, OSError):
            summary = read_summary(folder / member.run)
            recent = (folder / member.run / SUMMARY).stat().st_mtime_ns > submitted
            if recent and summary["status"] in ("done", "failed"):
                rows.append(row_of(member, summary))
    return rows


def keep_outdated(run: Path) -> None:
    """Move the plan that a run has just set aside to where nothing removes it. Nobody asked to overwrite it."""
    if (run / PREVIOUS).is_dir():
        (run.parent / OUTDATED).mkdir(mode=0o700, exist_ok=True)
        (run / PREVIOUS).rename(run.parent / OUTDATED / f"{run.name}-{uuid.uuid4().hex[:8]}")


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
    if unchecked := sum(row.unchecked for row in rows):
        text += f" {unchecked} with a goal that was not checked."
    return {"met": met, "complete": counts["done"] == len(rows), "text": text}

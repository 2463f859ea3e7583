"""Drives a job that stands for many runs: one set of workers, one folder, and a table that grows as runs end."""

import shutil
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from bixel.datasets.errors import InputError, shortage_reported
from bixel.pipeline.cohort import Cohort
from bixel.pipeline.cohort_table import Row, stored_row, write_table
from bixel.pipeline.files import CHECKPOINT, REPORT, read_summary, write_summary
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.members import Member, members_of
from bixel.pipeline.pareto import surface_of
from bixel.pipeline.runs.cohort_folder import (
    claim_cohort,
    cohort_verdict,
    counts_of,
    ended_rows,
    folder_of,
    stored_cohort,
)
from bixel.pipeline.runs.dashboard import CohortPage
from bixel.pipeline.runs.dispatch import Dispatcher
from bixel.pipeline.runs.driver import Connect, attend, connected, take_over
from bixel.pipeline.runs.folder import PREVIOUS, Mode, check_free
from bixel.pipeline.runs.heartbeat import CANCEL, locked
from bixel.pipeline.runs.requeue import hand_over
from bixel.pipeline.runs.status import ACTIVE
from bixel.pipeline.work.progress import Progress
from bixel.schedulers.cluster import Cluster


@shortage_reported()
def drive_cohort(job: Job, connect: Connect, progress: Progress, stop: threading.Event, mode: Mode) -> Cohort:
    """Each run is checked on its worker, and fails alone. If all fail, the first cause is raised."""
    began, folder, members = time.perf_counter(), folder_of(job), members_of(job)
    check_free(folder, mode, cohort=True)
    with ExitStack() as stack:
        if mode == "queued":
            take_over(stack, folder, stop)
        else:
            stack.enter_context(locked(folder))
        claim_cohort(folder, job, mode, "running")
        heartbeat = attend(stack, folder, job.cluster.kind, mode, progress, stop)
        ledger = _Ledger(job, members, ended_rows(folder, members, mode), progress)
        progress.note(f"Runs to do: {len(members) - len(ledger.rows)} of {len(members)}.")
        page = None
        if len(ledger.rows) < len(members):
            cluster = stack.enter_context(connected(connect, progress, heartbeat))
            page = stack.enter_context(CohortPage(cluster, folder, job.method, members))
            _work(ledger, cluster, page, stop, mode)
            cluster.release()
        if mode == "queued" and len(ledger.rows) < len(members):
            hand_over(folder, stop, (len(ledger.rows), _last_checkpoint(folder)), progress)
        summary = ledger.close(stop.is_set(), time.perf_counter() - began)
        if summary["status"] == "failed":
            raise InputError(summary["error"])
        kept = sum(row.kept for row in ledger.rows.values())
        if kept == len(members):
            progress.note(f"{folder} is finished already.")
        elif kept:
            progress.note(f"Finished runs that were kept: {kept}.")
        progress.note(summary["verdict"]["text"])
        if page:
            page.conclude(summary["verdict"])
        return Cohort.open(folder)


def report_again(folder: Path) -> Path:
    """Write a cohort's report from its table, and the folders of the runs that have a plan there."""
    from bixel.pipeline.report.cohort import write_cohort_report

    job, cohort = stored_cohort(folder), Cohort.open(folder)
    members, summary, rows = {member.run: member for member in members_of(job)}, cohort.summary, []
    for line in cohort.table.select(["run", "status", "error", "objective"]).to_pylist():
        member = members[line["run"]]
        # The folder of a run with no plan in the table may still hold one of other inputs.
        if line["objective"] is None:
            rows.append(Row(member, line["status"], line["error"]))
        else:
            rows.append(stored_row(folder, member))
    if summary["status"] not in ACTIVE:
        listed = {row.member.run for row in rows}  # not all, if the driver failed
        rows += [Row(member, "cancelled") for run, member in members.items() if run not in listed]
        summary["verdict"] = cohort_verdict(rows)
    write_cohort_report(job, rows, summary | {"cohort": counts_of(rows, len(members))}, folder / REPORT)
    return folder / REPORT


class _Ledger:
    """The runs that have ended, and the files that tell of them."""

    def __init__(self, job: Job, members: Sequence[Member], ended: Sequence[Row], progress: Progress) -> None:
        self.job, self.members, self.progress, self.folder = job, members, progress, folder_of(job)
        self.rows = {row.member.run: row for row in ended}
        self._saved, self._due = len(self.rows), 0.0

    def add(self, rows: Sequence[Row]) -> None:
        for row in rows:
            self.rows[row.member.run] = row
            if row.status == "failed":
                self.progress.note(f"{row.member.run} failed: {row.error}")
        if rows:
            self.progress.step("Runs", len(self.rows), len(self.members))
        if len(self.rows) > self._saved and time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """The table is written whole, so a long one is written seldom."""
        began, rows = time.monotonic(), [row for member in self.members if (row := self.rows.get(member.run))]
        write_table(self.folder, self.job, rows)
        write_summary(self.folder, read_summary(self.folder) | {"cohort": counts_of(rows, len(self.members))})
        self._saved, self._due = len(rows), began + min(20 * (time.monotonic() - began), 60)

    def close(self, stopped: bool, seconds: float) -> dict[str, Any]:
        from bixel.pipeline.report.cohort import write_cohort_report  # brings in Jinja2 and Pillow

        rows = [self.rows.get(member.run) or Row(member, "cancelled") for member in self.members]
        counts = counts_of(rows, len(rows))
        summary = {
            "method": self.job.method,
            "status": "cancelled" if stopped and counts["cancelled"] else "done",
            "cohort": counts,
            "verdict": cohort_verdict(rows),
            "seconds": seconds,
            **(surface_of(rows) if self.job._explores else {}),
        }
        if counts["failed"] == len(rows):
            summary |= {"status": "failed", "error": f"Every run failed. {rows[0].member.case}: {rows[0].error}"}
        write_table(self.folder, self.job, rows)
        try:
            write_cohort_report(self.job, rows, summary, self.folder / REPORT)
        finally:
            write_summary(self.folder, summary)
        if counts["done"]:
            shutil.rmtree(self.folder / PREVIOUS, ignore_errors=True)
        return summary


def _work(ledger: _Ledger, cluster: Cluster, page: CohortPage, stop: threading.Event, mode: Mode) -> None:
    job, folder, members = ledger.job, ledger.folder, ledger.members
    dispatcher = Dispatcher(job, folder, members, ledger.rows, cluster, ledger.progress.note)
    shown_at = 0.0
    ledger.progress.step("Runs", len(ledger.rows), len(members))
    try:
        with closing(dispatcher.rows(stop, lambda: mode == "queued" and not (folder / CANCEL).exists())) as news:
            for rows in news:
                ledger.add(rows)
                if time.monotonic() - shown_at >= 1:
                    page.show(ledger.rows, dispatcher.running)
                    shown_at = time.monotonic()
    finally:
        with suppress(InputError):
            ledger.save()
        page.show(ledger.rows, [])


def _last_checkpoint(folder: Path) -> int:
    """It tells that long runs are getting on, even where none has ended."""
    with suppress(OSError):
        return max((path.stat().st_mtime_ns for path in folder.glob(f"*/{CHECKPOINT}")), default=0)
    return 0

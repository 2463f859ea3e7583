"""Looking at a run, and cancelling it, from any process."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bixel.datasets.errors import InputError
from bixel.pipeline.files import BATCH, LOG, REPORT, SUMMARY, read_summary, write_summary
from bixel.pipeline.runs.heartbeat import CANCEL, DRIVER, SUBMISSION, driver_alive, read_record, still_beating
from bixel.pipeline.verdict import verdict_in
from bixel.schedulers import queue
from bixel.schedulers.ledger import clear_abandoned

ACTIVE = ("queued", "running")
KEYS = "keys"  # under BATCH
CANCEL_SECONDS = 120.0


def run_status(folder: Path) -> dict[str, Any]:
    """The summary's status, unless its driver has gone without a word: then "failed"."""
    summary, listing = read_summary(folder), None
    if summary["status"] in (*ACTIVE, "cancelled"):
        listing = _listing(folder)
    waiting = bool(listing and listing.state == "queued")
    if waiting and not (folder / CANCEL).exists():
        summary |= {"status": "queued"}  # the batch system may have put it back with no word to the driver
    # Asked twice, as a driver that hands over changes its batch job.
    elif summary["status"] in ACTIVE and not _attended(folder, listing) and not _attended(folder, _listing(folder)):
        summary = read_summary(folder)  # it may have ended well a moment ago
        if summary["status"] in ACTIVE:
            error = "The driver died: it was killed, or reached its walltime. Run the job again with --resume."
            if summary["status"] == "queued":
                error = f"The driver's batch job ended before the run began. See: bixel logs {folder}"
            summary |= {"status": "failed", "error": error}
    driver, submission = read_record(folder / DRIVER), read_record(folder / SUBMISSION)
    running = summary["status"] == "running"
    judged = ("objective" in summary or "verdict" in summary) and summary["status"] not in ACTIVE
    verdict = verdict_in(summary) if judged else {}
    facts = {
        "verdict": verdict.get("text"),
        "met": verdict.get("met"),
        "run": str(folder),
        "status": summary["status"],
        "method": summary.get("method"),
        "objective": (driver if running else summary).get("objective"),
        "progress": driver.get("progress") if running else None,
        "waiting": _waiting(folder, submission) if waiting else driver.get("waiting") if running else None,
        "goals": verdict.get("goals"),
        "limits": verdict.get("limits") or None,
        "unchecked": verdict.get("unchecked") or None,
        "stopped": None if summary["status"] in ACTIVE else summary.get("stopped"),
        "error": summary.get("error"),
        "batch_job": submission.get("job"),
        "host": driver.get("host"),
        "pid": driver.get("pid") if running else None,
        "dashboard": driver.get("dashboard") if running else None,
        "tunnel": driver.get("tunnel") if running else None,
        "report": str(folder / REPORT) if (folder / REPORT).exists() else None,
    }
    return {key: value for key, value in facts.items() if value is not None}


def _listing(folder: Path) -> queue.Listing | None:
    """What the batch system says of the driver's job, if it has one."""
    submission = read_record(folder / SUBMISSION)
    job = str(submission.get("job") or "")
    return queue.listings(submission["cluster"], [job], folder / BATCH)[job] if job else None


def _attended(folder: Path, listing: queue.Listing | None) -> bool:
    if listing and listing.owner:
        return listing.state != "gone"
    # A job that is not listed may be another cluster's.
    unseen = bool(listing and listing.state == "unknown")
    return driver_alive(folder) or (unseen and read_summary(folder)["status"] == "queued")


def _waiting(folder: Path, submission: dict[str, Any]) -> str | None:
    reason, final = queue.waiting_reason(submission["cluster"], submission["job"], folder / BATCH)
    return f"{reason}. It will never start: cancel it, and change [cluster]." if final else reason or None


def find_runs(root: Path) -> list[Path]:
    """The run folders in `root` and up to three levels below it, oldest first."""
    found = [path for depth in range(4) for path in root.glob("[!.]*/" * depth + SUMMARY)]
    runs = [path for path in found if "format_version" in read_record(path) and (path.parent / "job.toml").is_file()]
    return [path.parent for path in sorted(runs, key=lambda path: path.stat().st_mtime)]


def read_logs(folder: Path) -> str:
    """The run's own log, then those of its batch jobs."""
    read_summary(folder)
    others = sorted(path for path in (folder / BATCH).glob("*") if path.suffix in (".log", ".out", ".err"))
    texts = {p.name: p.read_text(encoding="utf-8", errors="replace") for p in (folder / LOG, *others) if p.is_file()}
    return texts.pop(LOG, "") + "".join(f"\n==> {name} <==\n{text}" for name, text in texts.items() if text)


def follow_log(folder: Path) -> Iterator[str]:
    """The run's log as it grows, until the run ends."""
    position, active, asked_at = 0, True, 0.0
    while active:
        if time.monotonic() - asked_at > 5:  # asking the batch system more often would be rude
            active, asked_at = run_status(folder)["status"] in ACTIVE, time.monotonic()
        active = active and read_summary(folder)["status"] in ACTIVE
        if (folder / LOG).exists():
            with (folder / LOG).open(encoding="utf-8", errors="replace") as log:
                log.seek(position)
                yield log.read()
                position = log.tell()
        time.sleep(0.5 * active)


def wait_for(folder: Path, timeout: float | None) -> dict[str, Any]:
    """The status once the run has ended."""
    began = time.monotonic()
    while (status := run_status(folder))["status"] in ACTIVE:
        waited = time.monotonic() - began
        if timeout is not None and waited >= timeout:
            raise TimeoutError(f"{folder} is still {status['status']}.")
        time.sleep(min(0.2 + waited / 20, 10.0, 10.0 if timeout is None else timeout - waited))
    return status


def clear_leftovers(folder: Path) -> None:
    """Take a dead driver's workers out of the queue, and remove its keys."""
    driver = read_record(folder / DRIVER)
    if driver.get("worker_jobs") and not driver.get("ended"):
        queue.cancel_jobs(driver["cluster"], driver["worker_jobs"], folder / BATCH)
    if shared := driver.get("cluster_folder"):  # a `Client`'s workers
        clear_abandoned(Path(shared), owner_died=not driver.get("ended"))
    shutil.rmtree(folder / BATCH / KEYS, ignore_errors=True)


def cancel_run(folder: Path) -> dict[str, Any]:
    """Stop a run and wait until it has stopped. A run that has a plan keeps it."""
    began = time.monotonic()
    status = run_status(folder)["status"]
    if status in ACTIVE or still_beating(folder):
        # Asked afresh each time round, because the driver may be handing over to another batch job.
        while status in ACTIVE or still_beating(folder):
            (folder / CANCEL).touch()
            waited, listing = time.monotonic() - began, _listing(folder)
            if listing and listing.state == "unknown" and status == "queued" and not driver_alive(folder):
                break  # its queue is out of reach. When it starts, it will find the request
            if listing and (listing.state == "queued" or status == "queued" or waited > CANCEL_SECONDS):
                submission = read_record(folder / SUBMISSION)
                queue.cancel_jobs(submission["cluster"], [submission["job"]], folder / BATCH)
            if waited > CANCEL_SECONDS * (3 if listing and listing.owner else 1):
                raise InputError(f"The driver of {folder} does not answer. End its process by hand.")
            time.sleep(min(0.2 + waited / 20, 5.0))
            status = run_status(folder)["status"]
        # The driver's own batch job ends a moment after it writes the summary.
        give_up = time.monotonic() + 15
        while status not in ACTIVE and _attended(folder, _listing(folder)) and time.monotonic() < give_up:
            time.sleep(0.2)
    clear_leftovers(folder)
    if (summary := read_summary(folder))["status"] in ACTIVE:
        write_summary(folder, summary | {"status": "cancelled"})
    return run_status(folder)

"""The batch system's commands: submit, ask and cancel. Light enough for `bixel status`."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal

from bixel.datasets.errors import InputError
from bixel.schedulers.systems import SYSTEMS

State = Literal["queued", "running", "gone", "unknown"]

PATIENCE_S = 60.0

_JOB_ID = re.compile(r"[0-9]+(\.[\w.-]+)?", re.ASCII)
_FORGOTTEN = re.compile(r"invalid job id|unknown job|job has finished", re.IGNORECASE)


def _environment() -> dict[str, str]:
    """Ours, without what describes the batch job that we may be in, and without the user's filters for its commands."""
    inside = "SLURM_JOB_ID" in os.environ
    kept = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
    dropped = ("SQUEUE_", "SCANCEL_", *(("SLURM_", "SRUN_") if inside else ()))
    return {name: value for name, value in os.environ.items() if name in kept or not name.startswith(dropped)}


def _call(command: Sequence[str], text: str = "", folder: Path | None = None) -> tuple[int, str, str]:
    """Its exit status, its output and its errors."""
    try:
        done = subprocess.run(
            command,
            input=text,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            cwd=folder,
            env=_environment() | ({"PWD": str(folder)} if folder else {}),
            timeout=PATIENCE_S,
            start_new_session=True,  # Ctrl-C must not end it between queueing a job and telling us the id
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return -1, "", str(error)
    return done.returncode, done.stdout, done.stderr


def _valid(ids: Iterable[object]) -> list[str]:
    return [job for job in ids if isinstance(job, str) and _JOB_ID.fullmatch(job)]


def require(kind: str) -> None:
    if not shutil.which(SYSTEMS[kind].submit):
        raise InputError(
            f"There is no {SYSTEMS[kind].submit} on PATH. Start from a login node, or use --cluster local. "
            "Where compute nodes cannot submit jobs, set allocation = true under [cluster]."
        )


def _refusal(kind: str, out: str, err: str) -> InputError:
    words = "\n".join(filter(None, (err.strip(), out.strip())))
    return InputError(
        f"{SYSTEMS[kind].submit} refused the job:\n{words}\n"
        "Check queue, account, walltime, cores, memory and directives under [cluster]."
    )


def job_states(kind: str, ids: Sequence[str]) -> dict[str, State]:
    """The state of each job, from one question to the batch system."""
    states: dict[str, State] = dict.fromkeys(ids, "unknown")
    if kind not in SYSTEMS or not (asked := _valid(ids)):
        return states
    system = SYSTEMS[kind]
    status, out, err = _call(system.question(asked))
    rows = [row for line in out.splitlines() if len(row := line.split()) > 1]
    codes = {row[0].partition(".")[0]: row[system.state_column] for row in rows}  # qstat cuts the server's name short
    for job in asked:
        if (code := codes.get(job.partition(".")[0])) is not None:
            states[job] = "gone" if code in system.ended else "queued" if code in system.waiting else "running"
        elif status in system.answered or _FORGOTTEN.search(err + out):
            states[job] = "gone"
    return states


def job_state(kind: str, job_id: str) -> State:
    """The answer is "unknown" where the batch system's commands are missing or it does not reply."""
    return job_states(kind, [job_id])[job_id] if _valid([job_id]) else "unknown"


def cancel_jobs(kind: str, ids: Iterable[str]) -> None:
    """Never raises. Whatever is not a job's id is passed over, as ids are read from files."""
    if kind in SYSTEMS and (valid := _valid(ids)):
        _call([SYSTEMS[kind].cancel, *valid])


def submit_script(kind: str, path: Path) -> str:
    """Queue a script from its own folder, where the batch system then puts its log. Returns the job's id."""
    require(kind)
    options = SYSTEMS[kind].submit_options(path)
    status, out, err = _call([SYSTEMS[kind].submit, *options, f"./{path.name}"], folder=path.absolute().parent)
    # Sites print notices before the id, and sbatch may add the cluster's name after it.
    ids = _valid(line.strip().partition(";")[0] for line in out.splitlines())
    if status or not ids:
        raise _refusal(kind, out, err)
    return ids[-1]


def check_script(kind: str, text: str) -> None:
    """Raise what submitting would, as far as it can be known beforehand: qsub has no trial mode."""
    require(kind)
    if trial := SYSTEMS[kind].trial:
        status, out, err = _call(trial, text)
        if status:
            raise _refusal(kind, out, err)

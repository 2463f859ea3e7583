"""The batch system's commands: submit, ask and cancel. Light enough for `bixel status`.

A job's id is what the batch system answered, such as 12, 12.server or 12;cluster. Ids are given again, on other
clusters and in time, so one that was read from a file counts only where the job's cluster and name fit.
"""

import os
import pwd
import re
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal

from bixel.datasets.errors import InputError
from bixel.schedulers.systems import SYSTEMS
from bixel.schedulers.systems.base import Ask, Fate

State = Literal["queued", "running", "gone", "unknown"]

PATIENCE_S = 60.0
SITE = "cluster-name"  # a file beside the scripts: where they were submitted

_JOB_ID = re.compile(r"[0-9]+(\.[\w.-]+)?(;\w[\w.-]*)?", re.ASCII)
_NAMED_ID = re.compile(
    r"(?:job|request)(?:[ _-]?id)?\W+(\d+(?:\.[\w.-]*\w)?)|(?<![\w.])(\d+\.[a-z][\w.-]*\w)", re.I | re.A
)
_FORGOTTEN = re.compile(r"invalid job id|unknown job|job has finished", re.IGNORECASE)


@dataclass(frozen=True)
class Listing:
    state: State
    owner: str = ""  # none where the batch system does not list the job


def _environment(without: set[str]) -> dict[str, str]:
    """Ours, without what describes the batch job that we may be in, and without the user's filters for its commands."""
    inside = "SLURM_JOB_ID" in os.environ
    kept = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
    dropped = ("SQUEUE_", "SCANCEL_", *(("SLURM_", "SRUN_") if inside else ()))
    ours = {name: value for name, value in os.environ.items() if name in kept or not name.startswith(dropped)}
    return {name: value for name, value in ours.items() if name not in without}


def _call(
    command: Sequence[str], text: str = "", folder: Path | None = None, without: Iterable[str] = ()
) -> tuple[int, str, str]:
    """Its exit status, its output and its errors."""
    try:
        done = subprocess.run(
            command,
            input=text,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            cwd=folder,
            env=_environment(set(without)) | ({"PWD": str(folder)} if folder else {}),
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


def _asker(options: Sequence[str] = ()) -> Ask:
    def ask(command: Sequence[str]) -> str:
        status, out, _ = _call([command[0], *options, *command[1:]])
        return "" if status else out

    return ask


@lru_cache(maxsize=4)
def _cluster_here(kind: str, _configuration: tuple[str | None, ...]) -> str:
    return SYSTEMS[kind].cluster_name(_asker())


def _here(kind: str) -> str:
    return _cluster_here(kind, tuple(map(os.environ.get, ("PATH", "SLURM_CONF", "SLURM_CLUSTERS"))))


def _number(job: str) -> str:
    return job.partition(";")[0]


def _route(kind: str, job: str, folder: Path | None) -> tuple[str, ...]:
    """The options that take a command to the job's cluster."""
    cluster = job.partition(";")[2]
    if not cluster and folder and _here(kind):
        with suppress(OSError):
            cluster = (folder / SITE).read_text(encoding="utf-8", errors="replace").strip()
    local = not cluster or (cluster == _here(kind) and "SLURM_CLUSTERS" not in os.environ)
    return () if local else (f"--clusters={cluster}",)  # which needs an accounting database, even for this cluster


def _by_route(kind: str, ids: Iterable[object], folder: Path | None) -> dict[tuple[str, ...], list[str]]:
    groups: dict[tuple[str, ...], list[str]] = {}
    for job in _valid(ids) if kind in SYSTEMS else ():
        groups.setdefault(_route(kind, job, folder), []).append(job)
    return groups


def _is_bixels(kind: str, name: str, folder: Path | None) -> bool:
    """Whether a job's name is Bixel's, or one that the user's directives gave. qstat cuts a long one at either end."""
    if name in ("bixel-driver", "bixel-worker"):
        return True
    with suppress(OSError):
        for script in folder.glob("*.sh") if folder else ():
            given = re.findall(SYSTEMS[kind].naming, script.read_text(errors="replace"), re.MULTILINE)
            if any(_shown_as(text.split()[0].strip("'\""), name) for text in given if text.strip()):
                return True
    return False


def _shown_as(whole: str, shown: str) -> bool:
    cut = whole.endswith(shown[3:]) if shown.startswith("...") else whole.startswith(shown.rstrip("*"))
    return whole == shown or (len(shown) >= 14 and cut)


def listings(kind: str, ids: Sequence[str], folder: Path | None = None) -> dict[str, Listing]:
    """What the batch system says of each job, from one question a cluster. `folder` holds the jobs' scripts."""
    found = dict.fromkeys(ids, Listing("unknown"))
    for route, jobs in _by_route(kind, ids, folder).items():
        system = SYSTEMS[kind]
        program, *words = system.question([_number(job) for job in jobs])
        status, out, err = _call([program, *route, *words])
        lines = [parts for line in out.splitlines() if len(parts := line.split()) > 3]
        rows = {line[0].partition(".")[0]: system.row(line) for line in lines}  # qstat cuts the server's name short
        for job in jobs:
            if row := rows.get(_number(job).partition(".")[0]):
                code, owner, name = row
                state: State = "gone" if code in system.ended else "queued" if code in system.waiting else "running"
                ours = _is_bixels(kind, name, folder)
                found[job] = Listing(state, owner) if ours else Listing("gone")
            elif status in system.answered or _FORGOTTEN.search(err + out):
                found[job] = Listing("gone")
    return found


def job_states(kind: str, ids: Sequence[str], folder: Path | None = None) -> dict[str, State]:
    return {job: listing.state for job, listing in listings(kind, ids, folder).items()}


def waiting_reason(kind: str, job_id: str, folder: Path | None = None) -> tuple[str, bool]:
    """Why a queued job waits, in the batch system's words, and whether it would wait for ever."""
    reason = SYSTEMS[kind].reason(_number(job_id), _asker(_route(kind, job_id, folder)))
    return reason, bool(re.search(SYSTEMS[kind].final, reason))


def own_fate(kind: str, job_id: str, *, late: bool) -> Fate:
    """What becomes of the batch job that this process is in, now that it was told to stop."""
    return SYSTEMS[kind].fate(_number(job_id), _asker(_route(kind, job_id, None)), late)


def cancel_jobs(kind: str, ids: Iterable[str], folder: Path | None = None) -> None:
    """Never raises. As ids are read from files, whatever is not one of this user's Bixel jobs is passed over."""
    me = str(os.getuid())
    with suppress(KeyError):  # a container's user may have no name
        me = pwd.getpwuid(os.getuid()).pw_name
    for route, jobs in _by_route(kind, ids, folder).items():
        listed = listings(kind, jobs, folder)
        if mine := [_number(job) for job in jobs if _shown_as(me, listed[job].owner)]:
            _call([SYSTEMS[kind].cancel, *route, *mine])


def submit_script(kind: str, path: Path) -> str:
    """Queue a script from its own folder, where the batch system then puts its log. Returns the job's id."""
    require(kind)
    system, folder = SYSTEMS[kind], path.absolute().parent
    if cluster := _here(kind):
        with suppress(OSError):
            (folder / SITE).write_text(cluster, encoding="utf-8")
    command = [system.submit, *system.submit_options(path), f"./{path.name}"]
    status, out, err = _call(command, folder=folder, without=system.overriding(path.read_text(errors="replace")))
    if not status and (ids := _valid(map(str.strip, out.splitlines())) or _ids_in(out)):  # sites print notices first
        return ids[-1]
    # A site's wrapper may have queued the job whatever it says, or have hung after doing so.
    queued = _valid(system.waiting_jobs(path.absolute(), _asker()))
    if queued and not status:
        return queued[-1]
    cancel_jobs(kind, queued, folder)
    raise _refusal(kind, out, err)


def _ids_in(text: str) -> list[str]:
    """Within sentences, such as "Submitted batch job 12 on cluster far"."""
    cluster = re.search(r"\bon cluster (\w[\w.-]*\w)", text)
    return _valid(
        (named or dotted) + (f";{cluster[1]}" if cluster else "") for named, dotted in _NAMED_ID.findall(text)
    )


def check_script(kind: str, text: str) -> None:
    """Raise what submitting would, as far as it can be known beforehand: qsub has no trial mode."""
    require(kind)
    if trial := SYSTEMS[kind].trial:
        status, out, err = _call(trial, text, without=SYSTEMS[kind].overriding(text))
        if status:
            raise _refusal(kind, out, err)

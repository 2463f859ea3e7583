"""The text of batch scripts, from dask-jobqueue's job classes. Those quote nothing, so values reach them quoted.

No path goes into a directive, where SLURM would expand % and PBS would split at a colon. Scripts are submitted from
the folder of their logs instead. The prologue, the directives and the jobqueue configuration's `python` and
`worker-extra-args` are the user's own shell text, and stay as written.
"""

import os
import re
import shlex
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from dask.utils import parse_bytes

from bixel.datasets.errors import InputError
from bixel.schedulers.resources import completed, configured, margin_s, seconds
from bixel.schedulers.settings import ClusterSettings
from bixel.schedulers.systems import SYSTEMS

DEATH_TIMEOUT_S = 60
LEAVE_AT = "BIXEL_LEAVE_AT"  # when a submitted driver should hand over, in seconds since 1970 on its own node
KEYS, CERTIFICATE, KEY = "keys", "certificate.pem", "key.pem"


def worker_environment(cores: int) -> dict[str, str]:
    kernels = os.environ.get("NUMBA_CACHE_DIR")
    return {
        # A worker's cores go to Bixel's own threads, each of which may call BLAS.
        **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
        "NUMBA_NUM_THREADS": str(cores),
        "PYTHONSAFEPATH": "1",  # a file in the current folder must not stand in for a library
        "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
        "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
        **({"NUMBA_CACHE_DIR": str(Path(kernels).absolute())} if kernels else {}),
    }


def worker_options(folder: Path, interface: str | None) -> list[str]:
    """The options of `dask worker` that all of Bixel's worker processes have."""
    certificate, key = str(folder / KEYS / CERTIFICATE), str(folder / KEYS / KEY)
    return [
        *("--protocol", "tls", "--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key),
        *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),  # it serves HTTP even with no dashboard
        *("--preload", "bixel.workers.resident"),  # so that a worker without Bixel fails at once, in its log
        *(("--interface", interface) if interface else ()),
    ]


def _word(value: object) -> str:
    text = str(value)
    if re.search(r"[\n\r\0]", text):
        raise InputError(f"{text!r} has a line break, so it cannot go into a batch script. Choose another name.")
    return shlex.quote(text)


def _directive_value(name: str, value: object) -> str | None:
    """Batch systems read plain quotes as a shell does, but each has its own way with escapes."""
    if value is not None and re.search(r"""['"\\]""", str(value)):
        raise InputError(f"The {name} {value!r} has a quote or a backslash, which a batch script cannot carry.")
    return None if value is None else _word(value)


def _job(
    settings: ClusterSettings,
    log: Path,
    walltime_s: int,
    ours: Iterable[str] = (),
    skip: Iterable[str] = (),
    **job: Any,
) -> Any:
    """A dask-jobqueue job. `ours` are more directives, and `skip` marks those of its own to leave out."""
    system = SYSTEMS[settings.kind]
    theirs = [re.sub(r"^#(SBATCH|PBS)\s+", "", line) for line in settings.directives]
    usual, unwanted = system.directives(log, theirs)
    ours, unwanted = [*ours, *usual], [*(configured(settings.kind, "job-directives-skip") or ()), *unwanted]
    return resolve_name(f"dask_jobqueue.{system.job_class}")(
        processes=1,
        interface="",  # it is among the worker's options, quoted
        queue=_directive_value("queue", settings.queue),
        account=_directive_value("account", settings.account),
        walltime=f"{walltime_s // 3600:02}:{walltime_s // 60 % 60:02}:{walltime_s % 60:02}",
        log_directory=os.curdir,  # so that it creates no other; the directives that name it are skipped
        job_directives_skip=[*unwanted, *skip, " -e ./", " -o ./"],
        job_extra_directives=[*(line for line in ours if not any(text in line for text in unwanted)), *theirs],
        **job,
    )


def _setup(settings: ClusterSettings, log: Path, environment: dict[str, str]) -> list[str]:
    return [
        f"exec >>{_word(log)} 2>&1",  # PBS hands over its own log only at the end, and SLURM's cannot have every path
        f"cd {_word(Path.cwd())} 2>/dev/null",  # for relative paths in the prologue
        *settings.prologue,
        *(f"export {name}={_word(value)}" for name, value in environment.items()),
    ]


def worker_script(
    settings: ClusterSettings, folder: Path, address: str = "tls://SCHEDULER:PORT", name: str = "worker"
) -> str:
    """One worker's batch job. Its log is `name`.log in `folder`."""
    full, kind, folder = completed(settings), settings.kind, folder.absolute()
    cores, memory, walltime_s = full.cores or 1, parse_bytes(full.memory or 0), seconds(kind, full.walltime)
    options = worker_options(folder, full.worker_interface)
    if not settings.allocation:
        margin = margin_s(walltime_s)  # Dask adds the stagger or subtracts it
        options += ["--lifetime", f"{walltime_s - margin:.0f}s", "--lifetime-stagger", f"{margin / 4:.0f}s"]
    request = SYSTEMS[kind].worker_request(settings, cores, memory, partial(configured, kind))
    scratch = configured(kind, "local-directory")
    job = _job(
        full,
        folder / f"{name}.log",
        walltime_s,
        scheduler=_word(address),
        name=_word(name),
        job_name="bixel-worker",
        cores=cores,
        memory=memory,
        python=f"exec {configured(kind, 'python') or _word(sys.executable)}",
        death_timeout=_word(configured(kind, "death-timeout") or DEATH_TIMEOUT_S),
        # Double quotes, because this is commonly $TMPDIR.
        local_directory='"' + re.sub(r'(["`\\])', r"\\\1", re.sub("^~/", "$HOME/", scratch)) + '"' if scratch else None,
        worker_extra_args=[*(configured(kind, "worker-extra-args") or ()), *map(_word, options)],
        job_script_prologue=_setup(full, folder / f"{name}.log", worker_environment(cores)),
        **request,
    )
    return str(job.job_script())


def driver_script(settings: ClusterSettings, command: list[str], folder: Path, environment: dict[str, str]) -> str:
    """The batch job that runs `command`. With `allocation` it has room for the workers too."""
    full = completed(settings)
    walltime_s, own = seconds(full.kind, full.driver_walltime), parse_bytes(full.driver_memory or 0)
    sizes = full.cores or 1, own, parse_bytes(full.memory or 0), walltime_s
    request = SYSTEMS[full.kind].driver_request(settings, *sizes, partial(configured, full.kind))
    log = folder.absolute() / "driver.log"
    job = _job(full, log, walltime_s, job_name="bixel-driver", cores=1, memory=own, **request)
    setup = _setup(full, log, {"PYTHONSAFEPATH": "1", **environment})
    clock = f"export {LEAVE_AT}=$(($(date +%s) + {walltime_s - margin_s(walltime_s):.0f}))"
    words = list(map(_word, command))
    if command[0] == sys.executable:
        words[0] = configured(full.kind, "python") or words[0]
    return "\n".join([job.shebang, "", job.job_header, clock, *setup, f"exec {' '.join(words)}", ""])

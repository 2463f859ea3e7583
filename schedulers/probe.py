"""Trying a site with one tiny batch job. The job runs this module, which writes down what its node can see and do."""

import json
import os
import platform
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from bixel.datasets.errors import InputError
from bixel.datasets.store.sources import cache_folder, writable_cache
from bixel.schedulers import queue
from bixel.schedulers.network import addresses, scheduler_host
from bixel.schedulers.resources import completed
from bixel.schedulers.scripts import driver_script
from bixel.schedulers.settings import ClusterSettings
from bixel.schedulers.systems import SYSTEMS

SCRIPT, FACTS = "driver.sh", "facts.json"
LATE_S = 10.0  # that a shared disk may take to show a file
SKEW_S = 5.0


class Finding(NamedTuple):
    topic: str
    good: bool
    text: str


def _own_facts(folder: Path) -> dict[str, Any]:
    """The clock is read against the file system's, which both hosts see."""
    with tempfile.TemporaryFile(dir=folder) as file:
        ahead = time.time() - os.fstat(file.fileno()).st_mtime
    versions = {name: metadata.version(name) for name in ("bixel", "distributed", "numpy", "numba")}
    versions["Python"] = platform.python_version()
    return {"host": socket.gethostname(), "ahead": ahead, "versions": versions, "interfaces": addresses()}


def _on_the_node(kind: str, folder: Path, token: Path, host: str, port: int) -> None:
    facts = _own_facts(folder) | {"cache": os.access(token, os.W_OK), "reaches": False, "refusal": ""}
    with suppress(OSError), socket.create_connection((host, port), timeout=10):
        facts["reaches"] = True
    try:
        queue.check_script(kind, (folder / SCRIPT).read_text(errors="replace"))
    except InputError as error:
        facts["refusal"] = " ".join(str(error).splitlines()[:2])
    (folder / "part").write_text(json.dumps(facts))
    (folder / "part").replace(folder / FACTS)


def try_site(settings: ClusterSettings, patience_s: float, tell: Callable[[str], None]) -> list[Finding]:
    """The job is submitted from a folder in the current one, and is out of the queue when this returns."""
    queue.require(kind := settings.kind)
    host = scheduler_host(completed(settings).interface)
    with (
        tempfile.TemporaryDirectory(prefix="bixel-check-", dir=Path.cwd(), ignore_cleanup_errors=True) as scratch,
        tempfile.NamedTemporaryFile(dir=writable_cache("clusters")) as token,
        socket.create_server((host, 0)) as server,  # it is never read from
    ):
        folder, port = Path(scratch), str(server.getsockname()[1])
        command = [sys.executable, "-m", __name__, kind, scratch, token.name, host, port]
        tiny = replace(settings, allocation=False, driver_walltime="00:05:00")
        (folder / SCRIPT).write_text(driver_script(tiny, command, folder, {}), encoding="utf-8")
        job = queue.submit_script(kind, folder / SCRIPT)
        try:
            tell(f"Waiting for the batch job {job}.")
            if fault := _waited_for(kind, job, folder, patience_s):
                return [fault]
        finally:
            queue.cancel_jobs(kind, [job], folder)
        return list(_findings(settings, host, _own_facts(folder), json.loads((folder / FACTS).read_text())))


def _waited_for(kind: str, job: str, folder: Path, patience_s: float) -> Finding | None:
    began, gone_at = time.monotonic(), None
    while not (folder / FACTS).exists():
        waited, state = time.monotonic() - began, queue.job_states(kind, [job], folder)[job]
        reason, final = queue.waiting_reason(kind, job, folder) if state == "queued" else ("", False)
        if (final and waited > 2) or waited > patience_s:
            return Finding("Queue", False, f"The job is still {state} after {waited:.0f} s. {reason}".strip())
        if state == "gone" and waited - (gone_at := gone_at or waited) > LATE_S:
            logs = [path.read_text(errors="replace") for path in (*folder.glob("*.log"), *folder.glob("*.out"))]
            if not logs:
                return Finding(
                    "Shared folder", False, f"The job left no log, so nodes cannot write to {folder.parent}."
                )
            last = " ".join("".join(logs).strip().splitlines()[-3:])
            return Finding("Environment", False, f"Bixel does not start on a node. Check the prologue. It said: {last}")
        time.sleep(min(0.5 + waited / 10, 10))
    return None


def _findings(settings: ClusterSettings, host: str, here: dict[str, Any], node: dict[str, Any]) -> Iterator[Finding]:
    name, cache = node["host"], cache_folder()
    yield Finding("Shared folder", True, f"{name} reads and writes {Path.cwd()}.")
    if node["cache"]:
        yield Finding("Cache", True, f"{name} sees {cache}.")
    else:
        yield Finding("Cache", False, f"{name} cannot write to {cache}. Set BIXEL_CACHE to a shared folder.")
    wanted, listed = completed(settings).worker_interface, ", ".join(node["interfaces"])
    if wanted and wanted not in node["interfaces"]:
        yield Finding("Interfaces", False, f"{name} has no {wanted}. Set worker_interface to one of {listed}.")
    elif node["reaches"]:
        yield Finding("Interfaces", True, f"{name} has {listed}, and reaches this machine at {host}.")
    else:
        advice = (
            f"Set interface to one of {', '.join(here['interfaces'])}; or use `bixel submit`, which needs no such way."
        )
        yield Finding("Interfaces", False, f"{name} has {listed}, and cannot reach this machine at {host}. {advice}")
    skew = node["ahead"] - here["ahead"]
    told = f"{name} is {abs(skew):.0f} s {'ahead' if skew > 0 else 'behind'}, which does no harm."
    yield Finding("Clocks", True, told if abs(skew) > SKEW_S else "They agree.")
    ours, theirs = here["versions"], node["versions"]
    if odd := [f"{key} {theirs[key]} there and {own} here" for key, own in ours.items() if theirs[key] != own]:
        yield Finding("Versions", False, f"They differ: {'; '.join(odd)}. Check the prologue.")
    else:
        yield Finding("Versions", True, f"Both have {', '.join(map(' '.join, ours.items()))}.")
    system = SYSTEMS[settings.kind]
    if node["refusal"]:
        advice = "" if settings.allocation else " Set allocation = true under [cluster]."
        yield Finding("Submitting", settings.allocation, f"Compute nodes cannot submit: {node['refusal']}{advice}")
    elif system.trial:
        yield Finding("Submitting", True, "Compute nodes can submit jobs.")
    else:
        yield Finding(
            "Submitting", True, f"Compute nodes have {system.submit}. It has no trial mode, so was not tried."
        )


if __name__ == "__main__":
    _on_the_node(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]), sys.argv[4], int(sys.argv[5]))

"""PBS Professional and Torque."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bixel.schedulers.settings import ClusterSettings
from bixel.schedulers.systems.base import Ask, BatchSystem, mebibytes, system_log

ANY_NODE_CORES, ANY_NODE_BYTES = 8, 16e9  # an allocation this small is asked for in one piece


class Pbs(BatchSystem):
    submit, cancel, interactive, job_class = "qsub", "qdel", "qsub -I", "pbs.PBSJob"
    waiting, ended = {"Q", "H", "W", "T", "S", "U", "M"}, {"C", "F", "X"}
    final, naming = "Can Never Run", r"^#PBS.*\s-N\s*(.+)"
    answered = (0, 153)  # an unknown job, which may come with no message
    shell_options = ("--login",)  # pbsdsh passes on no environment, and `module` comes from the login files

    def question(self, ids: Sequence[str]) -> list[str]:
        return ["qstat", *ids]

    def row(self, words: list[str]) -> tuple[str, str, str]:
        return words[-2], words[-4], words[1]  # of id, name, user, time, state and queue

    def reason(self, job: str, ask: Ask) -> str:
        found = re.search(r"^\s*comment = (.*)", ask(["qstat", "-f", job]).replace("\n\t", ""), re.MULTILINE)
        return found[1].strip() if found else ""

    def waiting_jobs(self, script: Path, ask: Ask) -> list[str]:
        records = ask(["qstat", "-f"]).replace("\n\t", "").split("Job Id: ")[1:]
        log = f":{script.with_suffix('.out')}\n"
        return [own.split()[0] for own in records if log in own and re.search(r"job_state = [QHW]", own)]

    def submit_options(self, script: Path) -> list[str]:
        return ["-j", "oe", "-o", system_log(script.with_suffix(".out"))]

    def directives(self, log: Path, theirs: Sequence[str]) -> tuple[list[str], list[str]]:
        own_nodes = any(re.search(r"-l\s*(\S*,)?(select|nodes)=", line) for line in theirs)
        return [], ["-l select=", "-l nodes="] * own_nodes

    def worker_request(self, asked: ClusterSettings, cores: int, memory: int, configured: Any) -> dict[str, Any]:
        theirs = configured("resource-spec")
        open_sizes = not (asked.cores or asked.memory)
        return {"resource_spec": (open_sizes and theirs) or _resources(asked, cores, memory, theirs)}

    def driver_request(
        self, asked: ClusterSettings, cores: int, own: int, each: int, walltime_s: int, configured: Any
    ) -> dict[str, Any]:
        theirs, workers = configured("resource-spec"), asked.workers * asked.allocation
        memory, chunked = own + workers * each, not theirs or re.search("(select|nodes)=", theirs)
        if theirs and not (workers or asked.driver_memory):
            return {"resource_spec": theirs}
        if not (workers and chunked) or (1 + workers * cores <= ANY_NODE_CORES and memory <= ANY_NODE_BYTES):
            return {"resource_spec": _resources(asked, 1 + workers * cores, memory, theirs)}
        # A chunk for the driver and one for each worker, which PBS may put on any nodes.
        if asked.pbs_syntax == "torque":
            return {"resource_spec": f"nodes=1:ppn=1+{workers}:ppn={cores},mem={mebibytes(memory)}mb"}
        return {"resource_spec": f"{_resources(asked, 1, own, None)}+{workers}:ncpus={cores}:mem={mebibytes(each)}mb"}

    def starter(self) -> str | None:
        # A qsub that is a front to SLURM sets only SLURM's variables.
        inside = os.environ.get("PBS_JOBID") or os.environ.get("SLURM_JOB_ID")
        return ("pbsdsh" if len(set(_slots())) > 1 else "bash") if inside else None

    def on_node(self, settings: ClusterSettings, place: int, memory: int) -> list[str]:
        hosts = list(dict.fromkeys(slots := _slots()))
        if len(hosts) < 2:
            return []
        # The node file has a line for each chunk, or in Torque for each core. The driver's is the first.
        width = (settings.cores or 1) if settings.pbs_syntax == "torque" else 1
        if len(slots) == 1 + settings.workers * width:
            slot = 1 + place % settings.workers * width
        else:  # the user's own request
            slot = slots.index(hosts[place % len(hosts)])
        return ["pbsdsh", "-n", str(slot)] + ["--"] * (settings.pbs_syntax == "pro")


def _resources(settings: ClusterSettings, cores: int, memory: float, theirs: str | None) -> str:
    """The site's own request with these sizes in it, if there is one."""
    usual = "nodes=1:ppn=1,mem=1mb" if settings.pbs_syntax == "torque" else "select=1:ncpus=1:mem=1mb"
    sized = re.sub(r"\b(ncpus|ppn)=\d+", rf"\1={cores}", theirs or usual)
    return re.sub(r"\bmem=\w+", f"mem={mebibytes(memory)}mb", sized)


def _slots() -> list[str]:
    nodes = os.environ.get("PBS_NODEFILE")
    return Path(nodes).read_text().split() if nodes and Path(nodes).is_file() else []

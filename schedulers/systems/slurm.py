"""SLURM."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bixel.schedulers.settings import ClusterSettings
from bixel.schedulers.systems.base import Ask, BatchSystem, Fate, mebibytes, system_log


class Slurm(BatchSystem):
    submit, cancel, interactive, job_class = "sbatch", "scancel", "salloc", "slurm.SLURMJob"
    waiting = {"PD", "CF", "RD", "RF", "RH", "RQ", "S"}
    ended = {"BF", "CA", "CD", "DL", "F", "NF", "OOM", "PR", "RV", "TO"}
    bare_walltime_s, trial = 60, ("sbatch", "--test-only")
    final = (
        r"Partition(TimeLimit|Config)|BadConstraints|Invalid(Account|QOS)|(Account|QOS)NotAllowed|QOSMin|"
        r"Max\w*Per(Job|Node|Limit)|DependencyNeverSatisfied"
    )
    naming = r"^#SBATCH.*\s(?:-J\s*|--job-name[= ])(.+)"

    def question(self, ids: Sequence[str]) -> list[str]:
        return ["squeue", "--noheader", "--states=all", "--format=%i %t %u %j", f"--jobs={','.join(ids)}"]

    def row(self, words: list[str]) -> tuple[str, str, str]:
        return words[1], words[2], words[3]

    def reason(self, job: str, ask: Ask) -> str:
        reason = _field(job, "--format=%r", ask)
        return "" if reason == "None" else reason

    def waiting_jobs(self, script: Path, ask: Ask) -> list[str]:
        lines = ask(["squeue", "--noheader", "--me", "--states=PD", "--format=%i %o"]).splitlines()
        return [job for job, _, command in (line.partition(" ") for line in lines) if Path(command) == script]

    def fate(self, job: str, ask: Ask, late: bool) -> Fate:
        # A job that is cancelled, requeued or out of time is "completing" alike, until its processes have ended.
        state, restarts = _field(job, "--format=%t", ask), _field(job, "--Format=RestartCnt", ask)
        if restarts.isdigit() and int(restarts) > int(os.environ.get("SLURM_RESTART_COUNT") or 0):
            return "requeued"
        if _field(job, "--Format=PreemptTime", ask)[:1].isdigit():
            # SLURM may requeue it by itself. Under its own id it cannot come back twice, as it could by a successor.
            if "Requeue=1" not in ask(["scontrol", "show", "job", job]):
                return "expired"
            ask(["scontrol", "requeue", job])
            return "requeued"
        if not state:
            return super().fate(job, ask, late)
        return "expired" if state == "R" or self.reason(job, ask) == "TimeLimit" else "cancelled"

    def cluster_name(self, ask: Ask) -> str:
        found = re.search(r"^ClusterName\s*=\s*(\S+)", ask(["scontrol", "show", "config"]), re.MULTILINE)
        return found[1] if found else ""

    def overriding(self, script: str) -> set[str]:
        names = ["TIMELIMIT", "JOB_NAME", "OUTPUT", "ERROR", "OPEN_MODE", "SIGNAL", "WAIT", "ARRAY_INX"]
        names += ["MEM_PER_NODE", "MEM_PER_CPU"]
        for name, options in (("PARTITION", "-p|--partition"), ("ACCOUNT", "-A|--account"), ("QOS", "-q|--qos")):
            names += [name] * bool(re.search(rf"^#SBATCH ({options})", script, re.MULTILINE))
        return {f"SBATCH_{name}" for name in names}

    def submit_options(self, script: Path) -> list[str]:
        return ["--parsable"]

    def directives(self, log: Path, theirs: Sequence[str]) -> tuple[list[str], list[str]]:
        own_memory = any(re.match(r"--mem(-per-\w+)?[= ]", line) for line in theirs)  # sbatch takes only one kind
        return [f"--output={system_log(log)}", "--open-mode=append"], ["--mem"] * own_memory

    def worker_request(self, asked: ClusterSettings, cores: int, memory: int, configured: Any) -> dict[str, Any]:
        theirs = not asked.memory and configured("job-mem")
        return {"job_cpu": asked.cores, "job_mem": theirs or f"{mebibytes(memory)}M"}

    def driver_request(
        self, asked: ClusterSettings, cores: int, own: int, each: int, walltime_s: int, configured: Any
    ) -> dict[str, Any]:
        # SLURM may signal up to a minute early, which would leave a very short job no time at all.
        ours, workers = [f"--signal=B:TERM@{min(120, walltime_s // 10)}"] * (walltime_s >= 300), asked.workers
        if not asked.allocation:
            theirs = not asked.driver_memory and configured("job-mem")
            return {"job_cpu": configured("job-cpu") or 1, "job_mem": theirs or f"{mebibytes(own)}M", "ours": ours}
        # Tasks are all of one size, and one of them is the driver's.
        per_cpu = mebibytes(max(each, (own + workers * each) / (workers + 1)) / cores)
        ours += [f"--ntasks={workers + 1}", f"--mem-per-cpu={per_cpu}M"]
        return {"job_cpu": cores, "ours": ours, "skip": ["#SBATCH -n 1", "#SBATCH --mem="]}

    def starter(self) -> str | None:
        return "srun" if os.environ.get("SLURM_JOB_ID") else None

    def on_node(self, settings: ClusterSettings, place: int, memory: int) -> list[str]:
        cores = settings.cores or 1
        step = ["srun", "--nodes=1", "--ntasks=1", f"--cpus-per-task={cores}", "--exact", "--mpi=none", "--export=ALL"]
        step.append("--gres=none")  # or the first step would take all of its node's GPUs, and the others would wait
        if "SLURM_MEM_PER_CPU" not in os.environ:  # or the first step would take all of its node's memory
            step.append(f"--mem={mebibytes(memory)}M")
        return step + ["--overlap"] * ("SLURM_STEP_ID" in os.environ)  # the driver's own step may hold every core


def _field(job: str, option: str, ask: Ask) -> str:
    lines = ask(["squeue", "--noheader", "--states=all", option, f"--jobs={job}"]).splitlines()
    return next((line.strip() for line in lines if not line.startswith("CLUSTER:")), "")

"""Whole runs, from the command to the report, beside commit 81e1824 on the same jobs.

python -m benchmarks.speed [beams arcs recalculate tg119 tmi-396 tmi-arcs] [--alone]

Each starts with no case and no beam in the cache, and with its kernels compiled. `--alone` leaves out that commit.
"""

import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import bixel
from benchmarks.common import DATA, print_hardware, print_table, whole_run
from benchmarks.quality import patient_job
from bixel.datasets.store.sources import open_case
from bixel.pipeline.job.method import demos

WORKS = ("beams", "arcs", "recalculate", "tg119", "tmi-396", "tmi-arcs")
PATIENTS = ("pt_211", "pt_213", "pt_216")  # nothing was tuned on these
MLC = {"delivery": {"mlc": "millennium-120"}}
SMALL = {"case": "phantom:head-neck", "grid_mm": 8, "prescription": {"PTV70": 70}, "solver": {"max_iterations": 60}}


def recalculation(folder):
    """The plan is another patient's, so only the time means anything."""
    case = open_case(folder, None)
    centre = case.grid.points_mm(np.concatenate([case.structures[name] for name in case.targets])).mean(axis=0)
    plan = DATA / "rt-plans" / "head-neck-arcs-plan.dcm"
    return {"method": "recalculate", "case": str(folder), "plan": str(plan), "beams": {"isocentre_mm": centre.tolist()}}


def jobs_of(work, scratch):
    patients = [scratch / name for name in PATIENTS]
    if work == "beams":
        return [patient_job(folder) | MLC for folder in patients]
    if work == "arcs":
        return [patient_job(folder) | {"method": "vmat"} for folder in patients]
    if work == "recalculate":
        return list(map(recalculation, patients))
    if work == "tg119":
        return [
            {"case": str(DATA / "matrad" / "TG119.mat"), "grid_mm": 5, "beams": {"gantry": [*range(0, 360, 40)]}}
        ] * 3
    return [demos()[work][1]]


def measured(jobs, scratch, release):
    """The seconds of all the jobs, the most memory in GB, and the goals that they meet."""
    runs = [whole_run(job, scratch, release=release) for job in jobs]
    summaries = [bixel.Result.open(folder).summary for *_, folder in runs]
    for summary, (seconds, *_) in zip(summaries, runs, strict=True):
        print(f"= {seconds:.1f} s", {stage: round(own, 1) for stage, own in summary["stages"].items()}, flush=True)
    goals = [goal["met"] for summary in summaries for goal in summary["verdict"]["goals"]]
    return sum(run[0] for run in runs), max(run[1] for run in runs) / 1e3, f"{sum(goals)} of {len(goals)}"


def main(words):
    commits, rows = [False] if "--alone" in words else [False, True], []
    works = [word for word in words if word != "--alone"] or WORKS
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(DATA / "openkbp" / "cohort.tar.xz") as archive:
            archive.extractall(scratch := Path(folder), filter="data")
        for release in commits:
            for keys in (MLC | {"grid_mm": 5}, {"method": "vmat"}):  # these compile the kernels
                whole_run(SMALL | keys, scratch, release=release)
        for work in works:
            jobs = jobs_of(work, scratch)
            found = [measured(jobs, scratch, release) for release in commits]
            cells = [f"{seconds / len(jobs):.1f} s, {gb:.2f} GB, {goals}" for seconds, gb, goals in found]
            rows.append([work, *cells, *(f"{theirs[0] / found[0][0]:.2f}×" for theirs in found[1:])])
    print_hardware()
    print_table(["work", "a run's time, memory, and goals met", "at 81e1824", "ratio"][: len(rows[0])], rows)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Kills workers and drivers at random, under every method's starter job, on a private SLURM (which needs root).

    python -m benchmarks.soak [KILLS] [SEED]

Every run must end with its plan, and leave no batch job and no key. The seed fixes the victims and the delays; where
in a run a kill lands also depends on the machine.
"""

import itertools
import os
import random
import shlex
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np

import bixel
from bixel.datasets.store.sources import open_case
from bixel.pipeline.job.method import METHOD_NAMES, method_named
from bixel.pipeline.job.starter import starter_job
from bixel.pipeline.runs.heartbeat import DRIVER, SUBMISSION, read_record
from bixel.pipeline.runs.status import ACTIVE

CASE, GRID_MM = "phantom:cylinder", 8
CLUSTER = {"kind": "slurm", "interface": "lo", "cores": 1, "memory": "2GB", "driver_memory": "2GB", "dashboard": False}
HARMS = ("kill a worker", "kill a worker", "kill the driver", "terminate the driver")
KILLS_A_RUN = 3  # Dask gives a task up when a fourth worker dies under it
PATIENCE_S = 400


def tiny_starter(method, output, workers):
    job = tomllib.loads(starter_job(CASE, open_case(CASE, GRID_MM), method))
    job |= {"grid_mm": GRID_MM, "output": str(output), "cluster": CLUSTER | {"workers": workers}}
    if "beamlet_mm" not in method_named(method).ignores(bixel.Job.load(job)).get("beams", ""):
        job["beams"] = job.get("beams", {}) | {"beamlet_mm": 15}
    if "max_evaluations" in job.get("search", {}):
        job["search"]["max_evaluations"] = 12
    return job


def jobs(*options):
    return subprocess.check_output(["squeue", "--noheader", "--format=%A", *options], text=True).split()


def until(condition):
    give_up = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < give_up, "waited in vain"
        time.sleep(0.3)


def registered(folder):
    return {log for log in folder.glob("batch/worker-*.log") if "Registered to" in log.read_text()}


def harm(handle, job, kind, rng):
    """Strike soon after a new worker has joined. Returns whether the run was still there to be struck."""
    folder, delay, choice = handle.folder, rng.uniform(0, 2), rng.random()
    before = registered(folder)
    until(lambda: registered(folder) - before or handle.status() not in ACTIVE)
    time.sleep(delay)
    running, driver = jobs("--states=R"), read_record(folder / SUBMISSION)["job"]
    workers = [worker for worker in read_record(folder / DRIVER).get("worker_jobs", ()) if worker in running]
    if handle.status() != "running" or not workers:
        return False
    victim = workers[int(choice * len(workers))] if kind == "kill a worker" else driver
    signal = ["--signal=TERM", "--batch"] if kind == "terminate the driver" else ["--signal=KILL", "--full"]
    subprocess.run(["scancel", *signal, victim], check=False)
    if victim == driver:
        until(lambda: driver not in jobs())
    if kind == "kill the driver":
        bixel.submit(job, resume=True)
    return True


def soak(kills, seed, root, methods=METHOD_NAMES):
    """Run the methods in turn, on the SLURM that the environment names, until so many kills have landed."""
    rng, landed = random.Random(seed), Counter()
    for number, method in enumerate(itertools.cycle(methods)):
        if landed.total() >= kills:
            return landed
        assert number < 5 * kills, "the runs end before they can be struck"
        job = tiny_starter(method, root / f"{number}-{method}", rng.choice((1, 2)))
        kinds = rng.choices(HARMS, k=min(KILLS_A_RUN, kills - landed.total()))
        handle = bixel.submit(job)
        try:
            struck = [kind for kind in kinds if harm(handle, job, kind, random.Random(rng.random()))]
            result = handle.result(PATIENCE_S)
            assert result.summary["status"] == "done", handle.logs()
            assert np.isfinite(result.objective) and result.dose.max() > 0 and (handle.folder / "report.html").exists()
            until(lambda: not jobs())
            assert not list(root.rglob("*.pem"))
        except BaseException:
            print(handle.logs()[-6000:])
            handle.cancel()
            raise
        landed.update(struck)
        print(f"{landed.total():3} kills. {method} ended at {result.objective:.6g} after: {struck}", flush=True)


def main(kills=100, seed=0):
    script = Path(__file__).resolve().parents[1] / "deploy" / "test-slurm"
    with tempfile.TemporaryDirectory(prefix="soak-") as folder:
        exports = subprocess.check_output([script, "start", f"{folder}/slurm"], text=True)
        try:
            os.environ.update(shlex.split(line)[1].split("=", 1) for line in exports.splitlines())
            os.environ["BIXEL_CACHE"] = f"{folder}/cache"
            print(f"Every run ended with its plan, and left no job: {dict(soak(kills, seed, Path(folder, 'runs')))}")
        finally:
            subprocess.run([script, "stop", f"{folder}/slurm"], check=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""A cohort of small runs: the driver's memory along the way, and runs an hour on one and two single-core workers.

python -m benchmarks.cohort [--runs 1000] [--timed-runs 100]
"""

import argparse
import json
import shutil
import tempfile
import time
from pathlib import Path

import psutil

import bixel

WEIGHTS = [1, 2, 4, 8, 16]


def job_of(runs: int, source: Path, folder: Path) -> dict:
    """Each case is a copy of one store, so each computes its own beams."""
    cases = [shutil.copytree(source, folder / f"pt_{number}") for number in range(-(-runs // len(WEIGHTS)))]
    target = bixel.Case(source).targets[0]
    return {
        "cases": cases,
        "output": folder / "cohort",
        "beams": {"gantry": [0, 120, 240], "beamlet_mm": 15},
        "objective": [{"structure": target, "dose": 50, "under": 10, "over": 1}],
        "goal": [{"structure": target, "require": "D95% >= 47.5 Gy"}],
        "sweep": {"objective.1.over": WEIGHTS},
    }


def ended(folder: Path) -> int:
    try:
        return json.loads((folder / "summary.json").read_text())["cohort"]["done"]
    except FileNotFoundError:
        return 0


def memory(runs: int, source: Path, folder: Path) -> None:
    with bixel.Client(workers=2, cores=1, processes=True) as client:
        handle, due = client.submit(job_of(runs, source, folder)), 1
        while handle.status() in ("queued", "running"):
            if (done := ended(handle.folder)) >= due:
                print(f"{done:>6} runs done: the driver holds {psutil.Process().memory_info().rss / 1e6:.1f} MB")
                due = done + max(1, runs // 10)
            time.sleep(0.2)
        counts = handle.result().summary["cohort"]
    print(f"{counts['done']:>6} runs done, and the report drawn: {psutil.Process().memory_info().rss / 1e6:.1f} MB")


def runs_an_hour(runs: int, workers: int, source: Path, folder: Path) -> float:
    """Once the workers have started, and have loaded their kernels."""
    with bixel.Client(workers=workers, cores=1, processes=True) as client:
        client.submit(job_of(workers * len(WEIGHTS), source, folder / "warm")).result()
        summary = client.submit(job_of(runs, source, folder / "timed")).result().summary
    return 3600 * summary["cohort"]["done"] / summary["seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--timed-runs", type=int, default=100)
    sizes = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        source = bixel.import_case("phantom:cylinder", Path(scratch, "source.zarr"), grid_mm=10).path
        if sizes.runs:
            memory(sizes.runs, source, Path(scratch, "memory"))
        for workers in (1, 2) if sizes.timed_runs else ():
            rate = runs_an_hour(sizes.timed_runs, workers, source, Path(scratch, str(workers)))
            print(f"{workers} single-core worker{'s' * (workers > 1)}: {rate:,.0f} runs an hour")


if __name__ == "__main__":
    main()

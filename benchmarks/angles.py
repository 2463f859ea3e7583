"""The angle search: against an exhaustive grid, on one worker and two, and against annealing and equispaced beams."""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from multiprocessing import get_context

import numpy as np
from common import DATA, prepare, print_hardware, print_table, timed

import bixel
from bixel.datasets.sources import open_case
from bixel.pipeline.job.method import demos
from bixel.workers.matrices.block_matrix import BlockMatrix
from bixel.workers.tasks.beams import passing_beam
from bixel.workers.tasks.lower_level import SegmentLevel

FIRST = demos()["angles"][1]
PROBLEMS = {
    "Problem 1": FIRST,
    "Problem 2": FIRST
    | {
        "limit": [{"structure": "Target", "min": 60, "max": 75}],
        "search": {"ranges": [[72 * n, 72 * n + 72] for n in range(5)], "alpha": 4, "max_evaluations": 200},
    },
    "OpenKBP, 5 non-coplanar": {
        "method": "angles",
        "case": str(min(path for path in (DATA / "openkbp").iterdir() if path.is_dir())),
        "grid_mm": 6,
        "beams": {"beamlet_mm": 10},
        "prescription": None,
        "solver": {"rounds": 1, "tolerance": 0.01},
        "search": {"count": 5, "noncoplanar": True, "max_evaluations": 120},
    },
}


def changed(job, seed=0, **search):
    solver = job.get("solver", {}) | {"seed": seed}
    return job | {"search": job["search"] | {"gap": 0} | search, "solver": solver}


@cache
def first_study():
    return prepare(bixel.Job(**FIRST))


@cache
def beam_at(gantry):
    study = first_study()
    return passing_beam(study.case.path, study.case.id, replace(study.candidates[0], gantry=float(gantry)))


def grid_value(angles):
    study, (beams, blocks, positions) = first_study(), zip(*map(beam_at, (*angles, 180)), strict=True)
    level = SegmentLevel(study.aims.at, tuple(named.limit for named in study.limits), FIRST["search"]["alpha"])
    return level.solve(BlockMatrix(blocks), study.aims.at(beams, positions))[1]


def against_grid_and_one_worker():
    first_study()
    grid = list(itertools.product(range(0, 120, 2), range(240, 360, 2)))
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        values = list(pool.map(grid_value, grid, chunksize=60))
    print(f"The best of {len(grid)} on the grid: {min(values):.3f} at {grid[np.argmin(values)]}.")
    seconds = []
    for workers in (1, 2):
        with bixel.Client(workers=workers, cores=1, processes=True) as client:
            client.submit(changed(FIRST, 1, max_evaluations=20)).result()  # loads the kernels
            spent, result = timed(client.submit(changed(FIRST)).result)
        seconds.append(spent)
        count, excess = len(result.summary["angles"]["samples"]), result.objective / min(values) - 1
        print(f"{workers} workers: {result.objective:.3f} ({excess:+.2%}) from {count} evaluations in {spent:.1f} s.")
    print(f"Two workers finish {seconds[0] / seconds[1]:.2f}× sooner.\n")


def against_others(seeds):
    rows = []
    with bixel.Client(workers=2, cores=1, processes=True) as client:
        for name, job in PROBLEMS.items():
            if "prescription" in job:
                job = job | {"prescription": open_case(job["case"]).defaults["prescription"]}
            even = client.submit(changed(job, max_evaluations=1)).result().summary["angles"]
            row = [name, job["search"]["max_evaluations"], f"{even['value']:.1f}"]
            for algorithm in ("ecam", "annealing"):
                found = [
                    client.submit(changed(job, s, algorithm=algorithm)).result().summary["angles"] for s in range(seeds)
                ]
                row.append(", ".join(f"{facts['value']:.1f}" for facts in found))
                if algorithm == "ecam":
                    row.append(", ".join(f"{facts['lower_bound']:.1f}" for facts in found))
            rows.append(row)
    print_table(["problem", "evaluations", "equispaced", "ECAM", "its estimated bound", "annealing"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    print_hardware()
    against_grid_and_one_worker()
    against_others(options.seeds)


if __name__ == "__main__":
    main()

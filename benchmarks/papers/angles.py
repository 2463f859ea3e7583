"""The angle search: ECAM against annealing with the same help, and against an exhaustive grid; one worker and two."""

import argparse
import itertools
from collections import deque
from dataclasses import replace
from functools import lru_cache

import numpy as np

import bixel
from benchmarks.common import DATA, prepare, print_hardware, print_table, timed
from bixel.datasets.store.sources import open_case
from bixel.pipeline.job.method import demos
from bixel.pipeline.methods.angles.plan import MOST_REPEATS, upper_level, window_size
from bixel.pipeline.methods.angles.space import AngleSpace
from bixel.pipeline.planning.solving import settings_of, solver_of
from bixel.pipeline.study.directions import Directions
from bixel.workers.resident import side_by_side
from bixel.workers.tasks.beams import passing_beam
from bixel.workers.tasks.lower_level import FluenceLevel, SegmentLevel

FIRST = demos()["angles"][1]
PROBLEMS = {
    "Problem 1": FIRST | {"grid_mm": 8},
    "Problem 2": FIRST
    | {
        "grid_mm": 8,
        "limit": [{"structure": "Target", "min": 60, "max": 75}],
        "search": {"ranges": [[72 * n, 72 * n + 72] for n in range(5)], "alpha": 4, "max_evaluations": 200},
    },
    "pt_1": {
        "method": "angles",
        "case": str(DATA / "openkbp" / "pt_1"),
        "grid_mm": 6,
        "beams": {"beamlet_mm": 10},
        "prescription": None,
        "solver": {"rounds": 1, "tolerance": 0.01},
        "search": {"count": 5, "noncoplanar": True, "max_evaluations": 120},
    },
}
POLISHED = {"ECAM": ("ecam", True), "annealing": ("annealing", True)}
PLAIN = {"ECAM, no polish": ("ecam", False), "annealing, no polish": ("annealing", False)}


class Problem:
    """A job's searches, in this process. They have many sets in common, and each is solved once for all of them."""

    def __init__(self, job):
        if "prescription" in job:
            job = job | {"prescription": open_case(job["case"]).defaults["prescription"]}
        self.study = study = prepare(bixel.Job(**job))
        self.table, beams, solver = study.job.search, study.job.beams, study.job.solver
        self.space = AngleSpace(self.table, Directions(study.case, study.candidates[0].optics, self.table))
        self.equispaced, self.values = self.space.point(beams.gantry, beams.couch), {}
        self.beam = lru_cache(1000 if study.limits else 50)(self._beam)  # the patient's beams are large
        self.level = (
            SegmentLevel(study.aims.at, tuple(named.at_centres for named in study.limits), self.table.alpha)
            if self.table.lower_level == "lp"
            else FluenceLevel(study.aims.at, solver_of(solver), settings_of(solver))
        )

    def _beam(self, direction):
        case, (gantry, couch) = self.study.case, direction
        return passing_beam(case.path, case.id, replace(self.study.candidates[0], gantry=gantry, couch=couch))

    def value(self, x):
        directions = self.space.beams(np.array(x, dtype=float))
        if directions not in self.values:
            beams, blocks, positions = zip(*map(self.beam, directions), strict=True)
            self.values[directions] = self.level.solve(side_by_side(blocks), self.study.aims.at(beams, positions))[1]
        return self.values[directions]

    def search(self, algorithm, polish, seed):
        """As the job goes on two threads with `gap = 0`. Only a set that is new to this search is an evaluation."""
        upper = upper_level(self.table.model_copy(update={"algorithm": algorithm, "polish": polish}), self.space, seed)
        points = {self.space.beams(self.equispaced): [self.equispaced]}
        out, repeats = deque(points), 0
        while out:
            while len(out) < window_size(2) and len(points) < self.table.max_evaluations and repeats < MOST_REPEATS:
                beams = self.space.beams(x := upper.ask())
                repeats = (repeats + 1) * (beams in points)
                if beams not in points:
                    out.append(beams)
                points.setdefault(beams, []).append(x)
                if beams not in out:
                    upper.tell(x, self.value(x))
            for x in points[out.popleft()]:
                upper.tell(x, self.value(x))
            bound = max(0.0, upper.lower_bound)  # after each set, as the job reads it: that decides ECAM's ties
        return upper.fun, bound


def like_for_like(problems, seeds):
    """The thesis's problems are also searched as it did, with no polish. The patient's sets are dear: it gets half the
    seeds."""
    rows = []
    for name, problem in problems.items():
        searches, count = (POLISHED, -(-seeds // 2)) if name == "pt_1" else (POLISHED | PLAIN, seeds)
        for seed in range(count):
            found = {label: problem.search(*how, seed) for label, how in searches.items()}
            values = (f"{found[label][0]:.2f}" if label in found else "" for label in POLISHED | PLAIN)
            even, bound = problem.value(problem.equispaced), found["ECAM"][1]
            rows.append([name, problem.table.max_evaluations, seed, f"{even:.2f}", *values, f"{bound:.1f}"])
    print_table(["problem", "evaluations", "seed", "equispaced", *POLISHED, *PLAIN, "ECAM's estimated bound"], rows)


def best_of_grid(first):
    grid = list(itertools.product(range(0, 120, 2), range(240, 360, 2)))
    best = min(grid, key=first.value)
    print(f"The best of {len(grid):,} sets on the grid: {first.value(best):.2f} at {best}.\n")


def on_workers():
    def job(seed, **search):
        return FIRST | {"search": FIRST["search"] | {"gap": 0} | search, "solver": {"seed": seed}}

    seconds = []
    for workers in (1, 2):
        with bixel.Client(workers=workers, cores=1, processes=True) as client:
            client.submit(job(1, max_evaluations=20)).result()  # loads the kernels
            spent, result = timed(client.submit(job(0)).result)
        seconds.append(spent)
        facts = result.summary["angles"]
        print(f"{workers} workers: {facts['value']:.2f} from {len(facts['samples'])} evaluations in {spent:.1f} s.")
    print(f"Two workers finish {seconds[0] / seconds[1]:.2f}× sooner.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--only", choices=["searches", "grid", "workers"], help="only the last is timed")
    options = parser.parse_args()
    print_hardware()
    if options.only in (None, "searches"):
        like_for_like({name: Problem(job) for name, job in PROBLEMS.items()}, options.seeds)
    if options.only in (None, "grid"):
        best_of_grid(Problem(FIRST))
    if options.only in (None, "workers"):
        on_workers()


if __name__ == "__main__":
    main()

"""Conformal plans of public cases, and Engel and Tabbert's Algorithm WOP against L-BFGS-B."""

import argparse
from contextlib import suppress

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

import bixel
from benchmarks.common import DATA, prepare, print_hardware, print_table, timed
from bixel.pipeline.methods.conformal.plan import Planner
from bixel.pipeline.work.progress import Progress
from bixel.pipeline.work.run import Run
from bixel.schedulers.connect import open_cluster
from bixel.schedulers.settings import ClusterSettings
from bixel.solvers.conformal.field_search import Name, wedged
from bixel.solvers.conformal.wop import wop
from bixel.workers.pool import Pool

CASES = {
    "TG-119": (DATA / "matrad" / "TG119.mat", {"OuterTarget": 50}),
    "head phantom": (DATA / "dicom" / "head-phantom.zip", {"CTV": 60}),
    "OpenKBP pt_1": (DATA / "openkbp" / "pt_1", {"PTV70": 70}),
}
COUNT = 5


def job_of(name, search=None):
    case, prescription = CASES[name]
    search = {"count": COUNT, **(search or {})}
    return bixel.Job(method="conformal", case=case, prescription=prescription, search=search)


def planner_of(pool, job):
    return Planner(Run(prepare(job), pool, Progress()))


def whole_run(client, name):
    seconds, result = timed(client.submit(job_of(name, {"noncoplanar": True})).result)
    ((target, dose),) = CASES[name][1].items()
    low, high = 100 / dose * np.percentile(result.dose.ravel()[result.case.structures[target]], [5, 98])
    return [f"{seconds:.0f} s", f"{low:.1f}%", f"{high:.1f}%"]


def lbfgsb_until(doses, voxels, goal):
    """With each field scaled to unit norm, which helps it greatly."""
    scaled = doses / np.sqrt(doses**2 @ voxels.importance)[:, None]

    def function(x):
        miss = voxels.miss(x @ scaled)
        if (value := voxels.importance @ miss**2) <= goal:
            raise StopIteration
        return value, 2 * scaled @ (voxels.importance * miss)

    options = {"maxiter": 10**6, "maxfun": 10**6, "ftol": 0, "gtol": 0}
    with suppress(StopIteration):
        found = optimize.minimize(
            function, np.zeros(len(doses)), jac=True, bounds=[(0, None)] * len(doses), options=options
        )
        raise SystemExit(f"L-BFGS-B stopped at {found.fun}, above {goal}.")


def against_lbfgsb(pool, name):
    planner = planner_of(pool, job_of(name, {"noncoplanar": True}))
    planner.source.allowed = lambda *_: True  # the paper's whole coarse set: 12 × 6 directions, 5 wedges
    names = wedged([Name(g, c) for g in range(0, 360, 30) for c in range(-60, 91, 30)], 1)
    doses, voxels = planner.source.doses(names)[1], planner.source.voxels
    best = wop(doses, voxels)
    options = ({}, {"sample": 0.5}, {"bounded": False})
    with threadpool_limits(1):  # NumPy's and SciPy's BLAS threads would wait for each other, to L-BFGS-B's cost
        ours = [min(timed(wop, doses, voxels, **option)[0] for _ in range(3)) for option in options]
        theirs = min(timed(lbfgsb_until, doses, voxels, best.value * (1 + 1e-6))[0] for _ in range(3))
    times = (f"{1e3 * seconds:.0f} ms" for seconds in (*ours, theirs))
    return [name, " × ".join(f"{size:,}" for size in doses.shape), *times, f"{theirs / ours[0]:.0f}×"]


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_hardware()
    with open_cluster(ClusterSettings(dashboard=False), None, print) as cluster:
        pool = Pool(cluster.client)
        headings = ["case", "fields × voxels", "WOP", "sampled Hessian", "the paper's step", "L-BFGS-B", "ratio"]
        print_table(headings, [against_lbfgsb(pool, name) for name in CASES])
    with bixel.Client() as client:
        print_table(["non-coplanar", "time", "D95%", "D2%"], [[name, *whole_run(client, name)] for name in CASES])


if __name__ == "__main__":
    main()

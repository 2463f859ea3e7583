"""The least change of conflicting limits: against Clarabel at the paper's size, and on TG-119 with all beamlets."""

import argparse
import math
import sys

import numpy as np

import bixel
from benchmarks.common import DATA, ROOT, prepare, print_hardware, print_table, timed
from bixel.pipeline.job.method import demos
from bixel.pipeline.methods.repair.apertures import model_of_apertures
from bixel.pipeline.work.progress import Progress
from bixel.pipeline.work.run import Run
from bixel.schedulers.connect import open_cluster
from bixel.schedulers.settings import ClusterSettings
from bixel.solvers import repair
from bixel.workers.pool import Pool

sys.path.append(str(ROOT / "tests" / "support"))
from cones import least_excess


def prostate_system():
    study = prepare(bixel.Job(**demos()["repair"][1]))
    with open_cluster(ClusterSettings(dashboard=False), None, print) as cluster:
        run = Run(study, Pool(cluster.client), Progress())
        beams = run.beam_set(run.beams(study.candidates))
        solving = model_of_apertures(run, beams, study.job.repair.apertures, math.inf).solving
    doses = np.transpose([solving.placed.dose(weights) for weights in np.eye(solving.variables)])
    limits = [named.limit for named in study.limits]
    voxels = np.concatenate([limit.rows for limit in limits])
    matrix = np.vstack([limit.sign * doses[limit.rows] for limit in limits])
    return matrix, np.concatenate([np.full(len(limit.rows), limit.sign * limit.dose) for limit in limits]), voxels


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_hardware()
    matrix, right, voxels = prostate_system()
    print(f"{len(set(voxels)):,} voxels, {len(right):,} rows, {matrix.shape[1]} apertures.")
    exact = least_excess(matrix, right)[1]
    theirs = min(timed(least_excess, matrix, right, tolerance=None)[0] for _ in range(3))
    rows = [["Clarabel, default tolerances", f"{1e3 * theirs:.0f} ms", "", ""]]
    for form in ("barrier", "penalty"):
        seconds, found = min((timed(repair, matrix, right, form=form) for _ in range(3)), key=lambda pair: pair[0])
        rows.append(
            [
                f"`repair`, {form}",
                f"{1e3 * seconds:.0f} ms",
                f"{theirs / seconds:.0f}×",
                f"{abs(found.fun / exact - 1):.0e}",
            ]
        )
    print_table(["solver", "time", "ratio", "from Clarabel's optimum"], rows)
    print(f"{len(set(voxels[found.r > 0.01]))} voxels are relaxed, by up to {found.r.max():.2f} Gy.\n")
    limits = [{"structure": "OuterTarget", "min": 48, "max": 53}, {"structure": "Core", "max": 10}]
    job = {"method": "repair", "case": DATA / "matrad" / "TG119.mat", "limit": limits}
    with bixel.Client() as client:
        client.submit(job | {"solver": {"max_iterations": 30}}).result()
        seconds, result = timed(client.submit(job).result)
    facts = result.summary["repair"]
    print(f"TG-119, {sum(map(len, result.fluence)):,} beamlets: {seconds:.1f} s.", facts["voxels"], facts["largest"])


if __name__ == "__main__":
    main()

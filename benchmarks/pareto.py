"""Twelve Pareto plans of a head and neck patient, against one plan; and how near delivered blends come."""

import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np

import bixel
from benchmarks.common import DATA, print_hardware, print_table, whole_run
from benchmarks.quality import patient_job
from bixel.pipeline.report.cohort import unbeaten

BETWEEN = ["LeftParotid Dmean", "RightParotid Dmean", "PTV70 D99%"]
SHARES = {0: 0.3, 2: 0.3, 5: 0.4}


def main(patient="pt_213"):
    with tempfile.TemporaryDirectory() as scratch:
        with tarfile.open(DATA / "openkbp" / "cohort.tar.xz") as archive:
            archive.extractall(scratch, filter="data")
        job = patient_job(Path(scratch, patient))
        many = job | {"pareto": {"between": BETWEEN, "plans": 12}, "cluster": {"workers": 2}}
        runs = [whole_run(own, scratch) for _ in range(3) for own in (job, many)]
        (one, seconds), folder = np.median(np.reshape([run[0] for run in runs], (3, 2)), axis=0), runs[-1][2]
        cohort = bixel.Cohort.open(folder)
        values = np.array([cohort.table[name].to_pylist() for name in BETWEEN]).T
        megabytes, rows = (folder / "report.html").stat().st_size / 1e6, []
        for name, keys in {"sliding windows": {}, "90 segments": {"segments": 90}, "arcs": {"arcs": True}}.items():
            blend, plans = cohort.blend(SHARES, **keys), {row: cohort.result(row) for row in SHARES}
            off = [
                blend.metric(own, "Dmean") - sum(w * plans[row].metric(own, "Dmean") for row, w in SHARES.items())
                for own in blend.case.structures
            ]
            rows.append([name, f"{min(off):+.2f} to {max(off):+.2f}"])
    print_hardware()
    print(
        f"One plan: {one:.1f} s. Twelve: {seconds:.1f} s, {seconds / one:.1f} times as long. Page: {megabytes:.1f} MB."
    )
    print(f"Unbeaten: {unbeaten(values * [1, 1, -1]).sum()} of 12.", cohort.summary["pareto"]["text"])
    print_table(["a blend as", "structures' means, less the estimate, Gy"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])

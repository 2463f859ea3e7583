"""Whether time and memory grow faster than the work: at ten times the voxels, and ten times the control points."""

import tempfile

from benchmarks.common import print_hardware, print_table, whole_run

BASE = {"case": "phantom:prostate", "solver": {"max_iterations": 100}}
ARC = {"start": 270, "stop": 90, "direction": "cw"}
ARCS = BASE | {"method": "vmat", "grid_mm": 6}
PAIRS = {
    "voxels, 5 and 2.3 mm": (BASE | {"grid_mm": 5}, BASE | {"grid_mm": 2.32}),
    "control points, 46 and 460": (ARCS | {"arc": [ARC]}, ARCS | {"arc": [ARC | {"collimator": n} for n in range(10)]}),
}

if __name__ == "__main__":
    print_hardware()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        whole_run(BASE, scratch)  # compiles
        for name, jobs in PAIRS.items():
            (seconds, memory, _), (more_seconds, more_memory, _) = (whole_run(job, scratch) for job in jobs)
            rows.append(
                [name, f"{seconds:.1f} and {more_seconds:.1f}", f"{memory / 1e3:.2f} and {more_memory / 1e3:.2f}"]
            )
    print_table(["ten times the", "seconds", "memory, GB"], rows)

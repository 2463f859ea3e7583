"""Robust plans against Clarabel, and one of TG-119."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomli_w

import bixel
from benchmarks.common import DATA, ROOT, bixel_command, print_hardware, print_table, timed
from bixel.pipeline.papers.olafsson import job_of

sys.path.append(str(ROOT / "tests" / "support"))
from cones import chance_program_of, scenario_matrices


def clarabel(client, options):
    """Ever larger cases, until Clarabel runs out of time."""
    rows = []
    for beams, grid_mm in ((9, 5.4), (17, 3.6), (25, 2.7), (51, 1.8))[options.first : options.last]:
        job = job_of(beams=beams, grid_mm=grid_mm)
        client.submit(job | {"solver": {"max_iterations": 1}}).result()  # computes the beams
        seconds, result = timed(client.submit(job).result)
        size = f"{len(result.case.order):,} × {sum(map(len, result.fluence)):,}"
        try:
            theirs, (_, exact) = timed(
                chance_program_of, result, job, scenario_matrices(result, job), tolerance=None, seconds=options.seconds
            )
            rows.append(
                [
                    size,
                    f"{seconds:.1f} s",
                    f"{theirs:.0f} s",
                    f"{theirs / seconds:.0f}×",
                    f"{result.objective / exact - 1:+.3%}",
                ]
            )
        except TimeoutError:
            rows.append([size, f"{seconds:.1f} s", f"over {options.seconds:.0f} s", "", ""])
            break
        print(rows[-1], flush=True)
    print_table(["voxels × beamlets", "Bixel", "Clarabel", "ratio", "objective, from Clarabel's"], rows)


def tg119(client, options):
    shifts = [{"shift_mm": (sign * 3 * axis).tolist(), "probability": 0.1} for axis in np.eye(3) for sign in (1, -1)]
    costs = {"OuterTarget": (50, 10, 10), "Core": (10, 0, 3), "BODY": (0, 0, 30)}
    job = {
        "method": "robust",
        "case": str(DATA / "matrad" / "TG119.mat"),
        "beams": {"gantry": list(range(0, 360, 40))},
        "objective": [{"structure": s, "dose": d, "under": u, "over": o, "power": 1} for s, (d, u, o) in costs.items()],
        "limit": [{"structure": "OuterTarget", "min": 46, "max": 55}],
        "robust": {"scenarios": shifts, "fractions": 25, "dose_error": 0.02},
    }
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch) / "job.toml").write_text(tomli_w.dumps(job))
        seconds, memory = bixel_command("run", path, BIXEL_CACHE=scratch)
        summary = json.loads((path.parent / "runs" / "job" / "summary.json").read_text())
    print(
        f"TG-119: {seconds:.0f} s, {memory / 1e3:.1f} GB.",
        summary["solver"],
        summary["worst_violation"],
        summary["stages"],
    )


def main():
    parts = {part.__name__: part for part in (clarabel, tg119)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seconds", type=float, default=600, help="for Clarabel")
    parser.add_argument("--first", type=int, default=0, help="of Clarabel's cases")
    parser.add_argument("--last", type=int)
    options = parser.parse_args()
    print_hardware()
    with bixel.Client() as client:
        for name in options.parts:
            parts[name](client, options)


if __name__ == "__main__":
    main()

"""On 30 full-size TMI beams: the default solver against reduced-step projected gradient on SciPy sparse matrices."""

import argparse
import sys

import numpy as np

import bixel
from benchmarks.common import prepare, print_hardware, print_table, timed
from benchmarks.scipy_baseline import Baseline

ITERATIONS = 100


def projected_gradient(baseline):
    """The paper's reduced-step method, with its parameters."""
    x = np.full(baseline.forward.shape[1], 0.3)
    value, slopes = baseline.objective(x)
    for iteration in range(ITERATIONS):
        gradient = baseline.backward @ slopes
        step = (50 if iteration < 3 else 12.5) / np.linalg.norm(gradient)
        while True:
            moved = np.maximum(x - step * gradient, 0)
            new_value, slopes = baseline.objective(moved)
            if new_value <= value - 1e-4 / step * np.square(moved - x).sum():
                break
            step *= 0.25
        x, value = moved, new_value
    return value


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="phantom:tmi")
    options = parser.parse_args()
    print_hardware()
    study = prepare(bixel.Job(case=options.case))
    # Evenly over the couch positions, and about evenly around each.
    chosen = [
        study.candidates[place] for place in np.linspace(0, len(study.candidates), 30, endpoint=False).astype(int)
    ]
    angles = {"gantry": [beam.gantry for beam in chosen], "couch_z": [beam.couch_z for beam in chosen]}
    # Both sides minimise the same function: the paper's penalty, on the matrices as they are.
    terms = [term for term in study.job.objective if term.type == "penalty"]
    job = {"case": options.case, "objective": terms, "beams": {**angles, "full_kernels": False}}
    with bixel.Client() as client:  # after this first job, both sides have their matrices in memory
        baseline = Baseline(client.submit({**job, "solver": {"max_iterations": 30}}).result(), terms)
        theirs, goal = timed(projected_gradient, baseline)
        ours, result = timed(lambda: client.submit({**job, "solver": {"stop_below": goal}}).result())
    reached = baseline.objective(np.concatenate(result.fluence))[0]
    if reached > goal * (1 + 1e-5):
        sys.exit(f"SciPy finds {reached} for our fluence, and the baseline reached {goal}.")
    print(
        f"{baseline.forward.shape[1]:,} beamlets, {baseline.forward.nnz:,} entries. Stages: {result.summary['stages']}"
    )
    solving = result.summary["stages"]["solve"]
    print_table(
        [f"to objective {goal:.4g}", "iterations", "time", "ratio"],
        [
            ["projected gradient on SciPy sparse", ITERATIONS, f"{theirs:.1f} s", ""],
            [
                "default solver",
                result.summary["solver"]["iterations"],
                f"{solving:.2f} s",
                f"{theirs / solving:.0f}×",
            ],
            ["the whole job around it", "", f"{ours:.2f} s", f"{theirs / ours:.0f}×"],
        ],
    )


if __name__ == "__main__":
    main()

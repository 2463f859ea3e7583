"""An OpenKBP patient: Bixel against SciPy's L-BFGS-B on sparse matrices, for the same matrices and objective."""

import argparse
import sys

import numpy as np
from scipy import optimize

import bixel
from benchmarks.common import DATA, print_hardware, print_table, timed
from benchmarks.scipy_baseline import Baseline
from bixel.datasets.store.sources import open_case

ITERATIONS = 500  # pyRadPlan's limit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default=str(DATA / "openkbp" / "pt_1"))
    options = parser.parse_args()
    print_hardware()
    case = open_case(options.case, 5)
    doses, terms = case.defaults["prescription"], []
    for name in (name for name in case.structures if len(case.structures[name])):
        organ = {"dose": 35, "over": 100} if name == "Body" else {"dose": 25, "over": 30}
        terms.append(
            {"structure": name, **({"dose": doses[name], "under": 1000, "over": 1000} if name in doses else organ)}
        )
    beams = {"gantry": list(range(0, 360, 40)), "full_kernels": False}  # so that both minimise the same function
    job = bixel.Job(case=options.case, grid_mm=5, beams=beams, objective=terms)
    with bixel.Client() as client:
        first = client.submit({**job.model_dump(exclude_unset=True), "solver": {"max_iterations": 60}}).result()
        baseline = Baseline(first, job.objective)
        # As pyRadPlan does, from the even fluence that gives the targets their dose on average.
        rows, term = max(baseline.terms, key=lambda pair: pair[1].under * pair[1].dose)
        ones = np.ones(baseline.forward.shape[1])
        start = ones * term.dose / (baseline.forward @ ones)[rows].mean()

        def function(x):
            value, slopes = baseline.objective(x)
            return value, (baseline.backward @ slopes).astype(np.float64)

        limits = {"bounds": optimize.Bounds(0, np.inf), "options": {"maxiter": ITERATIONS}}
        theirs, found = timed(optimize.minimize, function, start, jac=True, method="L-BFGS-B", **limits)
        ours, result = timed(
            client.submit({**job.model_dump(exclude_unset=True), "solver": {"stop_below": found.fun}}).result
        )
    if (reached := baseline.objective(np.concatenate(result.fluence))[0]) > found.fun * (1 + 1e-5):
        sys.exit(f"SciPy finds {reached} for our fluence, and L-BFGS-B reached {found.fun}.")
    print(f"{len(start):,} beamlets, {baseline.forward.nnz:,} entries. Stages: {result.summary['stages']}")
    ours_row = ["Bixel", result.summary["solver"]["iterations"], f"{ours:.2f} s", f"{theirs / ours:.0f}×"]
    print_table(
        [f"to {found.fun:.1f}", "iterations", "time", "ratio"],
        [["L-BFGS-B", found.nit, f"{theirs:.1f} s", ""], ours_row],
    )


if __name__ == "__main__":
    main()

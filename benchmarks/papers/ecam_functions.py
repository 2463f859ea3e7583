"""Table 4.1 of Koch (2008): ECAM on six test functions, beside the thesis and SciPy's global optimisers."""

import argparse
import math
import warnings
from contextlib import suppress

import numpy as np
from scipy import optimize

from benchmarks.common import print_hardware, print_table, timed
from bixel.solvers import ecam


def camel(x):
    a, b = x.tolist()
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def griewank(x):
    x = x.tolist()
    return sum(t * t for t in x) / 4000 - math.prod(math.cos(t / math.sqrt(i)) for i, t in enumerate(x, 1)) + 1


# The function, the thesis's constant, and the range of every variable.
PROBLEMS = {
    1: (lambda x: 1.0, 0.5, (0, 2)),
    2: (lambda x: float(x @ x), 5.7, (-2, 2)),
    3: (lambda x: sum(map(math.sin, x.tolist())), 4.5, (-4, 4)),
    4: (camel, 100, (-2, 2)),
    5: (lambda x: math.prod(map(math.sin, x.cumprod().tolist())), 100, (0, 4)),
    6: (griewank, 10, (-50, 50)),
}
# The problem, its variables, the evaluations, and the thesis's best value and lower bound.
ROWS = [
    (1, 2, 250, 1.0, 0.95),
    (2, 2, 4000, 0.0, -0.004999),
    (3, 2, 250, -1.9996, -2.0492),
    (4, 2, 10_000, -1.0316, -1.08015),
    (5, 2, 50_000, -0.9999, -1.2317),
    (6, 2, 100_000, 0.000002, -1.199989),
    (1, 3, 10_000, 1.0, 0.9596),
    (2, 3, 4000, 0.004325, -0.1256),
    (3, 3, 50_000, -2.9990, -8.665),
    (5, 3, 50_000, -0.9893, -7.5563),
    (6, 3, 50_000, 0.0023, -31.5504),
    (5, 4, 10_000, -0.8597, -33.1997),
    (6, 4, 60_000, 0.0334, -13.919),
]


def best_within(budget, f, run):
    """SciPy's limits are soft, so the function itself ends the run."""
    values = []

    def counted(x):
        if len(values) == budget:
            raise StopIteration
        values.append(f(x))
        return values[-1]

    with suppress(StopIteration):
        run(counted)
    return min(values)


def compare(problem, n, budget, thesis, its_bound, seed):
    f, constant, sides = PROBLEMS[problem]
    box = [sides] * n
    seconds, ours = timed(ecam, f, box, constant, budget, seed=seed)
    plain = ecam(f, box, constant, budget, seed=seed, polish=False)
    direct = best_within(budget, f, lambda g: optimize.direct(g, box, maxfun=budget, maxiter=budget, vol_tol=0))
    annealed = best_within(budget, f, lambda g: optimize.dual_annealing(g, box, maxiter=budget, seed=seed))
    values = (f"{round(value, 4) + 0.0:.4f}" for value in (thesis, ours.fun, plain.fun, direct, annealed))
    bound = f"{ours.lower_bound:.4g}" + " (estimate)" * (not ours.certified)
    met = [found.fun <= thesis + 1e-3 for found in (ours, plain)]
    return seconds, met, [problem, n, f"{budget:,}", *values, f"{its_bound:.4g}", bound, f"{seconds:.1f} s"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print_hardware()
    warnings.simplefilter("ignore", RuntimeWarning)  # some of the thesis's constants are too low; the table says which
    ecam(camel, [(-2, 2)] * 2, max_evaluations=2000, memory_mb=0.01)  # compiles
    seconds, met, rows = zip(*(compare(*row, options.seed) for row in ROWS), strict=True)
    headings = ["problem", "n", "evaluations", "thesis", "ECAM", "no polish", "`direct`", "`dual_annealing`"]
    print_table([*headings, "thesis's bound", "Bixel's bound", "time"], rows)
    polished, plain = np.sum(met, axis=0)
    print(f"Of {len(met)} rows, {polished} are as good as the thesis's, to 0.001, in {sum(seconds):.0f} s.")
    print(f"Without the polish, which the thesis does not have, {plain} are.")


if __name__ == "__main__":
    main()

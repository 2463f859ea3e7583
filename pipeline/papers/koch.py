"""The extended cutting angle method, on test functions and on beam angles."""

import math
import warnings
from collections.abc import Callable, Iterator

from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.job.method import demos
from bixel.pipeline.papers.exhibit import Exhibit, Keys, Lab, Table, curves
from bixel.solvers.search.cutting_angle import ecam

TITLE = "Beam angles by the cutting angle method"
SOURCE = "Koch, An Application of the Extended Cutting Angle Method in Radiation Therapy (thesis, 2008)"
QUICK_EVALUATIONS = 4000


def camel(x: Floats) -> float:
    a, b = x.tolist()
    return float((4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2)


def griewank(x: Floats) -> float:
    return float(x @ x) / 4000 - math.prod(math.cos(t / math.sqrt(i)) for i, t in enumerate(x.tolist(), 1)) + 1


# The function, the thesis's constant, and the range of every variable. Problems 3 and 4 are corrected for misprints.
PROBLEMS: dict[int, tuple[Callable[[Floats], float], float, tuple[float, float]]] = {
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
HEADINGS = ("search", "evaluations", "best value", "lower bound")
TABLE_4_2 = [
    ("ECAM, L = 200", 826, 7978.99, 7978.49),
    ("ECAM, L = 150", 272, 7973.91, 7973.41),
    ("annealing, T₀ = 1000", 1000, 8000.12, ""),
    ("annealing, T₀ = 2000", 1000, 8007.85, ""),
]
TABLE_4_3 = [
    ("ECAM", 1000, 7930.89, 5060.87),
    ("annealing", 1000, 7821.31, ""),
    ("ECAM", 2000, 7939.31, 5622.69),
    ("annealing", 2000, 7801.77, ""),
]


def exhibits(lab: Lab) -> Iterator[Exhibit]:
    pool = lab.pool()
    budgets = [(problem, n, count if lab.full else min(count, QUICK_EVALUATIONS)) for problem, n, count, *_ in ROWS]
    yield Exhibit(
        "Table 4.1: test functions",
        Table(("problem", "variables", "evaluations", "best value", "lower bound"), ROWS),
        [
            Table(
                ("problem", "variables", "evaluations", "best value", "with polish", "lower bound"),
                pool.results([pool.submit("ecam", _searched, *budget) for budget in budgets]),
            )
        ],
        "The constants are the thesis's. An estimate is a bound whose constant the points contradicted. The thesis has "
        "no polish, which is Bixel's local search.",
    )
    job = demos()["angles"][1] | {"grid_mm": 4 if lab.full else 8, "beams": {"full_kernels": False}}
    table, samples = _compared(lab, job, 1000 if lab.full else 100)
    yield Exhibit(
        "Table 4.2: one fixed and two free beams",
        Table(HEADINGS, TABLE_4_2),
        [table],
        "Neither side's lower bound is certain. The thesis's first lies above its own second value.",
    )
    yield Exhibit(
        "Figure 4.2: where the searches look",
        "ECAM gathers at the local minima, and then at the global one. Annealing wanders more, the hotter it starts.",
        [curves("Second beam (°)", "Third beam (°)", samples, dots=True)],
    )
    five = {"limit": [{"structure": "Target", "min": 60, "max": 75}]}
    five_ranges = {"search": {"ranges": [[72 * n, 72 * n + 72] for n in range(5)], "alpha": 4}}
    table = _compared(lab, job | five | five_ranges, 1000 if lab.full else 60)[0]
    yield Exhibit("Table 4.3: five beams, each within 72°", Table(HEADINGS, TABLE_4_3), [table])


def _searched(problem: int, variables: int, budget: int) -> tuple[object, ...]:
    function, constant, sides = PROBLEMS[problem]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # some of the constants are too low
        plain, polished = (ecam(function, [sides] * variables, constant, budget, polish=on) for on in (False, True))
    bound = f"{plain.lower_bound:.4g}" + " (estimate)" * (not plain.certified)
    return problem, variables, budget, f"{plain.fun:z.4f}", f"{polished.fun:z.4f}", bound


def _compared(lab: Lab, job: Keys, budget: int) -> tuple[Table, dict[str, tuple[list[float], list[float]]]]:
    """Each search has the same evaluations and the same first sets."""
    rows = []
    samples: dict[str, tuple[list[float], list[float]]] = {}
    for polish in (False, True):
        for algorithm, name in (("ecam", "ECAM"), ("annealing", "annealing")):
            search = {"algorithm": algorithm, "polish": polish, "max_evaluations": budget, "gap": 0}
            facts = lab.run(job | {"search": job["search"] | search}).summary["angles"]
            bound = f"{facts['lower_bound']:.2f}" if algorithm == "ecam" else ""
            rows.append((name + ", with polish" * polish, len(facts["samples"]), f"{facts['value']:.2f}", bound))
            angles = [sorted(gantry for gantry in own["gantry"] if gantry != 180) for own in facts["samples"]]
            samples.setdefault(name, ([own[0] for own in angles], [own[-1] for own in angles]))
    rows.append(("equispaced", 1, f"{facts['samples'][0]['value']:.2f}", ""))
    return Table(HEADINGS, rows), samples

"""Line searches, warm starts and all 396 beams, on the total marrow phantom."""

from collections.abc import Iterator

import numpy as np

from bixel.pipeline.job.method import demos
from bixel.pipeline.papers.exhibit import Exhibit, Keys, Lab, Table, curves, dvhs, spread, study_of
from bixel.pipeline.result import Result
from bixel.solvers.fluence.projected_gradient import LINE_SEARCHES

TITLE = "Total marrow irradiation"
SOURCE = "Aleman, Mišić and Sharpe, Computers & Operations Research (2013)"
COUNT, SHOWN = 30, ("PTV", "SpinalCord", "Lung_L", "Heart", "Liver", "Kidney_L", "Bowel")
GRADIENT = {"name": "projected-gradient"}
TABLE_2 = [
    ("backtracking", "12.2 ± 4.1", "54.4 ± 19.1", "17,328 ± 5,764"),
    ("reduced-step", "13.0 ± 4.5", "48.5 ± 15.8", "17,310 ± 5,414"),
    ("forward", "13.9 ± 5.8", "69.1 ± 26.3", "17,766 ± 6,754"),
    ("golden-section", "10.3 ± 4.7", "55.8 ± 29.4", "20,875 ± 6,363"),
    ("dichotomous", "10.7 ± 4.1", "61.1 ± 28.9", "19,671 ± 5,430"),
    ("quadratic", "9.0 ± 2.2", "40.1 ± 11.4", "18,789 ± 2,793"),
]
TABLE_3 = [
    ("cold", "11.8 ± 2.5", "58.9 ± 12.5", "13,572 ± 2,685"),
    ("average", "37.8 ± 3.4", "16.5 ± 1.4", "11,140 ± 1,001"),
    ("least-squares", "41.7 ± 2.5", "13.7 ± 0.6", "10,800 ± 971"),
]


def exhibits(lab: Lab) -> Iterator[Exhibit]:
    case, sets, seconds = ("phantom:tmi", 50, 120) if lab.full else ("phantom:tmi:0.2", 4, 1)
    study, random = study_of({"case": case}), np.random.default_rng(0)
    starts = [random.choice(len(study.candidates), COUNT, replace=False).tolist() for _ in range(sets)]
    # The paper's problem: its penalty alone, on the matrices as they are.
    terms = [term for term in study.job.objective if term.type == "penalty"]
    base: Keys = {"case": case, "objective": terms, "beams": {"full_kernels": False}}
    solver = GRADIENT | {"line_search": "backtracking", "tolerance": 1e-6, "max_iterations": 100, "placement": "graph"}
    whole = lab.run(base | {"solver": solver})  # which also computes every beam
    yield _figure_1(whole)

    def beams(start: list[int]) -> Keys:
        angles = {key: [getattr(study.candidates[n], key) for n in start] for key in ("gantry", "couch_z")}
        return base | {"beams": base["beams"] | angles}

    yield _table_2(lab, list(map(beams, starts)))
    yield from _warm_starts(lab, base, starts, seconds)
    yield from _plans(lab, base, beams(starts[0]), 10 * seconds)


def _figure_1(result: Result) -> Exhibit:
    seconds, values = result.history["seconds"], result.history["objective"]
    gains = np.maximum(100 * (1 - values[1:] / values[:-1]), 1e-3)
    return Exhibit(
        "Figure 1: all 396 beams, spread over the workers",
        "The objective, and its change in an iteration, fall most in the first 5 of 24 hours on 11 nodes.",
        [
            curves("Seconds", "Objective", {"projected gradient": (seconds, values)}, log=True),
            curves("Seconds", "Change (%)", {"projected gradient": (seconds[1:], gains)}, log=True),
        ],
    )


def _table_2(lab: Lab, jobs: list[Keys]) -> Exhibit:
    solvers: dict[str, Keys] = {name: GRADIENT | {"line_search": name} for name in LINE_SEARCHES}
    rows = []
    for name, solver in (solvers | {"Bixel's default solver": {"tolerance": 0.01}}).items():
        found = [lab.run(job | {"solver": solver}).summary for job in jobs]
        steps, seconds = [own["solver"]["iterations"] for own in found], [own["stages"]["solve"] for own in found]
        rows.append((name, spread(steps), spread(seconds, 3), spread([own["objective"] for own in found], 0)))
    return Exhibit(
        "Table 2: line searches on random sets of 30 beams",
        Table(("line search", "iterations", "minutes", "objective"), TABLE_2),
        [Table(("line search", "iterations", "seconds", "objective"), rows)],
        f"Mean ± standard deviation over 50 sets there, and {len(jobs)} here. Each solve ends when an iteration gains "
        "under 1%. In the paper the reduced step ends lowest, and the quadratic search is the quickest.",
    )


def _warm_starts(lab: Lab, base: Keys, starts: list[list[int]], seconds: float) -> Iterator[Exhibit]:
    rows = []
    first: dict[str, Result] = {}
    for name in ("cold", "average", "least-squares"):
        search, found = {"warm_start": name, "order": "cycle", "early_drop": "never", "time_limit": seconds}, []
        for start in starts:
            result = lab.run(base | {"method": "add-drop", "solver": GRADIENT, "search": search | {"start": start}})
            first.setdefault(name, result)
            found.append(result.summary)
        moves, each = (
            [s["search"]["moves"] for s in found],
            [s["stages"]["search"] / s["search"]["solves"] for s in found],
        )
        rows.append((name, spread(moves), spread(each, 3), spread([s["objective"] for s in found], 0)))
    yield Exhibit(
        "Table 3: warm starts in Add/Drop",
        Table(("warm start", "moves", "minutes a solve", "objective"), TABLE_3),
        [Table(("warm start", "moves", "seconds a solve", "objective"), rows)],
        f"Each search has 12 hours there, and {seconds:g} s here.",
    )
    yield Exhibit(
        "Figure 3: the plans of a warm and a cold start",
        "The warm start gives the organs lower medians, and the marrow slightly more dose.",
        [dvhs([first["least-squares"], first["cold"]], SHOWN)],
        "Least squares is solid, and the cold start dashed.",
    )


def _plans(lab: Lab, base: Keys, few: Keys, seconds: float) -> Iterator[Exhibit]:
    """By the default solver. The true dose of 396 beams takes minutes, so the quick size stays with the matrices."""
    job: Keys = {"case": base["case"], "beams": {"full_kernels": lab.full}, "solver": {"tolerance": 0.003}}
    angles = {key: few["beams"][key] for key in ("gantry", "couch_z")}
    arcs = dict(demos()["tmi-arcs"][1])
    plans = {
        "30 at random": lab.run(job | {"beams": job["beams"] | angles}),
        "30 by Add/Drop": lab.run(job | {"method": "add-drop", "search": {"count": COUNT, "time_limit": seconds}}),
        "all 396": lab.run(job),
    }
    arcs |= {"case": base["case"], "goal": [], "mimic": {"dose": plans["all 396"]}}
    arcs |= {"delivery": arcs["delivery"] | {"fractions": 6}, "solver": {} if lab.full else {"max_iterations": 200}}
    plans["eight arcs, from all 396"] = lab.run(arcs)
    rows = []
    for name, plan in plans.items():
        medians = [plan.metric(organ, "D50%") for organ in plan.case.structures if organ != "PTV"]
        doses = plan.metric("PTV", "D95%"), plan.metric("PTV", "Dmax"), np.mean(medians), max(medians)
        rows.append((name, *(f"{gy:.1f}" for gy in doses)))
    yield Exhibit(
        "Figures 2 and 4: 30 beams against 396",
        Table(("beams", "marrow's D95%, Gy"), [("30 at random", 11.5), ("30 by Add/Drop", 12.7), ("all 396", 13.5)]),
        [
            Table(("beams", "marrow's D95%, Gy", "its maximum", "organs' medians, mean", "highest"), rows),
            dvhs([plans["all 396"], plans["30 at random"]], SHOWN),
        ],
        "All 396 are solid, and 30 random beams dashed.",
    )
    yield Exhibit(
        "Arcs that start from the 396-beam plan",
        "The paper proposes that plan as the precursor of a plan of arcs, and does not make one.",
        [dvhs([plans["eight arcs, from all 396"], plans["all 396"]], SHOWN)],
        "Eight arcs through a Millennium (solid) mimic the dose of the 396 beams (dashed). Their figures are above.",
    )

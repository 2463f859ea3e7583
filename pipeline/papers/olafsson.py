"""Robust plans of the nasopharynx phantom, with the paper's costs, bounds and scenarios."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bixel.pipeline.job.method import demos
from bixel.pipeline.papers.exhibit import Exhibit, Keys, Lab, Table, dvhs, study_of
from bixel.pipeline.report import write_report
from bixel.pipeline.result import Result

TITLE = "Robust plans"
SOURCE = "Ólafsson and Wright, Efficient Schemes for Robust IMRT Treatment Planning (2006)"
Costs = Mapping[str, tuple[float, float, float]]  # a dose, and the costs of a Gy under and over it in one voxel

COSTS: Costs = {
    "CTV": (70, 15, 20),
    "PTV": (60, 15, 10),
    "Cord": (5, 0, 10),
    "Parotids": (25, 0, 10),
    "Normal": (0, 0, 3),
}
# Section 4.2: a collar of four voxels in place of the PTV, and dearer dose to the organs.
MARGIN_STRUCTURES = [
    {"name": "Collar", "type": "ring", "of": "CTV", "margin_mm": 7.2},
    {"name": "Tissue", "type": "union", "of": ["Normal", "PTV"]},
    {"name": "Outside", "type": "difference", "of": ["Tissue", "Collar"]},
]
MARGIN_COSTS: Costs = {"CTV": COSTS["CTV"], "Cord": (5, 0, 15), "Parotids": (25, 0, 15), "Outside": (0, 0, 3)}
COURSES = ("mean (least–most)", "robust", "nominal")
TABLE_4_2 = [
    ("CTV minimum, Gy", "66.82 (66.17–67.39)", "65.43 (64.27–65.97)"),
    ("CTV maximum, Gy", "74.72 (73.64–75.80)", "73.89 (73.65–74.35)"),
    ("CTV voxels too cold, %", "0.00 (0.00–0.00)", "0.58 (0.11–2.26)"),
    ("PTV minimum, Gy", "54.24 (45.20–56.15)", "44.62 (36.22–48.76)"),
    ("PTV maximum, Gy", "72.31 (70.80–75.59)", "70.14 (69.48–71.21)"),
    ("PTV voxels too cold, %", "0.04 (0.00–0.42)", "3.11 (1.98–4.33)"),
]
STEPS = ("step", "Δ", "m", "τ", "s", "under, Gy", "over, Gy")
TABLE_4_3 = [
    (30.0, 15332.04, 21692.44, 0.293, 0.16, 0.03),
    (45.0, 15349.42, 15385.37, 0.002, 0.12, 0.00),
    (67.5, 15350.12, 15352.66, 0.000, 0.13, 0.00),
]
TABLE_4_4 = [
    (30.0, 33487.14, 44083.76, 0.240, 0.14, 0.09),
    (45.0, 33623.72, 34035.12, 0.012, 0.04, 0.01),
    (67.5, 33618.42, 33785.26, 0.005, 0.06, 0.01),
    (101.2, 33626.18, 33760.75, 0.004, 0.06, 0.01),
    (7.6, 33633.13, 33760.75, 0.004, 0.06, 0.01),
    (11.4, 33627.36, 33732.69, 0.003, 0.07, 0.00),
    (5.1, 33632.80, 33732.69, 0.003, 0.07, 0.00),
    (7.7, 33637.37, 33723.81, 0.003, 0.05, 0.00),
    (3.8, 33640.89, 33723.81, 0.002, 0.05, 0.00),
    (5.8, 33640.43, 33709.30, 0.002, 0.06, 0.00),
    (2.9, 33644.03, 33709.30, 0.002, 0.06, 0.00),
    (4.3, 33644.60, 33687.86, 0.001, 0.05, 0.00),
    (2.2, 33646.87, 33687.86, 0.001, 0.05, 0.00),
    (3.2, 33647.17, 33678.15, 0.001, 0.06, 0.01),
]
SYMBOLS = (
    "Δ is the most that the step may change a beamlet. τ is the objective before it, with a penalty on broken limits, "
    "and m what the linear program predicts after it. s is that gain as a share of τ. Under and over are the worst "
    "violations of the limits."
)


def job_of(costs: Costs = COSTS, beams: int = 51, grid_mm: float = 1.8, **more: Any) -> Keys:
    """The defaults are the paper's size. As there, the matrices are taken for the dose."""
    fields = {"gantry": np.round(np.arange(beams) * 360 / beams, 2).tolist(), "full_kernels": False}
    job: Keys = demos()["robust"][1] | {"grid_mm": [grid_mm, grid_mm, 1.8], "beams": fields} | more
    sizes = {name: len(voxels) / 1000 for name, voxels in study_of(job).case.structures.items()}
    terms = [
        {"structure": name, "dose": dose, "under": under * sizes[name], "over": over * sizes[name], "power": 1}
        for name, (dose, under, over) in costs.items()
    ]
    return job | {"objective": terms, "robust": job["robust"] | {"courses": 0}}


def exhibits(lab: Lab) -> Iterator[Exhibit]:
    size = (51, 1.8) if lab.full else (17, 5.4)

    def planned(job: Keys, **robust: object) -> Result:
        return lab.run(job | {"robust": job["robust"] | robust})

    def steps(title: str, theirs: Sequence[Sequence[float]], job: Keys) -> Exhibit:
        found = planned(job | {"solver": {"tolerance": 1e-3}}, algorithm="slp").summary["robust"]["steps"]
        kinds = {
            "region": ".3g",
            "model": ".2f",
            "penalised": ".2f",
            "criterion": ".4f",
            "lower": ".3f",
            "upper": ".3f",
        }
        rows = [(n, *(format(step[key], kind) for key, kind in kinds.items())) for n, step in enumerate(found)]
        return Exhibit(title, Table(STEPS, [(n, *row) for n, row in enumerate(theirs)]), [Table(STEPS, rows)], SYMBOLS)

    job = job_of(COSTS, *size)
    both = [planned(job, courses=1000, nominal=nominal) for nominal in (False, True)]
    yield Exhibit(
        "Table 4.2: simulated courses",
        Table(COURSES, TABLE_4_2),
        [Table(COURSES, list(_courses(both)))],
        "Over 100 courses there, and 1,000 here.",
    )
    yield Exhibit(
        "Figure 4.1: the robust and the nominal plan",
        "They differ little, but the nominal plan is likelier to leave the targets cold.",
        [dvhs(both, COSTS)],
        "The robust plan is solid, and the nominal one dashed.",
    )
    yield steps("Table 4.3: the linear programs", TABLE_4_3, job)

    limits = [job["limit"][0], {"structure": "Collar", "min": 60, "max": 74}]
    bare = job_of({**MARGIN_COSTS, "Collar": (0, 0, 3)}, *size, structure=MARGIN_STRUCTURES, limit=limits[:1])
    bare["robust"]["violation"] = 0.02
    wide = job_of({**MARGIN_COSTS, "Collar": (65, 15, 10)}, *size, structure=MARGIN_STRUCTURES, limit=limits)
    both, rows = [planned(bare, courses=1000), planned(wide, courses=1000, nominal=True)], []
    for name, result in zip(("scenarios", "a margin of 7.2 mm"), both, strict=True):
        least = result.summary["courses"]["targets"]["CTV"]["minimum"]["mean"]
        means = (result.metric(own, "Dmean") for own in ("Collar", "Outside", "Parotids", "Cord"))
        rows.append((name, *(f"{gy:.1f}" for gy in (least, *means))))
    write_report(both, lab.folder / "margin.html")
    yield Exhibit(
        "Figures 4.2 and 4.3: scenarios in place of a margin",
        "The CTV is covered as well, and organs and other tissue get slightly less. With the margin, the CTV's minimum "
        "is 65.5 Gy.",
        [
            Table(("Gy", "CTV minimum", "collar's mean", "other tissue's", "parotids'", "cord's"), rows),
            dvhs(both, [*MARGIN_COSTS, "Collar"]),
        ],
        "Scenarios are solid, and the margin dashed. All normal tissue has one cost here.",
        "margin.html",
    )
    yield steps("Table 4.4: the linear programs, with no margin", TABLE_4_4, bare)


def _courses(results: list[Result]) -> Iterator[tuple[str, ...]]:
    facts = [result.summary["courses"] for result in results]
    for name in ("CTV", "PTV"):
        found = {f"{key}, Gy": [own["targets"][name][key] for own in facts] for key in ("minimum", "maximum")}
        limits = (next(limit for limit in own["limits"] if limit["structure"] == name) for own in facts)
        for label, pair in (found | {"voxels too cold, %": [limit["percent_broken"] for limit in limits]}).items():
            yield f"{name} {label}", *(f"{own['mean']:.2f} ({own['min']:.2f}–{own['max']:.2f})" for own in pair)

"""Conformal fields: the findings of the paper's section 13, which has no figures."""

from collections.abc import Iterator

import numpy as np

from bixel.pipeline.methods.conformal.plan import Planner
from bixel.pipeline.papers.exhibit import Exhibit, Keys, Lab, Table, curves, study_of
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.progress import Progress
from bixel.pipeline.work.run import Run

TITLE = "Angles, wedges and weights in one pass"
SOURCE = "Engel and Tabbert, Fast Simultaneous Angle, Wedge, and Beam Intensity Optimization (2005)"
CASES = {"c-shape": {"Target": 50}, "prostate": {"PTV": 78}, "head-neck": {"PTV70": 70}}
COUNT, STEEP = 5, 1.5  # fields; and the objective, over the least, from which its rise counts as steep
VARIANTS: dict[str, Keys] = {
    "non-coplanar": {"search": {"noncoplanar": True}},
    "coplanar": {},
    "equidistant": {"beams": {"gantry": [360 * n / COUNT for n in range(COUNT)]}},
    "coplanar, no MLC": {"search": {"mlc": False}},
    "coplanar, no wedges": {"search": {"wedges": []}},
}


def exhibits(lab: Lab) -> Iterator[Exhibit]:
    plans = {name: _plans(lab, name) for name in list(CASES)[: None if lab.full else 2]}
    values = {name: {key: f"{plan.history[-1][2]:.1f}" for key, plan in own.items()} for name, own in plans.items()}
    kinds = list(VARIANTS)[:4]
    yield Exhibit(
        "Angles, planes and leaves",
        "Optimised angles beat equidistant ones, non-coplanar beams beat coplanar ones, and an MLC beats rectangles.",
        [Table(("objective", *kinds), [(name, *map(own.get, kinds)) for name, own in values.items()])],
        f"Each plan has {COUNT} fields, and those of one case have the same voxels and bounds. Lower is better.",
    )
    lines = {}
    for name, own in plans.items():
        fields, costs = np.array(own["two fields"].facts["conformal"]["reduction"]).T
        lines[name] = fields, costs / costs[0]
    rows = [(name, int(fields[0]), int(fields[costs <= STEEP].min())) for name, (fields, costs) in lines.items()]
    yield Exhibit(
        "The number of fields",
        "Fields can be removed at little cost, until the objective rises steeply at about 4 to 8 of them.",
        [
            curves("Fields", "Objective, over the least", lines, log=True),
            Table(("case", "fields at the optimum", f"fewest within {STEEP:g} times its objective"), rows),
        ],
    )
    wedged = []
    for name, own in plans.items():
        count = sum(bool(beam.conformal and beam.conformal["wedge_angle"]) for beam in own["coplanar"].beams.beams)
        wedged.append((name, f"{count} of {COUNT}", values[name]["coplanar"], values[name]["coplanar, no wedges"]))
    yield Exhibit(
        "Wedges",
        "Almost all fields of an optimal plan have a wedge.",
        [Table(("case", "wedged fields", "objective", "with no wedges"), wedged)],
    )


def _plans(lab: Lab, name: str) -> dict[str, Plan]:
    """A plan's voxels and bounds depend on its coarse set of fields. To compare, all get those of the first."""
    job = {"method": "conformal", "case": f"phantom:{name}", "prescription": CASES[name]}
    job |= {} if lab.full else {"grid_mm": 6}  # type: ignore[dict-item]
    plans, first = {}, None
    for key, changes in (VARIANTS | {"two fields": {"search": {"count": 2}}}).items():
        search = {"count": COUNT, "voxels": 2000 if lab.full else 700} | changes.get("search", {})
        planner = Planner(Run(study_of({**job, **changes, "search": search}), lab.pool(), Progress()), first)
        plans[key], first = planner.finish(planner.reduced(planner.managed())), first or planner
    return plans

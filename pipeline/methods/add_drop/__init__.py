"""Add/Drop: the best few of many candidate beams (Aleman, Mišić and Sharpe 2013)."""

from dataclasses import replace

from bixel.datasets.store.case import Case
from bixel.pipeline.job import starter
from bixel.pipeline.job.limit_tables import PLANNING_KEYS
from bixel.pipeline.job.method import Method, later
from bixel.pipeline.job.tables import BeamsTable, angles_of
from bixel.pipeline.methods.add_drop.table import AddDropTable, with_count


def _starter(case: Case) -> starter.Starter:
    table, count = BeamsTable.model_validate(case.defaults.get("beams") or {}), 5
    if imported := sum(beam.scenario is None for beam in case.imported):
        count = min(7, max(1, imported // 2))
    elif table.combine and table.gantry:
        count = min(30 if len(table.couch_z) > 3 else 5, max(1, len(angles_of(table)) // 2))
    search = (
        f"[search]\ncount = {count}   # how many of the beams above to choose\n"
        "radius = 2   # how many steps of the candidates' grid a beam may move at once\n"
        "time_limit = 60   # seconds; --resume goes on from there"
    )
    beams = starter.beams_table(case, None if table.combine else {"gantry": list(range(0, 360, 20))})
    return replace(starter.usual(case), beams=beams, more=[search])


METHOD = Method(
    plan=later(__name__, "plan.plan_add_drop"),
    starter=_starter,
    section="add_drop/section.html",
    search=AddDropTable,
    check=with_count,
    ignores=lambda _: {"robust": PLANNING_KEYS},
    steps="Solves",
    demos={
        "tmi": (
            "Total marrow irradiation on a coarse grid: Add/Drop chooses 30 of 396 beams",
            {
                "case": "phantom:tmi:0.25",
                "solver": {"tolerance": 0.01},
                "search": {"count": 30, "time_limit": 15},
            },
        ),
    },
)

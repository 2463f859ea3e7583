"""A few wedged fields, with their angles and leaves (Engel and Tabbert 2005)."""

from dataclasses import replace

from bixel.pipeline.job import starter
from bixel.pipeline.job.limit_tables import PLANNING_KEYS
from bixel.pipeline.job.method import Method, later
from bixel.pipeline.methods.conformal.regions import regions_of
from bixel.pipeline.methods.conformal.table import ConformalTable, filled
from bixel.pipeline.study.study import Study

_SEARCH = (
    "[search]\ncount = 5   # fields\nnoncoplanar = false\n"
    "# importance = { Cord = 3, rest = 1 }   # left out: 20 for a target, and 1 for an organ and for the rest"
)
_IGNORED = {
    "solver": "name line_search steps first_fluence tolerance max_iterations stop_below placement",
    "beams": "collimator beamlet_mm cutoff_mm full_kernels",
    "delivery": "sequence levels mlc segments min_mu min_area_cm2 max_seconds",
    "robust": PLANNING_KEYS,
}


def _check(study: Study) -> Study:
    assert isinstance(study.job.search, ConformalTable)
    regions_of(study.case, study.prescription, study.job.search)
    notes = [
        "A conformal plan chooses its fields by the targets' doses in [[objective]] alone. See [search] importance."
    ]
    notes *= bool(study.asked.objective)
    if indirect := "; ".join(f"{goal.structure} {goal.requirement.text}" for goal in study.indirect):
        notes.append(f"These goals are checked, but do not steer the choice of conformal fields: {indirect}.")
    return replace(study, aims=replace(study.aims, smoothness=()), warnings=study.warnings + notes)


METHOD = Method(
    plan=later(__name__, "plan.plan_conformal"),
    starter=lambda case: replace(starter.prescribed(case), beams=starter.SEARCHED_BEAMS, more=[_SEARCH]),
    section=later(__name__, "section.conformal_fields"),
    search=ConformalTable,
    fill=filled,
    check=_check,
    ignores=lambda _: _IGNORED,
    needs_matrices=lambda _: True,
    derives=lambda _: False,
    has_leaves=lambda _: True,
    makes_directions=True,
    steps="Solves",
    demos={
        "conformal": (
            "Five conformal fields on a head and neck tumour: angles, wedges and weights in one pass",
            {
                "case": "phantom:head-neck",
                "prescription": {"PTV70": 70},
                "search": {"count": 5, "noncoplanar": True},
            },
        ),
    },
)

"""The dose of a finished plan, a clinic's or an earlier run's, on any CT. Nothing is optimised."""

from dataclasses import replace

from bixel.datasets.store.case import Case
from bixel.datasets.store.sources import cache_folder
from bixel.pipeline.job import starter
from bixel.pipeline.job.file import EXAMPLE_PLAN
from bixel.pipeline.job.limit_tables import PLANNING_KEYS
from bixel.pipeline.job.method import Method, later

_BEAMS = (
    '[beams]\n# machine = "6MV"            # left out: the built-in one of each beam\'s energy\n'
    '# calibration = { setup = "ssd", depth_mm = "max", cgy_per_mu = 1 }   # of the plan\'s linac\n'
    "# isocentre_mm = [0, 0, 0]   # moves the plan, for a CT with other coordinates"
)
_DELIVERY = '[delivery]\n# mlc = "millennium-120"   # left out: recognised by its leaves'
_EXAMPLE = (
    "# Name an RT Plan or a run folder here. This one is only an example: five fields around the targets.\n"
    f'plan = "{EXAMPLE_PLAN}"'
)
_IGNORED = {
    "solver": "name line_search steps rounds first_fluence tolerance max_iterations time_limit stop_below placement",
    "beams": "gantry couch couch_z collimator combine beamlet_mm cutoff_mm full_kernels margin_mm field_mm targets",
    "delivery": "sequence levels segments min_mu min_area_cm2 max_seconds",
    "robust": PLANNING_KEYS,
}


def _starter(case: Case) -> starter.Starter:
    if "dicom" in case.links and "delivery" in case.defaults and case.path.is_relative_to(cache_folder().resolve()):
        own = '# plan = "RP.dcm"   # an RT Plan or a run folder. Left out: the RT Plan that lies with the CT'
        return starter.Starter([own], list(case.defaults.get("prescription", ())), _BEAMS, [_DELIVERY])
    usual = starter.prescribed(case)
    doses = usual.aims[0].replace("Objectives are derived from the prescription and the goals. ", "")
    return replace(usual, aims=[_EXAMPLE, doses], beams=_BEAMS, more=[_DELIVERY])


METHOD = Method(
    plan=later(__name__, "plan.plan_as_given"),
    given=later(__name__, "given.given_plan"),
    inherits=later(__name__, "inherited.with_runs_aims"),
    starter=_starter,
    section="recalculate/section.html",
    ignores=lambda _: _IGNORED,
    takes=("plan", "machines", "bolus", "prior", "monte_carlo"),
    makes_directions=True,
    demos={
        "recalculate": (
            "The dose of a given plan: five example fields through a Millennium MLC, on a prostate",
            {"case": "phantom:prostate", "plan": EXAMPLE_PLAN},
        ),
    },
)

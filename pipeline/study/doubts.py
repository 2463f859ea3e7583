"""Warnings on a job that can be planned, but can hardly be what was meant."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bixel.datasets.store.beam import beam_label
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.goal_terms import dvh_point
from bixel.pipeline.aims.style import STEREOTACTIC, stereotactic_grid_mm
from bixel.pipeline.delivery.calculation import doses_of, maps_of
from bixel.pipeline.job.search_table import Clearance
from bixel.pipeline.study.beams import USUAL_CUTOFF_MM, Candidate
from bixel.pipeline.study.collisions import collides
from bixel.pipeline.study.directions import Directions
from bixel.solvers.function_term import FunctionTerm
from bixel.workers.tasks.beams import BeamSpec

if TYPE_CHECKING:
    from bixel.pipeline.planning.assessment import Assessment
    from bixel.pipeline.study.study import Study

HIGHEST_GY = 200.0  # above any course's dose, radiosurgery included
FRACTION_GY = (0.3, 40.0)
MIMIC_MISS = 0.02  # of the highest dose
DELIVERED_SHARE = (0.8, 1.3)  # of its prescription: a target's mean dose outside these was not planned for
HOT, TOLERATED_LOSS = 1.1, 0.03
COARSE = 1.5  # a voxel's size, over that of a beamlet or the one that a small target needs
MOST_LISTED = 6


def of_job(study: "Study") -> Iterator[str]:
    job = study.job
    if unused := [f"[{table}] {key}" for table, key in study.ignored if study.was_set(table, key)]:
        yield f'With method = "{job.method}", this job ignores {", ".join(unused)}.'
    yield from (f"The derived structure {name!r} is empty." for name, own in study.case.derived.items() if not len(own))
    yield from _of_doses(
        [
            *(job.prescription or {}).items(),
            *((table.structure, table.dose) for table in job.objective),
            *((named.structure, named.dose) for named in study.limits),
            *((goal.structure, dvh_point(goal)[0]) for goal in study.goals if goal.requirement.dose_unit == "Gy"),
        ]
    )
    yield from _of_fractions(study.prescription, job.delivery.fractions or 1)
    yield from _of_functions(study)
    yield from _of_grid(study)
    if not study.method.makes_directions:
        yield from _of_beams(study.case, study.candidates)


def _of_grid(study: "Study") -> Iterator[str]:
    case = study.case
    if study.style is STEREOTACTIC and case.grid and not case.imported and not study.asked.grid_mm:
        wanted = stereotactic_grid_mm(case, list(study.prescription))
        if max(case.grid.spacing_mm) > COARSE * wanted:
            yield f"The case's grid is coarse for so small a target. Import it again with --grid-mm {wanted:g}."


def _of_functions(study: "Study") -> Iterator[str]:
    """With a wrong gradient a solve stops early, and looks converged."""
    for term, label in zip(study.aims.terms, study.aims.term_labels, strict=True):
        if isinstance(term, FunctionTerm):
            told, found = term.slopes()
            if abs(told - found) > 0.05 * max(told, abs(found)):
                yield (
                    f"The gradient of the objective {label!r} does not fit its values: it gives a slope of {told:.4g} "
                    f"where they give {found:.4g}. The plan will not be the best one."
                )
    if study.job._functions and not study.prescription:
        yield "If an objective's function is for a target, give its table the target's `dose`, so that beams aim at it."


def _of_doses(doses: Iterable[tuple[str, float]]) -> Iterator[str]:
    """Of every dose that a job names, each with its structure."""
    if high := {f"{dose:g} for {name!r}": dose for name, dose in doses if dose >= HIGHEST_GY}:
        dose = next(iter(high.values()))
        yield (
            f"Doses are in Gy, and the job has {_listed(list(high))}. If that is {dose:g} cGy, write {dose / 100:g}."
        )


def _of_fractions(prescription: Mapping[str, float], fractions: int) -> Iterator[str]:
    total = max(prescription.values(), default=0)
    if fractions > 1 and 0 < total < HIGHEST_GY and not FRACTION_GY[0] <= total / fractions <= FRACTION_GY[1]:
        yield (
            f"{total:g} Gy in {fractions} fractions is {total / fractions:.2g} Gy a fraction. Doses are those of the "
            "whole course, not of one fraction."
        )


def _of_beams(case: Case, beams: Sequence[Candidate]) -> Iterator[str]:
    """Of the beams that a job lists."""
    angles = Counter((beam.gantry % 360, beam.couch % 360, beam.couch_z) for beam in beams)
    turned = list(dict.fromkeys((beam.gantry, beam.couch) for beam in beams if beam.couch % 360))
    if not isinstance(first := beams[0], BeamSpec):
        return
    specs = [beam for beam in beams if isinstance(beam, BeamSpec)]
    if colliding := [
        beam_label(b.gantry, b.couch, b.couch_z) for b in specs if collides(case, b.isocentre_mm, [b.gantry], b.couch)
    ]:
        yield f"The gantry may collide with the couch or the patient at {_listed(colliding)}. Check the clearance."
    directions = Directions(case, first.optics, Clearance())
    if cut := [beam_label(*pair, 0) for pair in turned if directions.enters_through_an_end(*pair)]:
        yield f"Rays enter through a cut end of the CT at {_listed(cut)}. Tissue beyond it would lower their dose."
    if twice := [beam_label(*beam) for beam, count in angles.items() if count > 1]:
        yield f"[beams] lists the same beam more than once: {_listed(twice)}."
    gantry = {beam.gantry for beam in beams}
    if len(gantry) > 2 and max(gantry) <= 2 * math.pi and any(angle % 1 for angle in gantry):
        yield "All gantry angles are under 6.3. Angles are in degrees, not radians."


def of_plan(seen: "Assessment", verdict: Mapping[str, Any]) -> Iterator[str]:
    study, dose = seen.study, seen.ideal.dose.values
    by_objectives = study.derive == "none" and not study.given
    if by_objectives and (peak := float(dose.max())) > HOT * seen.ideal.highest():
        yield (
            f"Tissue outside every structure gets up to {peak:.3g} Gy, and no objective controls it. A body "
            "structure with an `over` weight would, and a smoothness objective helps."
        )
    prescription = study.job.prescription or {}
    for name, wanted in prescription.items():
        mean = seen.judged.mean(name)
        if (
            not DELIVERED_SHARE[0] * wanted
            <= mean
            <= max(DELIVERED_SHARE[1], study.style.ceiling) * max(prescription.values())
        ):
            yield f"{name!r} is prescribed {wanted:g} Gy, and its mean dose is {mean:.3g} Gy."
    worse = [
        f"{goal.structure} {goal.requirement.name} by {miss:.1f} Gy"
        for goal, line in zip(study.mimicked, seen.judged.goals(study.mimicked), strict=True)
        if not line["met"] and (miss := abs(line["value"] - goal.requirement.bound)) > MIMIC_MISS * study.level
    ]
    if worse:
        yield f"The plan is worse than the dose to mimic, which may not be deliverable, in {'; '.join(worse)}."
    pairs = zip(study.at_centres(seen.judged.dose.values), seen.goals, strict=True)
    edges = [f"{fine['structure']} {fine['require']}" for coarse, fine in pairs if coarse["met"] > fine["met"]]
    if edges and by_objectives:
        yield (
            f"Met at the voxels' centres, but not over the whole structure: {_listed(edges)}. Objectives see only "
            "the centres. Use a finer grid_mm or a margin around the structure."
        )
    if (
        study.coarseness > COARSE
        and not verdict["met"]
        and ("beams", "beamlet_mm") not in study.ignored
        and study.limits
    ):
        yield (
            "The beamlets are much narrower than the voxels, so the solver cannot see all that they do, and the limits "
            "cost more than they need. Lower grid_mm, or raise beamlet_mm."
        )
    if broken := [limit for limit in verdict["limits"] if not limit["met"]]:
        names, worst = dict.fromkeys(limit["structure"] for limit in broken), max(b["violation"] for b in broken)
        table = study.job.robust
        caveat = f" with the chance {1 - table.violation:.3g}" if table and study.optimise == "chance" else ""
        yield f"The plan does NOT meet the limits on {', '.join(names)}{caveat}: by up to {worst:.3g} Gy."
    if not study.full_kernels and seen.plan.beams.beams[0].engine:
        yield from _of_matrices(seen)


def _of_matrices(seen: "Assessment") -> Iterator[str]:
    """With full_kernels = false, the reported dose lacks the scatter from beyond the cut-off, and knows no lung."""
    case, plan, cut, true = seen.study.case, seen.plan, seen.ideal.dose.values, seen.judged.dose.values
    if (plan.beams.beams[0].engine or {})["cutoff_mm"] < USUAL_CUTOFF_MM:
        yield "With a short cutoff_mm and full_kernels = false, the reported dose lacks much of its scatter."
        return
    if not seen.delivered:
        true = doses_of(case, [maps_of(plan.beams, plan.x)], None)[0].values
    voxels = np.concatenate([case.order[:0], *(case.structures[name] for name in seen.study.prescription)])
    if (own := cut.ravel()[voxels].sum()) > 0 and abs(excess := true.ravel()[voxels].sum() / own - 1) > TOLERATED_LOSS:
        yield (
            f"By the true dose, the targets' mean dose is {abs(excess):.1%} {'higher' if excess > 0 else 'lower'} "
            "than reported. Set full_kernels = true under [beams] to plan with it."
        )


def _listed(items: list[str]) -> str:
    return "; ".join(items[:MOST_LISTED]) + f"; and {len(items) - MOST_LISTED} more" * (len(items) > MOST_LISTED)

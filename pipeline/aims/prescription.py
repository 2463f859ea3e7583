"""Objectives from a prescription and goals alone.

Doses below are shares of a target's prescription. Weights are per Gy², so they all scale alike with the prescription.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.fall_off import row_mask
from bixel.pipeline.aims.goal_terms import hottest_gy, is_extreme, wants_more
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.aims.limits import NamedLimit, least_doses
from bixel.pipeline.aims.objectives import Aims, bind_objectives
from bixel.pipeline.aims.style import HOMOGENEOUS, Style
from bixel.pipeline.job.tables import ObjectiveTable

COLD_WEIGHT, HOT_WEIGHT = 1000.0, 500.0
RING_MM, TISSUE_WEIGHT = 10.0, 200.0
ORGAN_WEIGHT, ORGANS_WEIGHT = 0.1, 0.8  # what presses each organ's dose toward 0, and all together at most
# A few hot voxels hardly move a mean over many, so they get a steep penalty of their own.
HOTTER, HOTTER_WEIGHT = 0.03, 100_000.0  # it begins so far under the ceiling
ABOVE = 1.05  # a target's hottest spot, over a goal on a larger part of it or on its least maximum
FLOOR_PERCENT, FLOOR = 99, 0.9  # no goal may buy a cold target: so much of it keeps this share of its dose
MARKER_CC = 0.05  # a structure no larger than this, or than one voxel, is not worth steering beams around
SMOOTHNESS = 3.0
CALM = 0.012  # of the heaviest penalty


def checked_prescription(case: Case, prescription: Mapping[str, float]) -> dict[str, float]:
    """With names as the case spells them, and the highest dose first."""
    doses = {case.structure_name(name): dose for name, dose in sorted(prescription.items(), key=lambda pair: -pair[1])}
    if len(doses) < len(prescription):
        raise InputError("The prescription names one structure twice. Give it one dose.")
    for name in doses:
        if not len(case.structures[name]):
            raise InputError(f"Target {name!r} is empty. Take it out of the prescription.")
    return doses


def ceiling_of(
    case: Case,
    doses: dict[str, float],
    goals: Sequence[Goal],
    limits: Sequence[NamedLimit],
    style: Style,
    *,
    prior: bool,
) -> float:
    """In Gy. A job allows more by a goal or a limit on the maximum of a target or of what holds one, or by a minimum
    that is a limit. An organ's tolerance says nothing of how hot a target may be, nor does a bound on the sum with
    `prior` courses."""
    if prior:
        goals, limits = [goal for goal in goals if not goal.prior], []
    in_target = np.any([np.zeros(len(case.order), dtype=bool), *(row_mask(case, name) for name in doses)], axis=0)
    maxima = [(n.structure, n.facts["dose"]) for n in limits if n.kind == "max"]
    for goal in (*goals, *(named.goal for named in limits if named.goal)):
        is_spot = not wants_more(goal) and (is_extreme(goal) or goal.requirement.is_index)
        if (gy := hottest_gy(goal)) and (is_spot or goal.structure in doses):
            maxima.append((goal.structure, gy * (1 if is_spot else ABOVE)))
    allowed = [gy for name, gy in maxima if name in doses or not is_organ(row_mask(case, name), in_target)]
    least = HOMOGENEOUS.ceiling * max(least_doses(limits).values(), default=0.0)
    return max([style.ceiling * max(doses.values(), default=0.0), least, *allowed])


def derived_tables(case: Case, doses: dict[str, float], ceiling_gy: float, style: Style) -> list[ObjectiveTable]:
    """The objectives on dose, as a user could write them."""
    masks, highest = {name: row_mask(case, name) for name in doses}, max(doses.values())
    in_target, tables = np.zeros(len(case.order), dtype=bool), []
    for place, (name, dose) in enumerate(doses.items()):
        if (masks[name] & ~in_target).any():
            own: dict[str, Any] = {"structure": name, "exclude": list(doses)[:place]}
            kind: Any = "penalty" if dose == highest else "lower-target"
            tables.append(ObjectiveTable(**own, dose=dose, under=COLD_WEIGHT))
            if style.hot:
                tables.append(ObjectiveTable(**own, type=kind, dose=round(style.hot * dose, 9), over=HOT_WEIGHT))
        in_target |= masks[name]
    curve: dict[str, Any] = {"type": "fall-off", "distances_mm": style.fall_off[0], "percents": style.fall_off[1]}
    tables += [
        ObjectiveTable(**curve, over=style.ring_weight, within_mm=RING_MM),
        ObjectiveTable(**curve, over=TISSUE_WEIGHT, beyond_mm=RING_MM),
        ObjectiveTable(type="ceiling", dose=round(ceiling_gy - HOTTER * highest, 9), over=HOTTER_WEIGHT),
    ]
    return tables + sparing_tables(case, doses)


def sparing_tables(case: Case, doses: dict[str, float]) -> list[ObjectiveTable]:
    """What presses each organ's dose down, where that costs next to nothing."""
    masks, tables = {name: row_mask(case, name) for name in case.structures}, []
    in_target = np.asarray(np.any([masks[name] for name in doses], axis=0))
    organs = [name for name, mask in masks.items() if is_organ(mask, in_target) and name not in case.targets]
    organs = [name for name in organs if masks[name].sum() > max(1, MARKER_CC / (case.voxel_cc or math.inf))]
    weight = min(ORGAN_WEIGHT, ORGANS_WEIGHT / max(1, len(organs)))
    for name in organs:
        label, shared = f"{name}: as low as it goes", [own for own in doses if (masks[own] & masks[name]).any()]
        tables.append(ObjectiveTable(name=label, structure=name, dose=0, over=weight, exclude=shared))
    return tables


def derive_aims(case: Case, doses: dict[str, float], ceiling_gy: float, style: Style, *, smooth: bool) -> Aims:
    aims = bind_objectives(case, derived_tables(case, doses, ceiling_gy, style), doses)
    return replace(aims, smoothness=(SMOOTHNESS,) * smooth, doses=doses, tables=())


def with_calm(aims: Aims, coarseness: float, level: float) -> Aims:
    """Beamlets that are narrower than voxels could ring between the centres, unseen. A smoothness stands for what the
    objective would say of that. `coarseness` is how many beamlets lie across a voxel."""
    sides = [(p.under, p.under_power) for p in (term.penalty for term in aims.terms) if p.under]
    heaviest = max((weight * level ** (power - 2) for weight, power in sides), default=0.0)
    return replace(aims, calm=CALM * heaviest * (coarseness**4 - 1))


def is_organ(mask: NDArray[np.bool_], in_target: NDArray[np.bool_]) -> bool:
    """Not the body or a margin, which hold most of the targets, and not a part of a target."""
    shared = int((mask & in_target).sum())
    return bool(shared < 0.5 * min(mask.sum(), in_target.sum()))

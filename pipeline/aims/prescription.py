"""Objectives from a prescription and goals alone.

Doses below are shares of a target's prescription. Weights are per Gy², so they all scale alike with the prescription.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.case import Case
from bixel.datasets.errors import InputError
from bixel.pipeline.aims.fall_off import row_mask
from bixel.pipeline.aims.goal_terms import goal_term
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.aims.objectives import Aims, bind_objectives
from bixel.pipeline.job.tables import ObjectiveTable

COLD_WEIGHT, HOT_WEIGHT, HOT = 1000.0, 500.0, 1.03
RING_MM, RING_WEIGHT, TISSUE_WEIGHT = 10.0, 100.0, 200.0
ORGAN_WEIGHT, ORGANS_WEIGHT = 0.1, 0.8  # what presses each organ's dose toward 0, and all together at most
# A few hot voxels hardly move a mean over many, so goals would be bought with hot spots but for a steep ceiling.
CEILING, CEILING_WEIGHT = 1.07, 100_000.0
MARKER_CC = 0.05  # a structure no larger than this, or than one voxel, is not worth steering beams around
SMOOTHNESS = 3.0


def checked_prescription(case: Case, prescription: Mapping[str, float]) -> dict[str, float]:
    """With names as the case spells them, and the highest dose first."""
    doses = {case.structure_name(name): dose for name, dose in sorted(prescription.items(), key=lambda pair: -pair[1])}
    if len(doses) < len(prescription):
        raise InputError("The prescription names one structure twice. Give it one dose.")
    for name in doses:
        if not len(case.structures[name]):
            raise InputError(f"Target {name!r} is empty. Take it out of the prescription.")
    return doses


def derived_tables(case: Case, doses: dict[str, float]) -> list[ObjectiveTable]:
    """The objectives on dose, as a user could write them."""
    masks, highest = {name: row_mask(case, name) for name in case.structures}, max(doses.values())
    in_target, tables = np.zeros(len(case.order), dtype=bool), []
    for place, (name, dose) in enumerate(doses.items()):
        if (masks[name] & ~in_target).any():
            own: dict[str, Any] = {"structure": name, "exclude": list(doses)[:place]}
            kind: Any = "penalty" if dose == highest else "lower-target"
            tables.append(ObjectiveTable(**own, dose=dose, under=COLD_WEIGHT))
            tables.append(ObjectiveTable(**own, type=kind, dose=round(HOT * dose, 9), over=HOT_WEIGHT))
        in_target |= masks[name]
    tables += [
        ObjectiveTable(type="fall-off", over=RING_WEIGHT, within_mm=RING_MM),
        ObjectiveTable(type="fall-off", over=TISSUE_WEIGHT, beyond_mm=RING_MM),
        ObjectiveTable(type="ceiling", dose=round(CEILING * highest, 9), over=CEILING_WEIGHT),
    ]
    organs = [name for name, mask in masks.items() if is_organ(mask, in_target) and name not in case.targets]
    organs = [name for name in organs if masks[name].sum() > max(1, MARKER_CC / (case.voxel_cc or math.inf))]
    weight = min(ORGAN_WEIGHT, ORGANS_WEIGHT / max(1, len(organs)))
    for name in organs:
        label, shared = f"{name}: as low as it goes", [own for own in doses if (masks[own] & masks[name]).any()]
        tables.append(ObjectiveTable(name=label, structure=name, dose=0, over=weight, exclude=shared))
    return tables


def derive_aims(case: Case, doses: dict[str, float], *, smooth: bool) -> Aims:
    aims = bind_objectives(case, derived_tables(case, doses), doses)
    return replace(aims, smoothness=(SMOOTHNESS,) * smooth, doses=doses, tables=())


def with_goals(case: Case, aims: Aims, goals: Sequence[Goal], *, finely: bool) -> Aims:
    """With a term for each goal, whose weight the solve then tunes."""
    terms = (*aims.terms, *(goal_term(case, goal, finely=finely) for goal in goals))
    labels = (*aims.term_labels, *(f"{goal.structure}: {goal.requirement.text}" for goal in goals))
    return replace(aims, terms=terms, term_labels=labels, goal_terms=tuple(range(len(aims.terms), len(terms))))


def is_organ(mask: NDArray[np.bool_], in_target: NDArray[np.bool_]) -> bool:
    """Not the body or a margin, which hold most of the targets, and not a part of a target."""
    shared = int((mask & in_target).sum())
    return bool(shared < 0.5 * min(mask.sum(), in_target.sum()))

"""Objectives from a prescription and goals alone.

Doses below are shares of a target's prescription. Weights are per Gy², so they all scale alike with the prescription.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.case import Case
from bixel.datasets.distance import distance_from
from bixel.datasets.errors import InputError
from bixel.datasets.grid import Floats
from bixel.pipeline.aims.goal_terms import goal_term
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.aims.objectives import Aims
from bixel.solvers.terms import Penalty, Term, VoxelTerm

COLD_WEIGHT, HOT_WEIGHT, HOT = 1000.0, 500.0, 1.03
# What tissue may get at a distance from a target, in mm. The first steps are the ring.
FALL_OFF_MM, FALL_OFF = (0.0, 4.0, 10.0, 20.0, 35.0), (1.03, 0.98, 0.82, 0.65, 0.55)
RING_MM, RING_WEIGHT, TISSUE_WEIGHT = 10.0, 100.0, 200.0
LEVELS = 20  # tissue is grouped into steps of this fraction of the highest prescription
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


def derive_aims(case: Case, doses: dict[str, float], goals: Sequence[Goal], *, smooth: bool, finely: bool) -> Aims:
    terms: list[tuple[str, Term]] = []

    def add(label: str, rows: NDArray[np.bool_], penalty: Penalty, among: int = 0) -> None:
        if rows.any():
            terms.append((label, VoxelTerm(np.flatnonzero(rows), penalty, among or int(rows.sum()))))

    highest = max(doses.values())
    masks = {name: row_mask(case, name) for name in case.structures}
    distances = {name: _distance(case, name, masks[name]) for name in doses}
    allowed = np.max([dose * np.interp(distances[name], FALL_OFF_MM, FALL_OFF) for name, dose in doses.items()], axis=0)
    in_target = np.zeros(len(case.order), dtype=bool)
    for name, dose in doses.items():
        own = masks[name] & ~in_target
        add(f"{name}: dose ≥ {dose:g} Gy", own, Penalty(dose, under=COLD_WEIGHT))
        # Beside a higher target the dose has to come down first.
        beside = own & (allowed > HOT * dose * 1.001)
        add(f"{name}: dose ≤ {HOT * dose:.3g} Gy", own & ~beside, Penalty(HOT * dose, over=HOT_WEIGHT), int(own.sum()))
        add(
            f"{name}, beside a higher target: dose ≤ {highest:g} Gy",
            beside,
            Penalty(highest, over=HOT_WEIGHT),
            int(own.sum()),
        )
        in_target |= own
    ring = ~in_target & (np.min(list(distances.values()), axis=0) <= RING_MM)
    levels = np.ceil(allowed / highest * LEVELS - 1e-6) * highest / LEVELS
    for label, region, weight in (("Ring", ring, RING_WEIGHT), ("Normal tissue", ~in_target & ~ring, TISSUE_WEIGHT)):
        # A larger body does not make a hot spot matter less.
        among = min(int(region.sum()), 10 * int(in_target.sum()))
        for level in np.unique(levels[region]).tolist():
            add(label, region & (levels == level), Penalty(level, over=weight), among)
    ceiling = Penalty(CEILING * highest, over=CEILING_WEIGHT)
    add(f"Everywhere: dose ≤ {ceiling.dose:.3g} Gy", np.ones_like(in_target), ceiling, int(in_target.sum()))
    organs = [name for name, mask in masks.items() if is_organ(mask, in_target) and name not in case.targets]
    organs = [name for name in organs if masks[name].sum() > max(1, MARKER_CC / (case.voxel_cc or math.inf))]
    for name in organs:
        weight = min(ORGAN_WEIGHT, ORGANS_WEIGHT / len(organs))
        add(f"{name}: as low as it goes", masks[name] & ~in_target, Penalty(0.0, over=weight))
    first_goal = len(terms)
    terms += [(f"{goal.structure}: {goal.requirement.text}", goal_term(case, goal, finely=finely)) for goal in goals]
    labels, bound = zip(*terms, strict=True)
    return Aims(bound, labels, (SMOOTHNESS,) * smooth, doses, goal_terms=tuple(range(first_goal, len(terms))))


def row_mask(case: Case, name: str) -> NDArray[np.bool_]:
    mask = np.zeros(len(case.order), dtype=bool)
    mask[case.rows(case.structures[name])] = True
    return mask


def _distance(case: Case, name: str, mask: NDArray[np.bool_]) -> Floats:
    """Each row's distance from a target. With no grid, all other rows count as lying in the ring."""
    if case.grid is None:
        return np.where(mask, 0, FALL_OFF_MM[1])
    return distance_from(case.structures[name], case.grid, FALL_OFF_MM[-1])[case.order].astype(np.float64)


def is_organ(mask: NDArray[np.bool_], in_target: NDArray[np.bool_]) -> bool:
    """Not the body or a margin, which hold most of the targets, and not a part of a target."""
    shared = int((mask & in_target).sum())
    return bool(shared < 0.5 * min(mask.sum(), in_target.sum()))

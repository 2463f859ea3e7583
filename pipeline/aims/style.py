"""The two kinds of plan that a prescription can mean, and how Bixel tells which one a job is after."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bixel.datasets.anatomy.grid import Indices
from bixel.datasets.anatomy.lesions import diameter_mm, lesions_in
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.goal_terms import hottest_gy, wants_more
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.job.tables import COVERAGE, FALL_OFF_MM, FALL_OFF_PERCENT, FULL_COVERAGE


@dataclass(frozen=True)
class Style:
    """Doses are shares of a target's prescription."""

    name: str
    coverage: str  # the goal of a target that has none for its coverage
    ceiling: float  # no goal may buy a hotter 0.1 cc
    hot: float | None  # the dose above which a target is penalised
    fall_off: tuple[tuple[float, ...], tuple[float, ...]]  # distances in mm, and what tissue may get there in %
    ring_weight: float


HOMOGENEOUS = Style("homogeneous", COVERAGE, 1.1, 1.03, (FALL_OFF_MM, FALL_OFF_PERCENT), 100.0)
# No plan can fall off this steeply, so the curve presses on every one.
STEREOTACTIC = Style(
    "stereotactic", FULL_COVERAGE, 1.5, None, ((0.0, 2.0, 5.0, 10.0, 20.0), (90.0, 50.0, 35.0, 30.0, 20.0)), 100.0
)
STYLES = {style.name: style for style in (HOMOGENEOUS, STEREOTACTIC)}

LARGEST_CC = 150.0  # of a lesion that is treated stereotactically
ABLATIVE_GY = 6.0  # a fraction
FREE = 1.2  # a target's maximum that is allowed so much is meant to be hot
ISODOSE_SPREAD = 3.0  # in %: a prescription to the 80% isodose may end on the 83% one
ACROSS, FINEST_MM, COARSEST_MM, MOST_ROWS = 4, 1.25, 2.0, 2.5e6  # of a stereotactic grid: voxels across a lesion


def lesions_of(case: Case, targets: Sequence[str]) -> list[Indices]:
    assert case.grid
    return lesions_in(np.concatenate([case.order[:0], *(case.structures[name] for name in targets)]), case.grid)


def told_style(
    case: Case, doses: Mapping[str, float], goals: Sequence[Goal], fractions: int | None
) -> tuple[Style, str]:
    """With the reason for a stereotactic one. `fractions` is None where the job does not say."""
    if not (case.grid and doses) or len(lesions_of(case, list(doses))[0]) * case.grid.voxel_cc > LARGEST_CC:
        return HOMOGENEOUS, ""
    on_targets = [goal for goal in goals if goal.structure in doses]
    maxima = [gy / doses[g.structure] for g in on_targets if (gy := hottest_gy(g)) and not wants_more(g)]
    if maxima:
        return (STEREOTACTIC, "its goals allow a hot spot in the target") if max(maxima) >= FREE else (HOMOGENEOUS, "")
    if any(goal.requirement.metric == "HI" for goal in on_targets):
        return HOMOGENEOUS, ""
    if any(goal.requirement.is_of_gradient for goal in goals):
        return STEREOTACTIC, "it has a goal on the dose's fall-off"
    if fractions and (gy := max(doses.values()) / fractions) >= ABLATIVE_GY:
        return STEREOTACTIC, f"its targets are small, and get {gy:.3g} Gy a fraction"
    return HOMOGENEOUS, ""


def smallest_mm(case: Case, targets: Sequence[str]) -> float:
    """The diameter of the smallest lesion."""
    assert case.grid
    parts = len(lesions_of(case, targets)[-1]) * case.grid.voxel_cc
    return diameter_mm(min(parts, *map(case.volume_cc, targets)))


def stereotactic_grid_mm(case: Case, targets: Sequence[str]) -> float:
    """Fine enough for the smallest lesion, as far as the patient's size allows. It is in steps of 0.25 mm."""
    assert case.grid
    afforded = np.cbrt(1000 * len(case.order) * case.grid.voxel_cc / MOST_ROWS)
    wanted = np.clip(np.floor(4 * smallest_mm(case, targets) / ACROSS) / 4, FINEST_MM, COARSEST_MM)
    return float(max(wanted, np.ceil(4 * afforded) / 4))

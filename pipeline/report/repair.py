"""The section on limits that conflict: by how much each is relaxed, and where."""

from collections.abc import Sequence

import numpy as np

from bixel.pipeline.report.markup import render
from bixel.pipeline.report.palettes import Wash
from bixel.pipeline.report.slices.planes import VIEWS, Anatomy, Plane, plane_of
from bixel.pipeline.report.styles import Shown

SLICES = 4


def repair(runs: Sequence[Shown]) -> str:
    found = [(run, facts, _slices(run)) for run in runs if (facts := run.result.summary.get("repair"))]
    return render("repair.html", runs, repairs=found) if found else ""


def _slices(run: Shown) -> list[Plane]:
    """The axial slices with the most relaxation, close about the limited structures."""
    result, grid = run.result, run.result.case.grid
    if grid is None or result.relaxation is None or not result.relaxation.any():
        return []
    totals, wash = np.abs(result.relaxation).sum(axis=(1, 2)), Wash.signed(1, (0.01, 0.1), 255)
    # The root keeps a slightly relaxed voxel visible.
    roots = np.sign(result.relaxation) * np.sqrt(np.abs(result.relaxation) / np.abs(result.relaxation).max())
    anatomy = Anatomy.of(result, run.veil, {limit["structure"] for limit in result.summary["limits"]})
    if run.veil:
        z = grid.axis_mm(0)
        totals[z != z.clip(*run.veil.slices_mm)] = 0
    steps = sorted(step for step in np.argsort(-totals)[:SLICES].tolist() if totals[step])
    washed = anatomy.shown(roots)
    return [plane_of(anatomy, VIEWS[0], step, washed, wash) for step in steps]

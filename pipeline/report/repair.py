"""The section on limits that conflict: by how much each is relaxed, and where."""

from collections.abc import Sequence

import numpy as np

from bixel.pipeline.report.markup import palette, render
from bixel.pipeline.report.planes import VIEWS, Plane, plane_of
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
    totals, wash = np.abs(result.relaxation).sum(axis=(1, 2)), palette("bwr")
    wash[:, 3] = np.interp(np.abs(np.linspace(-1, 1, 256)), (0.01, 0.1), (0, 255))
    # The root keeps a slightly relaxed voxel visible.
    shares = 0.5 + 0.5 * np.sign(result.relaxation) * np.sqrt(
        np.abs(result.relaxation) / np.abs(result.relaxation).max()
    )
    names = {limit["structure"] for limit in result.summary["limits"]}
    steps = sorted(step for step in np.argsort(-totals)[:SLICES].tolist() if totals[step])
    return [plane_of(result, grid, VIEWS[0], step, shares, wash, names) for step in steps]

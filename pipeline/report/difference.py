"""How far each run's dose is from the reference: gamma pass rates, and the difference in three planes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bixel.datasets.grid import Floats, Grid
from bixel.pipeline.report.markup import colour_bar, palette, render
from bixel.pipeline.report.planes import VIEWS, centre_of, plane_of
from bixel.pipeline.report.styles import BODY_COLOUR, Shown

CRITERIA = ((3, 3), (3, 2), (2, 2))  # % and mm
SPAN_PERCENT = 10  # of the reference's maximum, to either side


def difference(runs: Sequence[Shown]) -> str:
    *ours, reference = runs
    if not reference.is_reference or not (grid := reference.result.case.grid):
        return ""
    wash = palette("RdBu_r")
    wash[:, 3] = np.interp(np.abs(np.linspace(-1, 1, 256)), (0.05, 0.3), (0, 230))
    wash[0] = 0  # beyond the grid
    theirs = reference.result.dose
    found = [_compared(run, theirs, grid, wash) for run in ours if run.result.case.grid == grid]
    if not (rows := [row for row in found if row]):
        return ""
    cut = [name for name in runs[0].colours if any(name in plane.contours for row in rows for plane in row["planes"])]
    keys = {"criteria": CRITERIA, "span": SPAN_PERCENT, "bar": colour_bar(wash[1:]), "body_colour": BODY_COLOUR}
    return render("difference.html", ours, rows=rows, cut=cut, **keys)


def _compared(run: Shown, reference: Floats, grid: Grid, wash: Any) -> dict[str, Any] | None:
    from bixel.pipeline.evaluation.gamma import THRESHOLD_PERCENT, pass_rate  # Numba is slow to import

    result = run.result
    dose = result.evaluation.dose.values.reshape(grid.shape)
    calculated = result.case.calculated | (dose > 0)
    if not (highest := float(reference[calculated].max(initial=0))) > 0:
        return None
    percent = 100 * np.where(calculated & (reference > 0), dose - reference, 0) / highest
    judged = percent[calculated & (reference >= THRESHOLD_PERCENT / 100 * highest)]
    shares, centre = (0.5 + percent / (2 * SPAN_PERCENT)).clip(1 / 255, 1), centre_of(result, grid)
    return {
        "run": run,
        "rates": [
            100 * pass_rate(reference, np.where(calculated, dose, np.nan), grid.spacing_mm, *c) for c in CRITERIA
        ],
        "mean": float(judged.mean()),
        "mean_absolute": float(np.abs(judged).mean()),
        "voxels": len(judged),
        "highest": highest,
        "planes": [plane_of(result, grid, view, centre[view.normal], shares, wash) for view in VIEWS],
    }

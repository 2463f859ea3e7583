"""How far each run's dose is from the reference dose, or else from the first run's."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.doses import same_anatomy
from bixel.pipeline.report.markup import colour_bar, render
from bixel.pipeline.report.palettes import Wash
from bixel.pipeline.report.slices.viewer import drawn_runs, row_of
from bixel.pipeline.report.styles import Shown

SPAN_PERCENT = 10  # of the reference's maximum, to either side
THRESHOLD_PERCENT = 10  # of the highest dose: voxels with less take no part in two plans' figures
MAP_BYTES = 1.6e6  # for all maps together


def difference(runs: Sequence[Shown]) -> str:
    base = runs[-1] if runs[-1].is_reference else runs[0]
    if len(runs) < 2 or not base.result.case.grid:
        return ""
    from bixel.pipeline.evaluation import gamma  # Numba is slow to import

    others, drawn = [run for run in runs if run is not base], drawn_runs(runs)
    unlike = [run for run in others if not same_anatomy(run.result.case, base.result.case)]
    table, maps = [], []
    for run in (run for run in others if not any(run is own for own in unlike)):
        if found := (_from_reference if base.is_reference else _from_plan)(run, _dose(base)):
            table.append({"run": run, **found[1]})
            maps += [(run, found[0])] * any(run is own for own in drawn)
    unit, span = "%", float(SPAN_PERCENT)
    if not base.is_reference:
        unit, span = "Gy", _round_up(max((own["usual"] for own in table[: len(maps)]), default=0.0))
    wash = Wash.signed(span, (0.05, 0.3), 230)
    rows = [row_of(run, values, unit, wash, MAP_BYTES / len(maps)) for run, values in maps]
    keys = {"criteria": gamma.CRITERIA, "span": span, "unit": unit, "bar": colour_bar(wash.colours), "unlike": unlike}
    keys["clipped"] = [any((sign * values).max() > span for _, values in maps) for sign in (-1, 1)]
    return render("difference.html", others, base=base, table=table, rows=rows, **keys) if table or unlike else ""


def _dose(run: Shown) -> Floats:
    return run.result.evaluation.dose.values.reshape(run.result.case.shape)


def _round_up(gy: float) -> float:
    power = 10.0 ** math.floor(math.log10(gy)) if gy > 1e-6 else 1.0
    return next(factor * power for factor in (1, 2, 3, 4, 6, 8, 10, 20) if factor * power >= gy)


def _figures(judged: Floats) -> dict[str, Any]:
    return {"mean": float(judged.mean()), "mean_absolute": float(np.abs(judged).mean()), "voxels": len(judged)}


def _from_plan(run: Shown, first: Floats) -> tuple[Floats, dict[str, Any]]:
    """In Gy. Gamma is left out: it tells whether two doses of one plan agree."""
    gy, higher = _dose(run) - first, np.maximum(_dose(run), first)
    judged = gy[higher >= THRESHOLD_PERCENT / 100 * higher.max()]
    usual = float(np.percentile(np.abs(judged), 95)) or float(np.abs(judged).max())
    return gy, _figures(judged) | {"lowest": float(gy.min()), "highest": float(gy.max()), "usual": usual}


def _from_reference(run: Shown, reference: Floats) -> tuple[Floats, dict[str, Any]] | None:
    """In % of the reference's maximum."""
    from bixel.pipeline.evaluation import gamma

    case, dose = run.result.case, _dose(run)
    calculated = case.calculated | (dose > 0)
    if not (highest := float(reference[calculated].max(initial=0))) > 0:
        return None
    percent = 100 * np.where(calculated & (reference > 0), dose - reference, 0) / highest
    judged = percent[calculated & (reference >= gamma.THRESHOLD_PERCENT / 100 * highest)]
    return percent, _figures(judged) | {"rates": gamma.percent_passing(case, reference, dose), "maximum": highest}

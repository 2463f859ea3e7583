"""The section on a conformal plan: its fields, each one's beam's-eye view, and what fewer fields cost."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from contourpy import contour_generator

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.field import Field
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.machines import is_built_in
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE
from bixel.pipeline.report.charts import ACCENT, Axis, Chart
from bixel.pipeline.report.markup import render
from bixel.pipeline.report.styles import BODY_COLOUR, Shown

BORDER_MM = 20.0
MOST_POINTS = 60_000  # of a structure; a larger one is not drawn


def conformal_fields(runs: Sequence[Shown]) -> str:
    plans = [(run, _listed(run), _reduction_chart(run)) for run in runs if "conformal" in run.result.summary]
    return render("conformal/section.html", runs, plans=plans) if plans else ""


def _listed(run: Shown) -> list[dict[str, Any]]:
    fields = [Field.of(beam.conformal) for beam in run.result.beams if beam.conformal]
    half = BORDER_MM + max(np.abs(field.jaws_mm).max() for field in fields)
    return [
        {
            "field": field,
            "energy": field.machine if is_built_in(field.machine) else Path(field.machine).stem,
            "weight": float(weight[0]),
            "units": MU_PER_FLUENCE * float(weight[0]),
            "half": round(half),
            "opening": _opening(field),
            "outlines": _outlines(run, field, half),
        }
        for field, weight in zip(fields, run.result.fluence, strict=True)
    ]


def _path(points: Floats) -> str:
    return "M" + "L".join(f"{x:.1f},{-y:.1f}" for x, y in points) + "Z"


def _opening(field: Field) -> str:
    edges, left, right = field.strips()
    y = np.stack([edges[:-1], edges[1:]], axis=1)[np.diff(edges) > 0].ravel()
    sides = [np.stack([np.repeat(side[np.diff(edges) > 0], 2), y], axis=1) for side in (left, right)]
    return _path(np.concatenate([sides[0], sides[1][::-1]]))


def _outlines(run: Shown, field: Field, half: float) -> list[tuple[str, str]]:
    """The colour and the outline of each structure's shadow in the isocentre plane."""
    from scipy import ndimage

    case, outlines = run.result.case, []
    assert case.grid is not None
    axes, pixel = beam_axes(field.gantry, field.couch, case.position, field.collimator), max(case.grid.spacing_mm)
    edges = np.arange(-half - 2 * pixel, half + 3 * pixel, pixel)
    centres = (edges[:-1] + edges[1:]) / 2
    for name, colour in reversed(list(run.colours.items())):
        if colour != BODY_COLOUR and 0 < len(case.structures.get(name, ())) <= MOST_POINTS:
            u, v, t = axes @ (case.grid.points_mm(case.structures[name]) - field.isocentre_mm).T
            zoom = field.sad_mm / np.maximum(field.sad_mm + t, 1)
            shadow = np.pad(np.histogram2d(v * zoom, u * zoom, [edges[1:-1]] * 2)[0] > 0, 1)
            lines: Any = contour_generator(centres, centres, ndimage.gaussian_filter(1.0 * shadow, 0.7)).lines(0.5)
            outlines.append((colour, "".join(map(_path, lines))))
    return outlines


def _reduction_chart(run: Shown) -> str | None:
    curve = np.array(run.result.summary["conformal"]["reduction"]).reshape(-1, 2)
    if len(curve) < 2 or not curve[0, 1] > 0:
        return None
    fields, costs = curve[:, 0], curve[:, 1] / curve[0, 1]
    axes = Axis.about("Fields", fields, most_ticks=9, whole=True), Axis.about("z / z*", costs, 0.06)
    chart = Chart("The objective over its optimum, against the number of fields", *axes, 2.6)
    chart.line(fields, costs, ACCENT)
    chart.dots(fields, costs, ACCENT)
    return chart.html()

"""The page on a fit: measured and fitted curves, and the worst errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bixel.datasets.linac.machine import Machine
from bixel.pipeline.commissioning.comparison import DISTANCE_MM, PERCENT, Agreement, Compared, ComparedOutputs
from bixel.pipeline.commissioning.scans import field_name
from bixel.pipeline.report.charts import ACCENT, Axis, Chart
from bixel.pipeline.report.markup import render

_COLOURS = ("#0f4c81", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b21a8", "#475569")
_DOTS = 90  # of a curve, at most; more would hide the line


@dataclass(frozen=True)
class _Figure:
    title: str
    charts: list[str]
    legend: list[tuple[str, str]]  # colour and text


def render_page(
    machine: Machine,
    calibration: str,
    curves: Sequence[Compared],
    factors: Sequence[ComparedOutputs],
    agreement: Sequence[Agreement],
    notes: Sequence[str],
) -> str:
    groups: dict[str, list[Compared]] = {}
    for curve in sorted(curves, key=lambda c: (not c.scan.is_depth_dose, c.scan.field_mm, c.scan.depth_mm)):
        scan = curve.scan
        what = "Depth doses" if scan.is_depth_dose else f"{field_name(scan.field_mm)}, {scan.kind}"
        groups.setdefault(f"{what}, SSD {scan.ssd_mm:g} mm", []).append(curve)
    figures = [
        _curves(title, own[start : start + len(_COLOURS)])
        for title, own in groups.items()
        for start in range(0, len(own), len(_COLOURS))
    ]
    first = sum(figure.title.startswith("Depth") for figure in figures)
    figures[first:first] = map(_outputs, factors)
    if machine.off_axis is not None:
        radii, percent = machine.off_axis[0], 100 * machine.off_axis[1]
        axes = Axis.about("Distance from the axis at the isocentre (mm)", radii), Axis.about("Fluence (%)", percent)
        chart = Chart("Fitted fluence off the axis", *axes, 2.1)
        chart.line(radii, percent, ACCENT)
        figures.append(_Figure(chart.description, [chart.html()], []))
    return render(
        "commissioning.html",
        [],
        machine=machine,
        calibration=calibration,
        agreement=agreement,
        passed=np.average([own.passed_percent for own in agreement]),
        notes=notes,
        figures=figures,
        percent=PERCENT,
        distance=DISTANCE_MM,
    )


def _charts(title: str, x: Axis, y: Axis) -> tuple[Chart, Chart]:
    """One for the curves, and one below it for their errors."""
    errors = Chart("Fitted less measured", x, Axis("Error (%)", -2.5 * PERCENT, 2.5 * PERCENT, most_ticks=5), 5.5)
    errors.band([x.low, x.high], [-PERCENT] * 2, [PERCENT] * 2, "#86efac")
    return Chart(title, replace(x, label=""), y, 2.1), errors


def _curves(title: str, curves: Sequence[Compared]) -> _Figure:
    deep = curves[0].scan.is_depth_dose
    # Profiles are set apart as their doses are, by about 5% for each cm of depth.
    scales = [1 if deep else np.exp(-0.004 * (curve.scan.depth_mm - curves[0].scan.depth_mm)) for curve in curves]
    highest = max(scale * max(c.fitted.max(), c.measured.max()) for scale, c in zip(scales, curves, strict=True))
    places = np.concatenate([own for curve in curves for own in (curve.places_mm, curve.scan.places_mm)])
    x = Axis.about("Depth (mm)" if deep else "Distance from the axis (mm)", places)
    (chart, errors), legend = _charts(title, x, Axis("Dose (%)", 0, 1.05 * highest)), []
    for colour, scale, curve in zip(_COLOURS, scales, curves, strict=False):
        scan, step = curve.scan, -(-len(curve.measured) // _DOTS)
        chart.line(curve.places_mm, scale * curve.fitted, colour, 1.3)
        chart.rings(scan.places_mm[::step], scale * curve.measured[::step], colour, 3.6, 0.7)
        errors.line(scan.places_mm, curve.differences, colour, 1)
        text = field_name(scan.field_mm) if deep else f"{scan.depth_mm:g} mm deep"
        legend.append((colour, text if scale == 1 else f"{text} (× {scale:.2f})"))
    return _Figure(title, [chart.html(), errors.html()], legend)


def _outputs(table: ComparedOutputs) -> _Figure:
    x, y = np.array(table.outputs.fields_mm).T
    sides, square = 2 * x * y / (x + y), x == y
    title, legend = f"Output factors, {table.outputs.depth_mm:g} mm deep", []
    factors = Axis.about("Output factor", [table.fitted, table.measured])
    chart, errors = _charts(title, Axis.about("Side of the equivalent square (mm)", sides), factors)
    for colour, name, own in zip(_COLOURS, ("squares", "rectangles"), (square, ~square), strict=False):
        if own.any():
            order = np.flatnonzero(own)[np.argsort(sides[own])]
            (chart.line if own is square else chart.dots)(sides[order], table.fitted[order], colour, 2)
            chart.rings(sides[own], table.measured[own], colour)
            errors.dots(sides[own], table.errors[own], colour, 4)
            legend.append((colour, name))
    return _Figure(title, [chart.html(), errors.html()], legend)

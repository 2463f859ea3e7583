"""The page on a fit: measured and fitted curves, and the worst errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from bixel.datasets.machine import Machine
from bixel.pipeline.commissioning.comparison import DISTANCE_MM, PERCENT, Agreement, Compared, ComparedOutputs
from bixel.pipeline.commissioning.scans import field_name
from bixel.pipeline.report.charts import ACCENT, chart_uri, new_chart
from bixel.pipeline.report.markup import render

_COLOURS = ("#0f4c81", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b21a8", "#475569")
_DOTS = 90  # of a curve, at most; more would hide the line


@dataclass(frozen=True)
class _Figure:
    title: str
    images: list[str]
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
        axes = new_chart("Distance from the axis at the isocentre (mm)", "Fluence (%)", 3.2)
        axes.plot(machine.off_axis[0], 100 * machine.off_axis[1], color=ACCENT, linewidth=1.6)
        figures.append(_Figure("Fitted fluence off the axis", [chart_uri(axes)], []))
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


def _errors(x_label: str) -> Axes:
    axes = new_chart(x_label, "Error (%)", 1.5)
    axes.axhspan(-PERCENT, PERCENT, color="#dcfce7", zorder=0)
    axes.set(ylim=(-2.5 * PERCENT, 2.5 * PERCENT), yticks=PERCENT * np.arange(-2, 3))
    return axes


def _curves(title: str, curves: Sequence[Compared]) -> _Figure:
    deep = curves[0].scan.is_depth_dose
    x_label = "Depth (mm)" if deep else "Distance from the axis (mm)"
    axes, errors, legend = new_chart("", "Dose (%)", 3.2), _errors(x_label), []
    for colour, curve in zip(_COLOURS, curves, strict=False):
        scan, step = curve.scan, -(-len(curve.measured) // _DOTS)
        # Profiles are set apart as their doses are, by about 5% for each cm of depth.
        scale = 1 if deep else np.exp(-0.004 * (scan.depth_mm - curves[0].scan.depth_mm))
        axes.plot(curve.places_mm, scale * curve.fitted, color=colour, linewidth=1.1)
        axes.plot(
            scan.places_mm[::step], scale * curve.measured[::step], "o", color=colour, ms=2.6, mfc="none", mew=0.6
        )
        errors.plot(scan.places_mm, curve.differences.clip(-10 * PERCENT, 10 * PERCENT), color=colour, linewidth=0.8)
        text = field_name(scan.field_mm) if deep else f"{scan.depth_mm:g} mm deep"
        legend.append((colour, text if scale == 1 else f"{text} (× {scale:.2f})"))
    axes.set_ylim(bottom=0)
    errors.set_xlim(axes.get_xlim())
    return _Figure(title, [chart_uri(axes), chart_uri(errors)], legend)


def _outputs(table: ComparedOutputs) -> _Figure:
    x, y = np.array(table.outputs.fields_mm).T
    sides, square = 2 * x * y / (x + y), x == y
    axes, errors = new_chart("", "Output factor", 3.2), _errors("Side of the equivalent square (mm)")
    legend = []
    for colour, name, own in zip(_COLOURS, ("squares", "rectangles"), (square, ~square), strict=False):
        if own.any():
            order = np.flatnonzero(own)[np.argsort(sides[own])]
            axes.plot(
                sides[order], table.fitted[order], "-" if own is square else "+", color=colour, linewidth=1.1, ms=3
            )
            axes.plot(sides[own], table.measured[own], "o", color=colour, ms=4, mfc="none", mew=0.7)
            errors.plot(sides[own], table.errors[own], "o", color=colour, ms=2.5)
            legend.append((colour, name))
    errors.set_xlim(axes.get_xlim())
    return _Figure(f"Output factors, {table.outputs.depth_mm:g} mm deep", [chart_uri(axes), chart_uri(errors)], legend)

"""The section on arcs: apertures along each, and its monitor units by gantry angle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.pipeline.report.markup import render
from bixel.pipeline.report.styles import Shown

APERTURES = 12  # of each arc
HUB, REACH = 22.0, 66.0  # of the wheel of monitor units, whose picture is 200 wide


@dataclass(frozen=True)
class Arc:
    treatment: TreatmentBeam
    units: float  # in a fraction
    peak: float  # MU a degree
    wheel: str  # an SVG path, as is each aperture
    apertures: list[tuple[float, str]]  # with its gantry angle


def arcs(runs: Sequence[Shown]) -> str:
    plans = []
    for run in runs:
        fractions = run.result.summary.get("delivery", {}).get("fractions", 1)
        if turning := [one for one in run.result.treatments or () if np.ptp(one.gantry)]:
            half = 1.04 * max(float(np.abs(one.jaws_mm).max()) for one in turning)
            plans.append((run, half, [_arc(one, fractions) for one in turning]))
    return render("vmat/section.html", runs, plans=plans) if plans else ""


def _arc(treatment: TreatmentBeam, fractions: int) -> Arc:
    units, gantry = np.diff(treatment.monitor_units) / fractions, treatment.gantry
    rates = units / np.maximum(np.abs(np.diff(gantry)), 1e-6)
    # Seen from the foot of the couch: 0° is at the top, and angles rise clockwise.
    angles, radii = np.radians(np.repeat(gantry, 2)[1:-1]), HUB + REACH * np.repeat(rates, 2) / (rates.max() or 1)
    angles, radii = np.r_[angles, angles[::-1]], np.r_[radii, np.full(len(radii), HUB)]
    wheel = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(radii * np.sin(angles), -radii * np.cos(angles), strict=True))
    shown = np.unique(np.linspace(0, len(gantry) - 1, APERTURES).round().astype(int))
    apertures = [(float(gantry[n] % 360), _opening(treatment, n)) for n in shown]
    return Arc(treatment, float(units.sum()), float(rates.max()), f"M{wheel}Z", apertures)


def _opening(treatment: TreatmentBeam, point: int) -> str:
    x1, x2, y1, y2 = treatment.jaws_mm[point]
    edges = treatment.leaf_edges_mm.clip(y1, y2)
    left, right = treatment.left_mm[point].clip(x1, x2), treatment.right_mm[point].clip(x1, x2)
    pairs = zip(left, right, edges[:-1], edges[1:], strict=True)
    return "".join(f"M{a:.0f},{-low:g}H{b:.0f}V{-high:g}H{a:.0f}Z" for a, b, low, high in pairs if high > low)

"""Measured curves beside the dose that the engine gives a plan with the fitted machine."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Grid, Image
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.machine import Machine
from bixel.pipeline.commissioning.scans import Outputs, Scan, Sides, field_name
from bixel.workers.engine.rays import View
from bixel.workers.engine.true_dose import Direction

PERCENT, DISTANCE_MM = 2.0, 2.0  # a point passes if it is within either
_STEP_MM = 0.25
_TANK_MM, _LAYER_MM = 4000.0, 4.0


def water_dose(machine: Machine, field_mm: Sides, ssd_mm: float, points_mm: Floats) -> Floats:
    """Gy from 100 MU, at rows of (crossline, inline, depth).

    These are the steps of a plan's true dose, whose correction for density is zero in water.
    """
    layers = int(points_mm[:, 2].max() / _LAYER_MM) + 3
    grid = Grid.of((1, layers, 1), (_TANK_MM, _LAYER_MM, _TANK_MM), (0, _LAYER_MM / 2, 0))
    tank = Image(grid, np.ones(grid.shape, dtype=np.float32))
    view = View(beam_axes(0, 0, "HFS"), np.array([0, machine.sad_mm - ssd_mm, 0]), machine.sad_mm)
    u, v = (np.array([-side / 2, side / 2]) for side in field_mm)
    beam = Direction(tank, machine, view, (u, v), transport=False)
    return beam.dose(np.ones((1, 1)), points_mm[:, [0, 2, 1]].astype(np.float32)).astype(np.float64)


@dataclass(frozen=True)
class Agreement:
    curve: str
    source: str
    worst_percent: float  # fitted less measured
    where: str
    passed_percent: float  # of the points


@dataclass(frozen=True, eq=False)
class Compared:
    """Doses are in percent of the engine's: at its maximum for a depth dose, and on the axis for a profile."""

    scan: Scan
    measured: Floats
    places_mm: Floats  # of the engine's curve, which is finer and a little longer
    fitted: Floats
    from_mm: float  # the depth at which the build-up ends

    @cached_property
    def judged(self) -> Floats:
        depths = self.scan.points(self.scan.places_mm)[:, 2]
        return np.asarray(depths >= self.from_mm if self.scan.is_depth_dose else np.ones(len(depths), dtype=bool))

    @cached_property
    def differences(self) -> Floats:
        return np.asarray(np.interp(self.scan.places_mm, self.places_mm, self.fitted) - self.measured)

    @cached_property
    def errors(self) -> Floats:
        """The differences; but 0 in a penumbra, where the engine has the same dose within DISTANCE_MM."""
        offsets = np.linspace(-DISTANCE_MM, DISTANCE_MM, 17)[:, None]
        near = np.interp(self.scan.places_mm + offsets, self.places_mm, self.fitted)
        low, high = near.min(axis=0) - self.measured, near.max(axis=0) - self.measured
        return np.where((low <= 0) & (high >= 0) & (high - low > 2 * PERCENT), 0, self.differences)

    @property
    def agreement(self) -> Agreement:
        scan, at = self.scan, int(np.where(self.judged, np.abs(self.errors), -1).argmax())
        name = f"{scan.kind.capitalize()}, {field_name(scan.field_mm)}"
        return Agreement(
            name if scan.is_depth_dose else f"{name}, {scan.depth_mm:g} mm deep",
            scan.source,
            float(self.errors[at]),
            f"{scan.places_mm[at]:.0f} mm {'deep' if scan.is_depth_dose else 'off the axis'}",
            float(100 * np.average(np.abs(self.errors) <= PERCENT, weights=self.judged)),
        )


@dataclass(frozen=True, eq=False)
class ComparedOutputs:
    """Each is relative to the field nearest to 100 × 100 mm."""

    outputs: Outputs
    measured: Floats
    fitted: Floats

    @property
    def errors(self) -> Floats:
        return 100 * (self.fitted / self.measured - 1)

    @property
    def agreement(self) -> Agreement:
        outputs, sizes = self.outputs, np.abs(self.errors)
        worst, where = float(self.errors[sizes.argmax()]), field_name(outputs.fields_mm[sizes.argmax()])
        name = f"Output factors, {outputs.depth_mm:g} mm deep"
        return Agreement(name, outputs.source, worst, where, float(100 * np.mean(sizes <= PERCENT)))


def compare(machine: Machine, scans: list[Scan], absolute: bool) -> list[Compared]:
    """A profile is scaled to agree in the middle of its field, and a depth dose to agree beyond its maximum. With
    `absolute`, one scale serves all the depth doses."""
    found, sums = [], []
    for scan in scans:
        first, last = min(scan.places_mm[0], 0) - DISTANCE_MM, max(scan.places_mm[-1], 0) + DISTANCE_MM
        places = np.arange(0 if scan.is_depth_dose else first, last + _STEP_MM, _STEP_MM)
        doses = water_dose(machine, scan.field_mm, scan.ssd_mm, scan.points(places))
        if scan.is_depth_dose:
            full, peak = doses.max(), float(places[doses.argmax()])
            matched = scan.places_mm >= peak
        else:
            full, peak, away = np.interp(0, places, doses), 0.0, np.abs(scan.places_mm)
            matched = away <= max(0.3 * scan.half_mm, away.min())
        sums.append((np.interp(scan.places_mm[matched], places, doses).sum(), scan.doses[matched].sum()))
        found.append((places, doses, full, peak))
    totals, deep = np.array(sums), np.array([scan.is_depth_dose for scan in scans])
    if absolute:
        totals[deep] = totals[deep].sum(axis=0)
    return [
        Compared(scan, 100 * scan.doses * ours / theirs / full, places, 100 * doses / full, peak)
        for scan, (places, doses, full, peak), (ours, theirs) in zip(scans, found, totals, strict=True)
    ]


def compare_outputs(machine: Machine, outputs: Outputs) -> ComparedOutputs:
    point, ssd = np.array([[0, 0, outputs.depth_mm]]), machine.sad_mm - outputs.depth_mm
    doses = np.concatenate([water_dose(machine, sides, ssd, point) for sides in outputs.fields_mm])
    reference = np.abs(np.log(np.array(outputs.fields_mm) / 100)).sum(axis=1).argmin()
    return ComparedOutputs(outputs, outputs.doses / outputs.doses[reference], doses / doses[reference])

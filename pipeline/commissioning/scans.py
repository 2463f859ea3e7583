"""Measurements in a water tank. The beam points down into it; lengths are in mm."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from scipy import ndimage

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.errors import InputError, InputWarning

Kind = Literal["depth dose", "tissue ratio", "crossline", "inline", "diagonal"]
Sides = tuple[float, float]  # of a field centred on the axis, crossline and inline, in the isocentre plane

AT_MAXIMUM = -1.0  # a depth given as dmax, until the depth doses are read
LEAST_POINTS = 6
LEAST_DEPTH_MM = 100.0  # to which a depth dose must go
MOST_SHIFT_MM = 5.0  # of a profile that is centred without complaint
SMALLEST_FIELD_MM, LARGEST_FIELD_MM = 5.0, 500.0
_STEP_MM = 0.25
ASTRAY_MM = 3.0  # of a point from its scan's line


def note(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=2)


def field_name(sides: Sides) -> str:
    return f"{sides[0]:g} × {sides[1]:g} mm"


@dataclass(frozen=True, eq=False)
class Scan:
    source: str  # the file, and the place in it
    kind: Kind
    field_mm: Sides
    ssd_mm: float  # NaN, as read, if the file does not say
    depth_mm: float  # of a profile
    places_mm: Floats  # depths, or true distances from the axis
    doses: Floats  # in any unit
    energy_mv: float | None = None  # these two, where the file says
    unflattened: bool | None = None

    def __str__(self) -> str:
        what = self.kind if self.is_depth_dose else f"{self.kind} profile, {self.depth_mm:g} mm deep,"
        return f"{self.source}: the {what} of the {field_name(self.field_mm)} field"

    @property
    def is_depth_dose(self) -> bool:
        """Whether it runs down the axis. Tissue ratios are made depth doses before the fit."""
        return self.kind in ("depth dose", "tissue ratio")

    @property
    def half_mm(self) -> float:
        """From the axis to the field's edge or corner along the scan, in the isocentre plane."""
        x, y = self.field_mm
        return {"crossline": x, "inline": y}.get(self.kind, float(np.hypot(x, y))) / 2

    @property
    def peak_mm(self) -> float:
        """Of a depth dose: the middle of its flat top."""
        return float(self.places_mm[self.doses >= 0.998 * self.doses.max()].mean().round(1))

    def zoom(self, sad_mm: float) -> float:
        """A profile's lengths, over those in the isocentre plane."""
        return (self.ssd_mm + self.depth_mm) / sad_mm

    def points(self, places_mm: Floats) -> Floats:
        """Rows of (crossline, inline, depth)."""
        if self.is_depth_dose:
            return np.outer(places_mm, (0, 0, 1))
        way = {"crossline": (1, 0), "inline": (0, 1)}.get(self.kind, np.divide(self.field_mm, 2 * self.half_mm))
        return np.asarray(np.outer(places_mm, (*way, 0)) + np.array([0, 0, self.depth_mm]))

    def checked(self, sad_mm: float) -> Self:
        """Sorted, and a whole profile centred. What cannot be a scan of an open field of this size is refused."""
        check_field(self.source, self.field_mm)
        if self.kind != "tissue ratio" and not 400 <= self.ssd_mm <= 2500:
            raise InputError(f"{self} has an SSD of {self.ssd_mm:g} mm. Give one from 400 to 2,500 mm.")
        if not 0 <= self.depth_mm <= 600 or np.abs(self.places_mm).max() > 1000:
            raise InputError(
                f"{self} lies outside any water tank. Check its lengths, and say whether they are mm or cm."
            )
        places = self.places_mm
        if self.is_depth_dose and -places.min() > places.max():  # some tanks count downward as negative
            places = -places
        order = np.argsort(places, kind="stable")
        order = order[places[order] >= 0] if self.is_depth_dose else order
        scan = replace(self, places_mm=places[order], doses=self.doses[order])
        if (count := len(np.unique(scan.places_mm))) < LEAST_POINTS:
            raise InputError(f"{self} has {count} points, and needs {LEAST_POINTS}. Measure more, or leave it out.")
        if scan.doses.max() <= 0 or scan.doses.min() < -0.05 * scan.doses.max():
            raise InputError(f"{self} has no dose, or a negative one. Check which column holds the dose.")
        again = np.diff(scan.places_mm) == 0
        if 4 * again.sum() > len(again) and np.abs(np.diff(scan.doses)[again]).mean() > 0.05 * scan.doses.max():
            raise InputError(
                f"{self} has unlike doses at the same places. Give each curve its own field size and depth."
            )
        return scan._falling() if self.is_depth_dose else scan._centred(sad_mm)

    def _falling(self) -> Self:
        places, doses = self.places_mm, self.doses
        if places[-1] < LEAST_DEPTH_MM:
            raise InputError(
                f"{self} ends {places[-1]:g} mm deep. It must reach {LEAST_DEPTH_MM:g} mm; check its unit."
            )
        start = max(50.0, places[0])
        near, far = np.interp([start, places[-1]], places, doses)
        # Per mm, photon beams from cobalt to 25 MV lose 0.3 to 0.8% with the inverse square.
        least = 0.001 if self.kind == "tissue ratio" else 0.002  # a ratio lacks that part
        if not (far > 0 and near > 0 and least < np.log(near / far) / max(places[-1] - start, 1) < 0.012):
            raise InputError(
                f"{self} does not fall as a photon beam's does in water. Electron beams cannot be used. Above a "
                "table of tissue-phantom or tissue-maximum ratios, write TPR or TMR."
            )
        return self

    def _centred(self, sad_mm: float) -> Self:
        places, half = self.places_mm, self.half_mm * self.zoom(sad_mm)
        if np.abs(places).min() > max(5.0, 0.2 * half):
            raise InputError(f"{self} does not pass through the axis. Give distances from the axis.")
        edges = [edge_of(sign * places, self.doses) for sign in (-1, 1)]
        found, shift = [edge for edge in edges if edge], 0.0
        if edges[0] and edges[1]:
            shift = (edges[1] - edges[0]) / 2
            if abs(shift) > MOST_SHIFT_MM:
                raise InputError(f"{self} is centred {shift:.0f} mm off the axis. Only centred fields can be used.")
            left, right = np.interp(shift + 0.6 * half * np.array([-1, 1]), places, self.doses)
            if abs(left - right) > 0.06 * (left + right):
                raise InputError(f"{self} slopes from side to side, as under a wedge. Only open fields can be used.")
        slack = max(2.5, 0.04 * half)
        # The primary collimator cuts off the corners of the widest fields.
        least = min(half - slack, 200 * self.zoom(sad_mm)) if self.kind == "diagonal" else half - slack
        if found and not least <= np.mean(found) <= half + slack:
            raise InputError(
                f"{self} is {2 * np.mean(found):.0f} mm wide, where {2 * half:.0f} mm is expected at an SSD of "
                f"{self.ssd_mm:g} mm. Check the SSD, the depth and the units; field sizes are those at the isocentre."
            )
        if not found and np.abs(places).max() > 1.2 * half + 15:
            raise InputError(f"{self} does not fall at the field's edge. Check the field size, and the dose's column.")
        return replace(self, places_mm=places - shift)


@dataclass(frozen=True, eq=False)
class Outputs:
    """Doses on the axis for the same MU, in any one unit. The model's ratios between them are the same at any SSD."""

    source: str
    depth_mm: float
    fields_mm: tuple[Sides, ...]
    doses: Floats
    ssd_mm: float = math.nan

    def checked(self) -> Self:
        for sides in self.fields_mm:
            check_field(self.source, sides)
        if len(set(self.fields_mm)) < 2:
            raise InputError(f"{self.source}: output factors need two fields or more.")
        if not 10 <= self.depth_mm <= 300:
            raise InputError(f"{self.source}: output factors must be from 10 to 300 mm deep, not {self.depth_mm:g} mm.")
        areas = np.prod(self.fields_mm, axis=1)
        rises = self.doses[areas.argmax()] > self.doses[areas.argmin()] or areas.max() < 2 * areas.min()
        if not (rises and self.doses.min() > 0.15 * self.doses.max() > 0):
            raise InputError(
                f"{self.source}: these are no output factors, which are near each other and rise with the field."
            )
        return self


def scans_through(source: str, field_mm: Sides, ssd_mm: float, points_mm: Floats, doses: Floats) -> list[Scan]:
    """One field's curves, from rows of (crossline, inline, depth). A row with no place across is on the axis."""
    check_field(source, field_mm)
    known = ~np.isnan(points_mm[:, 2])
    across, depths, doses = points_mm[known, :2], points_mm[known, 2], doses[known]
    (x, y), placed = np.nan_to_num(across).T, ~np.isnan(across).any(axis=1)
    radii, left, scans = np.hypot(x, y), np.ones(len(doses), dtype=bool), []

    def levels(order: Indices) -> list[Indices]:
        runs = np.split(order, np.flatnonzero(np.abs(np.diff(depths[order])) > _STEP_MM) + 1)
        return [run for run in runs if len(run) >= LEAST_POINTS and np.ptp(x[run]) + np.ptp(y[run]) > 2 * ASTRAY_MM]

    # Rows that follow each other come first: a depth dose has a point of its own where it crosses a profile.
    rows = np.flatnonzero(placed)
    for level in levels(rows) or levels(rows[np.argsort(depths[rows], kind="stable")]):
        a, b, depth = np.abs(x[level]), np.abs(y[level]), float(np.median(depths[level]))
        lines: dict[Kind, tuple[Floats, Floats]] = {
            "crossline": (b, x),
            "inline": (a, y),
            "diagonal": (np.abs(a * field_mm[1] - b * field_mm[0]) / math.hypot(*field_mm), np.copysign(radii, x)),
        }
        nearest = np.min([astray for astray, _ in lines.values()], axis=0).clip(max=ASTRAY_MM)
        for kind, (astray, along) in lines.items():
            own = level[astray <= nearest]
            if (radii[own] > ASTRAY_MM).sum() >= max(3, 0.1 * len(level)):
                scans.append(Scan(source, kind, field_mm, ssd_mm, depth, along[own], doses[own]))
                left[own] = False
        left[level[radii[level] <= ASTRAY_MM]] = False
    if (axis := left & (radii <= ASTRAY_MM)).any():
        scans.append(Scan(source, "depth dose", field_mm, ssd_mm, 0.0, depths[axis], doses[axis]))
    if count := int((left & ~axis).sum()):
        note(f"{source}: {count} points of the {field_name(field_mm)} field miss the axis's scans, and are left out.")
    return scans


def check_field(source: str, sides: Sides) -> None:
    if not all(SMALLEST_FIELD_MM <= side <= LARGEST_FIELD_MM for side in sides):
        raise InputError(
            f"{source}: a field of {field_name(sides)} cannot be used. Sides must be from {SMALLEST_FIELD_MM:g} to "
            f"{LARGEST_FIELD_MM:g} mm; say whether they are mm or cm."
        )


def edge_of(places: Floats, doses: Floats, mm: float = 1.0) -> float | None:
    """Where a profile falls most steeply on its positive side, which is the field's edge with or without a flattening
    filter. None if it does not leave the field. `mm` is a millimetre in the unit of the places."""
    order = np.argsort(places, kind="stable")
    grid = np.arange(0, places.max(), max(_STEP_MM * mm, places.max() / 4000))
    if len(grid) < 8:
        return None
    smooth = ndimage.gaussian_filter1d(np.interp(grid, places[order], doses[order]), 4, mode="nearest")
    fall = -np.gradient(smooth)
    steepest = int(fall.argmax())
    if smooth[-1] > 0.3 * smooth.max() or smooth[-1] > 0.7 * smooth[steepest]:
        return None
    steep = np.where(np.abs(grid - grid[steepest]) < 15 * mm, np.maximum(fall - 0.5 * fall[steepest], 0), 0)
    return float(steep @ grid / steep.sum())
